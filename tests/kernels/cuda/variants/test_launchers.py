"""The CUDA launchers and kernels give the CPU's results, on a GPU or in the simulator."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from studies import confounded_study, scan_matrix, variant

from rarescan.errors import InputError
from rarescan.kernels.variants.cpu import CpuKernels
from rarescan.kernels.variants.synthetic import make_problem

pytestmark = pytest.mark.gpu

SHAPES = {
    "one variant, no covariates": {"samples": 33, "carrier_counts": [3], "columns": 1, "strata": 1},
    "missing calls": {"samples": 97, "carrier_counts": [1, 4, 7], "strata": 3, "missing": 11, "case_odds": 9},
    "standardized": {
        "samples": 65,
        "carrier_counts": [3, 2],
        "columns": 4,
        "missing": 5,
        "standardized": True,
    },
}


def kernels_for(problem, memory=None):
    from rarescan.kernels.cuda.check import kernel_calls
    from rarescan.kernels.cuda.variants.launchers import CudaKernels

    arrays = problem.model, problem.strata, problem.table
    return kernel_calls(problem), CpuKernels(*arrays), CudaKernels(*arrays, memory)


@pytest.mark.parametrize("name", ["score", "saddlepoint", "count", "count_fixed", "tails"])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_kernel_matches_the_cpu(shape, name):
    calls, cpu, gpu = kernels_for(make_problem(**SHAPES[shape]))
    expected = calls[name](cpu)
    assert np.isfinite(expected).all() and expected.any()
    np.testing.assert_allclose(calls[name](gpu), expected, rtol=1e-9, atol=1e-12)


def test_sums_hold_with_more_carriers_and_columns_than_lanes():
    calls, cpu, gpu = kernels_for(make_problem(601, [259, 1, 33], columns=35, missing=3, case_odds=3))
    for name in ("score", "saddlepoint"):
        np.testing.assert_allclose(calls[name](gpu), calls[name](cpu), rtol=1e-8, atol=1e-11)


def test_an_empty_block_launches_nothing():
    problem = make_problem(33, [3])
    assert kernels_for(problem)[2].count(problem.layout, np.arange(0)).shape == (0, 2)


class TightMemory:
    """The device's memory, but refusing a result of more than `most` variants."""

    def __init__(self, most):
        from rarescan.kernels.cuda.memory import device_memory

        self.memory, self.most, self.refusals = device_memory(), most, 0

    def __getattr__(self, name):
        return getattr(self.memory, name)

    def zeros(self, shape, dtype):
        if shape[0] > self.most:
            self.refusals += 1
            raise MemoryError
        return self.memory.zeros(shape, dtype)


@pytest.mark.parametrize("name", ["score", "saddlepoint", "count", "count_fixed", "tails"])
def test_running_out_of_memory_shrinks_the_batch(name):
    memory = TightMemory(1)
    calls, cpu, gpu = kernels_for(make_problem(**SHAPES["missing calls"]), memory)
    np.testing.assert_allclose(calls[name](gpu), calls[name](cpu), rtol=1e-9, atol=1e-12)
    assert memory.refusals
    memory.most = 0
    with pytest.raises(InputError, match="no memory for even one variant"):
        calls[name](gpu)


def test_the_self_check_names_a_wrong_kernel(monkeypatch):
    from rarescan.kernels.cuda.check import disagreement
    from rarescan.kernels.cuda.variants.launchers import CudaKernels

    problem, count = make_problem(33, [3]), CudaKernels.count
    assert disagreement(problem) is None
    monkeypatch.setattr(CudaKernels, "count", lambda *arguments: count(*arguments) + 1)
    assert disagreement(problem) == "count"


def test_a_scan_gives_the_cpus_table(tmp_path):
    rng = np.random.default_rng(11)
    y, covariates = confounded_study(rng, 400)
    shapes = [(1, 0, 0, 0), (6, 1, 9, 0), (7, 0, 0, 1e6), (150, 40, 0, 9), (55, 5, 0, 30)]
    genotypes = [variant(rng, 400, *shape[:3], weights=1 + shape[3] * y) for shape in shapes]
    expected = scan_matrix(tmp_path, genotypes, y, covariates, device="cpu")
    assert expected.method.tolist() == ["perm_exact", "perm_count", "perm_tail", "spa", "perm_tail"]
    assert_frame_equal(scan_matrix(tmp_path, genotypes, y, covariates, device="cuda"), expected, rtol=1e-9)
