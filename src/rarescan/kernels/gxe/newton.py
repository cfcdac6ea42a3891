"""Newton's method for the logistic and the retrospective interaction models.

Both give each person a log-linear distribution over cells. Its statistics are the disease status d, d times
each genetic code, and last the genotype g. Each coefficient multiplies one feature and one statistic. The
logistic model has the cells d = 0, 1 at the observed genotype. The retrospective model of Chatterjee and
Carroll (2005), for a rare disease, has a cell for each (d, g).
"""

import math
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, portable, vectorised
from rarescan.kernels.linear import TILE, add_combination, cholesky, solve

_CONVERGED = 1e-8
"""The squared length of the last step, in standard errors."""
_RIDGE = 1e-12
"""Added to each coefficient's information, once for each sample.

Without it, a stratum with no cases or no carriers would make the matrix singular.
"""
_MAX_EXPONENT = 100.0


class People(NamedTuple):
    """One variant's data, a column a sample."""

    features: Floats
    offset: Floats
    """Log odds of disease under the null model."""
    outcome: Floats
    codes: Floats
    """What multiplies d in each statistic: ones, then the genetic codes. The last row is g."""
    called: Floats
    """1, or 0 for a sample that the retrospective model leaves out."""


class Terms(NamedTuple):
    """A model's coefficients, with those of interest last."""

    feature: Ints
    statistic: Ints
    cells: Floats
    """(statistics, 6): their values for controls, then cases, with g = 0, 1, 2. No rows in a logistic model."""
    ways: Floats
    """(3,): the number of ways to have each g."""


class CellFit(NamedTuple):
    """The coefficients of interest."""

    beta: Floats
    covariance: Floats
    influence: Floats
    """(terms, N). Its square is the sandwich."""
    chances: Floats
    """(6, N): each cell's fitted probability. Only a retrospective model sets them."""


class _Moments(NamedTuple):
    """The statistics' distribution at the current coefficients, a column a sample."""

    predictors: Floats
    chances: Floats
    residuals: Floats
    covariances: Floats


@portable
def _exp(value: float) -> float:
    return math.exp(min(max(value, -_MAX_EXPONENT), _MAX_EXPONENT))


@portable
def _multiply_in(log_part: float, product: float, chance: float) -> tuple[float, float]:
    """Keep a likelihood as exp(log_part) * product, which spares a logarithm for most samples."""
    product *= chance
    return (log_part, product) if product > 1e-50 else (log_part + math.log(product), 1.0)


@vectorised
def _dot(first: Floats, second: Floats) -> float:
    value = 0.0
    for sample in range(len(first)):
        value += first[sample] * second[sample]
    return value


@portable
def _starts_run(terms: Terms, at: int) -> bool:
    """Tell whether four coefficients from `at` on have one statistic and adjacent features."""
    for step in range(1, 4):
        if (
            terms.statistic[at + step] != terms.statistic[at]
            or terms.feature[at + step] != terms.feature[at] + step
        ):
            return False
    return True


@vectorised
def _add_four_dots(out: Floats, values: Floats, rows: Floats, start: int) -> None:
    """Four at a time, because one alone waits on memory."""
    r0, r1, r2, r3 = rows[0, start:], rows[1, start:], rows[2, start:], rows[3, start:]
    a = b = c = d = 0.0
    for i in range(len(values)):
        a, b, c, d = (
            a + values[i] * r0[i],
            b + values[i] * r1[i],
            c + values[i] * r2[i],
            d + values[i] * r3[i],
        )
    for step, value in enumerate((a, b, c, d)):
        out[step] += value


@vectorised
def _add_scaled(out: Floats, values: Floats, scale: float) -> None:
    for sample in range(len(out)):
        out[sample] += scale * values[sample]


@vectorised
def _add_triples(out: Floats, first: Floats, second: Floats, scale: float) -> None:
    for sample in range(len(out)):
        out[sample] += scale * first[sample] * second[sample]


@vectorised
def _logistic_moments(people: People, moments: _Moments) -> float:
    """Return the log likelihood."""
    codes, count, value, likelihood = people.codes, len(people.codes) - 1, 0.0, 1.0
    log_odds, residuals, weights = moments.predictors[0], moments.residuals[0], moments.covariances[0, 0]
    for s in range(1, count):
        _add_triples(log_odds, moments.predictors[s], codes[s], 1.0)
    for sample in range(len(log_odds)):
        odds, outcome = _exp(log_odds[sample]), people.outcome[sample]
        healthy = 1.0 / (1.0 + odds)
        residuals[sample], weights[sample] = outcome - odds * healthy, odds * healthy * healthy
        value, likelihood = _multiply_in(value, likelihood, odds * healthy if outcome else healthy)
    for s in range(1, count):
        _add_triples(moments.residuals[s], residuals, codes[s], 1.0)
        for t in range(s + 1):
            _add_triples(
                moments.covariances[s, t], moments.covariances[t, 0] if t else weights, codes[s], 1.0
            )
    return value + math.log(likelihood)


