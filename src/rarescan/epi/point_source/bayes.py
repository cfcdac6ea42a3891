"""The posterior, summarised by modes and highest-density intervals."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from rarescan.array_types import Floats
from rarescan.epi.point_source.data import Study
from rarescan.epi.point_source.decay import decay
from rarescan.epi.point_source.evidence import BayesFactor, bayes_factor, deviance_information
from rarescan.epi.point_source.frequentist import ALPHA_SCALE, BETA_SCALE, Band, Fit
from rarescan.epi.point_source.model import Derivatives, DistanceOddsModel
from rarescan.epi.point_source.newton import Peaks, maximize
from rarescan.epi.point_source.priors import Prior
from rarescan.epi.result import Row
from rarescan.epi.sampler import credible_interval, diagnose, sample_posterior


@dataclass(frozen=True)
class Posterior:
    draws: pd.DataFrame
    """A column for each term, on the scale of the table."""
    bayes_factor: BayesFactor
    dic: float
    effective_parameters: float


def fit_bayes(
    study: Study, prior: Prior, *, starts: int, draws: int, level: float, seed: int
) -> tuple[Fit, Posterior]:
    model = study.model
    null_mode = _mode(model, prior.first(model.coefficients), np.zeros((1, model.coefficients)))
    guesses = prior.draw(starts, np.random.default_rng([seed, 2]))
    guesses[:, : model.coefficients] = null_mode.points
    mode = _mode(model, prior, guesses)

    def log_density(x: Floats) -> tuple[float, Floats]:
        value, gradient = model.value_and_gradient(prior.parameters(x))
        return value + prior.log_densities(x).sum(), gradient * prior.jacobian(x) + prior.gradient(x)

    curvatures, axes = np.linalg.eigh(mode.information[0])
    scale = np.linalg.cholesky(axes / np.maximum(curvatures, 0.25) @ axes.T)
    # The posterior narrows to a funnel as alpha grows, and longer steps diverge there.
    chains = sample_posterior(
        log_density,
        mode.points[0],
        scale=scale,
        seed=seed,
        draws=draws,
        tune=min(500, draws),
        target_accept=0.9,
    )
    theta = prior.parameters(chains.pooled)
    coefficients = theta[:, : model.coefficients] @ study.contrasts.T
    if len(study.intercepts):
        coefficients[:, study.intercepts] -= model.far_decay(theta).log @ model.acts_on

    rows: list[Row] = []
    reported_draws: list[Floats] = []
    bands: list[Band | None] = []
    for curve, named in enumerate(study.curves):
        u, v = theta[:, model.u[curve]], theta[:, model.v[curve]]
        reported_draws += [np.expm1(u), named.unit * np.exp(v)]
        rows.append(_row("alpha" + named.suffix, reported_draws[-2], ALPHA_SCALE, level))
        rows.append(_row("beta" + named.suffix, reported_draws[-1], BETA_SCALE, level))
        bands.append(functools.partial(_band, u, v, level))
    with np.errstate(over="ignore"):
        for index, (term, logs) in enumerate(zip(study.terms, coefficients.T, strict=True)):
            row = _row(term, logs, study.scale_of(index), level)
            rows.append(
                row._replace(estimate=np.exp(row.estimate), lower=np.exp(row.lower), upper=np.exp(row.upper))
            )
            reported_draws.append(np.exp(logs))

    names = [*study.terms, *(name + named.suffix for name in ("alpha", "beta") for named in study.curves)]
    checked = diagnose(chains.draws, names, divergences=chains.divergences)
    factor = bayes_factor(model, prior, chains.pooled, null_mode, 10 * draws, seed)
    warnings = list(checked.warnings)
    if factor.error > 0.5:
        warnings.append("The Bayes factor is imprecise, and its error may be understated: raise --draws.")
    fit = Fit(rows, bands, checked.converged, notes=(prior.note, checked.note), warnings=tuple(warnings))
    frame = pd.DataFrame(np.column_stack(reported_draws), columns=[row.term for row in rows])
    return fit, Posterior(frame, factor, *deviance_information(model, theta))


def marginal_mode(draws: Floats) -> float:
    """Return the peak of a kernel density, with a width from the quartiles, which a long tail does not move."""
    low, first, third, high = np.quantile(draws, [0.001, 0.25, 0.75, 0.999])
    width = 0.9 * (third - first) / 1.349 * len(draws) ** -0.2
    if not width > 0:
        return float(first)
    places = np.linspace(max(low, first - 2 * (third - first)), min(high, third + 2 * (third - first)), 400)
    return float(places[np.argmax(stats.norm.pdf(places[:, None], draws, width).sum(axis=1))])


def _mode(model: DistanceOddsModel, prior: Prior, starts: Floats) -> Peaks:
    """Return the highest peak of the posterior in the prior's coordinates. With no u and v, that of the null."""
    offsets = np.zeros((1, *model.observed.shape))

    def objective(x: Floats, _: object) -> Derivatives:
        theta, jacobian = prior.parameters(x), prior.jacobian(x)
        found = (
            model.derivatives(theta) if x.shape[1] == model.size else model.linear_derivatives(theta, offsets)
        )
        # Exact for the normal coordinates, and near enough to steer by for the logistic ones.
        information = found.information * jacobian[:, None] * jacobian[..., None] + np.eye(x.shape[1])
        value = found.value + prior.log_densities(x).sum(axis=1)
        return Derivatives(value, found.gradient * jacobian + prior.gradient(x), information)

    peaks = maximize(objective, starts, bounds=(-20.0, 20.0), tolerance=1e-4, iterations=40)
    return peaks.take([int(np.nanargmax(peaks.value))])


def _row(term: str, draws: Floats, scale: str, level: float) -> Row:
    lower, upper = credible_interval(draws, level, hpd=True)
    return Row(term, marginal_mode(draws), float(draws.std(ddof=1)), lower, upper, math.nan, scale)


def _band(u: Floats, v: Floats, level: float, distances: Floats) -> tuple[Floats, Floats, Floats]:
    curves = decay(distances**2, u[:, None], v[:, None]).log
    middle, lower, upper = np.quantile(curves, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return middle, lower, upper
