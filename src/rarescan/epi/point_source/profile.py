"""Profile-likelihood intervals for alpha and beta, and the band that they imply for a curve."""

from statistics import NormalDist

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.epi.point_source.decay import decay, radii
from rarescan.epi.point_source.model import DistanceOddsModel
from rarescan.epi.point_source.newton import Peaks, restrict
from rarescan.epi.point_source.search import Search, box, climb, distinct_runs, limit_of, to_theta

_OPEN_ENDS = {
    # Whether the interval is open at the low and high end of u, and then of v.
    "flat": (True, True, True, True),
    "step": (False, True, True, False),
    "no background": (False, True, False, False),
    "zero": (True, False, False, False),
    "quadratic": (True, False, False, True),
    "spike": (False, False, True, False),
}
_SIDES = np.array([-1.0, 1.0])
_LONGEST_STRIDE = 0.7


def profile_limits(model: DistanceOddsModel, found: Search, curve: int, level: float) -> Floats:
    """Return [[lowest u, highest u], [lowest v, highest v]], infinite where the data set no limit.

    Where the likelihood has several peaks above the cut, the interval spans them all.
    """
    critical = NormalDist().inv_cdf((1 + level) / 2)
    inside = _above_cut(found, critical)
    limits = {limit_of(model, point, curve) for point in inside.points}
    closed = ~np.any([(False,) * 4, *(_OPEN_ENDS[limit] for limit in limits if limit)], axis=0)
    index, sides = np.repeat([model.u[curve], model.v[curve]], 2), np.tile(_SIDES, 2)
    ends = sides * np.inf
    if closed.any():
        branches = _branches(model, inside)
        pairs = [
            (end, start)
            for end in np.flatnonzero(closed)
            for start in sorted({*branches, int(np.argmax(inside.points[:, index[end]] * sides[end]))})
        ]
        end, start = np.array(pairs).T
        points, bounded = _walk(
            model, inside.take(start), index[end], sides[end], found.best.value[0], critical
        )
        reached = np.where(
            bounded, to_theta(model, points)[np.arange(len(end)), index[end]] * sides[end], np.inf
        )
        ends[closed] = [sides[each] * reached[end == each].max() for each in np.flatnonzero(closed)]
    return ends.reshape(2, 2)


def profile_band(
    model: DistanceOddsModel, found: Search, curve: int, level: float, distances: Floats
) -> tuple[Floats, Floats]:
    """Return the least and greatest log f at each distance, over the curves whose likelihood is above the cut.

    That is the profile interval of f at each distance. As f grows with u, two values of u for each v suffice.
    """
    critical = NormalDist().inv_cdf((1 + level) / 2)
    u, v, top = model.u[curve], model.v[curve], found.best.value[0]
    inside = _above_cut(found, critical)
    widest = np.log(radii(model.distances[curve], 2)) + 2 * _SIDES
    centre = found.best.points[0, v]
    span = np.clip(
        profile_limits(model, found, curve, level)[1], min(widest[0], centre), max(widest[1], centre)
    )
    # The region's outline turns fastest at its two ends.
    slices = span.mean() + np.ptp(span) / 2 * np.cos(np.pi * (np.arange(32) + 0.5) / 32)
    runs = np.abs(inside.points[:, v] - slices[:, None]).argmin(axis=1)
    if model.curves > 1:  # The nearest run may have another curve on a lower branch.
        runs, slices = np.append(runs, np.full(len(runs), inside.value.argmax())), np.tile(slices, 2)
    nearest = inside.take(runs)
    along = np.arange(model.size) == v
    starts = _follow(model, nearest, np.tile(along, (len(slices), 1)), v, slices - nearest.points[:, v])
    starts[:, u] = np.clip(starts[:, u], -8, 8)
    slice_maxima = climb(model, starts, held=along, tolerance=1e-4)
    slice_maxima = slice_maxima.take(
        np.repeat(np.flatnonzero(slice_maxima.value >= top - critical**2 / 2), 2)
    )
    points = inside.points
    if count := len(slice_maxima.value):
        edges = _walk(model, slice_maxima, np.full(count, u), np.resize(_SIDES, count), top, critical, along)[
            0
        ]
        points = np.vstack([points, edges])
    theta = to_theta(model, points)
    curves = decay(distances**2, theta[:, [u]], theta[:, [v]]).log
    return curves.min(axis=0), curves.max(axis=0)


