"""Scores under permutation that are kept, not counted: for the null of the rarest variants, and for
shuffles that all variants share."""

import math

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Indices, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Carriers, Layout, Scratch, Strata
from rarescan.kernels.random import substream
from rarescan.kernels.variants.draws import draw_group, reset_sums, toggle_absent
from rarescan.kernels.variants.layout import spread
from rarescan.kernels.variants.score import imputed_copies

_KEPT = 4  # Substream of a variant's key.


@portable
def _bin(statistic: float, first_edge: float, log_step: float, bins: int) -> int:
    steps = math.log(max(statistic / first_edge, 1e-9)) / log_step
    return int(min(max(steps + 1.0, 0.0), bins - 1.0))


@cpu_kernel
def statistic_histograms(
    strata: Strata, layout: Layout, variants: Ints, scratch: Scratch, draws: int, edges: Floats
) -> Ints:
    """Return (2, bins): the histogram of `layout.observed`, and that of `draws` permutations of each variant.

    The `edges` between the bins are evenly spaced on the log scale.
    """
    counts, scale = (
        np.zeros((2, len(edges) + 1), np.int64),
        (edges[0], math.log(edges[1] / edges[0]), len(edges) + 1),
    )
    for variant in variants:
        counts[0, _bin(layout.observed[variant], *scale)] += 1
        toggle_absent(layout, variant, scratch.absent)
        state = substream(layout.key[variant], _KEPT)
        for _ in range(draws):
            score = -layout.centre[variant]
            reset_sums(layout, variant, scratch)
            for group in range(layout.groups[variant], layout.groups[variant + 1]):
                part, state = draw_group(strata, layout, group, scratch, state)
                score += part
            counts[1, _bin(abs(score) / spread(scratch.sums), *scale)] += 1
        toggle_absent(layout, variant, scratch.absent)
    return counts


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
