"""Working correlation within clusters, applied without forming a matrix for each cluster.

Each structure estimates itself from Pearson residuals and whitens: it multiplies the rows of every cluster
by a matrix L with L'L = R^-1. Generalised least squares is then ordinary least squares.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from rarescan.array_types import Floats, Ints

_LARGEST_CORRELATION = 0.99
_SMALLEST_EIGENVALUE = 0.01


@dataclass(frozen=True)
class Clusters:
    """Runs of rows, a run a cluster. Within a run, `times` increase."""

    starts: Ints
    sizes: Ints
    times: Floats

    def __len__(self) -> int:
        return len(self.starts)

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=0)


def sort_into_clusters(labels: NDArray[Any], times: Floats | None = None) -> tuple[Ints, Clusters]:
    """Return the order that makes clusters of the rows. Without `times`, a row's time is its place in its cluster."""
    order = np.argsort(labels, kind="stable") if times is None else np.lexsort((times, labels))
    ordered = labels[order]
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    sizes = np.diff(starts, append=len(order))
    places = np.arange(len(order), dtype=float) - np.repeat(starts, sizes)
    return order, Clusters(starts, sizes, places if times is None else times[order])


class Independence:
    """No correlation; also the interface of the other structures."""

    def __init__(self, clusters: Clusters) -> None:
        self.clusters = clusters
        self.parameter: float | Floats = 0.0
        self.restrained = False
        """Whether the last estimate had to be pulled in to keep the matrix positive definite."""

    def estimate(self, residuals: Floats) -> None:
        """Update from Pearson residuals whose mean square is one."""

    def whiten(self, columns: Floats) -> Floats:
        return columns

    def _restrain(self, estimate: float, lowest: float) -> None:
        self.restrained = not lowest <= estimate <= _LARGEST_CORRELATION
        self.parameter = min(max(estimate, lowest), _LARGEST_CORRELATION)


class Exchangeable(Independence):
    """One correlation for all pairs in a cluster. Time and memory are linear in the rows."""

    def estimate(self, residuals: Floats) -> None:
        sizes = self.clusters.sizes
        if pairs := int(sizes @ (sizes - 1)):
            totals = self.clusters.sums(residuals)
            # The largest cluster's matrix is singular at -1 / (size - 1).
            self._restrain(float(totals @ totals - residuals @ residuals) / pairs, -0.9 / (sizes.max() - 1))

    def whiten(self, columns: Floats) -> Floats:
        rho, sizes = self.parameter, self.clusters.sizes
        share = (1 - np.sqrt((1 - rho) / (1 + (sizes - 1) * rho))) / sizes
        common = np.repeat(self.clusters.sums(columns) * share[:, None], sizes, axis=0)
        return (columns - common) / np.sqrt(1 - rho)


class Autoregressive(Independence):
    """Correlation rho^lag, where a lag of one is the median time between a cluster's successive rows."""

    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        self._later = np.delete(np.arange(len(clusters.times)), clusters.starts)
        gaps = clusters.times[self._later] - clusters.times[self._later - 1]
        self.unit = float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1.0
        self._lags, self._lag_of = np.unique(gaps / self.unit, return_inverse=True)
        # A negative correlation has no fractional power.
        self._whole = bool(np.allclose(self._lags, self._lags.round(), atol=0))
        if self._whole:
            self._lags = self._lags.round()

    def estimate(self, residuals: Floats) -> None:
        if not len(self._later):
            return
        lags, counts = self._lags, np.bincount(self._lag_of)
        totals = np.bincount(self._lag_of, residuals[self._later] * residuals[self._later - 1])

        def excess(rho: float) -> float:
            # Signed so that it falls as rho rises, also for even lags; with equal gaps its root is the mean product.
            signs = np.sign(rho) ** (lags - 1) if rho < 0 else np.ones(len(lags))
            return float(signs @ (totals - counts * rho**lags))

        lowest = -_LARGEST_CORRELATION if self._whole else 0.0
        if excess(0.0) >= 0:
            estimate = 1.0 if excess(1.0) >= 0 else optimize.brentq(excess, 0.0, 1.0)
        elif self._whole and excess(-1e-12) < 0:
            estimate = -1.0 if excess(-1.0) <= 0 else optimize.brentq(excess, -1.0, -1e-12)
        else:
            estimate = 0.0
        self._restrain(estimate, lowest)

    def whiten(self, columns: Floats) -> Floats:
        carried = (self.parameter**self._lags)[self._lag_of, None]
        white = columns.copy()
        white[self._later] -= carried * columns[self._later - 1]
        white[self._later] /= np.sqrt(1 - carried**2)
        return white


class Unstructured(Independence):
    """A correlation for each pair of visits, from the clusters that have both."""

    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        self.visits, self._visit_of = np.unique(clusters.times, return_inverse=True)
        self._cluster_of = np.repeat(np.arange(len(clusters)), clusters.sizes)
        self._pairs = self._cross_products(np.ones(len(self._visit_of)))
        self.parameter = self._matrix = np.eye(len(self.visits))
        self._by_size = []
        for size in np.unique(clusters.sizes):
            rows = clusters.starts[clusters.sizes == size, None] + np.arange(size)
            patterns, pattern_of = np.unique(self._visit_of[rows], axis=0, return_inverse=True)
            self._by_size.append((rows, patterns, pattern_of.ravel()))

    def _cross_products(self, values: Floats) -> Floats:
        wide = np.zeros((len(self.clusters), len(self.visits)))
        wide[self._cluster_of, self._visit_of] = values
        return wide.T @ wide

    def estimate(self, residuals: Floats) -> None:
        identity = np.eye(len(self.visits))
        between = self._cross_products(residuals) / np.maximum(self._pairs, 1) * (1 - identity)
        smallest = 1 + float(np.linalg.eigvalsh(between)[0])
        self.restrained = smallest < _SMALLEST_EIGENVALUE
        if self.restrained:
            between *= (1 - _SMALLEST_EIGENVALUE) / (1 - smallest)
        self.parameter = self._matrix = identity + between

    def whiten(self, columns: Floats) -> Floats:
        white = np.empty_like(columns)
        for rows, patterns, pattern_of in self._by_size:
            roots = np.linalg.cholesky(self._matrix[patterns[:, :, None], patterns[:, None, :]])
            white[rows] = np.linalg.inv(roots)[pattern_of] @ columns[rows]
        return white


STRUCTURES: dict[str, type[Independence]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "autoregressive": Autoregressive,
    "unstructured": Unstructured,
}
