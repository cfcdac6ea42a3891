"""The likelihood with a normal intercept for each cluster (Correia 2018, equation 3).

Each intercept is written as centre + width * w, from a normal approximation to its distribution given the
parameters and the cluster's outcomes. Then w is close to standard normal whatever the parameters, which suits
Gauss-Hermite quadrature and the sampler alike. In the log-binomial model w is truncated where the cluster's
highest risk reaches 1.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from rarescan.epi.interaction.likelihood import Likelihood, Maximum, maximize
from rarescan.epi.interaction.models import Floats, Indices, Model
from rarescan.epi.interaction.study import Study
from rarescan.epi.interaction.truncation import truncate

_SMALLEST_SD = 1e-6
_FIRST_SD = 0.3
_MAX_SD = 20.0


def normal_rule(nodes: int) -> tuple[Floats, Floats]:
    """Return points and weights for the mean of a function of a standard normal variable."""
    points, weights = special.roots_hermitenorm(nodes)
    return points, weights / weights.sum()


class RandomIntercepts:
    """The last parameter is the standard deviation. Its sign is ignored, so that zero is no boundary."""

    def __init__(self, study: Study, model: Model, parameters: Floats) -> None:
        assert study.clusters is not None
        self.study, self.model, self._clusters = study, model, study.clusters
        self._intercepts = np.zeros(len(study.cluster_starts))
        self._rule = normal_rule(15)
        self.adapt(parameters)

    def adapt(self, parameters: Floats) -> None:
        """Make the normal approximation about the intercepts that are likeliest under `parameters`."""
        study, model = self.study, self.model
        fixed, variance = study.matrix @ parameters[:-1], max(abs(parameters[-1]), _SMALLEST_SD) ** 2
        # An approximation need only be near; near a risk of 1 it would be infinitely narrow.
        highest = np.log(0.95) if model.bounded else np.inf
        for _ in range(30):
            predictor = np.minimum(fixed + self._intercepts[self._clusters], highest)
            weights = study.totals * model.information(model.risk(predictor))
            scores = model.terms(predictor, study.cases, study.totals)[1]
            self._information = self._sums(weights)
            self._evidence = self._sums(weights * predictor + scores)
            modes = (self._evidence - self._sums(weights * fixed)) / (self._information + 1 / variance)
            step = np.clip(modes - self._intercepts, -1, 1)
            self._intercepts += 0.7 * step
            if np.abs(step).max() < 1e-3:
                break
        self._loadings = self._sums(weights[:, None] * study.matrix)
        shared = self._loadings.T / (self._information + 1 / variance) @ self._loadings
        self.rough_information = (study.matrix.T * weights) @ study.matrix - shared
        """On the coefficients, with the intercepts integrated out."""

    def joint(
        self, parameters: Floats, free: Floats
    ) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats]]]:
        """Return the log density of outcomes and `free`, of shape (clusters, points), and a way to its gradient.

        That takes weights for the points, and gives each cluster's gradient by the parameters, and that by `free`.
        """
        study = self.study
        coefficients, sd = parameters[:-1], max(abs(parameters[-1]), _SMALLEST_SD)
        fixed = study.matrix @ coefficients
        precision = (self._information + sd**-2)[:, None]
        centre = (self._evidence - self._loadings @ coefficients)[:, None] / precision
        width = precision**-0.5
        standard, log_density = free, np.log(width / sd)
        if self.model.bounded:
            riskiest = self._riskiest(fixed)
            room = -(fixed[riskiest, None] + centre) / width
            truncated = truncate(free, room)
            standard, log_density = truncated.values, log_density + truncated.log_jacobian
        intercepts = centre + width * standard
        predictor = fixed[:, None] + intercepts[self._clusters]
        values, scores, _ = self.model.terms(predictor, study.cases[:, None], study.totals[:, None])
        squares = (intercepts / sd) ** 2

        def gradients(weights: Floats) -> tuple[Floats, Floats]:
            by_centre = self._sums(scores) - intercepts / sd**2
            by_free, by_log_width = by_centre * width, by_centre * width * standard + 1
            row_scores = (scores * weights[self._clusters]).sum(axis=1, keepdims=True)
            by_coefficients = self._sums(row_scores * study.matrix)
            if self.model.bounded:
                by_free, by_room = truncated.pull_back(by_free)
                by_centre, by_log_width = by_centre - by_room / width, by_log_width - by_room * room
                by_coefficients -= (weights * by_room / width).sum(axis=1, keepdims=True) * study.matrix[
                    riskiest
                ]
            by_coefficients -= (weights * by_centre / precision).sum(axis=1, keepdims=True) * self._loadings
            by_log_sd = squares - 1 + (2 * by_centre * centre + by_log_width) / (precision * sd**2)
            by_sd = (weights * by_log_sd).sum(axis=1) / np.copysign(sd, parameters[-1])
            return np.column_stack([by_coefficients, by_sd]), by_free

        return log_density + self._sums(values) - squares / 2, gradients

    def cluster_terms(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return each cluster's marginal log likelihood and its gradient."""
        points, weights = self._rule
        log_density, gradients = self.joint(parameters, points[None, :])
        log_terms = log_density + np.log(weights) + points**2 / 2
        peak = log_terms.max(axis=1, keepdims=True)
        terms = np.exp(log_terms - peak)
        total = terms.sum(axis=1, keepdims=True)
        return (peak + np.log(total))[:, 0], gradients(terms / total)[0]

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        values, scores = self.cluster_terms(parameters)
        return float(values.sum()), scores.sum(axis=0)

    def maximum(self, parameters: Floats) -> Maximum:
        """Maximize, and adapt the quadrature to the maximum, until that no longer moves it."""
        for _ in range(10):
            factor = self.rough_factor(parameters[-1])
            found = maximize(self, parameters, factor)
            if found is None or abs(found[-1]) > _MAX_SD:
                break
            found[-1] = abs(found[-1])
            moved, parameters = np.linalg.solve(factor, found - parameters), found
            if np.abs(moved).max() < 0.01:
                return Maximum(parameters, "converged")
            # Intercepts that spread widely have skewed distributions, which need more points.
            self._rule = normal_rule(15 if parameters[-1] < 1 else 41)
            self.adapt(parameters)
        return Maximum(parameters, "not converged")

    def information(self, parameters: Floats) -> Floats:
        """The observed information, by central differences of the gradient."""
        steps = 0.01 * self.rough_factor(parameters[-1])
        changes = [(self(parameters - step)[1] - self(parameters + step)[1]) / 2 for step in steps.T]
        information = np.linalg.solve(steps.T, np.array(changes))
        return (information + information.T) / 2

    def rough_factor(self, sd: float, prior_information: Floats | float = 0.0) -> Floats:
        """A square root of a guess at the covariance of all parameters."""
        sd = max(abs(sd), 0.05)
        factor = np.zeros((len(self.rough_information) + 1,) * 2)
        factor[:-1, :-1] = np.linalg.cholesky(np.linalg.inv(self.rough_information + prior_information))
        factor[-1, -1] = (1 + 2 * np.sum((sd / (sd**2 + 1 / self._information)) ** 2)) ** -0.5
        return factor

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.study.cluster_starts, axis=0)

    def _riskiest(self, fixed: Floats) -> Indices:
        starts = self.study.cluster_starts
        is_highest = fixed == np.maximum.reduceat(fixed, starts)[self._clusters]
        return np.maximum.reduceat(is_highest * np.arange(len(fixed)), starts)


def starting_values(study: Study, model: Model) -> Floats:
    return np.append(Likelihood(study.smoothed(), model).maximum().parameters, _FIRST_SD)


def invalid_share(study: Study, parameters: Floats) -> float:
    """The chance, averaged over clusters, that a normal intercept would take a log-binomial risk past 1."""
    highest = np.maximum.reduceat(study.matrix @ parameters[:-1], study.cluster_starts)
    return float(special.ndtr(highest / max(parameters[-1], _SMALLEST_SD)).mean())


def excess_clustering(study: Study, parameters: Floats) -> float:
    """A z statistic for cluster totals that vary more than the log-link model's intercepts allow."""
    variance = parameters[-1] ** 2
    risks = np.exp(np.minimum(study.matrix @ parameters[:-1] + variance / 2, 0))
    columns = np.column_stack([study.cases, study.totals * risks, study.totals * risks**2])
    observed, expected, squares = np.add.reduceat(columns, study.cluster_starts).T
    allowed = expected - squares + np.expm1(variance) * (expected**2 - squares)
    excess = (observed - expected) ** 2 - allowed
    return float(excess.sum() / np.sqrt(2 * allowed @ allowed + allowed.sum()))
