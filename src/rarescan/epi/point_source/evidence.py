"""The Bayes factor for the sources, by importance sampling, and the deviance information criterion."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from rarescan.array_types import Floats
from rarescan.epi.point_source.model import DistanceOddsModel, batches
from rarescan.epi.point_source.newton import Peaks
from rarescan.epi.point_source.priors import Prior

_FROM_PRIOR = 0.2
_FREEDOM = 5


@dataclass(frozen=True)
class BayesFactor:
    two_log: float
    """Twice the natural logarithm of the factor in favour of the sources."""
    error: float
    """The Monte Carlo standard error of `two_log`."""


def bayes_factor(
    model: DistanceOddsModel, prior: Prior, draws: Floats, null_mode: Peaks, count: int, seed: int
) -> BayesFactor:
    """Integrate both likelihoods over their priors. `draws` are the posterior's, in the prior's coordinates.

    Proposals come from a t fitted to the posterior. A share of them take alpha and beta from the prior instead,
    which keeps the weights bounded where the posterior is curved or has a peak that the chains missed.
    """
    rng = np.random.default_rng([seed, 1])
    linear = model.coefficients
    centre, spread = draws.mean(axis=0), np.cov(draws.T)
    fitted = stats.multivariate_t(centre, spread, _FREEDOM)
    x = fitted.rvs(count, rng)
    swapped = rng.random(count) < _FROM_PRIOR
    x[swapped, linear:] = prior.draw(int(swapped.sum()), rng)[:, linear:]
    densities = prior.log_densities(x)
    defensive = densities[:, linear:].sum(axis=1)
    if linear:
        defensive += stats.multivariate_t(centre[:linear], spread[:linear, :linear], _FREEDOM).logpdf(
            x[:, :linear]
        )
    proposal = np.logaddexp(np.log1p(-_FROM_PRIOR) + fitted.logpdf(x), np.log(_FROM_PRIOR) + defensive)
    # The tails of a t reach past what exp can hold, where the prior has no mass.
    log_likelihoods = model.log_likelihood(np.clip(prior.parameters(x), -100, 100))
    evidence, variance = _log_mean(log_likelihoods + densities.sum(axis=1) - proposal)

    null_evidence, null_variance = float(null_mode.value[0]), 0.0
    if linear:
        fitted = stats.multivariate_t(
            null_mode.points[0], np.linalg.inv(null_mode.information[0]), 2 * _FREEDOM
        )
        x, null_prior = fitted.rvs(count // 2, rng).reshape(-1, linear), prior.first(linear)
        parts = batches(len(x), model.outcomes.cells)
        log_likelihoods = np.concatenate(
            [
                model.log_likelihood_of_odds(model.linear_part(null_prior.parameters(x[part])))
                for part in parts
            ]
        )
        null_evidence, null_variance = _log_mean(
            log_likelihoods + null_prior.log_densities(x).sum(axis=1) - fitted.logpdf(x)
        )
    return BayesFactor(2 * (evidence - null_evidence), 2 * (variance + null_variance) ** 0.5)


def deviance_information(model: DistanceOddsModel, theta: Floats) -> tuple[float, float]:
    """Return DIC and the effective number of parameters (Spiegelhalter et al. 2002).

    The plug-in is the posterior mean of the log odds. The likelihood is concave in those, so the effective
    number cannot be negative, as it can at the mean of a curved posterior in alpha and beta.
    """
    mean_log_likelihood, mean_log_odds = 0.0, np.zeros(model.observed.shape)
    for part in batches(len(theta), 3 * model.outcomes.cells):
        log_odds = model.log_odds(theta[part])
        mean_log_likelihood += float(model.log_likelihood_of_odds(log_odds).sum()) / len(theta)
        mean_log_odds += log_odds.sum(axis=0) / len(theta)
    effective = 2 * (float(model.log_likelihood_of_odds(mean_log_odds[None])[0]) - mean_log_likelihood)
    return effective - 2 * mean_log_likelihood, effective


def _log_mean(log_weights: Floats) -> tuple[float, float]:
    """Return the log of the mean weight, and its variance."""
    mean = float(special.logsumexp(log_weights) - np.log(len(log_weights)))
    return mean, float(np.exp(log_weights - mean).var(ddof=1) / len(log_weights))
