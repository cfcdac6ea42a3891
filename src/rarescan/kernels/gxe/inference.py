"""Wald tests and the single-study empirical Bayes estimate, a row a variant. NaN in gives NaN out."""

import math

import numpy as np

from rarescan.array_types import Floats
from rarescan.kernels.distributions import log_two_sided_p


def transposed(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)


def wald_statistic(beta: Floats, covariance: Floats) -> Floats:
    """Return beta' covariance^-1 beta, or NaN where the covariance is not positive definite."""
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    usable = np.isfinite(covariance).all(axis=(1, 2)) & (variances > 0).all(axis=1)
    errors = np.sqrt(variances[usable])
    values, vectors = np.linalg.eigh(covariance[usable] / (errors[:, :, None] * errors[:, None, :]))
    rotated = (vectors * (beta[usable] / errors)[:, :, None]).sum(axis=1)
    statistic = np.full(len(beta), np.nan)
    statistic[usable] = (rotated**2 / np.where(values > 1e-10, values, np.nan)).sum(axis=1)
    return statistic


def wald_log_p(statistic: Floats, terms: int, freedom: Floats | float) -> Floats:
    """Return the log tail of `statistic / terms` under F, for 1, 2 or 4 terms. Infinite `freedom` is chi-square."""
    if terms not in (1, 2, 4):
        raise ValueError(f"no closed form for {terms} terms")
    log_p, freedom = np.full(len(statistic), np.nan), np.broadcast_to(freedom, len(statistic))
    known = ~np.isnan(statistic)
    for each in np.unique(freedom[known]).tolist():
        rows = known & (freedom == each)
        chosen = statistic[rows]
        if terms == 1:
            log_p[rows] = log_two_sided_p(np.sqrt(chosen), float(each))
        elif each == math.inf:
            log_p[rows] = -chosen / 2
            if terms == 4:
                log_p[rows] += np.log1p(chosen / 2)
        else:
            log_p[rows] = -each / 2 * np.log1p(chosen / each)
            if terms == 4:
                log_p[rows] += np.log1p(each / 2 * chosen / (each + chosen))
    return np.minimum(log_p, 0.0)


def empirical_bayes(
    unconstrained: Floats, constrained: Floats, weighting: Floats, joint: tuple[Floats, Floats, Floats]
) -> tuple[Floats, Floats]:
    """Return the estimate of Mukherjee and Chatterjee (2008), and its covariance by the delta method.

    With psi = unconstrained - constrained and V = `weighting`, the unconstrained fit's model-based covariance,
    the estimate is unconstrained - psi / (1 + psi' V^-1 psi). `joint` is var(unconstrained), var(constrained)
    and cov(unconstrained, constrained).
    """
    psi = (unconstrained - constrained)[..., None]
    solved = np.asarray(np.linalg.solve(weighting, psi), float)
    shrinkage = 1 / (1 + transposed(psi) @ solved)
    identity = np.eye(psi.shape[-2])
    by_constrained = shrinkage * identity - 2 * shrinkage**2 * psi @ transposed(solved)
    by_unconstrained = identity - by_constrained
    mixed = by_unconstrained @ joint[2] @ transposed(by_constrained)
    covariance = (
        by_unconstrained @ joint[0] @ transposed(by_unconstrained)
        + by_constrained @ joint[1] @ transposed(by_constrained)
        + mixed
        + transposed(mixed)
    )
    return unconstrained - (shrinkage * psi)[..., 0], covariance
