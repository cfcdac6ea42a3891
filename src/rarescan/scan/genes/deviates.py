"""Each column's score as a standard normal deviate, either as it is or calibrated by the saddlepoint."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rarescan.array_types import Floats
from rarescan.kernels.genes import scores as gene_scores
from rarescan.kernels.genes.columns import Columns
from rarescan.scan.genes.columns import SetColumns

_SPARSE_SHARE = 0.9
"""If the covariates leave less than this share of a column's variance, non-carriers shape its score too."""
_DENSE_FROM = 2.0
"""A saddlepoint over all samples is slow, so it is used only for a deviate at least this large."""


class Deviates(NamedTuple):
    z: Floats
    log_p: Floats
    """Two-sided."""
    shortfall: Floats
    """Where no carrier is a case, z^2 is smaller than its mean for that outcome. This is the difference."""


def normal_deviates(columns: SetColumns) -> Deviates:
    """Take each score for normal, as the textbook tests do."""
    z = columns.score / np.sqrt(np.where(columns.informative, columns.dispersion * columns.variance, np.inf))
    return Deviates(z, math.log(2) + log_ndtr(-abs(z)), np.zeros(len(z)))


def saddlepoint_deviates(columns: SetColumns) -> Deviates:
    """Return for each score the deviate that has the same tail."""
    sums = gene_scores.column_sums(columns.outcomes, columns.genotypes)
    score, variance, _, log_edge = sums.T
    usable = columns.informative & (variance > 1e-12 * columns.raw_variance)
    called_variance = np.maximum(_called_variance(columns), 1e-300)
    share = np.where(usable, columns.variance / called_variance, 1.0).clip(max=1)
    sparse = usable & (share >= _SPARSE_SHARE)
    at_edge = sparse & ~np.isnan(log_edge)
    plain = score / np.sqrt(np.where(sparse & ~at_edge, variance, np.nan))
    z, ties = gene_scores.normal_scores(columns.outcomes, columns.genotypes, plain, variance.copy()).T
    z[~sparse] = 0.0

    # A saddlepoint does not exist where all carriers are controls, or all cases, but that chance is known.
    log_chance = np.minimum(log_edge[at_edge], -1e-12)
    z[at_edge] = -np.sign(score[at_edge]) * ndtri_exp(log_chance - math.log(2))
    ties[at_edge] = math.log(2)
    quantile = np.maximum(ndtri_exp(log_chance), 0.0)
    mean_square = 1 - quantile * np.exp(-0.5 * quantile**2 - log_ndtr(quantile)) / math.sqrt(2 * math.pi)
    shortfall = np.zeros(len(z))
    shortfall[at_edge] = np.maximum(mean_square - z[at_edge] ** 2, 0.0)

    z /= np.sqrt(share)
    for column in np.flatnonzero(usable & ~sparse).tolist():
        z[column], ties[column] = _dense_deviate(columns, sums, column)
    # Ties count fully in the tail, as in the scan. In the bulk that would pile p-values up at 1.
    mid_p = math.log(2) + log_ndtr(-abs(z))
    return Deviates(z, np.minimum(mid_p + ties, np.maximum(mid_p, math.log(0.5))), shortfall)


def _called_variance(columns: SetColumns) -> Floats:
    squares = columns.genotypes.called**2 * columns.model.null.weights[columns.genotypes.samples]
    return np.add.reduceat(squares, columns.genotypes.indptr[:-1])


def _dense_deviate(columns: SetColumns, sums: Floats, column: int) -> tuple[float, float]:
    """Use every sample's value, less its projection on the covariates."""
    own, size = slice(*columns.genotypes.indptr[column : column + 2]), len(columns.outcomes.stratum)
    values = -(columns.model.null.arrays.basis @ columns.projection[column])
    values[columns.genotypes.samples[own]] += columns.genotypes.called[own] + columns.genotypes.imputed[own]
    nothing = np.zeros(size)
    dense = Columns(np.array([0, size]), np.arange(size, dtype=np.int32), values, nothing, nothing)
    score, variance, *_ = gene_scores.column_sums(columns.outcomes, dense)[0]
    shifted = sums[column, gene_scores.VARIANCE] / sums[column, gene_scores.MODEL_VARIANCE]
    z = score / math.sqrt(variance * shifted)
    if abs(z) < _DENSE_FROM:
        return z, 0.0
    z, ties = gene_scores.normal_scores(columns.outcomes, dense, np.array([z]), np.array([variance]))[0]
    return z, ties
