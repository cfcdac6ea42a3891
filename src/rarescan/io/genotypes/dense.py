"""From a dosage for every sample to the entries of one row."""

from typing import Any

import numpy as np

from rarescan.array_types import Bytes, Indices, Singles
from rarescan.io.genotypes.block import DOSAGE_STEP, MISSING_CALL
from rarescan.io.genotypes.simd import WIDTH, lowest_bit, mismatch_mask
from rarescan.jit import cpu_kernel, portable

NO_CALL = -9.0
"""A missing value in a dense row, as pgenlib writes it."""

_ONE = round(1 / DOSAGE_STEP)
_HARD_CALL_WITHIN = _ONE // 10 + 2
_BIT_A_VALUE = 0x1111111111111111
_BITS_OF_TWO = 0x40000000
_N_PROBES = 128
_AT_ONCE = WIDTH // 4
_TILE = 1024
_COMMON = _N_PROBES // 3
"""Probes that find an entry, from which it is faster to round every value than to look for the entries."""

_int32: Any = np.int32
_index: Any = np.uint64
"""An unsigned index spares the compiled code a test for counting from the end."""


@cpu_kernel
def list_entries(
    values: Singles,
    hard_calls: bool,
    end: int,
    samples: Indices,
    calls: Bytes,
    dosages: Singles,
) -> tuple[int, bool, bool]:
    """Add entries from `end` on. Return the new end, whether they count REF, and whether any is fractional.

    `values` are copies of ALT, or negative for no call. `hard_calls` rounds those near a whole number, and
    makes the rest missing. There must be room for an entry for every sample.
    """
    probes = values[:: 1 + len(values) // _N_PROBES]
    excess_alt, n_zeros, n_twos = 0.0, 0, 0
    for value in probes:
        excess_alt += value - 1.0 if value >= 0 else 0.0
        n_zeros, n_twos = n_zeros + int(value == 0), n_twos + int(value == 2)
    counts_ref = excess_alt > 0
    if len(probes) - (n_twos if counts_ref else n_zeros) < _COMMON:
        end, fractional = _list_rare(values, hard_calls, counts_ref, end, samples, calls, dosages)
        return end, counts_ref, fractional

    # A tile is rounded with vector instructions, and its entries are gathered while it is in cache.
    tile_calls, tile_dosages, fractions = np.empty(_TILE, np.uint8), np.empty(_TILE, np.float32), _int32(0)
    for start in range(0, len(values), _TILE):
        tile = values[start : start + _TILE]
        for i in range(len(tile)):
            steps, tile_calls[i] = _rounded(tile[i], hard_calls, counts_ref)
            tile_dosages[i] = np.float32(steps) * np.float32(DOSAGE_STEP)
            fractions = _int32(fractions | steps)
        for i in range(len(tile)):
            at, call = _index(end), tile_calls[i]
            samples[at], calls[at], dosages[at] = start + i, call, tile_dosages[i]
            end += int(call != 0)  # Keeps the entry, without a branch.
    return end, counts_ref, fractions & (_ONE - 1) != 0


@portable
def _list_rare(
    values: Singles,
    hard_calls: bool,
    counts_ref: bool,
    end: int,
    samples: Indices,
    calls: Bytes,
    dosages: Singles,
) -> tuple[int, bool]:
    n_samples, fractions = len(values), 0
    octets, background = values.view(np.uint8), _BITS_OF_TWO if counts_ref else 0
    for start in range(0, n_samples, _AT_ONCE):
        if start + _AT_ONCE <= n_samples:
            mask = mismatch_mask(octets, 4 * start, background, background)
        else:
            mask = (1 << 4 * (n_samples - start)) - 1
        mask = (mask | mask >> 1 | mask >> 2 | mask >> 3) & _BIT_A_VALUE
        while mask:
            sample = start + (lowest_bit(mask) >> 2)
            mask &= mask - 1
            steps, call = _rounded(values[sample], hard_calls, counts_ref)
            fractions |= steps
            samples[end], calls[end], dosages[end] = sample, call, steps * DOSAGE_STEP
            end += int(call != 0)
    return end, fractions & (_ONE - 1) != 0


@portable
def _rounded(value: float, hard_calls: bool, counts_ref: bool) -> tuple[int, int]:
    """Return the copies of the counted allele in units of `DOSAGE_STEP`, and the call."""
    missing = not value >= 0
    steps = _int32(min(0.0 if missing else value * float(_ONE) + 0.5, 2.0 * _ONE))
    if hard_calls:
        whole = _int32((steps + _ONE // 2) & -_ONE)
        missing, steps = missing | (abs(steps - whole) > _HARD_CALL_WITHIN), whole
    steps = _int32(2 * _ONE - steps if counts_ref else steps)
    return steps, MISSING_CALL if missing else int(steps > 0) + int(steps > _ONE)
