"""Pooling calibrated p-values, for results that have no case counts.

A two-sided p-value is usually halved and given the sign of the effect. The score of a rare variant for a
skewed trait has nearly all of its p-value in one tail, and halving then inflates the pooled test.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import expit, log_ndtr, ndtri_exp

from rarescan.array_types import Floats

_LARGEST_Z = 8.0
"""Z-scores are clipped here before they are cubed. Otherwise real associations would decide the skewness."""
_VARIANCE_OF_CUBE = 15.0
_SMALLEST_SHARE = 0.1
_MOST_SKEWNESS = 4.0
"""Beyond this the cube root fails, and would put most of a p-value in the short tail."""


def coded_counts(rows: Mapping[str, Floats], mac: Floats, genetic_model: str) -> tuple[Floats, Floats]:
    """Return the minor count and the frequency of what was tested: ALT, or else the genotypes coded as 1.

    The files count only alleles, so genotypes are taken to be in Hardy-Weinberg proportions.
    """
    if genetic_model not in ("dominant", "recessive"):
        return mac, rows["af"]
    frequency = rows["af"] ** 2 if genetic_model == "recessive" else 1 - (1 - rows["af"]) ** 2
    return rows["n"] * np.minimum(frequency, 1 - frequency), frequency


def skewness_scale(mac: Floats, frequency: Floats) -> Floats:
    """Return the skewness of ALT's score, for residuals of skewness 1."""
    return (1 - 2 * frequency) / np.sqrt(np.maximum(mac * np.maximum(frequency, 1 - frequency), 1.0))


def skewness_sums(rows: Mapping[str, Floats], genetic_model: str = "additive") -> Floats:
    """Return the two sums of a regression of cubed z-scores on `skewness_scale`, over a batch of rows."""
    z = rows["score"] / np.sqrt(np.where(rows["score_variance"] > 0, rows["score_variance"], np.nan))
    scale = np.where(np.isfinite(z), skewness_scale(*coded_counts(rows, rows["mac"], genetic_model)), np.nan)
    return np.array([np.nansum(scale * z.clip(-_LARGEST_Z, _LARGEST_Z) ** 3), np.nansum(scale**2)])


def residual_skewness(sums: Floats) -> float:
    """Return a cohort's estimate, shrunk towards zero when it has few variants."""
    return float(sums[0] / (sums[1] + _VARIANCE_OF_CUBE))


def signed_z(neg_log10_p: Floats, z: Floats, skewness: Floats) -> Floats:
    """Return the normal deviate with the same one-sided p-value.

    `z` is the standardised score. A gamma distribution of the given skewness divides p between the tails.
    """
    skewness = np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS)
    skewness = np.where(abs(skewness) > 1e-6, skewness, 1e-6) * np.where(z < 0, -1, 1)

    def log_tail(skewness: Floats) -> Floats:
        # Wilson and Hilferty's cube root makes a gamma variable nearly normal.
        return log_ndtr(-6 / skewness * (np.cbrt(1 + skewness * abs(z) / 2) - 1) - skewness / 6)

    share = expit(log_tail(skewness) - log_tail(-skewness)).clip(_SMALLEST_SHARE, 1.0)
    log_p = np.log(share) - neg_log10_p * math.log(10)
    return np.where(z < 0, 1, -1) * ndtri_exp(np.minimum(log_p, -1e-3))
