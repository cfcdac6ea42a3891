"""Counting samples by the step of each covariate and the bin of their residual."""

import numpy as np

from rarescan.array_types import Bytes, Floats, Ints
from rarescan.jit import cpu_kernel
from rarescan.kernels.arrays import unsigned

STEPS = 32
_STEPS_A_DEVIATION = 4.0


@cpu_kernel
def to_steps(standardized: Floats) -> Bytes:
    """Cut each value into one of `STEPS` steps of a quarter of a standard deviation. The outer two are open."""
    steps = np.empty(standardized.shape, np.uint8)
    values, flat = standardized.ravel(), steps.ravel()
    for index in range(len(values)):
        flat[index] = np.uint8(min(max(values[index] * _STEPS_A_DEVIATION + STEPS / 2, 0.0), STEPS - 1.0))
    return steps


@cpu_kernel
def cross_tables(steps: Bytes, bins: Bytes, n_bins: int, members: Ints) -> Ints:
    """Return (columns of `steps`, `STEPS`, `n_bins`): how many of `members` fall in each cell."""
    tables = np.zeros((steps.shape[1], STEPS, n_bins), np.int64)
    for member in members:
        own = bins[member]
        for column in range(steps.shape[1]):
            tables[column, steps[unsigned(member), column], own] += 1
    return tables
