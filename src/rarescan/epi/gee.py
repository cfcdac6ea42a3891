"""Generalised estimating equations (Liang and Zeger 1986) for a binary outcome.

statsmodels loops over clusters in Python and forms a matrix for each; here every step is a few passes over
all rows. The dispersion and the correlation are moment estimates with no correction for degrees of freedom.
Rows must be in the order that `gee_correlation.sort_into_clusters` gives.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from rarescan.array_types import Floats
from rarescan.epi.gee_correlation import Clusters, Independence

Link = Literal["log", "logit", "identity"]
Variance = Literal["binomial", "poisson", "constant"]
Status = Literal["converged", "boundary", "not converged"]

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-9
_BOUNDARY = 1e-7
_CHUNK_VALUES = 1 << 21


@dataclass(frozen=True)
class Equations:
    """The equations `weights' residuals = 0` at one value of the coefficients, whitened by cluster.

    `slopes` is minus the derivative of `residuals`. In ordinary GEE it is also the weights.
    """

    weights: Floats
    slopes: Floats
    residuals: Floats
    clusters: Clusters

    @property
    def bread(self) -> Floats:
        return self.weights.T @ self.slopes

    def step(self) -> Floats:
        """Return the change in the coefficients by Fisher scoring."""
        return np.linalg.solve(self.bread, self.weights.T @ self.residuals).astype(np.float64, copy=False)

    def sandwich(self, *, small_sample: bool = False) -> Floats:
        """Return the robust covariance; with `small_sample`, that of Mancl and DeRouen (2001)."""
        scores = self.clusters.sums(self.weights * self.residuals[:, None])
        influence = self._left_out(scores) if small_sample else np.linalg.solve(self.bread, scores.T).T
        return influence.T @ influence

    def _left_out(self, scores: Floats) -> Floats:
        # By Woodbury's identity, inflating a cluster's residuals by (I - H)^-1 is the same as taking that
        # cluster out of the bread, which needs no matrix of the cluster's size.
        bread, clusters = self.bread, self.clusters
        influence = np.empty_like(scores)
        for size in np.unique(clusters.sizes):
            alike = np.flatnonzero(clusters.sizes == size)
            for chunk in np.array_split(alike, 1 + len(alike) * bread.size // _CHUNK_VALUES):
                rows = clusters.starts[chunk, None] + np.arange(size)
                others = bread - self.weights[rows].transpose(0, 2, 1) @ self.slopes[rows]
                # The ridge keeps a cluster that alone determines a coefficient from making this singular.
                others += np.diag(1e-10 * np.diag(bread))
                influence[chunk] = np.linalg.solve(others, scores[chunk, :, None])[..., 0]
        return influence


@dataclass(frozen=True)
class GeeFit:
    """The last iterate. It is an estimate only if `status` is "converged"."""

    coefficients: Floats
    means: Floats
    dispersion: float
    equations: Equations
    status: Status


def estimate_correlation(correlation: Independence, pearson_residuals: Floats) -> float:
    """Update `correlation`, and return the dispersion."""
    dispersion = float(np.mean(pearson_residuals**2))
    correlation.estimate(pearson_residuals / np.sqrt(dispersion or 1.0))
    return dispersion


def fit_gee(
    design: Floats,
    outcome: Floats,
    correlation: Independence,
    start: Floats,
    *,
    link: Link,
    variance: Variance,
) -> GeeFit:
    """Solve the equations, leaving the estimated correlation in `correlation`.

    `design` has full rank and no separation. The means at `start` must have positive variance.
    """
    coefficients, damping, previous = start, 1.0, np.zeros(len(outcome))
    status: Status = "not converged"
    for _ in range(_MAX_ITERATIONS):
        means, derivatives = _inverse_link(design @ coefficients, link)
        deviations = np.sqrt(_variances(means, variance))
        pearson = (outcome - means) / deviations
        dispersion = estimate_correlation(correlation, pearson)
        white = correlation.whiten(np.column_stack([design * (derivatives / deviations)[:, None], pearson]))
        equations = Equations(white[:, :-1], white[:, :-1], white[:, -1], correlation.clusters)
        if variance == "binomial" and _on_boundary(means, link):
            status = "boundary"
            break
        try:
            step = equations.step()
        except np.linalg.LinAlgError:
            break
        change = design @ step
        if np.abs(change).max() < _TOLERANCE:
            status = "converged"
            break
        # Under a link that is not canonical, scoring can swing around the root for ever.
        if change @ previous < -0.5 * (previous @ previous):
            damping /= 2
        previous = change
        length = min(damping, 5 / np.abs(change).max())
        for _ in range(60):
            trial = coefficients + length * step
            if (_variances(_inverse_link(design @ trial, link)[0], variance) > 0).all():
                break
            length /= 2
        else:
            break
        coefficients = trial
    return GeeFit(coefficients, means, dispersion, equations, status)


def _inverse_link(predictor: Floats, link: Link) -> tuple[Floats, Floats]:
    """Return the means and their derivatives."""
    if link == "identity":
        return predictor, np.ones(len(predictor))
    if link == "logit":
        means = special.expit(predictor)
        return means, means * (1 - means)
    means = np.exp(np.minimum(predictor, 100))
    return means, means


def _variances(means: Floats, variance: Variance) -> Floats:
    if variance == "constant":
        return np.ones(len(means))
    return means * (1 - means) if variance == "binomial" else means


def _on_boundary(means: Floats, link: Link) -> bool:
    high = link != "logit" and means.max() > 1 - _BOUNDARY
    return bool(high or (link == "identity" and means.min() < _BOUNDARY))
