"""The sums of `score`, for a block that all traits share. This is the CPU's tuned form of them."""

import numpy as np

from rarescan.array_types import Flags, Floats, Indices, Ints, Singles
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import VARIANCE, SplitCalls, unsigned
from rarescan.kernels.vectors import SINGLES_WIDTH, WIDTH, add_scaled, aligned_zeros, load, prefetch, store

_TILE_BYTES = 1 << 19
"""All variants take their turn at this much of the table, while it is in the cache."""
_ENTRIES_A_TURN = 160
"""Long lists get smaller tiles, which fit a nearer cache, while their turns still hold this many entries."""
_FEW_ENTRIES = 16
"""A list with no more entries left than this takes them all in its turn."""
_AT_ONCE = 2 * WIDTH


@portable
def _add_columns(
    terms: Floats,
    analysed: Indices,
    samples: Indices,
    copies: Singles,
    entries: tuple[int, int, int],
    column: int,
    sums: Floats,
) -> tuple[int, float]:
    """Add `_AT_ONCE` columns, from `column` on, to `sums`. Return where the entries stopped, and g'Wg.

    `entries` is the first entry, the end of the row and the sample to stop before. A vector that would pass the
    last column is moved back to end on it. The last cell of `sums` holds g'Wg so far.
    """
    width, (entry, stop, limit) = terms.shape[1], entries
    low, high = min(column, width - WIDTH), min(column + WIDTH, width - WIDTH)
    left, right, squares = load(sums, column), load(sums, column + WIDTH), sums[len(sums) - 1]
    while entry < stop and samples[unsigned(entry)] < limit:
        row = analysed[unsigned(samples[unsigned(entry)])]
        amount = (np.float64(copies[unsigned(entry)]) if len(copies) else 1.0) * (row >= 0)
        row = max(row, 0)
        left = add_scaled(left, amount, load(terms, row * width + low))
        right = add_scaled(right, amount, load(terms, row * width + high))
        squares += amount * amount * terms[unsigned(row), VARIANCE]
        entry += 1
    store(sums, column, left)
    store(sums, column + WIDTH, right)
    return entry, squares


@portable
def _fetch(terms: Floats, analysed: Indices, start: int, stop: int) -> None:
    """Start to bring the rows of a tile into the cache. Read in order, they come far sooner than one by one."""
    for sample in range(start, min(stop, len(analysed))):
        for column in range(0, terms.shape[1], WIDTH):
            prefetch(terms, max(analysed[sample], 0) * terms.shape[1] + column)


