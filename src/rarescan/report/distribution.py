"""The distribution of many p-values, in memory that does not grow with their number."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri_exp

from rarescan.array_types import Floats, Ints

FEWEST_TESTS = 1000
"""With fewer, chance alone often moves the inflation factor by more than 0.1."""

# Positive floats sort as their bits do. Dropping 11 of a float32's leaves 4,096 bins between powers of two.
_DROPPED_BITS = 11
_RANGE = np.array([2.0**-12, 2.0**30], np.float32)
_FIRST_BIN, _LAST_BIN = (_RANGE.view(np.int32) >> _DROPPED_BITS).tolist()


@dataclass(frozen=True)
class Distribution:
    """Values of -log10(p) from the largest down, and how many tests reach each. Unknown ones are NaN, and last."""

    values: Floats
    reached: Ints
    sampling_variance: float = 0.0
    """Where a sample stands for some tests: the sum of their squared weights, less their number."""

    @classmethod
    def of(cls, neg_log10_p: Floats) -> Self:
        return cls(np.sort(neg_log10_p)[::-1], np.arange(1, len(neg_log10_p) + 1))

    def __len__(self) -> int:
        return int(self.reached[-1]) if len(self.reached) else 0

    @property
    def effective_size(self) -> float:
        """How many p-values, all known, would give the distribution as precisely."""
        return len(self) ** 2 / max(len(self) + self.sampling_variance, 1)

    def at(self, ranks: ArrayLike) -> Floats:
        """Return order statistics, where rank 1 is the smallest p-value."""
        return self.values[np.searchsorted(self.reached, np.asarray(ranks))]

    def count_below(self, p: float) -> int:
        return int(self.reached[self.values > -math.log10(p)].max(initial=0))

    def inflation(self) -> float:
        """Return the median of the chi-squares on 1 degree of freedom that give these p-values, over its null value."""
        middle = self.at([(len(self) + 1) // 2, len(self) // 2 + 1])
        z = ndtri_exp(math.log(0.5) - middle * math.log(10))
        return float(np.mean(z**2) / ndtri_exp(math.log(0.25)) ** 2)


class Tally:
    """Counts values of -log10(p), rounded up by at most one part in 4,096.

    Whole numbers are edges of bins, so the count below a power of ten is exact.
    """

    def __init__(self) -> None:
        self._counts = np.zeros(_LAST_BIN - _FIRST_BIN + 1, np.int64)
        self.sampling_variance = 0.0
        self.unknown = 0
        """Tests that are known only to have unremarkable p-values."""

    def add(self, neg_log10_p: Floats, repeats: Ints | None = None) -> None:
        bits = neg_log10_p.clip(*_RANGE).astype(np.float32).view(np.int32)
        counts = np.bincount(((bits - 1) >> _DROPPED_BITS) + 1 - _FIRST_BIN, repeats)
        self._counts[: len(counts)] += counts.astype(np.int64, copy=False)

    def distribution(self) -> Distribution:
        bins = np.flatnonzero(self._counts)[::-1]
        values = ((bins + _FIRST_BIN) << _DROPPED_BITS).astype(np.int32).view(np.float32).astype(float)
        values, counts = np.where(bins > 0, values, 0.0), self._counts[bins]
        if self.unknown:
            values, counts = np.append(values, np.nan), np.append(counts, self.unknown)
        return Distribution(values, counts.cumsum(), self.sampling_variance)
