"""The estimators of Cefalu and Tchetgen Tchetgen (2013) and their rivals, on arrays.

All fit log risk = design @ coefficients. The design has full rank and no separation, and spans the indicator
of each group of rows that shares a baseline risk.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from rarescan.array_types import Floats, Ints
from rarescan.epi.gee import Equations, GeeFit, Status, estimate_correlation, fit_gee
from rarescan.epi.gee_correlation import Independence
from rarescan.epi.penalized import fit_penalized

Method = Literal["efficient", "bounded", "independent", "poisson", "log-binomial"]

HIGHEST_PLUG_IN_RISK = 0.99
"""A row's weight grows as 1 / (1 - risk). Above this a few rows would decide the fit, so risks are bounded."""


@dataclass(frozen=True)
class RiskFit:
    gee: GeeFit
    highest_plug_in_risk: float = math.nan
    degree: int | None = None
    """Of the polynomial that bounded the risks, if one did."""


def fit_risks(
    design: Floats,
    outcome: Floats,
    baselines: Ints,
    correlation: Independence,
    *,
    method: Method,
    start: Floats,
    degree: int | None = None,
) -> RiskFit:
    """Fit by one method. `baselines` numbers each row's baseline risk; `start` is the Poisson regression."""
    if method == "log-binomial":
        flat = np.linalg.solve(design.T @ design, design.sum(axis=0)) * np.log(outcome.mean())
        return RiskFit(fit_gee(design, outcome, correlation, flat, link="log", variance="binomial"))
    first = fit_gee(design, outcome, correlation, start, link="log", variance="poisson")
    if method == "poisson" or first.status != "converged":
        return RiskFit(first)
    initial = first.coefficients
    if method == "independent":
        case_only = fit_penalized(
            design.mean(axis=0) - design[outcome == 1], np.zeros(int(outcome.sum())), "poisson"
        )
        # It has no root if the mean of the covariates lies beyond all the cases.
        if case_only.converged and case_only.informative.all():
            initial = case_only.coefficients

    predictor = design @ initial
    plug_in = np.bincount(baselines, outcome * np.exp(-predictor)) / np.bincount(baselines)
    predictor += np.log(plug_in[baselines])
    risks = np.exp(predictor)
    highest = float(risks.max())
    if method == "bounded" or highest > HIGHEST_PLUG_IN_RISK:
        risks, degree = bounded_risks(predictor, outcome, len(correlation.clusters), degree)
    else:
        degree = None
    return RiskFit(
        solve_efficient_score(design, outcome, risks, correlation, first.coefficients), highest, degree
    )


def bounded_risks(
    predictor: Floats, outcome: Floats, clusters: int, degree: int | None
) -> tuple[Floats, int]:
    """Return the risks from a logistic regression on a polynomial in the log risk, and its degree (section 3.1)."""
    degree = round(clusters ** (1 / 6)) if degree is None else degree
    degree = min(degree, len(np.unique(predictor.round(9))) - 1)
    scaled = 2 * (predictor - predictor.min()) / (np.ptp(predictor) or 1.0) - 1
    powers = np.polynomial.legendre.legvander(scaled, degree)
    risks = special.expit(powers @ fit_penalized(powers, outcome, "logistic").coefficients)
    # A polynomial runs wild in thin tails, and a risk near 0 or 1 there would give a few rows all the weight.
    # Any weights leave the estimator consistent, and these limits stop binding as the sample grows.
    ceiling = 1 - min(0.1, clusters**-0.5)
    return np.clip(risks, np.minimum(np.exp(predictor), 1) / 4, ceiling), degree


def solve_efficient_score(
    design: Floats, outcome: Floats, risks: Floats, correlation: Independence, start: Floats
) -> GeeFit:
    """Solve the paper's equation 2, with the working `risks` in the weights and the covariance.

    The baseline risks are solved for along with the log risk ratios. Eliminating them gives the projection of
    the paper's Result 3, so the working risks bear on efficiency only.
    """
    deviations = np.sqrt(risks * (1 - risks))
    dispersion = estimate_correlation(correlation, (outcome - risks) / deviations)
    weights = correlation.whiten(design * (risks / deviations)[:, None])
    coefficients = start
    status: Status = "not converged"
    for _ in range(50):
        means = np.exp(design @ coefficients)
        white = correlation.whiten(
            np.column_stack([design * means[:, None], outcome - means]) / deviations[:, None]
        )
        equations = Equations(weights, white[:, :-1], white[:, -1], correlation.clusters)
        try:
            step = equations.step()
        except np.linalg.LinAlgError:
            break
        largest = float(np.abs(design @ step).max())
        if largest < 1e-9:
            status = "converged"
            break
        coefficients = coefficients + step * min(1.0, 2 / largest)
    return GeeFit(coefficients, means, dispersion, equations, status)
