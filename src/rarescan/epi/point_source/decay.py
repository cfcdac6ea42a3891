"""The decay f(d) = 1 + alpha exp(-(d / beta)^2), in u = log(1 + alpha) and v = log(beta)."""

from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats

_NEGLIGIBLE = (
    -200.0
)  # A floor for exponents. Lower ones would change no result, and exp is slow to underflow.


class Decay(NamedTuple):
    """log f, and the pieces from which its derivatives follow."""

    log: Floats
    by_u: Floats
    by_v: Floats
    z: Floats
    inverse: Floats

    def second_derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Return those in (u, u), (u, v) and (v, v)."""
        return (
            self.by_u * (1 - self.by_u),
            self.by_u * (2 * self.z - self.by_v),
            2 * self.by_v * (self.z * self.inverse - 1),
        )


def decay(squares: Floats, u: Floats, v: Floats) -> Decay:
    """Evaluate at squared distances. The arguments broadcast.

    With z = (d / beta)^2, f is the sum of 1 - exp(-z) and exp(u - z). Neither is negative, so nothing cancels
    as alpha nears -1, and the larger can be factored out, so u may be in the thousands. Ordinary values of u
    take the plain formula, at half the cost.
    """
    z = squares * np.exp(-2 * v)
    if np.all((u > -8) & (u < 50)):
        fading = np.exp(np.maximum(-z, _NEGLIGIBLE))
        total = 1 + np.expm1(u) * fading
        log, inverse = np.log(total), 1 / total
        by_u = np.exp(u) * fading * inverse
    else:
        exponent = u - z
        smaller = np.exp(np.maximum(-np.abs(exponent), _NEGLIGIBLE))
        peak, shrink = np.where(exponent > 0, 1, smaller), np.where(exponent > 0, smaller, 1)
        total = peak - np.expm1(np.maximum(-z, _NEGLIGIBLE)) * shrink
        log, inverse, by_u = np.maximum(exponent, 0) + np.log(total), shrink / total, peak / total
    return Decay(log, by_u, -2 * np.expm1(-u) * z * by_u, z, inverse)


def log_beta_at(radius: Floats, u: Floats) -> Floats:
    """Return the v at which a curve of height `u` has mostly faded by `radius`."""
    return np.log(radius) - np.log(np.maximum(u, 1)) / 2


def radii(distances: Floats, count: int) -> Floats:
    """Return distances in equal ratios, from that of the nearest few people to beyond the farthest."""
    distinct = np.unique(distances[distances > 0])
    # One address all but on the source must not spread the others thin.
    nearest = max(distinct[0], distinct[min(4, len(distinct) - 1)] / 3)
    return np.geomspace(nearest, 1.5 * np.quantile(distinct, 0.99), count)
