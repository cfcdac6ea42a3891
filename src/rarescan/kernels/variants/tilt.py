"""Plan the proposals for tail sampling.

Under an exponential tilt theta, a sample's odds of carrying g copies are proportional to
exp(theta * g * residual). Theta is set so that the mean score reaches the observed one. Samples with
similar residuals share a class and one chance of being drawn; classes are split until the tilt that is
lost inside them is small. A plan is only a proposal: its faults cost draws, and bias nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Layout, Strata, Tilts
from rarescan.kernels.distributions import log_add
from rarescan.kernels.variants.tail import MAX_CLASSES, MAX_KINDS, kind_end

_ALLOWED_LOSS = 0.3
"""Variance of the log weight from within classes, at which splitting stops."""
_LEAST_CHANCE = 1e-90


class _Classes(NamedTuple):
    """One variant's classes, as (groups, MAX_CLASSES) arrays unless stated."""

    used: Ints
    """(groups,)"""
    start: Ints
    stop: Ints
    called: Floats
    residual: Floats
    weight: Floats
    loss: Floats
    kinds: Ints
    """(groups,)"""
    copies: Floats
    """(groups, MAX_KINDS): the mean copies of each kind of carrier."""
    carriers: Floats
    level: Floats
    """(groups, MAX_KINDS): the intercept of each kind's log odds."""
    chance: Floats
    """(groups, MAX_KINDS, MAX_CLASSES), as in `Tilts.inverse_chance`."""
    work: Floats
    """(2, MAX_CLASSES)"""


@portable
def _set_class(
    strata: Strata, layout: Layout, group: int, classes: _Classes, g: int, c: int, start: int, stop: int
) -> None:
    size = called = stop - start
    for entry in range(layout.missing_bounds[group], layout.missing_bounds[group + 1]):
        called -= start <= layout.missing[entry] < stop
    mean = (strata.residual_sums[stop] - strata.residual_sums[start]) / size
    classes.start[g, c], classes.stop[g, c], classes.called[g, c] = start, stop, called
    classes.residual[g, c] = min(max(mean, strata.residuals[start]), strata.residuals[stop - 1])
    classes.weight[g, c] = (strata.weight_sums[stop] - strata.weight_sums[start]) / size


@portable
def _solve_level(
    offsets: Floats, members: Floats, count: int, wanted: float, level: float, out: Floats
) -> float:
    """Find the intercept at which chances with log odds level + offsets draw `wanted` members."""
    everyone, lowest, highest = 0.0, math.inf, -math.inf
    for c in range(count):
        everyone += members[c]
        lowest, highest = min(lowest, offsets[c]), max(highest, offsets[c])
    wanted = min(wanted, everyone * (1.0 - 1e-9))
    even = math.log(wanted / (everyone - wanted))
    low, high = even - highest, even - lowest
    level = min(max(level, low), high)
    for _ in range(100):
        drawn = slope = 0.0
        for c in range(count):
            out[c] = max(1.0 / (1.0 + math.exp(-level - offsets[c])), _LEAST_CHANCE)
            drawn += members[c] * out[c]
            slope += members[c] * out[c] * (1.0 - out[c])
        if abs(drawn - wanted) < 1e-7:
            break
        low, high = (level, high) if drawn < wanted else (low, level)
        level += math.log(wanted / drawn) * drawn / slope
        if not low < level < high:
            level = 0.5 * (low + high)
    return level


@portable
def _value(classes: _Classes, g: int, kind: int, c: int, sign: float, slope: float) -> float:
    """Return what one carrier adds to the tilted statistic, sign * score - slope * g'Wg."""
    copies = classes.copies[g, kind]
    return copies * (sign * classes.residual[g, c] - slope * copies * classes.weight[g, c])


@portable
def _fit_chances(classes: _Classes, g: int, sign: float, slope: float, theta: float) -> None:
    """Fit a group's chances. Each kind is drawn from those whom the earlier kinds left."""
    count, kinds, offsets, members = classes.used[g], classes.kinds[g], classes.work[0], classes.work[1]
    chance, level = classes.chance[g], classes.level[g]
    for _ in range(30):
        for c in range(count):
            members[c], rivals = classes.called[g, c], 0.0
            for kind in range(
                kinds - 1, -1, -1
            ):  # Log odds against a sample that is of a later kind or none.
                chance[kind, c] = theta * _value(classes, g, kind, c, sign, slope) - rivals
                if kind:
                    rivals += log_add(0.0, level[kind] + chance[kind, c])
        moved = 0.0
        for kind in range(kinds):
            for c in range(count):
                offsets[c] = chance[kind, c]
            before = level[kind]
            level[kind] = _solve_level(
                offsets, members, count, classes.carriers[g, kind], before, chance[kind]
            )
            moved = max(moved, abs(level[kind] - before) if kind else 0.0)
            for c in range(count):
                members[c] *= 1.0 - chance[kind, c]
        if moved < 1e-3:
            break


