"""The compiled parsers of a VCF record's sample columns.

The text always ends in a newline, and every byte-by-byte loop stops at one: that keeps reads in bounds.
"""

import numpy as np

from rarescan.array_types import Bytes, Indices, Ints, Singles
from rarescan.io.genotypes.calls import (
    ABSENT,
    BAD_CALL,
    BAD_QUALITY,
    DONE,
    MALFORMED,
    MASKED,
    MIN_DP,
    MIN_GQ,
    MISSING,
    NO_BACKGROUND,
    sample_dosage,
)
from rarescan.io.genotypes.simd import EVERY_BYTE, WIDTH, lowest_bit, mismatch_mask
from rarescan.jit import cpu_kernel, portable

TAB, NEWLINE, COLON, ZERO, NINE, DOT, PLUS = b"\t\n:09.+"
_RETURN, _SLASH, _BAR, _COMMA, _MINUS, _E = b"\r/|,-e"
_LOWER_CASE = 0x20
_UNPHASED, _PHASED = int.from_bytes(b"0/0\t", "little"), int.from_bytes(b"0|0\t", "little")
_NEXT_HOMOZYGOTE = 0x010001
_HUGE = 1 << 24
_CALLS_AT_ONCE = WIDTH // 4
_POWERS = 10.0 ** np.arange(300)
_DIGITS = np.arange(256) - ZERO

# The allele that a character stands for, or ABSENT.
_SHORT_ALLELES = np.full(256, ABSENT, np.int64)
_SHORT_ALLELES[[DOT, *range(ZERO, NINE + 1)]] = [MISSING, *range(10)]


@portable
def find_plain_calls(
    data: Bytes, at: int, stop: int, background: int, found: Indices
) -> tuple[int, int, int]:
    """List the calls that are not homozygous `background`, for as long as each is like `0/1` and a tab.

    `at` is the tab before the first sample. Return the numbers listed and read, and the last tab read.
    """
    unphased, phased = _UNPHASED + background * _NEXT_HOMOZYGOTE, _PHASED + background * _NEXT_HOMOZYGOTE
    n_found = sample = 0
    at += 1
    while at + WIDTH <= stop and sample + _CALLS_AT_ONCE <= len(found):
        mask = mismatch_mask(data, at, unphased, phased)
        while mask:
            index = lowest_bit(mask) >> 2
            mask &= ~(15 << 4 * index)
            call = at + 4 * index
            first, second = _SHORT_ALLELES[data[call]], _SHORT_ALLELES[data[call + 2]]
            separated = (data[call + 1] == _SLASH) | (data[call + 1] == _BAR)
            if not ((first >= MISSING) & (second >= MISSING) & separated & (data[call + 3] == TAB)):
                return n_found, sample + index, call - 1
            found[n_found, 0], found[n_found, 1], found[n_found, 2] = sample + index, first, second
            n_found += 1
        sample += _CALLS_AT_ONCE
        at += WIDTH
    return n_found, sample, at - 1


@portable
def find_calls(
    data: Bytes,
    at: int,
    stop: int,
    keys: tuple[int, int, int, int, int],
    background: int,
    state: Ints,
    found: Indices,
    n_found: int,
    sample: int,
) -> tuple[int, int, int, int]:
    """List the calls that are not homozygous `background`, from the column of `sample`, after the tab `at`.

    `keys` holds the places in FORMAT of GT, DS, GQ and DP, with -1 for one that is not wanted, and the number
    of fields. Return a status, the number listed, the greatest ploidy and the end of the line. Tabs are
    found 64 bytes at a time, so what follows the last wanted field costs almost nothing.
    """
    gt, ds, gq, dp, n_fields = keys
    n_wanted = 1 + max(max(gt, ds), max(gq, dp))
    min_gq, min_dp = state[MIN_GQ], state[MIN_DP]
    skips = gt == 0 and ds < 0
    usual, after_gt = ZERO + background, COLON if n_fields > 1 else TAB
    most_alleles = int(skips)
    window, mask = at, _column_ends(data, at, stop)
    while True:
        while not mask:
            window += WIDTH
            mask = _column_ends(data, window, stop)
        at = window + lowest_bit(mask)
        mask &= mask - 1
        if data[at] == NEWLINE or sample == len(found):
            whole = data[at] == NEWLINE and sample == len(found)
            return DONE if whole else MALFORMED, n_found, most_alleles, at
        at += 1
        sample += 1
        if skips and data[at] == usual:
            separated = (data[at + 1] == _SLASH) | (data[at + 1] == _BAR)
            if data[at + 1] == after_gt or (separated and data[at + 2] == usual and data[at + 3] == after_gt):
                if n_wanted == 1:
                    continue
                colons = _colons(data, at, stop)
                if _is_at_least(data, at, colons, gq, min_gq) and _is_at_least(data, at, colons, dp, min_dp):
                    continue

        first, second, dosage, low = MISSING, MISSING, -1, False
        for field in range(n_wanted):
            if field == gt:
                first, second, ploidy, at = _call(data, at)
                if not ploidy or not _is_field_end(data, at):
                    return BAD_CALL, 0, 0, at
                most_alleles = max(most_alleles, ploidy)
            elif field == gq or field == dp:  # noqa: SIM109
                quality, at = _number(data, at)
                if not _is_field_end(data, at):
                    return BAD_QUALITY, 0, 0, at
                low |= quality < (min_gq if field == gq else min_dp)
            elif field == ds:
                dosage = at
            while data[at] != COLON and data[at] != TAB and data[at] != NEWLINE:
                at += 1
            if data[at] != COLON:
                break
            if field == n_fields - 1:
                return BAD_CALL, 0, 0, at
            at += 1
        if low and (first >= 0 or second >= 0 or background == NO_BACKGROUND):
            first = second = MASKED
        found[n_found, 0], found[n_found, 1], found[n_found, 2] = sample - 1, first, second
        found[n_found, 3] = dosage
        # The entry is always written, and kept only if it counts. That spares the inner loop a branch.
        n_found += int(first != background or (second != background and second != ABSENT))


