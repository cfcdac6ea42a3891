"""Posteriors under the conditional and the log-linear likelihood. Li's Theorem 3.1 says that they are one."""

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.case_crossover.conditional import ConditionalFit, log_shares
from rarescan.epi.case_crossover.priors import Prior
from rarescan.epi.case_crossover.windows import Windows
from rarescan.epi.sampler import Chains, LogDensity, sample_posterior
from rarescan.errors import InputError

_MAX_STRATA = 20_000


def sample_conditional(
    matrix: Floats,
    windows: Windows,
    fit: ConditionalFit,
    prior: Prior,
    dispersion: float,
    seed: int,
    draws: int,
) -> Chains:
    """Sample the coefficients, with the log likelihood divided by `dispersion`."""
    adjustment = _sandwich_adjustment(fit) if windows.overlapping else np.eye(matrix.shape[1])
    start, factor = _normal_guess(adjustment.T @ fit.information @ adjustment / dispersion, fit, prior)
    contrasts = windows.contrasts(matrix)
    flat = contrasts.reshape(-1, matrix.shape[1])

    def log_density(coefficients: Floats) -> tuple[float, Floats]:
        moved = fit.coefficients + adjustment @ (coefficients - fit.coefficients)
        log_likelihood, shares = log_shares((flat @ moved).reshape(windows.members.shape), windows)
        score = (windows.cases - windows.totals[:, None] * shares).ravel() @ flat @ adjustment
        log_prior, slope, _ = prior(coefficients)
        return log_likelihood / dispersion + log_prior, score / dispersion + slope

    return _sample(log_density, start, factor, seed, draws)


def sample_log_linear(
    matrix: Floats,
    strata: Windows,
    fit: ConditionalFit,
    prior: Prior,
    dispersion: float,
    seed: int,
    draws: int,
) -> Chains:
    """Sample the coefficients together with an intercept for each stratum, whose prior is flat."""
    if len(strata) > _MAX_STRATA:
        raise InputError(
            f"{len(strata):,} stratum intercepts are too many to sample; --model conditional has the same posterior"
        )
    start, factor = _normal_guess(fit.information / dispersion, fit, prior)
    # Under a flat prior, measuring each intercept at its stratum's mean changes only the sampler's coordinates.
    contrasts = strata.contrasts(matrix)
    contrasts -= np.einsum("wd,wdp->wp", log_shares(contrasts @ start, strata)[1], contrasts)[:, None]
    columns, stratum = contrasts[strata.present], np.nonzero(strata.present)[0]
    counts, size = strata.cases[strata.present] / dispersion, len(start)
    totals = np.bincount(stratum, counts)

    def log_density(position: Floats) -> tuple[float, Floats]:
        coefficients = start + factor @ position[:size]
        predictor = columns @ coefficients + position[size:][stratum]
        means = np.exp(predictor)
        log_prior, slope, _ = prior(coefficients)
        gradient = [((counts - means) @ columns + slope) @ factor, totals - np.bincount(stratum, means)]
        return counts @ predictor - means.sum() + log_prior, np.concatenate(gradient)

    intercepts = np.log(totals / np.bincount(stratum, np.exp(columns @ start)))
    chains = _sample(
        log_density, np.r_[np.zeros(size), intercepts], np.r_[np.ones(size), totals**-0.5], seed, draws
    )
    return Chains(start + chains.draws[..., :size] @ factor.T, chains.divergences)


def _sample(log_density: LogDensity, start: Floats, scale: Floats, seed: int, draws: int) -> Chains:
    return sample_posterior(log_density, start, scale=scale, seed=seed, draws=draws, tune=min(draws, 500))


def _normal_guess(information: Floats, fit: ConditionalFit, prior: Prior) -> tuple[Floats, Floats]:
    """Return a mean and a Cholesky factor near the posterior's."""
    _, slope, precisions = prior(fit.coefficients)
    covariance = np.linalg.inv(information + np.diag(precisions))
    return fit.coefficients + covariance @ slope, np.linalg.cholesky(covariance)


def _sandwich_adjustment(fit: ConditionalFit) -> Floats:
    """Return C for which the likelihood at b + C (beta - b) has the sandwich's spread (Chandler and Bate 2007).

    Directions without information are left as they are.
    """
    values, vectors = np.linalg.eigh(fit.information)
    kept = values > 1e-10 * values.max()
    root = vectors[:, kept] * np.sqrt(values[kept])
    ratios, axes = np.linalg.eigh(root.T @ fit.covariance @ root)
    change = axes * (np.maximum(ratios, 1e-6) ** -0.5 - 1) @ axes.T
    return np.eye(len(values)) + (root / values[kept]) @ change @ root.T
