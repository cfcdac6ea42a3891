"""Saddlepoint tail of the score for a binary trait (Dey et al. 2017).

The score is the sum of a(y - risk), where a is the genotype less its projection on the covariates.
Carriers enter the cumulant generating function K exactly. The others enter as one normal term, unless
that would move log p by more than about `_ALLOWED_ERROR`.
"""

import math

from rarescan.array_types import Floats
from rarescan.jit import portable
from rarescan.kernels.arrays import PROJECTION, SCORE, VARIANCE, Carriers, Model, Total, unsigned
from rarescan.kernels.distributions import log_add, log_normal_tail
from rarescan.kernels.variants.score import adjusted_variance, imputed_copies

_ALLOWED_ERROR = 0.01
_MAX_STEPS = 200
_NEGLIGIBLE = 40.0


@portable
def _projected(model: Model, sample: int, sums: Floats) -> float:
    """Return the part of a sample's genotype that the covariates explain."""
    value = 0.0
    for column in range(model.basis.shape[1]):
        value += model.basis[unsigned(sample), unsigned(column)] * sums[unsigned(PROJECTION + column)]
    return value


@portable
def normal_rest_will_do(model: Model, rest: float, mean_projection: float, t: float) -> bool:
    """Tell whether non-carriers, with the variance `rest`, may be one normal term. It drops their third cumulant."""
    typical = max(mean_projection, math.sqrt(rest / model.total_weight))
    return rest * t * t * t * typical / 3.0 <= _ALLOWED_ERROR


@portable
def _bernoulli_cumulants(risk: float, adjusted: float, t: float) -> tuple[float, float, float]:
    """Return K(t), K'(t) and K''(t) of adjusted * (y - risk)."""
    if risk <= 0.0 or risk >= 1.0:
        return 0.0, 0.0, 0.0
    x = adjusted * t
    small = math.exp(-abs(x))
    case, control = (risk, (1.0 - risk) * small) if x > 0.0 else (risk * small, 1.0 - risk)
    both = case + control
    tilted = case / both
    value = max(x, 0.0) + math.log(both) - x * risk
    return value, adjusted * (tilted - risk), adjusted * adjusted * tilted * control / both


@portable
def _cumulants(
    model: Model,
    carriers: Carriers,
    variant: int,
    sums: Floats,
    rest: float,
    t: float,
    lane: int,
    lanes: int,
    total: Total,
) -> tuple[float, float, float]:
    """Return K, K' and K''. `rest` is the non-carriers' variance, or negative to take them exactly."""
    k0 = k1 = k2 = 0.0
    for entry in range(carriers.indptr[variant] + lane, carriers.indptr[variant + 1], lanes):
        sample = carriers.samples[entry]
        risk, projected = model.risk[sample], _projected(model, sample, sums)
        d0, d1, d2 = _bernoulli_cumulants(risk, imputed_copies(carriers, variant, entry) - projected, t)
        k0, k1, k2 = k0 + d0, k1 + d1, k2 + d2
        if rest < 0.0:  # The loop below takes everyone for a non-carrier.
            d0, d1, d2 = _bernoulli_cumulants(risk, -projected, t)
            k0, k1, k2 = k0 - d0, k1 - d1, k2 - d2
    if rest < 0.0:
        for other in range(lane, len(model.risk), lanes):
            d0, d1, d2 = _bernoulli_cumulants(model.risk[other], -_projected(model, other, sums), t)
            k0, k1, k2 = k0 + d0, k1 + d1, k2 + d2
    normal = max(rest, 0.0)
    return total(k0) + 0.5 * normal * t * t, total(k1) + normal * t, total(k2) + normal


@portable
def _log_tail(
    model: Model,
    carriers: Carriers,
    variant: int,
    sums: Floats,
    rest: float,
    side: float,
    floor: float,
    lane: int,
    lanes: int,
    total: Total,
) -> tuple[float, float]:
    """Return log P(side * score >= |observed|), or NaN, and the saddlepoint. Give up below `floor`."""
    score = abs(sums[SCORE])
    t, low, high = min(score / adjusted_variance(sums, VARIANCE), 2.0), 0.0, math.inf
    for _ in range(_MAX_STEPS):
        k0, k1, k2 = _cumulants(model, carriers, variant, sums, rest, side * t, lane, lanes, total)
        gap, chernoff = score - side * k1, k0 - t * score
        if chernoff < floor:
            return -math.inf, 0.0
        if abs(gap) <= max(1e-3 * math.sqrt(max(k2, 0.0)), 1e-9 * score):
            if chernoff >= 0.0 or k2 <= 0.0:
                return min(chernoff, 0.0), t
            if gap * gap <= 1e-6 * k2:  # The last Newton step needs no new pass over the samples.
                chernoff, t = chernoff - 0.5 * gap * gap / k2, t + gap / k2
            w, v = math.sqrt(-2.0 * chernoff), t * math.sqrt(k2)
            # At the edge of the support the formula exceeds Chernoff's bound, which is then exact.
            return min(log_normal_tail(w + math.log(v / w) / w), chernoff), t
        if gap > 0.0:
            low = t
        else:
            high = t
        t = min(t + gap / max(k2, 1e-300), 4.0 * t)
        if not low < t < high:
            t = 0.5 * (low + high)
    return math.nan, t


@portable
def saddlepoint_log_p(
    model: Model, carriers: Carriers, variant: int, sums: Floats, lane: int, lanes: int, total: Total
) -> float:
    """Return the two-sided log p, or NaN on failure. `sums` is the variant's row from the score kernel."""
    carried = shift = 0.0
    first, stop = carriers.indptr[variant], carriers.indptr[variant + 1]
    for entry in range(first + lane, stop, lanes):
        sample = carriers.samples[entry]
        projected = _projected(model, sample, sums)
        adjusted = imputed_copies(carriers, variant, entry) - projected
        carried += model.terms[sample, VARIANCE] * adjusted * adjusted
        shift += abs(projected)
    rest = max(adjusted_variance(sums, VARIANCE) - total(carried), 0.0)
    mean_projection = total(shift) / (stop - first)
    side = 1.0 if sums[SCORE] > 0.0 else -1.0
    near = math.nan
    for _ in range(2):
        near, t = _log_tail(model, carriers, variant, sums, rest, side, -math.inf, lane, lanes, total)
        if rest < 0.0 or normal_rest_will_do(model, rest, mean_projection, t):
            break
        rest = -1.0
    far, _ = _log_tail(model, carriers, variant, sums, rest, -side, near - _NEGLIGIBLE, lane, lanes, total)
    if math.isnan(near) or math.isnan(far):
        return math.nan
    return min(log_add(near, far), 0.0)
