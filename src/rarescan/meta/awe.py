"""Inverse-variance, meta-regression and adaptively weighted estimators of an interaction (Li 2013, ch. 4).

A genotype has one term, or two under the codominant model. A cohort's full fit holds the genotype's
terms, the exposure, and the interaction's terms, in that order.
"""

from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.meta.estimate import (
    Estimate,
    apply,
    chi_square_tail,
    identity,
    inverse,
    pool,
    product,
    quadratic,
    sandwich,
    weigh,
)

_EQUAL_MEANS = 1e-6
"""Means that differ by less than this share of their size differ only by rounding in the files."""


@dataclass(frozen=True)
class RandomEffects:
    fixed: Estimate
    random: Estimate
    q: Floats
    neg_log10_p_q: Floats
    i2: Floats
    tau2: Floats


@dataclass(frozen=True)
class Regression:
    """The line through the cohorts' marginal effects: `level` at the exposure `centre`, and `slope`."""

    slope: Estimate
    level: Estimate
    centre: Floats


def random_effects(cohorts: Estimate) -> RandomEffects:
    """Return UIVW and the estimate of DerSimonian and Laird (1986).

    With two terms, the covariance between cohorts is tau2 times the identity, by the same moment equation.
    """
    weighted = weigh(cohorts)
    fixed, weight = pool(weighted), weighted.weight
    freedom = len(fixed.value) * (weighted.present.sum(axis=0) - 1)
    q = quadratic(weight, weighted.value - fixed.value[:, None]).sum(axis=0)
    q = np.where(freedom > 0, q, np.nan)
    scale = np.trace(weight.sum(axis=2) - product(fixed.covariance, product(weight, weight).sum(axis=2)))
    excess = np.maximum(q - freedom, 0.0)
    tau2 = excess / np.where(scale > 0, scale, np.nan)
    spread = identity(cohorts.covariance) * np.nan_to_num(tau2)
    random = pool(weigh(Estimate(cohorts.value, cohorts.covariance + spread)))
    return RandomEffects(fixed, random, q, chi_square_tail(q, freedom), excess / np.maximum(q, 1e-300), tau2)


def meta_regression(marginal: Estimate, means: Floats, deviations: Floats | None = None) -> Regression:
    """Regress marginal effects on exposure means, with known weights. NaN where the means are all equal.

    `deviations` are the exposure's within cohorts. They show when means near zero are only rounding error.
    """
    value, weight, present = weigh(marginal.where(np.isfinite(means)))
    means = np.where(present, means, np.nan)
    low, high = np.fmin.reduce(means), np.fmax.reduce(means)
    scale = np.fmax(
        np.maximum(abs(low), abs(high)), 0.0 if deviations is None else np.fmax.reduce(deviations)
    )
    varies = high - low > _EQUAL_MEANS * scale
    size = np.trace(weight)
    centre = np.nansum(size * means, axis=0) / np.where(present.any(axis=0), size.sum(axis=0), np.nan)
    distance = np.where(present, means - centre, 0.0)

    scores = apply(weight, value)
    first = (weight * distance).sum(axis=2)
    information = np.concatenate(
        [
            np.concatenate([weight.sum(axis=2), first], axis=1),
            np.concatenate([first, (weight * distance**2).sum(axis=2)], axis=1),
        ]
    )
    covariance = inverse(np.where(varies, information, np.nan))
    totals = np.concatenate([scores.sum(axis=1), (scores * distance).sum(axis=1)])
    line, terms = Estimate(apply(covariance, totals), covariance), len(value)
    return Regression(line.part(slice(terms, None)), line.part(slice(terms)), centre)


def adaptively_weighted(within: Estimate, between: Estimate) -> tuple[Estimate, Floats]:
    """Return AWE, and the weight of meta-regression in it. It is `within` where `between` is undefined."""
    gain = product(within.covariance, inverse(within.covariance + between.covariance))
    covariance = sandwich(gain, between.covariance, identity(gain))
    combined = Estimate(within.value + apply(gain, between.value - within.value), covariance)
    weight = np.where(within.defined & ~between.defined, 0.0, np.trace(gain) / len(gain))
    return combined.where(between.defined, within), weight


def ecological_difference(within: Estimate, between: Estimate) -> Estimate:
    """Return meta-regression less UIVW. The two are independent, so their covariances add."""
    return Estimate(between.value - within.value, between.covariance + within.covariance)


def exposure_heterogeneity(sizes: Floats, means: Floats, variances: Floats, present: Flags) -> Floats:
    """Return Q_E: the exposure's sum of squares between cohorts, over that within them."""
    sizes, means, variances = (np.where(present, each, 0.0) for each in (sizes, means, variances))
    mean = (sizes * means).sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)
    within = (sizes * variances).sum(axis=0)
    return (sizes * (means - mean) ** 2).sum(axis=0) / np.where(within > 0, within, np.nan)


def two_stage(within: Estimate, between: Estimate, q_exposure: Floats) -> Estimate:
    """Return meta-regression where the exposure varies more between cohorts than within, and else UIVW."""
    chosen = between.where((q_exposure > 1) & between.defined, within)
    return chosen.where(np.isfinite(q_exposure) | ~between.defined)


def pool_all(cohorts: Estimate, present: Flags) -> Estimate:
    """Pool, giving NaN unless every cohort in `present` contributes: all estimators then share cohorts."""
    weighted = weigh(cohorts)
    return pool(weighted).where((weighted.present == present).all(axis=0))
