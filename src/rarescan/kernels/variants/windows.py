"""Permutation p-values by counting, from windows of one shuffle of the residuals.

Each carrier gets a random place among its stratum's called samples, and no two get the same. Moving them all on
by one place, round the end of the stratum, gives another such placement. So a batch of draws costs one vector
addition a carrier, and each draw is a uniform placement whatever the shuffle. Since the residuals are in random
order, the draws of a batch vary no more than independent ones.
"""

import math
from typing import Any

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Layout, Scratch, Shuffled, Strata, Total, unsigned
from rarescan.kernels.random import substream, uniform
from rarescan.kernels.variants.counting import TARGET_ERROR, Count, counted_p
from rarescan.kernels.variants.draws import BATCH, begin_draw, draw_rank

MAX_DRAWS = 1024 * BATCH
"""A variant that needs more than this goes to tail sampling."""

_CLEAR_HITS, _CLEAR_FACTOR = 32.0, 5.0
"""With this many hits, at this multiple of a threshold, further draws pass it less than once in a billion times."""
_SINGLE_RANGE = 2000.0
"""Singles serve while the largest residual is at most this many times the typical one, and the typical gap from
a stratum's median. An outlier moves its stratum's mean, so the others can be large and yet close together."""
_SINGLE_TIES = 2400.0
"""Widens `Layout.tolerance` to about eight times the rounding error of a sum of singles."""
_SHUFFLE, _PLACES = 2, 5  # Substreams of the seed, and of a variant's key.


