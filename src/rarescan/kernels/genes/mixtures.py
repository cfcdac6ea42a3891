"""Tails of weighted sums of chi-square variables, and SKAT-O's smallest p-value, as logarithms.

With weights l and degrees of freedom n, K(t) = -sum(n log(1 - 2 t l)) / 2. The tail is the integral of
exp(K(z) - z q) / (2 pi i z) along a hyperbola through the saddlepoint. That is exact, as Davies' method is,
but its error is relative, so it holds however far out q lies.
"""

import math

import numpy as np

from rarescan.array_types import Floats
from rarescan.jit import cpu_kernel, vectorised
from rarescan.kernels.distributions import log_add, log_normal_tail

_STEP, _BEND = 0.18, math.tan(math.pi / 8)
"""The integrand decays within 45 degrees of the vertical. Midway, the trapezoid rule errs by about 1e-6."""
_NEGLIGIBLE = -60.0
_ABSCISSAS, _MASSES = np.polynomial.legendre.leggauss(32)


@vectorised
def _saddlepoint(
    weights: Floats, freedom: Floats, drifts: Floats, drift: float, q: float, pole: float
) -> tuple[float, float, float]:
    """Solve K'(t) - pole / t = q, with t positive if q exceeds the mean. Return t, K - t q and K''.

    K has the further terms 2 t^2 drift drifts / (1 - 2 t l), which make it noncentral.
    """
    mean = variance = largest = 0.0
    for k, weight in enumerate(weights):
        mean, largest = mean + freedom[k] * weight, max(largest, weight)
        variance += 2.0 * freedom[k] * weight * weight + 4.0 * drift * drifts[k]
    side = 1.0 if q > mean else -1.0
    low, high = (0.0, 0.5 / largest) if q > mean else (-math.inf, 0.0)
    t = min(side * max(abs(q - mean) / variance, max(pole, 0.02) / math.sqrt(variance)), 0.4 / largest)
    q = q if pole or abs(q - mean) > 0.02 * math.sqrt(variance) else mean + side * 0.02 * math.sqrt(variance)
    k2 = 0.0
    for turn in range(200):
        k1, k2 = -pole / t, pole / (t * t)
        for k, weight in enumerate(weights):
            g = 1.0 / (1.0 - 2.0 * t * weight)
            k1 += g * (freedom[k] * weight + 4.0 * drift * drifts[k] * t * (1.0 + t * weight * g))
            k2 += g * g * (2.0 * freedom[k] * weight * weight + 4.0 * drift * drifts[k] * g)
        if (q - k1) ** 2 <= (1e-4 if pole else 1e-12) * k2 or t * largest < -1e12 or turn == 199:
            break
        low, high = (t, high) if k1 < q else (low, t)
        t += (q - k1) / k2
        if not low < t < high:
            t = 0.5 * (low + high)
    exponent = -t * q
    for k, weight in enumerate(weights):
        rest = 1.0 - 2.0 * t * weight
        exponent += 2.0 * t * t * drift * drifts[k] / rest - 0.5 * freedom[k] * math.log(rest)
    return t, exponent, k2


@vectorised
def _log_tail(weights: Floats, freedom: Floats, q: float) -> tuple[float, float]:
    """Return log P(Q > q) and the hazard, which is minus its slope."""
    if q <= 0.0:
        return 0.0, 0.0
    t, exponent, k2 = _saddlepoint(weights, freedom, weights, 0.0, q, 1.0)
    width = k2**-0.5
    tail, density = 0.5 / t, 0.5
    for node in range(1, 200):
        growth = math.exp(node * _STEP)
        cosh, sinh = 0.5 * (growth + 1.0 / growth), 0.5 * (growth - 1.0 / growth)
        x, y = width * _BEND * (cosh - 1.0), width * sinh
        size, angle = -x * q, -y * q
        for k, weight in enumerate(weights):
            if weight > 0.0:
                rate = 2.0 * weight / (1.0 - 2.0 * t * weight)
                size -= 0.25 * freedom[k] * math.log((1.0 - rate * x) ** 2 + (rate * y) ** 2)
                angle += 0.5 * freedom[k] * math.atan2(rate * y, 1.0 - rate * x)
        term = math.exp(size) * complex(math.cos(angle), math.sin(angle)) * complex(cosh, -_BEND * sinh)
        tail += (term.real * (t + x) + term.imag * y) / ((t + x) ** 2 + y * y)
        density += term.real
        if size + node * _STEP < -16.0:
            break
    scale = width * _STEP / math.pi
    if t > 0.0:
        return exponent + math.log(scale * tail), density / tail
    # Left of the pole at zero, the integral is minus the lower tail.
    lower = -math.exp(exponent) * scale * tail
    return math.log1p(-lower), math.exp(exponent) * scale * density / (1.0 - lower)


