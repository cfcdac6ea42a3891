"""Device memory and streams: CuPy on a GPU, NumPy under the simulator."""

import functools
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rarescan.kernels.cuda.block import SIMULATED, cuda


class Memory(Protocol):
    """Allocation raises `MemoryError` when the device is full."""

    name: str

    def stream(self) -> Any:
        """A context in which this thread's work goes to its own stream. Gives numba's view of that stream,
        and waits for the work on leaving."""

    def upload(self, array: NDArray[Any]) -> Any: ...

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
    """Each host thread has a stream, so one block's copies and kernels overlap the reading of others."""

    def __init__(self) -> None:
        import cupy
        import cupyx

        self._cupy, self._cupyx, self._thread = cupy, cupyx, threading.local()
        self.name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["name"].decode()
        # A small batch has a small grid, of which numba would warn at every launch.
        warnings.filterwarnings(
            "ignore", message=".*Grid size .* will likely result in GPU under-utilization"
        )

    @contextmanager
    def stream(self) -> Iterator[Any]:
        own = self._thread
        if not hasattr(own, "stream"):
            own.stream, own.staged = self._cupy.cuda.Stream(non_blocking=True), []
        with own.stream:
            try:
                yield cuda.external_stream(own.stream.ptr)
            finally:
                own.stream.synchronize()
                own.staged.clear()

    def upload(self, array: NDArray[Any]) -> Any:
        on_device = self._cupy.empty(array.shape, array.dtype)
        if array.size:
            pinned = self._cupyx.empty_pinned(array.shape, array.dtype)
            pinned[...] = array
            # The copy is asynchronous, and CuPy keeps no hold on its source.
            self._thread.staged.append(pinned)
            on_device.set(pinned)
        return on_device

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
