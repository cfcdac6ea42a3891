"""The supremum of the likelihood, over finite parameters and over the limits to which a curve can run.

The search works on w, which is u below 0 and log(1 + u) above, because the ridges that lead to those limits
are then straight. The limits themselves are the faces of a box so large that rounding cannot tell them apart.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.epi.point_source.decay import decay, log_beta_at, radii
from rarescan.epi.point_source.model import Derivatives, DistanceOddsModel
from rarescan.epi.point_source.newton import Peaks, maximize

Limit = Literal["flat", "step", "no background", "zero", "quadratic", "spike", "ridge"]

_HIGHEST_U = 1e5
LOWEST_W, HIGHEST_W = -30.0, float(np.log1p(_HIGHEST_U))
LOWEST_V, HIGHEST_V = -30.0, 30.0
_TIE = 1e-5
"""A finite maximum must beat every limit by this much log likelihood."""
_MAX_SWEEPS = 4
_APART, _MOST_DISTINCT = 0.3, 8


@dataclass(frozen=True)
class Search:
    best: Peaks
    """One run."""
    visited: Peaks
    """Every run, for the profile likelihood: another peak may belong in an interval."""


def to_w(u: Floats) -> Floats:
    return np.where(u > 0, np.log1p(np.abs(u)), u)


def to_theta(model: DistanceOddsModel, points: Floats) -> Floats:
    theta = points.copy()
    w = points[..., model.u]
    theta[..., model.u] = np.where(w > 0, np.expm1(w), w)
    return theta


def box(model: DistanceOddsModel) -> tuple[Floats, Floats]:
    counts = [model.coefficients, model.curves, model.curves]
    return np.repeat([-np.inf, LOWEST_W, LOWEST_V], counts), np.repeat([np.inf, HIGHEST_W, HIGHEST_V], counts)


def climb(
    model: DistanceOddsModel,
    starts: Floats,
    *,
    held: Flags | None = None,
    tolerance: float = 1e-7,
    iterations: int = 60,
    criterion: Callable[[Floats], Derivatives] | None = None,
) -> Peaks:
    """Maximise the likelihood, or another `criterion` of (u, v), from starts in (w, v)."""

    def objective(points: Floats, _: object) -> Derivatives:
        value, gradient, information = (criterion or model.derivatives)(to_theta(model, points))
        jacobian = np.ones(points.shape)
        jacobian[:, model.u] = np.exp(np.maximum(points[:, model.u], 0))
        gradient, information = gradient * jacobian, information * jacobian[:, None] * jacobian[..., None]
        information[:, model.u, model.u] -= gradient[:, model.u] * (points[:, model.u] > 0)
        return Derivatives(value, gradient, information)

    return maximize(
        objective, starts, held=held, bounds=box(model), tolerance=tolerance, iterations=iterations
    )


def fit_null(model: DistanceOddsModel) -> Peaks:
    """Fit the coefficients with no source."""
    offsets = np.zeros((1, *model.observed.shape))
    return maximize(
        lambda points, _: model.linear_derivatives(points, offsets), np.zeros((1, model.coefficients))
    )


def search(model: DistanceOddsModel, null: Peaks, starts: int) -> Search:
    """Restart each curve in turn, from `starts` ranges and from its limits, until none gains."""
    point = np.concatenate([null.points[0], np.zeros(2 * model.curves)])
    runs: list[Peaks] = []
    waiting = np.ones(model.curves, bool)
    highest = -np.inf
    for turn in range(_MAX_SWEEPS * model.curves):
        curve = turn % model.curves
        if not waiting[curve]:
            break
        # Curves not yet visited stay flat, where their v has no meaning.
        held = np.isin(np.arange(model.size), [*model.u[turn + 1 :], *model.v[turn + 1 :]])
        runs.append(_finite_runs(model, point, curve, held, starts))
        runs.append(_limit_runs(model, best_run(model, Peaks.join(runs)).points[0], curve, held))
        best = best_run(model, Peaks.join(runs))
        waiting |= best.value[0] > highest + 1e-3
        waiting[curve], point, highest = False, best.points[0], best.value[0]
    best = climb(model, point[None], tolerance=1e-12, iterations=200)
    return Search(best, Peaks.join([best, *runs]))


def limit_of(model: DistanceOddsModel, point: Floats, curve: int) -> Limit | None:
    """Name the limit at which a curve stands, if it does."""
    u, v = to_theta(model, point)[[model.u[curve], model.v[curve]]]
    distances = model.distances[curve]
    if np.ptp(decay(distances**2, u, v).log) < 1e-4:
        return "flat"
    if point[model.u[curve]] >= HIGHEST_W:
        return "step" if np.exp(v) * np.sqrt(u) < distances.max() else "no background"
    if u <= LOWEST_W:
        return "quadratic" if np.exp(v) > 100 * distances.max() else "zero"
    return "spike" if v <= LOWEST_V else None


def held_at(model: DistanceOddsModel, point: Floats) -> Flags:
    """Return the parameters to hold fixed, because at a limit they no longer change the likelihood.

    A curve's range still does, unless the curve has become flat or a step.
    """
    lower, upper = box(model)
    held = (point <= lower) | (point >= upper)
    for curve in range(model.curves):
        limit = limit_of(model, point, curve)
        held[model.u[curve]] |= limit == "flat"
        held[model.v[curve]] |= limit in ("flat", "step")
    return held


def ridge_ends(model: DistanceOddsModel, point: Floats, curve: int) -> Floats:
    """Return `point` with one curve at the two limits on its own side of alpha = 0: beta kept, and beta moving.

    As alpha grows with beta kept the background vanishes, and with beta shrinking the curve becomes a step. At
    alpha = -1, a growing beta leaves odds in proportion to a constant plus the squared distance.
    """
    u, v = to_theta(model, point)[[model.u[curve], model.v[curve]]]
    if u < 0:
        return _moved(model, point, curve, LOWEST_W, np.array([v, v + (u - LOWEST_W) / 2]))
    return _moved(model, point, curve, HIGHEST_W, np.array([v, v + np.log(max(u, 1) / _HIGHEST_U) / 2]))


def best_run(model: DistanceOddsModel, runs: Peaks) -> Peaks:
    """Return the highest run. A limit wins a tie."""
    lower, upper = box(model)
    limits = ((runs.points <= lower) | (runs.points >= upper)).sum(axis=1)
    return runs.take([int(np.argmax(runs.value + _TIE * limits))])


def distinct_runs(model: DistanceOddsModel, runs: Peaks, among: Flags) -> list[int]:
    """Return the highest few runs that lie apart and have every curve finite."""
    chosen: list[int] = []
    shapes = runs.points[:, model.coefficients :]
    for run in np.argsort(-runs.value).tolist():
        if not among[run]:
            continue
        apart = np.all(np.abs(shapes[chosen] - shapes[run]).max(axis=1) > _APART)
        if apart and not any(limit_of(model, runs.points[run], curve) for curve in range(model.curves)):
            chosen.append(run)
        if len(chosen) == _MOST_DISTINCT:
            break
    return chosen


def _moved(model: DistanceOddsModel, point: Floats, curve: int, w: Floats | float, v: Floats) -> Floats:
    points = np.tile(point, (len(v), 1))
    points[:, model.u[curve]], points[:, model.v[curve]] = w, v
    return points


def _finite_runs(model: DistanceOddsModel, point: Floats, curve: int, held: Flags, starts: int) -> Peaks:
    distances = model.distances[curve]
    ranges = _moved(model, point, curve, 0.0, np.log(radii(distances, starts)))
    along = held | (np.arange(model.size) == model.v[curve])
    profile = climb(model, ranges, held=along, tolerance=1e-2, iterations=6)
    log_likelihoods = np.pad(profile.value, 1, constant_values=-np.inf)
    local_maxima = profile.points[
        (profile.value >= log_likelihoods[:-2]) & (profile.value >= log_likelihoods[2:])
    ]
    # A steep curve over the nearest few people has no slope that would lead there from alpha = 0.
    nearest = np.unique(distances[distances > 0])[1:14:3]
    u = np.repeat([3.0, 12.0], len(nearest))
    steep_starts = _moved(model, point, curve, to_w(u), log_beta_at(np.tile(nearest, 2), u))
    steep = climb(model, steep_starts, held=held, tolerance=1e-2, iterations=5)
    best_steep = steep.points[np.argsort(-steep.value)[:2]]
    return Peaks.join([profile, steep, climb(model, np.vstack([local_maxima, best_steep]), held=held)])


def _limit_runs(model: DistanceOddsModel, point: Floats, curve: int, held: Flags) -> Peaks:
    """Put one curve at each of its limits, and fit what is left."""
    distances = model.distances[curve]
    widest = np.log(distances.max())
    zeros = _moved(model, point, curve, LOWEST_W, np.log(radii(distances, 8)))
    starts = [
        ridge_ends(model, point, curve),
        zeros[[np.argmax(_log_likelihoods(model, zeros))]],
        _moved(model, point, curve, LOWEST_W, np.array([widest - LOWEST_W / 2])),
        _moved(model, point, curve, HIGHEST_W, np.append(_steps(model, point, curve), widest)),
    ]
    if distances.min() == 0:
        starts.append(_moved(model, point, curve, 0.0, np.array([LOWEST_V])))
    points = np.vstack(starts)
    # A start that makes some observed outcome all but impossible is not on any ridge.
    log_likelihoods = _log_likelihoods(model, points)
    points = points[log_likelihoods > log_likelihoods.max() - 50 - len(distances) / 10]
    own = np.isin(np.arange(model.size), [model.u[curve], model.v[curve]])
    flat = climb(model, _moved(model, point, curve, 0.0, np.zeros(1)), held=held | own)
    return Peaks.join([flat, climb(model, points, held=held, iterations=40)])


def _log_likelihoods(model: DistanceOddsModel, points: Floats) -> Floats:
    return model.log_likelihood(to_theta(model, points))


def _steps(model: DistanceOddsModel, point: Floats, curve: int) -> Floats:
    """Return the v of the widest step within which every outcome is the one that infinite odds predict.

    A step only gains as it widens, until it takes in an outcome that it makes impossible. People at its very
    edge may have any odds above the background, so there is a start with and a start without them.
    """
    distances = model.distances[curve]
    edges = log_beta_at(np.unique(distances[distances > 0]), np.array(_HIGHEST_U))
    short = 12 / _HIGHEST_U
    inside, outside = 0, len(edges)
    floor = _log_likelihoods(model, _moved(model, point, curve, 0.0, np.zeros(1)))[0] - 1e-3
    while outside - inside > 1:
        middle = min(2 * inside + 1, (inside + outside) // 2)
        reached = _log_likelihoods(model, _moved(model, point, curve, HIGHEST_W, edges[[middle]] - short))[0]
        if reached >= floor:
            inside, floor = middle, reached - 1e-3
        else:
            outside = middle
    return edges[inside] - np.array([0, short])
