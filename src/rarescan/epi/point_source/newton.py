"""Newton's method in a trust region, from many starts at once. SciPy's would take them one by one.

The step halving of `model.newton` would not do here: this likelihood has saddles, ridges and bounds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.epi.point_source.model import Derivatives

Objective = Callable[[Floats, Ints], Derivatives]
"""From points, and the numbers of the starts that led to them."""

_FLAT = 1e-9
_DAMPINGS = 3.0 ** -np.arange(30)


class Peaks(NamedTuple):
    """Where each run ended."""

    points: Floats
    value: Floats
    gradient: Floats
    information: Floats
    stationary: Flags

    def take(self, rows: Ints | Flags | list[int]) -> "Peaks":
        return Peaks._make(each[rows] for each in self)

    @staticmethod
    def join(parts: Sequence["Peaks"]) -> "Peaks":
        return Peaks._make(map(np.concatenate, zip(*parts, strict=True)))


def restrict(information: Floats, free: Flags) -> Floats:
    """Replace the rows and columns of held parameters by those of the identity."""
    return np.where(free[..., None] & free[..., None, :], information, np.eye(free.shape[-1]))


def maximize(
    objective: Objective,
    starts: Floats,
    *,
    held: Flags | None = None,
    bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf),
    tolerance: float = 1e-9,
    iterations: int = 100,
) -> Peaks:
    """Climb until a step promises less than `tolerance`. A parameter on a bound stays there."""
    points, active = np.clip(starts, *bounds), np.arange(len(starts))
    movable = np.ones(points.shape, bool) if held is None else ~np.broadcast_to(held, points.shape)
    value, gradient, information = objective(points, active)
    radius, promise = np.full(len(points), 2.0), np.zeros(len(points))
    if not points.shape[1]:
        return Peaks(points, value, gradient, information, np.ones(len(points), bool))
    for remaining in range(iterations, -1, -1):
        free = movable[active] & (points[active] > bounds[0]) & (points[active] < bounds[1])
        curvatures, axes = np.linalg.eigh(restrict(information[active], free))
        curvatures = np.abs(curvatures) + _FLAT  # So that a saddle repels.
        slopes = np.einsum("bp,bpq->bq", gradient[active] * free, axes)
        promise[active] = (slopes**2 / curvatures).sum(axis=1) / 2
        step = _damped_step(slopes, curvatures, radius[active])
        expected = (step * (slopes - curvatures * step / 2)).sum(axis=1)
        going = (promise[active] > tolerance) & (expected > tolerance / 100)
        if not remaining or not going.any():
            break
        step = (np.einsum("bpq,bq->bp", axes, step) * free)[going]
        active, expected = active[going], expected[going]
        trial = np.clip(points[active] + step, *bounds)
        reached = objective(trial, active)
        gained, length = reached.value - value[active], np.linalg.norm(step, axis=1)
        wider = np.where(gained > 0.75 * expected, np.clip(2 * length, radius[active], 8), radius[active])
        radius[active] = np.where(gained > 0.1 * expected, wider, length / 4)
        for kept, new in zip((points, value, gradient, information), (trial, *reached), strict=True):
            kept[active[gained > 0]] = new[gained > 0]
    # Rounding in a long sum may stop a run a little short of a tight tolerance.
    return Peaks(points, value, gradient, information, promise <= max(tolerance, 1e-6))


def _damped_step(slopes: Floats, curvatures: Floats, radius: Floats) -> Floats:
    """Return the least damped step that fits the radius. The first damping always does."""
    dampings = (np.linalg.norm(slopes, axis=1) / radius)[:, None] * _DAMPINGS
    steps = slopes[:, None] / (curvatures[:, None] + dampings[..., None])
    fitting = (np.linalg.norm(steps, axis=2) <= radius[:, None]).sum(axis=1)
    return steps[np.arange(len(steps)), np.maximum(fitting - 1, 0)]
