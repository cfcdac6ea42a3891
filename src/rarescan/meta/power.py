"""The power to detect an interaction, for planning a consortium (Li 2013, section 4.2.2)."""

import numpy as np
from numpy.typing import ArrayLike

from rarescan.errors import InputError
from rarescan.keywords import public


@public()
def interaction_power(effect: ArrayLike, variance: ArrayLike, *, alpha: float = 0.05) -> float:
    """Return the power of the two-sided Wald test of an estimator with the given variance.

    Parameters
    ----------
    effect
        The true interaction or, for the codominant model, both effects. That test's power is the tail of the
        noncentral chi-square distribution, where the paper shifts the central one.
    variance
        The estimator's variance, or the 2 by 2 covariance of both effects.
    alpha
        The level of the test.

    Returns
    -------
    float
        The chance that the test rejects.

    Examples
    --------
    >>> import rarescan
    >>> round(rarescan.interaction_power(0.28, 0.01), 2)
    0.8
    """
    from scipy import stats

    effects, covariance = np.atleast_1d(np.asarray(effect, float)), np.atleast_2d(np.asarray(variance, float))
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}")
    if covariance.shape != effects.shape * 2 or not (np.linalg.eigvalsh(covariance) > 0).all():
        raise InputError("variance must be positive, or for several effects their covariance matrix")
    noncentrality = effects @ np.linalg.solve(covariance, effects)
    return float(stats.ncx2.sf(stats.chi2.isf(alpha, len(effects)), len(effects), noncentrality))


@public()
def interaction_variances(
    *,
    samples: ArrayLike,
    exposure_mean: ArrayLike,
    exposure_variance: ArrayLike,
    genotype_variance: ArrayLike,
    residual_variance: ArrayLike = 1.0,
) -> dict[str, float]:
    """Return the large-sample variances of a consortium's estimators, with genotype and exposure independent.

    Each argument is one number, or one for each cohort.

    Parameters
    ----------
    samples
        Number of people.
    exposure_mean, exposure_variance
        Those of the exposure within the cohort.
    genotype_variance
        2f(1 - f) for an additive allele of frequency f, and c(1 - c) where a share c are carriers under a
        dominant model.
    residual_variance
        That of the trait, after the model's terms.

    Returns
    -------
    dict
        The variances of `uivw`, `mr` and `awe`.

    Examples
    --------
    >>> import rarescan
    >>> variances = rarescan.interaction_variances(
    ...     samples=2000, exposure_mean=[24, 27, 30], exposure_variance=16, genotype_variance=0.42
    ... )
    >>> power = rarescan.interaction_power(0.02, variances["awe"])
    """
    arguments = (samples, exposure_mean, exposure_variance, genotype_variance, residual_variance)
    sizes, means, spreads, genotype, residual = np.broadcast_arrays(
        *(np.atleast_1d(each) for each in arguments)
    )
    if not ((sizes > 0) & (spreads >= 0) & (genotype > 0) & (residual > 0) & np.isfinite(means)).all():
        raise InputError("sample sizes and variances must be positive, and exposure means finite")
    weights = sizes * genotype / residual
    within = float(weights @ spreads)
    between = float(weights @ (means - np.average(means, weights=weights)) ** 2) if np.ptp(means) else 0.0
    precisions = {"uivw": within, "mr": between, "awe": within + between}
    return {name: 1 / precision if precision else np.inf for name, precision in precisions.items()}
