"""Turning the calls of one VCF or BCF record into rows, and rows into blocks.

The rules for calls live here, in `add_rows`, whichever parser found the alleles.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rarescan.errors import InputError
from rarescan.io.block import MISSING_CALL, PROBLEMS, Block, Sites
from rarescan.io.simd import Bytes
from rarescan.jit import portable

BLOCK_ENTRIES = 1 << 21
"""Entries at which a block is cut, so that common variants cannot make it large."""

NO_GENOTYPES, POLYPLOID = PROBLEMS.index("no_genotypes"), PROBLEMS.index("polyploid")

# Alleles other than an index, numbered as cyvcf2 does. ABSENT is the second allele of a haploid call.
MISSING, ABSENT = -1, -2

# Why a kernel returned. It leaves `state[AT]` at the record in question.
DONE, FULL, NEW_CONTIG, NOT_PLAIN, MALFORMED, BAD_POSITION, BAD_ALLELE = range(7)

# Slots of the `state` array that a kernel and its caller share.
AT = 0
N_ROWS = 1
N_HALF_CALLS = 2
FIRST_POSITION, LAST_POSITION = 3, 4  # The positions wanted on the current contig.
HAPLOID_CONTIG = 5
N_SUPPLIED, SUPPLIED_PROBLEM = 6, 7  # Calls that the caller parsed for the record at AT; -1 for none.

# Columns of the `rows` array. The first two are running totals, and row 0 holds their zeros.
TEXT_END, ENTRY_END, COUNTS_REF, PROBLEM = range(4)

_COMMA, _DOT = b",."


class BlockBuilder:
    """The arrays that a kernel fills."""

    def __init__(self, path: Path, n_samples: int, n_rows: int) -> None:
        self._path = path
        self.state = np.zeros(8, np.int64)
        self.state[N_SUPPLIED] = -1
        self.found = np.empty((n_samples, 3), np.int32)
        """Sample, first allele and second allele of the calls of one record that are not background."""
        self._allocate(n_rows, 256 * n_rows, BLOCK_ENTRIES + 3 * n_samples)

    def _allocate(self, n_rows: int, n_bytes: int, n_entries: int) -> None:
        self.output = (
            np.zeros((n_rows + 1, 4), np.int64),
            np.empty(n_bytes, np.uint8),
            np.empty(n_entries, np.int32),
            np.empty(n_entries, np.uint8),
        )

    def make_room(self) -> list[Block]:
        """Answer `FULL`: hand over the rows so far or, if one record alone did not fit, grow."""
        if self.state[N_ROWS]:
            return self.take()
        rows, text, samples, _ = self.output
        n_rows, n_bytes, n_entries = rows[1, :3]
        self._allocate(max(n_rows, len(rows) - 1), max(n_bytes, len(text)), max(n_entries, len(samples)))
        return []

    def take(self) -> list[Block]:
        """Return the rows so far as one block, or as none if there are no rows, and start afresh."""
        rows, text, samples, calls = self.output
        rows = rows[: self.state[N_ROWS] + 1]
        if len(rows) == 1:
            return []
        n_bytes, n_entries = rows[-1, :2]
        block = Block(
            sites=checked_sites(text[:n_bytes].copy(), rows[:, TEXT_END].copy(), self._path),
            indptr=rows[:, ENTRY_END].copy(),
            samples=samples[:n_entries].copy(),
            calls=calls[:n_entries].copy(),
            counts_ref=rows[1:, COUNTS_REF].astype(np.bool_),
            problem=rows[1:, PROBLEM].astype(np.uint8),
            half_calls=int(self.state[N_HALF_CALLS]),
        )
        self.state[N_ROWS] = self.state[N_HALF_CALLS] = 0
        return [block]


def checked_sites(text: Bytes, offsets: NDArray[np.int64], path: Path) -> Sites:
    """Return `Sites`, unless some name is not UTF-8."""
    sites = Sites(text, offsets)
    if text.max() >= 0x80:
        for row in np.unique(np.searchsorted(offsets, np.flatnonzero(text >= 0x80), "right") - 1):
            try:
                sites.fields(row)
            except UnicodeDecodeError as error:
                raise InputError(f"{path}: variant {error.object[:60]!r} is not UTF-8 text") from None
    return sites


@portable
def add_rows(
    site: Bytes,
    start: int,
    alts: int,
    stop: int,
    found: NDArray[np.int32],
    n_found: int,
    background: int,
    problem: int,
    state: NDArray[np.int64],
    rows: NDArray[np.int64],
    text: Bytes,
    samples: NDArray[np.int32],
    calls: Bytes,
) -> int:
    """Add a row for each ALT of a record and return `DONE`, or add nothing and return why not.

    `site[start:alts]` is chrom, pos, id and ref, each ended by a tab, and `site[alts:stop]` lists the ALTs.
    A sample that is not in `found[:n_found]` is homozygous for the allele `background`.
    """
    n_samples = len(found)
    n_rows = 1
    for at in range(alts, stop):
        n_rows += site[at] == _COMMA
    last_allele = 0 if stop - alts == 1 and site[alts] == _DOT else n_rows

    row = state[N_ROWS]
    n_bytes, n_entries = rows[row, TEXT_END], rows[row, ENTRY_END]
    most_bytes = n_bytes + n_rows * (alts - start) + stop - alts
    # Only the background allele's row and the major allele's can list samples that were not found.
    most_entries = n_entries + n_rows * n_found + 2 * n_samples
    if row + n_rows >= len(rows) or most_bytes > len(text) or most_entries > len(samples):
        if row == 0:  # Tell `make_room` what is needed.
            rows[1, 0], rows[1, 1], rows[1, 2] = n_rows, most_bytes, most_entries
        return FULL

    if background > last_allele:
        return BAD_ALLELE
    n_called = n_samples
    for i in range(n_found):
        first, second = found[i, 1], found[i, 2]
        if first > last_allele or second > last_allele:
            return BAD_ALLELE
        if first < 0 or second < 0:
            half = second != ABSENT and (first >= 0 or second >= 0)
            state[N_HALF_CALLS] += half
            if half and not state[HAPLOID_CONTIG]:
                first = second = MISSING
            found[i, 1] = found[i, 2] = first if first >= second else second
            n_called -= found[i, 1] < 0

    next_alt = alts
    for allele in range(1, n_rows + 1):
        for at in range(start, alts):
            text[n_bytes] = site[at]
            n_bytes += 1
        at = next_alt
        while at < stop and site[at] != _COMMA:
            text[n_bytes] = site[at]
            n_bytes += 1
            at += 1
        next_alt = at + 1

        n_alt = 2 * (n_samples - n_found) if allele == background else 0
        for i in range(n_found):
            n_alt += int(found[i, 1] == allele) + int(found[i, 2] == allele)
        counts_ref = n_alt > n_called
        background_counts = counts_ref != (allele == background)

        sample = 0
        for i in range(n_found + 1):
            listed = found[i, 0] if i < n_found else n_samples
            while background_counts and sample < listed:
                samples[n_entries], calls[n_entries] = sample, 2
                n_entries += 1
                sample += 1
            if i < n_found:
                copies = int(found[i, 1] == allele) + int(found[i, 2] == allele)
                call = MISSING_CALL if found[i, 1] < 0 else 2 - copies if counts_ref else copies
                samples[n_entries], calls[n_entries] = listed, call
                n_entries += call != 0
                sample = listed + 1

        row += 1
        rows[row, TEXT_END], rows[row, ENTRY_END] = n_bytes, n_entries
        rows[row, COUNTS_REF], rows[row, PROBLEM] = counts_ref, problem
    state[N_ROWS] = row
    return DONE
