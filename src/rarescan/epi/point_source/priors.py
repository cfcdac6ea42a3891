"""Priors, as maps from unconstrained coordinates to the model's parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from rarescan.array_types import Floats
from rarescan.epi.point_source.data import Study, without_unit
from rarescan.epi.result import format_number
from rarescan.errors import InputError

PriorFamily = Literal["lognormal", "uniform"]

COEFFICIENT_SD = 5.0
"""Of a log odds ratio for one standard deviation of a covariate, and of the intercept."""
_DEFAULT_U, _DEFAULT_V = (0.0, 1.5), (math.log(1 / 3), 1.0)
_DEFAULT_ALPHA_MAX = 10.0


@dataclass(frozen=True)
class Prior:
    """A parameter is `location + scale * x` with x standard normal or, where `uniform`, `location + log(expit(x))`
    with x standard logistic. The latter makes its exponential uniform."""

    location: Floats
    scale: Floats
    uniform: np.ndarray
    note: str = ""

    def first(self, count: int) -> "Prior":
        return Prior(self.location[:count], self.scale[:count], self.uniform[:count])

    def parameters(self, x: Floats) -> Floats:
        return self.location + np.where(self.uniform, special.log_expit(x), self.scale * x)

    def jacobian(self, x: Floats) -> Floats:
        """Return the derivative of each parameter in its coordinate."""
        return np.where(self.uniform, special.expit(-x), self.scale)

    def log_densities(self, x: Floats) -> Floats:
        return np.where(self.uniform, 2 * special.log_expit(x) - x, -(x**2 + math.log(2 * math.pi)) / 2)

    def gradient(self, x: Floats) -> Floats:
        return -np.where(self.uniform, np.tanh(x / 2), x)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        shape = count, len(self.location)
        return np.where(self.uniform, rng.logistic(size=shape), rng.normal(size=shape))


def check_prior(
    family: PriorFamily,
    alpha_prior: Sequence[float] | None,
    beta_prior: Sequence[float] | None,
    alpha_max: float | None,
    beta_max: float | None,
) -> None:
    for name, moments, highest, least in (
        ("alpha", alpha_prior, alpha_max, -1),
        ("beta", beta_prior, beta_max, 0),
    ):
        if moments is not None and family != "lognormal":
            raise InputError(f"--{name}-prior is for --prior lognormal; a uniform prior takes --{name}-max")
        if highest is not None and family != "uniform":
            raise InputError(f"--{name}-max needs --prior uniform")
        if moments is not None and not (
            np.shape(moments) == (2,) and least < moments[0] < math.inf and 0 < moments[1] < math.inf
        ):
            raise InputError(f"--{name}-prior must be MEAN,SD with a mean above {least} and an SD above 0")
        if highest is not None and not 0 < highest < math.inf:
            raise InputError(f"--{name}-max must be a number above 0, not {highest:g}")


def make_prior(
    study: Study,
    family: PriorFamily,
    alpha_prior: Sequence[float] | None,
    beta_prior: Sequence[float] | None,
    alpha_max: float | None,
    beta_max: float | None,
) -> Prior:
    """Give every curve the same prior. What is given of beta is in the user's unit; defaults follow the data."""
    model = study.model
    location, scale = np.zeros(model.size), np.full(model.size, COEFFICIENT_SD)
    for curve, named in enumerate(study.curves):
        u, v = model.u[curve], model.v[curve]
        if family == "uniform":
            location[u] = math.log1p(alpha_max or _DEFAULT_ALPHA_MAX)
            location[v] = np.log(
                without_unit(beta_max, named.unit) if beta_max else model.distances[curve].max()
            )
            continue
        location[u], scale[u] = (
            _DEFAULT_U if alpha_prior is None else _log_moments(1 + alpha_prior[0], alpha_prior[1])
        )
        location[v], scale[v] = (
            _DEFAULT_V
            if beta_prior is None
            else _log_moments(*without_unit(np.array(beta_prior), named.unit))
        )
    uniform = (np.arange(model.size) >= model.coefficients) & (family == "uniform")
    if family == "uniform":
        words, ends = "Uniform priors", np.array([np.full(model.size, -np.inf), location])
    else:
        words, ends = (
            "Log-normal priors, with 95% of their mass on",
            location + np.outer([-1.96, 1.96], scale),
        )
    spans = {"alpha": np.expm1(ends[:, model.u[0]])}
    for curve, named in enumerate(study.curves):
        spans[f"beta for {named.source}"] = named.unit * np.exp(ends[:, model.v[curve]])
    listed = "; ".join(
        f"{name} from {format_number(low)} to {format_number(high)}" for name, (low, high) in spans.items()
    )
    return Prior(location, scale, uniform, f"{words}: {listed}.")


def _log_moments(mean: float, sd: float) -> tuple[float, float]:
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)
