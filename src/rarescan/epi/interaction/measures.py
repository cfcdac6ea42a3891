"""The quantities that are reported, as functions of a model's parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.design import INTERCEPT
from rarescan.epi.interaction.inputs import Labels
from rarescan.epi.interaction.models import CONTRAST, RiskModel, normal_rule
from rarescan.epi.interaction.study import Study


@dataclass(frozen=True)
class Measure:
    """Inference is on the working scale, where the null value is zero: the log, if `log` is set."""

    term: str
    scale: str
    log: bool

    def values(self, parameters: Floats) -> Floats:
        """The measure as it is reported, for each row of parameters."""
        raise NotImplementedError

    def working(self, parameters: Floats) -> tuple[float, Floats]:
        """The value on the working scale, and its gradient."""
        raise NotImplementedError

    def excess(self, parameters: Floats, value: float) -> tuple[float, Floats]:
        """A smooth function, with its gradient, that is zero where the working value is `value`."""
        estimate, gradient = self.working(parameters)
        return estimate - value, gradient


@dataclass(frozen=True)
class Linear(Measure):
    weights: Floats

    def values(self, parameters: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(parameters @ self.weights) if self.log else parameters @ self.weights

    def working(self, parameters: Floats) -> tuple[float, Floats]:
        return float(parameters @ self.weights), self.weights


@dataclass(frozen=True)
class Quotient(Measure):
    """`parts` takes the odds or risks of the four cells, up to a factor, to a numerator and a denominator."""

    model: RiskModel
    parts: Callable[..., tuple[Any, Any]]

    def values(self, parameters: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.divide(*self._parts(parameters))

    def working(self, parameters: Floats) -> tuple[float, Floats]:
        (top, bottom), (by_top, by_bottom) = self._differentiated(parameters)
        if bottom == 0 or (self.log and top / bottom <= 0):
            return np.nan, by_top * np.nan
        if self.log:
            return np.log(top / bottom), by_top / top - by_bottom / bottom
        return top / bottom, (by_top - top / bottom * by_bottom) / bottom

    def excess(self, parameters: Floats, value: float) -> tuple[float, Floats]:
        # Multiplied out, it stays smooth where the denominator of S passes through zero.
        parts, gradients = self._differentiated(parameters)
        weights = np.array([1.0, -np.exp(value) if self.log else -value])
        return weights @ parts, weights @ gradients

    def _parts(self, parameters: Any) -> tuple[Any, Any]:
        cells = parameters[..., :4]
        return self.parts(*(cells if self.model.link == "identity" else np.exp(cells - cells[..., :1])).T)

    def _differentiated(self, parameters: Floats) -> tuple[Floats, Floats]:
        """A tiny imaginary step gives derivatives that are exact to rounding."""
        parts = np.array(self._parts(parameters + 1e-30j * np.eye(len(parameters))))
        return parts.real[:, 0], parts.imag * 1e30


class StandardizedRisks:
    """The mean risk if everyone were in each cell in turn, over the covariates and any random intercept."""

    def __init__(self, study: Study, model: RiskModel, mixed: bool) -> None:
        self._model, self._mixed = model, mixed
        self._covariates, self._shares = study.covariates, study.totals / study.totals.sum()
        if model.link == "identity" or not study.covariates.shape[1]:
            self._covariates, self._shares = np.zeros((1, study.covariates.shape[1])), np.ones(1)
        self._rule = normal_rule(21 if mixed else 1)

    def __call__(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the four risks and their Jacobian."""
        slopes = slice(4, 4 + self._covariates.shape[1])
        fixed = parameters[:4, None] + self._covariates @ parameters[slopes]
        points, weights = self._rule
        sd = parameters[-1] if self._mixed else 0.0
        if self._model.link == "log":
            # The mean of a log-normal variable: one point does the work of the rule.
            fixed, points, weights = fixed - sd**2 / 2, np.array([sd]), np.ones(1)
        risks = self._model.risk(fixed[..., None] + sd * points)
        changes = self._model.slope(risks)
        by_row = changes @ weights * self._shares
        jacobian = np.zeros((4, len(parameters)))
        jacobian[:, :4] = np.diag(by_row.sum(axis=1))
        jacobian[:, slopes] = by_row @ self._covariates
        if self._mixed:
            jacobian[:, -1] = changes @ (weights * points) @ self._shares
        return risks @ weights @ self._shares, jacobian