@cpu_kernel
def _sum_wide(terms: Floats, analysed: Indices, calls: SplitCalls, rows: Ints, with_missing: Flags) -> Floats:
    # Each row is two lists: its carriers, and after all of those its missing calls.
    count, width, nothing = len(rows), terms.shape[1], np.empty(0, np.float32)
    cursors = np.concatenate((calls.indptr[rows], calls.missing_indptr[rows]))
    stops = np.concatenate((calls.indptr[rows + 1], calls.missing_indptr[rows + 1]))
    unfinished, n_unfinished, n_entries = np.empty(2 * count, np.int64), 0, 0
    for index in range(2 * count):
        if stops[index] > cursors[index] and (index < count or with_missing[index - count]):
            unfinished[n_unfinished] = index
            n_unfinished, n_entries = n_unfinished + 1, n_entries + stops[index] - cursors[index]

    padded = -(-width // _AT_ONCE) * _AT_ONCE
    vectors, limit = np.zeros((2 * count, padded + 1)), 0
    tile = min(
        _TILE_BYTES // (8 * width), _ENTRIES_A_TURN * n_unfinished * len(analysed) // max(n_entries, 1)
    )
    # Where few rows are read twice, tiles would gain nothing.
    tile = len(analysed) if n_entries < len(analysed) // 2 else max(tile, 128)
    while n_unfinished:
        if tile < len(analysed):
            _fetch(terms, analysed, limit, limit + tile)
        limit, turn, n_unfinished = limit + tile, n_unfinished, 0
        for place in range(turn):
            index = unfinished[place]
            entry, squares, few = 0, 0.0, stops[index] - cursors[index] <= _FEW_ENTRIES
            entries, own = (cursors[index], stops[index], len(analysed) if few else limit), vectors[index]
            for column in range(0, padded, _AT_ONCE):
                if index < count:
                    entry, squares = _add_columns(
                        terms, analysed, calls.samples, calls.copies, entries, column, own
                    )
                else:
                    entry, _ = _add_columns(terms, analysed, calls.missing, nothing, entries, column, own)
            if index < count:
                prefetch(calls.samples, entry + 16)
                prefetch(calls.copies, entry + 16)
            else:
                prefetch(calls.missing, entry + 16)
            cursors[index], own[padded], unfinished[n_unfinished] = entry, squares, index
            n_unfinished += entry < stops[index]

    sums, last = np.empty((2 * count, width)), (width - 1) // WIDTH * WIDTH
    for index in range(2 * count):
        for column in range(width):
            sums[index, column] = vectors[index, column if column < last else column + last + WIDTH - width]
        if index < count:
            sums[index, VARIANCE] = vectors[index, padded]
    return sums


@cpu_kernel
def _sum_narrow(
    terms: Floats, analysed: Indices, calls: SplitCalls, rows: Ints, with_missing: Flags
) -> Floats:
    sums = np.zeros((2 * len(rows), terms.shape[1]))
    for index, variant in enumerate(rows):
        for entry in range(unsigned(calls.indptr[variant]), unsigned(calls.indptr[variant + 1])):
            row, copies = analysed[unsigned(calls.samples[entry])], np.float64(calls.copies[entry])
            if row >= 0:
                for column in range(terms.shape[1]):
                    factor = copies * copies if column == VARIANCE else copies
                    sums[index, column] += factor * terms[unsigned(row), column]
        if with_missing[index]:
            for entry in range(
                unsigned(calls.missing_indptr[variant]), unsigned(calls.missing_indptr[variant + 1])
            ):
                row = analysed[unsigned(calls.missing[entry])]
                if row >= 0:
                    for column in range(terms.shape[1]):
                        sums[len(rows) + index, column] += terms[unsigned(row), column]
    return sums


def sum_terms(
    terms: Floats, analysed: Indices, calls: SplitCalls, rows: Ints, with_missing: Flags
) -> tuple[Floats, Floats]:
    """Return what `Kernels.score_calls` does. Each sum keeps the order of its entries, whatever the other rows."""
    kernel = _sum_wide if terms.shape[1] >= WIDTH else _sum_narrow
    sums = kernel(terms, analysed, calls, rows, with_missing)
    return sums[: len(rows)], sums[len(rows) :]


def single_terms(terms: Floats, analysed: Indices) -> Singles:
    """Return `terms` in single precision, by the samples of the file, with each row on whole cache lines."""
    table = aligned_zeros(len(analysed), -(-terms.shape[1] // SINGLES_WIDTH) * SINGLES_WIDTH, np.float32)
    _copy_rows(terms, analysed, table)
    return table


@cpu_kernel
def _copy_rows(terms: Floats, analysed: Indices, table: Singles) -> None:
    for sample, row in enumerate(analysed):
        if row >= 0:
            for column in range(terms.shape[1]):
                table[sample, column] = terms[unsigned(row), column]


@cpu_kernel
def sum_missing(table: Singles, calls: SplitCalls, rows: Ints) -> Singles:
    """Return each row's sum of `single_terms` over its missing calls."""
    sums, width = np.zeros((len(rows), table.shape[1]), np.float32), table.shape[1]
    for index, row in enumerate(rows):
        for column in range(0, width, SINGLES_WIDTH):
            total = load(sums, index * width + column)
            for entry in range(unsigned(calls.missing_indptr[row]), unsigned(calls.missing_indptr[row + 1])):
                total = add_scaled(total, np.float32(1.0), load(table, calls.missing[entry] * width + column))
            store(sums, index * width + column, total)
    return sums
