"""Comparing 64 bytes at once, which is how the readers skip the samples that carry nothing.

Each function is defined in plain Python, and replaced by vector instructions when compiled. The code is
LLVM's generic vector form, so it suits any little-endian processor.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from rarescan.array_types import Bytes
from rarescan.jit import portable

WIDTH = 64
EVERY_BYTE = 0x01010101
"""Multiplies a byte into a pattern."""


def mismatch_mask(data: Bytes, at: int, pattern: int, other: int) -> int:
    """Return a signed 64-bit mask of the bytes of `data[at:at + WIDTH]` that match neither pattern.

    A pattern is four bytes, lowest first, and repeats. The caller must keep the slice in bounds.
    """
    window = data[at : at + WIDTH].reshape(WIDTH // 4, 4)
    first, second = np.array([[pattern], [other]], "<u4").view(np.uint8)
    return int(np.packbits((window != first) & (window != second), bitorder="little").view("<i8")[0])


def lowest_bit(mask: int) -> int:
    """Return the index of the lowest set bit of a mask that is not zero."""
    return (mask & -mask).bit_length() - 1


@overload(mismatch_mask)
def _compile_mismatch_mask(data: Any, at: Any, pattern: Any, other: Any) -> Any:
    def compiled(data: Any, at: Any, pattern: Any, other: Any) -> Any:
        # Optimised away, except that NUMBA_BOUNDSCHECK=1 then covers the vector load too.
        data[at + WIDTH - 1]
        return _mismatch_mask(data, at, pattern, other)  # type: ignore[call-arg]

    return compiled


@overload(lowest_bit)
def _compile_lowest_bit(mask: Any) -> Any:
    def compiled(mask: Any) -> Any:
        return _lowest_bit(mask)  # type: ignore[call-arg]

    return compiled


@intrinsic
def _mismatch_mask(typing_context: Any, data: Any, at: Any, pattern: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        octets, words = ir.VectorType(ir.IntType(8), WIDTH), ir.VectorType(ir.IntType(32), WIDTH // 4)
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), octets.as_pointer())
        window = builder.load(address, align=1)
        differs = []
        for word in arguments[2:]:
            lane = builder.insert_element(words(None), word, ir.IntType(32)(0))
            repeated = builder.shuffle_vector(lane, lane, words(None))
            differs.append(builder.icmp_unsigned("!=", window, builder.bitcast(repeated, octets)))
        return builder.bitcast(builder.and_(*differs), ir.IntType(WIDTH))

    return numba.int64(data, numba.int64, numba.uint32, numba.uint32), generate


@intrinsic
def _lowest_bit(typing_context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return numba.int64(numba.int64), generate


@portable
def skip_matches(data: Bytes, at: int, stop: int, pattern: int, other: int) -> int:
    """Return the first place from `at` that matches neither pattern, or one within `WIDTH` of `stop`."""
    while at + WIDTH <= stop:
        mask = mismatch_mask(data, at, pattern, other)
        if mask:
            return at + lowest_bit(mask)
        at += WIDTH
    return at
