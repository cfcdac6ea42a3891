"""Every CUDA kernel compiles to machine code, with its variables in registers."""

import numpy as np
import pytest

pytest.importorskip("numba_cuda")

from cuda_build import ARCHITECTURES, resources

from rarescan.kernels.cuda.variants import kernels as scan_kernels
from rarescan.kernels.variants.synthetic import make_problem
from rarescan.kernels.variants.tilt import plan_tilts


@pytest.fixture(scope="module")
def arguments():
    p = make_problem(50, [5])
    tilts = plan_tilts(p.strata, p.layout, np.ones(1), np.ones(1))
    vector, matrix, cube = np.zeros(2), np.zeros((2, 2)), np.zeros((2, 2, 2))
    work = scan_kernels.Workspace(cube.astype(np.int64), matrix.astype(np.uint32), cube, cube)
    return {
        "score": (p.model, p.carriers, cube, matrix),
        "saddlepoint": (p.model, p.carriers, matrix, vector),
        "count": (p.strata, p.table, p.layout, np.arange(2), work, matrix),
        "count_fixed": (p.strata, p.table, p.layout, 0, 1, work, matrix),
        "tails": (p.strata, p.layout, tilts, work, matrix),
    }


@pytest.mark.parametrize("name", ["score", "saddlepoint", "count", "count_fixed", "tails"])
def test_compiles_without_spills(arguments, name):
    report = resources(getattr(scan_kernels, name), *arguments[name])
    print(f"\n{name}: {report}")
    for architecture in ARCHITECTURES:
        assert report[architecture]["code"] > 0
        assert report[architecture]["spilled"] == report[architecture]["stack"] == 0
