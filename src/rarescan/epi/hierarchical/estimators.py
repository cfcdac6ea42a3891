"""The separate, full and hierarchical models of Correia (2018, chapter 1), on arrays.

With X the exposures and Z their classes, the hierarchical model has effects beta = Z pi + tau u, where the
class effects pi have no prior and u is standard normal. Written so, it holds at tau = 0 too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from rarescan.array_types import Floats
from rarescan.epi.penalized import Estimates, fit_penalized, split_space


@dataclass(frozen=True)
class Effects:
    """Estimates and standard errors, NaN where none is finite."""

    estimates: Floats
    errors: Floats
    freedom: Floats
    """Degrees of freedom of each estimate's t distribution; infinite for a binary outcome."""
    converged: bool


@dataclass(frozen=True)
class _Fit:
    estimates: Estimates
    freedom: float
    log_evidence: float
    converged: bool = True


class ExposureModels:
    """The models of one outcome.

    `adjusters` holds the intercept and the standardised covariates. `membership` is Z, with a row an exposure.
    """

    def __init__(
        self, outcome: Floats, adjusters: Floats, exposures: Floats, membership: Floats, *, binary: bool
    ) -> None:
        self._binary, self._membership = binary, membership
        self._rows, self._adjusters = len(outcome), adjusters.shape[1]
        # Centring the exposures changes only the intercept.
        self._columns = np.column_stack([adjusters, exposures - exposures.mean(axis=0)])
        constant = np.flatnonzero(np.ptp(exposures, axis=0) == 0)
        self._columns[:, self._adjusters + constant] = 0  # Centring may have left rounding error.
        self._spreads = self._columns[:, self._adjusters :].std(axis=0)
        self._outcome = outcome
        self.tau2_unit = 1.0
        """A value of tau^2 that is large for the data's units."""
        if not binary:
            # Least squares needs only cross products. The triangle of a QR has the same ones in far fewer rows.
            both = np.column_stack([self._columns, outcome - outcome.mean()])
            triangle = np.asarray(np.linalg.qr(both, mode="r"))
            self._columns, self._outcome = triangle[:, :-1], triangle[:, -1]
            self.tau2_unit = float(outcome.var())
        if self._spreads.any():
            self.tau2_unit /= 4 * float(self._spreads.max()) ** 2

    def separate(self) -> Effects:
        """Fit a model for each exposure."""
        each = [self._ordinary([exposure]) for exposure in range(len(self._membership))]
        return Effects(
            np.concatenate([effects.estimates for effects in each]),
            np.concatenate([effects.errors for effects in each]),
            np.concatenate([effects.freedom for effects in each]),
            all(effects.converged for effects in each),
        )

    def full(self) -> Effects:
        """Fit one model of all exposures."""
        return self._ordinary(list(range(len(self._membership))))

    def hierarchical(self, tau2: float) -> Effects:
        """Return the effects of the exposures, followed by those of the classes."""
        fit, effects = self._hierarchical(tau2)
        classes = self._membership.shape[1]
        return self._effects(
            fit, np.vstack([effects, self._class_scales[:, None] * np.eye(classes, effects.shape[1])])
        )

    def estimate_tau2(self, level: float) -> tuple[float, float, float]:
        """Return the tau^2 of greatest restricted likelihood, and its profile-likelihood limits.

        The estimate is NaN if the data say nothing about tau^2, and infinite if the likelihood never falls.
        """

        def evidence(tau: float) -> float:
            return self._hierarchical(self.tau2_unit * tau**2)[0].log_evidence

        # The likelihood can have a mode at zero and another inside, so a grid comes first.
        grid = np.r_[0.0, np.geomspace(0.003, 100, 12)]
        evidences = np.array([evidence(tau) for tau in grid])
        if np.ptp(evidences) < 1e-6:
            return np.nan, np.nan, np.nan
        best = int(evidences.argmax())
        if best == len(grid) - 1:
            return np.inf, np.nan, np.inf
        bounds = grid[max(best - 1, 0)], grid[best + 1]
        found = optimize.minimize_scalar(
            lambda tau: -evidence(tau), bounds=bounds, options={"xatol": 1e-5 * bounds[1]}
        )
        tau, peak = (float(found.x), -found.fun) if -found.fun > evidences[0] + 1e-8 else (0.0, evidences[0])

        cut = peak - special.chdtri(1, 1 - level) / 2
        grid, evidences = np.r_[grid, tau], np.r_[evidences, peak]
        inside = grid[evidences >= cut]
        below, above = grid[grid < inside.min()], grid[grid > inside.max()]
        lower = _crossing(evidence, cut, below.max(), inside.min()) if len(below) else 0.0
        upper = _crossing(evidence, cut, inside.max(), above.min()) if len(above) else np.inf
        return self.tau2_unit * tau**2, self.tau2_unit * lower**2, self.tau2_unit * upper**2

    @property
    def _class_scales(self) -> Floats:
        largest = (self._membership * self._spreads[:, None]).max(axis=0)
        return 1 / np.where(largest > 0, largest, 1.0)

    def _ordinary(self, chosen: list[int]) -> Effects:
        scales = 1 / np.where(self._spreads > 0, self._spreads, 1.0)[chosen]
        exposures = self._columns[:, self._adjusters + np.array(chosen)] * scales
        return self._effects(self._fit(exposures, np.zeros(len(chosen))), np.diag(scales))

    def _hierarchical(self, tau2: float) -> tuple[_Fit, Floats]:
        """Return the fit, and the matrix that turns its class and residual coefficients into effects."""
        count, classes = self._membership.shape
        effects = np.column_stack([self._membership * self._class_scales, np.sqrt(tau2) * np.eye(count)])
        ridge = np.r_[np.zeros(classes), np.ones(count)]
        return self._fit(self._columns[:, self._adjusters :] @ effects, ridge), effects

    def _fit(self, exposures: Floats, ridge: Floats) -> _Fit:
        design = np.column_stack([self._columns[:, : self._adjusters], exposures])
        ridge = np.r_[np.zeros(self._adjusters), ridge]
        if not self._binary:
            return _fit_linear(design, self._outcome, ridge, self._rows)
        start = np.zeros(len(ridge))
        start[0] = special.logit(self._outcome.mean())
        fit = fit_penalized(design, self._outcome, "logistic", ridge=ridge, start=start)
        return _Fit(fit, np.inf, fit.log_evidence, fit.converged)

    def _effects(self, fit: _Fit, contrasts: Floats) -> Effects:
        estimates, errors = fit.estimates.combine(np.pad(contrasts, ((0, 0), (self._adjusters, 0))))
        if not fit.converged:
            estimates = errors = np.full(len(contrasts), np.nan)
        return Effects(estimates, errors, np.full(len(contrasts), fit.freedom), fit.converged)


