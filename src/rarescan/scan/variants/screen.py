"""Passing over the rare variants that cannot reach `--max-p`.

A rare variant costs most in laying out its missing calls. Its carriers, and two sums over those calls, are enough
to show that most p-values are nowhere near the threshold. The rest are tested as in a full run. So is a fixed sample
of all variants, from which the record describes the p-values that were not computed.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Flags, Floats, Indices
from rarescan.kernels.arrays import Places, Strata
from rarescan.kernels.variants.screen import (
    DEVIATE,
    LEAST_P,
    MISSING_SQUARES,
    MISSING_SUM,
    ScreenTables,
    screen,
)
from rarescan.scan.variants.batch import Batch
from rarescan.scan.variants.options import ScanOptions

SAMPLED_ONE_IN = 32
COMPLETE_BELOW = 5e-3
"""The screen lets through the p-values under this, and under `--max-p`."""

_LEAST_SAMPLES = 10_000
"""Smaller cohorts have strata that a few missing calls can change, and little to gain."""
_MOST_P = 0.01
_MOST_DEVIATE, _MARGIN = 2.3, 1.6
"""A variant is tested from this many deviations on, and from `_MARGIN` short of the threshold's."""
_CHANCE_MARGIN = 8.0
_AMPLE_VARIANCE, _NORMAL_ABOVE = 100.0, 3e-3
_MOST_MISSING = 0.1
_UNEVEN_SUM, _UNEVEN_SQUARES = 3.0, 4.0
"""The z-scores at which missing calls look to depend on the trait."""
_CLIPPED_QUANTILE = 0.99
"""A stratum's variance comes from residuals clipped here, so that an outlier cannot hide the others' signal."""


class Screened(NamedTuple):
    tested: Flags
    sampled: Flags
    """Those that are tested whatever their data."""


def is_screened(options: ScanOptions, samples: int) -> bool:
    if options.max_p is None or options.max_p > _MOST_P or samples < _LEAST_SAMPLES:
        return False
    return options.is_default_test and options.strata == "risk" and not options.family_wise


class Screen:
    def __init__(self, strata: Strata, places: Places, analysed: Indices, max_p: float, binary: bool) -> None:
        self._strata, self._places, self._max_p = strata, places, max_p
        self._deviate = min(_MOST_DEVIATE, -NormalDist().inv_cdf(max(max_p, 1e-100) / 2) - _MARGIN)
        residuals = strata.residuals / strata.scale
        in_file = np.where(analysed >= 0, residuals[places.rank], 0.0).astype(np.float32)
        variances = _stratum_variances(residuals, strata, clipped=not binary)
        squares = np.add.reduceat(residuals**2, strata.bounds[:-1])
        self._tables = ScreenTables(variances, in_file, squares, continuous=not binary)
        self._squares = (residuals**2).mean(), (residuals**2).var()

    def choose(self, batch: Batch, rare: Flags) -> Screened:
        """Tell which variants to test. Only those that are `rare` can be passed over."""
        sampled = ~rare | (batch.keys % np.uint64(SAMPLED_ONE_IN) == 0)
        rest = np.flatnonzero(~sampled)
        signs = screen(self._strata, self._places, self._tables, batch.calls, batch.rows[rest])
        samples, (mean_square, square_variance) = len(self._strata.rank), self._squares
        uncalled = samples - batch.called[rest]
        uneven = signs[:, MISSING_SUM] ** 2 > _UNEVEN_SUM**2 * uncalled * mean_square
        uneven |= (
            signs[:, MISSING_SQUARES] - uncalled * mean_square
        ) ** 2 > _UNEVEN_SQUARES**2 * uncalled * square_variance
        tested = sampled.copy()
        tested[rest] = (
            (signs[:, DEVIATE] >= self._deviate)
            | (signs[:, LEAST_P] <= _CHANCE_MARGIN * self._max_p)
            | (uncalled > _MOST_MISSING * samples)
            | uneven
        )
        return Screened(tested, sampled)

    def normal_tail_will_do(self, log_p: Floats, variance: Floats) -> Flags:
        """Tell where a binary trait's saddlepoint would neither reach the threshold nor move a p-value by 5%."""
        return (variance >= _AMPLE_VARIANCE) & (log_p > math.log(max(_NORMAL_ABOVE, 30 * self._max_p)))


def _stratum_variances(residuals: Floats, strata: Strata, clipped: bool) -> Floats:
    """`residuals` is by rank, and so is sorted within each stratum."""
    starts, sizes = strata.bounds[:-1], np.diff(strata.bounds)
    if clipped:
        cut = np.ceil((1 - _CLIPPED_QUANTILE) * sizes).astype(np.int64).clip(max=(sizes - 1) // 2)
        low, high = residuals[starts + cut], residuals[starts + sizes - 1 - cut]
        residuals = residuals.clip(np.repeat(low, sizes), np.repeat(high, sizes))
    centred = residuals - np.repeat(np.add.reduceat(residuals, starts) / sizes, sizes)
    return np.add.reduceat(centred**2, starts) / sizes
