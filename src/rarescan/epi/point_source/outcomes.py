"""The distribution of outcomes given their log odds, for unmatched people and within matched sets.

Log odds against the control category have shape (batch, case categories, people). In each design the log
likelihood is the sum of the observed log odds less a normalizer, whose derivatives are the outcomes' moments.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Ints

Labels = NDArray[np.int8]

IMPOSSIBLE = -1e30
"""The log of zero, but safe to subtract from itself."""


class Moments(NamedTuple):
    normalizer: Floats
    chances: Floats
    """The chance that each person is in each case category."""
    changes: Floats
    """Their derivatives along some directions of the log odds: (batch, directions, categories, people)."""


class Outcomes(Protocol):
    cells: int
    """Numbers held for one member of a batch and one direction."""

    def normalizer(self, log_odds: Floats) -> Floats: ...

    def moments(self, log_odds: Floats, directions: Floats) -> Moments: ...

    def draw(self, log_odds: Floats, count: int, rng: np.random.Generator) -> Labels:
        """Return `count` rows of categories, from log odds without the batch axis."""


def softmax(terms: Floats, axis: int) -> tuple[Floats, Floats]:
    """Return the log of the sum of exponentials, and each term's share. SciPy's would take two slow passes."""
    top = terms.max(axis=axis, keepdims=True)
    shares = np.exp(np.maximum(terms - top, -200))
    total = shares.sum(axis=axis, keepdims=True)
    shares /= total
    return (top + np.log(total)).squeeze(axis), shares


def choose(shares: Floats, uniform: Floats) -> Ints:
    """Return an index into the first axis of `shares` for each uniform number."""
    chosen = np.zeros(uniform.shape, np.intp)
    for threshold in np.cumsum(shares[:-1], axis=0):
        chosen += uniform >= threshold
    return chosen


def with_controls(log_odds: Floats) -> Floats:
    """Put the controls' zeros before the case categories, on the last axis but one."""
    return np.concatenate([np.zeros_like(log_odds[..., :1, :]), log_odds], axis=-2)


class Unmatched:
    """Independent people."""

    def __init__(self, categories: int, people: int) -> None:
        self.cells = categories * people

    def normalizer(self, log_odds: Floats) -> Floats:
        return softmax(with_controls(log_odds), 1)[0].sum(axis=1)

    def moments(self, log_odds: Floats, directions: Floats) -> Moments:
        totals, shares = softmax(with_controls(log_odds), 1)
        chances = shares[:, None, 1:]
        changes = chances * directions
        changes -= chances * changes.sum(axis=2, keepdims=True)
        return Moments(totals.sum(axis=1), shares[:, 1:], changes)

    def draw(self, log_odds: Floats, count: int, rng: np.random.Generator) -> Labels:
        shares = softmax(with_controls(log_odds), 0)[1]
        return choose(shares, rng.random((count, log_odds.shape[1]))).astype(np.int8)
