"""The Cauchy combination of p-values (Liu et al. 2019), on the log scale."""

import math

import numpy as np

from rarescan.array_types import Floats

_LARGEST_P = 0.99
"""Discrete tests often give a p-value of 1. Its Cauchy term is minus infinity, which would hide any signal."""
_TINY = -30.0


def cauchy_combination(log_p: Floats, weights: Floats) -> float:
    """Return log p. It lies between the least and the largest of those given, and is NaN if one of them is."""
    least, weights = float(log_p.min()), weights / weights.sum()
    if math.isnan(least):
        return math.nan
    # Each term is cot(pi p), in units of 1 / (pi times the least p), so that none overflows.
    angle = math.pi * np.exp(np.clip(log_p, _TINY, math.log(_LARGEST_P)))
    scaled = float(
        weights @ (np.exp(least - np.minimum(log_p, math.log(_LARGEST_P))) * angle / np.tan(angle))
    )
    if scaled > 0 and least - math.log(scaled) < _TINY:
        return least - math.log(scaled)
    combined = math.log(math.atan2(math.pi * math.exp(least), scaled) / math.pi)
    return min(max(combined, least), float(log_p.max()))
