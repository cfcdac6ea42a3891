"""The compiled parser of VCF records.

The text always ends in a newline, and every byte-by-byte loop stops at one: that keeps reads in bounds.
"""

import numpy as np

from rarescan.array_types import Bytes, Indices, Ints
from rarescan.io.genotypes import calls as slot
from rarescan.io.genotypes.calls import (
    AT,
    BAD_POSITION,
    DONE,
    HAS_DOSAGES,
    MALFORMED,
    NEW_CONTIG,
    NO_BACKGROUND,
    NO_GENOTYPES,
    POLYPLOID,
    add_rows,
    may_be_haploid,
)
from rarescan.io.genotypes.simd import EVERY_BYTE, WIDTH, mismatch_mask
from rarescan.io.genotypes.vcf.fields import (
    COLON,
    DOT,
    NEWLINE,
    NINE,
    PLUS,
    TAB,
    ZERO,
    find_calls,
    find_plain_calls,
    is_line_end,
)
from rarescan.jit import cpu_kernel, portable

_ONE, _P, _A, _S = b"1PAS"
_GT, _DS, _GQ, _DP = (int.from_bytes(key, "big") for key in (b"GT", b"DS", b"GQ", b"DP"))


@cpu_kernel
def parse_vcf(
    data: Bytes,
    stop: int,
    contig: Bytes,
    state: Ints,
    found: Indices,
    rows: Ints,
    text: Bytes,
    samples: Indices,
    calls: Bytes,
) -> int:
    """Add the rows of the lines in `data[state[AT]:stop]`, until one needs the caller; return the reason."""
    while state[AT] < stop:
        start = state[AT]
        if is_line_end(data, start):
            state[AT] = _next_line(data, start, stop)
            continue

        at = _field_end(data, start)
        if data[at] != TAB or at == start:
            return MALFORMED
        if at - start != len(contig):
            return NEW_CONTIG
        for i in range(len(contig)):
            if data[start + i] != contig[i]:
                return NEW_CONTIG

        digits = at + 1
        while (data[digits] == ZERO or data[digits] == PLUS) and ZERO <= data[digits + 1] <= NINE:
            digits += 1
        padding = digits - at - 1
        at = digits
        position = 0
        while ZERO <= data[at] <= NINE and at < digits + 18:
            position = 10 * position + np.int64(data[at]) - ZERO  # type: ignore[assignment]
            at += 1
        if at == digits or data[at] != TAB:
            return BAD_POSITION
        if not state[slot.FIRST_POSITION] <= position <= state[slot.LAST_POSITION]:
            state[AT] = _next_line(data, at, stop)
            continue
        if padding:  # Write POS as a plain integer by moving CHROM up to its first digit.
            for i in range(len(contig), -1, -1):
                data[start + padding + i] = data[start + i]
            start = state[AT] = start + padding

        field = at
        for column in range(2, 9):
            field = at + 1
            at = _field_end(data, field)
            if data[at] != TAB:
                return MALFORMED
            if column == 4:
                state[slot.SITE], state[slot.ALTS], state[slot.SITE_END] = start, field, at
            elif column == 6:
                state[slot.FAILS_FILTER] = not _passes(data, field, at)
        state[slot.MAY_BE_HAPLOID] = may_be_haploid(position, state)

        keys = gt, ds, gq, dp, n_fields = _read_format(data, field, at, state)
        # The first sample hints at whether REF is the rare allele. A wrong guess only costs time.
        background = int(gt == 0 and at + 3 < stop and data[at + 1] == _ONE and data[at + 3] == _ONE)
        if ds >= 0:
            background = NO_BACKGROUND
        n_found = n_read = 0
        if gt == 0 and n_fields == 1:
            n_found, n_read, at = find_plain_calls(data, at, stop, background, found)
        status, n_found, ploidy, at = find_calls(
            data, at, stop, keys, background, state, found, n_found, n_read
        )
        if status != DONE:
            return status
        problem = 0
        if ploidy > 2:
            problem = POLYPLOID
        elif ploidy == 0 and ds < 0:
            problem = NO_GENOTYPES
        if problem:
            n_found = background = 0

        state[slot.NEXT_RECORD], state[slot.HAS_GT] = at + 1, ploidy > 0
        status = add_rows(data, found, n_found, background, problem, state, rows, text, samples, calls)
        if status == DONE or status == HAS_DOSAGES:  # noqa: SIM109
            lacking = (state[slot.MIN_GQ] > 0 and gq < 0) or (state[slot.MIN_DP] > 0 and dp < 0)
            state[slot.N_LACKING_QUALITY] += lacking
        if status != DONE:
            return status
        state[AT] = at + 1
    return DONE


@portable
def _read_format(data: Bytes, at: int, stop: int, state: Ints) -> tuple[int, int, int, int, int]:
    """Return the `keys` that `find_calls` takes."""
    gt = ds = gq = dp = -1
    n_fields = 0
    while at <= stop:
        end = at
        while end < stop and data[end] != COLON:
            end += 1
        key = 256 * np.int64(data[at]) + np.int64(data[at + 1]) if end - at == 2 else 0
        gt = n_fields if key == _GT and gt < 0 else gt
        ds = n_fields if key == _DS and ds < 0 else ds
        gq = n_fields if key == _GQ and gq < 0 and state[slot.MIN_GQ] else gq
        dp = n_fields if key == _DP and dp < 0 and state[slot.MIN_DP] else dp
        n_fields += 1
        at = end + 1
    return gt, -1 if state[slot.HARD_CALLS] and gt >= 0 else ds, gq, dp, n_fields


@portable
def _passes(data: Bytes, at: int, stop: int) -> bool:
    if stop - at == 4:
        return data[at] == _P and data[at + 1] == _A and data[at + 2] == _S and data[at + 3] == _S
    return stop == at or (stop - at == 1 and data[at] == DOT)


@portable
def _field_end(data: Bytes, at: int) -> int:
    while data[at] != TAB and data[at] != NEWLINE:
        at += 1
    return at


@portable
def _next_line(data: Bytes, at: int, stop: int) -> int:
    newlines = NEWLINE * EVERY_BYTE
    while at + WIDTH <= stop and mismatch_mask(data, at, newlines, newlines) == -1:
        at += WIDTH
    while data[at] != NEWLINE:
        at += 1
    return at + 1
