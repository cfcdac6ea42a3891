"""Build a CUDA kernel as a first launch would, with no GPU, and read the assembler's report on that binary."""

import functools
import re
from types import SimpleNamespace
from unittest import mock

import numba
import pytest
from numba.cuda import codegen, dispatcher
from numba.cuda.cudadrv import driver

ARCHITECTURES = [
    pytest.param(75, marks=pytest.mark.slow_gpu),
    80,
    pytest.param(90, marks=pytest.mark.slow_gpu),
]


def resources(kernel, architecture, *arguments):
    """Return registers, spills and stack. `arguments` are host examples of the kernel's own.

    The options are the kernel's and the link is numba-cuda's, which is only told to say what it does.
    """
    capability = divmod(architecture, 10)
    device = SimpleNamespace(compute_capability=capability)
    talkative = functools.partial(driver.LinkerOptions, verbose=True, ptxas_options=["-v"], no_cache=True)
    with (
        mock.patch.object(dispatcher, "get_current_device", return_value=device),
        mock.patch.object(codegen.devices, "get_context", return_value=SimpleNamespace(device=device)),
        mock.patch.object(driver, "LinkerOptions", talkative),
    ):
        types = tuple(map(numba.typeof, arguments))
        library = dispatcher._Kernel(kernel.py_func, types, **kernel.targetoptions).library
        machine_code = library.get_cubin(capability).code
    log = library.get_linkerinfo(capability)

    def most(pattern):
        return max(map(int, re.findall(pattern, log)))

    return {
        "registers": most(r"[Uu]sed (\d+) registers"),
        "spilled": most(r"(\d+) bytes spill"),
        "stack": most(r"(\d+) bytes stack frame"),
        "code": len(machine_code),
    }
