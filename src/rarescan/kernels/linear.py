"""Small dense algebra for CPU kernels, which cannot call BLAS.

Matrices are lower triangles. A design has a row a column of the model, so that loops run along samples.
"""

import math

from rarescan.array_types import Floats
from rarescan.jit import portable, vectorised
from rarescan.kernels.arrays import unsigned

TILE = 512
"""Samples taken at a time, so that repeated passes stay in cache."""


@vectorised
def add_gram(matrix: Floats, design: Floats, weights: Floats, size: int) -> None:
    """Add X'WX of the design's first `size` rows."""
    for start in range(0, len(weights), TILE):
        for i in range(size):
            for j in range(i + 1):
                value = 0.0
                for sample in range(unsigned(start), unsigned(min(start + TILE, len(weights)))):
                    value += weights[sample] * design[i, sample] * design[j, sample]
                matrix[i, j] += value


@vectorised
def add_products(out: Floats, design: Floats, values: Floats) -> None:
    """Add X'v."""
    for i in range(len(out)):
        value = 0.0
        for sample in range(len(values)):
            value += design[i, sample] * values[sample]
        out[i] += value


@vectorised
def add_combination(out: Floats, design: Floats, coefficients: Floats) -> None:
    """Add Xb."""
    for i in range(len(coefficients)):
        coefficient = coefficients[i]
        for sample in range(len(out)):
            out[sample] += coefficient * design[i, sample]


@vectorised
def solved_norms(out: Floats, factor: Floats, design: Floats, work: Floats) -> None:
    """Set each sample's x' (LL')^-1 x. `work` is (rows of the design, at least min(samples, TILE))."""
    for start in range(0, len(out), TILE):
        count = min(TILE, len(out) - start)
        norms = out[start : start + count]
        norms[:] = 0.0
        for i in range(len(factor)):
            source, row, scale = design[i, start : start + count], work[i], 1.0 / factor[i, i]
            for sample in range(count):
                row[sample] = source[sample] * scale
            for j in range(i):
                earlier, share = work[j], factor[i, j] * scale
                for sample in range(count):
                    row[sample] -= share * earlier[sample]
            for sample in range(count):
                norms[sample] += row[sample] * row[sample]


@vectorised
def cholesky(factor: Floats, matrix: Floats) -> bool:
    """Set `factor` to L, where LL' = matrix. Return whether the matrix is positive definite."""
    for j in range(len(matrix)):
        scale = 0.0
        for i in range(j, len(matrix)):
            row, value = unsigned(i), matrix[i, j]
            for k in range(j):
                value -= factor[row, k] * factor[j, k]
            if i == j:
                if not value > 0.0:
                    return False
                scale = 1.0 / math.sqrt(value)
            factor[row, j] = value * scale
    return True


@portable
def solve(factor: Floats, vector: Floats, size: int) -> float:
    """Replace v by (LL')^-1 v within the first `size` entries, and zero the rest. Return v' (LL')^-1 v."""
    norm = 0.0
    for i in range(size):
        for j in range(i):
            vector[i] -= factor[i, j] * vector[j]
        vector[i] /= factor[i, i]
        norm += vector[i] * vector[i]
    for i in range(len(vector) - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= factor[j, i] * vector[j]
        vector[i] = vector[i] / factor[i, i] if i < size else 0.0
    return norm
