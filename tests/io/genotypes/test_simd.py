import numpy as np

from rarescan.io.genotypes import simd
from rarescan.jit import cpu_kernel


@cpu_kernel
def compare(data, at, pattern, other):
    mask = simd.mismatch_mask(data, at, pattern, other)
    return mask, simd.lowest_bit(mask) if mask else -1


def test_vector_instructions_match_a_loop_over_bytes():
    data = np.random.default_rng(0).choice(np.uint8([0, 1, 200, 255]), 200)
    first, second = bytes([0, 1, 200, 255]), bytes([255, 1, 0, 0])
    patterns = int.from_bytes(first, "little"), int.from_bytes(second, "little")
    for at in range(len(data) - simd.WIDTH + 1):
        places = [i for i in range(simd.WIDTH) if data[at + i] not in (first[i % 4], second[i % 4])]
        mask, lowest = compare(data, at, *patterns)
        assert (mask % 2**64, lowest) == (sum(1 << i for i in places), places[0])
        assert (simd.mismatch_mask(data, at, *patterns), simd.lowest_bit(mask)) == (mask, lowest)
