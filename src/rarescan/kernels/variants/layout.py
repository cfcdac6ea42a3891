"""Count each variant's carriers by stratum, and compute its observed permutation statistic.

Carriers are permuted among the called samples of their stratum, and the score is measured from its mean
over those permutations. Missing calls stay where they are, so the test holds whoever they fall on.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Indices, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Carriers, Layout, Places, SplitCalls, Strata, unsigned
from rarescan.kernels.fitting import sorted_by_label, stable_order
from rarescan.kernels.split_calls import calls_of
from rarescan.kernels.variants.score import adjusted_variance

_TIE = 1e-10
"""Far above rounding error, and far below the gaps between residuals that differ."""


def rank_samples(
    stratum: Ints, residuals: Floats, variance_terms: Floats, *, standardized: bool, tie_weight: float
) -> Strata:
    """Centre the residuals in strata numbered from zero, none of them empty, and rank the samples."""
    sizes = np.bincount(stratum)
    centred = residuals - (np.bincount(stratum, residuals) / sizes)[stratum]
    order = sorted_by_label(stable_order(centred), stratum)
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
def _sort_falling(values: Floats | Ints) -> None:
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


def places_in_file(strata: Strata, analysed: Indices) -> Places:
    """`analysed` gives each sample of the file its row in the trait, or -1."""
    rank = np.append(strata.rank, np.int32(0))
    count = len(strata.bounds) - 1
    stratum: NDArray[Any] = np.append(strata.stratum, count).astype(np.uint8 if count < 256 else np.int32)
    return Places(rank[analysed], stratum[analysed])


def lay_out(strata: Strata, carriers: Carriers, variants: Ints, keys: NDArray[np.uint64]) -> Layout:
    """Return the layout of `variants`. Copies that are not `MISSING` must be positive."""
    places = Places(strata.rank, strata.stratum)
    return lay_out_calls(strata, places, calls_of(carriers), variants, carriers.mean[variants], keys)


@cpu_kernel
def lay_out_calls(
    strata: Strata, places: Places, calls: SplitCalls, rows: Ints, mean: Floats, keys: NDArray[np.uint64]
) -> Layout:
    """Return the layout of `rows`, to which `mean` and `keys` are aligned."""
    count, n_strata, width = len(rows), len(strata.bounds) - 1, strata.variance_terms.shape[1]
    n_carriers = n_missing = most_missing = most_groups = 0
    for row in rows:
        listed = calls.indptr[row + 1] - calls.indptr[row]
        uncalled = calls.missing_indptr[row + 1] - calls.missing_indptr[row]
        n_carriers, n_missing = n_carriers + listed, n_missing + uncalled
        most_missing, most_groups = max(most_missing, uncalled), most_groups + min(listed, n_strata)
    groups, group_stratum = np.zeros(count + 1, np.int64), np.empty(most_groups, np.int32)
    carrier_bounds, missing_bounds = np.zeros(most_groups + 1, np.int64), np.zeros(most_groups + 1, np.int64)
    all_copies, missing = np.empty(n_carriers), np.empty(n_missing, np.int32)
    centre, observed, tolerance = np.zeros(count), np.empty(count), np.empty(count)
    imputed, sums = np.zeros((count, width)), np.empty(width)
    # By stratum, with a column for the carriers and one for the missing calls. The last row is never used.
    tally, totals = np.zeros((n_strata + 1, 2), np.int64), np.zeros((n_strata + 1, 2))
    carried, relevant = np.empty(n_strata, np.int64), np.empty(most_missing + 1, np.int32)
    group = 0
    for index, row in enumerate(rows):
        score, alleles, n_carried, n_relevant = 0.0, 0.0, 0, 0
        sums[:] = 0.0
        for entry in range(calls.indptr[row], calls.indptr[row + 1]):
            sample, copies = calls.samples[entry], float(calls.copies[entry])
            stratum = places.stratum[sample]
            if stratum < n_strata:
                if not tally[stratum, 0]:
                    carried[n_carried] = stratum
                    n_carried += 1
                tally[stratum, 0] += 1
                totals[stratum, 0] += copies
                score += copies * strata.residuals[places.rank[sample]]
                add_variance_terms(strata, places.rank[sample], copies, sums)

        # Only the missing calls in the carriers' strata bear on a permutation.
        first, stop = unsigned(calls.missing_indptr[row]), unsigned(calls.missing_indptr[row + 1])
        for entry in range(first, stop):
            relevant[unsigned(n_relevant)] = sample = calls.missing[entry]
            n_relevant += tally[unsigned(places.stratum[unsigned(sample)]), 0] > 0
        for place in range(n_relevant):
            sample = unsigned(relevant[place])
            tally[unsigned(places.stratum[sample]), 1] += 1
            totals[unsigned(places.stratum[sample]), 1] += strata.residuals[unsigned(places.rank[sample])]
        if width:
            for entry in range(first, stop):
                if places.stratum[calls.missing[entry]] < n_strata:
                    add_variance_terms(strata, places.rank[calls.missing[entry]], mean[index], imputed[index])

        _sort_falling(carried[:n_carried])
        for place in range(n_carried - 1, -1, -1):
            group_stratum[group] = stratum = carried[place]
            carrier_bounds[group + 1] = carrier_bounds[group] + tally[stratum, 0]
            missing_bounds[group + 1] = missing_bounds[group] + tally[stratum, 1]
            called = strata.bounds[stratum + 1] - strata.bounds[stratum] - tally[stratum, 1]
            centre[index] -= totals[stratum, 0] * totals[stratum, 1] / called
            alleles += totals[stratum, 0]
            # From here on, the tally says where the stratum's next entry goes.
            tally[stratum, 0], tally[stratum, 1] = carrier_bounds[group], missing_bounds[group]
            group += 1
        groups[index + 1] = group
        for entry in range(calls.indptr[row], calls.indptr[row + 1]):
            stratum = places.stratum[calls.samples[entry]]
            if stratum < n_strata:
                all_copies[tally[stratum, 0]] = calls.copies[entry]
                tally[stratum, 0] += 1
        for place in range(n_relevant):
            sample = unsigned(relevant[place])
            missing[unsigned(tally[unsigned(places.stratum[sample]), 1])] = places.rank[sample]
            tally[unsigned(places.stratum[sample]), 1] += 1
        for own in range(groups[index], group):
            stratum = group_stratum[own]
            tally[stratum, 0] = tally[stratum, 1] = 0
            totals[stratum, 0] = totals[stratum, 1] = 0.0
            if carrier_bounds[own + 1] - carrier_bounds[own] > 1:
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
