"""What all CUDA kernels share: the decorator, the size of a block and its reduction."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import config, float64
from numba import cuda as _cuda

cuda: Any = _cuda
int64: Any = np.int64
"""Widens a thread's 32-bit index, so that shared arithmetic is compiled for one type."""

SIMULATED = bool(getattr(config, "ENABLE_CUDASIM", False))

MAX_LANES = 256
SHARED_BYTES = 8 * MAX_LANES
"""The dynamic shared memory that every launch gives to `block_total`."""
# The simulator runs a Python thread for each CUDA thread. No kernel's result depends on these sizes.
LANES = 4 if SIMULATED else MAX_LANES
WARP = 2 if SIMULATED else 32


def cuda_kernel(function: Callable[..., None]) -> Any:
    """Compile a kernel for blocks of up to `MAX_LANES` threads."""
    if SIMULATED:
        return cuda.jit(function)
    from rarescan.kernel_cache.cuda import CudaKernelCache  # The simulator lacks what this imports.

    # Unless told that one block a multiprocessor will do, the link-time optimiser spills to make room for two.
    kernel = cuda.jit(launch_bounds=(MAX_LANES, 1))(function)
    kernel._cache = CudaKernelCache(function)
    return kernel


@cuda.jit(device=True)
def own_items() -> tuple[int, int]:
    """Return this thread's first item and the step to its next, where the whole grid divides the items."""
    lanes = int64(cuda.blockDim.x)
    return cuda.blockIdx.x * lanes + cuda.threadIdx.x, cuda.gridDim.x * lanes


@cuda.jit(device=True)
def block_total(value: float) -> float:
    """The `Total` of a one-dimensional block whose size is a power of two.

    A fixed tree, not atomics, so that a result repeats and every thread takes the same branch on it.
    """
    # Sized at launch: numba-cuda links this function once for each caller, and a sized array would clash.
    partial = cuda.shared.array(0, float64)
    lane, half = cuda.threadIdx.x, cuda.blockDim.x // 2
    partial[lane] = value
    cuda.syncthreads()
    while half > 0:
        if lane < half:
            partial[lane] += partial[lane + half]
        cuda.syncthreads()
        half //= 2
    result = partial[0]
    cuda.syncthreads()
    return result