@portable
def _moments(
    strata: Strata, classes: _Classes, g: int, sign: float, slope: float, theta: float
) -> tuple[float, float, float, float]:
    """Set each class's loss. Return the mean and variance of a group's part of the tilted statistic, its
    mean g'Wg, and its divergence: roughly minus the log probability, under permutation, of such a draw.
    """
    mean = variance = raw = divergence = everyone = 0.0
    members = classes.work[1]
    for c in range(classes.used[g]):
        members[c], classes.loss[g, c] = classes.called[g, c], 0.0
        everyone += members[c]
    for kind in range(classes.kinds[g]):
        copies, carriers = classes.copies[g, kind], classes.carriers[g, kind]
        mass = first = second = 0.0
        for c in range(classes.used[g]):
            chance, value = classes.chance[g, kind, c], _value(classes, g, kind, c, sign, slope)
            drawn = members[c] * chance
            mean += drawn * value
            raw += drawn * copies**2 * classes.weight[g, c]
            divergence += drawn * math.log(chance * everyone / carriers)
            uncertain = drawn * (1.0 - chance)
            mass, first, second = (
                mass + uncertain,
                first + uncertain * value,
                second + uncertain * value * value,
            )
            width = strata.residuals[classes.stop[g, c] - 1] - strata.residuals[classes.start[g, c]]
            width *= copies + slope * copies**2
            variance += uncertain * width * width / 12.0
            # Judge a class by the member whose draw is least certain, since its mean may hide an outlier.
            odds_range = math.exp(min(theta * width, 500.0))
            at_most = members[c] * min(min(chance, 1.0 - chance + 1e-16) * odds_range, 1.0)
            classes.loss[g, c] += min(at_most, carriers) * (theta * width) ** 2 / 12.0
            members[c] -= drawn
        variance += max(second - first * first / max(mass, 1e-300), 0.0)
    return mean, variance, raw, divergence


@portable
def _split(strata: Strata, layout: Layout, first: int, classes: _Classes) -> bool:
    """Halve the range of the classes that lose most. Return whether any was split."""
    loss, losing = 0.0, 0
    for g in range(len(classes.used)):
        for c in range(classes.used[g]):
            loss += classes.loss[g, c]
            losing += classes.loss[g, c] > 0.0
    if not loss > _ALLOWED_LOSS:
        return False
    split = False
    for g in range(len(classes.used)):
        for c in range(classes.used[g]):
            start, stop = classes.start[g, c], classes.stop[g, c]
            if classes.used[g] == MAX_CLASSES or classes.loss[g, c] < 0.99 * loss / losing:
                continue
            middle = 0.5 * (strata.residuals[start] + strata.residuals[stop - 1])
            low, high = start + 1, stop - 1
            while low < high:
                probe = (low + high) >> 1
                low, high = (probe + 1, high) if strata.residuals[probe] <= middle else (low, probe)
            _set_class(strata, layout, first + g, classes, g, c, start, low)
            _set_class(strata, layout, first + g, classes, g, classes.used[g], low, stop)
            classes.used[g] += 1
            split = True
    return split


@portable
def _reset_group(strata: Strata, layout: Layout, group: int, classes: _Classes, g: int) -> None:
    """Make the whole stratum one class, and sort the carriers into kinds."""
    stratum, start, stop = (
        layout.stratum[group],
        layout.carrier_bounds[group],
        layout.carrier_bounds[group + 1],
    )
    classes.used[g], kind = 1, 0
    _set_class(strata, layout, group, classes, g, 0, strata.bounds[stratum], strata.bounds[stratum + 1])
    while start < stop:
        end, copies = kind_end(layout, start, stop, kind), 0.0
        for carrier in range(start, end):
            copies += layout.copies[carrier]
        classes.copies[g, kind], classes.carriers[g, kind] = copies / (end - start), end - start
        classes.level[g, kind] = 0.0
        start, kind = end, kind + 1
    classes.kinds[g] = kind


@portable
def _solve_theta(
    strata: Strata,
    layout: Layout,
    first: int,
    classes: _Classes,
    sign: float,
    slope: float,
    target: float,
    most_divergence: float,
) -> tuple[float, float, float]:
    """Tilt sign * score - slope * g'Wg until its mean is near `target`, or the divergence at its limit.

    Return theta, the mean g'Wg and the divergence.
    """
    scale = 0.0
    for g in range(len(classes.used)):
        _reset_group(strata, layout, first + g, classes, g)
        scale = max(scale, strata.scale * classes.copies[g, 0])
    theta, low, high = 0.5 / scale, 0.0, math.inf
    steps = 0
    while True:
        mean = variance = raw = divergence = 0.0
        for g in range(len(classes.used)):
            _fit_chances(classes, g, sign, slope, theta)
            more = _moments(strata, classes, g, sign, slope, theta)
            mean, variance, raw, divergence = (
                mean + more[0],
                variance + more[1],
                raw + more[2],
                divergence + more[3],
            )
        steps += 1
        if steps < 400 and _split(strata, layout, first, classes):
            low, high = 0.0, math.inf
            continue
        gap, deviation = target - mean, math.sqrt(variance)
        if divergence > most_divergence - 1.0:
            gap = min(gap, 0.0 if divergence <= most_divergence else -deviation)
        near = abs(gap) <= 0.15 * deviation + 1e-9 * scale
        out_of_reach = theta * scale > 50.0 and theta * gap > 40.0 and theta * deviation < 1.0
        if near or out_of_reach or steps >= 400 or high - low < 1e-3 * theta or theta * scale > 1e9:
            return theta, raw, divergence
        low, high = (theta, high) if gap > 0.0 else (low, theta)
        theta = min(theta + gap / max(variance, 1e-300), 2.0 * theta)
        if not low < theta < high:
            theta = 0.5 * (low + high)


