"""The tests of interaction on many four-cell tables at once.

Without covariates every model is saturated, so these give what `interaction.delaney` gives, in closed form
but for the additive fit behind the likelihood ratio. Counts have shape (tables, 4).
"""

import numpy as np
from scipy import special

from rarescan.array_types import Floats
from rarescan.epi.interaction.delaney import InteractionTest
from rarescan.epi.interaction.models import CONTRAST, MODELS, RiskModel


def p_values(test: InteractionTest, cases: Floats, totals: Floats) -> Floats:
    """NaN where the model has no estimate, or one on its boundary."""
    model = MODELS[test.model]
    usable = (cases > 0).all(axis=1)
    usable &= (cases < totals).any(axis=1) if model.variance == "poisson" else (cases < totals).all(axis=1)
    statistics = np.full(len(cases), np.nan)
    statistics[usable] = _statistics(test, model, cases[usable], totals[usable])
    return 2 * special.ndtr(-np.abs(statistics)) if test.two_sided else special.ndtr(-statistics)


def _statistics(test: InteractionTest, model: RiskModel, cases: Floats, totals: Floats) -> Floats:
    risks = cases / totals
    values = risks / (1 - risks) if model.link == "logit" else risks
    log_variances = 1 / (cases * (1 - risks)) if model.link == "logit" else (1 - risks) / cases
    if test.quantity == "product":
        return np.log(values) @ CONTRAST / np.sqrt(log_variances.sum(axis=1))
    if test.quantity == "both ratios":
        spreads = np.sqrt(log_variances[:, 3:] + log_variances[:, 1:3])
        return (np.log(values[:, 3:] / values[:, 1:3] / test.null) / spreads).min(axis=1)
    if test.quantity != "RERI":
        weights = CONTRAST.copy()
        if test.quantity == "IC - R00":
            weights[0] -= 1
        return values @ weights / np.sqrt((values**2 * log_variances) @ weights**2)

    by_logs = CONTRAST * values / values[:, :1]
    reri = by_logs.sum(axis=1)
    by_logs[:, 0] -= reri
    variance = (by_logs**2 * log_variances).sum(axis=1)
    if not test.likelihood_ratio:
        return (reri - test.null) / np.sqrt(variance)
    adjustment = (by_logs**2 / cases).sum(axis=1) / variance if model.variance == "poisson" else 1.0
    return np.sign(reri) * np.sqrt(adjustment * _additive_deviance(model, cases, totals))


def _additive_deviance(model: RiskModel, cases: Floats, totals: Floats) -> Floats:
    """Fit additive odds or risks by Fisher scoring, shortening each table's step until it gains."""
    odds, observed = model.link == "logit", cases / totals

    def deviance(values: Floats, rows: np.ndarray) -> Floats:
        risks = values / (1 + values) if odds else values
        terms = special.kl_div(observed[rows], risks)
        if model.variance == "binomial":
            terms += special.kl_div(1 - observed[rows], 1 - risks)
        return np.where((values > 0).all(axis=1), 2 * (totals[rows] * terms).sum(axis=1), np.inf)

    def scored(values: Floats, rows: np.ndarray) -> Floats:
        risks = values / (1 + values) if odds else values
        slopes = (1 - risks) ** 2 if odds else 1.0
        targets = values + (observed[rows] - risks) / slopes
        per_person = risks * (1 - risks) if model.variance == "binomial" else risks
        variances = per_person / totals[rows] / slopes**2
        return targets - CONTRAST * variances * (targets @ CONTRAST / variances.sum(axis=1))[:, None]

    active = np.arange(len(cases))
    pooled = np.repeat(cases.sum(axis=1, keepdims=True) / totals.sum(axis=1, keepdims=True), 4, axis=1)
    values = pooled / (1 - pooled) if odds else pooled
    best, lengths = deviance(values, active), np.ones(len(cases))
    for _ in range(500):
        if not len(active):
            break
        current = values[active]
        trial = current + lengths[active, None] * (scored(current, active) - current)
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = best[active] - deviance(trial, active)
        better = active[gain > 0]
        values[better] = trial[gain > 0]
        best[better] -= gain[gain > 0]
        lengths[active] = np.where(gain > 0, np.minimum(1.3 * lengths[active], 1), lengths[active] / 2)
        active = active[~(np.abs(gain) < 1e-9 * (1 + best[active]))]
    return np.maximum(best, 0)
