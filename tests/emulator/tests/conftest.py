import numpy as np
import pytest
from emulator import gpu


def pytest_ignore_collect():
    """These tests define kernels as they are imported, so they need `-p emulator.plugin`."""
    return None if gpu.is_started() else True


@pytest.fixture
def cupy():
    """CuPy, with nothing allocated and nothing counted."""
    import cupy

    cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    gpu.take_report()
    return cupy


@pytest.fixture
def launch(cupy):
    """A function that runs a kernel. NumPy arguments go to the device, and are updated from it afterwards."""
    from numba import cuda

    def launch(kernel, blocks, threads, *arguments, shared_bytes=0):
        sent = [cupy.asarray(value) if isinstance(value, np.ndarray) else value for value in arguments]
        views = [
            cuda.as_cuda_array(value, sync=False) if isinstance(value, cupy.ndarray) else value
            for value in sent
        ]
        kernel[blocks, threads, 0, shared_bytes](*views)
        for value, on_device in zip(arguments, sent, strict=True):
            if isinstance(value, np.ndarray):
                value[...] = on_device.get()

    return launch
