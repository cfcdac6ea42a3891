"""Exact permutation p-values for one or two carriers."""

import math

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Layout, Scratch, Strata, unsigned
from rarescan.kernels.variants.draws import hit, is_absent, reset_sums, toggle_absent
from rarescan.kernels.variants.layout import add_variance_terms, spread

MAX_STANDARDIZED_PAIRS = 1 << 23
"""The standardized statistic has no order to exploit, so above this many pairs it is sampled."""


@portable
def _below(values: Floats, limit: float) -> int:
    """Return how many of the sorted values are under `limit`."""
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < limit:
            low = middle + 1
        else:
            high = middle
    return low


@portable
def _pairs_below(
    first: Floats, first_copies: float, second: Floats, second_copies: float, limit: float
) -> int:
    """Count the pairs of two sorted lists whose score is under `limit`."""
    # Only the first values between these two have some, but not all, partners under the limit.
    i = _below(first, (limit - second_copies * second[-1]) / first_copies)
    stop = _below(first, (limit - second_copies * second[0]) / first_copies)
    count, j = i * len(second), len(second)
    while i < stop and j > 0:
        under = first_copies * first[unsigned(i)] + second_copies * second[unsigned(j - 1)] < limit
        count += j * under
        i += under
        j -= 1 - under
    return count


@portable
def _copy_called(
    strata: Strata, layout: Layout, group: int, scratch: Scratch, buffer: Floats
) -> tuple[int, int]:
    """Put the stratum's residuals, less its missing calls, in `buffer`. Return where they start and stop."""
    out = start = strata.bounds[layout.stratum[group]]
    for rank in range(start, strata.bounds[layout.stratum[group] + 1]):
        buffer[out] = strata.residuals[rank]
        out += not is_absent(scratch.absent, rank)
    return start, out


@portable
def _carrier_copies(layout: Layout, variant: int) -> tuple[float, float]:
    """Return the copies of the first carrier, and of the second or zero."""
    first, stop = (
        layout.carrier_bounds[layout.groups[variant]],
        layout.carrier_bounds[layout.groups[variant + 1]],
    )
    return layout.copies[first], layout.copies[first + 1] if first + 1 < stop else 0.0


@portable
def _score_p(strata: Strata, layout: Layout, variant: int, scratch: Scratch, buffer: Floats) -> float:
    group, last = layout.groups[variant], layout.groups[variant + 1] - 1
    copies, other_copies = _carrier_copies(layout, variant)
    start = strata.bounds[layout.stratum[group]]
    first = second = strata.residuals[start : strata.bounds[layout.stratum[group] + 1]]
    missing = layout.missing[layout.missing_bounds[group] : layout.missing_bounds[group + 1]]
    everything = len(first) - len(missing)
    if other_copies:
        second = strata.residuals[
            strata.bounds[layout.stratum[last]] : strata.bounds[layout.stratum[last] + 1]
        ]
        if layout.missing_bounds[group] < layout.missing_bounds[last + 1]:
            start, stop = _copy_called(strata, layout, group, scratch, buffer)
            first = buffer[start:stop]
            start, stop = _copy_called(strata, layout, last, scratch, buffer)
            second = buffer[start:stop]
        everything = len(first) * (len(second) - (last == group))
    hits = 0.0
    for margin in (-1.0, 1.0):  # With the ties, then without.
        share = strata.tie_weight if margin < 0.0 else 1.0 - strata.tie_weight
        reach = layout.observed[variant] + margin * layout.tolerance[variant]
        inside = 0
        for side in (-1, 1):
            if share == 0.0 or reach <= 0.0:
                break
            limit = layout.centre[variant] + side * reach
            if other_copies:
                below = _pairs_below(first, copies, second, other_copies, limit)
                if last == group:  # Nobody pairs with themselves.
                    below -= _below(first, limit / (copies + other_copies))
            else:
                below = all_below = _below(first, limit / copies)
                for rank in missing:
                    below -= rank - start < all_below
            inside += side * below
        hits += share * (everything - inside)
    return hits / everything


@portable
def _standardized_p(strata: Strata, layout: Layout, variant: int, scratch: Scratch, norms: Floats) -> float:
    group, last = layout.groups[variant], layout.groups[variant + 1] - 1
    copies, other_copies = _carrier_copies(layout, variant)
    start, stop = strata.bounds[layout.stratum[group]], strata.bounds[layout.stratum[group] + 1]
    other_start, other_stop = strata.bounds[layout.stratum[last]], strata.bounds[layout.stratum[last] + 1]
    if other_copies and (stop - start) * (other_stop - other_start) > MAX_STANDARDIZED_PAIRS:
        return math.nan
    observed, tolerance, sums = layout.observed[variant], layout.tolerance[variant], scratch.sums
    hits = everything = 0.0
    for rank in range(start, stop):
        if is_absent(scratch.absent, rank):
            continue
        reset_sums(layout, variant, scratch)
        add_variance_terms(strata, rank, copies, sums)
        score = copies * strata.residuals[rank] - layout.centre[variant]
        if not other_copies:
            everything += 1.0
            hits += hit(abs(score) - observed * spread(sums), tolerance, strata.tie_weight)
            continue
        norm = math.sqrt(max(sums[0] - spread(sums) ** 2, 0.0))
        for other in range(other_start, other_stop):
            if other == rank or is_absent(scratch.absent, other):
                continue
            everything += 1.0
            distance = abs(score + other_copies * strata.residuals[other])
            raw = sums[0] + other_copies**2 * strata.variance_terms[other, 0]
            # The projection is at most the sum of the two norms, which settles most pairs.
            if max(distance - tolerance, 0.0) ** 2 > observed**2 * raw:
                hits += 1.0
            elif (distance + tolerance) ** 2 >= observed**2 * (
                raw - (norm + other_copies * norms[other]) ** 2
            ):
                for column in range(1, len(sums)):
                    raw -= (sums[column] + other_copies * strata.variance_terms[other, column]) ** 2
                hits += hit(distance - observed * math.sqrt(max(raw, 0.0)), tolerance, strata.tie_weight)
    return hits / everything


@cpu_kernel
def enumerate_score(strata: Strata, layout: Layout, variants: Ints, scratch: Scratch) -> Floats:
    """Return the exact p-values of `variants`, which have one or two carriers."""
    p, buffer = np.empty(len(variants)), np.empty(len(strata.rank))
    for index, variant in enumerate(variants):
        toggle_absent(layout, variant, scratch.absent)
        p[index] = _score_p(strata, layout, variant, scratch, buffer)
        toggle_absent(layout, variant, scratch.absent)
    return p


@cpu_kernel
def enumerate_standardized(
    strata: Strata, layout: Layout, variants: Ints, scratch: Scratch, norms: Floats
) -> Floats:
    """Likewise, with NaN for too many pairs. `norms` is each rank's length of weight times basis."""
    p = np.empty(len(variants))
    for index, variant in enumerate(variants):
        toggle_absent(layout, variant, scratch.absent)
        p[index] = _standardized_p(strata, layout, variant, scratch, norms)
        toggle_absent(layout, variant, scratch.absent)
    return p
