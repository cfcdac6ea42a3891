"""The tail of a weighted burden in cases, when each carrier is a case with a risk of their own.

Burdens are given in whole steps of a lattice, so that their distribution is a convolution.
"""

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.jit import cpu_kernel
from rarescan.kernels.arrays import unsigned

TAILS = 3
BEYOND, REACHED, ONE_SIDED = range(TAILS)
"""The chance of a burden further from its mean than the observed one, and that of one at least as far. Then the
chance of one at least as far on the observed side."""

_TIE = 1e-9


@cpu_kernel
def burden_tails(steps: Ints, is_case: Flags, risks: Floats, tie_width: float) -> Floats:
    """Return the `TAILS` of one burden. Totals that differ by at most `tie_width` steps are ties."""
    before, after = np.zeros(steps.sum() + 1), np.zeros(steps.sum() + 1)
    before[0], most, observed, mean = 1.0, 0, 0, 0.0
    for carrier, step in enumerate(steps):
        risk = risks[carrier]
        for total in range(most + step + 1):
            after[unsigned(total)] = before[unsigned(total)] * (1.0 - risk)
        for total in range(most + 1):
            after[unsigned(total + step)] += before[unsigned(total)] * risk
        before, after = after, before
        most, observed, mean = most + step, observed + step * is_case[carrier], mean + step * risk

    tails, width = np.zeros(TAILS), tie_width + _TIE
    side = 1.0 if observed >= mean else -1.0
    for total in range(most + 1):
        excess = abs(total - mean) - abs(observed - mean)
        tails[BEYOND] += before[total] * (excess > width)
        tails[REACHED] += before[total] * (excess >= -width)
        tails[ONE_SIDED] += before[total] * (side * (total - observed) >= -width)
    return tails
