"""Logistic and Poisson regression with an optional ridge, when some coefficients have no finite estimate.

Under separation the likelihood is greatest where some rows are predicted exactly. Those rows then carry no
information, and whatever the other rows determine is still estimable.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from rarescan.array_types import Flags, Floats
from rarescan.model.newton import Ascent, Step, maximize

Family = Literal["logistic", "poisson"]

_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Estimates:
    """Coefficients of which only the combinations orthogonal to the columns of `null_space` mean anything."""

    coefficients: Floats
    covariance: Floats
    null_space: Floats

    def combine(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return the estimate and standard error of each row of `contrasts`; NaN where there is none."""
        known = estimable(contrasts, self.null_space)
        variances = np.where(known, ((contrasts @ self.covariance) * contrasts).sum(axis=1), np.nan)
        return np.where(known, contrasts @ self.coefficients, np.nan), np.sqrt(variances)


@dataclass(frozen=True)
class PenalizedFit(Estimates):
    informative: Flags
    """The rows that are not predicted exactly."""
    log_evidence: float
    """Laplace's approximation to the log integral of the penalised likelihood, up to a constant."""
    converged: bool


class _Curvature(NamedTuple):
    covariance_root: Floats
    eigenvalues: Floats
    """Of the penalised information, in the basis of the directions that the rows determine."""


def estimable(contrasts: Floats, null_space: Floats) -> Flags:
    return np.linalg.norm(contrasts @ null_space, axis=1) <= 1e-6 * np.linalg.norm(contrasts, axis=1)


def split_space(gram: Floats) -> tuple[Floats, Floats]:
    """Return a basis B of the directions that `gram` determines, with B' gram B = I, and one of the rest.

    The columns behind `gram` must be in roughly the same units.
    """
    lengths = np.sqrt(np.diag(gram))
    # A column that is only rounding error must not be scaled up into a direction.
    lengths = np.where(lengths > 1e-9 * lengths.max(), lengths, lengths.max() or 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    vectors, kept = vectors / lengths[:, None], values > 1e-11
    return vectors[:, kept] / np.sqrt(values[kept]), np.linalg.qr(vectors[:, ~kept]).Q


def fit_penalized(
    design: Floats,
    outcome: Floats,
    family: Family,
    *,
    ridge: Floats | None = None,
    start: Floats | None = None,
) -> PenalizedFit:
    """Maximise the log likelihood less `ridge @ coefficients**2 / 2`, by Newton's method."""
    penalty = np.diag(np.zeros(design.shape[1]) if ridge is None else ridge)
    coefficients = np.zeros(design.shape[1]) if start is None else start
    informative = np.ones(len(outcome), dtype=bool)
    while True:
        basis, null_space = split_space(design.T @ design + penalty)
        ascent = _climb(design, outcome, family, penalty, basis, coefficients)
        coefficients = ascent.position
        if ascent.separated is None:
            break
        kept = ~ascent.separated
        informative[informative] = kept
        design, outcome = design[kept], outcome[kept]

    converged = ascent.status == "converged"
    if converged:
        coefficients = coefficients + ascent.last_step.change
    root, eigenvalues = ascent.last_step.curvature
    log_volume = np.linalg.slogdet(_across(basis, null_space)).logabsdet
    log_evidence = _log_likelihood(design, outcome, family, penalty, coefficients)
    log_evidence -= float(np.log(eigenvalues).sum() - log_volume) / 2
    return PenalizedFit(coefficients, root @ root.T, null_space, informative, log_evidence, converged)


def _log_likelihood(
    design: Floats, outcome: Floats, family: Family, penalty: Floats, coefficients: Floats
) -> float:
    predictor = design @ coefficients
    cumulants = np.logaddexp(0, predictor) if family == "logistic" else np.exp(np.minimum(predictor, 100))
    return float(outcome @ predictor - cumulants.sum() - coefficients @ penalty @ coefficients / 2)


def _climb(
    design: Floats, outcome: Floats, family: Family, penalty: Floats, basis: Floats, start: Floats
) -> Ascent[_Curvature]:
    """Move the coefficients within the span of `basis`, until they converge or some rows are separated."""

    def evaluate(coefficients: Floats) -> tuple[float, None]:
        return _log_likelihood(design, outcome, family, penalty, coefficients), None

    def newton_step(coefficients: Floats, _: None) -> Step[_Curvature]:
        predictor = design @ coefficients
        means = special.expit(predictor) if family == "logistic" else np.exp(predictor)
        variances = means * (1 - means) if family == "logistic" else means
        weighted = design * np.sqrt(variances)[:, None]
        eigenvalues, vectors = np.linalg.eigh(basis.T @ (weighted.T @ weighted + penalty) @ basis)
        eigenvalues = np.maximum(eigenvalues, 1e-15)
        root = basis @ vectors / np.sqrt(eigenvalues)
        score = root.T @ (design.T @ (outcome - means) - penalty @ coefficients)
        change, remaining = root @ score, float(score @ score)
        return Step(
            change=change,
            remaining=remaining,
            curvature=_Curvature(root, eigenvalues),
            # So near the maximum, rounding error can hide the gain of a good step.
            allowed_fall=np.inf if remaining < 1e-6 else 0.0,
            drift=np.abs(design @ change),
        )

    return maximize(evaluate, newton_step, start, tolerance=1e-14, max_steps=_MAX_ITERATIONS)


def _across(basis: Floats, null_space: Floats) -> Floats:
    """Return the Gram matrix of `basis` across the null space, which turns its volumes into ordinary ones."""
    across = basis - null_space @ (null_space.T @ basis)
    return across.T @ across
