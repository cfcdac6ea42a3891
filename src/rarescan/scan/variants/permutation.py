"""Send each variant to the cheapest way of getting its permutation p-value."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Flags, Floats, Ints
from rarescan.kernels.arrays import Carriers, Layout, Shuffled, Strata
from rarescan.kernels.subsets import take_layout
from rarescan.kernels.variants import windows
from rarescan.kernels.variants.counting import MAX_DRAWS, TARGET_ERROR, counted_p
from rarescan.kernels.variants.draws import BATCH, make_scratch
from rarescan.kernels.variants.enumeration import enumerate_score, enumerate_standardized
from rarescan.kernels.variants.interface import Kernels
from rarescan.kernels.variants.layout import lay_out
from rarescan.kernels.variants.tilt import plan_tilts
from rarescan.threads import stop_if_cancelled

ROUTES = ("perm_exact", "perm_count", "perm_tail", "perm_fixed")
_EXACT, _COUNT, _TAIL, _FIXED = range(4)
_QUICK_PAIR_SAMPLES = 1000
"""Two carriers whose strata hold no more samples than this are always enumerated."""
_EXACT_PAIRS_BELOW = 0.05
"""In larger strata, enumeration is kept for p-values under this."""


class PermutationResult(NamedTuple):
    log_p: Floats
    error: Floats
    route: NDArray[np.uint8]
    """Index into `ROUTES`."""


def misses_promised_error(log_p: Floats, error: Floats) -> Flags:
    """Tell where a sampled tail's relative error is over 10%, or over 3% below p = 1e-4."""
    return error > np.where(log_p < math.log(1e-4), 0.03, 0.1)


class Permuter:
    """One trait's permutation test of a sum of residuals. Threads may share an instance.

    With `shuffled` it counts in windows of those residuals, and without in the kernels' table of draws.
    """

    def __init__(
        self, strata: Strata, kernels: Kernels, permutations: int | None, shuffled: Shuffled | None = None
    ) -> None:
        self._strata, self._kernels, self._permutations, self._shuffled = (
            strata,
            kernels,
            permutations,
            shuffled,
        )
        standardized = strata.variance_terms.shape[1] > 0
        self._norms = np.linalg.norm(strata.variance_terms[:, 1:], axis=1) if standardized else None

    def test(
        self,
        carriers: Carriers,
        variants: Ints,
        keys: NDArray[np.uint64],
        raw_variance: Floats,
        variance: Floats,
    ) -> PermutationResult:
        """Test `variants`, to which the last three arguments are aligned."""
        return self.test_layout(lay_out(self._strata, carriers, variants, keys), raw_variance, variance)

    def test_layout(
        self, layout: Layout, raw_variance: Floats, variance: Floats, wanted_p: float = 1.0
    ) -> PermutationResult:
        """Test every variant of a layout. A p-value that is clearly above `wanted_p` may be left rough."""
        count = len(layout.key)
        if self._permutations is not None:
            p, error = counted_p(self._count_fixed(layout, self._permutations), self._permutations)
            return PermutationResult(np.log(p), error, np.full(count, _FIXED, np.uint8))

        p, error, route = np.full(count, np.nan), np.zeros(count), np.full(count, _EXACT, np.uint8)
        carrier_count = np.diff(layout.carrier_bounds[layout.groups])
        few, scratch = np.flatnonzero(carrier_count <= 2), make_scratch(self._strata, layout, 0)
        if self._shuffled is not None:
            pairs, hits, draws = self._count_unremarkable_pairs(
                self._shuffled, layout, carrier_count, wanted_p
            )
            (p[pairs], error[pairs]), route[pairs] = counted_p(hits, draws), _COUNT
            few = few[np.isnan(p[few])]
        if self._norms is None:
            p[few] = enumerate_score(self._strata, layout, few, scratch)
        else:
            p[few] = enumerate_standardized(self._strata, layout, few, scratch, self._norms)

        bulk = np.flatnonzero(np.isnan(p))
        if self._shuffled is None:
            p[bulk], error[bulk] = counted_p(*self._kernels.count(layout, bulk).T)
            tail = np.flatnonzero(error > TARGET_ERROR)
        else:
            hits, draws, settled = self._kernels.count_windows(
                self._shuffled, layout, bulk, wanted_p, windows.MAX_DRAWS
            ).T
            p[bulk], error[bulk] = counted_p(hits, draws)
            tail = bulk[settled == 0]
        route[bulk] = _COUNT
        log_p = np.log(p)

        if len(tail):
            stop_if_cancelled()
            layout = take_layout(layout, tail)
            tilts = plan_tilts(self._strata, layout, raw_variance[tail], variance[tail])
            log_p[tail], error[tail] = self._kernels.sample_tails(layout, tilts).T
            route[tail] = _TAIL
        return PermutationResult(log_p, error, route)

    def _count_unremarkable_pairs(
        self, shuffled: Shuffled, layout: Layout, carrier_count: Ints, wanted_p: float
    ) -> tuple[Ints, Floats, Floats]:
        """Return the variants of two carriers that need no enumeration, with their hits and draws."""
        pairs, sizes = np.flatnonzero(carrier_count == 2), np.diff(self._strata.bounds)
        first, last = layout.stratum[layout.groups[pairs]], layout.stratum[layout.groups[pairs + 1] - 1]
        pairs = pairs[sizes[first] + sizes[last] > _QUICK_PAIR_SAMPLES]
        hits, draws, settled = self._kernels.count_windows(shuffled, layout, pairs, wanted_p, MAX_DRAWS).T
        counted = (settled > 0) & (hits > _EXACT_PAIRS_BELOW * draws)
        return pairs[counted], hits[counted], draws[counted]

    def _count_fixed(self, layout: Layout, draws: int) -> Floats:
        """Count in steps, so that a long count can be interrupted."""
        step = BATCH * max(1, self._kernels.fixed_work // (BATCH * len(layout.copies)))
        hits = np.zeros(len(layout.key))
        for first in range(0, draws, step):
            stop_if_cancelled()
            hits += self._kernels.count_fixed(layout, first, min(first + step, draws))
        return hits
