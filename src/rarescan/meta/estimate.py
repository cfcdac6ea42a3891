"""Small vectors of estimates with their covariances, for many cohorts and variants at once.

Coefficients come first in every array, then cohorts, then variants, so that each entry of a small matrix
is one contiguous run. NaN marks a cohort that lacks a variant, or an estimate that is undefined.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc, gammaln, log_ndtr

from rarescan.array_types import Flags, Floats

_SINGULAR = 1e-10
"""A pivot under this share of its diagonal entry is rounding error."""


class Estimate(NamedTuple):
    value: Floats
    """Shape (coefficients, ...)."""
    covariance: Floats
    """Shape (coefficients, coefficients, ...)."""

    @property
    def se(self) -> Floats:
        variance = np.einsum("ii...->i...", self.covariance)
        return np.sqrt(np.where(variance > 0, variance, np.nan))

    @property
    def defined(self) -> Flags:
        return np.isfinite(self.value.sum(axis=0) + self.covariance.sum(axis=(0, 1)))

    def part(self, coefficients: slice | list[int]) -> "Estimate":
        return Estimate(self.value[coefficients], self.covariance[coefficients][:, coefficients])

    def where(self, keep: Flags, other: "Estimate | None" = None) -> "Estimate":
        """Return this estimate where `keep` holds, and elsewhere `other` or NaN."""
        value, covariance = other or (np.nan, np.nan)
        return Estimate(np.where(keep, self.value, value), np.where(keep, self.covariance, covariance))

    def neg_log10_p(self) -> Floats:
        """Return the Wald test that all coefficients are zero."""
        return chi_square_tail(quadratic(inverse(self.covariance), self.value), len(self.value))


class Weighted(NamedTuple):
    """Cohorts' estimates with their inverse covariances. Both are zero where a cohort has none."""

    value: Floats
    weight: Floats
    present: Flags


def scalar(value: Floats, se: Floats) -> Estimate:
    return Estimate(value[None], (se * se)[None, None])


def weigh(cohorts: Estimate) -> Weighted:
    weight = inverse(cohorts.covariance)
    present = np.isfinite(cohorts.value.sum(axis=0) + weight[0, 0])
    if present.all():
        return Weighted(cohorts.value, weight, present)
    return Weighted(np.where(present, cohorts.value, 0.0), np.where(present, weight, 0.0), present)


def pool(cohorts: Weighted) -> Estimate:
    """Return the inverse-variance weighted mean over cohorts."""
    covariance = inverse(cohorts.weight.sum(axis=2))
    total = np.einsum("ijk...,jk...->i...", cohorts.weight, cohorts.value)
    return Estimate(apply(covariance, total), covariance)


def inverse(matrix: Floats) -> Floats:
    """Invert symmetric matrices by the sweep operator; NaN for one that is not positive definite."""
    size = len(matrix)
    upper = {(i, j): matrix[i, j] for i in range(size) for j in range(i, size)}
    for k in range(size):
        pivot = 1 / np.where(upper[k, k] > _SINGULAR * abs(matrix[k, k]), upper[k, k], np.nan)
        column = {i: upper[min(i, k), max(i, k)] for i in range(size) if i != k}
        for i, entry in column.items():
            scaled = upper[min(i, k), max(i, k)] = entry * pivot
            for j in column:
                if j >= i:
                    upper[i, j] = upper[i, j] - scaled * column[j]
        upper[k, k] = -pivot
    result = np.empty(matrix.shape)
    for (i, j), entry in upper.items():
        result[i, j] = result[j, i] = -entry
    return result


def apply(matrix: Floats, vector: Floats) -> Floats:
    return np.einsum("ij...,j...->i...", matrix, vector)


def product(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij...,jk...->ik...", left, right)


def sandwich(left: Floats, middle: Floats, right: Floats) -> Floats:
    """Return left @ middle @ right.T."""
    return np.einsum("ij...,kj...->ik...", product(left, middle), right)


def quadratic(matrix: Floats, vector: Floats) -> Floats:
    return (vector * apply(matrix, vector)).sum(axis=0)


def identity(like: Floats) -> Floats:
    """Return the identity, shaped to broadcast against the matrices `like`."""
    return np.eye(len(like)).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def chi_square_tail(statistic: Floats, freedom: int | NDArray[np.integer]) -> Floats:
    """Return -log10 of the upper tail, which never underflows; NaN with no degree of freedom."""
    statistic = np.maximum(statistic, 0.0)
    if isinstance(freedom, int) and freedom <= 2:
        log_p = -statistic / 2 if freedom == 2 else math.log(2) + log_ndtr(-np.sqrt(statistic))
        return abs(log_p) / math.log(10)
    a, x = np.broadcast_arrays(np.where(freedom > 0, freedom / 2, np.nan), statistic / 2)
    p = gammaincc(a, x)
    log_p = np.log(np.maximum(p, 1e-300))
    if (far := p < 1e-290).any():
        a, x = a[far], x[far]
        # The asymptotic series of the incomplete gamma function: here x is far above a.
        series = 1 + np.cumprod([(a - term) / x for term in range(1, 30)], axis=0).sum(axis=0)
        log_p[far] = (a - 1) * np.log(x) - x - gammaln(a) + np.log(series)
    return abs(log_p) / math.log(10)
