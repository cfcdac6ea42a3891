"""Count each variant's carriers by stratum, and compute its observed permutation statistic.

Carriers are permuted among the called samples of their stratum, and the score is measured from its mean
over those permutations. Missing calls stay where they are, so the test holds whoever they fall on.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import MISSING, Carriers, Layout, Strata
from rarescan.kernels.variants.score import adjusted_variance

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


@portable
def _sort_falling(values: Floats) -> None:
    """Shell's sort, which is quick on the short and mostly equal lists that come here."""
    gap = len(values)
    while gap > 1:
        gap = gap // 3 + 1
        for index in range(gap, len(values)):
            value, place = values[index], index
            while place >= gap and values[place - gap] < value:
                values[place] = values[place - gap]
                place -= gap
            values[place] = value


@cpu_kernel
def lay_out(strata: Strata, carriers: Carriers, variants: Ints, keys: NDArray[np.uint64]) -> Layout:
    """Return the layout of `variants`. Copies that are not `MISSING` must be positive."""
    count, n_strata, width = len(variants), len(strata.bounds) - 1, strata.variance_terms.shape[1]
    entries = most_groups = 0
    for variant in variants:
        listed = carriers.indptr[variant + 1] - carriers.indptr[variant]
        entries += listed
        most_groups += min(listed, n_strata)
    groups, group_stratum = np.zeros(count + 1, np.int64), np.empty(most_groups, np.int32)
    carrier_bounds, missing_bounds = np.zeros(most_groups + 1, np.int64), np.zeros(most_groups + 1, np.int64)
    all_copies, missing = np.empty(entries), np.empty(entries, np.int32)
    centre, observed, tolerance = np.zeros(count), np.empty(count), np.empty(count)
    imputed, sums = np.zeros((count, width)), np.empty(width)
    # By stratum, with a column for the carriers and one for the missing calls.
    tally, totals = np.zeros((n_strata, 2), np.int64), np.zeros((n_strata, 2))
    cursor = np.zeros((n_strata, 2), np.int64)
    group = 0
    for index, variant in enumerate(variants):
        first, stop = carriers.indptr[variant], carriers.indptr[variant + 1]
        score = alleles = 0.0
        sums[:] = 0.0
        for entry in range(first, stop):
            sample, copies = carriers.samples[entry], float(carriers.copies[entry])
            rank, stratum, absent = strata.rank[sample], strata.stratum[sample], int(copies == MISSING)
            tally[stratum, absent] += 1
            totals[stratum, absent] += strata.residuals[rank] if absent else copies
            if absent:
                add_variance_terms(strata, rank, carriers.mean[variant], imputed[index])
            else:
                score += copies * strata.residuals[rank]
                add_variance_terms(strata, rank, copies, sums)
        for stratum in range(n_strata):
            cursor[stratum, 1] = -1
            if tally[stratum, 0]:
                group_stratum[group] = stratum
                cursor[stratum, 0], cursor[stratum, 1] = carrier_bounds[group], missing_bounds[group]
                carrier_bounds[group + 1] = carrier_bounds[group] + tally[stratum, 0]
                missing_bounds[group + 1] = missing_bounds[group] + tally[stratum, 1]
                called = strata.bounds[stratum + 1] - strata.bounds[stratum] - tally[stratum, 1]
                centre[index] -= totals[stratum, 0] * totals[stratum, 1] / called
                alleles += totals[stratum, 0]
                group += 1
            tally[stratum, 0] = tally[stratum, 1] = totals[stratum, 0] = totals[stratum, 1] = 0
        groups[index + 1] = group
        for entry in range(first, stop):
            sample = carriers.samples[entry]
            stratum = strata.stratum[sample]
            if carriers.copies[entry] != MISSING:
                all_copies[cursor[stratum, 0]] = carriers.copies[entry]
                cursor[stratum, 0] += 1
            elif cursor[stratum, 1] >= 0:
                missing[cursor[stratum, 1]] = strata.rank[sample]
                cursor[stratum, 1] += 1
        for own in range(groups[index], group):
            _sort_falling(all_copies[carrier_bounds[own] : carrier_bounds[own + 1]])
        for column in range(width):
            sums[column] += imputed[index, column]
        observed[index] = abs(score - centre[index]) / spread(sums)
        tolerance[index] = _TIE * strata.scale * alleles
    return Layout(
        groups,
        group_stratum[:group],
        carrier_bounds[: group + 1],
        all_copies[: carrier_bounds[group]],
        missing_bounds[: group + 1],
        missing[: missing_bounds[group]],
        keys,
        centre,
        observed,
        tolerance,
        imputed,
    )
