"""Maximum likelihood for independent rows, freely or under constraints.

This is not left to statsmodels, whose log-binomial and linear-risk fits neither keep risks valid nor tell
a boundary from a failure, and are too slow to repeat for a bootstrap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import optimize

from rarescan.array_types import Floats, Ints
from rarescan.epi.interaction.models import RiskModel
from rarescan.epi.interaction.study import Study
from rarescan.model import newton

Smooth: TypeAlias = Callable[[Floats], tuple[float, Floats]]
"""A function of the parameters, with its gradient."""
Status: TypeAlias = Literal["converged", "boundary", "empty cell", "separation", "not converged"]

_RowTerms: TypeAlias = tuple[Floats, Floats, Floats]
"""Each row's log likelihood, score and curvature."""

_MAX_ITERATIONS = 100
_LONGEST_MOVE = 5
"""Of any linear predictor in one step."""
_ON_BOUNDARY = 1e-8


@dataclass(frozen=True)
class Maximum:
    parameters: Floats
    status: Status
    separated: Ints | None = None
    """Rows whose fitted risk runs off to 0 or 1."""


@dataclass(frozen=True)
class Likelihood:
    study: Study
    model: RiskModel

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        values, scores, _ = self._terms(parameters)
        return float(values.sum()), scores @ self.study.matrix

    def information(self, parameters: Floats, *, cap: float = 1.0) -> Floats:
        """The expected information, with risks held under `cap`."""
        risks = np.minimum(self.model.risk(self.study.matrix @ parameters), cap)
        return self._weighted_square(self.study.totals * self.model.information(risks))

    def sandwich(self, parameters: Floats) -> Floats:
        """The robust covariance of the Poisson model, with each person a unit (Zou 2004)."""
        study = self.study
        risks = self.model.risk(study.matrix @ parameters)
        squares = study.cases * (1 - risks) ** 2 + (study.totals - study.cases) * risks**2
        inverse = np.linalg.inv(self.information(parameters))
        return inverse @ self._weighted_square(squares) @ inverse

    def overshoot(self, parameters: Floats) -> Floats:
        """How far each row's predictor lies beyond the model's bounds; negative inside them."""
        predictor, (low, high) = self.study.matrix @ parameters, self.model.bounds
        return np.maximum(low - predictor, predictor - high)

    def maximum(self) -> Maximum:
        cases, totals = self.study.cell_counts
        start = np.zeros(self.study.matrix.shape[1])
        if self.model.has_empty_cell(cases, totals):
            return Maximum(start * np.nan, "empty cell")
        start[:4] = self.model.predictor(np.where(cases < totals, cases / totals, cases / (totals + 0.5)))
        found = self._unconstrained_maximum(start)
        # The likelihood is concave: if its free maximum is not valid, the valid one is on the boundary.
        if self.model.bounded and self.overshoot(found.parameters).max() > -_ON_BOUNDARY:
            factor = np.linalg.cholesky(np.linalg.inv(self.information(start)))
            parameters = maximize(self, start, factor, valid=self)
            return Maximum(start, "not converged") if parameters is None else Maximum(parameters, "boundary")
        return found

    def _unconstrained_maximum(self, start: Floats) -> Maximum:
        tolerance = 1e-12 * self.study.cases.sum()
        ascent = newton.maximize(
            self._evaluate,
            self._newton_step,
            start,
            tolerance=tolerance,
            separation_tolerance=tolerance,
            max_steps=_MAX_ITERATIONS,
            max_halvings=60,
            diverged=lambda parameters: self.model.bounded and self.overshoot(parameters).max() > 20,
        )
        if ascent.separated is not None:
            return Maximum(ascent.position, "separation", np.flatnonzero(ascent.separated))
        if ascent.status == "converged":
            return Maximum(ascent.position + ascent.last_step.change, "converged")
        return Maximum(ascent.position, "not converged")

    def _evaluate(self, parameters: Floats) -> tuple[float, _RowTerms]:
        terms = self._terms(parameters)
        return terms[0].sum(), terms

    def _newton_step(self, _parameters: Floats, terms: _RowTerms) -> newton.Step[None]:
        values, scores, curvatures = terms
        gradient, information = scores @ self.study.matrix, self._weighted_square(curvatures)
        ridge = 1e-15 * self.study.totals.sum() * np.eye(len(information))
        change = np.linalg.solve(information + ridge, gradient)
        remaining, drift = float(gradient @ change), np.abs(self.study.matrix @ change)
        if drift.max() > _LONGEST_MOVE:
            change *= _LONGEST_MOVE / drift.max()
        return newton.Step(change, remaining, None, allowed_fall=1e-13 * abs(values.sum()), drift=drift)

    def _terms(self, parameters: Floats) -> _RowTerms:
        return self.model.terms(self.study.matrix @ parameters, self.study.cases, self.study.totals)

    def _weighted_square(self, weights: Floats) -> Floats:
        return (self.study.matrix.T * weights) @ self.study.matrix


def maximize(
    objective: Smooth,
    start: Floats,
    factor: Floats,
    *,
    zero: Smooth | None = None,
    valid: Likelihood | None = None,
) -> Floats | None:
    """Maximize where `zero` is zero and the risks of `valid` are valid. Return None on failure.

    `factor` is a square root of the covariance: in its coordinates the first quasi-Newton step is Newton's.
    """
    base = objective(start)[0]

    def loss(position: Floats) -> tuple[float, Floats]:
        value, gradient = objective(start + factor @ position)
        return base - value, -gradient @ factor

    constraints: list[Any] = []
    if zero is not None:
        unit = np.linalg.norm(zero(start)[1] @ factor)
        constraints.append(
            {
                "type": "eq",
                "fun": lambda position: zero(start + factor @ position)[0] / unit,
                "jac": lambda position: zero(start + factor @ position)[1] @ factor / unit,
            }
        )
    settings = {"ftol": max(1e-10, 1e-13 * abs(base)), "maxiter": 200}
    # Few rows ever bind, so each joins the constraints only once a solution has overstepped it.
    for _ in range(20 + 5 * len(start)):
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                loss,
                np.zeros(len(start)),
                jac=True,
                method="SLSQP",
                constraints=constraints,
                options=settings,
            )
            parameters = start + factor @ found.x
        if not np.isfinite(parameters).all():
            return None
        if valid is None or not valid.model.bounded or valid.overshoot(parameters).max() < _ON_BOUNDARY:
            return parameters if found.success else None
        row = valid.study.matrix[valid.overshoot(parameters).argmax()]
        low, high = np.array(valid.model.bounds) - row @ start
        constraints.append(optimize.LinearConstraint(row @ factor, low, high))
    return None
