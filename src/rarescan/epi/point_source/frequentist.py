"""Estimates and intervals by maximum likelihood or least squares, and the verdict on each curve."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.epi.point_source.data import Study
from rarescan.epi.point_source.decay import decay
from rarescan.epi.point_source.least_squares import fit_least_squares
from rarescan.epi.point_source.model import DistanceOddsModel
from rarescan.epi.point_source.newton import Peaks, restrict
from rarescan.epi.point_source.profile import profile_band, profile_limits
from rarescan.epi.point_source.search import Limit, Search, held_at, limit_of, to_theta
from rarescan.epi.result import Row, format_number, wald_row

ALPHA_SCALE, BETA_SCALE = "excess odds", "distance"

Band = Callable[[Floats], tuple[Floats, Floats, Floats]]
"""From distances without unit to log f, with its lower and upper limits."""

_NO_INFORMATION = 1e-5
_CAUSES: dict[Limit, str] = {
    "flat": "no curve fits better than none at all",
    "step": "the fit keeps improving as alpha grows and beta shrinks, towards a step in the odds at distance"
    " {edge} that fits only the nearest {near} of the people",
    "no background": "the fit keeps improving as alpha grows, because the odds do not level off within these"
    " distances",
    "zero": "the fit is best at the boundary alpha = -1, where the odds at the source are 0",
    "quadratic": "the fit keeps improving as alpha nears -1 and beta grows, because the odds rise with"
    " distance and do not level off",
    "spike": "the fit keeps improving as beta shrinks to 0, because only the people at distance 0 stand out",
    "ridge": "the criterion has a ridge and no peak, so the data do not determine them",
}


@dataclass(frozen=True)
class Fit:
    """What any method finds. A curve with no finite estimate has no band."""

    rows: list[Row]
    """Alpha and beta of each curve, and then the coefficients."""
    bands: list[Band | None]
    converged: bool
    log_likelihood: float = math.nan
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def fit_frequentist(study: Study, found: Search, method: str, level: float) -> Fit:
    model, best, meat = study.model, found.best, None
    if method == "irls":
        best, meat = fit_least_squares(model, found)
    point = best.points[0]
    theta = to_theta(model, point)
    covariance, unknown = _invert(model, best.information[0], held_at(model, point))
    if meat is not None:
        covariance = covariance @ meat @ covariance
    jacobian = np.ones(model.size)
    jacobian[model.u] += np.maximum(theta[model.u], 0)
    covariance = covariance * np.outer(jacobian, jacobian)

    rows: list[Row] = []
    bands: list[Band | None] = []
    warnings = []
    for curve, named in enumerate(study.curves):
        own = [model.u[curve], model.v[curve]]
        limit = limit_of(model, point, curve)
        if limit is None and (not best.stationary[0] or np.abs(unknown[own]).max(initial=0) > 1e-3):
            limit = "ridge"
        # Past u = 700, alpha = exp(u) - 1 would overflow.
        limit = limit or ("step" if theta[own[0]] > 700 else None)
        if limit is not None:
            rows += [
                Row("alpha" + named.suffix, math.nan, scale=ALPHA_SCALE),
                Row("beta" + named.suffix, math.nan, scale=BETA_SCALE),
            ]
            bands.append(None)
            warnings.append(_no_estimate(study, theta, curve, limit))
            continue
        spread = covariance[np.ix_(own, own)]
        errors = np.sqrt(np.diag(spread))
        if method == "profile":
            limits = profile_limits(model, found, curve, level)
            bands.append(functools.partial(_profile_band, model, found, curve, level))
        else:
            critical = NormalDist().inv_cdf((1 + level) / 2)
            limits = theta[own, None] + np.outer(errors, [-critical, critical])
            bands.append(functools.partial(_wald_band, theta[own], spread, critical))
        with np.errstate(over="ignore"):
            alpha, *alphas = np.expm1([theta[own[0]], *limits[0]]).tolist()
            beta, *betas = (named.unit * np.exp([theta[own[1]], *limits[1]])).tolist()
        rows += [
            Row(
                "alpha" + named.suffix,
                alpha,
                (1 + alpha) * errors[0],
                alphas[0],
                alphas[1],
                scale=ALPHA_SCALE,
            ),
            Row("beta" + named.suffix, beta, beta * errors[1], betas[0], betas[1], scale=BETA_SCALE),
        ]
        if np.isinf(limits).any():
            warnings.append(
                f"The data do not bound alpha{named.suffix} and beta{named.suffix}: a limiting curve fits"
                " nearly as well, so an interval runs to the end of its range."
            )

    finite = np.array([band is not None for band in bands])
    contrasts = np.pad(study.contrasts, [(0, 0), (0, 2 * model.curves)])
    estimates = contrasts @ theta
    if len(study.intercepts):
        far = model.far_decay(theta)
        estimates[study.intercepts] -= np.where(
            finite @ model.acts_on < model.acts_on.sum(axis=0), np.nan, far.log @ model.acts_on
        )
        contrasts[np.ix_(study.intercepts, model.u)] = -model.acts_on.T * far.by_u * finite
        contrasts[np.ix_(study.intercepts, model.v)] = -model.acts_on.T * far.by_v * finite
    if not best.stationary[0]:
        estimates[:] = np.nan
    rows += _coefficient_rows(study, estimates, contrasts, covariance, unknown, level)
    if lost := [term for term, gone in zip(study.terms, _unknown(contrasts, unknown), strict=True) if gone]:
        warnings.append(
            f"No finite estimate for {', '.join(lost)}: some outcomes are predicted exactly, or the data"
            " hold no comparison. The other terms are estimated in that limit. One wild value of a covariate,"
            " such as 9999 for missing, can do this too."
        )
    log_likelihood = float(model.log_likelihood(theta[None])[0])
    return Fit(rows, bands, bool(finite.any()), log_likelihood, warnings=tuple(warnings))


def null_rows(study: Study, null: Peaks, level: float) -> list[Row]:
    """Return the coefficients of the model without sources."""
    held = np.zeros(study.model.coefficients, bool)
    covariance, unknown = _invert(study.model, null.information[0], held)
    return _coefficient_rows(
        study, study.contrasts @ null.points[0], study.contrasts, covariance, unknown, level
    )


def _invert(model: DistanceOddsModel, information: Floats, held: Flags) -> tuple[Floats, Floats]:
    """Return the covariance, and as columns the directions about which the data say nothing.

    A coefficient is measured by the most that it moves anyone's log odds, so that one threshold finds
    separation at any sample size.
    """
    sizes = np.ones(len(held))
    sizes[: model.coefficients] = np.abs(model.linear).max(axis=(1, 2), initial=0)
    curvatures, axes = np.linalg.eigh(restrict(information / np.outer(sizes, sizes), ~held))
    known = curvatures > _NO_INFORMATION
    axes = axes / sizes[:, None] * ~held[:, None]
    unknown = axes[:, ~known] / np.linalg.norm(axes[:, ~known], axis=0)
    return axes[:, known] / curvatures[known] @ axes[:, known].T, unknown


def _unknown(contrasts: Floats, unknown: Floats) -> Flags:
    return np.linalg.norm(contrasts @ unknown, axis=1) > 1e-4 * np.linalg.norm(contrasts, axis=1)


def _coefficient_rows(
    study: Study, estimates: Floats, contrasts: Floats, covariance: Floats, unknown: Floats, level: float
) -> list[Row]:
    estimates = np.where(_unknown(contrasts, unknown), np.nan, estimates)
    errors = np.sqrt(np.einsum("tp,pq,tq->t", contrasts, covariance, contrasts))
    rows = []
    for index, (term, estimate, se) in enumerate(zip(study.terms, estimates, errors, strict=True)):
        row = wald_row(
            term,
            estimate,
            math.nan if np.isnan(estimate) else se,
            study.scale_of(index),
            level=level,
            log=True,
        )
        rows.append(row._replace(p=math.nan) if index in study.intercepts else row)
    return rows


def _no_estimate(study: Study, theta: Floats, curve: int, limit: Limit) -> str:
    model, named = study.model, study.curves[curve]
    u, v = theta[model.u[curve]], theta[model.v[curve]]
    distances = model.distances[curve]
    near = distances[decay(distances**2, u, v).log > 1e-3]
    cause = _CAUSES[limit].format(edge=format_number(near.max(initial=0) * named.unit), near=f"{len(near):,}")
    return f"There is no finite estimate of alpha{named.suffix} and beta{named.suffix}: {cause}."


def _profile_band(
    model: DistanceOddsModel, found: Search, curve: int, level: float, distances: Floats
) -> tuple[Floats, Floats, Floats]:
    theta = to_theta(model, found.best.points[0])
    fitted = decay(distances**2, theta[model.u[curve]], theta[model.v[curve]]).log
    return fitted, *profile_band(model, found, curve, level, distances)


def _wald_band(
    at: Floats, covariance: Floats, critical: float, distances: Floats
) -> tuple[Floats, Floats, Floats]:
    curve = decay(distances**2, at[0], at[1])
    slopes = np.array([curve.by_u, curve.by_v])
    margin = critical * np.sqrt(np.einsum("pd,pq,qd->d", slopes, covariance, slopes))
    return curve.log, curve.log - margin, curve.log + margin
