"""Posterior draws: Lin et al. for independent people, and Correia (2018) with random intercepts."""

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.interaction.likelihood import Likelihood
from rarescan.epi.interaction.models import MODELS, RiskModel
from rarescan.epi.interaction.options import Options
from rarescan.epi.interaction.study import Study
from rarescan.epi.interaction.truncation import truncate
from rarescan.epi.sampler import Chains, sample_posterior

_RISK_CAP = 0.95
"""For the guess at the posterior's spread, which a risk near 1 would make far too narrow."""


def prior_precision(size: int, sd: float) -> Floats:
    """Of independent normal priors on cell 0, on each other cell less cell 0, and on the slopes."""
    coefficients = np.eye(size)
    coefficients[1:4, 0] = -1
    return coefficients.T @ coefficients / sd**2


class IndependentPosterior:
    """The sampler's first four coordinates are mapped into the predictors that keep each cell's risks valid."""

    def __init__(self, study: Study, model: RiskModel, prior_sd: float) -> None:
        self._likelihood, self._model = Likelihood(study, model), model
        self._prior = prior_precision(study.matrix.shape[1], prior_sd)
        smoothed = Likelihood(study.smoothed(), model)
        self._centre = smoothed.maximum().parameters
        covariance = np.linalg.inv(smoothed.information(self._centre, cap=_RISK_CAP) + self._prior)
        self._widths = np.sqrt(np.diag(covariance))
        self._covariates = [study.covariates[study.cells == cell] for cell in range(4)]
        self.start = np.zeros(len(covariance))
        self.scale = np.linalg.cholesky(covariance / np.outer(self._widths, self._widths))

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        parameters = self.parameters(position)
        value, gradient = self._likelihood(parameters)
        prior_slope = self._prior @ parameters
        value, gradient = value - float(parameters @ prior_slope) / 2, (gradient - prior_slope) * self._widths
        if self._model.bounded:
            truncated, extremes = self._mapped
            gradient[:4], *by_ends = truncated.pull_back(gradient[:4])
            for by_end, rows in zip(by_ends, extremes, strict=True):
                gradient[4:] -= (by_end / self._widths[:4]) @ rows * self._widths[4:]
            value += truncated.log_jacobian.sum()
        return value, gradient

    def parameters(self, position: Floats) -> Floats:
        parameters = self._centre + self._widths * position
        if self._model.bounded:
            slopes, (low, high) = parameters[4:], self._model.bounds
            sides = [(high, slopes)]
            if np.isfinite(low):
                sides.append((low, -slopes))
            extremes = [
                np.array([rows[(rows @ way).argmax()] for rows in self._covariates]) for _, way in sides
            ]
            ends = [
                (bound - rows @ slopes - self._centre[:4]) / self._widths[:4]
                for (bound, _), rows in zip(sides, extremes, strict=True)
            ]
            self._mapped = truncate(position[:4], *ends), extremes
            parameters[:4] = self._centre[:4] + self._widths[:4] * self._mapped[0].values
        return parameters


class ClusteredPosterior:
    """The sampler's coordinates are the whitened coefficients, the log of the SD, and one for each cluster."""

    def __init__(self, study: Study, model: RiskModel, prior_sd: float, cluster_prior: str) -> None:
        from rarescan.epi.interaction.random_intercepts import RandomIntercepts, starting_values

        self._prior, self._gamma = prior_precision(study.matrix.shape[1], prior_sd), cluster_prior == "gamma"
        centre = starting_values(study, model)
        found = RandomIntercepts(study.smoothed(), model, centre).maximum(centre)
        if found.status == "converged":
            centre = np.append(found.parameters[:-1], max(found.parameters[-1], 0.05))
        self._likelihood = RandomIntercepts(study, model, centre)
        factor = self._likelihood.rough_factor(centre[-1], self._prior)
        self._centre, self._factor, self._size = centre[:-1], factor[:-1, :-1], len(centre) - 1
        self.start = np.zeros(len(centre) + len(study.cluster_starts))
        self.scale = np.ones(len(self.start))
        self.start[self._size] = np.log(centre[-1])
        self.scale[self._size] = min(factor[-1, -1] / centre[-1], 0.7)
        self._one_point = np.zeros(1)

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        parameters = self.parameters(position)
        coefficients, sd = parameters[:-1], parameters[-1]
        free = position[self._size + 1 :, None].copy()
        log_density, by_parameters, by_free = self._likelihood.joint(parameters, free, self._one_point)
        gradient, prior_slope = by_parameters.sum(axis=0), self._prior @ coefficients
        if self._gamma:
            log_prior, by_log_sd = 2 * np.log(sd) - 0.1 * sd, 2 - 0.1 * sd
        else:
            log_prior, by_log_sd = np.log(sd / (25 + sd**2)), 1 - 2 * sd**2 / (25 + sd**2)
        value = log_density.sum() - coefficients @ prior_slope / 2 + log_prior
        parts = [(gradient[:-1] - prior_slope) @ self._factor, [gradient[-1] * sd + by_log_sd], by_free]
        return value, np.concatenate(parts)

    def parameters(self, position: Floats) -> Floats:
        return np.append(self._centre + self._factor @ position[: self._size], np.exp(position[self._size]))


def sample_parameters(study: Study, options: Options) -> Chains:
    model = MODELS[options.model]
    posterior = (
        ClusteredPosterior(study, model, options.prior_sd, options.cluster_prior or "half-cauchy")
        if options.mixed
        else IndependentPosterior(study, model, options.prior_sd)
    )
    chains = sample_posterior(
        posterior,
        posterior.start,
        scale=posterior.scale,
        seed=options.seed,
        draws=options.draws,
        tune=min(options.draws, 400),
        # A cell without cases or controls has a posterior that is flat on one side and steep on the other.
        target_accept=0.95 if model.has_empty_cell(*study.cell_counts) else 0.8,
    )
    return Chains(np.apply_along_axis(posterior.parameters, -1, chains.draws), chains.divergences)
