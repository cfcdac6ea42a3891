"""A saddlepoint tail for a quantitative trait whose residuals are too far from normal for the t test.

The score is taken as a sum of centred genotypes times residuals, each drawn from those of its sample's class.
"""

import math
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Indices
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Carriers
from rarescan.kernels.distributions import log_add, log_normal_tail
from rarescan.kernels.variants.score import imputed_copies

_LEVELS = 32
"""Dosages are grouped into this many steps up to the largest."""
_MAX_STEPS = 200

# Columns of a variant's cells. A cell is the samples of one class with about the same genotype.
_CLASS, _SAMPLES, _GENOTYPE = range(3)


class ResidualShapes(NamedTuple):
    """The residuals' distribution in each class, in units of the deviation that the score's variance assumes."""

    classes: Indices
    """By sample."""
    relative_variance: Floats
    """By sample: its fitted variance, where the score's variance does not allow for it, over its class's mean."""
    sizes: Floats
    """By class, as are the rest."""
    unit: Floats
    cumulants: Floats
    """(classes, 3): the second, third and fourth."""
    bounds: Indices
    """Class `c` takes the values `points[bounds[c]:bounds[c + 1]]`."""
    points: Floats
    log_shares: Floats


@portable
def _fill_cells(
    shapes: ResidualShapes, carriers: Carriers, variant: int, tally: Floats, cells: Floats
) -> tuple[int, float]:
    """Describe the genotypes, centred in each class and scaled to a sum of squares of one.

    Return the number of cells, and the carriers' mean `relative_variance`.
    """
    first, stop = carriers.indptr[variant], carriers.indptr[variant + 1]
    largest = alleles = relative = 0.0
    for entry in range(first, stop):
        largest = max(largest, imputed_copies(carriers, variant, entry))
    tally[:] = 0.0
    for entry in range(first, stop):
        sample, copies = carriers.samples[entry], imputed_copies(carriers, variant, entry)
        level = int(np.rint(max(copies, 0.0) * (_LEVELS / largest)))
        tally[shapes.classes[sample], level, 0] += 1.0
        tally[shapes.classes[sample], level, 1] += copies
        alleles, relative = alleles + abs(copies), relative + abs(copies) * shapes.relative_variance[sample]

    used, squares = 0, 0.0
    for own in range(len(shapes.sizes)):
        listed = total = 0.0
        for level in range(_LEVELS + 1):
            listed, total = listed + tally[own, level, 0], total + tally[own, level, 1]
        if listed == 0.0:
            continue
        tally[own, 0, 0] += shapes.sizes[own] - listed
        for level in range(_LEVELS + 1):
            if tally[own, level, 0] > 0.0:
                genotype = (
                    tally[own, level, 1] / tally[own, level, 0] - total / shapes.sizes[own]
                ) * shapes.unit[own]
                cells[used, _CLASS], cells[used, _SAMPLES], cells[used, _GENOTYPE] = (
                    own,
                    tally[own, level, 0],
                    genotype,
                )
                used, squares = used + 1, squares + tally[own, level, 0] * genotype**2
    for cell in range(used):
        cells[cell, _GENOTYPE] /= math.sqrt(squares) or 1.0
    return used, relative / alleles


@portable
def _cumulant(shapes: ResidualShapes, cells: Floats, order: int) -> float:
    total = 0.0
    for cell in range(len(cells)):
        of_residual = shapes.cumulants[int(cells[cell, _CLASS]), order - 2]
        total += cells[cell, _SAMPLES] * cells[cell, _GENOTYPE] ** order * of_residual
    return total


@portable
def _normal_is_too_low(shapes: ResidualShapes, cells: Floats, relative: float, z: float) -> bool:
    """Tell whether the next terms of Edgeworth's series would raise p by 10%, and log p by 1%."""
    skew = _cumulant(shapes, cells, 3) * z**3 / 6.0
    rise = log_add(skew, -skew) - math.log(2.0) + _cumulant(shapes, cells, 4) * z**4 / 24.0
    rise += (_cumulant(shapes, cells, 2) * relative - 1.0) * z * z / 2.0
    return rise > max(0.1, 0.005 * z * z)


@portable
def _extremes(shapes: ResidualShapes, cells: Floats, cell: int, side: float) -> tuple[float, float]:
    """Return the most and the least that one of a cell's samples can add to side * score."""
    own, genotype = int(cells[cell, _CLASS]), side * cells[cell, _GENOTYPE]
    ends = genotype * shapes.points[shapes.bounds[own]], genotype * shapes.points[shapes.bounds[own + 1] - 1]
    return max(ends[0], ends[1]), min(ends[0], ends[1])


