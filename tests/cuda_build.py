"""Compile CUDA kernels to machine code with no GPU."""

import re
from types import SimpleNamespace
from unittest import mock

import numba
from cuda.bindings import nvjitlink
from numba import cuda

from rarescan.kernels.cuda.block import MAX_LANES

ARCHITECTURES = (75, 80, 90)


def resources(kernel, *arguments):
    """Return ptxas's report for each architecture. `arguments` are host examples of the kernel's own.

    The front end runs once, for the oldest architecture, whose PTX the newer ones accept.
    """
    signature = numba.void(*map(numba.typeof, arguments))
    capability = divmod(ARCHITECTURES[0], 10)
    device = SimpleNamespace(compute_capability=capability)
    with mock.patch("numba.cuda.dispatcher.get_current_device", return_value=device):
        ptx, _ = cuda.compile_ptx(kernel.py_func, signature, cc=capability, launch_bounds=MAX_LANES)
    return {architecture: _assemble(ptx, architecture) for architecture in ARCHITECTURES}


def _assemble(ptx, architecture):
    options = [f"-arch=sm_{architecture}", "-Xptxas=-v", "-verbose", "-no-cache"]
    linker = nvjitlink.create(len(options), options)
    try:
        nvjitlink.add_data(linker, nvjitlink.InputType.PTX, ptx.encode(), len(ptx.encode()), "kernel.ptx")
        nvjitlink.complete(linker)
        log = bytearray(nvjitlink.get_info_log_size(linker))
        nvjitlink.get_info_log(linker, log)
        machine_code = nvjitlink.get_linked_cubin_size(linker)
    finally:
        nvjitlink.destroy(linker)

    def most(pattern):
        return max(map(int, re.findall(pattern, log.decode())))

    return {
        "registers": most(r"[Uu]sed (\d+) registers"),
        "spilled": most(r"(\d+) bytes spill"),
        "stack": most(r"(\d+) bytes stack frame"),
        "code": machine_code,
    }
