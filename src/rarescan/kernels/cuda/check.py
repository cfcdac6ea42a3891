"""Compare the CUDA kernels with the CPU's."""

from collections.abc import Callable

import numpy as np

from rarescan.array_types import Floats
from rarescan.kernels.arrays import PROJECTION, VARIANCE
from rarescan.kernels.cuda.variants.launchers import CudaKernels
from rarescan.kernels.variants.cpu import CpuKernels
from rarescan.kernels.variants.draws import BATCH
from rarescan.kernels.variants.interface import Kernels
from rarescan.kernels.variants.synthetic import Problem, make_problem
from rarescan.kernels.variants.tilt import plan_tilts


def kernel_calls(problem: Problem) -> dict[str, Callable[[Kernels], Floats]]:
    """Return a call of each kernel on the problem."""
    carriers, layout, variants = problem.carriers, problem.layout, np.arange(len(problem.layout.key))
    sums = CpuKernels(problem.model, problem.strata, problem.table).score(carriers)
    raw_variance = sums[:, VARIANCE].copy()
    tilts = plan_tilts(
        problem.strata, layout, raw_variance, raw_variance - (sums[:, PROJECTION:] ** 2).sum(axis=1)
    )
    return {
        "score": lambda kernels: kernels.score(carriers),
        "saddlepoint": lambda kernels: kernels.saddlepoint(carriers, variants, sums),
        "count": lambda kernels: kernels.count(layout, variants),
        "count_fixed": lambda kernels: kernels.count_fixed(layout, BATCH, 3 * BATCH + 7),
        "tails": lambda kernels: kernels.sample_tails(layout, tilts),
    }


def disagreement(problem: Problem) -> str | None:
    """Name the first kernel whose result is not the CPU's."""
    arrays = problem.model, problem.strata, problem.table
    cpu, gpu = CpuKernels(*arrays), CudaKernels(*arrays)
    for name, call in kernel_calls(problem).items():
        if not np.allclose(call(gpu), call(cpu), rtol=1e-7, atol=1e-9):
            return name
    return None


def self_check() -> str | None:
    """Run every kernel, with both statistics, on more carriers and columns than a block has lanes."""
    problems = (
        make_problem(2001, [3, 7, 40, 300], columns=35, missing=20, case_odds=3, standardized=standardized)
        for standardized in (False, True)
    )
    return next(filter(None, map(disagreement, problems)), None)
