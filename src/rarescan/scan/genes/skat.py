"""SKAT (Wu et al. 2011) and SKAT-O (Lee et al. 2012), given the columns' covariance."""

import math
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.kernels.genes.columns import gram_matrix
from rarescan.kernels.genes.mixtures import log_any_exceeds, mixture_tails
from rarescan.scan.genes.columns import SetColumns
from rarescan.threads import stop_if_cancelled

RHOS = np.array([0, 0.01, 0.04, 0.09, 0.16, 0.25, 0.5, 1])

EXACT_COLUMNS = 600
_LEADING, _POWER_STEPS, _SLICE = 128, 3, 32


class Covariance(NamedTuple):
    """The covariance of the scores in a subspace that holds the burden, and a scaled chi-square for the rest."""

    matrix: Floats
    ones: Floats
    """The burden's direction, which in the columns' own coordinates is all ones."""
    rest_weight: float = 0.0
    rest_freedom: float = 0.0

    @property
    def freedom(self) -> Floats:
        return np.append(np.ones(len(self.ones)), self.rest_freedom)


def covariance_of(columns: SetColumns, first: int, stop: int, scratch: Ints) -> Covariance:
    """`scratch` has a zero for each sample."""
    if stop - first > EXACT_COLUMNS:
        return _leading_covariance(columns, first, stop)
    projection = columns.projection[first:stop]
    gram = gram_matrix(columns.genotypes, first, stop, columns.model.null.weights, scratch)
    return Covariance(gram - projection @ projection.T, np.ones(stop - first))


def _leading_covariance(columns: SetColumns, first: int, stop: int) -> Covariance:
    """Find the leading eigenvectors by subspace iteration, and match two moments of the rest (Lumley et al. 2018).

    Neither a columns-by-columns nor a samples-by-columns matrix is formed.
    """
    from scipy.sparse import csr_array

    own, weights, count = columns.genotypes, columns.model.null.weights, stop - first
    entries, projection = slice(own.indptr[first], own.indptr[stop]), columns.projection[first:stop]
    values = (own.called[entries] + own.imputed[entries]) * np.sqrt(weights[own.samples[entries]])
    genotypes = csr_array(
        (
            values,
            own.samples[entries].copy(),
            (own.indptr[first : stop + 1] - own.indptr[first]).astype(np.int32),
        ),
        shape=(count, len(weights)),
    )
    by_sample = genotypes.T.tocsr()

    def times(vectors: Floats) -> Floats:
        stop_if_cancelled()
        parts = [
            genotypes @ (by_sample @ vectors[:, at : at + _SLICE])
            for at in range(0, vectors.shape[1], _SLICE)
        ]
        return np.hstack(parts) - projection @ (projection.T @ vectors)

    basis, ones = np.random.default_rng(0).standard_normal((count, _LEADING)), np.ones((count, 1))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(times(basis))[0]
    basis = np.linalg.qr(np.hstack([ones, times(ones), basis]))[0]
    matrix, squares = basis.T @ times(basis), 0.0
    for at in range(0, count, 256):
        stop_if_cancelled()
        rows = (genotypes[at : at + 256] @ by_sample).toarray() - projection[at : at + 256] @ projection.T
        squares += np.vdot(rows, rows)
    trace, squares = columns.variance[first:stop].sum() - np.trace(matrix), squares - np.vdot(matrix, matrix)
    if trace <= 1e-9 * np.trace(matrix) or squares <= 0:
        return Covariance(matrix, basis.sum(axis=0))
    return Covariance(matrix, basis.sum(axis=0), squares / trace, trace**2 / squares)


def skat(covariance: Covariance, statistic: float) -> float:
    """Return log p."""
    weights = np.append(np.linalg.eigvalsh(covariance.matrix).clip(0), covariance.rest_weight)
    return float(mixture_tails(weights[None], covariance.freedom, np.array([statistic]))[0, 0])


def skat_o(covariance: Covariance, statistic: float, burden_z: float) -> tuple[float, float, float]:
    """Return SKAT's log p, SKAT-O's, and the rho of the smallest p-value."""
    matrix, length = covariance.matrix, math.sqrt(covariance.ones @ covariance.ones)
    direction = covariance.ones / length
    with_burden = matrix @ direction
    along = float(direction @ with_burden)
    if along <= 1e-7 * np.trace(matrix) / length**2:  # The covariates explain the burden.
        return (log_p := skat(covariance, statistic)), log_p, 0.0

    # The root of (1 - rho) I + rho 11' is a I + b uu', where u is `direction`.
    a = np.sqrt(1 - RHOS)[:, None, None]
    b = np.sqrt(1 - RHOS + RHOS * length**2)[:, None, None] - a
    cross = direction[:, None] * with_burden
    rotated = a * a * matrix + a * b * (cross + cross.T) + b * b * along * (direction[:, None] * direction)
    weights, burden, freedom = np.zeros((len(RHOS), len(matrix) + 1)), along * length**2, covariance.freedom
    weights[:-1, :-1], weights[-1, 0] = np.linalg.eigvalsh(rotated[:-1]).clip(0), burden
    weights[:, -1] = (1 - RHOS) * covariance.rest_weight
    log_p, limits, _ = mixture_tails(weights, freedom, (1 - RHOS) * statistic + RHOS * burden * burden_z**2).T
    best = int(log_p.argmin())

    drift = with_burden / math.sqrt(along)
    values, vectors = np.linalg.eigh(matrix - drift[:, None] * drift)
    values[values < 1e-9 * (drift @ drift)] = 0.0
    combined = log_p[best]
    if values[-1] > 0 and combined < -1e-6:
        drifts = np.append(values * (drift @ vectors) ** 2, 0.0)
        rest = np.append(values, covariance.rest_weight)
        combined = log_any_exceeds(rest, freedom, drifts, float(drift @ drift), burden, RHOS, limits.copy())
    # The p-value lies between the smallest one and its Bonferroni correction. Clipping keeps a NaN.
    combined = np.clip(combined, log_p[best], min(log_p[best] + math.log(len(RHOS)), 0.0))
    return log_p[0], float(combined), RHOS[best]