@portable
def _farthest(strata: Strata, layout: Layout, variant: int, sign: float) -> float:
    """Return a bound on sign * (score - centre) over all permutations."""
    score = -layout.centre[variant]
    for group in range(layout.groups[variant], layout.groups[variant + 1]):
        start, stop = strata.bounds[layout.stratum[group]], strata.bounds[layout.stratum[group] + 1]
        for place in range(layout.carrier_bounds[group + 1] - layout.carrier_bounds[group]):
            residual = strata.residuals[stop - 1 - place if sign > 0.0 else start + place]
            score += layout.copies[layout.carrier_bounds[group] + place] * residual
    return sign * score


@cpu_kernel
def plan_tilts(strata: Strata, layout: Layout, raw_variance: Floats, variance: Floats) -> Tilts:
    """Plan both tails of every variant, given its observed g'Wg and Var U."""
    room = chance_room = 0
    for group, stratum in enumerate(layout.stratum):
        most = 2 * min(MAX_CLASSES, strata.bounds[stratum + 1] - strata.bounds[stratum])
        room += most
        chance_room += most * min(MAX_KINDS, layout.carrier_bounds[group + 1] - layout.carrier_bounds[group])
    thetas, inverse = np.full((len(variance), 2), -1.0), np.empty(chance_room)
    ranges, chances = (
        np.zeros((len(layout.stratum), 2, 2), np.int64),
        np.zeros((len(layout.stratum), 2, 2), np.int64),
    )
    start, size, called = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.int32)
    standardized, out, chance_out = strata.variance_terms.shape[1] > 0, 0, 0
    for variant in range(len(variance)):
        first = layout.groups[variant]
        groups, observed = layout.groups[variant + 1] - first, layout.observed[variant]
        shape = (groups, MAX_CLASSES)
        classes = _Classes(
            np.empty(groups, np.int64),
            np.empty(shape, np.int64),
            np.empty(shape, np.int64),
            np.empty(shape),
            np.empty(shape),
            np.empty(shape),
            np.empty(shape),
            np.empty(groups, np.int64),
            np.empty((groups, MAX_KINDS)),
            np.empty((groups, MAX_KINDS)),
            np.empty((groups, MAX_KINDS)),
            np.empty((groups, MAX_KINDS, MAX_CLASSES)),
            np.empty((2, MAX_CLASSES)),
        )
        # The standardized tails are only near to what a tilt can aim at. So a trial run finds the likelier
        # tail, and the other is tilted little further: far enough to see all that could matter beside it.
        least_divergence = math.inf
        for turn in range(4 if standardized else 2):
            side, trial = turn % 2, standardized and turn < 2
            sign, limit = 1.0 - 2.0 * side, math.inf if trial else least_divergence + 3.0
            threshold, tolerance = observed, layout.tolerance[variant]
            if not standardized and _farthest(strata, layout, variant, sign) < threshold - tolerance:
                continue
            imputed = layout.imputed[variant, 0] if standardized else 0.0
            raw, kept = raw_variance[variant] - imputed, variance[variant] / raw_variance[variant]
            slope = divergence = 0.0
            # The standardized threshold grows with the root of g'Wg: follow its tangent at the tilted mean.
            for _ in range(3 if standardized else 1):
                if standardized:
                    threshold = observed * math.sqrt(kept * (raw + imputed))
                    slope = 0.5 * threshold / (raw + imputed)
                target = threshold + sign * layout.centre[variant] - slope * raw
                solved = _solve_theta(strata, layout, first, classes, sign, slope, target, limit)
                thetas[variant, side], raw, divergence = solved
                raw = max(raw, 1e-6 * raw_variance[variant])
            if trial:
                least_divergence = min(least_divergence, divergence)
                continue
            for g in range(groups):
                ranges[first + g, side, 0], chances[first + g, side, 0] = out, chance_out
                for c in range(classes.used[g]):
                    start[out], size[out] = classes.start[g, c], classes.stop[g, c] - classes.start[g, c]
                    called[out] = classes.called[g, c]
                    out += 1
                for kind in range(classes.kinds[g]):
                    for c in range(classes.used[g]):
                        inverse[chance_out] = 1.0 / classes.chance[g, kind, c]
                        chance_out += 1
                ranges[first + g, side, 1], chances[first + g, side, 1] = out, chance_out
    return Tilts(thetas, ranges, chances, start[:out], size[:out], called[:out], inverse[:chance_out])