@cpu_kernel
def read_text_dosages(
    data: Bytes,
    found: Indices,
    allele: int,
    n_alts: int,
    haploid_site: bool,
    values: Singles,
) -> int:
    """Fill `values` for an allele. Call it for each ALT in turn: it moves the places in `found` on.

    Return the number of samples whose DS is passed over for not having a value for each ALT, or -1 if a
    value is bad.
    """
    n_unusable = 0
    for sample in range(len(found)):
        written, at = np.nan, int(found[sample, 3])
        if at >= 0:
            written, end = _number(data, at)
            if data[end] != _COMMA and not _is_field_end(data, end):
                return -1
            found[sample, 3], n_values = end + 1, 1
            while allele == 1 and not _is_field_end(data, end):
                n_values += int(data[end] == _COMMA)
                end += 1
            if allele == 1 and n_values != n_alts:
                n_unusable += int(n_values > 1 or written == written)
                written, found[sample, 3] = np.nan, -1
        written = np.float64(np.float32(written))  # As BCF stores it.
        values[sample] = sample_dosage(written, found[sample, 1], found[sample, 2], allele, haploid_site)
        if values[sample] != values[sample]:
            return -1
    return n_unusable


@portable
def _column_ends(data: Bytes, at: int, stop: int) -> int:
    """Return a mask of the tabs and newlines among the next 64 bytes."""
    if at + WIDTH <= stop:
        return ~mismatch_mask(data, at, TAB * EVERY_BYTE, NEWLINE * EVERY_BYTE)
    mask = 0
    for i in range(stop - at):
        mask |= int(data[at + i] == TAB or data[at + i] == NEWLINE) << i
    return mask


@portable
def _colons(data: Bytes, at: int, stop: int) -> int:
    """Return a mask of the colons among the first 64 bytes of a column, or none near the end of the text."""
    if at + WIDTH > stop:
        return 0
    ends = ~mismatch_mask(data, at, TAB * EVERY_BYTE, NEWLINE * EVERY_BYTE)
    return ~mismatch_mask(data, at, COLON * EVERY_BYTE, COLON * EVERY_BYTE) & (ends ^ (ends - 1))


@portable
def _is_at_least(data: Bytes, at: int, colons: int, field: int, least: int) -> bool:
    """Tell whether a field is not wanted, or is plainly a large enough whole number."""
    for _ in range(field - 1):
        colons &= colons - 1
    if field < 0 or not colons:
        return field < 0
    number, end = _whole_number(data, at + lowest_bit(colons) + 1)
    return number >= least and (data[end] == COLON or data[end] == TAB)


@portable
def _call(data: Bytes, at: int) -> tuple[int, int, int, int]:
    """Return a genotype's first two alleles, its ploidy (0 if it is not one) and the place after it."""
    first, second, ploidy = MISSING, ABSENT, 0
    at += int(data[at] == _SLASH or data[at] == _BAR)  # VCF 4.4 allows `|0|1`.
    while True:
        allele, end = (MISSING, at + 1) if data[at] == DOT else _whole_number(data, at)
        if end == at:
            return first, second, 0, at
        ploidy += 1
        first, second = allele if ploidy == 1 else first, allele if ploidy == 2 else second
        if data[end] != _SLASH and data[end] != _BAR:
            return first, second, ploidy, end
        at = end + 1


@portable
def _whole_number(data: Bytes, at: int) -> tuple[int, int]:
    number = 0
    while ZERO <= data[at] <= NINE:
        if number < _HUGE:
            number = 10 * number + _DIGITS[data[at]]
        at += 1
    return number, at


@portable
def _number(data: Bytes, at: int) -> tuple[float, int]:
    """Return a decimal number, or NaN if there are no digits, and the place after it."""
    sign = -1.0 if data[at] == _MINUS else 1.0
    at += int(data[at] == _MINUS or data[at] == PLUS)
    digits, n_digits, exponent, fraction = 0, 0, 0, 0
    while ZERO <= data[at] <= NINE or (data[at] == DOT and not fraction):
        if data[at] == DOT:
            fraction = 1
        elif digits < 10**17:
            digits, n_digits, exponent = 10 * digits + _DIGITS[data[at]], n_digits + 1, exponent - fraction
        else:
            exponent += 1 - fraction
        at += 1
    if not n_digits:
        return np.nan, at
    if data[at] | _LOWER_CASE == _E:
        first = at + 1 + int(data[at + 1] == _MINUS or data[at + 1] == PLUS)
        power, end = _whole_number(data, first)
        if end > first:
            exponent, at = exponent + (-power if data[at + 1] == _MINUS else power), end
    if not exponent:
        return sign * digits, at
    scale = _POWERS[min(abs(exponent), len(_POWERS) - 1)]
    return sign * (digits * scale if exponent > 0 else digits / scale), at


@portable
def _is_field_end(data: Bytes, at: int) -> bool:
    return data[at] == COLON or data[at] == TAB or is_line_end(data, at)


@portable
def is_line_end(data: Bytes, at: int) -> bool:
    return data[at] == NEWLINE or (data[at] == _RETURN and data[at + 1] == NEWLINE)
