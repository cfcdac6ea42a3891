"""The tail of a variant's copies in cases when each carrier is a case with their own fitted risk.

Permutation gives a carrier the risk of the stratum. That is too low for carriers who are, say, the oldest
of their strata, and this tail shows by how much.
"""

import math

import numpy as np

from rarescan.array_types import Floats
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Carriers, unsigned
from rarescan.kernels.variants.draws import hit

TAILS = 4
OWN_P, OWN_FULL_P, OWN_SIDE, STRATUM_SIDE = range(TAILS)
"""The two-sided tail with ties weighted as in the test, and with ties in full. Then the tail on the observed side
alone, from the carriers' own risks and from their strata's mean risks."""

_TIE = 1e-9


@portable
def _convolve(carriers: Carriers, variant: int, risks: Floats, chances: Floats) -> tuple[int, float]:
    """Fill in the distribution of the copies in cases. Return its largest count, and its mean."""
    chances[0], most, mean = 1.0, 0, 0.0
    for entry in range(carriers.indptr[variant], carriers.indptr[variant + 1]):
        copies, risk = int(carriers.copies[entry]), risks[carriers.samples[entry]]
        for count in range(most + 1, most + copies + 1):
            chances[count] = 0.0
        most, mean = most + copies, mean + copies * risk
        for count in range(most, copies - 1, -1):
            chances[unsigned(count)] = (
                chances[unsigned(count)] * (1.0 - risk) + chances[unsigned(count - copies)] * risk
            )
        for count in range(copies):
            chances[count] *= 1.0 - risk
    return most, mean


@portable
def own_risk_tails(
    carriers: Carriers,
    variant: int,
    outcome: Floats,
    risks: Floats,
    stratum_risks: Floats,
    tie_weight: float,
    chances: Floats,
    tails: Floats,
) -> None:
    """Fill in `tails`. `carriers` must list no missing call, and `chances` have a cell for each count."""
    observed = 0.0
    for entry in range(carriers.indptr[variant], carriers.indptr[variant + 1]):
        observed += carriers.copies[entry] * outcome[carriers.samples[entry]]
    for column in range(TAILS):
        tails[column] = 0.0

    most, mean = _convolve(carriers, variant, stratum_risks, chances)
    side = math.copysign(1.0, observed - mean)
    for count in range(most + 1):
        tails[STRATUM_SIDE] += chances[count] * (side * (count - observed) >= 0.0)
    most, mean = _convolve(carriers, variant, risks, chances)
    for count in range(most + 1):
        excess = abs(count - mean) - abs(observed - mean)
        tails[OWN_P] += chances[count] * hit(excess, _TIE, tie_weight)
        tails[OWN_FULL_P] += chances[count] * hit(excess, _TIE, 1.0)
        tails[OWN_SIDE] += chances[count] * (side * (count - observed) >= 0.0)


@cpu_kernel
def all_own_risk_tails(
    carriers: Carriers, outcome: Floats, risks: Floats, stratum_risks: Floats, tie_weight: float
) -> Floats:
    """Return (variants, `TAILS`), on the CPU."""
    tails, most = np.empty((len(carriers.mean), TAILS)), 0
    for variant in range(len(tails)):
        most = max(most, carriers.indptr[variant + 1] - carriers.indptr[variant])
    chances = np.empty(2 * most + 1)
    for variant in range(len(tails)):
        own_risk_tails(carriers, variant, outcome, risks, stratum_risks, tie_weight, chances, tails[variant])
    return tails
