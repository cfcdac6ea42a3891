"""The exact permutation p-value of a variant's copies in cases.

In one stratum, the numbers of heterozygous and homozygous cases are jointly hypergeometric. Strata are
independent, so the whole count's distribution is their convolution. A missing call only lowers its stratum's totals.

Chances too small to matter are cut off the ends. A tail too deep for that is found under an exponential tilt,
which moves the bulk of the distribution to it and is then undone exactly.
"""

import math

import numpy as np

from rarescan.array_types import Floats
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import CaseCounts, Layout, unsigned
from rarescan.kernels.distributions import log_add
from rarescan.kernels.variants.draws import hit

_NEGLIGIBLE = 1e-32
_DEEP = 1e-18
"""Under this p-value, what was cut off might show in the eleventh digit."""
_FEW_CARRIERS = 64
"""A larger group is evaluated only near its mean."""
_MAX_TILTS = 200

SCRATCH_ROWS = 3
"""Working memory is (`SCRATCH_ROWS`, a variant's copies + 1): two convolutions in turn, and one stratum."""
_STRATUM = 2

_Table = tuple[int, int, int, int]
"""One group's called samples, the cases among them, its heterozygotes and its homozygotes."""
_Distribution = tuple[int, int, int, int, float]
"""Its row of the scratch, its first cell and its end there, the count of that cell, and log E exp(tilt * count)."""


@cpu_kernel
def log_factorials(largest: int) -> Floats:
    return np.array([math.lgamma(number + 1.0) for number in range(largest + 1)])


@portable
def _table(trait: CaseCounts, layout: Layout, group: int) -> _Table:
    stratum = layout.stratum[group]
    first, stop = layout.missing_bounds[group], layout.missing_bounds[group + 1]
    cases = trait.cases[stratum]
    first_case = trait.bounds[stratum + 1] - cases
    for entry in range(unsigned(first), unsigned(stop)):
        cases -= layout.missing[entry] >= first_case
    start, homs = layout.carrier_bounds[group], 0
    carriers = layout.carrier_bounds[group + 1] - start
    while homs < carriers and layout.copies[start + homs] == 2.0:
        homs += 1
    return trait.bounds[stratum + 1] - trait.bounds[stratum] - (stop - first), cases, carriers - homs, homs


@portable
def _likely_range(people: int, log_odds: float) -> tuple[int, int]:
    """Return the least and the most cases that have any real chance."""
    risk = 1.0 / (1.0 + math.exp(-log_odds))
    reach = 12.0 * math.sqrt(people * risk * (1.0 - risk)) + 32.0
    return max(int(people * risk - reach), 0), min(int(people * risk + reach), people)


@portable
def _baseline_log_odds(table: _Table, tilt: float) -> float:
    """Return the log odds of a non-carrier at which the group's expected cases are its cases."""
    called, cases, hets, homs = table
    low, high = -30.0 - 2.0 * abs(tilt), 30.0 + 2.0 * abs(tilt)
    for _ in range(40):
        middle = 0.5 * (low + high)
        expected = (called - hets - homs) / (1.0 + math.exp(-middle))
        expected += hets / (1.0 + math.exp(-middle - tilt)) + homs / (1.0 + math.exp(-middle - 2.0 * tilt))
        low, high = (middle, high) if expected < cases else (low, middle)
    return 0.5 * (low + high)


@portable
def _group_chances(trait: CaseCounts, table: _Table, tilt: float, scratch: Floats) -> tuple[int, int, float]:
    """Put one group's tilted distribution in the scratch. Return its least count, its length and its log scale."""
    called, cases, hets, homs = table
    if hets == 1 and homs == 0 and tilt == 0.0:
        scratch[_STRATUM, 0], scratch[_STRATUM, 1] = (called - cases) / called, cases / called
        return 0, 2, 0.0
    least_hets, most_hets, least_homs, most_homs = 0, hets, 0, homs
    if hets + homs > _FEW_CARRIERS:
        baseline = _baseline_log_odds(table, tilt)
        least_hets, most_hets = _likely_range(hets, baseline + tilt)
        least_homs, most_homs = _likely_range(homs, baseline + 2.0 * tilt)
    least = least_hets + 2 * least_homs
    length = most_hets + 2 * most_homs - least + 1
    for cell in range(length):
        scratch[_STRATUM, cell] = 0.0

    logs, others, top, total = trait.log_factorials, called - hets - homs, -math.inf, 0.0
    for summing in (False, True):  # The first pass finds the largest term, so that none overflows.
        for j in range(least_homs, most_homs + 1):
            from_homs = 2.0 * tilt * j - logs[j] - logs[homs - j]
            for i in range(max(least_hets, cases - j - others), min(most_hets, cases - j) + 1):
                term = from_homs + tilt * i - logs[i] - logs[hets - i]
                term -= logs[cases - i - j] + logs[others - cases + i + j]
                if not summing:
                    top = max(top, term)
                elif term > top - 80.0:
                    chance = math.exp(term - top)
                    scratch[_STRATUM, i + 2 * j - least] += chance
                    total += chance
    for cell in range(length):
        scratch[_STRATUM, cell] *= 1.0 / total
    if tilt == 0.0:
        return least, length, 0.0
    constant = logs[hets] + logs[homs] + logs[others] + logs[cases] + logs[called - cases] - logs[called]
    return least, length, constant + top + math.log(total)


