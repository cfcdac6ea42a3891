"""Turn a column's score into the normal deviate with the same tail, by Barndorff-Nielsen's saddlepoint formula.

The score is the sum of value times residual. A binary residual is Bernoulli, and a quantitative one is drawn
from those of its stratum. Counts of cases lie on a lattice, on which the tail is the mid-p one.
"""

import math

import numpy as np

from rarescan.array_types import Floats
from rarescan.jit import cpu_kernel, portable, vectorised
from rarescan.kernels.genes.columns import Columns, Outcomes

SUMS = 4
SCORE, VARIANCE, MODEL_VARIANCE, LOG_EDGE = range(SUMS)
"""`MODEL_VARIANCE` ignores the shifts for missing calls.

If all carriers are cases, or all are controls, `LOG_EDGE` is the log of the chance of that. Otherwise it is NaN.
"""

_HALF_NODES = 127
_INDEX = np.arange(-_HALF_NODES, _HALF_NODES + 1)
NODES = _INDEX / (_HALF_NODES + 1 - abs(_INDEX))
"""Where `Outcomes.cumulants` is tabulated: evenly in x / (1 + |x|)."""

_MOST_TILT = 120.0
_NEAR_MEAN = 0.1
"""The formula is 0 / 0 at the mean, so within this many standard deviations it is extended with slope 1."""


@portable
def _tabulated(table: Floats, stratum: int, x: float) -> tuple[float, float, float]:
    """Interpolate K by a cubic, and return it with its two derivatives."""
    node = min(int((_HALF_NODES + 1) * x / (1.0 + abs(x)) + _HALF_NODES), 2 * _HALF_NODES - 1)
    width, step = NODES[node + 1] - NODES[node], x - NODES[node]
    value, slope, next_slope = table[stratum, node, 0], table[stratum, node, 1], table[stratum, node + 1, 1]
    chord = (table[stratum, node + 1, 0] - value) / width
    square, cube = (
        (3.0 * chord - 2.0 * slope - next_slope) / width,
        (slope + next_slope - 2.0 * chord) / width**2,
    )
    return (
        value + step * (slope + step * (square + step * cube)),
        slope + step * (2.0 * square + 3.0 * step * cube),
        max(2.0 * square + 6.0 * step * cube, 0.0),
    )


@vectorised
def _cumulants(
    outcomes: Outcomes, columns: Columns, column: int, t: float
) -> tuple[float, float, float, float]:
    """Return K, K', K'' and the typical step of the lattice."""
    k0 = k1 = k2 = cubes = previous = 0.0
    growth = product = 1.0
    for entry in range(columns.indptr[column], columns.indptr[column + 1]):
        sample, value = columns.samples[entry], columns.called[entry]
        if value == 0.0:
            continue
        if not len(outcomes.risk):
            d0, d1, d2 = _tabulated(outcomes.cumulants, outcomes.stratum[sample], value * t)
            k0, k1, k2 = k0 + d0, k1 + value * d1, k2 + value * value * d2
            continue
        if value != previous:
            previous, growth = value, math.exp(value * t)
        risk = min(max(outcomes.risk[sample] + columns.shift[entry], 0.0), 1.0)
        both = (1.0 - risk) + risk * growth
        tilted = risk * growth / both
        product *= both  # One logarithm serves many samples.
        if not 1e-200 < product < 1e200:
            k0, product = k0 + math.log(product), 1.0
        spread = value * value * tilted * (1.0 - risk) / both
        k0, k1, k2 = k0 - value * t * risk, k1 + value * (tilted - risk), k2 + spread
        cubes += abs(value) * spread
    return k0 + math.log(product), k1, k2, cubes / max(k2, 1e-300)


