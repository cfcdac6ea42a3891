"""Tail probabilities as natural logarithms, which never underflow. Kernels cannot call SciPy's."""

import math

import numpy as np

from rarescan.array_types import Floats
from rarescan.jit import cpu_kernel, portable


@portable
def log_add(first: float, second: float) -> float:
    """Return log(exp(first) + exp(second))."""
    high, low = max(first, second), min(first, second)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@portable
def log_normal_tail(z: float) -> float:
    """Return log P(Z > z)."""
    if z < 30.0:
        return math.log(0.5 * math.erfc(z / math.sqrt(2.0)))
    r = 1.0 / (z * z)
    series = 1.0 - r * (1.0 - 3.0 * r * (1.0 - 5.0 * r * (1.0 - 7.0 * r)))
    return -0.5 * z * z + math.log(series / (z * math.sqrt(2.0 * math.pi)))


@portable
def _log_incomplete_beta(a: float, b: float, x: float, log_x: float, log_rest: float) -> float:
    """Return log I_x(a, b) by Lentz's continued fraction, for x below (a + 1) / (a + b + 2)."""
    c, d = 1.0, 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    fraction = d
    for step in range(2, 20_000):
        m = step // 2
        top = -(a + m) * (a + b + m) if step % 2 else m * (b - m)
        term = top * x / ((a + step - 1.0) * (a + step))
        d = 1.0 / (1.0 + term * d)
        c = 1.0 + term / c
        fraction *= c * d
        if step % 2 and abs(c * d - 1.0) < 1e-13:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return a * log_x + b * log_rest - log_beta + math.log(fraction / a)


@portable
def _log_student_p(t: float, freedom: float) -> float:
    ratio = t * t / freedom
    if ratio == 0.0:
        return 0.0
    log_x = -math.log1p(ratio)
    log_rest = math.log(ratio) + log_x
    if ratio * (freedom + 2.0) > 3.0:
        return _log_incomplete_beta(freedom / 2, 0.5, math.exp(log_x), log_x, log_rest)
    return math.log1p(-math.exp(_log_incomplete_beta(0.5, freedom / 2, math.exp(log_rest), log_rest, log_x)))


@cpu_kernel
def log_two_sided_p(statistics: Floats, freedom: float) -> Floats:
    """Return log P(|T| > |statistic|) for Student's T, which is normal if `freedom` is infinite."""
    result = np.empty(len(statistics))
    for index, statistic in enumerate(statistics):
        if freedom == math.inf:
            result[index] = math.log(2.0) + log_normal_tail(abs(statistic))
        else:
            result[index] = _log_student_p(statistic, freedom)
    return result
