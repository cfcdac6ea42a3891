"""Intervals from the covariance: the delta method and MOVER. Each p-value is that of its own interval."""

import math

import numpy as np
from scipy import optimize

from rarescan.array_types import Floats
from rarescan.epi.interaction.fit import Fit
from rarescan.epi.interaction.measures import Measure, Quotient
from rarescan.epi.interaction.models import CONTRAST
from rarescan.epi.result import Row


def make_row(measure: Measure, fit: Fit, se: float, limits: tuple[float, float], statistic: float) -> Row:
    """Make a row from limits on the working scale, and a statistic for the two-sided test of no effect."""
    with np.errstate(over="ignore"):
        lower, upper = np.exp(limits) if measure.log else limits
    estimate = float(measure.values(fit.parameters))
    return Row(measure.term, estimate, se, lower, upper, 2 * fit.tail(abs(statistic)), measure.scale)


def estimate_and_se(measure: Measure, fit: Fit) -> tuple[float, float]:
    """On the working scale; the standard error is NaN where there is none to trust."""
    if np.isnan(fit.parameters).any():
        return math.nan, math.nan
    estimate, gradient = measure.working(fit.parameters)
    if fit.rests_on_few_clusters(gradient):
        return estimate, math.nan
    variance = math.nan if fit.covariance is None else gradient @ fit.covariance @ gradient
    return estimate, math.sqrt(variance) if variance > 0 else math.nan


def delta_row(measure: Measure, fit: Fit, level: float) -> Row:
    """Hosmer and Lemeshow (1992)."""
    estimate, se = estimate_and_se(measure, fit)
    margin = fit.critical_value(level) * se
    return make_row(measure, fit, se, (estimate - margin, estimate + margin), estimate / se)


def mover_row(measure: Quotient, fit: Fit, level: float, *, denominator: int) -> Row:
    """Zou (2008), for the contrast of the four cells over the cell `denominator`: 0 for RERI and 3 for AP.

    That is 1 plus a sum of three ratios, each of which has a good interval on the log scale.
    """
    estimate, se = estimate_and_se(measure, fit)
    if fit.covariance is None or math.isnan(se):
        return delta_row(measure, fit, level)
    logs, covariance = fit.parameters[:4], fit.covariance[:4, :4]
    if measure.model.link == "identity":
        logs, covariance = np.log(logs), covariance / np.outer(logs, logs)
    against = np.delete(np.eye(4) - np.eye(4)[denominator], denominator, axis=0)
    terms = np.delete(CONTRAST, denominator) * np.exp(against @ logs)
    covariance = against @ covariance @ against.T
    spreads = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spreads, spreads)

    def margin(critical: float, side: float) -> float:
        moves: Floats = terms * np.expm1(np.minimum(side * np.sign(terms) * critical * spreads, 300))
        signed = np.sign(terms) * np.abs(moves)
        return math.sqrt(signed @ correlation @ signed)

    def past_zero(critical: float) -> float:
        return margin(critical, -math.copysign(1, estimate)) - abs(estimate)

    critical = fit.critical_value(level)
    low, high = 0.0, critical
    while past_zero(high) < 0 and high < 1e6:
        low, high = high, 2 * high
    statistic = optimize.brentq(past_zero, low, high) if past_zero(high) >= 0 else math.inf
    return make_row(
        measure, fit, se, (estimate - margin(critical, -1), estimate + margin(critical, 1)), statistic
    )
