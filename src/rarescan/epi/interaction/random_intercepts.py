"""The likelihood with a normal intercept for each cluster (Correia 2018, equation 3).

Each intercept is written as centre + width * w, from a normal approximation to its distribution given the
parameters and the cluster's outcomes. Then w is close to standard normal whatever the parameters, which suits
Gauss-Hermite quadrature and the sampler alike. In the log-binomial model w is truncated where the cluster's
highest risk reaches 1.
"""

import numpy as np
from scipy import special

from rarescan.array_types import Floats
from rarescan.epi.interaction import intercepts_kernel as kernel
from rarescan.epi.interaction.likelihood import Likelihood, Maximum, maximize
from rarescan.epi.interaction.models import RiskModel, normal_rule
from rarescan.epi.interaction.study import Study

_FIRST_SD = 0.3
_MAX_SD = 20.0


class RandomIntercepts:
    """The last parameter is the standard deviation. Its sign is ignored, so that zero is no boundary."""

    def __init__(self, study: Study, model: RiskModel, parameters: Floats) -> None:
        assert study.clusters is not None
        self.study, self.model, self._clusters = study, model, study.clusters
        self._intercepts = np.zeros(len(study.cluster_starts))
        self._rule = normal_rule(21)
        if model.bounded:
            family = kernel.LOG_BINOMIAL
        elif model.link == "log":
            family = kernel.POISSON
        else:
            family = kernel.LOGISTIC
        bounds = np.append(study.cluster_starts, len(study.cells))
        self._data = family, np.ascontiguousarray(study.matrix), study.cases, study.totals, bounds
        self._scratch = np.empty((3, len(study.cells)))
        self.adapt(parameters)

    def adapt(self, parameters: Floats) -> None:
        """Make the normal approximation about the intercepts that are likeliest under `parameters`."""
        study, model = self.study, self.model
        fixed, variance = study.matrix @ parameters[:-1], max(abs(parameters[-1]), kernel.SMALLEST_SD) ** 2
        # At a risk of 1 the approximation would be infinitely narrow. It need not be exact, so risks are capped.
        highest = np.log(0.95) if model.bounded else np.inf
        for _ in range(30):
            predictor = np.minimum(fixed + self._intercepts[self._clusters], highest)
            weights = study.totals * model.information(model.risk(predictor))
            scores = model.terms(predictor, study.cases, study.totals)[1]
            self._information = self._sums(weights)
            evidence = self._sums(weights * predictor + scores)
            modes = (evidence - self._sums(weights * fixed)) / (self._information + 1 / variance)
            step = np.clip(modes - self._intercepts, -1, 1)
            self._intercepts += 0.7 * step
            if np.abs(step).max() < 1e-3:
                break
        loadings = self._sums(weights[:, None] * study.matrix)
        self._approximation = np.ascontiguousarray(np.column_stack([loadings, evidence, self._information]))
        shared = loadings.T / (self._information + 1 / variance) @ loadings
        self.rough_information = (study.matrix.T * weights) @ study.matrix - shared
        """On the coefficients, with the intercepts integrated out."""

    def joint(self, parameters: Floats, free: Floats, log_weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Sum the density of each cluster's outcomes and `free`, which is (clusters, points), over the points.

        Return its log, the gradient of that by the parameters, and the derivative by the last point.
        """
        values, by_free = np.empty(len(free)), np.empty(len(free))
        gradients = np.empty((len(free), len(parameters)))
        outputs = self._scratch, values, gradients, by_free
        kernel.cluster_terms(*self._data, self._approximation, parameters, free, log_weights, *outputs)
        return values, gradients, by_free

    def cluster_terms(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return each cluster's marginal log likelihood and its gradient."""
        points, weights = self._rule
        free = np.tile(points, (len(self._intercepts), 1))
        return self.joint(parameters, free, np.log(weights) + points**2 / 2)[:2]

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
            self._rule = normal_rule(21 if parameters[-1] < 1 else 61)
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


def starting_values(study: Study, model: RiskModel) -> Floats:
    return np.append(Likelihood(study.smoothed(), model).maximum().parameters, _FIRST_SD)


def invalid_share(study: Study, parameters: Floats) -> float:
    """The chance, averaged over clusters, that a normal intercept would take a log-binomial risk past 1."""
    highest = np.maximum.reduceat(study.matrix @ parameters[:-1], study.cluster_starts)
    return float(special.ndtr(highest / max(parameters[-1], kernel.SMALLEST_SD)).mean())


def excess_clustering(study: Study, parameters: Floats) -> float:
    """A z statistic for cluster totals that vary more than the log-link model's intercepts allow."""
    variance = parameters[-1] ** 2
    risks = np.exp(np.minimum(study.matrix @ parameters[:-1] + variance / 2, 0))
    columns = np.column_stack([study.cases, study.totals * risks, study.totals * risks**2])
    observed, expected, squares = np.add.reduceat(columns, study.cluster_starts).T
    allowed = expected - squares + np.expm1(variance) * (expected**2 - squares)
    excess = (observed - expected) ** 2 - allowed
    return float(excess.sum() / np.sqrt(2 * allowed @ allowed + allowed.sum()))
