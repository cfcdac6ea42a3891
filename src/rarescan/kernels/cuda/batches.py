"""Run a kernel over variants in batches that fit the device's free memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.kernels.cuda.block import LANES, SHARED_BYTES, SIMULATED
from rarescan.kernels.cuda.memory import STREAMS, Memory

MAX_BLOCKS = 2 if SIMULATED else 1024
"""Several for each multiprocessor of the largest GPUs."""
MOST_BYTES = 1 << 28
"""For a batch's input, and again for its workspace."""
_SHARE = 0.25 / STREAMS
"""Of free memory, where that is less. Each stream may be running a batch."""

Number = TypeVar("Number", np.float32, np.float64)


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

    def empty(self, *shape: int, dtype: DTypeLike = np.float64) -> Any:
        return self._memory.empty(shape, dtype)

    def run(self, kernel: Any, *arguments: Any, threads: int | tuple[int, int] = LANES) -> Floats:
        """Launch a kernel, and return its last argument once it has finished."""
        return self._launch(kernel, self.blocks, threads, arguments)

    def run_items(self, kernel: Any, *arguments: Any, items: int, threads: int = LANES) -> Floats:
        """Like `run`, for a kernel that gives each item a thread and has no workspace for each block."""
        return self._launch(kernel, min(max(-(-items // threads), 1), MAX_BLOCKS), threads, arguments)

    def _launch(
        self, kernel: Any, blocks: int, threads: int | tuple[int, int], arguments: tuple[Any, ...]
    ) -> Floats:
        views = [map_arrays(self._memory.for_kernel, argument) for argument in arguments]
        kernel[blocks, threads, self._stream, SHARED_BYTES](*views)
        return self._memory.download(arguments[-1])


def in_batches(
    memory: Memory,
    attempt: Callable[[Batch], Floats],
    out: NDArray[Number],
    *,
    input_bytes: int,
    block_bytes: int,
    blocks_a_variant: int = 1,
) -> NDArray[Number]:
    """Fill `out`, which has a row a variant. When memory runs out, halve the batch and the grid, and go on."""
    if not len(out):
        return out
    budget = min(int(_SHARE * memory.free_bytes()), MOST_BYTES)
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
                    f"{memory.name} has no memory for even one variant; free some, or use --device cpu"
                ) from None
        memory.release()  # Outside the handler, whose traceback holds the failed batch's arrays.
        size, blocks = max((stop - start) // 2, 1), max(grid // 2, 1)
    return out
