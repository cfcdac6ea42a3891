"""Send each variant to the cheapest way of getting its permutation p-value."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Ints
from rarescan.kernels.arrays import Carriers, Layout, Strata
from rarescan.kernels.variants.counting import TARGET_ERROR, counted_p
from rarescan.kernels.variants.draws import BATCH, make_scratch
from rarescan.kernels.variants.enumeration import enumerate_score, enumerate_standardized
from rarescan.kernels.variants.interface import Kernels
from rarescan.kernels.variants.layout import lay_out
from rarescan.kernels.variants.tilt import plan_tilts
from rarescan.threads import stop_if_cancelled

ROUTES = ("perm_exact", "perm_count", "perm_tail", "perm_fixed")
_EXACT, _COUNT, _TAIL, _FIXED = range(4)


class PermutationResult(NamedTuple):
    log_p: Floats
    error: Floats
    route: NDArray[np.uint8]
    """Index into `ROUTES`."""


class Permuter:
    """One trait's permutation test. Threads may share an instance."""

    def __init__(self, strata: Strata, kernels: Kernels, permutations: int | None) -> None:
        self._strata, self._kernels, self._permutations = strata, kernels, permutations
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
        layout = lay_out(self._strata, carriers, variants, keys)
        carrier_count = np.diff(layout.carrier_bounds[layout.groups])
        if self._permutations is not None:
            p, error = counted_p(self._count_fixed(layout, self._permutations), self._permutations)
            return PermutationResult(np.log(p), error, np.full(len(variants), _FIXED, np.uint8))

        p, error = np.full(len(variants), np.nan), np.zeros(len(variants))
        route = np.full(len(variants), _EXACT, np.uint8)
        few, scratch = np.flatnonzero(carrier_count <= 2), make_scratch(self._strata, layout, 0)
        if self._norms is None:
            p[few] = enumerate_score(self._strata, layout, few, scratch)
        else:
            p[few] = enumerate_standardized(self._strata, layout, few, scratch, self._norms)

        bulk = np.flatnonzero(np.isnan(p))
        p[bulk], error[bulk] = counted_p(*self._kernels.count(layout, bulk).T)
        route[bulk] = _COUNT
        log_p = np.log(p)

        tail = np.flatnonzero(error > TARGET_ERROR)
        if len(tail):
            stop_if_cancelled()
            layout = lay_out(self._strata, carriers, variants[tail], keys[tail])
            tilts = plan_tilts(self._strata, layout, raw_variance[tail], variance[tail])
            log_p[tail], error[tail] = self._kernels.sample_tails(layout, tilts).T
            route[tail] = _TAIL
        return PermutationResult(log_p, error, route)

    def _count_fixed(self, layout: Layout, draws: int) -> Floats:
        """Count in steps, so that a long count can be interrupted."""
        step = BATCH * max(1, self._kernels.fixed_work // (BATCH * len(layout.copies)))
        hits = np.zeros(len(layout.key))
        for first in range(0, draws, step):
            stop_if_cancelled()
            hits += self._kernels.count_fixed(layout, first, min(first + step, draws))
        return hits
