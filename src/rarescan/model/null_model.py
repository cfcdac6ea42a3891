"""The fit of a trait on its covariates alone, which all variants share."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.kernels.arrays import CASES, PROJECTION, SCORE, VARIANCE, Model
from rarescan.kernels.fitting import weighted_gram
from rarescan.kernels.variants.firth import FirthNull
from rarescan.model.design import Design
from rarescan.model.newton import Step, maximize

logger = logging.getLogger("rarescan")

_NO_WEIGHT = 1e-9
"""A fitted risk this near 0 or 1, and right, is taken to be exactly that."""


@dataclass(frozen=True)
class NullModel:
    fitted: Floats
    residuals: Floats
    weights: Floats
    """Risk times its complement. For a quantitative trait, the inverse of the relative variance."""
    arrays: Model
    firth: FirthNull | None
    """None for a quantitative trait."""
    to_firth: Floats | None = None
    """Turns sums over `arrays.basis` into sums over `firth.basis`."""


def fit_null_model(
    design: Design, prediction: Floats | None = None, weights: Floats | None = None
) -> NullModel:
    """Fit logistic or linear regression. Only a linear fit takes `weights`.

    `prediction` is an offset on REGENIE's scale: log odds, or for a quantitative trait standard deviations
    of its residuals from the covariates.
    """
    if design.binary:
        return _binary_model(design, prediction)
    fitted, residuals = fit_mean(design, prediction, weights)
    weights = np.ones(len(fitted)) if weights is None else weights
    basis = design.basis @ _whitener(design.basis, weights)
    scores = weights * residuals
    return NullModel(
        fitted, residuals, weights, _arrays(scores, scores * residuals, weights, basis, fitted), None
    )


def fit_mean(
    design: Design, prediction: Floats | None, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return a quantitative trait's fitted values, less its mean, and its residuals."""
    basis, centred = design.basis, design.outcome - design.outcome.mean()
    fitted = basis @ (centred @ basis)
    if prediction is not None:
        unit = np.linalg.norm(centred - fitted) / (len(centred) - basis.shape[1]) ** 0.5
        fitted += unit * (prediction - basis @ (prediction @ basis))
    if np.linalg.norm(centred - fitted) <= 1e-7 * np.linalg.norm(centred):
        raise _nothing_left(design)
    if weights is not None:
        whitener = _whitener(basis, weights)
        fitted += basis @ (whitener @ ((weights * (centred - fitted)) @ basis @ whitener))
    return fitted, centred - fitted


def _binary_model(design: Design, prediction: Floats | None) -> NullModel:
    """Samples that the covariates predict perfectly get no weight."""
    outcome = design.outcome
    start = np.full(len(outcome), np.log(outcome.mean() / (1 - outcome.mean())))
    if prediction is not None:
        start += prediction - design.basis @ (prediction @ design.basis)
    log_odds = _fit_logistic(design, start, penalised=False)
    fitted = _expit(log_odds)
    certain = abs(outcome - fitted) < _NO_WEIGHT
    fitted[certain] = outcome[certain]
    if certain.all():
        raise _nothing_left(design)
    if certain.any():
        message = "trait %s: the covariates predict %s samples perfectly, so these carry no information"
        logger.warning(message, design.trait, f"{certain.sum():,}")
    weights, residuals = fitted * (1 - fitted), outcome - fitted
    whitener = _whitener(design.basis, weights)
    arrays = _arrays(residuals, outcome, weights, design.basis @ whitener, fitted)

    log_odds = _fit_logistic(design, start if certain.any() else log_odds, penalised=True)
    risk = _expit(log_odds)
    firth_whitener = _whitener(design.basis, risk * (1 - risk))
    firth = FirthNull(design.basis @ firth_whitener, log_odds, outcome)
    # The whitener's columns are orthogonal, so this is its pseudo-inverse.
    to_firth = (whitener / (whitener**2).sum(axis=0)).T @ firth_whitener
    return NullModel(fitted, residuals, weights, arrays, firth, to_firth)


def _arrays(scores: Floats, cases: Floats, weights: Floats, basis: Floats, fitted: Floats) -> Model:
    terms = np.empty((len(weights), PROJECTION + basis.shape[1]))
    terms[:, SCORE], terms[:, CASES], terms[:, VARIANCE] = scores, cases, weights
    np.multiply(basis, weights[:, None], out=terms[:, PROJECTION:])
    return Model(terms, basis, fitted, float(weights.sum()))


def _nothing_left(design: Design) -> InputError:
    return InputError(
        f"trait {design.trait}: the covariates predict it perfectly, so nothing is left to test"
    )


def _expit(log_odds: Floats) -> Floats:
    return 1 / (1 + np.exp(np.minimum(-log_odds, 700)))


def _whitener(basis: Floats, weights: Floats) -> Floats:
    """Return R such that basis @ R is orthonormal under `weights`, less the directions with no weight."""
    values, vectors = np.linalg.eigh(weighted_gram(basis, weights))
    keep = values > 1e-14
    return vectors[:, keep] / np.sqrt(values[keep])


class _LogisticFit(NamedTuple):
    log_likelihood: float
    risk: Floats
    weights: Floats
    whitener: Floats


def _fit_logistic(design: Design, log_odds: Floats, *, penalised: bool) -> Floats:
    """Climb by Newton's method from `log_odds`, with Firth's penalty if `penalised`.

    Under separation the climb goes on until the separated samples have no weight left.
    """
    basis, outcome = design.basis, design.outcome

    def evaluate(log_odds: Floats) -> tuple[float, _LogisticFit]:
        risk = _expit(log_odds)
        weights = risk * (1 - risk)
        whitener = _whitener(basis, weights)
        log_likelihood = np.log(np.maximum(1 - abs(outcome - risk), 1e-300)).sum()
        if penalised:
            singular = whitener.shape[1] < basis.shape[1]
            log_likelihood -= np.inf if singular else np.linalg.slogdet(whitener)[1]
        return log_likelihood, _LogisticFit(log_likelihood, risk, weights, whitener)

    def newton_step(log_odds: Floats, fit: _LogisticFit) -> Step[None]:
        residuals, whitener = outcome - fit.risk, fit.whitener
        if penalised:
            rotated = basis @ whitener
            leverage = fit.weights * np.einsum("ij,ij->i", rotated, rotated)
            residuals += leverage * (0.5 - fit.risk)
            if leverage.max() > 0.1:
                whitener = _whitener(basis, fit.weights * (1 + leverage))
        gradient = residuals @ basis @ whitener
        return Step(
            change=basis @ (whitener @ gradient),
            remaining=float(gradient @ gradient),
            curvature=None,
            allowed_fall=1e-11 * (1 + abs(fit.log_likelihood)),
        )

    tolerance = 1e-10 if penalised else 1e-14
    ascent = maximize(evaluate, newton_step, log_odds, tolerance=tolerance, max_steps=500, max_halvings=40)
    if ascent.status != "converged":
        raise InputError(f"trait {design.trait}: the model with the covariates alone did not converge")
    return ascent.position + ascent.last_step.change
