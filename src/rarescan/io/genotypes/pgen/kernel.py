"""The compiled decoder of a PGEN record's main track, which holds the hard calls of REF against ALT.

See the PGEN specification, "Difflists" and "Main data track". A sample's code is its copies of ALT, or 3 for no
call, as in `Block.calls`. No length, count or sample in a record is trusted.
"""

from typing import Any

import numpy as np

from rarescan.array_types import Bytes, Flags, Indices, Ints
from rarescan.io.genotypes.block import MISSING_CALL
from rarescan.io.genotypes.simd import lowest_bit
from rarescan.jit import cpu_kernel, portable

# Bits of a record's type.
MAIN_TRACK, MULTIALLELIC, DOSAGES = 0x07, 0x08, 0x60
# Forms of the main track. The last four list the samples that differ from one code, `form - SPARSE_REF`.
TWO_BIT, ONE_BIT, LD, LD_INVERTED, SPARSE_REF, RESERVED, SPARSE_ALT, SPARSE_MISSING = range(8)

# In place of the index of a row's record.
NO_ENTRIES, NOT_DECODED = -1, -2

_GROUP, _LONGEST_VARINT = 64, 5
SPARE_BYTES = _GROUP * _LONGEST_VARINT + 8
"""After the last record. A difflist is checked against its record's end once a group."""

_CORRUPT = -1
_N_PROBES = 128
_LOW_BITS = 0x5555555555555555
# Tables with the call for each code in two bits.
_ALT_CALLS = 0 | 1 << 2 | 2 << 4 | MISSING_CALL << 6
_REF_CALLS = 2 | 1 << 2 | 0 << 4 | MISSING_CALL << 6

_int64: Any = np.int64
_index: Any = np.uint64
"""An unsigned index spares the compiled code a test for counting from the end."""


@cpu_kernel
def decode_pgen(
    data: Bytes,
    types: Bytes,
    starts: Ints,
    stops: Ints,
    bases: Ints,
    n_samples: int,
    wanted: Ints,
    indptr: Ints,
    counts_ref: Flags,
    samples: Indices,
    calls: Bytes,
) -> tuple[int, bool]:
    """Decode a row for each record in `wanted`. Return how many were done, and whether the next is corrupt.

    Entries go from `indptr[0]` on. It stops at `NOT_DECODED`, and when `n_samples` more might not fit.
    """
    # Two bits a sample, of the row at hand and of the base that was needed last.
    words, base_words = np.empty((n_samples + 31) >> 5, np.int64), np.empty((n_samples + 31) >> 5, np.int64)
    codes, base_codes, held_base = words.view(np.uint8), base_words.view(np.uint8), -1
    for row, record in enumerate(wanted):
        end = indptr[row]
        if record == NOT_DECODED or end + n_samples > len(samples):
            return row, False
        if record == NO_ENTRIES:
            indptr[row + 1], counts_ref[row] = end, False
            continue
        # The room for this row's entries also serves to hold difflists.
        listed, values = samples[end:], calls[end:]
        form, at, stop = types[record] & MAIN_TRACK, starts[record], stops[record]
        if form in (SPARSE_REF, SPARSE_ALT):
            counts_ref[row] = form == SPARSE_ALT
            at, count = _read_difflist(data, at, stop, n_samples, listed, values)
            count = _codes_to_calls(listed, values, count, counts_ref[row])
        else:
            base = bases[record]
            if base == record or base != held_base:
                base_form, held_base = types[base] & MAIN_TRACK, base
                at = _unpack(
                    data, starts[base], stops[base], base_form, n_samples, base_codes, listed, values
                )
                if at == _CORRUPT:
                    return row, True
            for word in range(len(words)):
                words[word] = base_words[word]
            if base != record:
                at = _apply_difflist(data, starts[record], stop, n_samples, codes, listed, values)
            count, mostly_two = _list_codes(words, n_samples, listed, values)
            counts_ref[row] = mostly_two != (form == LD_INVERTED)
        # Other tracks, such as phase, may follow the main one. If there is none, nothing may be left over.
        if at == _CORRUPT or (types[record] == form and at != stop):
            return row, True
        indptr[row + 1] = end + count
    return len(wanted), False


@portable
def _read_difflist(
    data: Bytes, at: int, stop: int, n_samples: int, listed: Indices, values: Bytes
) -> tuple[int, int]:
    """Fill `listed` with rising samples and `values` with their codes. Return the list's end, and its length."""
    count, firsts = _varint(data, at)
    if firsts > stop or count > n_samples:
        return _CORRUPT, 0
    if count == 0:
        return firsts, 0
    # The first sample of each group, the sizes of all groups but the last, the codes, and the other samples' gaps.
    n_groups = (count + _GROUP - 1) // _GROUP
    width = 1 + int(n_samples >= 1 << 8) + int(n_samples >= 1 << 16)
    packed = firsts + n_groups * width + n_groups - 1
    at = packed + ((count + 3) >> 2)
    sample = -1
    for group in range(n_groups):
        if at > stop:
            return _CORRUPT, 0
        first = 0
        for byte in range(width):
            first |= _int64(data[firsts + group * width + byte]) << 8 * byte
        least_gap, sample = first - sample, first
        listed[group * _GROUP] = sample
        for entry in range(group * _GROUP + 1, min((group + 1) * _GROUP, count)):
            low, high = _int64(data[_index(at)]), _int64(data[_index(at + 1)])
            if low & high & 0x80:
                gap, at = _varint(data, at)
            else:  # One byte or two, without a branch: which it is cannot be predicted.
                gap = (low & 0x7F) | (high << 7 & -(low >> 7))
                at += 1 + (low >> 7)
            least_gap = min(least_gap, gap)
            sample += gap
            listed[_index(entry)] = sample
        if least_gap < 1 or sample >= n_samples or at > stop:
            return _CORRUPT, 0
    for byte in range(count >> 2):
        four = data[_index(packed + byte)]
        for i in range(4):
            values[_index(4 * byte + i)] = four >> 2 * i & 3
    for entry in range(count & ~3, count):
        values[entry] = data[packed + (entry >> 2)] >> 2 * (entry & 3) & 3
    return at, count