@portable
def _convolve(
    trait: CaseCounts, layout: Layout, variant: int, tilt: float, scratch: Floats
) -> tuple[_Distribution, float]:
    """Return the tilted distribution of the copies in cases, and their mean without a tilt."""
    row, first, stop, count, log_scale, mean = 0, 0, 1, 0, 0.0, 0.0
    scratch[0, 0] = 1.0
    for group in range(layout.groups[variant], layout.groups[variant + 1]):
        table = _table(trait, layout, group)
        mean += (table[2] + 2 * table[3]) * table[1] / table[0]
        least, length, log_part = _group_chances(trait, table, tilt, scratch)
        before, after, size = scratch[row], scratch[1 - row], stop - first
        for cell in range(size + length - 1):
            after[unsigned(cell)] = 0.0
        for step in range(length):
            chance = scratch[_STRATUM, step]
            if chance > _NEGLIGIBLE:
                for cell in range(size):
                    after[unsigned(step + cell)] += chance * before[unsigned(first + cell)]
        row, first, stop = 1 - row, 0, size + length - 1
        while after[first] < _NEGLIGIBLE:
            first += 1
        while after[stop - 1] < _NEGLIGIBLE:
            stop -= 1
        count, log_scale = count + least + first, log_scale + log_part
    return (row, first, stop, count, log_scale), mean


@portable
def _extreme_count(trait: CaseCounts, layout: Layout, variant: int, side: float) -> int:
    """Return the most copies that cases can hold, or the fewest if `side` is negative."""
    extreme = 0
    for group in range(layout.groups[variant], layout.groups[variant + 1]):
        called, cases, hets, homs = _table(trait, layout, group)
        room = cases if side > 0.0 else called - cases
        held = 2 * min(homs, room) + min(hets, room - min(homs, room))
        extreme += held if side > 0.0 else hets + 2 * homs - held
    return extreme


@portable
def _deep_log_tail(
    trait: CaseCounts, layout: Layout, variant: int, mean: float, side: float, scratch: Floats
) -> float:
    """Return the log chance of a count that is as far from `mean` as the observed one, on one side."""
    distance, tolerance = layout.observed[variant], layout.tolerance[variant]
    edge = side * math.ceil(side * mean + distance - tolerance)
    if side * edge > side * _extreme_count(trait, layout, variant, side):
        return -math.inf
    tilt, low, high = 1.0, 0.0, math.inf
    for _ in range(_MAX_TILTS):
        (row, first, stop, count, log_scale), _mean = _convolve(trait, layout, variant, side * tilt, scratch)
        past = squares = 0.0
        for cell in range(first, stop):
            beyond = side * (count + cell - first - edge)
            past, squares = past + scratch[row, cell] * beyond, squares + scratch[row, cell] * beyond * beyond
        variance = max(squares - past * past, 1e-300)
        if abs(past) <= 0.5 + 2.0 * math.sqrt(variance):
            tail = 0.0
            for cell in range(first, stop):
                copies = count + cell - first
                if side * (copies - edge) >= 0.0:
                    share = hit(side * (copies - mean) - distance, tolerance, trait.tie_weight)
                    tail += share * scratch[row, cell] * math.exp(-side * tilt * (copies - edge))
            return log_scale - side * tilt * edge + math.log(tail)
        low, high = (tilt, high) if past < 0.0 else (low, tilt)
        tilt += min(-past / variance, 2.0)
        if not low < tilt < high:
            tilt = 0.5 * (low + high)
    return math.nan


@portable
def exact_log_p(trait: CaseCounts, layout: Layout, variant: int, scratch: Floats) -> float:
    """Return the log chance of a count as far from its mean as the observed one. Copies must be 1 or 2."""
    (row, first, stop, count, _), mean = _convolve(trait, layout, variant, 0.0, scratch)
    if stop - first == 1:  # No permutation changes the count, so there is no evidence, and no tie to halve.
        return 0.0
    p = 0.0
    for cell in range(first, stop):
        excess = abs(count + cell - first - mean) - layout.observed[variant]
        p += scratch[row, cell] * hit(excess, layout.tolerance[variant], trait.tie_weight)
    if p > _DEEP:
        return min(math.log(p), 0.0)
    log_p = -math.inf
    for side in (1.0, -1.0):
        tail = _deep_log_tail(trait, layout, variant, mean, side, scratch)
        log_p = math.nan if math.isnan(tail + log_p) else log_add(log_p, tail)
    return log_p


def scratch_width(layout: Layout) -> int:
    return 2 * int(np.diff(layout.carrier_bounds[layout.groups]).max(initial=0)) + 1


@cpu_kernel
def count_cases(trait: CaseCounts, layout: Layout, width: int) -> Floats:
    """Return every variant's log p-value, on the CPU."""
    log_p, scratch = np.empty(len(layout.key)), np.empty((SCRATCH_ROWS, width))
    for variant in range(len(log_p)):
        log_p[variant] = exact_log_p(trait, layout, variant, scratch)
    return log_p
