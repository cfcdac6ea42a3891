"""Device memory and streams: CuPy on a GPU, NumPy under the simulator."""

import functools
import queue
import sys
import threading
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rarescan.kernels.cuda.block import SIMULATED, cuda

STREAMS = 4
"""Batches on the device at once, however many host threads there are."""
_MOST_CACHED_BYTES = 1 << 31
"""Freed memory that is kept for later batches."""
_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation


class Memory(Hashable, Protocol):
    """Allocation raises `MemoryError` when the device is full."""

    name: str

    def stream(self) -> Any:
        """A context in which this thread's work goes to a stream that no other has. Waits for one to be idle,
        gives numba's view of it, and waits for the work on leaving. It must not be nested."""

    def upload(self, array: NDArray[Any]) -> Any: ...

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any: ...

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any: ...

    def download(self, array: Any) -> NDArray[Any]: ...

    def for_kernel(self, array: Any) -> Any:
        """Return the form of a device array that a kernel takes."""

    def free_bytes(self) -> int: ...

    def release(self) -> None:
        """Hand cached memory back to the device."""


@functools.cache
def device_memory() -> Memory:
    return SimulatedMemory() if SIMULATED else CupyMemory()


class CupyMemory:
    """Host threads take turns at a few streams, so copies and kernels overlap, in memory that stays bounded."""

    def __init__(self) -> None:
        import cupy
        import cupyx

        self._cupy, self._cupyx, self._thread = cupy, cupyx, threading.local()
        self.name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["name"].decode()
        # CuPy caches freed memory for each stream, so the one that was used last is used next.
        self._idle_streams: queue.LifoQueue[Any] = queue.LifoQueue()
        for _ in range(STREAMS):
            self._idle_streams.put(cupy.cuda.Stream(non_blocking=True))
        # A small batch has a small grid, of which numba would warn at every launch.
        warnings.filterwarnings(
            "ignore", message=".*Grid size .* will likely result in GPU under-utilization"
        )

    @contextmanager
    def stream(self) -> Iterator[Any]:
        stream, self._thread.staged = self._idle_streams.get(), []
        try:
            with stream:
                try:
                    yield cuda.external_stream(stream.ptr)
                finally:
                    stream.synchronize()
                    self._thread.staged.clear()
            if self._cupy.get_default_memory_pool().free_bytes() > _MOST_CACHED_BYTES:
                self.release()
        finally:
            self._idle_streams.put(stream)

    def upload(self, array: NDArray[Any]) -> Any:
        on_device = self.empty(array.shape, array.dtype)
        if array.size:
            source = self._stage(array)
            # The copy is asynchronous, and CuPy keeps no hold on its source.
            self._thread.staged.append(source)
            on_device.set(source)
        return on_device

    def _stage(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return the array in pinned memory. Without any, the driver copies from ordinary memory."""
        try:
            pinned = self._cupyx.empty_pinned(array.shape, array.dtype)
        except self._cupy.cuda.runtime.CUDARuntimeError as error:
            if error.status != _OUT_OF_MEMORY:
                raise
            return np.ascontiguousarray(array)
        pinned[...] = array
        return pinned

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return self._cupy.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return self._cupy.zeros(shape, dtype)

    def download(self, array: Any) -> NDArray[Any]:
        return array.get()

    def for_kernel(self, array: Any) -> Any:
        # Passed as it is, a CuPy array would go through DLPack twice at every launch.
        return cuda.as_cuda_array(array, sync=False)

    def free_bytes(self) -> int:
        return self._cupy.cuda.runtime.memGetInfo()[0] + self._cupy.get_default_memory_pool().free_bytes()

    def release(self) -> None:
        self._cupy.get_default_memory_pool().free_all_blocks()


class SimulatedMemory:
    name = "CUDA simulator"

    def __init__(self) -> None:
        self._lock = threading.RLock()  # The simulator runs one kernel at a time.
        # Random numbers wrap around on purpose, which NumPy's scalars report and compiled code does not.
        warnings.filterwarnings("ignore", "overflow encountered in scalar", module="rarescan.kernels.random")

    @contextmanager
    def stream(self) -> Iterator[int]:
        with self._lock:
            # The simulator polls its threads in a busy loop, so each barrier costs several thread switches.
            usual = sys.getswitchinterval()
            sys.setswitchinterval(usual / 20)
            try:
                yield 0
            finally:
                sys.setswitchinterval(usual)

    def upload(self, array: NDArray[Any]) -> Any:
        return array.copy()

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return np.full(shape, np.nan, dtype)  # So that reading a cell before writing it shows.

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return np.zeros(shape, dtype)

    def download(self, array: Any) -> NDArray[Any]:
        return array.copy()

    def for_kernel(self, array: Any) -> Any:
        return array

    def free_bytes(self) -> int:
        return 1 << 28

    def release(self) -> None:
        pass
