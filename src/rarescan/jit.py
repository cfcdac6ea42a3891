"""The decorators through which all of rarescan's code is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

from rarescan.kernel_cache.cpu import CpuKernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_CONFIG: Any = numba.config


def portable(function: Function) -> Function:
    """Mark arithmetic that any launcher may call: CPU, CUDA or plain Python.

    It must not allocate or raise. Reference counting is off, because threads that share an array
    would otherwise contend for its counter on every call. It is always inlined, because a call copies
    the description of every array in its arguments.
    """
    return register_jitable(_nrt=False, error_model="numpy", forceinline=True)(function)


def vectorised(function: Function) -> Function:
    """Like `portable`, for the CPU alone: sums may be reordered to use vector instructions."""
    return register_jitable(_nrt=False, error_model="numpy", fastmath={"reassoc", "contract"})(function)


def cpu_kernel(function: Function) -> Function:
    """Compile a CPU entry point that releases the GIL and is cached on disk.

    It must not use BLAS (`@`, `np.dot`, `np.linalg`): a cached load does not set that up.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    if not _CONFIG.DISABLE_JIT:
        dispatcher._cache = CpuKernelCache(function)
    return dispatcher
