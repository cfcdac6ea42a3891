"""The 13 tests of interaction in Table 1 of Delaney (2015), in that order."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np
import pandas as pd

from rarescan.epi.interaction.fit import Fit, fit_study
from rarescan.epi.interaction.intervals import delta_row, estimate_and_se
from rarescan.epi.interaction.measures import Linear, Measure, additive_measures, cell_ratio
from rarescan.epi.interaction.models import CONTRAST, MODELS, RiskModel
from rarescan.epi.interaction.options import Options
from rarescan.epi.interaction.profile import profile_row
from rarescan.epi.interaction.study import Study
from rarescan.epi.result import Row, tidy_table


@dataclass(frozen=True)
class InteractionTest:
    name: str
    model: str
    quantity: Literal["product", "IC", "RERI", "IC - R00", "both ratios"]
    null: float
    """The quantity's value, as it is reported, at the edge of the null hypothesis."""
    likelihood_ratio: bool = False

    @property
    def two_sided(self) -> bool:
        return self.quantity in ("product", "IC")

    @property
    def alternative(self) -> str:
        return f"{self.quantity} {'!=' if self.two_sided else '>'} {self.null:g}"

    def threshold(self, alpha: float) -> float:
        """A one-sided test rejects when the lower limit of the two-sided interval is above the null."""
        return alpha if self.two_sided else alpha / 2


TESTS = (
    InteractionTest("product-logistic", "logistic", "product", 1),
    InteractionTest("product-log-binomial", "log-binomial", "product", 1),
    InteractionTest("ic-linear-risk", "linear-risk", "IC", 0),
    InteractionTest("reri-linear-odds-lr", "linear-odds", "RERI", 0, likelihood_ratio=True),
    InteractionTest("reri-logistic", "logistic", "RERI", 0),
    InteractionTest("reri-logistic-lr", "logistic", "RERI", 0, likelihood_ratio=True),
    InteractionTest("reri-log-binomial", "log-binomial", "RERI", 0),
    InteractionTest("reri-log-binomial-lr", "log-binomial", "RERI", 0, likelihood_ratio=True),
    InteractionTest("reri-poisson", "poisson", "RERI", 0),
    InteractionTest("reri-poisson-lr", "poisson", "RERI", 0, likelihood_ratio=True),
    InteractionTest("sufficient-linear-risk", "linear-risk", "IC - R00", 0),
    InteractionTest("sufficient-reri", "log-binomial", "RERI", 1),
    InteractionTest("sufficient-joint", "log-binomial", "both ratios", 2),
)


def run_tests(study: Study, options: Options) -> pd.DataFrame:
    """Return a tidy table with `alternative` and `result`. Clusters are allowed for by GEE."""

    @cache
    def fitted(model: str, interval: str) -> Fit:
        correlation = None if interval == "profile" else options.correlation
        settings = Options(
            model=model, interval=interval, clustered=options.clustered, correlation=correlation
        )
        return fit_study(study, replace(settings, small_sample=options.small_sample))

    rows, results = [], []
    for test in TESTS:
        if options.case_control and MODELS[test.model].link != "logit":
            rows.append(Row(test.name, math.nan))
            results.append("needs risks")
            continue
        fit = fitted(test.model, "profile" if test.likelihood_ratio and options.clustered else "delta")
        row = _run(test, fit, options.level) if fit.status == "converged" else Row("", math.nan)
        rows.append(row._replace(term=test.name))
        if fit.equations is not None and math.isnan(row.se):
            results.append("too few clusters")
        elif math.isnan(row.p):
            results.append("not converged" if fit.status == "converged" else fit.status)
        else:
            results.append("rejects" if row.p < test.threshold(1 - options.level) else "does not reject")
    return tidy_table(rows).assign(alternative=[test.alternative for test in TESTS], result=results)


def _run(test: InteractionTest, fit: Fit, level: float) -> Row:
    rows = []
    for measure in _measures(test, MODELS[test.model], len(fit.parameters)):
        row = (profile_row if test.likelihood_ratio else delta_row)(measure, fit, level)
        if test.likelihood_ratio:
            row = row._replace(p=row.p / 2 if row.estimate > test.null else 1 - row.p / 2)
        elif not test.two_sided:
            estimate, se = estimate_and_se(measure, fit)
            row = row._replace(
                p=fit.tail((estimate - (math.log(test.null) if measure.log else test.null)) / se)
            )
        rows.append(row)
    # Two inequalities must both be shown, so the weaker decides, and no allowance is needed (Berger 1982).
    return max(rows, key=lambda row: math.inf if math.isnan(row.p) else row.p)


def _measures(test: InteractionTest, model: RiskModel, size: int) -> list[Measure]:
    if test.quantity == "RERI":
        return [additive_measures(model).reri]
    if test.quantity == "product":
        return [cell_ratio("", model, size, [3, 0], [1, 2])]
    if test.quantity == "both ratios":
        return [cell_ratio("", model, size, [3], [single]) for single in (1, 2)]
    weights = np.pad(CONTRAST, (0, size - 4))
    if test.quantity == "IC - R00":
        weights[0] -= 1
    return [Linear("", "risk difference", False, weights)]