def _crossing(function: Callable[[float], float], target: float, low: float, high: float) -> float:
    return optimize.brentq(lambda value: function(value) - target, low, high, rtol=1e-4)


def _fit_linear(design: Floats, outcome: Floats, ridge: Floats, rows: int) -> _Fit:
    """Fit a linear mixed model, with the residual variance by REML. The ridge is 0s, then 1s for random terms."""
    fixed, random = design[:, ridge == 0], design[:, ridge > 0]
    basis, unknown = split_space(fixed.T @ fixed)
    span = fixed @ basis
    residuals, beyond = outcome - span @ (span.T @ outcome), random - span @ (span.T @ random)
    # Along these directions the residuals are independent, with variances sigma^2 + added.
    directions, lengths, rotation = np.linalg.svd(beyond, full_matrices=False)
    real = lengths > 1e-7 * np.linalg.norm(random)
    directions, lengths, rotation = directions[:, real], lengths[real], rotation[real]
    along, added = directions.T @ residuals, lengths**2
    unexplained = float(np.sum((residuals - directions @ along) ** 2))
    freedom = rows - basis.shape[1] - len(added)
    if freedom < 1 or unexplained < 1e-18 * (outcome @ outcome):
        nothing = Estimates(np.zeros(len(ridge)), np.eye(len(ridge)), np.eye(len(ridge)))
        return _Fit(nothing, 1, -np.inf, converged=False)

    def deviance(log_variance: float) -> float:
        totals = np.exp(log_variance) + added
        spread = np.sum(np.log(totals) + along**2 / totals)
        return float(freedom * log_variance + unexplained * np.exp(-log_variance) + spread)

    lowest, highest = unexplained / (freedom + len(added)), (unexplained + along @ along) / freedom
    log_variance = np.log(lowest)
    if len(added):
        log_variance = optimize.minimize_scalar(
            deviance, bounds=np.log([lowest, highest]), options={"xatol": 1e-9}
        ).x
    variance = np.exp(log_variance)

    # The random terms first; given them, the fixed ones are least squares.
    shrunk = rotation.T @ (lengths * along / (added + variance))
    spread = np.eye(len(shrunk)) - (rotation.T * (added / (added + variance))) @ rotation
    carried = np.vstack([-basis @ (span.T @ random), np.eye(len(shrunk))])
    padded = ((0, len(shrunk)), (0, 0))
    basis, unknown = np.pad(basis, padded), np.pad(unknown, padded)
    estimates = Estimates(
        basis @ (span.T @ outcome) + carried @ shrunk,
        variance * basis @ basis.T + carried @ spread @ carried.T,
        unknown,
    )
    return _Fit(estimates, freedom, -deviance(log_variance) / 2)
