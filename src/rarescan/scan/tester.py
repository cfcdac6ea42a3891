"""The single-variant tests of one trait, a block at a time."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.io.block import PROBLEMS, Block, Sites
from rarescan.io.results import Column, Schema
from rarescan.kernels.arrays import CASES, PROJECTION, SCORE, VARIANCE, Floats, Ints
from rarescan.kernels.counting import make_draw_table
from rarescan.kernels.device import make_kernels
from rarescan.kernels.distributions import log_two_sided_p
from rarescan.kernels.firth import fit_firth
from rarescan.kernels.random import variant_keys
from rarescan.scan.design import Design
from rarescan.scan.inputs import VariantFilter
from rarescan.scan.null_model import fit_null_model
from rarescan.scan.options import ScanOptions
from rarescan.scan.permutation import ROUTES, Permuter
from rarescan.scan.protocol import Rows, make_rows
from rarescan.scan.selection import Selection, select_variants
from rarescan.scan.strata import build_strata

logger = logging.getLogger("rarescan")

AUTO_MAC = 200
"""`--test auto` permutes up to this minor allele count."""

METHODS = ("", "score", "spa", "firth", *ROUTES)
ESTIMATORS = ("", "least_squares", "one_step", "firth")
STATUSES = (
    "ok",
    *PROBLEMS[1:],
    *("monomorphic", "no_variance", "fractional_dosages", "test_failed", "effect_failed", "imprecise"),
)
SCHEMA: Schema = {
    "n": "integer",
    "af": "float",
    "mac": "float",
    "mac_cases": "float",
    "mac_controls": "float",
    "beta": "float",
    "se": "float",
    "p": "p_value",
    "neg_log10_p": "float",
    "p_rse": "float",
    "method": "label",
    "status": "label",
    "estimator": "label",
    "score": "float",
    "score_variance": "float",
    "info": "float",
}
_LABELS = {"method": METHODS, "status": STATUSES, "estimator": ESTIMATORS}

_SPA_FROM = 1.959963984540054
"""The normal tail serves while it gives p > 0.05, as in REGENIE."""
_FIRTH_BELOW_P = 0.01
_FIRTH_ABOVE_EFFECT = 1.5
"""A one-step log odds ratio larger than this overshoots badly."""


class _Table:
    """A block's results while they are filled in, on the minor allele."""

    def __init__(self, selection: Selection, sums: Floats) -> None:
        count = len(sums)
        self.selection, self.sums, self.score = selection, sums, sums[:, SCORE]
        self.variance = sums[:, VARIANCE] - (sums[:, PROJECTION:] ** 2).sum(axis=1)
        self.beta, self.se, self.log_p, self.error = np.full((4, count), np.nan)
        self.method, self.estimator = np.zeros((2, count), np.uint8)
        self.status: NDArray[np.uint8] = selection.problem.copy()
        self.mark(selection.called == 0, "no_genotypes")
        self.mark(selection.mac == 0, "monomorphic")
        self.mark(self.variance <= 1e-7 * np.maximum(sums[:, VARIANCE], 1e-2), "no_variance")
        self.testable = self.status == 0

    def mark(self, where: NDArray[np.bool_], status: str) -> None:
        self.status[where & (self.status == 0)] = STATUSES.index(status)

    def set_p(self, variants: Ints, log_p: Floats, method: str) -> None:
        self.log_p[variants], self.error[variants], self.method[variants] = log_p, 0.0, METHODS.index(method)


