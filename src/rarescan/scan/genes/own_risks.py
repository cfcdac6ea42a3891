"""Guards a binary trait's burden test against carriers whose fitted risks are not those of their strata.

The permutation gives each carrier the risk of the stratum. Carriers who are older than the rest, or of an ancestry
that carries more, then hold too many cases under the null, and the bias grows with their number.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.kernels.genes.own_risks import BEYOND, ONE_SIDED, REACHED, burden_tails
from rarescan.scan.genes.burden import whole_counts
from rarescan.scan.genes.columns import SetColumns
from rarescan.scan.genes.deviates import Deviates
from rarescan.scan.variants import case_counts

MOST_CONVOLVED = 200
"""With more carriers, the tail from their own risks is the saddlepoint's."""

_ALLOWED_RISE_OF_MANY = 1.1
"""With more carriers, how much likelier their own risks may make the burden than their strata's mean risks."""
_ALLOWED_BIAS = 0.3
"""In standard deviations of the burden in cases."""
_STEPS = 8
"""Unequal burdens are rounded to this many steps for the typical carrier."""
_TIE_WIDTH = 3.5
"""In those steps, so under half a carrier. A small difference in weight must not make a count remarkable."""


class _BurdenCarriers(NamedTuple):
    burdens: Floats
    is_case: Flags
    risks: Floats
    stratum_risks: Floats


class BurdenRisks:
    """The fitted risks of the carriers of some sets. `saddlepoints` is called only if they are needed."""

    def __init__(self, columns: SetColumns, saddlepoints: Callable[[], Deviates]) -> None:
        model, outcomes = columns.model, columns.outcomes
        self._columns, self._saddlepoints = columns, saddlepoints
        # Strata that the user chose may differ in risk by more than the covariates say.
        self._risks = model.null.fitted if model.design.groups is None else outcomes.risk
        self._stratum_risks = np.bincount(outcomes.stratum, self._risks) / outcomes.sizes
        self._vary_in_strata = model.own_risks.needed

    def bias_permutation(self, index: int) -> bool:
        """Tell whether a set has many carriers whose risks would mislead the permutation."""
        if not self._vary_in_strata:
            return False
        burdens, is_case, risks, stratum_risks = self._carriers(index)
        deviation = math.sqrt(burdens**2 @ (stratum_risks * (1 - stratum_risks)))
        if len(burdens) <= MOST_CONVOLVED or not deviation:
            return False
        bias, z = (burdens @ (each - stratum_risks) / deviation for each in (risks, is_case))
        # Moving the mean by `bias` multiplies the tail at z by about exp(bias * z).
        return bool(abs(bias) > _ALLOWED_BIAS or bias * z > math.log(_ALLOWED_RISE_OF_MANY))

    def saddlepoint_log_p(self, index: int) -> float:
        return self._saddlepoints().log_p[self._columns.burdens[index]]

    def least_log_p(self, index: int) -> float:
        """Return the least log p that the carriers' own risks allow a set's permutation."""
        carriers = self._carriers(index)
        counts, is_large = whole_counts(carriers.burdens), len(carriers.burdens) > MOST_CONVOLVED
        if not self._vary_in_strata and (is_large or counts is not None):
            return -math.inf
        if is_large:
            return self.saddlepoint_log_p(index) - math.log(case_counts.ALLOWED_GAP)
        return _least_by_convolution(carriers, counts, self._columns.model.strata.tie_weight)

    def _carriers(self, index: int) -> _BurdenCarriers:
        """Where calls are missing more often in cases, those who are called have a lower risk."""
        columns, own, column = self._columns, self._columns.genotypes, self._columns.burdens[index]
        first, stop = own.indptr[column : column + 2]
        entries = first + np.flatnonzero(own.called[first:stop] > 0)
        samples, shifts = own.samples[entries], own.shift[entries]
        return _BurdenCarriers(
            own.called[entries],
            columns.model.design.outcome[samples] > 0,
            (self._risks[samples] + shifts).clip(0, 1),
            (self._stratum_risks[columns.outcomes.stratum[samples]] + shifts).clip(0, 1),
        )


def _least_by_convolution(carriers: _BurdenCarriers, counts: Floats | None, tie_weight: float) -> float:
    if counts is None:
        typical = math.sqrt(np.mean(carriers.burdens**2))
        steps, tie_width = np.rint(carriers.burdens * (_STEPS / typical)).astype(np.int64), _TIE_WIDTH
    else:
        steps, tie_width = counts.astype(np.int64), 0.0
    own = burden_tails(steps, carriers.is_case, carriers.risks, tie_width)
    by_stratum = burden_tails(steps, carriers.is_case, carriers.stratum_risks, tie_width)
    p = own[BEYOND] + tie_weight * (own[REACHED] - own[BEYOND])
    return float(case_counts.least_log_p(p, own[REACHED], own[ONE_SIDED], by_stratum[ONE_SIDED]))
