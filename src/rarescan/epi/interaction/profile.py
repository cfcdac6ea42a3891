"""Profile likelihood intervals and likelihood ratio tests (Richardson and Kaufman 2009; Kuss et al. 2010).

Where the likelihood is only a working one (Poisson, or independence within clusters), the statistic is scaled
by the ratio of the model's variance to the sandwich variance (Royall and Tsou 2003).
"""

import math
from functools import partial

import numpy as np
from scipy import optimize

from rarescan.epi.interaction.fit import Fit
from rarescan.epi.interaction.intervals import delta_row, estimate_and_se, make_row
from rarescan.epi.interaction.likelihood import Likelihood, maximize
from rarescan.epi.interaction.measures import Measure
from rarescan.epi.result import Row

_UNBOUNDED_LOG = 15.0
"""A ratio that can move by e^15, over three millionfold, has no limit."""


class _NoMaximumError(Exception):
    pass


class _Profile:
    def __init__(self, measure: Measure, fit: Fit) -> None:
        assert fit.likelihood is not None and fit.inverse_information is not None
        self._measure, self._likelihood = measure, fit.likelihood
        self._factor = np.asarray(np.linalg.cholesky(fit.inverse_information), np.float64)
        self.estimate, self.se = estimate_and_se(measure, fit)
        model_se = float(np.linalg.norm(measure.working(fit.parameters)[1] @ self._factor))
        self._adjustment = model_se / self.se
        self._peak = fit.likelihood(fit.parameters)[0]
        self._solved = {self.estimate: (fit.parameters, 0.0)}

    def root(self, value: float, retries: int = 6) -> float:
        """The square root of the likelihood ratio statistic for a value on the working scale."""
        if value in self._solved:
            return self._solved[value][1]
        # Working outwards from the estimate keeps to the ridge that it lies on.
        inner = [known for known in self._solved if (known - value) * (known - self.estimate) <= 0]
        nearest = min(inner, key=lambda known: abs(known - value))
        found = maximize(
            self._likelihood,
            self._solved[nearest][0],
            self._factor,
            zero=partial(self._measure.excess, value=value),
            valid=self._likelihood if isinstance(self._likelihood, Likelihood) else None,
        )
        if found is None:
            if not retries:
                raise _NoMaximumError
            self.root((nearest + value) / 2, retries - 1)
            return self.root(value, retries - 1)
        root = self._adjustment * math.sqrt(2 * max(self._peak - self._likelihood(found)[0], 0))
        self._solved[value] = found, root
        return root

    def limit(self, critical: float, side: int) -> float:
        def gap(distance: float) -> float:
            return self.root(self.estimate + side * distance) - critical

        inside, distance = 0.0, min(critical * self.se / 2, 1.0 if self._measure.log else math.inf)
        furthest = max(_UNBOUNDED_LOG, 5 * self.se) if self._measure.log else 1e6 * self.se
        try:
            while (short := gap(distance)) < 0:
                if distance > min(furthest, 300 if self._measure.log else math.inf):
                    return side * math.inf
                # The root is nearly linear in the distance: aim just past the limit.
                inside, distance = distance, distance * min(2.5, 1.03 * critical / (critical + short + 1e-9))
            return self.estimate + side * optimize.brentq(
                gap, inside, distance, xtol=1e-5 * min(self.se, distance)
            )
        except _NoMaximumError:
            return math.nan


def profile_row(measure: Measure, fit: Fit, level: float) -> Row:
    """A limit or p-value that could not be found is NaN; a limit that does not exist is infinite."""
    if math.isnan(estimate_and_se(measure, fit)[1]):
        return delta_row(measure, fit, level)
    profile, critical = _Profile(measure, fit), fit.critical_value(level)
    limits = profile.limit(critical, -1), profile.limit(critical, 1)
    try:
        statistic = profile.root(0.0)
    except _NoMaximumError:
        statistic = math.nan
    return make_row(measure, fit, profile.se, limits, statistic)
