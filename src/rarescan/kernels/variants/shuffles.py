"""Scores under permutation that are kept, not counted: for the null of the rarest variants, and for
shuffles that all variants share."""

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Indices
from rarescan.jit import cpu_kernel
from rarescan.kernels.arrays import Carriers, Layout, Scratch, Strata
from rarescan.kernels.random import substream
from rarescan.kernels.variants.draws import draw_group, reset_sums, toggle_absent
from rarescan.kernels.variants.layout import spread
from rarescan.kernels.variants.score import imputed_copies

_KEPT = 4  # Substream of a variant's key.


@cpu_kernel
def null_statistics(strata: Strata, layout: Layout, scratch: Scratch, draws: int) -> Floats:
    """Return (variants, draws) permuted values of `layout.observed`."""
    statistics = np.empty((len(layout.key), draws))
    for variant in range(len(statistics)):
        toggle_absent(layout, variant, scratch.absent)
        state = substream(layout.key[variant], _KEPT)
        for draw in range(draws):
            score = -layout.centre[variant]
            reset_sums(layout, variant, scratch)
            for group in range(layout.groups[variant], layout.groups[variant + 1]):
                part, state = draw_group(strata, layout, group, scratch, state)
                score += part
            statistics[variant, draw] = abs(score) / spread(scratch.sums)
        toggle_absent(layout, variant, scratch.absent)
    return statistics


@cpu_kernel
def shuffled_scores(
    carriers: Carriers, residuals: NDArray[np.int16], stratum: Indices, strata: int
) -> tuple[NDArray[np.float32], Floats, Floats]:
    """Score each variant against each column of `residuals`, which is (samples, shuffles).

    Also return its numbers of heterozygotes and homozygotes by stratum, (variants, 2, strata), with a
    fractional genotype shared between its neighbours; and its sum of squares.
    """
    scores = np.zeros((len(carriers.mean), residuals.shape[1]), np.float32)
    counts, squares = np.zeros((len(scores), 2, strata)), np.zeros(len(scores))
    for variant in range(len(scores)):
        own = scores[variant]
        for entry in range(carriers.indptr[variant], carriers.indptr[variant + 1]):
            sample, copies = carriers.samples[entry], imputed_copies(carriers, variant, entry)
            counts[variant, 0, stratum[sample]] += 1.0 - abs(copies - 1.0)
            counts[variant, 1, stratum[sample]] += max(copies - 1.0, 0.0)
            squares[variant] += copies * copies
            row, weight = residuals[sample], np.float32(copies)
            for shuffle in range(len(own)):
                own[shuffle] += weight * np.float32(row[shuffle])
    return scores, counts, squares
