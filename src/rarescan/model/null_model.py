"""The fit of a trait on its covariates alone, which all variants share."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.kernels.arrays import Model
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
    """Risk times its complement, or 1 for a quantitative trait."""
    arrays: Model
    firth: FirthNull | None
    """None for a quantitative trait."""


def fit_null_model(design: Design, prediction: Floats | None = None) -> NullModel:
    """Fit logistic or linear regression. Samples that the covariates predict perfectly get no weight.

    `prediction` is an offset on REGENIE's scale: log odds, or for a quantitative trait standard deviations
    of its residuals from the covariates.
    """
    outcome, firth = design.outcome, None
    if design.binary:
        start = np.full(len(outcome), np.log(outcome.mean() / (1 - outcome.mean())))
        if prediction is not None:
            start += prediction - design.basis @ (prediction @ design.basis)
        log_odds = _fit_logistic(design, start, penalised=False)
        fitted = _expit(log_odds)
        certain = abs(outcome - fitted) < _NO_WEIGHT
        fitted[certain] = outcome[certain]
        weights = fitted * (1 - fitted)
        explained = bool(certain.all())
        if certain.any() and not explained:
            logger.warning(
                "trait %s: the covariates predict %s samples perfectly, so these carry no information",
                design.trait,
                f"{certain.sum():,}",
            )
    else:
        centred = outcome - outcome.mean()
        outcome, fitted, weights = centred, design.basis @ (centred @ design.basis), np.ones(len(outcome))
        if prediction is not None:
            unit = np.linalg.norm(outcome - fitted) / (len(outcome) - design.basis.shape[1]) ** 0.5
            fitted += unit * (prediction - design.basis @ (prediction @ design.basis))
        explained = bool(np.linalg.norm(outcome - fitted) <= 1e-7 * np.linalg.norm(outcome))
    if explained:
        raise InputError(
            f"trait {design.trait}: the covariates predict it perfectly, so nothing is left to test"
        )
    if design.binary:
        log_odds = _fit_logistic(design, start if certain.any() else log_odds, penalised=True)
        risk = _expit(log_odds)
        firth = FirthNull(design.basis @ _whitener(design.basis, risk * (1 - risk)), log_odds, outcome)

    residuals = outcome - fitted
    basis = design.basis @ _whitener(design.basis, weights)
    terms = np.column_stack([residuals, outcome * design.binary, weights, basis * weights[:, None]])
    return NullModel(fitted, residuals, weights, Model(terms, basis, fitted, float(weights.sum())), firth)


def _expit(log_odds: Floats) -> Floats:
    return 1 / (1 + np.exp(np.minimum(-log_odds, 700)))


def _whitener(basis: Floats, weights: Floats) -> Floats:
    """Return R such that basis @ R is orthonormal under `weights`, less the directions with no weight."""
    scaled = basis * np.sqrt(weights)[:, None]
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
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
