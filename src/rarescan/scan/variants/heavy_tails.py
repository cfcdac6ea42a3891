"""A saddlepoint tail for quantitative traits whose residuals are too far from normal for the t test.

The score is taken as a sum of centred genotypes times residuals drawn from their own distribution.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Ints
from rarescan.kernels.arrays import MISSING, Carriers
from rarescan.kernels.distributions import log_add, log_normal_tail

_POINTS = 256
_LEVELS = 32
"""Dosages are grouped into this many steps up to the largest."""


class ResidualTails:
    def __init__(self, residuals: Floats) -> None:
        standard = residuals / np.sqrt(np.mean(residuals**2))
        self._samples = len(standard)
        self._skewness, self._kurtosis = np.mean(standard**3), np.mean(standard**4) - 3
        # Bins widen away from zero, so that neither the bulk nor an outlier is blurred.
        spaced = np.arcsinh(standard)
        bins = np.rint((spaced - spaced.min()) * (_POINTS / np.ptp(spaced))).astype(np.intp)
        sizes = np.bincount(bins)
        self._points = np.bincount(bins, standard)[sizes > 0] / sizes[sizes > 0]
        self._log_shares = np.log(sizes[sizes > 0] / len(standard))

    def doubtful(self, carriers: Carriers, variants: Ints, z: Floats) -> NDArray[np.bool_]:
        """Tell where the next terms of Edgeworth's series would raise p by 10%, and log p by 1%."""
        doubtful = np.zeros(len(variants), bool)
        for index, variant in enumerate(variants):
            values, counts = self._genotypes(carriers, variant)
            skew = abs(self._skewness * (counts @ values**3)) * abs(z[index]) ** 3 / 6
            excess = (
                np.logaddexp(skew, -skew)
                - math.log(2)
                + self._kurtosis * (counts @ values**4) * z[index] ** 4 / 24
            )
            doubtful[index] = excess > max(0.1, 0.005 * z[index] ** 2)
        return doubtful

    def log_p(self, carriers: Carriers, variant: int, z: float) -> float:
        """Return the two-sided log p of a score that lies `z` standard deviations out."""
        values, counts = self._genotypes(carriers, variant)
        products = values[:, None] * self._points
        return min(log_add(*(self._log_tail(side * products, counts, abs(z)) for side in (1, -1))), 0.0)

    def _genotypes(self, carriers: Carriers, variant: int) -> tuple[Floats, Floats]:
        """Return the distinct genotypes, centred and scaled to a sum of squares of one, and their counts."""
        copies = carriers.copies[carriers.indptr[variant] : carriers.indptr[variant + 1]].astype(float)
        copies[copies == MISSING] = carriers.mean[variant]
        levels = np.rint(np.maximum(copies, 0) * (_LEVELS / copies.max())).astype(np.intp)
        counts, sums = np.bincount(levels).astype(float), np.bincount(levels, copies)
        counts[0] += self._samples - len(copies)
        values, counts = (
            sums[counts > 0] / counts[counts > 0] - copies.sum() / self._samples,
            counts[counts > 0],
        )
        return values / (np.sqrt(counts @ values**2) or 1.0), counts

    def _log_tail(self, products: Floats, counts: Floats, z: float) -> float:
        if counts @ products.max(axis=1) < z:
            return -math.inf
        t, low, high, chernoff = min(z, 1 / abs(products).max()), 0.0, math.inf, 0.0
        for _ in range(200):
            exponents = t * products + self._log_shares
            top = exponents.max(axis=1, keepdims=True)
            weights = np.exp(exponents - top)
            totals = weights.sum(axis=1)
            means = (weights * products).sum(axis=1) / totals
            curvature = counts @ ((weights * (products - means[:, None]) ** 2).sum(axis=1) / totals)
            gap, chernoff = z - counts @ means, min(counts @ (top[:, 0] + np.log(totals)) - t * z, -1e-9)
            if gap * gap <= 1e-8 * curvature:
                w = math.sqrt(-2 * chernoff)
                smooth = log_normal_tail(w + math.log(t * math.sqrt(curvature) / w) / w)
                return min(max(smooth, self._log_jump(products, counts, z)), chernoff)
            low, high = (t, high) if gap > 0 else (low, t)
            t = min(t + gap / max(curvature, 1e-300), 2 * t)
            t = t if low < t < high else (low + high) / 2
        return chernoff

    def _log_jump(self, products: Floats, counts: Floats, z: float) -> float:
        """Return the log chance that one outlier covers most of the way, which the saddlepoint understates."""
        far = products >= z / 2
        jumps, chances = products[far], (counts[:, None] * np.exp(self._log_shares))[far]
        rest = math.sqrt(max(1 - float(chances @ jumps**2), 1e-12))
        needed = (z - jumps + chances @ jumps) / rest
        return np.logaddexp.reduce(
            np.log(chances) + [log_normal_tail(each) for each in needed], initial=-math.inf
        )
