"""The compiled parser of VCF records whose only FORMAT field is GT.

The text always ends in a newline, and every byte-by-byte loop stops at one: that keeps reads in bounds.
"""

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
    N_SUPPLIED,
    NEW_CONTIG,
    NOT_PLAIN,
    SUPPLIED_PROBLEM,
    add_rows,
)
from rarescan.io.simd import EVERY_BYTE, WIDTH, Bytes, lowest_bit, unlike
from rarescan.jit import cpu_kernel, portable

_TAB, _NEWLINE, _RETURN, _SLASH, _BAR, _DOT, _PLUS, _ZERO, _ONE, _NINE, _G, _T = b"\t\n\r/|.+019GT"
_UNPHASED, _PHASED = int.from_bytes(b"0/0\t", "little"), int.from_bytes(b"0|0\t", "little")
_NEXT_HOMOZYGOTE = 0x010001
_HUGE_ALLELE = 1 << 24
_CALLS_AT_ONCE = WIDTH // 4

# The allele that a character stands for, or ABSENT.
_SHORT_ALLELES = np.full(256, ABSENT, np.int64)
_SHORT_ALLELES[[_DOT, *range(_ZERO, _NINE + 1)]] = [MISSING, *range(10)]


@cpu_kernel
def parse_vcf(
    data: Bytes,
    stop: int,
    contig: Bytes,
    state: NDArray[np.int64],
    found: NDArray[np.int32],
    rows: NDArray[np.int64],
    text: Bytes,
    samples: NDArray[np.int32],
    calls: Bytes,
) -> int:
    """Add the rows of the lines in `data[state[AT]:stop]`, until one needs the caller; return the reason."""
    while state[AT] < stop:
        start = state[AT]
        if _is_line_end(data, start):
            state[AT] = _next_line(data, start, stop)
            continue

        at = _field_end(data, start)
        if data[at] != _TAB or at == start:
            return MALFORMED
        same_contig = at - start == len(contig)
        for i in range(len(contig) if same_contig else 0):
            same_contig &= data[start + i] == contig[i]
        if not same_contig:
            return NEW_CONTIG

        digits = at + 1
        while (data[digits] == _ZERO or data[digits] == _PLUS) and _ZERO <= data[digits + 1] <= _NINE:
            digits += 1
        padding = digits - at - 1
        at = digits
        position = 0
        while _ZERO <= data[at] <= _NINE and at < digits + 18:
            position = 10 * position + np.int64(data[at]) - _ZERO  # type: ignore[assignment]
            at += 1
        if at == digits or data[at] != _TAB:
            return BAD_POSITION
        if not state[FIRST_POSITION] <= position <= state[LAST_POSITION]:
            state[AT] = _next_line(data, at, stop)
            continue
        if padding:  # Write POS as a plain integer by moving CHROM up to its first digit.
            for i in range(len(contig), -1, -1):
                data[start + padding + i] = data[start + i]
            start = state[AT] = start + padding

        field = alts = alts_end = at
        for column in range(2, 9):
            field = at + 1
            at = _field_end(data, field)
            if data[at] != _TAB:
                return MALFORMED
            if column == 4:
                alts, alts_end = field, at

        n_found, background, problem = state[N_SUPPLIED], 0, 0
        if n_found >= 0:
            problem = state[SUPPLIED_PROBLEM]
        elif at - field == 2 and data[field] == _G and data[field + 1] == _T:
            # The first sample hints at whether REF is the rare allele. A wrong guess only costs time.
            background = int(at + 3 < stop and data[at + 1] == _ONE and data[at + 3] == _ONE)
            n_found, at = _find_calls(data, at + 1, stop, background, found)
        if n_found < 0:
            return NOT_PLAIN

        status = add_rows(
            data,
            start,
            alts,
            alts_end,
            found,
            n_found,
            background,
            problem,
            state,
            rows,
            text,
            samples,
            calls,
        )
        if status != DONE:
            return status
        state[AT], state[N_SUPPLIED] = _next_line(data, at, stop), -1
    return DONE


@portable
def _find_calls(
    data: Bytes, at: int, stop: int, background: int, found: NDArray[np.int32]
) -> tuple[int, int]:
    """List the calls that are not homozygous `background`. Return their number and the end of the line.

    The number is -1 unless the line has exactly one haploid or diploid call for each sample.
    """
    n_samples = len(found)
    unphased, phased = _UNPHASED + background * _NEXT_HOMOZYGOTE, _PHASED + background * _NEXT_HOMOZYGOTE
    n_found = sample = 0
    while True:
        # Sixteen calls at a time, for as long as each is two one-character alleles.
        while at + WIDTH <= stop and sample + _CALLS_AT_ONCE <= n_samples:
            mask, n_regular = unlike(data, at, unphased, phased), _CALLS_AT_ONCE
            while mask:
                index = lowest_bit(mask) >> 2
                mask &= ~(15 << 4 * index)
                call = at + 4 * index
                first, second = _SHORT_ALLELES[data[call]], _SHORT_ALLELES[data[call + 2]]
                separated = (data[call + 1] == _SLASH) | (data[call + 1] == _BAR)
                if not ((first >= MISSING) & (second >= MISSING) & separated & (data[call + 3] == _TAB)):
                    n_regular = index
                    break
                found[n_found, 0], found[n_found, 1], found[n_found, 2] = sample + index, first, second
                n_found += 1
            sample += n_regular
            at += 4 * n_regular
            if n_regular < _CALLS_AT_ONCE:
                break
        if sample >= n_samples:
            return -1, at

        first, end = _allele(data, at)
        second = ABSENT
        if end > at and (data[end] == _SLASH or data[end] == _BAR):
            at = end + 1
            second, end = _allele(data, at)
        if end == at:
            return -1, at
        found[n_found, 0], found[n_found, 1], found[n_found, 2] = sample, first, second
        n_found += first != background or (second != background and second != ABSENT)
        sample += 1
        if data[end] != _TAB:
            return (n_found if sample == n_samples and _is_line_end(data, end) else -1), end
        at = end + 1


@portable
def _allele(data: Bytes, at: int) -> tuple[int, int]:
    """Return the allele at `at` and the place after it, which is `at` itself if there is none."""
    if data[at] == _DOT:
        return MISSING, at + 1
    allele = 0
    while _ZERO <= data[at] <= _NINE:
        if allele < _HUGE_ALLELE:
            allele = 10 * allele + np.int64(data[at]) - _ZERO  # type: ignore[assignment]
        at += 1
    return allele, at


@portable
def _field_end(data: Bytes, at: int) -> int:
    while data[at] != _TAB and data[at] != _NEWLINE:
        at += 1
    return at


@portable
def _is_line_end(data: Bytes, at: int) -> bool:
    return data[at] == _NEWLINE or (data[at] == _RETURN and data[at + 1] == _NEWLINE)


@portable
def _next_line(data: Bytes, at: int, stop: int) -> int:
    newlines = _NEWLINE * EVERY_BYTE
    while at + WIDTH <= stop and unlike(data, at, newlines, newlines) == -1:
        at += WIDTH
    while data[at] != _NEWLINE:
        at += 1
    return at + 1
