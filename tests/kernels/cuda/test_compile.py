"""Every CUDA kernel compiles to machine code, with its variables in registers."""

import numpy as np
import pytest

pytest.importorskip("numba_cuda")
pytest.importorskip("numba.cuda.codegen", reason="the simulator compiles nothing", exc_type=ImportError)

from cuda_build import ARCHITECTURES, resources
from gxe_oracles import random_sums_input

from rarescan.kernels.cuda.gxe import kernels as gxe_kernels
from rarescan.kernels.cuda.variants import kernels, sums
from rarescan.kernels.variants.synthetic import make_problem
from rarescan.kernels.variants.tilt import plan_tilts
from rarescan.kernels.variants.windows import shuffle_strata

KERNELS = {
    name: value
    for module in (sums, kernels, gxe_kernels)
    for name, value in vars(module).items()
    if getattr(value, "targetoptions", {}).get("launch_bounds")
}


@pytest.fixture(scope="module")
def arguments():
    """Each kernel's lists of arguments: one for each binary that a scan can ask for."""
    p = make_problem(50, [5])
    tilts = plan_tilts(p.strata, p.layout, np.ones(1), np.ones(1))
    rows, vector, matrix, cube = np.arange(2), np.zeros(2), np.zeros((2, 2)), np.zeros((2, 2, 2))
    work = kernels.Workspace(cube.astype(np.int64), matrix.astype(np.uint32), cube, cube)
    (calls, analysed), shuffled = p.in_file(), shuffle_strata(p.strata, 0)
    *gxe, solution, _ = random_sums_input(9, 2, 1)

    def windows(number):
        residuals = shuffled._replace(residuals=vector.astype(number))
        return p.strata, residuals, p.layout, 1.0, 1, work, matrix.astype(number), matrix

    return {
        "score_calls": [(p.model.terms, analysed, calls, matrix.astype(np.int64), 1, matrix)],
        "score_missing": [(p.model.terms, analysed, calls, rows, matrix.astype(np.float32))],
        "count_cases": [(*p.case_counts(), rows, matrix, vector)],
        "count_windows": [windows(np.float32), windows(np.float64)],
        "saddlepoint_series": [(p.model, p.carriers, matrix, vector)],
        "score": [(p.model, p.carriers, cube, matrix)],
        "saddlepoint": [(p.model, p.carriers, matrix, vector)],
        "count": [(p.strata, p.table, p.layout, rows, work, matrix)],
        "count_fixed": [(p.strata, p.table, p.layout, 0, 1, work, matrix)],
        "tails": [(p.strata, p.layout, tilts, work, matrix)],
        "products": [(*gxe, np.zeros((2,) * 4), cube)],
        "meat": [(*gxe, solution, np.zeros((2,) * 5), np.zeros((2,) * 4))],
    }


def test_every_kernel_is_found(arguments):
    assert set(KERNELS) == set(arguments)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("name", KERNELS)
def test_compiles_without_spills(arguments, name, architecture):
    for example in arguments[name]:
        report = resources(KERNELS[name], architecture, *example)
        print(f"\n{name} on sm_{architecture}: {report}")
        assert report["code"] > 0
        assert report["spilled"] == report["stack"] == 0


@pytest.mark.slow_gpu
def test_the_report_shows_the_spills_of_a_kernels_own_options(arguments, monkeypatch):
    monkeypatch.setitem(kernels.count.targetoptions, "launch_bounds", (256, 8))
    report = resources(kernels.count, 80, *arguments["count"][0])
    assert report["registers"] <= 32 and report["spilled"] > 0
