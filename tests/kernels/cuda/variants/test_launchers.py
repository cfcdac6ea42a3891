"""The CUDA launchers and kernels give the CPU's results, on a GPU or in the simulator."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from studies import confounded_study, scan_matrix, variant

from rarescan.errors import InputError
from rarescan.kernels.arrays import SCORE
from rarescan.kernels.variants.cpu import CpuKernels
from rarescan.kernels.variants.draws import BATCH
from rarescan.kernels.variants.interface import Kernels
from rarescan.kernels.variants.synthetic import make_problem
from rarescan.kernels.variants.windows import shuffle_strata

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

NAMES = [
    *("score_calls", "score_missing", "count_cases", "count_windows", "saddlepoint_series"),
    *("score", "saddlepoint", "count", "count_fixed", "tails"),
]


def kernels_for(problem, memory=None):
    from rarescan.kernels.cuda.check import kernel_calls
    from rarescan.kernels.cuda.variants.launchers import CudaKernels

    arrays = problem.model, problem.strata, problem.table
    return kernel_calls(problem), CpuKernels(*arrays), CudaKernels(*arrays, memory)


def test_every_method_has_a_launcher_and_a_check():
    from rarescan.kernels.cuda.variants.launchers import CudaKernels

    methods = {name for name, value in vars(Kernels).items() if callable(value) and name[0] != "_"}
    assert methods <= set(vars(CudaKernels))
    assert set(kernels_for(make_problem(33, [3]))[0]) == set(NAMES) == methods ^ {"sample_tails", "tails"}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", SHAPES)
def test_each_kernel_matches_the_cpu(shape, name):
    calls, cpu, gpu = kernels_for(make_problem(**SHAPES[shape]))
    expected = calls[name](cpu)
    assert np.isfinite(expected).all()
    assert expected.any() == (name != "score_missing" or "missing" in SHAPES[shape])
    np.testing.assert_allclose(calls[name](gpu), expected, rtol=1e-9, atol=1e-12)


def test_sums_hold_with_more_carriers_and_columns_than_lanes():
    calls, cpu, gpu = kernels_for(make_problem(601, [259, 1, 33], columns=35, missing=3, case_odds=3))
    for name in ("score", "saddlepoint", "saddlepoint_series", "score_calls"):
        np.testing.assert_allclose(calls[name](gpu), calls[name](cpu), rtol=1e-8, atol=1e-11)


def test_long_lists_are_summed_in_runs(monkeypatch):
    monkeypatch.setattr("rarescan.kernels.cuda.variants.launchers.RUN_LENGTH", 4)
    calls, cpu, gpu = kernels_for(make_problem(97, [4, 1, 9, 8, 2, 5], missing=11))
    np.testing.assert_allclose(calls["score_calls"](gpu), calls["score_calls"](cpu), rtol=1e-9, atol=1e-12)


def test_the_series_declines_the_same_variants():
    problem = make_problem(601, [3, 200], case_odds=1.3)
    _, cpu, gpu = kernels_for(problem)
    sums = cpu.score(problem.carriers)
    sums[0, SCORE] = 1.9
    expected = cpu.saddlepoint_series(problem.carriers, sums)
    assert np.isnan(expected).tolist() == [True, False]
    np.testing.assert_allclose(gpu.saddlepoint_series(problem.carriers, sums), expected, rtol=1e-9)


def test_exact_counts_reach_deep_tails_with_more_variants_than_threads():
    problem = make_problem(601, [2, 90, 1, 5, 30, 3, 1], strata=1, missing=3, case_odds=40)
    calls, cpu, gpu = kernels_for(problem)
    expected = calls["count_cases"](cpu)
    assert expected.min() < np.log(1e-30)
    np.testing.assert_allclose(calls["count_cases"](gpu), expected, rtol=1e-9)


def test_a_warp_restores_its_residuals_between_variants(monkeypatch):
    monkeypatch.setattr("rarescan.kernels.cuda.batches.MAX_BLOCKS", 2)
    problem = make_problem(97, [2, 3, 2, 2, 1, 3], strata=2, missing=30)
    _, cpu, gpu = kernels_for(problem)
    arguments = (
        shuffle_strata(problem.strata, 1),
        problem.layout,
        np.array([1, 0, 3, 5, 2, 3, 5]),
        0.01,
        2 * BATCH,
    )
    np.testing.assert_array_equal(gpu.count_windows(*arguments), cpu.count_windows(*arguments))


def test_an_empty_block_launches_nothing():
    problem, none = make_problem(33, [3]), np.arange(0)
    gpu, shuffled = kernels_for(problem)[2], shuffle_strata(problem.strata, 0)
    assert gpu.count(problem.layout, none).shape == (0, 2)
    assert gpu.count_windows(shuffled, problem.layout, none, 1.0, BATCH).shape == (0, 3)
    assert gpu.score_calls(*problem.in_file(), none, none > 0)[1].shape == (0, 6)


def test_a_variant_with_no_calls_has_zero_sums():
    problem = make_problem(33, [3])
    (calls, analysed), empty = problem.in_file(), np.zeros(2, np.int64)
    calls = calls._replace(indptr=empty, missing_indptr=empty)
    sums = kernels_for(problem)[2].score_calls(calls, analysed, np.arange(1), np.ones(1, np.bool_))
    np.testing.assert_array_equal(sums, np.zeros((2, 1, 6)))


class TightMemory:
    """The device's memory, but refusing a result of more than `most` rows, and noting what goes up."""

    def __init__(self, most):
        from rarescan.kernels.cuda.memory import device_memory

        self.memory, self.most, self.refusals = device_memory(), most, 0
        self.uploads = []

    def __getattr__(self, name):
        return getattr(self.memory, name)

    def upload(self, array):
        self.uploads.append(array)
        return self.memory.upload(array)

    def zeros(self, shape, dtype):
        if shape[0] > self.most:
            self.refusals += 1
            raise MemoryError
        return self.memory.zeros(shape, dtype)