@vectorised
def _retrospective_moments(people: People, terms: Terms, moments: _Moments) -> float:
    """Return the log likelihood."""
    predictors, chances, last = moments.predictors, moments.chances, len(people.codes) - 1
    value, likelihood = 0.0, 1.0
    for sample in range(len(people.outcome)):
        allele, odds = _exp(predictors[last, sample]), _exp(predictors[0, sample])
        one = _exp(predictors[1, sample])
        two = _exp(predictors[2, sample]) if last == 3 else one * one
        het, hom = terms.ways[1] * allele, terms.ways[2] * allele * allele
        share = people.called[sample] / (1.0 + het + hom + odds * (1.0 + het * one + hom * two))
        chances[0, sample], chances[1, sample], chances[2, sample] = share, het * share, hom * share
        share *= odds
        chances[3, sample], chances[4, sample] = share, het * one * share
        chances[5, sample] = hom * two * share
        if people.called[sample]:
            seen = int(3 * people.outcome[sample] + people.codes[last, sample])
            value, likelihood = _multiply_in(value, likelihood, chances[seen, sample])
    means = moments.residuals
    for s in range(last + 1):
        add_combination(means[s], chances, terms.cells[s])
        for t in range(s + 1):
            _add_triples(moments.covariances[s, t], means[s], means[t], -1.0)
            for cell in range(6):
                product = terms.cells[s, cell] * terms.cells[t, cell]
                if product:
                    _add_scaled(moments.covariances[s, t], chances[cell], product)
    for s in range(last + 1):
        status = people.called if s == last else people.outcome
        for sample in range(len(status)):
            observed = people.called[sample] * status[sample] * people.codes[s, sample]
            means[s, sample] = observed - means[s, sample]
    return value + math.log(likelihood)


@vectorised
def _derivatives(
    people: People, terms: Terms, moments: _Moments, gradient: Floats, information: Floats
) -> None:
    features, count = people.features, len(people.outcome)
    for p in range(len(gradient)):
        gradient[p] = 0.0
        for q in range(p + 1):
            information[p, q] = _RIDGE * count if p == q else 0.0
    for start in range(0, count, TILE):
        stop = min(start + TILE, count)
        weighted = moments.predictors[0, : stop - start]  # No longer needed.
        for p in range(len(gradient)):
            first, s = features[terms.feature[p], start:stop], terms.statistic[p]
            gradient[p] += _dot(first, moments.residuals[s, start:stop])
            q, t = 0, -1
            while q <= p:
                if t != terms.statistic[q]:
                    t = terms.statistic[q]
                    covariances = moments.covariances[max(s, t), min(s, t), start:stop]
                    for sample in range(len(weighted)):
                        weighted[sample] = first[sample] * covariances[sample]
                row = terms.feature[q]
                if q + 3 <= p and _starts_run(terms, q):
                    _add_four_dots(information[p, q:], weighted, features[row : row + 4], start)
                    q += 4
                else:
                    information[p, q] += _dot(weighted, features[row, start:stop])
                    q += 1


@vectorised
def _evaluate(people: People, terms: Terms, coefficients: Floats, moments: _Moments) -> float:
    for s in range(len(people.codes)):
        for sample in range(len(people.outcome)):
            moments.predictors[s, sample] = moments.residuals[s, sample] = 0.0
        for t in range(s + 1):
            for sample in range(len(people.outcome)):
                moments.covariances[s, t, sample] = 0.0
    _add_scaled(moments.predictors[0], people.offset, 1.0)
    for p in range(len(coefficients)):
        _add_scaled(
            moments.predictors[terms.statistic[p]], people.features[terms.feature[p]], coefficients[p]
        )
    if len(terms.cells):
        return _retrospective_moments(people, terms, moments)
    return _logistic_moments(people, moments)


def fit_cells(
    people: People, terms: Terms, coefficients: Floats, wanted: int, *, one_step: bool = False
) -> CellFit | None:
    """Move `coefficients` to the maximum, or by one step, and describe the last `wanted`. None if that fails."""
    statistics, count = people.codes.shape
    size = len(coefficients)
    moments = _Moments(
        *(np.empty((*rows, count)) for rows in ((statistics,), (6,), (statistics,), (statistics,) * 2))
    )
    inverse, influence = np.eye(wanted, size, size - wanted), np.zeros((wanted, count))
    work = np.empty((2, size, size))
    if not _climb(people, terms, coefficients, one_step, moments, work, np.zeros(size), inverse, influence):
        return None
    return CellFit(coefficients[-wanted:], inverse[:, -wanted:], influence, moments.chances)


@cpu_kernel
def _climb(
    people: People,
    terms: Terms,
    coefficients: Floats,
    one_step: bool,
    moments: _Moments,
    work: Floats,
    step: Floats,
    inverse: Floats,
    influence: Floats,
) -> bool:
    information, factor, size, best = work[0], work[1], len(step), -math.inf
    for _ in range(200):
        value = _evaluate(people, terms, coefficients, moments)
        if not value >= best - 1e-11 * abs(best):
            for p in range(size):
                step[p] /= 2
                coefficients[p] -= step[p]
            continue
        best = value
        _derivatives(people, terms, moments, step, information)
        if not cholesky(factor, information):
            return False
        distance = solve(factor, step, size)
        _add_scaled(coefficients, step, 1.0)
        if distance < _CONVERGED or one_step:
            for row in range(len(inverse)):
                solve(factor, inverse[row], size)
                for p in range(size):
                    feature, residuals = (
                        people.features[terms.feature[p]],
                        moments.residuals[terms.statistic[p]],
                    )
                    _add_triples(influence[row], feature, residuals, inverse[row, p])
            return True
    return False