class VariantTester:
    """A `Tester` of single variants."""

    schema = SCHEMA
    shown: Mapping[str, int] = {"mac": 8, "beta": 3, "se": 3}

    def __init__(self, design: Design, options: ScanOptions, limits: VariantFilter) -> None:
        self.design, self._options, self._limits = design, options, limits
        self._null = fit_null_model(design)
        self._freedom = len(design.outcome) - design.basis.shape[1] - 1
        self._residual_squares = float(self._null.residuals @ self._null.residuals)
        self.strata = build_strata(design, self._null, options)
        if not design.binary and options.test in ("spa", "firth"):
            logger.warning(
                "trait %s is quantitative, so it gets the score test, not %s", design.trait, options.test
            )

    def start(self, device: str) -> None:
        options = self._options
        shares_draws = (
            options.permutes and options.permutations is None and not self.strata.variance_terms.size
        )
        table = make_draw_table(self.strata, options.seed, AUTO_MAC if shares_draws else 0)
        self._kernels = make_kernels(device, self._null.arrays, self.strata, table)
        self._permuter = Permuter(self.strata, self._kernels, options.permutations)

    def describe(self) -> dict[str, Any]:
        return {"strata": len(self.strata.bounds) - 1 if self._options.permutes else None}

    def test_block(self, block: Block) -> Rows:
        selection = select_variants(block, self.design.analysed, self._limits)
        table = _Table(selection, self._kernels.score(selection.carriers))
        if self._options.test == "perm":
            table.mark(selection.fractional, "fractional_dosages")
            table.testable &= ~selection.fractional
        permuted = table.testable & ~selection.fractional & self._options.permutes
        if self._options.test == "auto":
            permuted &= selection.mac <= AUTO_MAC
        if permuted.any():
            self._permute(block.sites, table, np.flatnonzero(permuted))
        if self.design.binary:
            self._test_binary(table, np.flatnonzero(table.testable & ~permuted))
        else:
            self._test_quantitative(table, np.flatnonzero(table.testable & ~permuted))
        table.mark(np.isnan(table.log_p), "test_failed")
        table.mark(np.isnan(table.beta), "effect_failed")
        table.mark(
            (table.method == METHODS.index("perm_tail"))
            & (table.error > np.where(table.log_p < math.log(1e-4), 0.03, 0.1)),
            "imprecise",
        )
        return self._rows(block, table)

    def _permute(self, sites: Sites, table: _Table, variants: Ints) -> None:
        rows, seed = table.selection.rows[variants], np.uint64(self._options.seed)
        table.log_p[variants], table.error[variants], route = self._permuter.test(
            table.selection.carriers,
            variants,
            variant_keys(sites.text, sites.offsets, rows, seed),
            table.sums[variants, VARIANCE],
            table.variance[variants],
        )
        table.method[variants] = METHODS.index(ROUTES[0]) + route

    def _test_quantitative(self, table: _Table, unpermuted: Ints) -> None:
        """The score test's exact null distribution makes it the t test of least squares."""
        tested = table.testable
        score, variance = table.score[tested], table.variance[tested]
        unexplained = np.maximum(self._residual_squares - score**2 / variance, 1e-15 * self._residual_squares)
        table.beta[tested], table.se[tested] = (
            score / variance,
            np.sqrt(unexplained / self._freedom / variance),
        )
        table.estimator[tested] = ESTIMATORS.index("least_squares")
        t = table.beta[unpermuted] / table.se[unpermuted]
        table.set_p(unpermuted, log_two_sided_p(t, float(self._freedom)), "score")

    def _test_binary(self, table: _Table, unpermuted: Ints) -> None:
        assert self._null.firth is not None
        tested, test, carriers = table.testable, self._options.test, table.selection.carriers
        table.beta[tested] = table.score[tested] / table.variance[tested]
        table.se[tested] = table.variance[tested] ** -0.5
        table.estimator[tested] = ESTIMATORS.index("one_step")
        z = table.beta[unpermuted] / table.se[unpermuted]
        table.set_p(unpermuted, log_two_sided_p(z, math.inf), "score")
        if test in ("auto", "spa") and len(far := unpermuted[abs(z) > _SPA_FROM]):
            table.set_p(far, self._kernels.saddlepoint(carriers, far, table.sums), "spa")

        notable = ~(table.log_p >= math.log(_FIRTH_BELOW_P)) | (abs(table.beta) > _FIRTH_ABOVE_EFFECT)
        refitted = np.flatnonzero(tested & (notable | (test == "firth")))
        table.beta[refitted], table.se[refitted], chi_square = fit_firth(
            self._null.firth, carriers, refitted, test == "firth"
        ).T
        table.estimator[refitted] = ESTIMATORS.index("firth")
        if test == "firth":
            table.set_p(refitted, log_two_sided_p(np.sqrt(chi_square), math.inf), "firth")

    def _rows(self, block: Block, table: _Table) -> Rows:
        selection, binary = table.selection, self.design.binary
        mac_cases = table.sums[:, CASES] if binary else np.full(len(table.sums), np.nan)
        dispersion = 1.0 if binary else self._residual_squares / (self._freedom + 1)
        information = np.where(table.testable, 1 / dispersion, np.nan)
        neg_log10_p = abs(np.minimum(table.log_p, 0.0)) / math.log(10)
        values: dict[str, NDArray[np.generic]] = {
            "n": selection.called,
            "af": selection.alt_frequency,
            "mac": selection.mac,
            "mac_cases": mac_cases,
            "mac_controls": selection.mac - mac_cases,
            "beta": selection.alt_sign * table.beta,
            "se": table.se,
            "p": neg_log10_p,
            "neg_log10_p": neg_log10_p,
            "p_rse": np.where(np.isnan(table.log_p), np.nan, table.error),
            "method": table.method,
            "status": table.status,
            "estimator": table.estimator,
            "score": selection.alt_sign * table.score * information,
            "score_variance": table.variance * information,
            "info": selection.info,
        }
        columns = {name: Column(kind, values[name], _LABELS.get(name, ())) for name, kind in SCHEMA.items()}
        return make_rows(block, selection, columns)
