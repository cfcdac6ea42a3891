"""A common variant's score within strata: the mean and the variance of its permutation test, without the draws."""

import numpy as np

from rarescan.array_types import Floats
from rarescan.jit import cpu_kernel
from rarescan.kernels.arrays import MISSING, Carriers, Strata

_COPIES, _SQUARED_COPIES, _CALLED, _RESIDUALS, _SQUARED_RESIDUALS = range(5)


@cpu_kernel
def scores_within_strata(strata: Strata, squares: Floats, carriers: Carriers) -> Floats:
    """Return (variants, 2): the score among each stratum's called samples, and its variance under permutation.

    `squares` is each stratum's sum of squared residuals.
    """
    result, totals = np.empty((len(carriers.mean), 2)), np.empty((len(squares), 5))
    for variant in range(len(result)):
        totals[:] = 0.0
        totals[:, _CALLED], totals[:, _SQUARED_RESIDUALS] = np.diff(strata.bounds), squares
        score = variance = 0.0
        for entry in range(carriers.indptr[variant], carriers.indptr[variant + 1]):
            sample, copies = carriers.samples[entry], float(carriers.copies[entry])
            stratum, residual = strata.stratum[sample], strata.residuals[strata.rank[sample]]
            if copies == MISSING:
                totals[stratum, _CALLED] -= 1.0
                totals[stratum, _RESIDUALS] -= residual
                totals[stratum, _SQUARED_RESIDUALS] -= residual * residual
            else:
                totals[stratum, _COPIES] += copies
                totals[stratum, _SQUARED_COPIES] += copies * copies
                score += copies * residual
        for stratum in range(len(squares)):
            copies, squared_copies, called, residuals, squared_residuals = totals[stratum]
            if copies > 0.0:
                score -= copies * residuals / called
                spread = (squared_residuals - residuals * residuals / called) / max(called - 1.0, 1.0)
                variance += (squared_copies - copies * copies / called) * spread
        result[variant, 0], result[variant, 1] = score, max(variance, 0.0)
    return result
