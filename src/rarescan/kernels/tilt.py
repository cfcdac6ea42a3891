"""Plan the proposals for tail sampling.

Under an exponential tilt theta, a sample's odds of carrying g copies are proportional to
exp(theta * g * residual). Theta is set so that the mean score reaches the observed one. Samples with
similar residuals share a class and one chance of being drawn; classes are split until the tilt that is
lost inside them is small. A plan is only a proposal: its faults cost draws, and bias nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Floats, Ints, Layout, Strata, Tilts
from rarescan.kernels.tail import MAX_CLASSES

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
    chance: Floats
    """(groups, 2, MAX_CLASSES), as in `Tilts.inverse_chance`."""
    level: Floats
    """(groups, 2): the intercepts of those chances' log odds."""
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
def _fit_chances(classes: _Classes, g: int, hets: int, homs: int, pull: float, drag: float) -> None:
    """Fit a group's chances under the tilt g * pull * residual - g^2 * drag * weight."""
    count, offsets, members = classes.used[g], classes.work[0], classes.work[1]
    het, hom, level = classes.chance[g, 0], classes.chance[g, 1], classes.level[g]
    if not hets or not homs:
        for c in range(count):
            (hom if hets else het)[c] = 0.0
    for _ in range(30):  # Homozygotes are drawn first, and heterozygotes from the rest.
        before = level[0]
        if homs:
            for c in range(count):
                x = level[0] + pull * classes.residual[g, c] - drag * classes.weight[g, c]
                rival = max(x, 0.0) + math.log1p(math.exp(-abs(x))) if hets else 0.0
                offsets[c] = 2.0 * pull * classes.residual[g, c] - 4.0 * drag * classes.weight[g, c] - rival
            level[1] = _solve_level(offsets, classes.called[g], count, float(homs), level[1], hom)
        if hets:
            for c in range(count):
                offsets[c] = pull * classes.residual[g, c] - drag * classes.weight[g, c]
                members[c] = classes.called[g, c] * (1.0 - hom[c])
            level[0] = _solve_level(offsets, members, count, float(hets), level[0], het)
        if not hets or not homs or abs(level[0] - before) < 1e-3:
            break


@portable
def _moments(
    strata: Strata,
    classes: _Classes,
    g: int,
    copies: int,
    carriers: int,
    sign: float,
    slope: float,
    theta: float,
) -> tuple[float, float, float]:
    """Return the mean and variance of one genotype's part of the tilted statistic, and its mean g'Wg.

    Also add to each class's loss.
    """
    mean = raw = mass = first = second = within = 0.0
    for c in range(classes.used[g]):
        chance = classes.chance[g, copies - 1, c]
        members = classes.called[g, c] * (1.0 - classes.chance[g, 1, c] if copies == 1 else 1.0)
        value = sign * copies * classes.residual[g, c] - slope * copies**2 * classes.weight[g, c]
        mean += members * chance * value
        raw += members * chance * copies**2 * classes.weight[g, c]
        doubt = members * chance * (1.0 - chance)
        mass, first, second = mass + doubt, first + doubt * value, second + doubt * value * value
        width = strata.residuals[classes.stop[g, c] - 1] - strata.residuals[classes.start[g, c]]
        width *= copies + slope * copies**2
        within += doubt * width * width / 12.0
        # Judge a class by its most doubtful member: its mean may hide an outlier.
        leeway = math.exp(min(theta * width, 500.0))
        at_most = members * min(min(chance, 1.0 - chance + 1e-16) * leeway, 1.0)
        classes.loss[g, c] += min(at_most, carriers) * (theta * width) ** 2 / 12.0
    return mean, max(second - first * first / max(mass, 1e-300), 0.0) + within, raw


