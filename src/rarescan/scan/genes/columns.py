"""The columns of several sets, with their scores and calibrated normal deviates."""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rarescan.array_types import Floats
from rarescan.kernels.arrays import PROJECTION, SCORE
from rarescan.kernels.genes import scores as gene_scores
from rarescan.kernels.genes.columns import Columns, Outcomes, add_columns
from rarescan.scan.genes.sets import VariantSet
from rarescan.scan.variants.trait_model import TraitModel

_SPARSE_SHARE = 0.9
"""If the covariates leave less than this share of a column's variance, non-carriers shape its score too."""
_DENSE_FROM = 2.0


class SetColumns:
    """Set `s` owns columns `bounds[s]:bounds[s + 1]`: its collapsed variants, each other one, and the burden."""

    def __init__(
        self, model: TraitModel, outcomes: Outcomes, variants: Columns, sums: Floats, sets: list[VariantSet]
    ) -> None:
        self.model, self.outcomes, self.sets = model, outcomes, sets
        sizes = []
        for each in sets:
            apart = len(each.members) - each.collapsed
            sizes.append([each.collapsed] * (each.collapsed > 0) + [1] * apart + [len(each.members)])
        self.bounds = np.cumsum([0, *map(len, sizes)])
        self.burdens = self.bounds[1:] - 1
        counts = np.concatenate(sizes)
        starts = np.concatenate(([0], np.cumsum(counts)))
        members = np.concatenate([each.members for each in sets for _ in range(2)])
        weights = np.concatenate([each.weights for each in sets for _ in range(2)])
        self.columns = add_columns(variants, starts, members, weights, len(outcomes.stratum))

        totals = np.add.reduceat(sums[members] * weights[:, None], starts[:-1])
        self.score, self.projection = totals[:, SCORE], totals[:, PROJECTION:]
        squares = (self.columns.called + self.columns.imputed) ** 2 * model.null.weights[self.columns.samples]
        self.raw_variance = np.add.reduceat(squares, self.columns.indptr[:-1])
        self.variance = self.raw_variance - (self.projection**2).sum(axis=1)
        self.informative = self.variance > 1e-6 * self.raw_variance
        self.variance[~self.informative] = 0.0
        maf = (
            np.add.reduceat(np.concatenate([each.maf for each in sets for _ in range(2)]), starts[:-1])
            / counts
        )
        self.cauchy_weights = (np.add.reduceat(weights, starts[:-1]) / counts) ** 2 * maf * (1 - maf)
        self.dispersion = 1.0 if model.design.binary else model.residual_squares / model.freedom

        self.sums = gene_scores.column_sums(outcomes, self.columns)
        self.z, self.log_p, self.shortfall = np.zeros((3, len(counts)))
        """The deviates, their two-sided p-values, and what z^2 lacks of its mean where no carrier is a case."""

    def standardize(self) -> None:
        """Take each score for normal, as the textbook tests do."""
        self.z = self.score / np.sqrt(np.where(self.informative, self.dispersion * self.variance, np.inf))
        self.log_p = math.log(2) + log_ndtr(-abs(self.z))

    def calibrate(self) -> None:
        score, variance, _, log_edge = self.sums.T
        usable = self.informative & (variance > 1e-12 * self.raw_variance)
        share = np.where(usable, self.variance / np.maximum(self._called_variance(), 1e-300), 1.0).clip(max=1)
        sparse = usable & (share >= _SPARSE_SHARE)
        at_edge = sparse & ~np.isnan(log_edge)
        plain = score / np.sqrt(np.where(sparse & ~at_edge, variance, np.nan))
        z, ties = gene_scores.normal_scores(self.outcomes, self.columns, plain, variance.copy()).T
        z[~sparse] = 0.0

        # A saddlepoint does not exist where all carriers are controls, or all cases, but that chance is known.
        log_chance = np.minimum(log_edge[at_edge], -1e-12)
        z[at_edge], ties[at_edge] = (
            -np.sign(score[at_edge]) * ndtri_exp(log_chance - math.log(2)),
            math.log(2),
        )
        quantile = np.maximum(ndtri_exp(log_chance), 0.0)
        mean_square = 1 - quantile * np.exp(-0.5 * quantile**2 - log_ndtr(quantile)) / math.sqrt(2 * math.pi)
        self.shortfall[at_edge] = np.maximum(mean_square - z[at_edge] ** 2, 0.0)

        z /= np.sqrt(share)
        for column in np.flatnonzero(usable & ~sparse).tolist():
            z[column], ties[column] = self._calibrate_densely(column)
        # Ties count fully in the tail, as in the scan. In the bulk that would pile p-values up at 1.
        mid_p = math.log(2) + log_ndtr(-abs(z))
        self.z, self.log_p = z, np.minimum(mid_p + ties, np.maximum(mid_p, math.log(0.5)))

    def _called_variance(self) -> Floats:
        squares = self.columns.called**2 * self.model.null.weights[self.columns.samples]
        return np.add.reduceat(squares, self.columns.indptr[:-1])

    def _calibrate_densely(self, column: int) -> tuple[float, float]:
        """Use every sample's value, less its projection on the covariates."""
        own, size = slice(*self.columns.indptr[column : column + 2]), len(self.outcomes.stratum)
        values = -(self.model.null.arrays.basis @ self.projection[column])
        values[self.columns.samples[own]] += self.columns.called[own] + self.columns.imputed[own]
        nothing = np.zeros(size)
        dense = Columns(np.array([0, size]), np.arange(size, dtype=np.int32), values, nothing, nothing)
        score, variance, *_ = gene_scores.column_sums(self.outcomes, dense)[0]
        shifted = self.sums[column, gene_scores.VARIANCE] / self.sums[column, gene_scores.MODEL_VARIANCE]
        z = score / math.sqrt(variance * shifted)
        if abs(z) < _DENSE_FROM:
            return z, 0.0
        z, ties = gene_scores.normal_scores(self.outcomes, dense, np.array([z]), np.array([variance]))[0]
        return z, ties
