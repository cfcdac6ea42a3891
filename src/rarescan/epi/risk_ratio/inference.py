"""Intervals and tests from the sandwich, and the cases in which it cannot be trusted."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarescan.array_types import Flags, Floats, Ints
from rarescan.epi.gee import Equations
from rarescan.epi.result import Row
from rarescan.epi.risk_ratio.data import RiskData

FEWEST_CLUSTERS = 4
_FEW_CLUSTERS = 20


def effective_clusters(equations: Equations, contrasts: Floats) -> Floats:
    """Return for each contrast how many clusters of equal weight its variance is worth.

    If few clusters are exposed, it is about their number, however large the study.
    """
    shares = equations.clusters.sums(
        (equations.weights @ np.linalg.solve(equations.bread.T, contrasts.T)) ** 2
    )
    return shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)


def judge_support(
    terms: NDArray[np.str_], support: Floats, unit: str, small_sample: bool
) -> tuple[Flags, list[str]]:
    """Return which terms get no standard error, given their `effective_clusters`, and the warnings."""
    withheld = support < FEWEST_CLUSTERS - 1e-6
    weak = ~withheld & (support < _FEW_CLUSTERS / (2 if small_sample else 1) - 1e-6)
    warnings = []
    if withheld.any():
        warnings.append(
            f"No interval or p-value for {', '.join(terms[withheld])}: in effect fewer than {FEWEST_CLUSTERS}"
            f" {unit} decide the estimate, too few for a sandwich variance."
        )
    if weak.any():
        listed = ", ".join(
            f"{term} ({count:.0f})" for term, count in zip(terms[weak], support[weak], strict=True)
        )
        advice = "" if small_sample else " --small-sample widens them."
        warnings.append(f"In effect few {unit} decide {listed}, so intervals may be too narrow.{advice}")
    return withheld, warnings


def one_sided_groups(data: RiskData) -> list[str]:
    """Name each category, and each value of a two-valued covariate, whose rows all have the same outcome."""
    warnings = []
    for name in dict.fromkeys(data.design.sources[1:]):
        variable = data.columns.variables.get(name)
        if variable is None or (
            data.visit is not None and len(data.baseline_terms) > 1 and name == data.visit.name
        ):
            continue
        values, group_of = np.unique(variable.values, return_inverse=True)
        if variable.levels is not None or len(values) == 2:
            labels = [f"{name}={label}" for label in variable.levels or [f"{value:g}" for value in values]]
            warnings += _one_sided(labels, group_of, data.outcome)
    return _one_sided(list(data.baseline_terms), data.baseline_of, data.outcome) + warnings


def _one_sided(labels: list[str], group_of: Ints, outcome: Floats) -> list[str]:
    risks = np.bincount(group_of, outcome) / np.bincount(group_of)
    causes = {
        0.0: "no cases.",
        1.0: "only cases, so the sandwich sees no variance there and intervals are too narrow.",
    }
    return [
        f"{label} has {causes[risk]}" for label, risk in zip(labels, risks, strict=True) if risk in causes
    ]


def ratio_row(term: str, estimate: float, se: float, *, baseline: bool, level: float, freedom: float) -> Row:
    """Return the row of a log estimate, by Student's t with `freedom` degrees of freedom, which may be infinite."""
    half_width = special.stdtrit(freedom, (1 + level) / 2) * se
    p = np.nan if baseline else 2 * special.stdtr(freedom, -abs(estimate) / se)
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([estimate, estimate - half_width, estimate + half_width])
    return Row(term, ratio, se, lower, upper, p, "risk" if baseline else "risk ratio")
