"""Counting the p-values whose rows `--max-p` leaves out, by minor allele count and along the genome."""

import math

import numpy as np

from rarescan.array_types import Bytes, Flags, Floats, Ints
from rarescan.jit import cpu_kernel, portable

BINS = 192
"""Of -log10(p): 16 to a unit up to 8, and then 12 to a doubling. A bin includes its upper edge."""
_PER_UNIT, _LINEAR_UP_TO, _PER_DOUBLING = 16, 8, 12
_LINEAR_BINS = _PER_UNIT * _LINEAR_UP_TO

COUNTED, SAMPLE, SAMPLED_FROM = 0, BINS, 2 * BINS
"""A band's row holds two histograms, which start here, and the number of tests that the second stands for."""
BAND_WIDTH = 2 * BINS + 1

WORD_BITS = 48
SKIPPED = BINS // WORD_BITS
"""A cell's row holds words with a bit for each occupied bin, and then the number of tests that were skipped."""
CELL_WIDTH = SKIPPED + 1
MOST_CELLS = 1024
"""Cells are 2**shift bases wide, with the least shift at which the contigs' spans add up to fewer than this."""

_LONGEST_RUN = 4096
_TAB, _ZERO, _NINE = b"\t09"


def bin_edges() -> Floats:
    """Return the `BINS` + 1 edges."""
    doublings = np.arange(BINS - _LINEAR_BINS + 1) / _PER_DOUBLING
    return np.append(np.arange(_LINEAR_BINS) / _PER_UNIT, _LINEAR_UP_TO * 2**doublings)


@portable
def _bin(neg_log10_p: float) -> int:
    if neg_log10_p <= _LINEAR_UP_TO:
        return max(math.ceil(neg_log10_p * _PER_UNIT) - 1, 0)
    above = math.ceil(_PER_DOUBLING * math.log2(neg_log10_p / _LINEAR_UP_TO))
    return min(_LINEAR_BINS + above, BINS) - 1


@portable
def shift_for(span: int) -> int:
    shift = 0
    while span >> shift >= MOST_CELLS:
        shift += 1
    return shift


@cpu_kernel
def read_positions(text: Bytes, offsets: Ints) -> tuple[Ints, Flags]:
    """Return each site's position, and whether its contig differs from that of the site before."""
    count = len(offsets) - 1
    positions, changes = np.zeros(count, np.int64), np.zeros(count, np.bool_)
    for row in range(count):
        at, back = offsets[row], offsets[row] - offsets[max(row - 1, 0)]
        differs = row == 0
        while True:
            differs |= text[at] != text[at - back]
            at += 1
            if text[at - 1] == _TAB:
                break
        changes[row] = differs
        while _ZERO <= text[at] <= _NINE:
            positions[row] = 10 * positions[row] + text[at] - _ZERO
            at += 1
    return positions, changes


@cpu_kernel
def count_bands(
    neg_log10_p: Floats,
    mac: Floats,
    written: Flags,
    screened: Flags,
    skipped: Flags,
    sampled: Flags,
    least_macs: Floats,
    complete_from: float,
) -> Ints:
    """Return (bands, `BAND_WIDTH`). Screened variants are all counted only from `complete_from` up."""
    counts = np.zeros((len(least_macs), BAND_WIDTH), np.int64)
    for variant in range(len(mac)):
        value = neg_log10_p[variant]
        if written[variant] | (math.isnan(value) & ~skipped[variant]):
            continue
        band = -1
        for least in least_macs:
            band += mac[variant] >= least
        if not screened[variant] or value >= complete_from:
            counts[band, COUNTED + _bin(value)] += 1
            continue
        counts[band, SAMPLED_FROM] += 1
        if sampled[variant]:
            counts[band, SAMPLE + _bin(value)] += 1
    return counts


@cpu_kernel
def mark_cells(
    neg_log10_p: Floats,
    written: Flags,
    skipped: Flags,
    rows: Ints,
    contigs: Ints,
    positions: Ints,
    contig_count: int,
) -> tuple[int, Ints, Ints]:
    """Return the shift; each contig's first and last tested position and its range of cells; and the cells.

    `rows` gives each variant's place in `contigs` and `positions`. A contig without a test has no cells.
    """
    extents = np.zeros((contig_count, 4), np.int64)
    for contig in range(contig_count):
        extents[contig, 0], extents[contig, 1] = 1 << 62, -1
    for variant in range(len(rows)):
        if skipped[variant] | (not math.isnan(neg_log10_p[variant])):
            contig, position = contigs[rows[variant]], positions[rows[variant]]
            extents[contig, 0] = min(extents[contig, 0], position)
            extents[contig, 1] = max(extents[contig, 1], position)
    span = total = 0
    for contig in range(contig_count):
        span += max(extents[contig, 1] - extents[contig, 0], 0)
    shift = shift_for(span)
    for contig in range(contig_count):
        extents[contig, 2] = total
        if extents[contig, 1] >= 0:
            total += (extents[contig, 1] >> shift) - (extents[contig, 0] >> shift) + 1
        extents[contig, 3] = total

    cells = np.zeros((total, CELL_WIDTH), np.int64)
    for variant in range(len(rows)):
        contig, position = contigs[rows[variant]], positions[rows[variant]]
        cell = extents[contig, 2] + (position >> shift) - (extents[contig, 0] >> shift)
        if skipped[variant]:
            cells[cell, SKIPPED] += 1
        elif not (written[variant] or math.isnan(neg_log10_p[variant])):
            place = _bin(neg_log10_p[variant])
            cells[cell, place // WORD_BITS] |= 1 << place % WORD_BITS
    return shift, extents, cells


@cpu_kernel
def fold_cells(target: Ints, target_start: int, source: Ints, source_start: int, doublings: int) -> None:
    """Add cells to others that are 2**doublings times as wide. Each start is the number of the first cell."""
    for cell in range(len(source)):
        wide = ((source_start + cell) >> doublings) - target_start
        for word in range(SKIPPED):
            target[wide, word] |= source[cell, word]
        target[wide, SKIPPED] += source[cell, SKIPPED]


@cpu_kernel
def pack_counts(counts: Ints) -> Bytes:
    """Write a table of counts under 2**62 as numbers of seven bits a byte, with the top bit set on all but the last.

    An even number is twice a count. An odd one is twice the length of a run of zeros, plus one.
    """
    flat = counts.ravel()
    packed, read, written = np.empty(9 * len(flat), np.uint8), 0, 0
    while read < len(flat):
        start = read
        while read < len(flat) and flat[read] == 0 and read - start < _LONGEST_RUN:
            read += 1
        if read > start:
            number = 2 * (read - start) + 1
        else:
            number, read = 2 * flat[read], read + 1
        while number >= 128:
            packed[written] = number & 127 | 128
            number, written = number >> 7, written + 1
        packed[written] = number
        written += 1
    return packed[:written]


def unpack_counts(packed: bytes) -> Ints:
    """Undo `pack_counts`, for one table or for several on end. The counts come flat."""
    octets = np.frombuffer(packed, np.uint8).astype(np.int64)
    ends = np.flatnonzero(octets < 128) + 1
    lengths = np.diff(ends, prepend=0)
    if not len(ends) or ends[-1] != len(octets) or lengths.max() > 9:
        raise ValueError("packed counts are damaged")
    places = np.arange(len(octets)) - np.repeat(ends - lengths, lengths)
    values, is_run = np.divmod(np.add.reduceat((octets & 127) << 7 * places, ends - lengths), 2)
    return np.repeat(np.where(is_run, 0, values), np.where(is_run, values.clip(max=_LONGEST_RUN), 1))
