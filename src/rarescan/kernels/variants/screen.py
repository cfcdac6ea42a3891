"""What a rare variant's carriers alone tell of how small its permutation p-value can be."""

import math
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints, Singles
from rarescan.jit import cpu_kernel, portable, vectorised
from rarescan.kernels.arrays import Places, SplitCalls, Strata, unsigned

SIGNS = 4
DEVIATE, LEAST_P, MISSING_SUM, MISSING_SQUARES = range(SIGNS)
"""Columns of `screen`. The score's distance from its mean in deviations, at its worst for the missing calls.
For a few carriers, the chance that each is moved at least as far out as they are, and otherwise 1. The sum of the
uncalled samples' `ScreenTables.residuals`, and of their squares. The distance is infinite where the missing calls
change a stratum of the carriers."""

_FEW_CARRIERS = 5.5
_HARMLESS_SHIFT = 0.5
"""Missing calls are looked at by stratum if, at their very worst, they could move the score by more deviations."""
_UNEVEN_SUM, _LEAST_VARIANCE = 3.5, 0.8
"""A stratum is changed from this z-score of its uncalled residuals, or under this share of its assumed variance."""


class ScreenTables(NamedTuple):
    variances: Floats
    """By stratum. They may be too small, which errs towards testing a variant."""
    residuals: Singles
    """By sample of the file, and zero for one that is not analysed."""
    squares: Floats
    """By stratum: the sum of the squared `residuals`."""
    continuous: bool
    """Whether scores can lie close together. Many carriers are then as good as few, if a few hold the variance."""


@vectorised
def _missing_sums(residuals: Singles, calls: SplitCalls, row: int) -> tuple[float, float]:
    total = squares = 0.0
    for entry in range(unsigned(calls.missing_indptr[row]), unsigned(calls.missing_indptr[row + 1])):
        residual = np.float64(residuals[unsigned(calls.missing[entry])])
        total, squares = total + residual, squares + residual * residual
    return total, squares


@portable
def _least_p(strata: Strata, places: Places, calls: SplitCalls, row: int, upwards: bool) -> float:
    chance = 1.0
    for entry in range(calls.indptr[row], calls.indptr[row + 1]):
        stratum, rank = places.stratum[calls.samples[entry]], places.rank[calls.samples[entry]]
        if stratum < len(strata.bounds) - 1:
            start, stop = strata.bounds[stratum], strata.bounds[stratum + 1]
            chance *= (stop - rank if upwards else rank + 1 - start) / (stop - start)
    return chance


@portable
def _changes_a_stratum(
    strata: Strata, places: Places, tables: ScreenTables, calls: SplitCalls, row: int, uncalled: Floats
) -> bool:
    """Look for what the sums over all strata hide. `uncalled` is (strata + 1, 3), for counts, sums and squares."""
    uncalled[:] = 0.0
    for entry in range(unsigned(calls.missing_indptr[row]), unsigned(calls.missing_indptr[row + 1])):
        sample = unsigned(calls.missing[entry])
        own, residual = unsigned(places.stratum[sample]), np.float64(tables.residuals[sample])
        uncalled[own, 0] += 1.0
        uncalled[own, 1] += residual
        uncalled[own, 2] += residual * residual
    for entry in range(calls.indptr[row], calls.indptr[row + 1]):
        stratum = places.stratum[calls.samples[entry]]
        if stratum < len(tables.squares):
            count, total, squares = uncalled[stratum, 0], uncalled[stratum, 1], uncalled[stratum, 2]
            size = strata.bounds[stratum + 1] - strata.bounds[stratum]
            if total * total * size > _UNEVEN_SUM**2 * count * tables.squares[stratum]:
                return True
            left = tables.squares[stratum] - squares - total * total / (size - count)
            if left < _LEAST_VARIANCE * (size - count) * tables.variances[stratum]:
                return True
    return False


@cpu_kernel
def screen(strata: Strata, places: Places, tables: ScreenTables, calls: SplitCalls, rows: Ints) -> Floats:
    """Return (rows, `SIGNS`)."""
    signs, n_strata = np.empty((len(rows), SIGNS)), len(strata.bounds) - 1
    alleles, shares = np.zeros(n_strata + 1), np.zeros(n_strata + 1)
    variances, uncalled = np.append(tables.variances, 0.0), np.empty((n_strata + 1, 3))
    for each in range(n_strata):
        shares[each] = 1.0 / (strata.bounds[each + 1] - strata.bounds[each])
    for index, row in enumerate(rows):
        first, stop = unsigned(calls.indptr[row]), unsigned(calls.indptr[row + 1])
        score = variance = most_share = parts = squared_parts = 0.0
        carriers = np.int64(0)
        for entry in range(first, stop):
            sample, copies = unsigned(calls.samples[entry]), np.float64(calls.copies[entry])
            stratum = unsigned(places.stratum[sample])
            score += copies * tables.residuals[sample]
            # The sum of squares about the stratum's mean genotype, built up a carrier at a time.
            variance += (
                variances[stratum] * copies * (copies - (2.0 * alleles[stratum] + copies) * shares[stratum])
            )
            alleles[stratum] += copies
            most_share = max(most_share, alleles[stratum] * shares[stratum])
            carriers += stratum < n_strata
            part = variances[stratum] * copies * copies
            parts, squared_parts = parts + part, squared_parts + part * part
        for entry in range(first, stop):
            alleles[unsigned(places.stratum[unsigned(calls.samples[entry])])] = 0.0
        total, squares = _missing_sums(tables.residuals, calls, row)
        distance = abs(score) + most_share * abs(total)
        signs[index, DEVIATE] = distance / math.sqrt(variance) if variance > 0.0 else math.inf
        n_missing = calls.missing_indptr[row + 1] - calls.missing_indptr[row]
        may_shift = most_share * most_share * n_missing * squares > _HARMLESS_SHIFT**2 * variance
        if may_shift and _changes_a_stratum(strata, places, tables, calls, row, uncalled):
            signs[index, DEVIATE] = math.inf
        few = carriers < _FEW_CARRIERS or (
            tables.continuous and parts * parts < _FEW_CARRIERS * squared_parts
        )
        signs[index, LEAST_P] = _least_p(strata, places, calls, row, score > 0.0) if few else 1.0
        signs[index, MISSING_SUM], signs[index, MISSING_SQUARES] = total, squares
    return signs
