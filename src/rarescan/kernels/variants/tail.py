"""Permutation p-values in the tail, by importance sampling from the proposals of `tilt`.

A draw picks a class for each carrier in turn, then a member of that class uniformly. Its weight is the
exact ratio of its chance under permutation to its chance under the proposal, so the estimate is unbiased
however good or bad the proposal is.
"""

import math

import numpy as np

from rarescan.jit import portable
from rarescan.kernels.arrays import Layout, Scratch, Strata, Tilts, Total, unsigned
from rarescan.kernels.random import substream, uniform
from rarescan.kernels.variants.counting import TARGET_ERROR
from rarescan.kernels.variants.draws import BATCH, begin_draw, draw_rank, hit, reset_sums
from rarescan.kernels.variants.layout import add_variance_terms, spread

MAX_CLASSES, MAX_KINDS = 128, 16
"""In one group."""
_DEEP_ERROR = 0.027
_DEEP_LOG_P = math.log(1.5e-4)
"""The promise is 3% below 1e-4. The margin covers a p-value that is truly below and estimated above."""
_MAX_BATCHES = 1 << 14
_TAILS = 2  # First substream of a variant's key.

_Tally = tuple[float, float, float, float, float]
"""One tail's draws; sums of scaled weights, of their squares and of log bounds; and the log scale."""


@portable
def kind_end(layout: Layout, start: int, stop: int, kind: int) -> int:
    """Return the end of the kind that opens at carrier `start`: those with similar copies, tilted alike."""
    end, least = start + 1, 0.0 if kind == MAX_KINDS - 1 else layout.copies[start] / 1.15
    while end < stop and layout.copies[end] > least:
        end += 1
    return end


@portable
def _tilted_group(
    strata: Strata, layout: Layout, tilts: Tilts, group: int, side: int, scratch: Scratch, state: np.uint64
) -> tuple[float, float, float, np.uint64]:
    """Place one group's carriers. Return their score, and their weight as ratio * exp(log_ratio)."""
    first = tilts.classes[group, side, 0]
    classes = tilts.classes[group, side, 1] - first
    left, remaining = 0.0, scratch.remaining
    for c in range(classes):
        remaining[c] = tilts.called[first + c]
        left += remaining[c]
    stamp, score, ratio, log_ratio = begin_draw(scratch), 0.0, 1.0, 0.0
    start, stop, chances = (
        layout.carrier_bounds[group],
        layout.carrier_bounds[group + 1],
        tilts.chances[group, side, 0],
    )
    for kind in range(MAX_KINDS):
        if start == stop:
            break
        count = kind_end(layout, start, stop, kind) - start
        inverse = tilts.inverse_chance[chances + kind * classes : chances + (kind + 1) * classes]
        for carrier in range(count):
            # A member with chance q of being drawn at all, and not yet drawn when a share `done` of the
            # draws is over, comes next at the rate q / (1 - q * done). Fixed rates would give weights
            # that degenerate once a class (the cases, say) begins to run out.
            done, rate = carrier / count, 0.0
            for c in range(classes):
                rate += remaining[unsigned(c)] / (inverse[unsigned(c)] - done)
                remaining[unsigned(MAX_CLASSES + c)] = rate
            number, state = uniform(state)
            point, chosen = number * rate, 0
            for c in range(classes - 1):
                chosen += remaining[unsigned(MAX_CLASSES + c)] <= point
            ratio *= rate * (inverse[chosen] - done) / left
            if not 1e-100 < ratio < 1e100:
                ratio, log_ratio = 1.0, log_ratio + math.log(ratio)
            remaining[chosen] -= 1.0
            left -= 1.0
            rank, state = draw_rank(
                scratch, stamp, tilts.start[first + chosen], tilts.size[first + chosen], state
            )
            score += layout.copies[start + carrier] * strata.residuals[rank]
            add_variance_terms(strata, rank, layout.copies[start + carrier], scratch.sums)
        start += count
    return score, ratio, log_ratio, state


