"""From a block's carriers to its fits on the ALT allele and the user's exposure scale."""

import math
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Bytes, Flags, Floats, Ints
from rarescan.io.genotypes.block import PROBLEMS
from rarescan.io.summaries.gxe import RETROSPECTIVE_FITS, other_allele, suffixes, terms
from rarescan.kernels.arrays import Carriers
from rarescan.kernels.gxe.inference import transposed, wald_log_p, wald_statistic
from rarescan.scan.gxe.binary import BinaryFitter
from rarescan.scan.gxe.coding import Coder, Coding
from rarescan.scan.gxe.cohort import GxeCohort
from rarescan.scan.gxe.estimates import Estimates
from rarescan.scan.gxe.linear import LinearFitter
from rarescan.scan.gxe.options import GxeOptions
from rarescan.scan.gxe.sums import Sums

STATUSES = (
    "ok",
    *PROBLEMS[1:],
    "monomorphic",
    "needs_hard_calls",
    "too_few_carriers",
    "singular",
    "no_convergence",
    "retrospective_needs_hard_calls",
    "retrospective_no_convergence",
    "retrospective_not_in_equilibrium",
)

_REFIT_BELOW_P = 1e-3
_FEW_CARRIERS = 100
"""Below this count in an exposure group, a sandwich variance is too noisy to be taken as known."""


@dataclass
class BlockFits:
    coding: Coding
    status: Bytes
    fits: dict[str, Estimates]
    cross: Floats
    """The sandwich covariance of the unconstrained with the constrained fit."""
    log_p: dict[str, Floats]
    """Of the `marginal`, `interaction` and `joint` tests."""

    def mark(self, where: Ints | Flags | int, status: str) -> None:
        self.status[where] = np.where(self.status[where] == 0, STATUSES.index(status), self.status[where])


