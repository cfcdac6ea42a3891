"""The compiled decoder of PLINK's two-bit genotypes."""

import numpy as np

from rarescan.array_types import Bytes, Flags, Indices, Ints
from rarescan.io.genotypes.block import MISSING_CALL
from rarescan.io.genotypes.simd import EVERY_BYTE, WIDTH, lowest_bit, mismatch_mask
from rarescan.jit import cpu_kernel

# Codes 0 to 3 mean two copies of the first allele (ALT), missing, one copy and none. These integers are
# tables with the call for each code in two bits.
_ALT_CALLS = 2 | MISSING_CALL << 2 | 1 << 4 | 0 << 6
_REF_CALLS = 0 | MISSING_CALL << 2 | 1 << 4 | 2 << 6

_N_PROBES = 128


@cpu_kernel
def decode_bed(
    data: Bytes,
    n_samples: int,
    wanted: Flags,
    indptr: Ints,
    counts_ref: Flags,
    samples: Indices,
    calls: Bytes,
) -> int:
    """Decode one variant for each of `wanted`, while there is room, and return how many were done.

    Entries go from `indptr[0]` on, and a variant that is not wanted gets none. `data` must have `WIDTH`
    spare bytes after the last variant.
    """
    row_bytes = (n_samples + 3) >> 2
    n_entries = indptr[0]
    for row in range(len(wanted)):
        if n_entries + 4 * row_bytes > len(samples):
            return row
        start = row * row_bytes

        # A spread of samples tells which allele is the rarer, except near 50% where it does not matter.
        excess_alt = 0
        for sample in range(0, n_samples, 1 + n_samples // _N_PROBES):
            code = (np.int64(data[start + (sample >> 2)]) >> 2 * (sample & 3)) & 3
            excess_alt += int(code == 0) - int(code == 3)
        counts_ref[row] = excess_alt > 0
        table, background = (_REF_CALLS, 0) if excess_alt > 0 else (_ALT_CALLS, 0xFF * EVERY_BYTE)

        if not wanted[row]:
            indptr[row + 1] = n_entries
            continue
        for offset in range(0, row_bytes, WIDTH):
            mask = mismatch_mask(data, start + offset, background, background)
            while mask:
                byte = offset + lowest_bit(mask)
                if byte >= row_bytes:
                    break
                mask &= mask - 1
                codes = np.int64(data[start + byte])
                for i in range(4):
                    call = (table >> 2 * ((codes >> 2 * i) & 3)) & 3
                    samples[n_entries], calls[n_entries] = 4 * byte + i, call
                    n_entries += int(call != 0)  # Keeps the entry, without a branch.
        while n_entries > indptr[row] and samples[n_entries - 1] >= n_samples:  # The last byte's padding.
            n_entries -= 1
        indptr[row + 1] = n_entries
    return len(wanted)