@cpu_kernel
def mixture_tails(weights: Floats, freedom: Floats, statistics: Floats) -> Floats:
    """Return (mixtures, 3): log p, the statistic that would have the smallest of these p-values, and the hazard.

    `weights` has a row for each mixture.
    """
    result, smallest = np.empty((len(statistics), 3)), 0.0
    for row, q in enumerate(statistics):
        result[row, 0], result[row, 2] = _log_tail(weights[row], freedom, q)
        smallest = min(smallest, result[row, 0])
    for row, q in enumerate(statistics):
        log_p, hazard, mean, low, high = result[row, 0], result[row, 2], 0.0, q, math.inf
        for k, count in enumerate(freedom):
            mean += count * weights[row, k]
        for _ in range(100):
            step = (log_p - smallest) / max(hazard, 1e-300)
            if abs(log_p - smallest) < 0.01 * min(-smallest, 1.0) or log_p == smallest:
                q += step
                break
            low, high = (q, high) if log_p > smallest else (low, q)
            q = min(q + step, 10.0 * max(q, mean))
            if not low < q < high:
                q = 0.5 * (low + high)
            log_p, hazard = _log_tail(weights[row], freedom, q)
        result[row, 1] = q
    return result


@cpu_kernel
def log_any_exceeds(
    weights: Floats,
    freedom: Floats,
    drifts: Floats,
    along: float,
    burden: float,
    rhos: Floats,
    limits: Floats,
) -> float:
    """Return log P((1 - rho) Q + rho B > limit for some rho). The last rho is 1.

    B is `burden` times e^2, for a standard normal e. Given e, Q is `along` times e^2 plus a noncentral
    mixture, whose tail comes from the saddlepoint formula.
    """
    end = knee = math.sqrt(limits[-1] / burden)
    for row, rho in enumerate(rhos):
        knee = min(knee, math.sqrt(limits[row] / ((1.0 - rho) * along + rho * burden)))
    total, floor = math.log(2.0) + log_normal_tail(end), 0.0
    for k, weight in enumerate(weights):
        floor += drifts[k] / (weight * weight) if weight > 0.0 else 0.0
    # The integrand is steepest near the knee, where e alone reaches a limit.
    for start, stop in ((0.0, 0.8 * knee), (0.8 * knee, knee), (knee, end)):
        if not stop > start:
            continue
        for node in range(len(_MASSES)):
            e, room = start + 0.5 * (stop - start) * (_ABSCISSAS[node] + 1.0), math.inf
            for row in range(len(rhos) - 1):
                room = min(room, (limits[row] - rhos[row] * burden * e * e) / (1.0 - rhos[row]))
            room, log_p = room - along * e * e, 0.0
            if room > -floor * e * e:
                t, exponent, k2 = _saddlepoint(weights, freedom, drifts, e * e, room, 0.0)
                if t > 0.0 or exponent > _NEGLIGIBLE:
                    w = math.copysign(math.sqrt(max(-2.0 * exponent, 1e-12)), t)
                    log_p = log_normal_tail(w + math.log(t * math.sqrt(k2) / w) / w)
            mass = _MASSES[node] * (stop - start) / math.sqrt(2.0 * math.pi)
            total = log_add(total, log_p - 0.5 * e * e + math.log(mass))
    return total
