"""The power to detect an interaction, for planning a consortium (Li 2013, section 4.2.2)."""

import numpy as np
from numpy.typing import ArrayLike

from rarescan.errors import InputError


def interaction_power(effect: ArrayLike, variance: ArrayLike, *, alpha: float = 0.05) -> float:
    """Return the power of the two-sided Wald test of an estimator with the given variance.

    For the codominant model, give both effects and their 2 by 2 covariance. That test's power is the tail
    of the noncentral chi-square distribution, where the paper shifts the central one.
    """
    from scipy import stats

    effects, covariance = np.atleast_1d(np.asarray(effect, float)), np.atleast_2d(np.asarray(variance, float))
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}")
    if covariance.shape != effects.shape * 2 or not (np.linalg.eigvalsh(covariance) > 0).all():
        raise InputError("variance must be positive, or for several effects their covariance matrix")
    noncentrality = effects @ np.linalg.solve(covariance, effects)
    return float(stats.ncx2.sf(stats.chi2.isf(alpha, len(effects)), len(effects), noncentrality))


def interaction_variances(
    *,
    samples: ArrayLike,
    exposure_mean: ArrayLike,
    exposure_variance: ArrayLike,
    genotype_variance: ArrayLike,
    residual_variance: ArrayLike = 1.0,
) -> dict[str, float]:
    """Return the large-sample variances of `uivw`, `mr` and `awe`, with genotype and exposure independent.

    Each argument is one number, or one for each cohort. `genotype_variance` is 2f(1 - f) for an additive
    allele of frequency f, and c(1 - c) where a share c are carriers under a dominant model.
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
