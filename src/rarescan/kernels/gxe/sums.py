"""The sums over carriers from which an interaction model is solved.

A variant adds the columns x = (g, g * e), or for two genetic codes (g, g * e, h, h * e), to the null model.
They are zero outside its carriers. Q is the null model's basis, W its weights and r its residuals.
"""

from typing import NamedTuple

from rarescan.array_types import Floats
from rarescan.jit import portable
from rarescan.kernels.arrays import MISSING, Carriers, unsigned

MAX_COLUMNS = 4
MEAT_SHAPE = (2, MAX_COLUMNS + 1, MAX_COLUMNS + 1)
"""Lower triangles for the full and the marginal model. Index 0 is the last column of Q, and x follows."""


class Samples(NamedTuple):
    """The null fit, with the exposure among its covariates."""

    basis: Floats
    """(N, K) with Q'WQ = I. Only the last column involves the exposure."""
    residuals: Floats
    weights: Floats
    exposure: Floats
    """Standardized."""


class Solution(NamedTuple):
    """Each variant's fit, padded with zeros to `MAX_COLUMNS`."""

    projections: Floats
    """(variants, K, MAX_COLUMNS): Q'Wx."""
    effects: Floats
    """(variants, 2, MAX_COLUMNS): the coefficients of x in the full and in the marginal model."""


@portable
def genetic_code(coding: Floats, variant: int, code: int, copies: float) -> float:
    """`coding[variant, code]` holds what the first copy adds, what the second adds, and a missing call's value."""
    if copies == MISSING:
        return coding[variant, code, 2]
    return coding[variant, code, 0] * min(copies, 1.0) + coding[variant, code, 1] * max(copies - 1.0, 0.0)


@portable
def add_products(
    samples: Samples,
    carriers: Carriers,
    coding: Floats,
    variant: int,
    first: int,
    stop: int,
    sums: Floats,
    lane: int,
    lanes: int,
) -> None:
    """Add entries `first:stop` to `sums`, whose row for x is Q'Wx, r'x, then the lower triangle of x'Wx.

    Lanes divide the columns.
    """
    size = samples.basis.shape[1]
    for code in range(coding.shape[1]):
        main, product = sums[2 * code], sums[2 * code + 1]
        score = product_score = 0.0
        own = own_e = own_ee = mixed = mixed_e = mixed_ee = 0.0
        for entry in range(unsigned(first), unsigned(stop)):
            sample, copies = unsigned(carriers.samples[entry]), float(carriers.copies[entry])
            g, e = genetic_code(coding, variant, code, copies), samples.exposure[sample]
            if g == 0.0:
                continue
            weighted = g * samples.weights[sample]
            for column in range(unsigned(lane), unsigned(size), unsigned(lanes)):
                term = weighted * samples.basis[sample, column]
                main[column] += term
                product[column] += term * e
            score += g * samples.residuals[sample]
            product_score += g * samples.residuals[sample] * e
            square = weighted * g
            own, own_e, own_ee = own + square, own_e + square * e, own_ee + square * e * e
            if code:
                both = weighted * genetic_code(coding, variant, 0, copies)
                mixed, mixed_e, mixed_ee = mixed + both, mixed_e + both * e, mixed_ee + both * e * e
        if lane == 0:
            main[size] += score
            product[size] += product_score
            at = size + 1 + 2 * code
            main[at] += own
            product[at] += own_e
            product[at + 1] += own_ee
            main[size + 1] += mixed
            main[size + 2] += mixed_e
            product[size + 1] += mixed_e
            product[size + 2] += mixed_ee


@portable
def _residuals(effects: Floats, null_residual: float, z: tuple[float, ...]) -> tuple[float, float]:
    full = null_residual - effects[0, 0] * z[1] - effects[0, 1] * z[2]
    full -= effects[0, 2] * z[3] + effects[0, 3] * z[4]
    return full, null_residual - effects[1, 0] * z[1] - effects[1, 2] * z[3]


@portable
def add_meat(
    samples: Samples,
    carriers: Carriers,
    coding: Floats,
    solution: Solution,
    variant: int,
    first: int,
    stop: int,
    meat: Floats,
    lane: int,
    lanes: int,
) -> None:
    """Add to the sandwich's meat what entries `first:stop` give beyond what they would as non-carriers.

    The meat sums residual^2 z z', where z is x less its projection on Q. Lanes divide the entries, and each
    has its own `meat`.
    """
    projections, effects = solution.projections[variant], solution.effects[variant]
    size, two_codes = samples.basis.shape[1], coding.shape[1] == 2
    for entry in range(unsigned(first + lane), unsigned(stop), unsigned(lanes)):
        sample, copies = unsigned(carriers.samples[entry]), float(carriers.copies[entry])
        g, e = genetic_code(coding, variant, 0, copies), samples.exposure[sample]
        h = genetic_code(coding, variant, 1, copies) if two_codes else 0.0
        a = b = c = d = last = 0.0
        for column in range(unsigned(size)):
            last = samples.basis[sample, column]
            a -= last * projections[column, 0]
            b -= last * projections[column, 1]
            if two_codes:
                c -= last * projections[column, 2]
                d -= last * projections[column, 3]
        old, new = (last, a, b, c, d), (last, a + g, b + g * e, c + h, d + h * e)
        old_full, old_marginal = _residuals(effects, samples.residuals[sample], old)
        new_full, new_marginal = _residuals(effects, samples.residuals[sample], new)
        old_full, old_marginal = old_full * old_full, old_marginal * old_marginal
        new_full, new_marginal = new_full * new_full, new_marginal * new_marginal
        for i in range(3):
            for j in range(i + 1):
                meat[0, i, j] += new_full * new[i] * new[j] - old_full * old[i] * old[j]
        meat[1, 1, 1] += new_marginal * new[1] * new[1] - old_marginal * a * a
        if two_codes:
            for i in range(3, 5):
                for j in range(i + 1):
                    meat[0, i, j] += new_full * new[i] * new[j] - old_full * old[i] * old[j]
            meat[1, 3, 1] += new_marginal * new[3] * new[1] - old_marginal * c * a
            meat[1, 3, 3] += new_marginal * new[3] * new[3] - old_marginal * c * c
