"""A cache line of numbers in a register, for CPU loops whose running sums numba would keep in memory.

The code is LLVM's generic vector form, so it suits any processor. Nothing here checks bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model
from numpy.typing import NDArray

WIDTH, SINGLES_WIDTH = 8, 16
"""How many doubles a vector holds, and how many singles."""

intrinsic: Any = extending.intrinsic  # Its annotations ask callers for the typing context.


class _Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"rarescan.vector({element})")

    @property
    def in_llvm(self) -> Any:
        if self.element == types.float64:
            return ir.VectorType(ir.DoubleType(), WIDTH)
        return ir.VectorType(ir.FloatType(), SINGLES_WIDTH)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.in_llvm)


def aligned_zeros(rows: int, columns: int, dtype: type) -> NDArray[Any]:
    """Return a table that starts on a cache line."""
    size = np.dtype(dtype).itemsize
    buffer: NDArray[Any] = np.zeros(rows * columns + 64 // size, dtype)
    start = -buffer.ctypes.data % 64 // size
    return buffer[start : start + rows * columns].reshape(rows, columns)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _Vector(array_type.dtype).in_llvm.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """Return a vector of a contiguous array, from the flat `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return _Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector to a contiguous array, from the flat `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.intp, vector), generate


@intrinsic
def add_scaled(typing_context: Any, total: Any, factor: Any, vector: Any) -> Any:
    """Return total + factor * vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector_type, word = total.in_llvm, ir.IntType(32)
        first = builder.insert_element(vector_type(ir.Undefined), arguments[1], word(0))
        factors = builder.shuffle_vector(
            first, first, ir.VectorType(word, vector_type.count)([0] * vector_type.count)
        )
        name = f"llvm.fmuladd.v{vector_type.count}f{total.element.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector_type, [vector_type] * 3), name
        )
        return builder.call(function, [factors, arguments[2], arguments[0]])

    return total(total, total.element, vector), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask for the flat `index` of a contiguous array to be brought into the second cache. It may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *arguments), cgutils.voidptr_t)
        word = ir.IntType(32)
        function = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word]),
            "llvm.prefetch.p0",
        )
        builder.call(
            function, [address, word(0), word(2), word(1)]
        )  # For reading, into the second cache, as data.

    return types.void(array, types.intp), generate