@portable
def _varint(data: Bytes, at: int) -> tuple[int, int]:
    """Return a number in base 128 and its end. One that is too long comes out as more than any sample."""
    value = 0
    for byte in range(_LONGEST_VARINT):
        value |= (_int64(data[at + byte]) & 0x7F) << 7 * byte
        if data[at + byte] < 0x80:
            return value, at + byte + 1
    return 1 << 7 * _LONGEST_VARINT, at + _LONGEST_VARINT


@portable
def _codes_to_calls(listed: Indices, values: Bytes, count: int, counts_ref: bool) -> int:
    """Turn a difflist into entries, in place, and return their number."""
    if counts_ref:
        for entry in range(count):
            values[entry] ^= (~values[entry] & 1) << 1  # Swaps 0 and 2.
    has_zero = False
    for entry in range(count):
        has_zero |= values[entry] == 0
    if not has_zero:
        return count
    kept = 0
    for entry in range(count):
        listed[kept], values[kept] = listed[entry], values[entry]
        kept += int(values[kept] != 0)
    return kept


@portable
def _unpack(
    data: Bytes, at: int, stop: int, form: int, n_samples: int, codes: Bytes, listed: Indices, values: Bytes
) -> int:
    """Fill `codes` from a main track that is not LD-compressed, and return the track's end."""
    if form == TWO_BIT:
        n_bytes = (n_samples + 3) >> 2
        if at + n_bytes > stop:
            return _CORRUPT
        for byte in range(n_bytes):
            codes[byte] = data[_index(at + byte)]
        return at + n_bytes
    if form == ONE_BIT:
        # A byte names the two commonest codes, as four times the lower plus their difference.
        n_bytes, lower, difference = (n_samples + 7) >> 3, _int64(data[at]) >> 2, _int64(data[at]) & 3
        if at + 1 + n_bytes > stop or difference == 0 or lower + difference > 3:
            return _CORRUPT
        for byte in range(n_bytes):
            bits = _int64(data[_index(at + 1 + byte)])
            bits = (bits | bits << 4) & 0x0F0F
            bits = (bits | bits << 2) & 0x3333
            bits = (bits | bits << 1) & 0x5555
            eight = lower * 0x5555 + difference * bits
            codes[2 * byte], codes[2 * byte + 1] = eight & 0xFF, eight >> 8
        at += 1 + n_bytes
    elif form >= SPARSE_REF and form != RESERVED:
        for byte in range(len(codes)):
            codes[byte] = (form - SPARSE_REF) * 0x55
    else:
        return _CORRUPT
    return _apply_difflist(data, at, stop, n_samples, codes, listed, values)


@portable
def _apply_difflist(
    data: Bytes, at: int, stop: int, n_samples: int, codes: Bytes, listed: Indices, values: Bytes
) -> int:
    at, count = _read_difflist(data, at, stop, n_samples, listed, values)
    for entry in range(count):
        byte, shift = _index(listed[entry] >> 2), 2 * (listed[entry] & 3)
        codes[byte] = _int64(codes[byte]) & ~(3 << shift) | _int64(values[entry]) << shift
    return at


@portable
def _list_codes(words: Ints, n_samples: int, listed: Indices, values: Bytes) -> tuple[int, bool]:
    """List the entries of the rarer allele. Return their number, and whether 2 is a commoner code than 0."""
    excess = 0
    for sample in range(0, n_samples, 1 + n_samples // _N_PROBES):
        code = words[sample >> 5] >> 2 * (sample & 31) & 3
        excess += int(code == 2) - int(code == 0)
    table, background = (_REF_CALLS, ~_LOW_BITS) if excess > 0 else (_ALT_CALLS, 0)
    count = 0
    for word in range(len(words)):
        codes = words[word]
        differs = codes ^ background
        mask = (differs | differs >> 1) & _LOW_BITS
        if word == n_samples >> 5:  # The last word's padding.
            mask &= (1 << 2 * (n_samples & 31)) - 1
        while mask:
            shift = lowest_bit(mask)
            mask &= mask - 1
            listed[_index(count)] = 32 * word + (shift >> 1)
            values[_index(count)] = table >> 2 * (codes >> shift & 3) & 3
            count += 1
    return count, excess > 0
