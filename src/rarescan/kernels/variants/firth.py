"""Firth's penalised logistic regression on one variant and all covariates, in O(carriers).

Carriers enter the likelihood exactly. The others move only through the covariates' coefficients, which a
rare variant barely shifts, so they enter by a quadratic expansion around the penalised null fit. Where the
shift is too large for that, the fit is repeated with every sample exact.
"""

import math
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, vectorised
from rarescan.kernels.arrays import Carriers
from rarescan.kernels.linear import (
    TILE,
    add_combination,
    add_gram,
    add_products,
    cholesky,
    solve,
    solved_norms,
)
from rarescan.kernels.variants.score import imputed_copies

_ALLOWED_ERROR = 0.01
"""In units of log likelihood."""
_MAX_STEPS = 200
_NONE = np.empty((0, 0))


class FirthNull(NamedTuple):
    """The penalised fit without the variant. `basis` is orthonormal under its weights."""

    basis: Floats
    log_odds: Floats
    outcome: Floats


class _Problem(NamedTuple):
    """One variant's exact samples, the expansion of the others, and working memory."""

    design: Floats
    """(K + 1, exact samples): the basis, then the genotype."""
    by_sample: Floats
    """Rows as named below."""
    by_coefficient: Floats
    matrices: Floats
    work: Floats


_LOG_ODDS, _OUTCOME, _RISK, _WEIGHT, _SPARE = range(5)
_COEFFICIENTS, _STEP, _REST_GRADIENT, _REST_PULL = range(4)
_REST_INFORMATION, _INFORMATION, _FACTOR, _STEP_FACTOR = range(4)


@vectorised
def _objective(problem: _Problem) -> float:
    """Return the penalised log likelihood, leaving in `problem` what a step from here needs."""
    rows, vectors, matrices = problem.by_sample, problem.by_coefficient, problem.matrices
    coefficients, value = vectors[_COEFFICIENTS], 0.0
    for i in range(len(coefficients)):
        pull = 0.0
        for j in range(len(coefficients)):
            pull += matrices[_REST_INFORMATION, i, j] * coefficients[j]
            matrices[_INFORMATION, i, j] = matrices[_REST_INFORMATION, i, j]
        vectors[_REST_PULL, i] = pull
        value += coefficients[i] * (vectors[_REST_GRADIENT, i] - 0.5 * pull)
    rows[_SPARE, :] = 0.0
    add_combination(rows[_SPARE], problem.design, coefficients)
    for sample in range(rows.shape[1]):
        log_odds = rows[_LOG_ODDS, sample] + rows[_SPARE, sample]
        small = math.exp(-abs(log_odds))
        risk = (1.0 if log_odds > 0.0 else small) / (1.0 + small)
        rows[_RISK, sample], rows[_WEIGHT, sample] = risk, risk * (1.0 - risk)
        value += rows[_OUTCOME, sample] * log_odds - max(log_odds, 0.0) - math.log(1.0 + small)
    add_gram(matrices[_INFORMATION], problem.design, rows[_WEIGHT], len(coefficients))
    if not cholesky(matrices[_FACTOR], matrices[_INFORMATION]):
        return -math.inf
    for i in range(len(coefficients)):
        value += math.log(matrices[_FACTOR, i, i])
    return value


@vectorised
def _newton_step(problem: _Problem, free: int) -> float:
    """Find the step of the first `free` coefficients, and return twice the gain that it promises."""
    rows, vectors, matrices = problem.by_sample, problem.by_coefficient, problem.matrices
    solved_norms(rows[_SPARE], matrices[_FACTOR], problem.design, problem.work)
    most = 0.0
    for sample in range(rows.shape[1]):
        risk, leverage = rows[_RISK, sample], rows[_WEIGHT, sample] * rows[_SPARE, sample]
        rows[_SPARE, sample] = rows[_OUTCOME, sample] - risk + leverage * (0.5 - risk)
        rows[_WEIGHT, sample] *= leverage
        most = max(most, leverage)
    step = vectors[_STEP]
    for i in range(len(step)):
        step[i] = vectors[_REST_GRADIENT, i] - vectors[_REST_PULL, i]
    add_products(step, problem.design, rows[_SPARE])
    if most < 0.01:
        return solve(matrices[_FACTOR], step, free)
    # Without the penalty's own curvature, a lone carrier makes the steps oscillate.
    add_gram(matrices[_INFORMATION], problem.design, rows[_WEIGHT], len(step))
    cholesky(matrices[_STEP_FACTOR], matrices[_INFORMATION])
    return solve(matrices[_STEP_FACTOR], step, free)


@vectorised
def _maximise(problem: _Problem, free: int) -> float:
    """Climb from the current coefficients. Return the maximum, or NaN."""
    coefficients, step = problem.by_coefficient[_COEFFICIENTS], problem.by_coefficient[_STEP]
    value = _objective(problem)
    for _ in range(_MAX_STEPS):
        if value == -math.inf:
            break
        if _newton_step(problem, free) < 1e-8:
            return value
        length, moved, before = min(1.0, 3.0 / abs(step[-1])), 0.0, value
        for _ in range(30):
            for i in range(free):
                coefficients[i] += (length - moved) * step[i]
            value, moved = _objective(problem), length
            if value >= before - 1e-12 * abs(before):
                break
            length *= 0.5
    return math.nan


