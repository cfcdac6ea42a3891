"""The interaction tests of one trait, a block at a time."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rarescan.io.genotypes.block import PROBLEMS, Block
from rarescan.io.results import Column
from rarescan.io.summaries.gxe import SUMMARY_VERSION, summary_schema
from rarescan.run.inputs import VariantFilter
from rarescan.run.protocol import Rows
from rarescan.scan.gxe.cohort import GxeCohort
from rarescan.scan.gxe.columns import fit_values
from rarescan.scan.gxe.fitter import STATUSES, GxeFitter
from rarescan.scan.gxe.options import GxeOptions
from rarescan.scan.rows import make_rows
from rarescan.scan.selection import select_variants

logger = logging.getLogger("rarescan")

_SKEWNESS, _KURTOSIS = 1.0, 2.0


class GxeTester:
    """A `Tester` of gene-environment interaction."""

    hit_columns: Mapping[str, int] = {"af": 3, "beta_gxe": 3, "se_gxe": 3}

    def __init__(
        self, cohort: GxeCohort, options: GxeOptions, limits: VariantFilter, levels: tuple[str, ...] | None
    ) -> None:
        self.design, self._cohort, self._options = cohort.design, cohort, options
        self._limits, self._levels = limits, levels
        self._retrospective = self.design.binary and not options.score_only
        self.schema = summary_schema(options.genetic_model, retrospective=self._retrospective)
        if not self.design.binary:
            self._method = "least_squares"
        elif options.score_only:
            self._method = "score"
        else:
            self._method = "logistic"
        if options.score_only and not self.design.binary:
            logger.warning("trait %s is quantitative, so --score-only changes nothing", self.design.trait)
        if not self.design.binary:
            self._check_residuals()

    def _check_residuals(self) -> None:
        residuals = self._cohort.samples.residuals
        standard = residuals / (residuals.std() or 1.0)
        skewness, kurtosis = np.mean(standard**3), np.mean(standard**4) - 3
        if abs(skewness) > _SKEWNESS or kurtosis > _KURTOSIS:
            logger.warning(
                "trait %s: the residuals are far from normal (skewness %.1f, excess kurtosis %.1f), so rarer "
                "variants get too small p-values; transform the trait or use --rank-normalize",
                self.design.trait,
                skewness,
                kurtosis,
            )

    def start(self, device: str) -> None:
        self._fitter = GxeFitter(self._cohort, self._options, device)

    def describe(self) -> dict[str, Any]:
        """The median and the range are left out: each is some person's own exposure."""
        cohort = self._cohort
        return {
            "summary_version": SUMMARY_VERSION,
            "exposure": {
                "name": self.design.columns[-1],
                "binary": cohort.exposure_is_binary,
                "levels": self._levels,
                "mean": cohort.exposure_mean,
                "variance": cohort.exposure_sd**2,
            },
            "frequency_covariates": list(cohort.frequency_columns) if self._retrospective else None,
        }

    def test_block(self, block: Block) -> Rows:
        selection = select_variants(block, self.design.analysed, self._limits)
        problem = selection.problem.copy()
        problem[(problem == 0) & (selection.called == 0)] = PROBLEMS.index("no_genotypes")
        fits = self._fitter.fit(selection.carriers, selection.alt_sign > 0, problem)
        values = fit_values(fits, self._cohort, self._options)
        values |= {
            "n": selection.called,
            "af": selection.alt_frequency,
            "method": (~np.isnan(fits.log_p["interaction"])).astype(np.uint8),
            "status": fits.status,
            "genetic_model": np.zeros(len(problem), np.uint8),
        }
        if self._options.suppress_below is not None:
            # The whole row goes: that a rare variant is present at all says something about its carrier.
            shared = fits.coding.observed >= self._options.suppress_below
            values = {name: column[shared] for name, column in values.items()}
            dropped = selection.dropped | {"small_counts": int(np.count_nonzero(~shared))}
            selection = replace(selection, rows=selection.rows[shared], dropped=dropped)
        labels = {
            "method": ("", self._method),
            "status": STATUSES,
            "genetic_model": (self._options.genetic_model,),
        }
        columns = {
            name: Column(kind, values[name], labels.get(name, ())) for name, kind in self.schema.items()
        }
        return make_rows(block, selection, columns)