def shuffle_strata(strata: Strata, seed: int) -> Shuffled:
    """Return the residuals in single precision, which halves the work, unless an outlier would drown the rest."""
    shuffled = _shuffle(strata.residuals, strata.bounds, np.uint64(seed))
    medians = strata.residuals[(strata.bounds[:-1] + strata.bounds[1:]) // 2]
    gaps, small = (
        abs(strata.residuals - np.repeat(medians, np.diff(strata.bounds))),
        strata.scale / _SINGLE_RANGE,
    )
    drowned = (abs(strata.residuals) <= small) | ((gaps > 0) & (gaps <= small))
    if np.count_nonzero(drowned) > len(strata.rank) / 2:
        return shuffled
    if not 1e-20 < strata.scale < 1e20:
        return shuffled
    return shuffled._replace(residuals=shuffled.residuals.astype(np.float32))


@cpu_kernel
def _shuffle(residuals: Floats, bounds: Ints, seed: np.uint64) -> Shuffled:
    """Shuffle each stratum by Fisher and Yates' method."""
    place, shuffled = np.arange(len(residuals), dtype=np.int32), np.empty_like(residuals)
    state = substream(seed, _SHUFFLE)
    for stratum in range(len(bounds) - 1):
        for rank in range(bounds[stratum], bounds[stratum + 1]):
            number, state = uniform(state)
            other = rank + int(number * (bounds[stratum + 1] - rank))
            place[rank], place[other] = place[other], place[rank]
            shuffled[place[rank]] = residuals[rank]
    return Shuffled(shuffled, place)


@portable
def withhold_missing(
    strata: Strata,
    shuffled: Shuffled,
    layout: Layout,
    variant: int,
    pool: Floats,
    lane: int = 0,
    lanes: int = 1,
) -> None:
    """Bring the called samples of each group's stratum to its front, in a copy of the shuffled residuals."""
    for group in range(layout.groups[variant] + lane, layout.groups[variant + 1], lanes):
        first, stop = layout.missing_bounds[group], layout.missing_bounds[group + 1]
        for entry in range(unsigned(first), unsigned(stop)):
            pool[unsigned(shuffled.place[unsigned(layout.missing[entry])])] = math.nan
        spare = end = strata.bounds[layout.stratum[group] + 1] - (stop - first)
        for entry in range(unsigned(first), unsigned(stop)):
            gap = shuffled.place[unsigned(layout.missing[entry])]
            if gap < end:
                while math.isnan(pool[unsigned(spare)]):
                    spare += 1
                pool[unsigned(gap)] = pool[unsigned(spare)]
                spare += 1


@portable
def restore_missing(
    strata: Strata,
    shuffled: Shuffled,
    layout: Layout,
    variant: int,
    pool: Floats,
    lane: int = 0,
    lanes: int = 1,
) -> None:
    """Undo `withhold_missing`."""
    first, stop = (
        layout.missing_bounds[layout.groups[variant]],
        layout.missing_bounds[layout.groups[variant + 1]],
    )
    for entry in range(unsigned(first + lane), unsigned(stop), unsigned(lanes)):
        rank = unsigned(layout.missing[entry])
        pool[unsigned(shuffled.place[rank])] = strata.residuals[rank]


@portable
def _add_window(
    scores: Floats, first: int, stop: int, copies: float, pool: Floats, place: int, lane: int, lanes: int
) -> None:
    """Add copies times the residuals from `place` on to draws `first:stop`. A lane always has the same draws."""
    factor = pool.dtype.type(copies)
    for step in range((lane - first) % lanes, stop - first, lanes):
        scores[unsigned(first + step)] += factor * pool[unsigned(place + step)]


@portable
def _count_batch(
    strata: Strata,
    layout: Layout,
    variant: int,
    batch: int,
    pool: Floats,
    scores: Floats,
    scratch: Scratch,
    lane: int,
    lanes: int,
) -> float:
    """Return this lane's hits in one batch."""
    state, centre = substream(substream(layout.key[variant], _PLACES), batch), layout.centre[variant]
    for draw in range(lane, BATCH, lanes):
        scores[unsigned(draw)] = -centre
    for group in range(layout.groups[variant], layout.groups[variant + 1]):
        start = strata.bounds[layout.stratum[group]]
        called = strata.bounds[layout.stratum[group] + 1] - start
        called -= layout.missing_bounds[group + 1] - layout.missing_bounds[group]
        # A small stratum gets several short windows, because long ones would repeat its placements.
        first, span = 0, max(called // 2, 1)
        while first < BATCH:
            stop, stamp = min(first + span, BATCH), begin_draw(scratch)
            for carrier in range(layout.carrier_bounds[group], layout.carrier_bounds[group + 1]):
                place, state = draw_rank(scratch, stamp, start, called, state)
                turn = min(first + start + called - place, stop)
                _add_window(scores, first, turn, layout.copies[carrier], pool, place, lane, lanes)
                if turn < stop:
                    _add_window(scores, turn, stop, layout.copies[carrier], pool, start, lane, lanes)
            first = stop
    number = pool.dtype.type
    observed, tolerance = (
        number(layout.observed[variant]),
        number(layout.tolerance[variant] * (_SINGLE_TIES if pool.itemsize == 4 else 1.0)),
    )
    beyond = reached = np.int32(0)
    for draw in range(lane, BATCH, lanes):
        excess = abs(scores[unsigned(draw)]) - observed
        beyond, reached = np.int32(beyond + (excess > tolerance)), np.int32(reached + (excess >= -tolerance))
    return beyond + strata.tie_weight * (reached - beyond)


@portable
def clearly_above(hits: Count, draws: Count, wanted_p: float) -> Any:
    return (hits >= _CLEAR_HITS) & (hits >= _CLEAR_FACTOR * wanted_p * draws)


@portable
def count_in_windows(
    strata: Strata,
    layout: Layout,
    variant: int,
    wanted_p: float,
    most_draws: int,
    pool: Floats,
    scores: Floats,
    scratch: Scratch,
    lane: int,
    lanes: int,
    total: Total,
) -> tuple[float, float, bool]:
    """Return hits, draws, and whether those settle the p-value. `pool` must have its missing calls withheld.

    It is settled once its error is on target, or it is clearly above `wanted_p`.
    """
    hits = draws = 0.0
    for batch in range(most_draws // BATCH):
        hits += total(_count_batch(strata, layout, variant, batch, pool, scores, scratch, lane, lanes))
        draws += BATCH
        if counted_p(hits, draws)[1] <= TARGET_ERROR:
            return hits, draws, True
        if clearly_above(hits, draws, wanted_p):
            return hits, draws, True
        at_best = (hits + 2.0 * math.sqrt(hits) + 2.0) * most_draws / draws
        if at_best < TARGET_ERROR**-2:
            break
    return hits, draws, False