@vectorised
def _set_up(problem: _Problem, null: FirthNull, carriers: Carriers, variant: int, dense: bool) -> None:
    """Fill in a zeroed problem. The others' sums are the null's totals (zero, identity) less the carriers'."""
    design, rows, rest = problem.design, problem.by_sample, problem.matrices[_REST_INFORMATION]
    first, columns = carriers.indptr[variant], null.basis.shape[1]
    for entry in range(first, carriers.indptr[variant + 1]):
        design[columns, carriers.samples[entry] if dense else entry - first] = imputed_copies(
            carriers, variant, entry
        )
    for row in range(rows.shape[1]):
        sample, norm = row if dense else carriers.samples[first + row], 0.0
        for i in range(columns):
            design[i, row] = null.basis[sample, i]
            norm += null.basis[sample, i] ** 2
        risk = 1.0 / (1.0 + math.exp(-null.log_odds[sample]))
        rows[_LOG_ODDS, row], rows[_OUTCOME, row] = null.log_odds[sample], null.outcome[sample]
        rows[_WEIGHT, row] = -risk * (1.0 - risk)
        rows[_SPARE, row] = risk - null.outcome[sample] + rows[_WEIGHT, row] * norm * (0.5 - risk)
    if not dense:
        add_products(problem.by_coefficient[_REST_GRADIENT, :columns], design, rows[_SPARE])
        add_gram(rest, design, rows[_WEIGHT], columns)
        for i in range(columns):
            rest[i, i] += 1.0
            for j in range(i):
                rest[j, i] = rest[i, j]


@vectorised
def _expansion_error(problem: _Problem) -> float:
    """Estimate the cubic term that the expansion drops."""
    coefficients, shifts = problem.by_coefficient[_COEFFICIENTS], problem.by_sample[_SPARE]
    shifts[:] = quadratic = squares = 0.0
    add_combination(shifts, problem.design, coefficients[:-1])
    for i in range(len(coefficients)):
        quadratic += coefficients[i] * problem.by_coefficient[_REST_PULL, i]
    for shift in shifts:
        squares += shift * shift
    return 0.5 * quadratic * math.sqrt(squares / len(shifts))


@vectorised
def _effect_alone(problem: _Problem) -> float:
    """Return the estimate with the covariates' coefficients held at the null, which is nearly the whole fit's."""
    copies, rows, effect = problem.design[-1], problem.by_sample, 0.0
    for _ in range(30):
        score = information = third = 0.0
        for sample in range(len(copies)):
            risk = 1.0 / (1.0 + math.exp(-rows[_LOG_ODDS, sample] - effect * copies[sample]))
            weighted = copies[sample] ** 2 * risk * (1.0 - risk)
            score += copies[sample] * (rows[_OUTCOME, sample] - risk)
            information, third = (
                information + weighted,
                third + weighted * copies[sample] * (1.0 - 2.0 * risk),
            )
        step = (score + 0.5 * third / information) / (information * (1.0 + 1.0 / len(copies)))
        if not abs(step) > 1e-4:
            break
        effect += min(max(step, -1.5), 1.5)
    return effect


def fit_firth(
    null: FirthNull, carriers: Carriers, variants: Ints, test: bool, starts: Floats | None = None
) -> Floats:
    """Return (variants, 3): log odds ratio, its standard error and, if `test`, the likelihood-ratio statistic.

    A fit that fails gives NaN. `starts` may give each variant's first coefficients, if there is no test.
    """
    return _fit(null, carriers, variants, _NONE if starts is None else starts, _NONE, test)


def fit_rare_firth(null: FirthNull, carriers: Carriers, rest: Floats) -> Floats:
    """Like `fit_firth` with no test, and quicker for rare variants. `carriers` lists no missing call.

    A row of `rest` holds what those add to the expansion: to the information between each covariate and the
    genotype, to the genotype's own, and to its score. Where the expansion is not enough, the fit gives NaN.
    """
    return _fit(null, carriers, np.arange(len(rest)), _NONE, rest, False)


@cpu_kernel
def _fit(
    null: FirthNull, carriers: Carriers, variants: Ints, starts: Floats, rest: Floats, test: bool
) -> Floats:
    size = null.basis.shape[1] + 1
    result, work = np.full((len(variants), 3), np.nan), np.empty((size, TILE))
    for index, variant in enumerate(variants):
        listed = carriers.indptr[variant + 1] - carriers.indptr[variant]
        for dense in (listed > len(null.outcome) // 4, True):
            if dense and len(rest):
                break
            count = len(null.outcome) if dense else listed
            problem = _Problem(
                np.zeros((size, count)),
                np.zeros((5, count)),
                np.zeros((4, size)),
                np.zeros((4, size, size)),
                work,
            )
            _set_up(problem, null, carriers, variant, dense)
            if len(starts):
                for i in range(size):
                    problem.by_coefficient[_COEFFICIENTS, i] = starts[index, i]
            if len(rest):
                for i in range(size):
                    problem.matrices[_REST_INFORMATION, i, size - 1] = rest[index, i]
                    problem.matrices[_REST_INFORMATION, size - 1, i] = rest[index, i]
                problem.by_coefficient[_REST_GRADIENT, size - 1] = rest[index, size]
                problem.by_coefficient[_COEFFICIENTS, size - 1] = _effect_alone(problem)
            restricted = _maximise(problem, size - 1) if test else 0.0
            error = _expansion_error(problem) if test else 0.0
            full = _maximise(problem, size)
            if not math.isnan(full + restricted) and error + _expansion_error(problem) <= _ALLOWED_ERROR:
                result[index, 0] = problem.by_coefficient[_COEFFICIENTS, -1]
                result[index, 1] = 1.0 / problem.matrices[_FACTOR, -1, -1]
                result[index, 2] = max(2.0 * (full - restricted), 0.0) if test else np.nan
                break
    return result
