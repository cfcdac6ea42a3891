"""Permutation p-values by counting: sequentially in the bulk, or a fixed number by brute force."""

import math
from typing import TypeVar

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import DrawTable, Layout, Scratch, Strata, Total, unsigned
from rarescan.kernels.random import substream
from rarescan.kernels.variants.draws import (
    BATCH,
    begin_draw,
    draw_group,
    draw_rank,
    hit,
    reset_sums,
    taken_size,
)
from rarescan.kernels.variants.layout import spread

TARGET_ERROR = 0.09
"""Relative standard error at which a p-value outside the deep tail is done."""
MAX_DRAWS = 16 * BATCH
"""A variant that needs more than this goes to tail sampling."""

_NEEDED_HITS = TARGET_ERROR**-2
_MAX_TABLE_ROWS = 1280  # 40 MiB. Only the burdens of genes ask for more.
_DIRECT, _OFFSETS = 0, 1  # Substreams of a variant's key.

Count = TypeVar("Count", float, Floats)


def make_draw_table(strata: Strata, seed: int, most_carriers: int) -> DrawTable:
    """Draw the shared table, deep enough for most variants with up to `most_carriers`."""
    sizes = np.diff(strata.bounds)
    # Twice a stratum's share, because carriers crowd into the strata of their own ancestry.
    depth = np.minimum(2 * most_carriers * sizes // sizes.sum() + 12, np.minimum(sizes, most_carriers))
    if depth.sum() > (most_rows := max(_MAX_TABLE_ROWS, 2 * most_carriers)):
        depth = depth * most_rows // depth.sum()
    table = DrawTable(np.empty((depth.sum(), MAX_DRAWS)), np.cumsum(depth) - depth, depth)
    absent = np.zeros(len(strata.rank) // 32 + 1, np.uint32)
    scratch = Scratch(np.zeros(taken_size(int(depth.max())), np.int64), absent, np.empty(0), np.empty(0))
    _fill_table(strata.residuals, strata.bounds, table, scratch, np.uint64(seed))
    return table


@cpu_kernel
def _fill_table(residuals: Floats, bounds: Ints, table: DrawTable, scratch: Scratch, seed: np.uint64) -> None:
    for stratum, depth in enumerate(table.depth):
        start, size = bounds[stratum], bounds[stratum + 1] - bounds[stratum]
        key = substream(substream(seed, 1), stratum)
        tile = np.empty((depth, 64))  # The table's columns are too far apart to write one at a time.
        for corner in range(0, MAX_DRAWS, 64):
            for column in range(64):
                state, stamp, running = substream(key, corner + column), begin_draw(scratch), 0.0
                for row in range(depth):
                    rank, state = draw_rank(scratch, stamp, start, size, state)
                    running += residuals[rank]
                    tile[row, column] = running
            for row in range(depth):
                for column in range(64):
                    table.sums[table.first[stratum] + row, corner + column] = tile[row, column]


@portable
def _in_table(table: DrawTable, layout: Layout, group: int) -> bool:
    complete = layout.missing_bounds[group] == layout.missing_bounds[group + 1]
    carriers = layout.carrier_bounds[group + 1] - layout.carrier_bounds[group]
    return complete and carriers <= table.depth[layout.stratum[group]]


@portable
def count_batch(
    strata: Strata,
    table: DrawTable,
    layout: Layout,
    variant: int,
    batch: int,
    size: int,
    scores: Floats,
    scratch: Scratch,
    lane: int,
    lanes: int,
) -> float:
    """Return this lane's hits among the first `size` draws of a batch. `scores` has a cell a draw."""
    first, stop, key = layout.groups[variant], layout.groups[variant + 1], layout.key[variant]
    centre = layout.centre[variant]
    for draw in range(lane, size, lanes):
        scores[unsigned(draw)] = -centre
    all_in_table = True
    for group in range(first, stop):
        if not _in_table(table, layout, group):
            all_in_table = False
            continue
        stratum, start, end = (
            layout.stratum[group],
            layout.carrier_bounds[group],
            layout.carrier_bounds[group + 1],
        )
        # Each variant pairs the strata's batches in its own way, so that errors are not shared.
        offset = np.int64(substream(substream(key, _OFFSETS), stratum) >> np.uint64(32))
        corner = (batch + offset) * BATCH % MAX_DRAWS
        # Summation by parts: one row of the table wherever the copies fall, so two for hets and homs.
        for carrier in range(start, end):
            fall = layout.copies[carrier] - (layout.copies[carrier + 1] if carrier + 1 < end else 0.0)
            if fall > 0.0:
                row = table.sums[table.first[stratum] + carrier - start, corner : corner + BATCH]
                for draw in range(lane, size, lanes):
                    scores[unsigned(draw)] += fall * row[unsigned(draw)]
    hits, observed, tolerance = 0.0, layout.observed[variant], layout.tolerance[variant]
    if all_in_table:
        for draw in range(lane, size, lanes):
            hits += hit(abs(scores[unsigned(draw)]) - observed, tolerance, strata.tie_weight)
        return hits
    for draw in range(lane, size, lanes):
        score, state = scores[draw], substream(substream(key, _DIRECT), batch * BATCH + draw)
        reset_sums(layout, variant, scratch)
        for group in range(first, stop):
            if not _in_table(table, layout, group):
                part, state = draw_group(strata, layout, group, scratch, state)
                score += part
        hits += hit(abs(score) - observed * spread(scratch.sums), tolerance, strata.tie_weight)
    return hits


@portable
def counted_p(hits: Count, draws: Count | float) -> tuple[Count, Count]:
    """Return the p-value, which counts the observed data as a draw, and its relative standard error.

    The error is never zero, which is kept for exact p-values.
    """
    return (hits + 1.0) / (draws + 1.0), ((draws - hits + 1.0) / ((draws + 1.0) * (hits + 1.0))) ** 0.5


@portable
def count_sequentially(
    strata: Strata,
    table: DrawTable,
    layout: Layout,
    variant: int,
    scores: Floats,
    scratch: Scratch,
    lane: int,
    lanes: int,
    total: Total,
) -> tuple[float, float]:
    """Return hits and draws, once the error is on target or plainly will not be by `MAX_DRAWS`."""
    hits = draws = 0.0
    for batch in range(MAX_DRAWS // BATCH):
        hits += total(count_batch(strata, table, layout, variant, batch, BATCH, scores, scratch, lane, lanes))
        draws += BATCH
        at_best = (hits + 2.0 * math.sqrt(hits) + 2.0) * MAX_DRAWS / draws
        if counted_p(hits, draws)[1] <= TARGET_ERROR or at_best < _NEEDED_HITS:
            break
    return hits, draws
