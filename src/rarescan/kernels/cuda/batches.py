"""Run a kernel over variants in batches that fit the device's free memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.kernels.cuda.block import LANES, SHARED_BYTES, SIMULATED
from rarescan.kernels.cuda.memory import Memory

MAX_BLOCKS = 2 if SIMULATED else 1024
"""Several for each multiprocessor of the largest GPUs."""
_SHARE = 0.2
"""Of free memory, for a batch's input, and again for its workspace. Other threads need room too."""


def map_arrays(convert: Callable[[Any], Any], value: Any) -> Any:
    """Convert an array, or each array of a named tuple. Numbers pass unchanged."""
    if isinstance(value, tuple):
        return type(value)(*(map_arrays(convert, field) for field in value))
    return value if np.isscalar(value) else convert(value)


def size_of(*bundles: tuple[Any, ...]) -> int:
    return sum(getattr(field, "nbytes", 0) for bundle in bundles for field in bundle)


def make_resident(memory: Memory, bundle: Any) -> Any:
    """Copy arrays to the device for good. Any stream may then read them."""
    try:
        with memory.stream():
            return map_arrays(memory.upload, bundle)
    except MemoryError:
        raise InputError(f"the null model does not fit in the free memory of {memory.name}") from None


class Batch:
    """One attempt at variants `start:stop`, on at most `blocks` blocks."""

    def __init__(self, memory: Memory, stream: Any, start: int, stop: int, blocks: int) -> None:
        self._memory, self._stream = memory, stream
        self.start, self.stop, self.size, self.blocks = start, stop, stop - start, blocks

    def upload(self, value: Any) -> Any:
        return map_arrays(self._memory.upload, value)

    def zeros(self, *shape: int, dtype: DTypeLike = np.float64) -> Any:
        return self._memory.zeros(shape, dtype)

    def run(self, kernel: Any, *arguments: Any, threads: int | tuple[int, int] = LANES) -> Floats:
        """Launch a kernel, and return its last argument once it has finished."""
        views = [map_arrays(self._memory.for_kernel, argument) for argument in arguments]
        kernel[self.blocks, threads, self._stream, SHARED_BYTES](*views)
        return self._memory.download(arguments[-1])


def in_batches(
    memory: Memory,
    attempt: Callable[[Batch], Floats],
    out: Floats,
    *,
    input_bytes: int,
    block_bytes: int,
    blocks_a_variant: int = 1,
) -> Floats:
    """Fill `out`, which has a row a variant. When memory runs out, halve the batch and the grid, and go on."""
    with memory.stream():
        budget = int(_SHARE * memory.free_bytes())
    size = max(len(out) * budget // max(input_bytes + out.nbytes, 1), 1)
    blocks, start = min(max(budget // max(block_bytes, 1), 1), MAX_BLOCKS), 0
    while start < len(out):
        stop = min(start + size, len(out))
        grid = min(blocks, (stop - start) * blocks_a_variant)
        try:
            with memory.stream() as stream:
                out[start:stop] = attempt(Batch(memory, stream, start, stop, grid))
            start = stop
            continue
        except MemoryError:
            if stop - start == grid == 1:
                raise InputError(
                    f"{memory.name} has no memory for even one variant; try fewer --threads"
                ) from None
        memory.release()  # Outside the handler, whose traceback holds the failed batch's arrays.
        size, blocks = max((stop - start) // 2, 1), max(grid // 2, 1)
    return out
