"""Compare the CUDA kernels with the CPU's."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.kernels.arrays import PROJECTION, SCORE, VARIANCE
from rarescan.kernels.cuda.gxe.launchers import CudaGxeKernels
from rarescan.kernels.cuda.variants.launchers import CudaKernels
from rarescan.kernels.gxe.cpu import CpuGxeKernels
from rarescan.kernels.gxe.sums import MAX_COLUMNS, Samples, Solution
from rarescan.kernels.variants.cpu import CpuKernels
from rarescan.kernels.variants.draws import BATCH
from rarescan.kernels.variants.interface import Kernels
from rarescan.kernels.variants.synthetic import Problem, make_problem
from rarescan.kernels.variants.tilt import plan_tilts
from rarescan.kernels.variants.windows import shuffle_strata

_SMALL_TILT = 0.2


def kernel_calls(problem: Problem) -> dict[str, Callable[[Kernels], NDArray[Any]]]:
    """Return a call of each kernel on the problem."""
    carriers, layout, variants = problem.carriers, problem.layout, np.arange(len(problem.layout.key))
    sums = CpuKernels(problem.model, problem.strata, problem.table).score(carriers)
    raw_variance = sums[:, VARIANCE].copy()
    variance = raw_variance - (sums[:, PROJECTION:] ** 2).sum(axis=1)
    tilts = plan_tilts(problem.strata, layout, raw_variance, variance)
    mild_sums = sums.copy()  # The series declines a large tilt, and two NaNs would agree.
    mild_sums[:, SCORE] = np.copysign(_SMALL_TILT * variance, sums[:, SCORE])
    block, counts, backwards = problem.in_file(), problem.case_counts(), variants[::-1].copy()
    shuffled = shuffle_strata(problem.strata, 0)
    singles, doubles = (
        shuffled._replace(residuals=shuffled.residuals.astype(number)) for number in (np.float32, np.float64)
    )
    return {
        "score_calls": lambda kernels: np.hstack(kernels.score_calls(*block, backwards, backwards != 3)),
        "score_missing": lambda kernels: kernels.score_missing(*block, backwards),
        "count_cases": lambda kernels: kernels.count_cases(*counts),
        "count_windows": lambda kernels: np.hstack(
            [kernels.count_windows(each, layout, backwards, 1.0, 8 * BATCH) for each in (singles, doubles)]
        ),
        "saddlepoint_series": lambda kernels: kernels.saddlepoint_series(carriers, mild_sums),
        "score": lambda kernels: kernels.score(carriers),
        "saddlepoint": lambda kernels: kernels.saddlepoint(carriers, variants, sums),
        "count": lambda kernels: kernels.count(layout, variants),
        "count_fixed": lambda kernels: kernels.count_fixed(layout, BATCH, 3 * BATCH + 7),
        "tails": lambda kernels: kernels.sample_tails(layout, tilts),
    }


def _results(problem: Problem) -> Iterator[tuple[str, NDArray[Any], NDArray[Any]]]:
    """Yield each kernel's name, with its result on the GPU and on the CPU."""
    arrays = problem.model, problem.strata, problem.table
    cpu, gpu = CpuKernels(*arrays), CudaKernels(*arrays)
    for name, call in kernel_calls(problem).items():
        yield name, call(gpu), call(cpu)

    rng, model, carriers = np.random.default_rng(0), problem.model, problem.carriers
    count, (size, columns) = len(carriers.mean), model.basis.shape
    samples = Samples(
        model.basis, model.terms[:, SCORE].copy(), model.terms[:, VARIANCE].copy(), rng.normal(size=(size,))
    )
    coding, variants = rng.normal(size=(count, 2, 3)), np.arange(count)
    solution = Solution(
        rng.normal(size=(count, columns, MAX_COLUMNS)), rng.normal(size=(count, 2, MAX_COLUMNS))
    )
    cpu_gxe, gpu_gxe = CpuGxeKernels(samples), CudaGxeKernels(samples)
    yield (
        "products",
        gpu_gxe.products(carriers, coding, variants),
        cpu_gxe.products(carriers, coding, variants),
    )
    inputs = carriers, coding, solution, variants
    yield "meat", gpu_gxe.meat(*inputs), cpu_gxe.meat(*inputs)


def disagreement(problem: Problem) -> str | None:
    """Name the first kernel whose result is not the CPU's."""
    for name, found, expected in _results(problem):
        if not np.allclose(found, expected, rtol=1e-7, atol=1e-9):
            return name
    return None


def self_check() -> str | None:
    """Run every kernel, with both statistics, on more carriers and columns than a block has lanes."""
    problems = (
        make_problem(2001, [3, 7, 40, 300], columns=35, missing=20, case_odds=3, standardized=standardized)
        for standardized in (False, True)
    )
    return next(filter(None, map(disagreement, problems)), None)
