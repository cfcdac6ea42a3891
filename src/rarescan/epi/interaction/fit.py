"""Frequentist fits: independent people, GEE, and random intercepts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarescan.array_types import Floats
from rarescan.epi.gee import Equations, fit_gee
from rarescan.epi.gee_correlation import STRUCTURES, sort_into_clusters
from rarescan.epi.interaction.likelihood import Likelihood, Smooth, Status
from rarescan.epi.interaction.models import MODELS, RiskModel
from rarescan.epi.interaction.options import Options
from rarescan.epi.interaction.study import Study
from rarescan.epi.risk_ratio.inference import FEWEST_CLUSTERS, effective_clusters
from rarescan.errors import InputError

_MAX_GEE_PEOPLE = 20_000_000


@dataclass(frozen=True)
class Fit:
    """`parameters` are an estimate if `status` is converged or boundary; the rest needs converged."""

    parameters: Floats
    status: Status
    covariance: Floats | None = None
    likelihood: Smooth | None = None
    inverse_information: Floats | None = None
    """The covariance that `likelihood` implies. It is not `covariance` where that is a sandwich."""
    degrees_of_freedom: float = math.inf
    correlation: float = math.nan
    equations: Equations | None = None

    def rests_on_few_clusters(self, gradient: Floats) -> bool:
        """Tell whether too few clusters decide a measure for their spread to give its variance."""
        if self.equations is None or not np.isfinite(gradient).all() or not gradient.any():
            return False
        return bool(effective_clusters(self.equations, gradient[None])[0] < FEWEST_CLUSTERS - 1e-6)

    def critical_value(self, level: float) -> float:
        return float(special.stdtrit(self.degrees_of_freedom, (1 + level) / 2))

    def tail(self, statistic: float) -> float:
        """The one-sided p-value."""
        return float(special.stdtr(self.degrees_of_freedom, -statistic))


def fit_study(study: Study, options: Options) -> Fit:
    model = MODELS[options.model]
    likelihood = Likelihood(study, model)
    found = likelihood.maximum()
    if found.status in ("empty cell", "separation"):
        return Fit(found.parameters, found.status)
    if options.mixed:
        return _fit_random_intercepts(study, model)
    if study.clusters is not None:
        valid = found if found.status == "converged" else Likelihood(study.smoothed(), model).maximum()
        return _fit_gee(likelihood, valid.parameters, options)
    if found.status != "converged":
        return Fit(found.parameters, found.status)
    inverse = _invert(likelihood.information(found.parameters))
    covariance = likelihood.sandwich(found.parameters) if model.variance == "poisson" else inverse
    return Fit(found.parameters, "converged", covariance, likelihood, inverse)


def _fit_gee(likelihood: Likelihood, start: Floats, options: Options) -> Fit:
    study, model = likelihood.study, likelihood.model
    assert study.clusters is not None
    if study.totals.sum() > _MAX_GEE_PEOPLE:
        raise InputError(f"GEE takes up to {_MAX_GEE_PEOPLE:,} people; use --random-intercepts")
    counts = np.column_stack([study.cases, study.totals - study.cases]).astype(np.intp).ravel()
    rows, is_control = np.divmod(np.repeat(np.arange(len(counts)), counts), 2)
    _, clusters = sort_into_clusters(study.clusters[rows])
    correlation = STRUCTURES[options.working_correlation](clusters)
    outcome = 1.0 - is_control
    found = fit_gee(study.matrix[rows], outcome, correlation, start, link=model.link, variance=model.variance)
    if found.status != "converged":
        return Fit(found.coefficients * np.nan, found.status)
    independent = options.working_correlation == "independence"
    return Fit(
        found.coefficients,
        "converged",
        found.equations.sandwich(small_sample=options.small_sample),
        likelihood if independent else None,
        _invert(found.equations.bread),
        len(clusters) - len(start) if options.small_sample else math.inf,
        float(correlation.parameter),
        found.equations,
    )


def _fit_random_intercepts(study: Study, model: RiskModel) -> Fit:
    from rarescan.epi.interaction.random_intercepts import RandomIntercepts, starting_values  # Loads numba.

    start = starting_values(study, model)
    likelihood = RandomIntercepts(study, model, start)
    found = likelihood.maximum(start)
    if found.status != "converged":
        return Fit(found.parameters, found.status)
    information = likelihood.information(found.parameters)
    if np.linalg.eigvalsh(information)[0] <= 0:
        return Fit(found.parameters, "not converged")
    covariance = inverse = _invert(information)
    if model.variance == "poisson":
        influence = likelihood.cluster_terms(found.parameters)[1] @ inverse
        covariance = influence.T @ influence
    return Fit(found.parameters, "converged", covariance, likelihood, inverse)


def _invert(information: Floats) -> Floats:
    return np.asarray(np.linalg.inv(information), np.float64)
