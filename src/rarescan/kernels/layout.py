"""Count each variant's carriers by stratum, and compute its observed permutation statistic.

Carriers are permuted among the called samples of their stratum, and the score is measured from its mean
over those permutations. Missing calls stay where they are, so the test holds whoever they fall on.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import MISSING, Carriers, Floats, Ints, Layout, Strata
from rarescan.kernels.score import adjusted_variance

_TIE = 1e-10
"""Far above rounding error, and far below the gaps between residuals that differ."""


def rank_samples(
    stratum: Ints, residuals: Floats, variance_terms: Floats, *, standardized: bool, tie_weight: float
) -> Strata:
    """Centre the residuals in strata numbered from zero, none of them empty, and rank the samples."""
    sizes = np.bincount(stratum)
    centred = residuals - (np.bincount(stratum, residuals) / sizes)[stratum]
    order = np.lexsort((centred, stratum))
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    return Strata(
        rank=rank,
        stratum=stratum.astype(np.int32),
        bounds=np.concatenate(([0], np.cumsum(sizes))),
        residuals=centred[order],
        variance_terms=np.ascontiguousarray(variance_terms[order]) if standardized else np.empty((0, 0)),
        residual_sums=np.concatenate(([0.0], np.cumsum(centred[order]))),
        weight_sums=np.concatenate(([0.0], np.cumsum(variance_terms[order, 0]))),
        scale=float(max(abs(centred).max(), 1e-3 * abs(residuals).max()) or 1.0),
        tie_weight=tie_weight,
    )


@portable
def add_variance_terms(strata: Strata, rank: int, copies: float, sums: Floats) -> None:
    """Add one sample to g'Wg and Q'Wg. `sums` is empty unless the statistic is standardized."""
    for column in range(len(sums)):
        sums[column] += (copies * copies if column == 0 else copies) * strata.variance_terms[rank, column]


@portable
def spread(sums: Floats) -> float:
    """Return what the statistic divides the score by."""
    return math.sqrt(max(adjusted_variance(sums, 0), 1e-300)) if len(sums) else 1.0


@cpu_kernel
def lay_out(strata: Strata, carriers: Carriers, variants: Ints, keys: NDArray[np.uint64]) -> Layout:
    """Return the layout of `variants`, whose calls must be whole numbers."""
    count, n_strata, width = len(variants), len(strata.bounds) - 1, strata.variance_terms.shape[1]
    entries = most_groups = 0
    for variant in variants:
        listed = carriers.indptr[variant + 1] - carriers.indptr[variant]
        entries += listed
        most_groups += min(listed, n_strata)
    groups, missing_bounds = np.zeros(count + 1, np.int64), np.zeros(most_groups + 1, np.int64)
    group_stratum, missing = np.empty(most_groups, np.int32), np.empty(entries, np.int32)
    hets, homs = np.empty(most_groups, np.int32), np.empty(most_groups, np.int32)
    centre, observed, tolerance = np.zeros(count), np.empty(count), np.empty(count)
    imputed, sums = np.zeros((count, width)), np.empty(width)
    tally, missing_sum = np.zeros((n_strata, 3), np.int64), np.zeros(n_strata)  # No call, one copy, two.
    cursor = np.empty(n_strata, np.int64)
    group = 0
    for index, variant in enumerate(variants):
        first, stop = carriers.indptr[variant], carriers.indptr[variant + 1]
        score = alleles = 0.0
        sums[:] = 0.0
        for entry in range(first, stop):
            sample, copies = carriers.samples[entry], float(carriers.copies[entry])
            rank, stratum = strata.rank[sample], strata.stratum[sample]
            tally[stratum, max(int(copies), 0)] += 1
            if copies == MISSING:
                missing_sum[stratum] += strata.residuals[rank]
                add_variance_terms(strata, rank, carriers.mean[variant], imputed[index])
            else:
                score += copies * strata.residuals[rank]
                alleles += copies
                add_variance_terms(strata, rank, copies, sums)
        for stratum in range(n_strata):
            absent, ones, twos = tally[stratum, 0], tally[stratum, 1], tally[stratum, 2]
            cursor[stratum] = -1
            if ones + twos:
                group_stratum[group], hets[group], homs[group] = stratum, ones, twos
                cursor[stratum] = missing_bounds[group]
                missing_bounds[group + 1] = missing_bounds[group] + absent
                called = strata.bounds[stratum + 1] - strata.bounds[stratum] - absent
                centre[index] -= (ones + 2 * twos) * missing_sum[stratum] / called
                group += 1
            tally[stratum, 0] = tally[stratum, 1] = tally[stratum, 2] = missing_sum[stratum] = 0
        groups[index + 1] = group
        for entry in range(first, stop):
            sample = carriers.samples[entry]
            if carriers.copies[entry] == MISSING and cursor[strata.stratum[sample]] >= 0:
                missing[cursor[strata.stratum[sample]]] = strata.rank[sample]
                cursor[strata.stratum[sample]] += 1
        for column in range(width):
            sums[column] += imputed[index, column]
        observed[index] = abs(score - centre[index]) / spread(sums)
        tolerance[index] = _TIE * strata.scale * alleles
    return Layout(
        groups,
        group_stratum[:group],
        hets[:group],
        homs[:group],
        missing_bounds[: group + 1],
        missing[: missing_bounds[group]],
        keys,
        centre,
        observed,
        tolerance,
        imputed,
    )
