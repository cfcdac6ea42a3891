"""Unbiased draws without replacement, in time and memory proportional to the number drawn."""

import numpy as np
from numpy.typing import NDArray

from rarescan.jit import portable
from rarescan.kernels.arrays import Layout, Scratch, Strata, unsigned
from rarescan.kernels.random import uniform
from rarescan.kernels.variants.layout import add_variance_terms

BATCH = 256
"""Draws between two looks at the stopping rule, on every device."""

_RANK_BITS = 24
MAX_SAMPLES = 1 << _RANK_BITS


def taken_size(most_draws: int) -> int:
    """Return the length of a `Scratch.taken` for draws of up to that many ranks."""
    return 1 + (1 << (4 * max(most_draws, 32) - 1).bit_length())


def make_scratch(strata: Strata, layout: Layout, classes: int) -> Scratch:
    """Return one lane's working memory for the variants of `layout`."""
    return Scratch(
        taken=np.zeros(taken_size(int(np.diff(layout.carrier_bounds).max(initial=0))), np.int64),
        absent=np.zeros(len(strata.rank) // 32 + 1, np.uint32),
        sums=np.empty(strata.variance_terms.shape[1]),
        remaining=np.empty(2 * classes),
    )


@portable
def begin_draw(scratch: Scratch) -> int:
    """Empty the set of taken ranks, and return the stamp that marks its new members.

    The last cell holds the stamp. Cells with an older one are free, so nothing is ever cleared.
    """
    stamp = scratch.taken[len(scratch.taken) - 1] + MAX_SAMPLES
    scratch.taken[len(scratch.taken) - 1] = stamp
    return stamp


@portable
def is_absent(absent: NDArray[np.uint32], rank: int) -> bool:
    return (np.int64(absent[unsigned(rank >> 5)]) >> (rank & 31)) & 1 == 1


@portable
def draw_rank(scratch: Scratch, stamp: int, start: int, size: int, state: np.uint64) -> tuple[int, np.uint64]:
    """Take one called, untaken rank of `start:start + size`, uniformly. There must be one."""
    mask = len(scratch.taken) - 2
    while True:
        number, state = uniform(state)
        rank = start + int(number * size)
        if is_absent(scratch.absent, rank):
            continue
        slot = unsigned(rank & mask)
        while scratch.taken[slot] >= stamp and scratch.taken[slot] != stamp + rank:
            slot = (slot + unsigned(1)) & unsigned(mask)
        if scratch.taken[slot] < stamp:
            scratch.taken[slot] = stamp + rank
            return rank, state


@portable
def draw_group(
    strata: Strata, layout: Layout, group: int, scratch: Scratch, state: np.uint64
) -> tuple[float, np.uint64]:
    """Place one group's carriers at random. Return their score, and add to `scratch.sums`."""
    start = strata.bounds[layout.stratum[group]]
    size = strata.bounds[layout.stratum[group] + 1] - start
    stamp, score = begin_draw(scratch), 0.0
    for carrier in range(layout.carrier_bounds[group], layout.carrier_bounds[group + 1]):
        rank, state = draw_rank(scratch, stamp, start, size, state)
        copies = layout.copies[carrier]
        score += copies * strata.residuals[rank]
        add_variance_terms(strata, rank, copies, scratch.sums)
    return score, state


@portable
def reset_sums(layout: Layout, variant: int, scratch: Scratch) -> None:
    for column in range(len(scratch.sums)):
        scratch.sums[column] = layout.imputed[variant, column]


@portable
def hit(excess: float, tolerance: float, tie_weight: float) -> float:
    """Return what a draw counts for, given how far its score passes the observed one."""
    if excess > tolerance:
        return 1.0
    return tie_weight if excess >= -tolerance else 0.0


@portable
def missing_range(layout: Layout, variant: int) -> tuple[int, int]:
    """Return the variant's part of `layout.missing`."""
    return layout.missing_bounds[layout.groups[variant]], layout.missing_bounds[layout.groups[variant + 1]]


@portable
def toggle_absent(layout: Layout, variant: int, absent: NDArray[np.uint32]) -> None:
    """Set the bits of the variant's missing calls; a second call clears them. For a single lane."""
    first, stop = missing_range(layout, variant)
    for entry in range(first, stop):
        absent[layout.missing[entry] >> 5] ^= np.uint32(1 << (int(layout.missing[entry]) & 31))
