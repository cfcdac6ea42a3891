"""The variance of the gene-environment association theta among cohorts (Li 2013, appendix B.4).

`squares` holds each cohort's squared estimate of theta and `variances` its sampling variance, with a row a
variant and NaN where a cohort lacks it.
"""

import math

import numpy as np

from rarescan.array_types import Floats
from rarescan.jit import cpu_kernel

_TOLERANCE = 1e-4
_MAX_STEPS = 200


@cpu_kernel
def normal_prior(squares: Floats, variances: Floats) -> Floats:
    """Return the maximum-likelihood tau2 of theta ~ N(0, tau2), by Fisher scoring."""
    result = np.empty(len(squares))
    for row in range(len(squares)):
        total = count = 0.0
        for k in range(squares.shape[1]):
            if variances[row, k] > 0.0:
                total, count = total + squares[row, k], count + 1.0
        tau2 = total / count
        for step in range(_MAX_STEPS):
            top = bottom = 0.0
            for k in range(squares.shape[1]):
                if variances[row, k] > 0.0:
                    weight = 1.0 / (tau2 + variances[row, k]) ** 2
                    top += weight * (squares[row, k] - variances[row, k])
                    bottom += weight
            change = max(top / bottom, 0.0) - tau2
            # Very unequal variances can make full steps cycle.
            tau2 += change if step < 20 else change / 4
            if not change * change * bottom > _TOLERANCE**2:
                break
        result[row] = tau2
    return result


@cpu_kernel
def mixture_prior(squares: Floats, variances: Floats) -> Floats:
    """Return the maximum-likelihood (1 - p) tau2, where theta is 0 with chance p and else N(0, tau2).

    The likelihood is concave in p, so each round takes a Newton step in p, then a scoring step in tau2.
    """
    result = np.empty(len(squares))
    null_over_spread = np.empty(squares.shape[1])
    for row in range(len(squares)):
        tau2, share, variance = 0.0, 0.5, math.inf
        for k in range(squares.shape[1]):
            if variances[row, k] > 0.0:
                tau2 = max(tau2, squares[row, k] - variances[row, k])
        if tau2 == 0.0:
            result[row] = 0.0
            continue
        for _ in range(_MAX_STEPS):
            slope = curvature = 0.0
            for k in range(squares.shape[1]):
                if variances[row, k] > 0.0:
                    growth = tau2 / variances[row, k]
                    exponent = -0.5 * squares[row, k] * growth / (tau2 + variances[row, k])
                    ratio = null_over_spread[k] = math.sqrt(1.0 + growth) * math.exp(exponent)
                    term = (1.0 - ratio) / (share + (1.0 - share) * ratio)
                    slope, curvature = slope + term, curvature + term * term
            share = min(max(share + slope / (curvature + 1e-300), share / 4), 1.0)
            top = bottom = scale = 0.0
            for k in range(squares.shape[1]):
                if variances[row, k] > 0.0:
                    weight = 1.0 / (tau2 + variances[row, k]) ** 2
                    scale += weight
                    weight *= share / (share + (1.0 - share) * null_over_spread[k])
                    top += weight * (squares[row, k] - variances[row, k])
                    bottom += weight
            tau2 = max(top / bottom, 0.0)
            change, variance = share * tau2 - variance, share * tau2
            if not (tau2 > 0.0 and change * change * scale > _TOLERANCE**2):
                break
        result[row] = share * tau2
    return result


def posterior_tau2(tau2: Floats, variances: Floats) -> Floats:
    """Return the tau2 at which shrinkage is Morris's (1983), (K - 2) / K of the plain one. Needs K >= 3."""
    cohorts = np.isfinite(variances).sum(axis=1)
    weights = 1 / (tau2[:, None] + variances)
    typical = np.nansum(weights * variances, axis=1) / np.maximum(np.nansum(weights, axis=1), 1e-300)
    return (cohorts * tau2 + 2 * typical) / np.where(cohorts > 2, cohorts - 2, np.nan)
