"""The compiled parser of BCF 2 records. It checks every length in a record before it follows it."""

import numpy as np

from rarescan.array_types import Bytes, Indices, Ints, Singles
from rarescan.io.genotypes import calls as slot
from rarescan.io.genotypes.calls import (
    ABSENT,
    AT,
    BAD_DOSAGE,
    BAD_POSITION,
    BAD_QUALITY,
    DONE,
    HAS_DOSAGES,
    MALFORMED,
    MASKED,
    MISSING,
    NEW_CONTIG,
    NO_BACKGROUND,
    NO_GENOTYPES,
    POLYPLOID,
    add_rows,
    may_be_haploid,
    sample_dosage,
)
from rarescan.io.genotypes.simd import EVERY_BYTE, skip_matches
from rarescan.jit import cpu_kernel, portable

FIXED_BYTES = 32
"""Two lengths, contig, position, span, quality, and the numbers of INFO fields, alleles, samples, FORMATs."""

# Rows and columns of the `fields` array. The caller sets KEY, to -1 for a field that is not wanted.
GT, DS, GQ, DP = range(4)
KEY, _KIND, _COUNT, _WIDTH, _START = range(5)

_INT8, _INT32, _FLOAT, CHAR = 1, 3, 5, 7
_FLOAT_END = 0x7F800002
_TAB, _COMMA, _DOT, _ZERO, _SPACE = b"\t,.0 "


@cpu_kernel
def parse_bcf(
    data: Bytes,
    stop: int,
    fields: Ints,
    has_gaps: bool,
    contig: int,
    site: Bytes,
    contig_bytes: int,
    state: Ints,
    found: Indices,
    rows: Ints,
    text: Bytes,
    samples: Indices,
    calls: Bytes,
) -> int:
    """Add the rows of the records in `data[state[AT]:stop]`, until one needs the caller; return the reason.

    `site` starts with the name of contig number `contig`, and has room for `2 * len(data)` more bytes.
    `has_gaps` says that what follows a record's last wanted field may not have been inflated.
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
        if not state[slot.FIRST_POSITION] <= position <= state[slot.LAST_POSITION]:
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

        _, count, width, at = typed_vector(data, at, shared_end)
        if at < 0 or at + count * width > shared_end:
            return MALFORMED
        state[slot.FAILS_FILTER] = count > 1 or unsigned(data, at, count * width) != 0  # PASS is number 0.
        state[slot.SITE], state[slot.ALTS], state[slot.SITE_END] = 0, alts, site_end
        if not _locate_fields(data, shared_end, end, n_fields, n_samples, has_gaps, fields):
            return MALFORMED

        has_gt = fields[GT, _COUNT] > 0 and fields[GT, _KIND] <= _INT32
        has_dosages = fields[DS, _COUNT] > 0 and not (state[slot.HARD_CALLS] and has_gt)
        for field in range(DS if has_dosages else GQ, len(fields)):
            if fields[field, _COUNT] and fields[field, _KIND] == CHAR:
                return BAD_DOSAGE if field == DS else BAD_QUALITY
        n_found, background, problem = 0, 0, 0 if has_gt or has_dosages else NO_GENOTYPES
        if not problem:
            ploidy = fields[GT, _COUNT] if has_gt else 0
            width, at = fields[GT, _WIDTH], fields[GT, _START]
            background = int(
                ploidy == 2 and _allele(data, at, width) == 1 == _allele(data, at + width, width)
            )
            background = NO_BACKGROUND if has_dosages else background
            n_found = _find_calls(data, at, ploidy, width, background, fields, state, found)
        if n_found < 0:
            n_found, background, problem = 0, 0, POLYPLOID

        state[slot.NEXT_RECORD], state[slot.HAS_GT] = end, has_gt
        state[slot.MAY_BE_HAPLOID] = may_be_haploid(position, state)
        status = add_rows(site, found, n_found, background, problem, state, rows, text, samples, calls)
        if status == DONE or status == HAS_DOSAGES:  # noqa: SIM109
            lacks_gq = state[slot.MIN_GQ] > 0 and not fields[GQ, _COUNT]
            state[slot.N_LACKING_QUALITY] += lacks_gq or (state[slot.MIN_DP] > 0 and not fields[DP, _COUNT])
        if status != DONE:
            return status
        state[AT] = end
    return DONE


@cpu_kernel
def read_binary_dosages(
    data: Bytes,
    fields: Ints,
    found: Indices,
    allele: int,
    n_alts: int,
    haploid_site: bool,
    values: Singles,
) -> int:
    """Like `read_text_dosages`, for the record that `parse_bcf` stopped at."""
    count, width, n_unusable = fields[DS, _COUNT], fields[DS, _WIDTH], 0
    list_end = _FLOAT_END if fields[DS, _KIND] == _FLOAT else (1 << (8 * width - 1)) + 1
    for sample in range(len(found)):
        at, n_values = fields[DS, _START] + sample * count * width, count
        while n_values > 1 and unsigned(data, at + (n_values - 1) * width, width) == list_end:
            n_values -= 1
        written = _value(data, fields, DS, sample, allele - 1 if n_values == n_alts else 0)
        if n_values != n_alts:
            n_unusable += int(allele == 1 and (n_values > 1 or written == written))
            written = np.nan
        values[sample] = sample_dosage(written, found[sample, 1], found[sample, 2], allele, haploid_site)
        if values[sample] != values[sample]:
            return -1
    return n_unusable


@portable
def _locate_fields(
    data: Bytes, at: int, end: int, n_fields: int, n_samples: int, has_gaps: bool, fields: Ints
) -> bool:
    """Fill in `fields` from a record's FORMAT part, and tell whether that is well formed."""
    n_left = 0
    for field in range(len(fields)):
        fields[field, _COUNT] = fields[field, _START] = 0
        n_left += int(fields[field, KEY] >= 0)
    for _ in range(n_fields):
        if has_gaps and not n_left:
            return True
        _, count, width, at = typed_vector(data, at, end)
        if at < 0 or count != 1 or width == 0 or at + width > end:
            return False
        key = _signed(data, at, width)
        kind, count, width, at = typed_vector(data, at + width, end)
        if at < 0 or key < 0 or at + n_samples * count * width > end:
            return False
        for field in range(len(fields)):
            if key == fields[field, KEY] and not fields[field, _START]:
                fields[field, _KIND], fields[field, _COUNT] = kind, count
                fields[field, _WIDTH], fields[field, _START] = width, at
                n_left -= 1
        at += n_samples * count * width
    return at == end