@portable
def _tilted(shapes: ResidualShapes, cells: Floats, side: float, t: float) -> tuple[float, float, float]:
    """Return K(t), K'(t) and K''(t) of side * score."""
    k0 = k1 = k2 = 0.0
    for cell in range(len(cells)):
        own, genotype = int(cells[cell, _CLASS]), side * cells[cell, _GENOTYPE]
        top = t * _extremes(shapes, cells, cell, side)[0]
        mass = first = second = 0.0
        for point in range(shapes.bounds[own], shapes.bounds[own + 1]):
            product = genotype * shapes.points[point]
            weight = math.exp(max(t * product - top + shapes.log_shares[point], -600.0))
            mass, first, second = mass + weight, first + weight * product, second + weight * product * product
        k0 += cells[cell, _SAMPLES] * (top + math.log(mass))
        k1 += cells[cell, _SAMPLES] * first / mass
        k2 += cells[cell, _SAMPLES] * max(second / mass - (first / mass) ** 2, 0.0)
    return k0, k1, k2


@portable
def _log_jump(shapes: ResidualShapes, cells: Floats, side: float, z: float) -> float:
    """Return the log chance that one outlier covers most of the way, which the saddlepoint understates."""
    mean = squares = 0.0
    log_chance, variance = -math.inf, _cumulant(shapes, cells, 2)
    for summing in (False, True):  # The first pass finds what the outliers add to the mean and the variance.
        rest = math.sqrt(max(variance - squares, 1e-12))
        for cell in range(len(cells)):
            own = int(cells[cell, _CLASS])
            for point in range(shapes.bounds[own], shapes.bounds[own + 1]):
                jump = side * cells[cell, _GENOTYPE] * shapes.points[point]
                if jump < z / 2.0:
                    continue
                chance = cells[cell, _SAMPLES] * math.exp(shapes.log_shares[point])
                if summing:
                    log_chance = log_add(
                        log_chance, math.log(chance) + log_normal_tail((z - jump + mean) / rest)
                    )
                else:
                    mean, squares = mean + chance * jump, squares + chance * jump * jump
    return log_chance


@portable
def _log_tail(shapes: ResidualShapes, cells: Floats, side: float, z: float) -> float:
    reach = largest = 0.0
    for cell in range(len(cells)):
        most, least = _extremes(shapes, cells, cell, side)
        reach, largest = reach + cells[cell, _SAMPLES] * most, max(largest, most, -least)
    if reach < z:
        return -math.inf
    t, low, high, chernoff = min(z, 1.0 / largest), 0.0, math.inf, 0.0
    for _ in range(_MAX_STEPS):
        k0, k1, k2 = _tilted(shapes, cells, side, t)
        gap, chernoff = z - k1, min(k0 - t * z, -1e-9)
        if gap * gap <= 1e-8 * k2:
            w = math.sqrt(-2.0 * chernoff)
            smooth = log_normal_tail(w + math.log(t * math.sqrt(k2) / w) / w)
            return min(max(smooth, _log_jump(shapes, cells, side, z)), chernoff)
        low, high = (t, high) if gap > 0.0 else (low, t)
        t = min(t + gap / max(k2, 1e-300), 2.0 * t)
        if not low < t < high:
            t = 0.5 * (low + high)
    return chernoff


@cpu_kernel
def residual_tails(shapes: ResidualShapes, carriers: Carriers, z: Floats) -> Floats:
    """Return each variant's two-sided log p at `z` deviations, or NaN where the t test will do."""
    log_p = np.full(len(z), np.nan)
    tally = np.empty((len(shapes.sizes), _LEVELS + 1, 2))
    space = np.empty((len(shapes.sizes) * (_LEVELS + 1), 3))
    for variant in range(len(z)):
        used, relative = _fill_cells(shapes, carriers, variant, tally, space)
        cells = space[:used]
        if _normal_is_too_low(shapes, cells, relative, abs(z[variant])):
            both = -math.inf
            for side in (1.0, -1.0):
                both = log_add(both, _log_tail(shapes, cells, side, abs(z[variant]) / math.sqrt(relative)))
            log_p[variant] = min(both, 0.0)
    return log_p