class GxeFitter:
    """One trait's fits. Threads may share an instance."""

    def __init__(
        self, cohort: GxeCohort, options: GxeOptions, device: str, *, many_variants: bool = True
    ) -> None:
        self._cohort, self._options = cohort, options
        self._width = len(suffixes(options.genetic_model))
        self._coder = Coder(cohort, options.genetic_model)
        binary, predictor = cohort.design.binary, cohort.fitted
        if binary:
            with np.errstate(divide="ignore"):
                predictor = np.clip(np.log(predictor) - np.log1p(-predictor), -40, 40)
        last_coefficient = float(cohort.samples.basis[:, -1] @ (cohort.samples.weights * predictor))
        effect = last_coefficient / cohort.exposure_length
        self._maximises = binary and not options.score_only
        sums = Sums(cohort.samples, device, sparse=many_variants, sandwich=not self._maximises)
        self._linear = LinearFitter(cohort, sums, effect)
        self._binary = BinaryFitter(cohort, options.genetic_model, predictor, effect) if binary else None

    def fit(self, carriers: Carriers, alt_is_minor: Flags, problem: Bytes) -> BlockFits:
        """`problem` is each variant's status so far."""
        options, count = self._options, len(problem)
        coding = self._coder.code(carriers, alt_is_minor)
        names = ["marginal", "full"]
        if self._maximises:
            names += RETROSPECTIVE_FITS
        fits = {name: Estimates.missing(count, len(self._units(name))) for name in names}
        cross = np.full((count, len(self._units("unconstrained")), len(self._units("constrained"))), np.nan)
        block = BlockFits(coding, problem.copy(), fits, cross, {})
        block.mark(carriers.mean == 0, "monomorphic")
        block.mark(coding.fractional & (options.genetic_model != "additive"), "needs_hard_calls")
        block.mark(np.minimum(coding.observed, coding.expected) < options.min_carriers, "too_few_carriers")

        candidates = np.flatnonzero(block.status == 0)
        variants, sums = self._linear.regular(carriers, coding.values, candidates)
        block.mark(np.setdiff1d(candidates, variants), "singular")
        if self._maximises:
            self._maximise(block, carriers, variants)
        else:
            block.fits = self._linear.fit(carriers, coding.values, variants, sums)
        block.log_p = self._test(block)
        if self._binary is not None and options.score_only:
            self._refit_notable(block, carriers)

        failed = np.flatnonzero(np.isnan(list(block.log_p.values())).any(axis=0))
        block.mark(failed, "singular")
        block.cross[failed] = np.nan
        for name in block.fits:
            block.fits[name].clear(failed)
        for log_p in block.log_p.values():
            log_p[failed] = np.nan
        self._to_user_scale(block, alt_is_minor)
        return block

    def _maximise(self, block: BlockFits, carriers: Carriers, variants: Ints) -> None:
        assert self._binary is not None
        coding, score_only = block.coding, self._options.score_only
        for variant in variants.tolist():
            fits, status = self._binary.fit(
                carriers,
                coding.values,
                variant,
                hard_calls=not coding.fractional[variant],
                score_only=score_only,
            )
            block.mark(variant, status)
            block.fits["full"].clear(variant)
            for name, fit in fits.items():
                block.fits[name].put(variant, fit.beta, fit.covariance, fit.influence @ fit.influence.T)
            if "constrained" in fits:
                block.cross[variant] = fits["unconstrained"].influence @ fits["constrained"].influence.T

    def _refit_notable(self, block: BlockFits, carriers: Carriers) -> None:
        """Test the interaction again, with the main effect fitted, wherever either test has a small p-value.

        The first score test starts from the shared null model, which lacks the variant's main effect.
        """
        notable = np.minimum(block.log_p["marginal"], block.log_p["interaction"]) < math.log(_REFIT_BELOW_P)
        if notable.any():
            self._maximise(block, carriers, np.flatnonzero(notable))
            block.log_p["interaction"] = self._test(block)["interaction"]

    def _test(self, block: BlockFits) -> dict[str, Floats]:
        width, full, robust = self._width, block.fits["full"], self._options.robust
        genetic, products = list(range(width)), list(range(width + 1, 2 * width + 1))
        tested = {
            "marginal": (block.fits["marginal"], width),
            "interaction": (full.part(products), 2 * width),
            "joint": (full.part(genetic + products), 2 * width),
        }
        count, size = self._cohort.samples.basis.shape
        log_p = {}
        for name, (fit, columns) in tested.items():
            statistic, tested_terms = wald_statistic(fit.beta, fit.covariance(robust)), fit.beta.shape[1]
            freedom = float(count - size - columns)
            if self._binary is not None:
                log_p[name] = wald_log_p(statistic, tested_terms, math.inf)
            elif not robust:
                log_p[name] = wald_log_p(statistic, tested_terms, freedom)
            else:
                few = block.coding.observed < _FEW_CARRIERS
                log_p[name] = wald_log_p(
                    statistic, tested_terms, np.where(few, block.coding.observed - 1, math.inf)
                )
                model_based = wald_statistic(fit.beta[few], fit.model_based[few])
                log_p[name][few] = np.maximum(
                    log_p[name][few], wald_log_p(model_based, tested_terms, freedom)
                )
        return log_p

    def _units(self, fit: str) -> Floats:
        """Return what turns each term from the standardized exposure to the user's."""
        names = terms(fit, self._options.genetic_model)
        if fit == "unconstrained":  # Pooled cohorts have a theta each.
            names += ["theta"] * (len(self._cohort.theta_features) - 1)
        per_unit = [name.startswith(("e", "gxe", "theta")) for name in names]
        return np.where(per_unit, 1 / self._cohort.exposure_sd, 1.0)

    def _to_user_scale(self, block: BlockFits, alt_is_minor: Flags) -> None:
        matrices = {}
        for name, fit in block.fits.items():
            units, known = self._units(name), other_allele(name, self._options.genetic_model)
            flip = -np.eye(len(units))
            flip[: len(known), : len(known)] = known
            matrices[name] = units[:, None] * np.where(alt_is_minor[:, None, None], np.eye(len(units)), flip)
            block.fits[name] = fit.transformed(matrices[name])
        if self._maximises:
            block.cross = matrices["unconstrained"] @ block.cross @ transposed(matrices["constrained"])