@portable
def _find_calls(
    data: Bytes,
    start: int,
    ploidy: int,
    width: int,
    background: int,
    fields: Ints,
    state: Ints,
    found: Indices,
) -> int:
    """List the calls that are not homozygous `background`; return their number, or -1 if one is polyploid."""
    n_samples = len(found)
    stop = start + n_samples * ploidy * width
    unphased = 2 * (background + 1) * EVERY_BYTE
    has_quality = fields[GQ, _COUNT] > 0 or fields[DP, _COUNT] > 0
    skips = width == 1 and ploidy == 2 and background != NO_BACKGROUND
    n_found = sample = 0
    unusual = low_gq = low_dp = -1  # The next samples that need a closer look.
    while sample < n_samples:
        if skips:
            if unusual < sample:
                at = skip_matches(data, start + 2 * sample, stop, unphased, unphased + EVERY_BYTE)
                unusual = (at - start) >> 1
            if low_gq < sample:
                low_gq = _next_low(data, fields, GQ, sample, n_samples, state[slot.MIN_GQ])
            if low_dp < sample:
                low_dp = _next_low(data, fields, DP, sample, n_samples, state[slot.MIN_DP])
            sample = min(unusual, min(low_gq, low_dp))
            if sample == n_samples:
                break
        at = start + sample * ploidy * width
        first = _allele(data, at, width) if ploidy else MISSING
        second = MISSING
        if ploidy == 1:
            second = ABSENT
        elif ploidy > 1:
            second = _allele(data, at + width, width)
        if ploidy > 2 and _allele(data, at + 2 * width, width) != ABSENT:
            return -1
        if has_quality and (first >= 0 or second >= 0 or background == NO_BACKGROUND):
            for field in range(GQ, len(fields)):
                least = state[slot.MIN_GQ if field == GQ else slot.MIN_DP]
                if fields[field, _COUNT] and _value(data, fields, field, sample, 0) < least:
                    first = second = MASKED
        found[n_found, 0], found[n_found, 1], found[n_found, 2] = sample, first, second
        # The entry is always written, and kept only if it counts. That spares the inner loop a branch.
        n_found += int(first != background or (second != background and second != ABSENT))
        sample += 1
    return n_found


@portable
def _next_low(data: Bytes, fields: Ints, field: int, sample: int, n_samples: int, least: int) -> int:
    """Return the first sample from `sample` whose value may be under `least`, or the number of samples."""
    if not fields[field, _COUNT]:
        return n_samples
    start, step = fields[field, _START], fields[field, _COUNT] * fields[field, _WIDTH]
    # An integer is at least its lowest byte. One that is negative or missing has its top bit set.
    top, is_whole = fields[field, _WIDTH] - 1, fields[field, _KIND] != _FLOAT
    while is_whole and sample < n_samples and data[start + sample * step] >= least:
        if data[start + sample * step + top] > 127:
            break
        sample += 1
    return sample


@portable
def _value(data: Bytes, fields: Ints, field: int, sample: int, index: int) -> float:
    """Return one of a sample's numbers, or NaN if it is missing or past the end of the list."""
    width = fields[field, _WIDTH]
    at = fields[field, _START] + (sample * fields[field, _COUNT] + index) * width
    if fields[field, _KIND] == _FLOAT:  # Both marks are NaNs.
        return np.float64(np.uint32(unsigned(data, at, 4)).view(np.float32))
    value = _signed(data, at, width)
    return np.nan if value <= 1 - (1 << (8 * width - 1)) else float(value)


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
    if _INT8 <= kind <= _INT32:
        width = 1 << (kind - 1)
    elif kind == _FLOAT:
        width = 4
    else:
        width = 1 if kind == CHAR else 0
    return kind, count, width, at if count == 0 or (count > 0 and width) else -1


@portable
def unsigned(data: Bytes, at: int, width: int) -> int:
    """Return a little-endian integer of up to four bytes."""
    if width == 1:
        return np.int64(data[at])  # type: ignore[return-value]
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
