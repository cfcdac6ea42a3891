"""Guarding a common variant's test against a quantitative trait that is not linear in the covariates.

Carriers who crowd where the linear fit is too high or too low get a score for that alone. A trait's floor does this,
and so do missing calls that depend on the trait. Strata follow the curve, so the score within them is free of it.
"""

import numpy as np

from rarescan.array_types import Floats
from rarescan.kernels.arrays import SCORE, Carriers, Strata
from rarescan.kernels.variants.within_strata import scores_within_strata
from rarescan.model.null_model import NullModel

_CLEAR_MISFIT = 3.5
"""The z-score of the strata's mean residuals, taken together."""
_MATERIAL = 0.1
"""A z-score that is within this of the one within strata stands."""


class MisfitGuard:
    def __init__(self, strata: Strata, null: NullModel, dispersion: float) -> None:
        self._strata, self._squares = strata, np.add.reduceat(strata.residuals**2, strata.bounds[:-1])
        sums = np.bincount(strata.stratum, null.arrays.terms[:, SCORE])
        chi_square = (sums**2 / np.bincount(strata.stratum, null.weights)).sum() / dispersion
        self.is_curved = bool(chi_square > len(sums) + _CLEAR_MISFIT * (2 * len(sums)) ** 0.5)

    def shrinkage(self, carriers: Carriers, score: Floats, variance: Floats) -> Floats:
        """Return the share of each z-score that holds within strata, or 1 where that is nearly all of it."""
        within, permuted_variance = scores_within_strata(self._strata, self._squares, carriers).T
        # Permutation ignores what the covariates explain inside a stratum, so its variance may be too large.
        supported = (
            np.sign(score) * within / np.sqrt(np.minimum(permuted_variance, variance).clip(min=1e-300))
        )
        z = abs(score) / np.sqrt(variance)
        return np.where(supported < z - _MATERIAL, supported.clip(min=0) / z, 1.0)
