"""Every CUDA kernel of rarescan gives the CPU's result, with no fault, in either order of threads."""

import importlib
import pkgutil

import pytest
from emulator import gpu
from emulator.plugin import BUILDS_THE_KERNELS
from emulator.settings import Settings
from numba.cuda.dispatcher import CUDADispatcher

import rarescan.kernels.cuda
from rarescan.kernels.cuda.check import disagreement
from rarescan.kernels.variants.synthetic import make_problem

pytestmark = [pytest.mark.slow_gpu, BUILDS_THE_KERNELS]


def kernel_names():
    package = rarescan.kernels.cuda
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    values = [value for module in found for value in vars(importlib.import_module(module.name)).values()]
    compiled = [value for value in values if isinstance(value, CUDADispatcher)]
    return {function.__name__ for function in compiled if not function.targetoptions.get("device")}


@pytest.mark.parametrize("standardized", [False, True])
@pytest.mark.parametrize("reverse", [False, True])
def test_every_kernel_gives_the_cpus_result(cupy, reverse, standardized):
    gpu.start(Settings(reverse=reverse))
    problem = make_problem(401, [3, 7, 1, 40], columns=35, missing=9, case_odds=3, standardized=standardized)
    assert disagreement(problem) is None
    report = gpu.take_report()
    assert report.faults == []
    assert set(report.kernels) == kernel_names()