def test_a_block_goes_up_once_for_all_traits():
    memory, problem = TightMemory(np.inf), make_problem(**SHAPES["missing calls"])
    (calls, analysed), rows = problem.in_file(), np.arange(3)
    for _ in range(2):
        gpu = kernels_for(problem, memory)[2]
        gpu.score_calls(calls, analysed, rows, rows > 0)
        gpu.score_missing(calls, analysed, rows)
    assert [sum(sent is array for sent in memory.uploads) for array in (*calls, analysed)] == [1] * 5 + [2]


@pytest.mark.parametrize("name", ["score_calls", "score_missing"])
def test_a_block_with_no_room_goes_up_in_batches(name, monkeypatch):
    monkeypatch.setattr("rarescan.kernels.cuda.copies.MOST_BLOCK_BYTES", 0)
    calls, cpu, gpu = kernels_for(make_problem(**SHAPES["missing calls"]), TightMemory(2))
    np.testing.assert_allclose(calls[name](gpu), calls[name](cpu), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_running_out_of_memory_shrinks_the_batch(name):
    memory = TightMemory(2 if name == "score_calls" else 1)  # A row for carriers, and one for missing calls.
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


@pytest.mark.parametrize(
    ("binary", "options", "methods"),
    [
        (True, {}, {"perm_exact", "spa"}),
        (False, {}, {"perm_exact", "perm_count", "perm_tail", "spa"}),
        (True, {"test": "perm"}, {"perm_exact", "perm_count", "perm_tail"}),
    ],
)
def test_a_scan_gives_the_cpus_table(tmp_path, binary, options, methods):
    rng = np.random.default_rng(11)
    y, covariates = confounded_study(rng, 400, binary=binary)
    high = y > np.quantile(y, 0.9) if not binary else y
    shapes = [(1, 0, 0, 0), (3, 0, 9, 0), (6, 1, 9, 0), (7, 0, 0, 1e6), (150, 40, 5, 9)]
    if options:
        shapes[-1] = (55, 5, 0, 30)
    genotypes = [variant(rng, 400, *shape[:3], weights=1 + shape[3] * high) for shape in shapes]
    expected = scan_matrix(tmp_path, genotypes, y, covariates, device="cpu", **options)
    assert set(expected.method) >= methods
    found = scan_matrix(tmp_path, genotypes, y, covariates, device="cuda", **options)
    assert_frame_equal(found, expected, rtol=1e-9)
