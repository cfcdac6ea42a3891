"""Empirical Bayes estimators for several case-control studies (Li 2013, ch. 5).

Each lies between the unconstrained retrospective fit and the constrained one, which takes genotype and
exposure as independent. psi is the unconstrained estimate less the constrained.
"""

from typing import NamedTuple

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.meta.awe import pool_all
from rarescan.meta.estimate import Estimate, apply, identity, inverse, pool, product, sandwich, weigh
from rarescan.meta.priors import mixture_prior, normal_prior, posterior_tau2


class Fits(NamedTuple):
    """The two retrospective fits of one body of data."""

    unconstrained: Estimate
    constrained: Estimate
    cross: Floats
    """Covariance of the unconstrained coefficients (rows) with the constrained (columns)."""

    @property
    def psi(self) -> Floats:
        return self.unconstrained.value - self.constrained.value

    def covariance_of(self, shrinkage: Floats) -> Floats:
        """Return the covariance of `unconstrained - pull @ psi` for a fixed matrix `shrinkage`."""
        own = self.unconstrained.covariance
        with_psi = own - self.cross
        of_psi = with_psi - self.cross.swapaxes(0, 1) + self.constrained.covariance
        shared = product(shrinkage, with_psi.swapaxes(0, 1))
        return own - shared - shared.swapaxes(0, 1) + sandwich(shrinkage, of_psi, shrinkage)


class Priors(NamedTuple):
    """What the cohorts' estimates of theta say about its spread."""

    squares: Floats
    """theta' theta."""
    tau2: Floats
    posterior_tau2: Floats
    mixture_variance: Floats


def estimate_priors(theta: Floats, variance: Floats) -> Priors:
    """Both arguments have shape (cohorts, variants)."""
    squares, variances = np.ascontiguousarray(theta.T**2), np.ascontiguousarray(variance.T)
    tau2 = normal_prior(squares, variances)
    return Priors(
        np.nansum(squares, axis=1), tau2, posterior_tau2(tau2, variances), mixture_prior(squares, variances)
    )


def conservative(fits: Fits, precision: Floats) -> Estimate:
    """Return EB1, whose prior covariance is psi psi', with its delta-method covariance.

    `precision` is the inverse of the unconstrained covariance.
    """
    psi = fits.psi
    direction = apply(precision, psi)
    shrinkage = 1 / (1 + (psi * direction).sum(axis=0))
    gradient = shrinkage * identity(precision) - (2 * shrinkage**2 * psi)[:, None] * direction
    return Estimate(fits.unconstrained.value - shrinkage * psi, fits.covariance_of(gradient))


def _fixed_weights(fits: Fits, precision: Floats, spread: Floats) -> Estimate:
    """Shrink under the prior covariance `spread spread'`, and take the weights as known."""
    direction = apply(precision, spread)
    shrinkage = identity(precision) - (spread / (1 + (spread * direction).sum(axis=0)))[:, None] * direction
    return Estimate(fits.unconstrained.value - apply(shrinkage, fits.psi), fits.covariance_of(shrinkage))


def shrink(fits: Fits, priors: Priors) -> dict[str, Estimate]:
    """Return EB1, EB2 and EB3 from fits to all cohorts together."""
    precision, squares = inverse(fits.unconstrained.covariance), np.maximum(priors.squares, 1e-300)
    return {
        "eb1": conservative(fits, precision),
        "eb2": _fixed_weights(fits, precision, np.sqrt(priors.tau2 / squares) * fits.psi),
        "eb3": _fixed_weights(fits, precision, np.sqrt(priors.posterior_tau2 / squares) * fits.psi),
    }


def pool_case_control(cohorts: Fits, theta: Estimate) -> tuple[dict[str, Estimate], Priors, Flags]:
    """Return every estimator by name, the priors, and which cohorts had both fits and so were used."""
    free, tied = weigh(cohorts.unconstrained), weigh(cohorts.constrained)
    used = free.present & tied.present & np.isfinite(cohorts.cross.sum(axis=(0, 1))) & (theta.se[0] > 0)
    used &= theta.defined
    if not used.all():
        cohorts = Fits(
            cohorts.unconstrained.where(used),
            cohorts.constrained.where(used),
            np.where(used, cohorts.cross, 0.0),
        )
        theta = theta.where(used)
        free, tied = (each._replace(weight=each.weight * used) for each in (free, tied))
    unconstrained, constrained = pool(free), pool(tied)
    cross = sandwich(free.weight, cohorts.cross, tied.weight).sum(axis=2)
    pooled = Fits(
        unconstrained, constrained, sandwich(unconstrained.covariance, cross, constrained.covariance)
    )
    theta_variance = theta.covariance[0, 0]
    priors = estimate_priors(theta.value[0], theta_variance)

    # The linear Bayes rule keeps this share of each cohort's theta. Its covariance then includes the
    # uncertainty that is left in theta, which makes the weighted mean the best linear predictor.
    kept = priors.mixture_variance / (priors.mixture_variance + theta_variance)
    pairs = zip(cohorts.unconstrained, cohorts.constrained, strict=True)
    linear = Estimate(*(low + kept * (high - low) for high, low in pairs))
    estimates = {
        "unconstrained": unconstrained,
        "constrained": constrained,
        **shrink(pooled, priors),
        "ivw_eb": pool_all(conservative(cohorts, free.weight), used),
        "hivw_eb": pool_all(_fixed_weights(cohorts, free.weight, pooled.psi[:, None]), used),
        "linear_bayes": pool_all(linear, used),
    }
    return estimates, priors, used
