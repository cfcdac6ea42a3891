"""Newton's method with step halving and a check for separation, for every likelihood fitted in NumPy.

A model supplies two functions. One evaluates its objective. The other solves for Newton's step, in whatever
way suits the model's information matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

from rarescan.array_types import Flags, Floats

Fitted = TypeVar("Fitted")
"""What evaluating the objective leaves for the next step to reuse, such as the fitted means."""
Curvature = TypeVar("Curvature")
"""What solving for a step leaves for the caller, such as the inverse of the information."""

_SEPARATED_DRIFT = 0.1
"""Near a finite maximum, steps shrink to nothing. Under separation, each moves some predictors by about 1."""


@dataclass(frozen=True)
class Step(Generic[Curvature]):
    """Newton's step from one position."""

    change: Floats
    remaining: float
    """How far off the maximum is. Usually score' information^-1 score, twice the gain that the step promises."""
    curvature: Curvature
    allowed_fall: float = 0.0
    """A fall of the objective up to this is taken for rounding error, and does not halve the step."""
    drift: Floats | None = None
    """How far the step moves each row's linear predictor. Without it, separation is not looked for."""


@dataclass(frozen=True)
class Ascent(Generic[Curvature]):
    """Where the iteration stopped."""

    status: Literal["converged", "separation", "not converged"]
    position: Floats
    value: float
    last_step: Step[Curvature]
    """On convergence this step has not been taken. Adding it to `position` gives a few more digits."""
    separated: Flags | None = None
    """Under separation, the rows whose predictors run off to infinity."""


def maximize(
    evaluate: Callable[[Floats], tuple[float, Fitted]],
    newton_step: Callable[[Floats, Fitted], Step[Curvature]],
    start: Floats,
    *,
    tolerance: float,
    max_steps: int,
    max_halvings: int = 50,
    separation_tolerance: float = 1e-6,
    diverged: Callable[[Floats], bool] | None = None,
) -> Ascent[Curvature]:
    """Climb from `start` until a step's `remaining` is below `tolerance`.

    Rows are separated if they still drift once `remaining` is below `separation_tolerance`. The climb stops
    there, so that the caller can drop them and go on. It gives up at a position that has `diverged`.
    """
    position = start
    value, fitted = evaluate(position)
    for _ in range(max_steps):
        step = newton_step(position, fitted)
        if step.drift is not None and step.remaining < separation_tolerance:
            separated = step.drift > _SEPARATED_DRIFT
            if separated.any():
                return Ascent("separation", position, value, step, separated)
        if step.remaining < tolerance:
            return Ascent("converged", position, value, step)

        change, lowest_accepted = step.change, value - step.allowed_fall
        for _ in range(max_halvings):
            value, fitted = evaluate(position + change)
            if value >= lowest_accepted:
                break
            change = change / 2
        position = position + change
        if diverged is not None and diverged(position):
            break
    return Ascent("not converged", position, value, step)
