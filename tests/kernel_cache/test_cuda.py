"""CUDA kernels go through the same store. The device is a mock, so nothing is launched."""

import shutil
from pathlib import Path

import pytest

import rarescan

pytest.importorskip("numba_cuda")

KERNEL = """
from rarescan.block import cuda_kernel
from rarescan.toy import STEP


@cuda_kernel
def fill(out):
    out[0] = STEP
"""
COMPILE = """
from types import SimpleNamespace
from unittest import mock

import numba
from numba.cuda import codegen, dispatcher

from rarescan.toy.gpu import fill

device = SimpleNamespace(compute_capability=(7, 5))
with (
    mock.patch.object(dispatcher, "get_current_device", return_value=device),
    mock.patch.object(codegen.devices, "get_context", return_value=SimpleNamespace(device=device)),
    mock.patch.object(codegen.JITCUDACodegen, "magic_tuple", return_value=(13, (7, 5))),
    mock.patch.object(dispatcher._Kernel, "bind", lambda kernel: kernel.inspect_asm((7, 5))),
):
    ptx = fill.compile((numba.int64[::1],)).inspect_asm((7, 5))
print(*(step for step in (12345, 54321) if f", {step};" in ptx), "loaded" if fill.stats.cache_hits else "compiled")
"""


def test_a_cuda_kernel_follows_its_sources_and_loads_from_a_read_only_install(toy):
    shutil.copy(Path(rarescan.__file__).parent / "kernels/cuda/block.py", toy.package)
    toy.write({"toy/gpu.py": KERNEL})
    for step in (12345, 54321):
        toy.set_step(step)
        assert toy.run(COMPILE) == f"{step} compiled"
    toy.make_read_only()
    assert toy.run(COMPILE) == "54321 loaded"
