"""The conditional likelihood (Li's 3.3), which is also the log-linear model's with its baseline profiled out.

Both have the score X'(Y - mu), where mu shares each window's events among its days in proportion to exp(X beta).
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from rarescan.array_types import Floats, Ints
from rarescan.epi.case_crossover.days import Calendar
from rarescan.epi.case_crossover.windows import Windows
from rarescan.epi.penalized import Estimates, split_space
from rarescan.model.newton import Ascent, Step, maximize

_MAX_ITERATIONS = 200
_FULL_WEIGHT = 20
"""Events at which a stratum counts fully towards the dispersion."""


@dataclass(frozen=True)
class ConditionalFit(Estimates):
    """`covariance` is right for independent Poisson counts: a sandwich where windows overlap."""

    information: Floats
    log_likelihood: float
    windows: Windows
    """Without the days whose fitted rate is 0, as under separation."""
    converged: bool


@dataclass(frozen=True)
class Dispersion:
    estimate: float
    freedom: float
    autocorrelation: float
    """Of the Pearson residuals of successive days."""
    pairs: int

    @property
    def excessive(self) -> bool:
        return bool(
            self.estimate > 1.05 and special.chdtrc(self.freedom, self.estimate * self.freedom) < 0.01
        )

    @property
    def serial(self) -> bool:
        return self.autocorrelation > max(0.1, 3 / np.sqrt(self.pairs or 1))


class _Curvature(NamedTuple):
    information: Floats
    inverse: Floats


def log_shares(predictor: Floats, windows: Windows) -> tuple[float, Floats]:
    """Return the log likelihood, and each day's share of its window, from the predictor of each member."""
    shifted = np.where(windows.present, predictor, -np.inf)
    # numpy reduces short rows slowly, and a sampler comes here thousands of times.
    shifted -= reduce(np.maximum, shifted.T)[:, None]
    weights = np.exp(shifted)
    sums = weights @ np.ones(weights.shape[1])
    log_likelihood = np.vdot(windows.cases, np.where(windows.present, shifted, 0)) - windows.totals @ np.log(
        sums
    )
    return float(log_likelihood), weights / sums[:, None]


def fit_conditional(matrix: Floats, windows: Windows) -> ConditionalFit:
    """Maximise by Newton's method. Terms with no finite estimate end up in the null space."""
    contrasts = windows.contrasts(matrix)
    coefficients = np.zeros(matrix.shape[1])
    while True:
        basis, null_space = split_space(_gram(contrasts, windows.present))
        ascent = _climb(contrasts, windows, basis, coefficients)
        coefficients = ascent.position
        if ascent.separated is None:
            break
        windows = replace(windows, members=np.where(ascent.separated, -1, windows.members))

    information, inverse = ascent.last_step.curvature
    covariance = inverse
    if windows.around is not None:
        covariance = inverse @ _score_variance(matrix, coefficients, windows, windows.around) @ inverse
    converged = ascent.status == "converged"
    return ConditionalFit(coefficients, covariance, null_space, information, ascent.value, windows, converged)


def _climb(contrasts: Floats, windows: Windows, basis: Floats, start: Floats) -> Ascent[_Curvature]:
    """Move the coefficients within the span of `basis`, until they converge or some days' rates tend to 0."""
    without_events = windows.present & (windows.cases == 0)

    def evaluate(coefficients: Floats) -> tuple[float, Floats]:
        return log_shares(contrasts @ coefficients, windows)

    def newton_step(_coefficients: Floats, shares: Floats) -> Step[_Curvature]:
        centred = contrasts - np.einsum("wd,wdp->wp", shares, contrasts)[:, None]
        information = _gram(centred, windows.totals[:, None] * shares)
        inverse = basis @ np.linalg.pinv(basis.T @ information @ basis, hermitian=True) @ basis.T
        score = np.tensordot(windows.cases, centred)
        change = inverse @ score
        remaining, moves = float(score @ change), contrasts @ change
        return Step(
            # No log rate moves by more than 5: a longer step could land where the likelihood is flat to rounding.
            change=change / max(1, np.abs(moves).max() / 5),
            remaining=remaining,
            curvature=_Curvature(information, inverse),
            # So near the maximum, rounding error can hide the gain of a good step.
            allowed_fall=np.inf if remaining < 1e-3 else 0.0,
            # Only a day without events can be separated, and only by a rate that falls.
            drift=np.where(without_events, -moves, 0.0),
        )

    return maximize(evaluate, newton_step, start, tolerance=1e-15, max_steps=_MAX_ITERATIONS)


def _score_variance(matrix: Floats, coefficients: Floats, windows: Windows, around: Ints) -> Floats:
    """Return the variance of the score, for the sandwich of overlapping windows.

    A window is centred on its event, so the event's day is not a random draw from the window. The information
    then differs from this variance.

    Each day's count is still an independent Poisson variable. Its fitted mean stands for its variance, because
    the count itself would give a variance near 0 for a term that few events decide. Sparse series do use
    their counts: their rows are often only those of the events' windows, so a referent's own window is unknown.
    """
    predictor = matrix @ coefficients
    expected = expected_counts(predictor, windows)
    if windows.sparse is not None:
        observed = np.bincount(windows.members[:, 0], windows.totals, len(predictor))
        expected = np.where(windows.sparse, observed, expected)
    possible = Windows(around, np.zeros(around.shape))
    shares = log_shares(predictor[around], possible)[1]
    return _gram(np.einsum("wd,wdp->wp", shares, possible.contrasts(matrix)), expected)


def expected_counts(predictor: Floats, windows: Windows) -> Floats:
    """Return exp(X beta + S) of the equivalent log-linear model, for each day of the calendar."""
    shares = log_shares(predictor[windows.members], windows)[1]
    return windows.by_day(windows.totals[:, None] * shares, len(predictor))


def estimate_dispersion(predictor: Floats, calendar: Calendar, strata: Windows, terms: int) -> Dispersion:
    """Pearson's statistic over its degrees of freedom, in disjoint strata. A stratum of k days has k - 1.

    A stratum with one event shows no dispersion however large that is, and adds little to the score. So small
    strata are weighted by their events; where none is small, this is the usual quasi-Poisson estimate.
    """
    expected = strata.totals[:, None] * log_shares(predictor[strata.members], strata)[1]
    residuals = (strata.cases - expected) / np.sqrt(np.maximum(expected, 1e-300))
    weights, free = np.minimum(strata.totals, _FULL_WEIGHT), strata.present.sum(axis=1) - 1
    if free.sum() <= terms:
        return Dispersion(np.nan, 0, np.nan, 0)
    left = 1 - terms / free.sum()
    estimate = weights @ (residuals**2).sum(axis=1) / (weights @ free) / left
    freedom = (weights @ free) ** 2 / (weights**2 @ free) * left

    by_day = np.append(strata.by_day(residuals, len(calendar)), 0)
    products = by_day[:-1] * by_day[calendar.later(1)]
    autocorrelation = products.sum() / (by_day @ by_day or np.nan)
    return Dispersion(
        float(estimate), float(freedom), float(autocorrelation), int(np.count_nonzero(products))
    )


def _gram(columns: Floats, weights: np.ndarray) -> Floats:
    flat = columns.reshape(-1, columns.shape[-1])
    return (flat * weights.reshape(-1, 1)).T @ flat
