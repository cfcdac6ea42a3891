"""Firth's penalised logistic regression on one variant and all covariates, in O(carriers).

Carriers enter the likelihood exactly. The others move only through the covariates' coefficients, which a
rare variant barely shifts, so they enter by a quadratic expansion around the penalised null fit. Where the
shift is too large for that, the fit is repeated with every sample exact.
"""

import math
from typing import NamedTuple

import numpy as np

from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Carriers, Floats, Indices, Ints
from rarescan.kernels.score import imputed_copies

_ALLOWED_ERROR = 0.01
"""In units of log likelihood."""
_MAX_STEPS = 200


class FirthNull(NamedTuple):
    """The penalised fit without the variant. `basis` is orthonormal under its weights."""

    basis: Floats
    log_odds: Floats
    outcome: Floats


class _Problem(NamedTuple):
    """One variant's exact samples, the expansion of the others, and working memory."""

    design: Floats
    """(exact samples, K + 1): the basis, then the genotype."""
    log_odds: Floats
    outcome: Floats
    rest_gradient: Floats
    rest_information: Floats
    risk: Floats
    information: Floats
    curvature: Floats
    work: Floats


@portable
def _add_outer(matrix: Floats, vector: Floats, size: int, factor: float) -> None:
    """Add factor * v v' to the lower triangle."""
    for i in range(size):
        scaled = factor * vector[i]
        for j in range(i + 1):
            matrix[i, j] += scaled * vector[j]


@portable
def _cholesky(matrix: Floats) -> bool:
    """Factor the lower triangle in place. Return whether the matrix was positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            if i == j and not value > 0.0:
                return False
            matrix[i, j] = math.sqrt(value) if i == j else value / matrix[j, j]
    return True


@portable
def _forward(factor: Floats, vector: Floats, out: Floats, size: int) -> float:
    """Solve L out = vector, and return |out|^2."""
    norm = 0.0
    for i in range(size):
        value = vector[i]
        for j in range(i):
            value -= factor[i, j] * out[j]
        out[i] = value / factor[i, i]
        norm += out[i] * out[i]
    return norm


@portable
def _rest_product(problem: _Problem, coefficients: Floats, i: int) -> float:
    value = 0.0
    for j in range(len(coefficients)):
        value += problem.rest_information[max(i, j), min(i, j)] * coefficients[j]
    return value


@portable
def _objective(problem: _Problem, coefficients: Floats) -> float:
    """Return the penalised log likelihood; leave the risks, the information and its factor in `problem`."""
    size, value = len(coefficients), 0.0
    for i in range(size):
        value += coefficients[i] * (problem.rest_gradient[i] - 0.5 * _rest_product(problem, coefficients, i))
        for j in range(i + 1):
            problem.curvature[i, j] = problem.rest_information[i, j]
    for row in range(len(problem.risk)):
        log_odds = problem.log_odds[row]
        for i in range(size):
            log_odds += problem.design[row, i] * coefficients[i]
        small = math.exp(-abs(log_odds))
        risk = (1.0 if log_odds > 0.0 else small) / (1.0 + small)
        problem.risk[row] = risk
        value += problem.outcome[row] * log_odds - max(log_odds, 0.0) - math.log1p(small)
        _add_outer(problem.curvature, problem.design[row], size, risk * (1.0 - risk))
    for i in range(size):
        for j in range(i + 1):
            problem.information[i, j] = problem.curvature[i, j]
    if not _cholesky(problem.information):
        return -math.inf
    for i in range(size):
        value += math.log(problem.information[i, i])
    return value


@portable
def _newton_step(problem: _Problem, coefficients: Floats, step: Floats, free: int) -> float:
    """Fill `step` for the first `free` coefficients, and return twice the gain that it promises."""
    size = len(coefficients)
    for i in range(size):
        step[i] = problem.rest_gradient[i] - _rest_product(problem, coefficients, i)
    for row in range(len(problem.risk)):
        risk, design = problem.risk[row], problem.design[row]
        weight = risk * (1.0 - risk)
        leverage = weight * _forward(problem.information, design, problem.work, size)
        for i in range(size):
            step[i] += (problem.outcome[row] - risk + leverage * (0.5 - risk)) * design[i]
        # Without the penalty's own curvature, a lone carrier makes the steps oscillate.
        if leverage > 0.01:
            _add_outer(problem.curvature, design, size, weight * leverage)
    _cholesky(problem.curvature)
    gain = _forward(problem.curvature, step, step, free)
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, free):
            step[i] -= problem.curvature[j, i] * step[j]
        step[i] = step[i] / problem.curvature[i, i] if i < free else 0.0
    return gain


@portable
def _maximise(problem: _Problem, coefficients: Floats, step: Floats, free: int) -> float:
    """Climb from `coefficients` in place. Return the maximum, or NaN."""
    value = _objective(problem, coefficients)
    for _ in range(_MAX_STEPS):
        if value == -math.inf:
            break
        if _newton_step(problem, coefficients, step, free) < 1e-9:
            return value
        length, moved, before = min(1.0, 3.0 / abs(step[-1])), 0.0, value
        for _ in range(30):
            for i in range(free):
                coefficients[i] += (length - moved) * step[i]
            value, moved = _objective(problem, coefficients), length
            if value >= before - 1e-12 * abs(before):
                break
            length *= 0.5
    return math.nan


@cpu_kernel
def _expand(null: FirthNull, samples: Indices, genotype: Floats) -> _Problem:
    """Set up the fit. The others' sums are the totals at the null (zero, identity) less those of `samples`."""
    count, columns = len(samples), null.basis.shape[1]
    size = columns + 1
    problem = _Problem(
        np.empty((count, size)),
        np.empty(count),
        np.empty(count),
        np.zeros(size),
        np.zeros((size, size)),
        np.empty(count),
        np.empty((size, size)),
        np.empty((size, size)),
        np.empty(size),
    )
    some_rest = count < len(null.outcome)
    for i in range(columns):
        problem.rest_information[i, i] = some_rest
    for row, sample in enumerate(samples):
        problem.log_odds[row], problem.outcome[row] = null.log_odds[sample], null.outcome[sample]
        problem.design[row, columns] = genotype[row]
        norm = 0.0
        for i in range(columns):
            problem.design[row, i] = null.basis[sample, i]
            norm += null.basis[sample, i] ** 2
        if some_rest:
            risk = 1.0 / (1.0 + math.exp(-null.log_odds[sample]))
            weight = risk * (1.0 - risk)
            residual = null.outcome[sample] - risk + weight * norm * (0.5 - risk)
            for i in range(columns):
                problem.rest_gradient[i] -= residual * null.basis[sample, i]
            _add_outer(problem.rest_information, null.basis[sample], columns, -weight)
    return problem


