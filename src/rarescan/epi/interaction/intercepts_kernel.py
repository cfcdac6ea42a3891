"""The compiled inner loop of `random_intercepts.py`, which explains the change of variable.

The sampler calls it some 100,000 times a fit, on arrays too small for NumPy to be quick.
"""

import math

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.distributions import log_normal_tail

LOGISTIC, LOG_BINOMIAL, POISSON = range(3)
SMALLEST_SD = 1e-6

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@portable
def _upper_quantile(log_tail: float) -> float:
    """For a tail of up to one half: Abramowitz and Stegun's 26.2.23, then Newton's method."""
    t = math.sqrt(-2 * log_tail)
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    for _ in range(2):
        reached = log_normal_tail(z)
        z += (reached - log_tail) * math.exp(reached + z * z / 2 + _LOG_ROOT_TWO_PI)
    return z


@portable
def _truncate(free: float, room: float) -> tuple[float, float, float, float]:
    """`truncation.truncate` for one value: w, log dw/dfree, dw/droom, and the derivative of log Phi(room)."""
    if room > 0 and room * room - max(free, 0.0) ** 2 > 70:
        return free, 0.0, 0.0, 0.0
    log_share, log_mass = log_normal_tail(-free), log_normal_tail(-room)
    if log_share + log_mass < -math.log(2):
        value = -_upper_quantile(log_share + log_mass)
    else:
        above = math.erfc(free / math.sqrt(2)) + math.exp(log_share) * math.erfc(room / math.sqrt(2))
        value = _upper_quantile(math.log(above / 2))
    by_room = math.exp(log_share + (value * value - room * room) / 2)
    hazard = math.exp(-room * room / 2 - _LOG_ROOT_TWO_PI - log_mass)
    return value, log_mass + (value * value - free * free) / 2, by_room, hazard


@cpu_kernel
def cluster_terms(
    family: int,
    matrix: Floats,
    cases: Floats,
    totals: Floats,
    bounds: Ints,
    approximation: Floats,
    parameters: Floats,
    free: Floats,
    log_weights: Floats,
    scratch: Floats,
    values: Floats,
    gradients: Floats,
    by_free: Floats,
) -> None:
    """For each cluster, put the log of the weighted sum of the density at its row of `free` into `values`.

    A row of `approximation` is a cluster's loadings, evidence and information. `gradients`, by the
    parameters, has a row a cluster. `by_free` is the derivative by the last point. `scratch` is 3 by rows.
    """
    size, points = matrix.shape[1], len(log_weights)
    sd = max(math.fabs(parameters[size]), SMALLEST_SD)
    bases, scores, mean_scores = scratch[0], scratch[1], scratch[2]
    for cluster in range(len(values)):
        first, last = bounds[cluster], bounds[cluster + 1]
        riskiest, highest, linear, events = first, -math.inf, 0.0, 0.0
        for row in range(first, last):
            fixed = 0.0
            for column in range(size):
                fixed += matrix[row, column] * parameters[column]
            if fixed > highest:
                riskiest, highest = row, fixed
            bases[row], mean_scores[row] = math.exp(fixed), 0.0
            linear += cases[row] * fixed
            events += cases[row]
        precision = approximation[cluster, size + 1] + 1 / (sd * sd)
        centre = approximation[cluster, size]
        for column in range(size):
            centre -= approximation[cluster, column] * parameters[column]
        centre, width = centre / precision, 1 / math.sqrt(precision)
        room = -(highest + centre) / width if family == LOG_BINOMIAL else math.inf

        # Running sums over the points, in units of the largest term so far.
        peak, total, sum_centre, sum_room, sum_sd = -math.inf, 0.0, 0.0, 0.0, 0.0
        for point in range(points):
            standard, log_jacobian, slope, hazard = _truncate(free[cluster, point], room)
            intercept = centre + width * standard
            square, factor = (intercept / sd) ** 2, math.exp(intercept)
            value = log_weights[point] + log_jacobian - square / 2 + linear + events * intercept
            by_centre, product = -intercept / (sd * sd), 1.0
            for row in range(first, last):
                mean = bases[row] * factor
                if family == POISSON:
                    scores[row] = cases[row] - totals[row] * mean
                    value -= totals[row] * mean
                else:
                    if family == LOGISTIC:
                        power, complement = totals[row], 1 / (1 + mean)
                        scores[row] = cases[row] - power * mean * complement
                    else:
                        power, complement = totals[row] - cases[row], max(1 - mean, 1e-14)
                        scores[row] = cases[row] - power * mean / complement
                    # One logarithm serves many rows of one person each.
                    if power == 1 and product > 1e-100:
                        product *= complement
                    elif power > 0:
                        value += power * math.log(complement)
                by_centre += scores[row]
            value += math.log(product)

            by_standard = by_centre * width + standard
            by_free[cluster] = by_standard * math.exp(log_jacobian) - free[cluster, point]
            by_room, by_log_width = by_standard * slope + hazard, by_centre * width * standard + 1
            if family == LOG_BINOMIAL:
                by_centre, by_log_width = by_centre - by_room / width, by_log_width - by_room * room
            by_log_sd = square - 1 + (2 * by_centre * centre + by_log_width) / (precision * sd * sd)

            if value == -math.inf:
                continue
            kept, weight = (math.exp(peak - value), 1.0) if value > peak else (1.0, math.exp(value - peak))
            peak, total = max(peak, value), kept * total + weight
            sum_centre = kept * sum_centre + weight * by_centre
            sum_room = kept * sum_room + weight * by_room
            sum_sd = kept * sum_sd + weight * by_log_sd
            for row in range(first, last):
                mean_scores[row] = kept * mean_scores[row] + weight * scores[row]

        values[cluster] = peak + math.log(total * width / sd)
        mean_scores[riskiest] -= sum_room / width
        for column in range(size):
            summed = -sum_centre / precision * approximation[cluster, column]
            for row in range(first, last):
                summed += mean_scores[row] * matrix[row, column]
            gradients[cluster, column] = summed / total
        gradients[cluster, size] = sum_sd / total / math.copysign(sd, parameters[size])