@portable
def _split(strata: Strata, layout: Layout, first: int, classes: _Classes) -> bool:
    """Halve the range of the classes that lose most. Return whether any was split."""
    loss, losing = 0.0, 0
    for g in range(len(classes.used)):
        for c in range(classes.used[g]):
            loss += classes.loss[g, c]
            losing += classes.loss[g, c] > 0.0
    split = False
    for g in range(len(classes.used) if loss > _ALLOWED_LOSS else 0):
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
def _divergence(classes: _Classes, g: int, copies: int, carriers: int) -> float:
    """Return roughly minus the log probability, under permutation, of where one genotype is placed."""
    everyone = value = 0.0
    for c in range(classes.used[g]):
        chance = classes.chance[g, copies - 1, c]
        everyone += classes.called[g, c]
        value += classes.called[g, c] * chance * math.log(chance)
    return value - carriers * math.log(carriers / everyone)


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
    for g in range(len(classes.used)):
        start, stop = strata.bounds[layout.stratum[first + g]], strata.bounds[layout.stratum[first + g] + 1]
        classes.used[g], classes.level[g, 0], classes.level[g, 1] = 1, 0.0, 0.0
        _set_class(strata, layout, first + g, classes, g, 0, start, stop)
    theta, low, high = 0.5 / strata.scale, 0.0, math.inf
    steps = 0
    while True:
        mean = variance = raw = divergence = 0.0
        for g in range(len(classes.used)):
            hets, homs = layout.hets[first + g], layout.homs[first + g]
            _fit_chances(classes, g, hets, homs, sign * theta, slope * theta)
            for c in range(classes.used[g]):
                classes.loss[g, c] = 0.0
            for copies in range(1, 3):
                carriers = hets if copies == 1 else homs
                if carriers:
                    moments = _moments(strata, classes, g, copies, carriers, sign, slope, theta)
                    mean, variance, raw = mean + moments[0], variance + moments[1], raw + moments[2]
                    divergence += _divergence(classes, g, copies, carriers)
        steps += 1
        if steps < 400 and _split(strata, layout, first, classes):
            low, high = 0.0, math.inf
            continue
        gap, deviation = target - mean, math.sqrt(variance)
        if divergence > most_divergence - 1.0:
            gap = min(gap, 0.0 if divergence <= most_divergence else -deviation)
        near = abs(gap) <= 0.15 * deviation + 1e-9 * strata.scale
        out_of_reach = theta * strata.scale > 50.0 and theta * gap > 40.0 and theta * deviation < 1.0
        if near or out_of_reach or steps >= 400 or high - low < 1e-3 * theta or theta * strata.scale > 1e9:
            return theta, raw, divergence
        low, high = (theta, high) if gap > 0.0 else (low, theta)
        theta = min(theta + gap / max(variance, 1e-300), 2.0 * theta)
        if not low < theta < high:
            theta = 0.5 * (low + high)


@portable
def _farthest(strata: Strata, layout: Layout, variant: int, sign: float) -> float:
    """Return a bound on sign * (score - centre) over all permutations."""
    sums, score = strata.residual_sums, -layout.centre[variant]
    for group in range(layout.groups[variant], layout.groups[variant + 1]):
        start, stop = strata.bounds[layout.stratum[group]], strata.bounds[layout.stratum[group] + 1]
        for count in (layout.homs[group] + layout.hets[group], layout.homs[group] + 0):
            score += sums[stop] - sums[stop - count] if sign > 0.0 else sums[start + count] - sums[start]
    return sign * score + 1e-6 * strata.scale  # The running sums carry rounding error.


@cpu_kernel
def plan_tilts(strata: Strata, layout: Layout, raw_variance: Floats, variance: Floats) -> Tilts:
    """Plan both tails of every variant, given its observed g'Wg and Var U."""
    capacity = 0
    for stratum in layout.stratum:
        capacity += 2 * min(MAX_CLASSES, strata.bounds[stratum + 1] - strata.bounds[stratum])
    thetas, ranges = np.full((len(variance), 2), -1.0), np.zeros((len(layout.stratum), 2, 2), np.int64)
    start, size, called = (
        np.empty(capacity, np.int32),
        np.empty(capacity, np.int32),
        np.empty(capacity, np.int32),
    )
    inverse = np.empty((2, capacity))
    standardized, out = strata.variance_terms.shape[1] > 0, 0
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
            np.empty((groups, 2, MAX_CLASSES)),
            np.empty((groups, 2)),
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
                ranges[first + g, side, 0] = out
                for c in range(classes.used[g]):
                    start[out], size[out] = classes.start[g, c], classes.stop[g, c] - classes.start[g, c]
                    called[out] = classes.called[g, c]
                    for kind in range(2):
                        inverse[kind, out] = 1.0 / max(classes.chance[g, kind, c], _LEAST_CHANCE)
                    out += 1
                ranges[first + g, side, 1] = out
    return Tilts(thetas, ranges, start[:out], size[:out], called[:out], inverse[:, :out].copy())