@cpu_kernel
def column_sums(outcomes: Outcomes, columns: Columns) -> Floats:
    """Return (columns, `SUMS`), over the called genotypes."""
    sums = np.empty((len(columns.indptr) - 1, SUMS))
    for column in range(len(sums)):
        score = variance = modelled = 0.0
        cases = controls = 0
        first, stop = columns.indptr[column], columns.indptr[column + 1]
        for entry in range(first, stop):
            sample, value = columns.samples[entry], columns.called[entry]
            residual, stratum = outcomes.residuals[sample] - columns.shift[entry], outcomes.stratum[sample]
            if len(outcomes.risk):
                fitted = outcomes.risk[sample]
                risk = fitted + columns.shift[entry]
                spread, modelled = risk * (1.0 - risk), modelled + value * value * fitted * (1.0 - fitted)
                cases += int(value * residual > 1e-12)
                controls += int(value * residual < -1e-12)
            else:
                # A score beyond all that can be drawn would have a p-value of zero.
                residual = min(max(residual, outcomes.limits[stratum, 0]), outcomes.limits[stratum, 1])
                spread = _tabulated(outcomes.cumulants, stratum, 0.0)[2]
                modelled += value * value * spread
            score, variance = score + value * residual, variance + value * value * spread
        log_edge = math.nan
        if (cases == 0) != (controls == 0):
            log_edge = 0.0
            for entry in range(first, stop):
                if columns.called[entry] != 0.0:
                    residual = outcomes.residuals[columns.samples[entry]] - columns.shift[entry]
                    log_edge += math.log1p(-abs(residual))
        sums[column, SCORE], sums[column, VARIANCE] = score, variance
        sums[column, MODEL_VARIANCE], sums[column, LOG_EDGE] = modelled, log_edge
    return sums


@portable
def _saddlepoint(
    outcomes: Outcomes,
    columns: Columns,
    column: int,
    side: float,
    score: float,
    variance: float,
    largest: float,
) -> tuple[float, float, float, float]:
    """Return the size t of the tilt at which K' reaches `side * score`, and there K, K'' and the lattice's step."""
    t, low, high = min(score / variance, 2.0 / largest), 0.0, _MOST_TILT / largest
    k0 = k2 = step = 0.0
    for turn in range(100):
        k0, k1, k2, step = _cumulants(outcomes, columns, column, side * t)
        gap = score - side * k1
        if abs(gap) <= 1e-5 * math.sqrt(k2) or high - low <= 1e-6 * t or turn == 99:
            break
        low, high = (t, high) if gap > 0.0 else (low, t)
        t = min(t + gap / max(k2, 1e-300), 4.0 * t)
        if not low < t < high:
            t = 0.5 * (low + high)
    return t, k0, k2, step


@cpu_kernel
def normal_scores(outcomes: Outcomes, columns: Columns, standardized: Floats, variances: Floats) -> Floats:
    """Return (columns, 2): the deviate, and the log of the factor by which counting ties fully raises its tail.

    A column whose standardized score is NaN is skipped.
    """
    result = np.empty((len(standardized), 2))
    for column, z in enumerate(standardized):
        result[column, 0], result[column, 1] = z, 0.0
        if math.isnan(z):
            continue
        side, deviation, largest = math.copysign(1.0, z), math.sqrt(variances[column]), 0.0
        for entry in range(columns.indptr[column], columns.indptr[column + 1]):
            largest = max(largest, abs(columns.called[entry]))
        near = _NEAR_MEAN
        while True:
            score = max(abs(z), near) * deviation
            t, k0, k2, step = _saddlepoint(outcomes, columns, column, side, score, variances[column], largest)
            # Any t gives Chernoff's bound, so a search that stopped short errs on the safe side.
            w = math.sqrt(max(2.0 * (t * score - k0), 1e-12))
            # One outlier can make the deviation so large that a tenth of it is deep in the other tail.
            if w <= 2.0 * _NEAR_MEAN or near <= max(abs(z), 1e-9):
                break
            near /= 2.0
        v = math.sqrt(k2) * (2.0 * math.tanh(0.5 * t * step) / step if step else t)
        # Towards the end of the support v falls to zero, while the tail falls to half of that bound.
        correction = math.log(max(v, min(0.8, 0.5 * w)) / w) / w
        result[column, 0] = side * (w + min(max(correction, -0.5), 0.5) + abs(z) - score / deviation)
        result[column, 1] = math.log(2.0 / (1.0 + math.exp(-t * step)))
    return result