@portable
def _expansion_error(problem: _Problem, coefficients: Floats, samples: int) -> float:
    """Estimate the cubic term that the expansion drops."""
    quadratic = squares = 0.0
    for i in range(len(coefficients)):
        quadratic += coefficients[i] * _rest_product(problem, coefficients, i)
    for row in range(len(problem.risk)):
        shift = 0.0
        for i in range(len(coefficients) - 1):
            shift += problem.design[row, i] * coefficients[i]
        squares += shift * shift
    return 0.5 * quadratic * math.sqrt(squares / len(problem.risk)) if len(problem.risk) < samples else 0.0


@cpu_kernel
def fit_firth(null: FirthNull, carriers: Carriers, variants: Ints, test: bool) -> Floats:
    """Return (variants, 3): log odds ratio, its standard error and, if `test`, the likelihood-ratio statistic.

    A fit that fails gives NaN.
    """
    everyone, size = null.basis.shape[0], null.basis.shape[1] + 1
    result = np.full((len(variants), 3), np.nan)
    step = np.empty(size)
    for index, variant in enumerate(variants):
        first, stop = carriers.indptr[variant], carriers.indptr[variant + 1]
        for dense in (False, True):
            samples = np.empty(everyone if dense else stop - first, np.int32)
            genotype = np.zeros(len(samples))
            for row in range(len(samples)):
                samples[row] = row if dense else carriers.samples[first + row]
            for entry in range(first, stop):
                row = carriers.samples[entry] if dense else entry - first
                genotype[row] = imputed_copies(carriers, variant, entry)
            problem, coefficients = _expand(null, samples, genotype), np.zeros(size)
            restricted = _maximise(problem, coefficients, step, size - 1) if test else 0.0
            error = _expansion_error(problem, coefficients, everyone)
            full = _maximise(problem, coefficients, step, size)
            error += _expansion_error(problem, coefficients, everyone)
            if not math.isnan(full + restricted) and error <= _ALLOWED_ERROR:
                result[index, 0], result[index, 1] = coefficients[-1], 1.0 / problem.information[-1, -1]
                result[index, 2] = max(2.0 * (full - restricted), 0.0) if test else np.nan
                break
    return result