@portable
def _tilted_draw(
    strata: Strata, layout: Layout, tilts: Tilts, variant: int, side: int, draw: int, scratch: Scratch
) -> tuple[float, float]:
    """Return how far a draw passes the observed statistic on its side, and its log weight."""
    state = substream(substream(layout.key[variant], _TAILS + side), draw)
    score, ratio, log_weight = -layout.centre[variant], 1.0, 0.0
    reset_sums(layout, variant, scratch)
    for group in range(layout.groups[variant], layout.groups[variant + 1]):
        part, factor, log_factor, state = _tilted_group(strata, layout, tilts, group, side, scratch, state)
        score, ratio, log_weight = score + part, ratio * factor, log_weight + log_factor
        if not 1e-100 < ratio < 1e100:
            ratio, log_weight = 1.0, log_weight + math.log(ratio)
    excess = (-score if side else score) - layout.observed[variant] * spread(scratch.sums)
    return excess, log_weight + math.log(ratio)


@portable
def _add_batch(
    strata: Strata,
    layout: Layout,
    tilts: Tilts,
    variant: int,
    side: int,
    tally: _Tally,
    scratch: Scratch,
    lane: int,
    lanes: int,
    total: Total,
) -> _Tally:
    draws, weights, squares, bounds, log_scale = tally
    theta = tilts.theta[variant, side]
    new_weights = new_squares = new_bounds = 0.0
    # A tail's first batch opens with a draw that all lanes share, only to set the scale of the weights.
    for draw in range(lane - lanes if draws == 0.0 else lane, BATCH, lanes):
        index = 0 if draw < 0 else 1 + int(draws) + draw
        excess, log_weight = _tilted_draw(strata, layout, tilts, variant, side, index, scratch)
        log_bound = log_weight + theta * excess  # The weight that a draw on the threshold would have.
        if draw < 0:
            log_scale = log_bound
            continue
        new_bounds += log_bound
        counts = hit(excess, layout.tolerance[variant], strata.tie_weight)
        if counts > 0.0:
            weight = counts * math.exp(log_weight - log_scale)
            new_weights += weight
            new_squares += weight * weight
    return (
        draws + BATCH,
        weights + total(new_weights),
        squares + total(new_squares),
        bounds + total(new_bounds),
        log_scale,
    )


@portable
def _estimate(tally: _Tally, log_unit: float) -> tuple[float, float]:
    """Return a tail's probability and the variance of that estimate, in units of exp(log_unit)."""
    draws, weights, squares, bounds, log_scale = tally
    if draws == 0.0:
        return 0.0, 0.0
    mean, unit = weights / draws, math.exp(log_scale - log_unit)
    # The sample variance cannot know of a heavy draw that has not come up yet, so allow for two.
    unseen = 2.0 * math.exp(bounds / draws - log_unit) / draws
    return mean * unit, max(squares / draws - mean * mean, 0.0) * unit * unit / draws + unseen * unseen


@portable
def sample_tails(
    strata: Strata,
    layout: Layout,
    tilts: Tilts,
    variant: int,
    scratch: Scratch,
    lane: int,
    lanes: int,
    total: Total,
) -> tuple[float, float]:
    """Return log p and its relative standard error. Each batch goes to the tail where it helps most."""
    upper = lower = (0.0, 0.0, 0.0, 0.0, -math.inf)
    side = 0 if tilts.theta[variant, 0] >= 0.0 else 1
    log_p = error = math.nan
    for _ in range(_MAX_BATCHES if tilts.theta[variant, side] >= 0.0 else 0):
        tally = _add_batch(
            strata, layout, tilts, variant, side, lower if side else upper, scratch, lane, lanes, total
        )
        upper, lower = (upper, tally) if side else (tally, lower)
        if lower[0] == 0.0 and tilts.theta[variant, 1] >= 0.0:
            side = 1
            continue
        log_unit = max(upper[4], lower[4])
        upper_p, upper_variance = _estimate(upper, log_unit)
        lower_p, lower_variance = _estimate(lower, log_unit)
        if upper_p + lower_p > 0.0:
            log_p = min(log_unit + math.log(upper_p + lower_p), 0.0)
            error = math.sqrt(upper_variance + lower_variance) / (upper_p + lower_p)
            if error <= (_DEEP_ERROR if log_p < _DEEP_LOG_P else TARGET_ERROR):
                break
        if upper[0] > 0.0 and lower[0] > 0.0:
            side = 0 if upper_variance / upper[0] >= lower_variance / lower[0] else 1
    return log_p, error