def _above_cut(found: Search, critical: float) -> Peaks:
    return found.visited.take(found.visited.value >= found.best.value[0] - critical**2 / 2)


def _branches(model: DistanceOddsModel, inside: Peaks) -> list[int]:
    """Return a run for each peak, and for each way that curves stand at limits: a walk keeps to its branch."""
    chosen = dict[tuple[object, ...], int]()
    for run in np.argsort(-inside.value).tolist():
        chosen.setdefault(
            tuple(limit_of(model, inside.points[run], each) for each in range(model.curves)), run
        )
    return [*chosen.values(), *distinct_runs(model, inside, inside.stationary)]


def _follow(model: DistanceOddsModel, at: Peaks, held: Flags, index: Ints, strides: Floats) -> Floats:
    """Move one parameter of each point, and the free ones along the ridge as far as its curvature foretells."""
    rows = np.arange(len(strides))
    lower, upper = box(model)
    free = ~held & (at.points > lower) & (at.points < upper)
    inverse = np.linalg.pinv(restrict(at.information, free) + 1e-3 * np.eye(model.size), hermitian=True)
    drift = -np.einsum("bpq,bq->bp", inverse, at.information[rows, index] * free) * free
    points = at.points + np.clip(drift, -3, 3) * strides[:, None]
    points[rows, index] += strides
    return points


def _walk(
    model: DistanceOddsModel,
    starts: Peaks,
    index: Ints,
    sides: Floats,
    top: float,
    critical: float,
    also_held: Flags | bool = False,
) -> tuple[Floats, Flags]:
    """Push one parameter of each start outwards until the root of the deviance is `critical`.

    Return the points, and whether each got there. Steps are Newton's on that root, which is nearly straight,
    and short, so that the other parameters keep to their ridge.
    """
    held = (np.arange(model.size) == index[:, None]) | also_held
    inner = climb(model, starts.points, held=held, tolerance=1e-6)
    last = inner.take(np.arange(len(index)))
    outer = np.full(len(index), np.inf)
    bounded, active = np.ones(len(index), bool), np.arange(len(index))
    lower, upper = box(model)
    for _ in range(80):
        column, side = index[active], sides[active]
        place, inmost = (each.points[active, column] * side for each in (last, inner))
        root = np.sqrt(2 * np.maximum(top - last.value[active], 0))
        fall = -last.gradient[active, column] * side
        bounded[active] = inmost < np.where(side > 0, upper[column], -lower[column])
        going = (np.abs(root - critical) > 1e-4) & (outer[active] - inmost > 1e-6) & bounded[active]
        if not going.any():
            break
        # At a peak there is no slope, but there is a curvature.
        spread = critical / np.sqrt(np.abs(last.information[active, column, column]) + 1e-12)
        stride = np.where(
            (fall > 1e-9) & (root > 0.05), (critical - root) * root / np.maximum(fall, 1e-9), spread
        )
        target = np.minimum(place + stride, inmost + _LONGEST_STRIDE)
        halfway = np.minimum((inmost + outer[active]) / 2, inmost + _LONGEST_STRIDE)
        target = np.where((target > inmost) & (target < outer[active]), target, halfway)
        active, strides, target = active[going], ((target - inmost) * side)[going], target[going]
        moved = _follow(model, inner.take(active), held[active], index[active], strides)
        reached = climb(model, moved, held=held[active], tolerance=1e-6, iterations=25)
        within = reached.value >= top - critical**2 / 2
        outer[active[~within]] = target[~within]
        for latest, innermost, new in zip(last, inner, reached, strict=True):
            latest[active], innermost[active[within]] = new, new[within]
    else:
        bounded[active] = np.isfinite(outer[active])
    arrived = np.abs(np.sqrt(2 * np.maximum(top - last.value, 0)) - critical) <= 1e-4
    return np.where(arrived[:, None], last.points, inner.points), bounded
