"""Counter-based random numbers (SplitMix64), keyed so that no result depends on the order of work."""

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Ints
from rarescan.jit import cpu_kernel, portable

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_TAB, _LOWER_CASE = 9, 32


@portable
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@portable
def substream(key: np.uint64, index: int) -> np.uint64:
    """Return the key of an independent stream."""
    return _mix(key + (np.uint64(index) + np.uint64(1)) * _GOLDEN)


@portable
def uniform(state: np.uint64) -> tuple[float, np.uint64]:
    """Return a number in [0, 1), and the next state."""
    state = state + _GOLDEN
    return np.int64(_mix(state) >> np.uint64(11)) * 2.0**-53, state


@cpu_kernel
def variant_keys(text: NDArray[np.uint8], offsets: Ints, rows: Ints, seed: np.uint64) -> NDArray[np.uint64]:
    """Hash the seed with the position and alleles in tab-joined `chrom pos id ref alt` rows.

    The chromosome and the ID are left out, because formats spell them differently.
    """
    keys = np.empty(len(rows), np.uint64)
    for index, row in enumerate(rows):
        key, field = substream(seed, 0), 0
        for byte in text[offsets[row] : offsets[row + 1]]:
            field += byte == _TAB
            if field != 0 and (field != 2 or byte == _TAB):
                key = substream(key, byte | _LOWER_CASE)
        keys[index] = key
    return keys
