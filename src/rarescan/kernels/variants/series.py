"""The saddlepoint tail of a common variant, from one pass over its samples.

The tilt of a common variant is small. Its cumulant generating function is then a short power series, whose
coefficients are the score's cumulants, and the search for the saddlepoint need not visit the samples again.
The formula and the treatment of non-carriers are those of `saddlepoint`.
"""

import math

from rarescan.array_types import Floats
from rarescan.jit import portable
from rarescan.kernels.arrays import CASES, PROJECTION, SCORE, VARIANCE, Carriers, Model, Total, unsigned
from rarescan.kernels.distributions import log_add, log_normal_tail
from rarescan.kernels.variants.saddlepoint import normal_rest_will_do
from rarescan.kernels.variants.score import adjusted_variance, imputed_copies

_ALLOWED_ERROR = 1e-4
"""In log p."""
_MAX_STEPS = 30

_Higher = tuple[float, float, float, float, float, float, float]
"""The third to the eighth cumulant, and a bound on the size of the ninth."""


@portable
def _add_sample(higher: _Higher, risk: float, adjusted: float, sign: float) -> _Higher:
    """Add the cumulants of adjusted * (y - risk), or with a `sign` of -1 take them away."""
    weight, square = risk * (1.0 - risk), adjusted * adjusted
    third, fourth = sign * weight * (1.0 - 2.0 * risk) * square * adjusted, sign * weight * square * square
    return (
        higher[0] + third,
        higher[1] + fourth * (1.0 - 6.0 * weight),
        higher[2] + third * square * (1.0 - 12.0 * weight),
        higher[3] + fourth * square * (1.0 - weight * (30.0 - 120.0 * weight)),
        higher[4] + third * square * square * (1.0 - weight * (60.0 - 360.0 * weight)),
        higher[5] + fourth * square * square * (1.0 - weight * (126.0 - weight * (1680.0 - 5040.0 * weight))),
        higher[6] + 12.0 * abs(fourth * square * square * adjusted),
    )


@portable
def _risk_and_projection(model: Model, sample: int, sums: Floats) -> tuple[float, float]:
    """Both come from the sample's row of `terms`, which the score has just brought into the cache."""
    row, weighted = unsigned(sample), 0.0
    for column in range(PROJECTION, len(sums)):
        weighted += model.terms[row, unsigned(column)] * sums[unsigned(column)]
    weight = model.terms[row, VARIANCE]
    return model.terms[row, CASES] - model.terms[row, SCORE], weighted / weight if weight > 0.0 else 0.0


@portable
def _summed(higher: _Higher, total: Total) -> _Higher:
    k3, k4, k5, k6, k7, k8, k9 = higher
    return total(k3), total(k4), total(k5), total(k6), total(k7), total(k8), total(k9)


@portable
def _log_tail(variance: float, higher: _Higher, score: float, side: float) -> tuple[float, float]:
    """Return log P(side * S >= score), or NaN where the series cannot be trusted, and the saddlepoint."""
    k3, k4, k5, k6, k7, k8, k9 = higher
    t = side * score / variance
    for _ in range(_MAX_STEPS):
        k1 = t * (
            variance + t / 2 * (k3 + t / 3 * (k4 + t / 4 * (k5 + t / 5 * (k6 + t / 6 * (k7 + t / 7 * k8)))))
        )
        k2 = variance + t * (k3 + t / 2 * (k4 + t / 3 * (k5 + t / 4 * (k6 + t / 5 * (k7 + t / 6 * k8)))))
        if not k2 > 0.0:
            break
        gap = side * score - k1
        if gap * gap <= 1e-14 * k2:
            # The first term left out matters most through K'', where it is over 7! and not 9!.
            if k9 * abs(t) ** 7 * (t * t / 362880.0 + 0.5 / (5040.0 * k2)) > _ALLOWED_ERROR:
                break
            tail = k5 + t / 6 * (k6 + t / 7 * (k7 + t / 8 * k8))
            chernoff = t * t / 2 * (variance + t / 3 * (k3 + t / 4 * (k4 + t / 5 * tail))) - abs(t) * score
            w, v = math.sqrt(-2.0 * chernoff), abs(t) * math.sqrt(k2)
            return min(log_normal_tail(w + math.log(v / w) / w), chernoff), abs(t)
        t += gap / k2
    return math.nan, abs(t)


@portable
def series_log_p(
    model: Model, carriers: Carriers, variant: int, sums: Floats, lane: int, lanes: int, total: Total
) -> float:
    """Return the two-sided log p, or NaN if the tilt is too large for the series."""
    first, stop = carriers.indptr[variant], carriers.indptr[variant + 1]
    variance, score, side = (
        adjusted_variance(sums, VARIANCE),
        abs(sums[SCORE]),
        math.copysign(1.0, sums[SCORE]),
    )
    own, carried, shift = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0, 0.0
    for entry in range(first + lane, stop, lanes):
        sample = carriers.samples[entry]
        risk, projected = _risk_and_projection(model, sample, sums)
        adjusted = imputed_copies(carriers, variant, entry) - projected
        own = _add_sample(own, risk, adjusted, 1.0)
        carried, shift = carried + risk * (1.0 - risk) * adjusted * adjusted, shift + abs(projected)
    rest, higher = max(variance - total(carried), 0.0), _summed(own, total)
    near, t = _log_tail(variance, higher, score, side)
    if math.isnan(near):
        return math.nan
    if not normal_rest_will_do(model, rest, total(shift) / (stop - first), t):
        for other in range(lane, len(model.risk), lanes):
            risk, projected = _risk_and_projection(model, other, sums)
            own = _add_sample(own, risk, -projected, 1.0)
        for entry in range(first + lane, stop, lanes):  # The loop above took everyone for a non-carrier.
            risk, projected = _risk_and_projection(model, carriers.samples[entry], sums)
            own = _add_sample(own, risk, -projected, -1.0)
        higher = _summed(own, total)
        near, _ = _log_tail(variance, higher, score, side)
    far, _ = _log_tail(variance, higher, score, -side)
    return math.nan if math.isnan(near + far) else min(log_add(near, far), 0.0)
