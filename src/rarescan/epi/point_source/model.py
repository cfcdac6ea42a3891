"""The distance-odds likelihood of every outcome model, for a batch of parameter vectors at once."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.point_source.decay import Decay, decay
from rarescan.epi.point_source.matched import Matched
from rarescan.epi.point_source.outcomes import Outcomes, Unmatched

OutcomeModel = Literal["binary", "polychotomous", "adjacent", "homogeneous"]

_BATCH_CELLS = 150_000  # Small enough for the processor's cache.


class Derivatives(NamedTuple):
    value: Floats
    gradient: Floats
    information: Floats
    """Minus the second derivatives."""


def batches(count: int, cells: int, budget: int = _BATCH_CELLS) -> Iterator[slice]:
    size = max(1, budget // cells)
    return (slice(start, start + size) for start in range(0, count, size))


class DistanceOddsModel:
    """Parameters are the coefficients of each case category in turn, then each curve's u, then each curve's v.

    A curve is one source's decay in one comparison of categories; sources vary fastest. Each is divided by its
    value at a far distance. That changes only the intercepts, which then stay finite as alpha runs off.
    """

    def __init__(
        self,
        labels: Ints,
        distances: Floats,
        covariates: Floats,
        sets: Ints | None,
        kind: OutcomeModel,
    ) -> None:
        """`labels` are 0 for controls. `distances` and `covariates` have a column for each person."""
        self.labels, self.covariates, self.sets = labels, covariates, sets
        categories, people = int(labels.max()), len(labels)
        self.observed = (labels == np.arange(1, categories + 1)[:, None]).astype(np.float64)
        self.outcomes: Outcomes = Unmatched(categories, people) if sets is None else Matched(labels, sets)
        # How much each comparison adds to each category's log odds against controls.
        steps = np.eye(categories) if kind == "polychotomous" else np.tri(categories).T
        shared = steps.sum(axis=0, keepdims=True) if kind == "homogeneous" else steps
        self.loadings = np.repeat(shared, len(distances), axis=0)
        self.acts_on = np.repeat(
            np.ones((1, categories)) if kind == "homogeneous" else np.eye(categories), len(distances), axis=0
        )
        """Whether each curve is a factor of each comparison's odds."""
        self.distances = np.tile(distances, (len(shared), 1))
        self.far = np.quantile(self.distances, 0.9, axis=1)
        self._squares = np.column_stack([self.distances, self.far]) ** 2
        self.linear = np.einsum("hk,wn->hwkn", steps, covariates).reshape(-1, categories, people)
        """The log odds that a unit of each coefficient adds."""
        self.coefficients, self.curves = len(self.linear), len(self.loadings)
        self.size = self.coefficients + 2 * self.curves
        self.u = self.coefficients + np.arange(self.curves)
        self.v = self.u + self.curves
        self._flat_linear = self.linear.reshape(self.coefficients, categories * people)

    def log_odds(self, theta: Floats) -> Floats:
        return self._log_odds(theta, self._decay(theta))

    def far_decay(self, theta: Floats) -> Decay:
        """Return what each curve is divided by."""
        return decay(self.far**2, theta[..., self.u], theta[..., self.v])

    def linear_part(self, coefficients: Floats) -> Floats:
        return (coefficients @ self._flat_linear).reshape(-1, *self.observed.shape)

    def log_likelihood_of_odds(self, log_odds: Floats) -> Floats:
        """Return the log likelihood of given log odds."""
        return self._observed_sum(log_odds) - self.outcomes.normalizer(log_odds)

    def log_likelihood(self, theta: Floats) -> Floats:
        parts = batches(len(theta), 3 * self.outcomes.cells)
        return np.concatenate([self.log_likelihood_of_odds(self.log_odds(theta[part])) for part in parts])

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        """The sampler's path: one vector, and no second derivatives."""
        curves = self._decay(theta[None])
        log_odds = self._log_odds(theta[None], curves)
        normalizer, chances, _ = self.outcomes.moments(log_odds, self.linear[None, :0])
        residuals = self.observed - chances[0]
        weights = self.loadings @ residuals
        by_curve = [np.vecdot(weights, _centred(slope[0])) for slope in (curves.by_u, curves.by_v)]
        gradient = np.concatenate([self._flat_linear @ residuals.ravel(), *by_curve])
        return float(np.vdot(log_odds, self.observed) - normalizer[0]), gradient

    def derivatives(self, theta: Floats) -> Derivatives:
        return self._in_batches(len(theta), self.size, lambda part: self._derivatives(theta[part]))

    def linear_derivatives(self, coefficients: Floats, offsets: Floats) -> Derivatives:
        """Return derivatives in the coefficients alone, with the rest of the log odds fixed at `offsets`."""

        def evaluate(part: slice) -> Derivatives:
            return self._scoring(offsets[part] + self.linear_part(coefficients[part]), self.linear[None])[0]

        return self._in_batches(len(offsets), self.coefficients, evaluate)

    def linearize(self, theta: Floats) -> tuple[Floats, Floats, Decay]:
        """Return the log odds, and their derivatives with shape (batch, parameters, categories, people)."""
        curves = self._decay(theta)
        slopes = np.empty((len(theta), self.size, *self.observed.shape))
        slopes[:, : self.coefficients] = self.linear
        for index, slope in (self.u, curves.by_u), (self.v, curves.by_v):
            slopes[:, index] = self.loadings[:, :, None] * _centred(slope)[:, :, None]
        return self._log_odds(theta, curves), slopes, curves

    def _decay(self, theta: Floats) -> Decay:
        return decay(self._squares, theta[:, self.u, None], theta[:, self.v, None])

    def _log_odds(self, theta: Floats, curves: Decay) -> Floats:
        by_distance = np.einsum("ck,bcn->bkn", self.loadings, _centred(curves.log))
        return self.linear_part(theta[:, : self.coefficients]) + by_distance

    def _observed_sum(self, log_odds: Floats) -> Floats:
        return log_odds.reshape(len(log_odds), -1) @ self.observed.ravel()

    def _scoring(self, log_odds: Floats, slopes: Floats) -> tuple[Derivatives, Floats]:
        """Return derivatives with the expected information, and the residuals."""
        normalizer, chances, changes = self.outcomes.moments(log_odds, slopes)
        residuals = self.observed - chances
        slopes, changes = (each.reshape(*each.shape[:2], self.observed.size) for each in (slopes, changes))
        gradient = (slopes @ residuals.reshape(len(residuals), -1, 1))[..., 0]
        return Derivatives(
            self._observed_sum(log_odds) - normalizer, gradient, slopes @ changes.mT
        ), residuals

    def _derivatives(self, theta: Floats) -> Derivatives:
        log_odds, slopes, curves = self.linearize(theta)
        found, residuals = self._scoring(log_odds, slopes)
        weights = np.einsum("ck,bkn->bcn", self.loadings, residuals)
        uu, uv, vv = (np.vecdot(weights, _centred(each)) for each in curves.second_derivatives())
        for row, column, bend in (
            (self.u, self.u, uu),
            (self.u, self.v, uv),
            (self.v, self.u, uv),
            (self.v, self.v, vv),
        ):
            found.information[:, row, column] -= bend
        return found

    def _in_batches(self, count: int, width: int, evaluate: Callable[[slice], Derivatives]) -> Derivatives:
        parts = [evaluate(part) for part in batches(count, (width + 1) * self.outcomes.cells)]
        return Derivatives(*map(np.concatenate, zip(*parts, strict=True)))


def _centred(values: Floats) -> Floats:
    return values[..., :-1] - values[..., -1:]


Model = DistanceOddsModel
"""The name under which a `PointSourceResult` that 0.2.0 pickled looks for the class."""
