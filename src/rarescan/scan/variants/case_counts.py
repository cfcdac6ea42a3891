"""The default test of a rare variant and a binary trait: the exact distribution of its copies in cases."""

import logging
import math

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.kernels.arrays import Carriers, CaseCounts, Strata
from rarescan.kernels.variants.case_counts import log_factorials
from rarescan.kernels.variants.own_risks import OWN_FULL_P, OWN_P, OWN_SIDE, STRATUM_SIDE, all_own_risk_tails

logger = logging.getLogger("rarescan")

CHECKED_LOG_P = (math.log(1e-250), math.log(0.1))
"""Between these, a p-value is checked against the carriers' own risks."""
_ALLOWED_RISE = 1.25
"""How much likelier the carriers' own risks may make their count than their strata's mean risks do."""
ALLOWED_GAP = 8.0
"""How far under the own risks' tail a p-value may lie. A stratum may hold too few cases by chance."""
_CONFOUNDED = 3.0
"""The z-score of the carriers' risks from which strata that the user chose are not trusted alone."""
_SAME_RISK = 1e-9
_ALLOWED_EXCESS = {0.05: 1.2, 0.001: 1.5}
"""By level: the rate of false rejections, over that level, from which a run warns."""


def case_counts(strata: Strata, outcome: Floats) -> CaseCounts:
    cases = np.bincount(strata.stratum, outcome).astype(np.int64)
    return CaseCounts(strata.bounds, cases, log_factorials(np.diff(strata.bounds).max()), strata.tie_weight)


def least_log_p(p: Floats, full_p: Floats, own_side: Floats, stratum_side: Floats) -> Floats:
    """Return the least log p that the carriers' own risks allow.

    `p` and `full_p` are the two-sided tail from those risks, with ties weighted as in the test and in full. The
    others are the tail on the observed side, from the own risks and from the strata's mean risks.
    """
    atypical = own_side > _ALLOWED_RISE * stratum_side
    return np.log(np.maximum(np.where(atypical, p, 0.0), full_p / ALLOWED_GAP).clip(1e-300, 1.0))


class OwnRisks:
    """Guards the permutation against carriers whose fitted risks are not those of their strata."""

    def __init__(self, strata: Strata, outcome: Floats, risks: Floats) -> None:
        self._outcome, self._risks, self._tie_weight = outcome, risks, strata.tie_weight
        self._stratum_risks = (np.bincount(strata.stratum, risks) / np.diff(strata.bounds))[strata.stratum]
        departures = risks - self._stratum_risks
        self._risk_variances = (np.bincount(strata.stratum, departures**2) / np.diff(strata.bounds))[
            strata.stratum
        ]
        self.needed = bool(abs(departures).max() > _SAME_RISK)
        """Where each stratum has one risk, the permutation assumes nothing more."""

    def check(self, carriers: Carriers, log_p: Floats) -> tuple[Floats, Flags]:
        """Return the p-values, raised where the own risks require it, and which were raised."""
        tails = all_own_risk_tails(
            carriers, self._outcome, self._risks, self._stratum_risks, self._tie_weight
        )
        log_least = least_log_p(
            tails[:, OWN_P], tails[:, OWN_FULL_P], tails[:, OWN_SIDE], tails[:, STRATUM_SIDE]
        )
        return np.maximum(log_p, log_least), log_least > log_p

    def are_confounded(self, carriers: Carriers) -> Flags:
        """Tell which variants' carriers differ from their strata in risk by more than chance would have it."""
        samples, copies, starts = carriers.samples, carriers.copies.astype(float), carriers.indptr[:-1]
        excess = np.add.reduceat(copies * (self._risks[samples] - self._stratum_risks[samples]), starts)
        return excess**2 > _CONFOUNDED**2 * np.add.reduceat(copies**2 * self._risk_variances[samples], starts)


def warn_of_mid_p(trait: str, counts: CaseCounts) -> None:
    """Say so if the trait's risks put the rarest variants' mid-p-values just under a usual level.

    A mid-p-value is right on average. At any one level it may reject up to twice too often.
    """
    sizes = np.diff(counts.bounds)
    some = slice(None, None, -(-len(sizes) // 100))
    risks, shares = (counts.cases / sizes)[some], sizes[some] / sizes[some].sum()
    for level, allowed in _ALLOWED_EXCESS.items():
        singletons = shares @ _rejection_rate(risks, np.zeros(1), level)
        doubletons = shares @ _rejection_rate(risks[:, None], risks, level) @ shares
        rate = max(singletons, (singletons + doubletons) / 2)
        if rate > allowed * level:
            logger.warning(
                "trait %s: with mid-p, null variants of one or two carriers can fall under %g about %.1f times too "
                "often; --no-mid-p never does",
                trait,
                level,
                rate / level,
            )
            return


def _rejection_rate(first: Floats, second: Floats, level: float) -> Floats:
    """Return the chance of a mid-p-value at or under `level`, for two heterozygotes with these risks."""
    chances = np.array([(1 - first) * (1 - second), first + second - 2 * first * second, first * second])
    distances = np.array([abs(cases - first - second) for cases in range(3)])
    mid_p = (chances[None] * (np.sign(distances[None] - distances[:, None]) + 1) / 2).sum(axis=1)
    return (chances * (mid_p <= level)).sum(axis=0)