@dataclass(frozen=True)
class RiskContrast(Measure):
    risks: StandardizedRisks

    def values(self, parameters: Floats) -> Floats:
        return np.apply_along_axis(lambda each: self.working(each)[0], -1, parameters)

    def working(self, parameters: Floats) -> tuple[float, Floats]:
        risks, jacobian = self.risks(parameters)
        return float(CONTRAST @ risks), CONTRAST @ jacobian


class Additive(NamedTuple):
    reri: Quotient
    ap: Quotient
    s: Quotient


def additive_measures(model: RiskModel) -> Additive:
    """Rothman's relative excess risk due to interaction, attributable proportion and synergy index."""
    basis = f"from {model.ratio}s"
    return Additive(
        Quotient("RERI", f"additive, {basis}", False, model, lambda o, a, b, ab: (ab - a - b + o, o)),
        Quotient("AP", f"proportion, {basis}", False, model, lambda o, a, b, ab: (ab - a - b + o, ab)),
        Quotient("S", f"index, {basis}", True, model, lambda o, a, b, ab: (ab - o, a + b - 2 * o)),
    )


def cell_ratio(term: str, model: RiskModel, size: int, above: list[int], below: list[int]) -> Measure:
    """The product of the odds or risks in the cells `above`, over that in the cells `below`."""
    if model.link != "identity":
        return Linear(
            term, model.ratio, True, np.eye(size)[above].sum(axis=0) - np.eye(size)[below].sum(axis=0)
        )

    def parts(*cells: Any) -> tuple[Any, Any]:
        return np.array(cells)[above].prod(axis=0), np.array(cells)[below].prod(axis=0)

    return Quotient(term, model.ratio, True, model, parts)


def ratio_measures(model: RiskModel, labels: Labels, size: int) -> list[Measure]:
    """Cells 1 to 3 against cell 0, each exposure among those with the other, and multiplicative interaction."""
    a, b = labels.term(0), labels.term(1)
    layout = [(a, [1], [0]), (b, [2], [0]), (f"{a} & {b}", [3], [0])]
    layout += [(f"{a} | {b}", [3], [2]), (f"{b} | {a}", [3], [1]), (f"{a}:{b}", [3, 0], [1, 2])]
    return [cell_ratio(term, model, size, above, below) for term, above, below in layout]


def covariate_measures(model: RiskModel, labels: Labels, size: int) -> list[Measure]:
    log = model.link != "identity"
    return [
        Linear(name, model.ratio if log else "risk difference", log, np.eye(size)[4 + index] / spread)
        for index, (name, spread) in enumerate(zip(labels.covariates, labels.spreads, strict=True))
    ]


def coefficient_measures(model: RiskModel, labels: Labels, size: int) -> list[Measure]:
    """The coefficients of the model as it is usually written: A, B and their product, in the user's units."""
    scale = {"logit": "log odds", "log": "log risk", "identity": "risk"}[model.link]
    a, b, unit = labels.term(0), labels.term(1), np.eye(size)
    slopes = unit[4 : 4 + len(labels.covariates)] / labels.spreads[:, None]
    weights = [unit[0] - labels.centres @ slopes, unit[1] - unit[0], unit[2] - unit[0], CONTRAST @ unit[:4]]
    terms = [INTERCEPT, a, b, f"{a}:{b}", *labels.covariates]
    measures: list[Measure] = [
        Linear(term, scale, False, row) for term, row in zip(terms, [*weights, *slopes], strict=True)
    ]
    if model.name == "linear-odds":
        excesses = [lambda o, a, b, ab: (a - o, o), lambda o, a, b, ab: (b - o, o)]
        measures[1:4] = [
            Quotient(term, "excess relative odds", False, model, parts)
            for term, parts in zip(terms[1:4], [*excesses, additive_measures(model).reri.parts], strict=True)
        ]
    return measures


def with_lowest_as_reference(parameters: Floats) -> Floats:
    """Recode each row of parameters so that its cell of lowest risk is cell 0 (Lin et al., Appendix A)."""
    cells = parameters[:, :4]
    return np.take_along_axis(cells, np.arange(4) ^ cells.argmin(axis=1)[:, None], axis=1)
