"""Which device the kernels run on."""

import ctypes
import functools
import logging
import sys
from importlib.util import find_spec

import numba

from rarescan.errors import InputError
from rarescan.kernels.arrays import DrawTable, Model, Strata
from rarescan.kernels.variants.cpu import CpuKernels
from rarescan.kernels.variants.interface import Kernels

logger = logging.getLogger("rarescan")

_INSTALL = "install rarescan with the extra cuda13, or cuda12 for an older driver"


def make_kernels(device: str, model: Model, strata: Strata, table: DrawTable) -> Kernels:
    if device == "cpu":
        return CpuKernels(model, strata, table)
    from rarescan.kernels.cuda.variants.launchers import CudaKernels

    return CudaKernels(model, strata, table)


def simulating() -> bool:
    """Return whether NUMBA_ENABLE_CUDASIM puts the simulator in the place of a GPU."""
    return bool(getattr(numba.config, "ENABLE_CUDASIM", False))


def choose_device(wanted: str) -> str:
    """Resolve `auto`, `cpu` or `cuda`. A GPU is used only once it has passed the self-check."""
    if wanted not in ("auto", "cpu", "cuda"):
        raise InputError(f"--device must be auto, cpu or cuda, not {wanted!r}")
    if wanted == "cpu" or (wanted == "cuda" and simulating()):
        return wanted
    fault = gpu_fault()
    if fault is None:
        return "cuda"
    if wanted == "cuda":
        raise InputError(f"--device cuda: {fault}; it needs a working NVIDIA GPU, and you must {_INSTALL}")
    logger.warning("running on the CPU: %s (--device cpu skips this check)", fault)
    return "cpu"


@functools.cache
def gpu_fault() -> str | None:
    """Say why the first visible GPU cannot be used, or return None."""
    if simulating():
        return "NUMBA_ENABLE_CUDASIM is set"
    if not _driver_present():  # Checked first because it costs no import.
        return "no NVIDIA driver was found"
    for module, package in (("cupy", "CuPy"), ("numba_cuda", "numba-cuda")):
        if find_spec(module) is None:
            return f"{package} is not installed, which the extras cuda13 and cuda12 bring"
    try:
        from rarescan.kernels.cuda.check import self_check

        logger.info("checking the GPU against the CPU; the first time, this compiles its kernels")
        kernel = self_check()
    except Exception as error:  # Drivers and toolkits fail in more ways than they have classes for.
        return (
            f"the GPU's self-check stopped with {type(error).__name__}: {' '.join(str(error).split())[:300]}"
        )
    return kernel and f"the GPU failed its self-check: the {kernel} kernel disagrees with the CPU"


def _driver_present() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True
