"""Logistic and Poisson regression with an optional ridge, when some coefficients have no finite estimate.

Under separation the likelihood is greatest where some rows are predicted exactly. Those rows then carry no
information, and whatever the other rows determine is still estimable.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]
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
    informative: NDArray[np.bool_]
    """The rows that are not predicted exactly."""
    log_evidence: float
    """Laplace's approximation to the log integral of the penalised likelihood, up to a constant."""
    converged: bool


def estimable(contrasts: Floats, null_space: Floats) -> NDArray[np.bool_]:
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
    basis, null_space = split_space(design.T @ design + penalty)

    def objective(trial: Floats) -> float:
        predictor = design @ trial
        cumulants = np.logaddexp(0, predictor) if family == "logistic" else np.exp(np.minimum(predictor, 100))
        return float(outcome @ predictor - cumulants.sum() - trial @ penalty @ trial / 2)

    height, converged = objective(coefficients), False
    for _ in range(_MAX_ITERATIONS):
        predictor = design @ coefficients
        means = special.expit(predictor) if family == "logistic" else np.exp(predictor)
        weighted = design * np.sqrt(means * (1 - means) if family == "logistic" else means)[:, None]
        values, vectors = np.linalg.eigh(basis.T @ (weighted.T @ weighted + penalty) @ basis)
        values = np.maximum(values, 1e-15)
        root = basis @ vectors / np.sqrt(values)
        score = root.T @ (design.T @ (outcome - means) - penalty @ coefficients)
        step, gain = root @ score, float(score @ score)
        if gain < 1e-6:
            # Nothing is left to gain, yet Newton's method still moves a separated row by about one a step.
            staying = np.abs(design @ step) < 0.1
            if not staying.all():
                informative[informative] = staying
                design, outcome = design[staying], outcome[staying]
                basis, null_space = split_space(design.T @ design + penalty)
                height = objective(coefficients)
                continue
            coefficients = coefficients + step
            height = objective(coefficients)
            if converged := gain < 1e-14:
                break
            continue
        for _ in range(50):
            if (reached := objective(coefficients + step)) >= height:
                break
            step /= 2
        coefficients, height = coefficients + step, reached
    lengths = np.linalg.slogdet(_across(basis, null_space)).logabsdet
    log_evidence = height - float(np.log(values).sum() - lengths) / 2
    return PenalizedFit(coefficients, root @ root.T, null_space, informative, log_evidence, converged)


def _across(basis: Floats, null_space: Floats) -> Floats:
    """Return the Gram matrix of `basis` across the null space, which turns its volumes into ordinary ones."""
    across = basis - null_space @ (null_space.T @ basis)
    return across.T @ across
