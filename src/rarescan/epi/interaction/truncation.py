"""A smooth map from the real line into an interval, which changes nothing far from the interval's ends.

It carries a standard normal variable to a truncated one. A sampler that works through it
never meets an invalid risk, so any starting value is valid and no step is lost against a wall.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rarescan.array_types import Floats

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_FAR = 35.0
"""Beyond this, the normal tail underflows."""


class Truncated(NamedTuple):
    free: Floats
    values: Floats
    log_jacobian: Floats
    by_free: Floats
    by_end: tuple[Floats, ...]
    """Derivatives of `values` by the upper end and, if there is one, the lower."""
    log_mass_by_end: tuple[Floats, ...]

    def pull_back(self, gradient: Floats) -> list[Floats]:
        """Turn the gradient of f by `values` into those of f + `log_jacobian` by `free` and by each end."""
        total = gradient + self.values
        ends = zip(self.by_end, self.log_mass_by_end, strict=True)
        return [total * self.by_free - self.free, *(total * slope + extra for slope, extra in ends)]


def truncate(free: Floats, upper: Floats, lower: Floats | None = None) -> Truncated:
    """Return w with Phi(w) = Phi(lower) + Phi(free) * (Phi(upper) - Phi(lower))."""
    upper = np.minimum(upper, _FAR)
    log_share, log_mass = log_ndtr(free), log_ndtr(upper)
    log_level = log_share + log_mass
    ends = [(upper, log_share, 1.0)]
    if lower is not None:
        log_rest, log_below = log_ndtr(-free), log_ndtr(lower)
        log_level = np.logaddexp(log_level, log_rest + log_below)
        log_mass = log_mass + np.log(-np.expm1(log_below - log_mass))
        ends.append((lower, log_rest, -1.0))
    values = ndtri_exp(log_level)
    log_jacobian = log_mass + (values**2 - free**2) / 2
    return Truncated(
        free,
        values,
        log_jacobian,
        np.exp(log_jacobian),
        tuple(np.exp(share + (values**2 - end**2) / 2) for end, share, _ in ends),
        tuple(sign * np.exp(-(end**2) / 2 - _LOG_ROOT_TWO_PI - log_mass) for end, _, sign in ends),
    )
