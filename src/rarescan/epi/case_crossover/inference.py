"""Rate ratios with their intervals, for the terms and along the splines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from rarescan.array_types import Floats
from rarescan.epi.case_crossover.terms import Study
from rarescan.epi.result import Row, tidy_table
from rarescan.epi.sampler import posterior_row

_SCALE = "rate ratio"


@dataclass(frozen=True)
class Ratios:
    """Log ratios, which are NaN where there is no finite estimate, or posterior draws of them."""

    estimates: Floats
    covariance: Floats
    level: float
    freedom: float = np.inf
    draws: Floats | None = None
    hpd: bool = False

    def table(self, study: Study) -> pd.DataFrame:
        rows = [
            Row(term.name, np.nan, scale=_SCALE)
            if term.aliased
            else self._row(term.name, [index], np.ones(1))
            for index, term in enumerate(study.terms)
        ]
        increments = [term.per for term in study.terms]
        table = tidy_table(rows)
        return table.assign(per=increments) if any(per > 0 and per != 1 for per in increments) else table

    def curves(self, study: Study) -> dict[str, pd.DataFrame]:
        """Return the curve of each spline that kept all its terms."""
        curves = {}
        estimated = {term.name for term in study.terms if not term.aliased}
        for spline in study.splines:
            if not set(spline.terms) <= estimated:
                continue
            columns = [study.names.index(term) for term in spline.terms]
            values = np.union1d(np.linspace(spline.knots[0], spline.knots[-1], 100), spline.knots)
            table = tidy_table(self._row("", columns, weights) for weights in spline.basis(values))
            curves[spline.name] = table.assign(value=values)[["value", "estimate", "lower", "upper"]]
        return curves

    def _row(self, term: str, columns: Sequence[int], weights: Floats) -> Row:
        if self.draws is not None:
            draws = self.draws[:, columns] @ weights
            return posterior_row(term, draws, _SCALE, level=self.level, log=True, hpd=self.hpd)
        estimate = self.estimates[columns] @ weights
        se = float(np.sqrt(weights @ self.covariance[np.ix_(columns, columns)] @ weights))
        half_width = special.stdtrit(self.freedom, (1 + self.level) / 2) * se
        p = 2 * special.stdtr(self.freedom, -abs(estimate) / se) if se > 0 else np.nan
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp([estimate, estimate - half_width, estimate + half_width])
        return Row(term, ratio, se, lower, upper, p, _SCALE)
