"""The five regression models, and their likelihood in terms of the linear predictor."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from rarescan.array_types import Flags, Floats

CONTRAST = np.array([1.0, -1.0, -1.0, 1.0])
"""Of the four cells; zero under additivity."""

_EDGE = 1e-9


@dataclass(frozen=True)
class RiskModel:
    name: str
    link: Literal["logit", "log", "identity"]
    variance: Literal["binomial", "poisson"] = "binomial"

    @property
    def ratio(self) -> str:
        return "odds ratio" if self.link == "logit" else "risk ratio"

    @property
    def bounds(self) -> tuple[float, float]:
        """The predictors that give a valid risk."""
        if self.link == "identity":
            return 0.0, 1.0
        return -np.inf, 0.0 if self.link == "log" and self.variance == "binomial" else np.inf

    @property
    def bounded(self) -> bool:
        return self.bounds[1] < np.inf

    def predictor(self, risk: Floats) -> Floats:
        if self.link == "identity":
            return risk
        return special.logit(risk) if self.link == "logit" else np.log(risk)

    def risk(self, predictor: Floats) -> Floats:
        if self.link == "identity":
            return predictor
        return special.expit(predictor) if self.link == "logit" else np.exp(np.minimum(predictor, 100))

    def slope(self, risk: Floats) -> Floats:
        """The derivative of the risk by the predictor."""
        if self.link == "identity":
            return np.ones_like(risk)
        return risk * (1 - risk) if self.link == "logit" else risk

    def information(self, risk: Floats) -> Floats:
        """One person's expected information on the predictor."""
        if not self.bounded:
            return self.slope(risk)
        return (risk if self.link == "log" else 1 / risk) / (1 - risk)

    def has_empty_cell(self, cases: Floats, totals: Floats) -> Flags:
        """Whether counts of the four cells, on the last axis, make some ratio zero or infinite."""
        return np.any((cases == 0) | ((cases == totals) & (self.link == "logit")), axis=-1)

    def terms(self, predictor: Floats, cases: Floats, totals: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's log likelihood, its derivative, and minus its second derivative.

        Past `bounds` the likelihood goes on as a parabola, so that an optimiser which strays finds its way back.
        """
        if not self.bounded:
            risk = self.risk(predictor)
            cumulant = risk if self.link == "log" else _softplus(predictor)
            return cases * predictor - totals * cumulant, cases - totals * risk, totals * self.slope(risk)
        controls = totals - cases
        inside = np.clip(predictor, self.bounds[0] + _EDGE, self.bounds[1] - _EDGE)
        if self.link == "log":
            complement = -np.expm1(inside)
            control_score = controls * (1 / complement - 1)
            value, score, curvature = (
                cases * inside + controls * np.log(complement),
                cases - control_score,
                control_score / complement,
            )
        else:
            value = cases * np.log(inside) + controls * np.log1p(-inside)
            score = cases / inside - controls / (1 - inside)
            curvature = cases / inside**2 + controls / (1 - inside) ** 2
        beyond = predictor - inside
        if beyond.any():
            return value + beyond * (score - curvature * beyond / 2), score - curvature * beyond, curvature
        return value, score, curvature


def normal_rule(nodes: int) -> tuple[Floats, Floats]:
    """Return points and weights for the mean of a function of a standard normal variable."""
    points, weights = special.roots_hermitenorm(nodes)
    return points, weights / weights.sum()


def _softplus(values: Floats) -> Floats:
    """log(1 + exp(x)), several times faster than `np.logaddexp`."""
    return np.maximum(values, 0) + np.log1p(np.exp(-np.abs(values)))


# With binary exposures, odds = exp(covariates) * (1 + a A + b B + c A B) is the logistic model in other
# coordinates: the two share a likelihood, and differ in the coefficients that they report.
MODELS = {
    model.name: model
    for model in (
        RiskModel("logistic", "logit"),
        RiskModel("log-binomial", "log"),
        RiskModel("poisson", "log", "poisson"),
        RiskModel("linear-risk", "identity"),
        RiskModel("linear-odds", "logit"),
    )
}
