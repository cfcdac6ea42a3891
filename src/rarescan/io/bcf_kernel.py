"""The compiled parser of BCF 2 records. It checks every length in a record before it follows it."""

import numpy as np
from numpy.typing import NDArray

from rarescan.io.block_builder import (
    ABSENT,
    AT,
    BAD_POSITION,
    DONE,
    FIRST_POSITION,
    LAST_POSITION,
    MALFORMED,
    MISSING,
    NEW_CONTIG,
    NO_GENOTYPES,
    POLYPLOID,
    add_rows,
)
from rarescan.io.simd import EVERY_BYTE, Bytes, skip_alike
from rarescan.jit import cpu_kernel, portable

FIXED_BYTES = 32
"""Two lengths, contig, position, span, quality, and the numbers of INFO fields, alleles, samples, FORMATs."""

_INT8, _INT32, _FLOAT, CHAR = 1, 3, 5, 7
_TAB, _COMMA, _DOT, _ZERO, _SPACE = b"\t,.0 "


@cpu_kernel
def parse_bcf(
    data: Bytes,
    stop: int,
    gt_key: int,
    contig: int,
    site: Bytes,
    contig_bytes: int,
    state: NDArray[np.int64],
    found: NDArray[np.int32],
    rows: NDArray[np.int64],
    text: Bytes,
    samples: NDArray[np.int32],
    calls: Bytes,
) -> int:
    """Add the rows of the records in `data[state[AT]:stop]`, until one needs the caller; return the reason.

    `site` starts with the name of contig number `contig`, and has room for `2 * len(data)` more bytes.
    """
    n_samples = len(found)
    while state[AT] < stop:
        start = state[AT]
        if start + FIXED_BYTES > stop:
            return MALFORMED
        shared_end = start + 8 + unsigned(data, start, 4)
        end = shared_end + unsigned(data, start + 4, 4)
        n_alleles, n_fields = unsigned(data, start + 26, 2), unsigned(data, start + 31, 1)
        if end > stop or n_alleles == 0 or (n_fields and unsigned(data, start + 28, 3) != n_samples):
            return MALFORMED
        if unsigned(data, start + 8, 4) != contig:
            return NEW_CONTIG
        position = _signed(data, start + 12, 4) + 1
        if position < 0:
            return BAD_POSITION
        if not state[FIRST_POSITION] <= position <= state[LAST_POSITION]:
            state[AT] = end
            continue

        site[contig_bytes] = _TAB
        site_end = alts = _write_number(site, contig_bytes + 1, position)
        at = start + FIXED_BYTES
        for string in range(1 + n_alleles):  # ID, REF and the ALTs.
            kind, count, _, at = typed_vector(data, at, shared_end)
            if at < 0 or at + count > shared_end or (count and kind != CHAR):
                return MALFORMED
            site[site_end], site[site_end + 1] = _TAB if string <= 2 else _COMMA, _DOT
            alts = site_end + 1 if string == 2 else alts
            length = 0
            while length < count and data[at + length] >= _SPACE:
                site[site_end + 1 + length] = data[at + length]
                length += 1
            site_end += 1 + (length if length else 1)
            at += count
        if n_alleles == 1:
            site[site_end], site[site_end + 1] = _TAB, _DOT
            alts, site_end = site_end + 1, site_end + 2

        n_found, background, problem = 0, 0, NO_GENOTYPES
        at = shared_end
        for _ in range(n_fields):
            _, count, width, at = typed_vector(data, at, end)
            if at < 0 or count != 1 or width == 0 or at + width > end:
                return MALFORMED
            key = _signed(data, at, width)
            kind, count, width, at = typed_vector(data, at + width, end)
            if at < 0 or at + n_samples * count * width > end:
                return MALFORMED
            if key == gt_key and count and _INT8 <= kind <= _INT32:
                background = int(
                    count == 2 and _allele(data, at, width) == 1 == _allele(data, at + width, width)
                )
                n_found, problem = _find_calls(data, at, count, width, background, found), 0
                if n_found < 0:
                    n_found, background, problem = 0, 0, POLYPLOID
            at += n_samples * count * width
        if at != end:
            return MALFORMED

        status = add_rows(
            site, 0, alts, site_end, found, n_found, background, problem, state, rows, text, samples, calls
        )
        if status != DONE:
            return status
        state[AT] = end
    return DONE


@portable
def _find_calls(
    data: Bytes, start: int, ploidy: int, width: int, background: int, found: NDArray[np.int32]
) -> int:
    """List the calls that are not homozygous `background`; return their number, or -1 if one is polyploid."""
    n_samples = len(found)
    stop = start + n_samples * ploidy * width
    unphased = 2 * (background + 1) * EVERY_BYTE
    n_found = sample = 0
    while sample < n_samples:
        if width == 1 and ploidy == 2:
            sample = (
                skip_alike(data, start + 2 * sample, stop, unphased, unphased + EVERY_BYTE) - start
            ) >> 1
            if sample == n_samples:
                break
        at = start + sample * ploidy * width
        first = _allele(data, at, width)
        second = _allele(data, at + width, width) if ploidy > 1 else ABSENT
        if ploidy > 2 and _allele(data, at + 2 * width, width) != ABSENT:
            return -1
        found[n_found, 0], found[n_found, 1], found[n_found, 2] = sample, first, second
        n_found += first != background or (second != background and second != ABSENT)
        sample += 1
    return n_found


@portable
def _allele(data: Bytes, at: int, width: int) -> int:
    value = _signed(data, at, width)
    if value >= 0:
        return (value >> 1) - 1  # The low bit is the phase, and 0 is missing.
    return ABSENT if value == 1 - (1 << (8 * width - 1)) else MISSING


@portable
def typed_vector(data: Bytes, at: int, stop: int) -> tuple[int, int, int, int]:
    """Return the type, length, width and start of the vector described at `at`. Start is -1 if it is bad."""
    if at >= stop:
        return 0, 0, 0, -1
    kind, count = unsigned(data, at, 1) & 15, unsigned(data, at, 1) >> 4
    at += 1
    if count == 15:  # The length follows, as a vector of one integer.
        count_kind = unsigned(data, at, 1) - 16 if at < stop else 0
        if not _INT8 <= count_kind <= _INT32 or at + 1 + (1 << (count_kind - 1)) > stop:
            return 0, 0, 0, -1
        count = _signed(data, at + 1, 1 << (count_kind - 1))
        at += 1 + (1 << (count_kind - 1))
    width = 1 << (kind - 1) if _INT8 <= kind <= _INT32 else 4 if kind == _FLOAT else int(kind == CHAR)
    return kind, count, width, at if count == 0 or (count > 0 and width) else -1


@portable
def unsigned(data: Bytes, at: int, width: int) -> int:
    """Return a little-endian integer of up to four bytes."""
    value = 0
    for i in range(width):
        value |= np.int64(data[at + i]) << 8 * i  # type: ignore[assignment]
    return value


@portable
def _signed(data: Bytes, at: int, width: int) -> int:
    sign = 1 << (8 * width - 1)
    return (unsigned(data, at, width) ^ sign) - sign


@portable
def _write_number(text: Bytes, at: int, number: int) -> int:
    unit = 1
    while 10 * unit <= number:
        unit *= 10
    while unit:
        text[at] = _ZERO + number // unit % 10
        at += 1
        unit //= 10
    return at
