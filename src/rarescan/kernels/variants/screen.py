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
uncalled samples' `ScreenTables.residuals`, and of their squares."""

_FEW_CARRIERS = 5


class ScreenTables(NamedTuple):
    variances: Floats
    """By stratum. They may be too small, which errs towards testing a variant."""
    residuals: Singles
    """By sample of the file, and zero for one that is not analysed."""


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


@cpu_kernel
def screen(strata: Strata, places: Places, tables: ScreenTables, calls: SplitCalls, rows: Ints) -> Floats:
    """Return (rows, `SIGNS`)."""
    signs, n_strata = np.empty((len(rows), SIGNS)), len(strata.bounds) - 1
    alleles, shares = np.zeros(n_strata + 1), np.zeros(n_strata + 1)
    variances = np.append(tables.variances, 0.0)
    for each in range(n_strata):
        shares[each] = 1.0 / (strata.bounds[each + 1] - strata.bounds[each])
    for index, row in enumerate(rows):
        first, stop = unsigned(calls.indptr[row]), unsigned(calls.indptr[row + 1])
        score = variance = most_share = 0.0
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
        for entry in range(first, stop):
            alleles[unsigned(places.stratum[unsigned(calls.samples[entry])])] = 0.0
        total, squares = _missing_sums(tables.residuals, calls, row)
        distance = abs(score) + most_share * abs(total)
        signs[index, DEVIATE] = distance / math.sqrt(variance) if variance > 0.0 else math.inf
        signs[index, LEAST_P] = (
            _least_p(strata, places, calls, row, score > 0.0) if carriers <= _FEW_CARRIERS else 1.0
        )
        signs[index, MISSING_SUM], signs[index, MISSING_SQUARES] = total, squares
    return signs
