"""Choose and run each variant's test, and estimate its effect."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Ints
from rarescan.io.genotypes.block import PROBLEMS, Sites
from rarescan.kernels.arrays import CASES, PROJECTION, SCORE, VARIANCE
from rarescan.kernels.distributions import log_two_sided_p
from rarescan.kernels.random import variant_keys
from rarescan.kernels.variants.firth import fit_firth
from rarescan.scan.selection import Selection
from rarescan.scan.variants.missing_calls import impute_uneven
from rarescan.scan.variants.options import AUTO_MAC
from rarescan.scan.variants.permutation import ROUTES
from rarescan.scan.variants.trait_model import TraitModel

METHODS = ("", "score", "spa", "firth", *ROUTES)
ESTIMATORS = ("", "least_squares", "one_step", "firth")
STATUSES = (
    *("ok", *PROBLEMS[1:], "monomorphic", "no_variance", "collinear", "fractional_dosages"),
    *("test_failed", "effect_failed", "imprecise"),
)

_SPA_FROM = 1.959963984540054
"""The normal tail serves while it gives p > 0.05, as in REGENIE."""
_FIRTH_BELOW_P = 0.01
_FIRTH_ABOVE_EFFECT = 1.5
"""A one-step log odds ratio larger than this overshoots badly."""
PROXY_R2 = 0.9
"""A variant that the conditioned ones explain better than this is not tested."""


class VariantTests:
    """The results of a selection's variants, on the minor allele."""

    def __init__(
        self, model: TraitModel, sites: Sites, selection: Selection, *, effects: bool = True
    ) -> None:
        self.model, self.selection = model, selection
        self.sums = model.kernels.score(selection.carriers)
        self.permuted = (selection.problem == 0) & model.options.permutes
        # The user's strata are no part of the model, so only permutation respects them.
        if model.options.test == "auto" and model.design.groups is None:
            self.permuted &= (selection.mac <= AUTO_MAC) & ~selection.fractional
            self._impute_uneven(np.flatnonzero(~self.permuted))
        self.score = self.sums[:, SCORE]
        self.variance = self.sums[:, VARIANCE] - (self.sums[:, PROJECTION:] ** 2).sum(axis=1)
        self.beta, self.se, self.log_p, self.error = np.full((4, len(self.sums)), np.nan)
        self.method, self.estimator = np.zeros((2, len(self.sums)), np.uint8)
        self.status: NDArray[np.uint8] = selection.problem.copy()
        self._mark_untestable()
        self.testable = self.status == 0
        self.permuted &= self.testable
        self.keys = variant_keys(sites.text, sites.offsets, selection.rows, np.uint64(model.options.seed))

        if self.permuted.any():
            self._permute(np.flatnonzero(self.permuted))
        unpermuted = np.flatnonzero(self.testable & ~self.permuted)
        if model.design.binary:
            self._test_binary(unpermuted)
            if effects:
                self._refit_notable()
        else:
            self._test_quantitative(unpermuted)
        self._mark(np.isnan(self.log_p), "test_failed")
        self._mark(np.isnan(self.beta), "effect_failed")
        promised = np.where(self.log_p < math.log(1e-4), 0.03, 0.1)
        self._mark((self.method == METHODS.index("perm_tail")) & (self.error > promised), "imprecise")

    def _mark(self, where: NDArray[np.bool_], status: str) -> None:
        self.status[where & (self.status == 0)] = STATUSES.index(status)

    def _set_p(self, variants: Ints, log_p: Floats, method: str) -> None:
        self.log_p[variants], self.error[variants], self.method[variants] = log_p, 0.0, METHODS.index(method)

    def _impute_uneven(self, variants: Ints) -> None:
        model, called = self.model, self.selection.called[variants]
        if (called == len(model.design.outcome)).all():
            return
        carriers = impute_uneven(
            model.null.arrays, model.dispersion, self.selection.carriers, variants, self.sums
        )
        if carriers is not self.selection.carriers:
            called_in_cases, self.sums = self.sums[:, CASES], model.kernels.score(carriers)
            self.selection, self.sums[:, CASES] = replace(self.selection, carriers=carriers), called_in_cases

    def _mark_untestable(self) -> None:
        floor = 1e-7 * np.maximum(self.sums[:, VARIANCE], 1e-2)
        explained = ((self.sums[:, PROJECTION:] @ self.model.conditioned) ** 2).sum(axis=1)
        self._mark(self.selection.called == 0, "no_genotypes")
        self._mark(self.selection.mac == 0, "monomorphic")
        self._mark(explained > np.maximum(PROXY_R2 * (explained + self.variance), floor), "collinear")
        self._mark(self.variance <= floor, "no_variance")
        if self.model.options.test == "perm":
            self._mark(self.selection.fractional, "fractional_dosages")

    def _permute(self, variants: Ints) -> None:
        self.log_p[variants], self.error[variants], route = self.model.permuter.test(
            self.selection.carriers,
            variants,
            self.keys[variants],
            self.sums[variants, VARIANCE],
            self.variance[variants],
        )
        self.method[variants] = METHODS.index(ROUTES[0]) + route

    def _test_quantitative(self, unpermuted: Ints) -> None:
        """With normal residuals, the score test's exact null distribution makes it the t test of least squares."""
        tested, squares, freedom = self.testable, self.model.residual_squares, self.model.freedom - 1
        score, variance = self.score[tested], self.variance[tested]
        unexplained = np.maximum(squares - score**2 / variance, 1e-15 * squares)
        self.beta[tested], self.se[tested] = score / variance, np.sqrt(unexplained / freedom / variance)
        self.estimator[tested] = ESTIMATORS.index("least_squares")
        t = self.beta[unpermuted] / self.se[unpermuted]
        self._set_p(unpermuted, log_two_sided_p(t, float(freedom)), "score")
        if self.model.options.test in ("auto", "spa"):
            far, tails, carriers = unpermuted[abs(t) > _SPA_FROM], self.model.tails, self.selection.carriers
            z = self.score[far] / np.sqrt(self.variance[far] * self.model.dispersion)
            doubtful = tails.doubtful(carriers, far, z)
            log_p = np.array(
                [tails.log_p(carriers, *each) for each in zip(far[doubtful], z[doubtful], strict=True)]
            )
            self._set_p(far[doubtful], log_p, "spa")

    def _test_binary(self, unpermuted: Ints) -> None:
        tested = self.testable
        self.beta[tested] = self.score[tested] / self.variance[tested]
        self.se[tested] = self.variance[tested] ** -0.5
        self.estimator[tested] = ESTIMATORS.index("one_step")
        z = self.beta[unpermuted] / self.se[unpermuted]
        self._set_p(unpermuted, log_two_sided_p(z, math.inf), "score")
        if self.model.options.test in ("auto", "spa") and len(far := unpermuted[abs(z) > _SPA_FROM]):
            self._set_p(far, self.model.kernels.saddlepoint(self.selection.carriers, far, self.sums), "spa")

    def _refit_notable(self) -> None:
        null, as_test = self.model.null.firth, self.model.options.test == "firth"
        assert null is not None
        notable = ~(self.log_p >= math.log(_FIRTH_BELOW_P)) | (abs(self.beta) > _FIRTH_ABOVE_EFFECT)
        refitted = np.flatnonzero(self.testable & (notable | as_test))
        self.beta[refitted], self.se[refitted], chi_square = fit_firth(
            null, self.selection.carriers, refitted, as_test
        ).T
        self.estimator[refitted] = ESTIMATORS.index("firth")
        if as_test:
            self._set_p(refitted, log_two_sided_p(np.sqrt(chi_square), math.inf), "firth")
