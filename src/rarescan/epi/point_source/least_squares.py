"""Iteratively reweighted least squares (Li 2013, equation 2.13), over the residuals of every person.

For pairs that is the paper's criterion. In a larger set the case's residual alone would give an estimate that
stays biased however many sets there are.
"""

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.point_source.model import Derivatives, DistanceOddsModel
from rarescan.epi.point_source.newton import Peaks
from rarescan.epi.point_source.search import (
    Search,
    best_run,
    climb,
    distinct_runs,
    held_at,
    ridge_ends,
    to_theta,
)


def fit_least_squares(model: DistanceOddsModel, found: Search) -> tuple[Peaks, Floats]:
    """Return the best fit from the likelihood's runs, and the variance of its gradient for a sandwich, both in (w, v).

    Sets are weighted by the inverse of the residual variance among those with the same highest category.
    """
    people = len(model.labels)
    units = np.arange(people) if model.sets is None else model.sets
    highest = np.zeros(units.max() + 1, np.intp)
    if model.sets is not None:
        np.maximum.at(highest, units, model.labels)
    group_of = np.unique(highest, return_inverse=True)[1]
    groups, freedom = group_of[units], np.bincount(group_of) - model.size
    weights = np.ones(people)

    def at_one(theta: Floats) -> tuple[float, Floats, Floats]:
        residuals, changes = _residuals(model, theta)
        weighted = (changes * weights).reshape(model.size, -1)
        squares = float(np.sum(weights * residuals**2))
        return -squares / 2, weighted @ residuals.ravel(), weighted @ changes.reshape(model.size, -1).T

    def criterion(theta: Floats) -> Derivatives:
        return Derivatives._make(map(np.array, zip(*map(at_one, theta), strict=True)))

    def descend(starts: Floats, *, tolerance: float, iterations: int) -> Peaks:
        held = np.array([held_at(model, point) for point in starts])
        return climb(
            model, starts, held=held, criterion=criterion, tolerance=tolerance, iterations=iterations
        )

    start = found.best.points[0]
    for turn in range(30):
        fit = descend(start[None], tolerance=1e-10, iterations=200)
        if turn == 0:
            # Least squares may prefer another peak than the likelihood, or run off where that does not.
            others = found.visited.points[
                distinct_runs(model, found.visited, np.isfinite(found.visited.value))
            ]
            if len(others):
                rival = best_run(model, descend(others, tolerance=1e-4, iterations=30))
                fit = Peaks.join([fit, descend(rival.points, tolerance=1e-10, iterations=200)])
            ends = [ridge_ends(model, point, curve) for point in fit.points for curve in range(model.curves)]
            fit = best_run(model, Peaks.join([fit, descend(np.vstack(ends), tolerance=1e-7, iterations=15)]))
        start = fit.points[0]
        residuals, changes = _residuals(model, to_theta(model, start))
        squares = np.bincount(groups, (residuals**2).sum(axis=0))
        # A group too small to have a variance of its own takes that of all.
        pooled = squares.sum() / max(len(highest) - model.size, 1)
        variances = np.where((freedom >= 5) & (squares > 1e-6), squares / np.maximum(freedom, 1), pooled)
        updated = ((pooled + 1e-12) / (variances + 1e-12))[groups]
        if settled := np.allclose(updated, weights, rtol=1e-5) and bool(fit.stationary[0] or turn > 0):
            break
        weights[:] = updated
    scores = np.array([np.bincount(units, row) for row in (changes * residuals).sum(axis=1) * weights])
    scores[model.u] *= np.exp(np.maximum(start[model.u], 0))[:, None]
    return fit._replace(stationary=fit.stationary & settled), scores @ scores.T


def _residuals(model: DistanceOddsModel, theta: Floats) -> tuple[Floats, Floats]:
    """Return observed less fitted in every category, controls too, and the derivatives of the fitted."""
    _, chances, changes = model.outcomes.moments(*model.linearize(theta[None])[:2])
    residuals, changes = (
        np.concatenate([-each.sum(axis=-2, keepdims=True), each], axis=-2)
        for each in (model.observed - chances[0], changes[0])
    )
    return residuals, changes
