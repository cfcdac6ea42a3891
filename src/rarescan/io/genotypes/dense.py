"""From a dosage for every sample to the entries of one row."""

import numpy as np

from rarescan.array_types import Bytes, Indices, Singles
from rarescan.io.genotypes.block import DOSAGE_STEP, MISSING_CALL
from rarescan.io.genotypes.simd import WIDTH, lowest_bit, mismatch_mask
from rarescan.jit import cpu_kernel

NO_CALL = -9.0
"""A missing value in a dense row, as pgenlib writes it."""

_ONE = round(1 / DOSAGE_STEP)
_HARD_CALL_WITHIN = _ONE // 10 + 2
_BIT_A_VALUE = 0x1111111111111111
_BITS_OF_TWO = 0x40000000
_N_PROBES = 128
_AT_ONCE = WIDTH // 4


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
    makes the rest missing.
    """
    n_samples = len(values)
    excess_alt = 0.0
    for sample in range(0, n_samples, 1 + n_samples // _N_PROBES):
        excess_alt += values[sample] - 1.0 if values[sample] >= 0 else 0.0
    counts_ref, fractional = excess_alt > 0, 0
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
            missing = not values[sample] >= 0
            steps = 0 if missing else min(int(values[sample] * float(_ONE) + 0.5), 2 * _ONE)
            if hard_calls:
                whole = (steps + _ONE // 2) // _ONE * _ONE
                missing, steps = missing or abs(steps - whole) > _HARD_CALL_WITHIN, whole
            steps = 2 * _ONE - steps if counts_ref else steps
            fractional |= steps & (_ONE - 1)
            samples[end], dosages[end] = sample, steps * DOSAGE_STEP
            calls[end] = MISSING_CALL if missing else (steps + _ONE - 1) // _ONE
            end += int(missing | (steps > 0))
    return end, counts_ref, fractional != 0
