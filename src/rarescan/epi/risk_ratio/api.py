"""Risk ratios from a table with a row an observation."""

from collections.abc import Sequence
from typing import Literal, Unpack, get_args

import numpy as np
import pandas as pd

from rarescan.epi.checks import as_names, check_choice, check_count, check_fraction
from rarescan.epi.columns import DEFAULT_OPTIONS, TableOptions, TableSource
from rarescan.epi.gee_correlation import (
    STRUCTURES,
    Autoregressive,
    Independence,
    Unstructured,
    sort_into_clusters,
)
from rarescan.epi.keywords import EstimatorKeywords, estimator
from rarescan.epi.penalized import estimable, fit_penalized, split_space
from rarescan.epi.result import tidy_table
from rarescan.epi.risk_ratio.data import RiskData, load_risk_data
from rarescan.epi.risk_ratio.estimators import HIGHEST_PLUG_IN_RISK, Method, RiskFit, fit_risks
from rarescan.epi.risk_ratio.inference import effective_clusters, judge_support, one_sided_groups, ratio_row
from rarescan.epi.risk_ratio.result import RiskRatioResult
from rarescan.errors import InputError

Correlation = Literal["exchangeable", "autoregressive", "unstructured", "independence"]

_MAX_DEGREE = 12
_TITLES = {
    "efficient": "the efficient estimator",
    "bounded": "the efficient estimator with bounded risks",
    "independent": "the independent-data estimator",
    "poisson": "modified Poisson regression",
    "log-binomial": "log-binomial regression",
}
_FAILURES = {
    "boundary": "The log-binomial fit ran into the boundary, where a fitted risk is 1, and has no valid estimate."
    " Use --method bounded.",
    "not converged": "No root of the estimating equations was found. Try --correlation independence,"
    " --method poisson or fewer covariates.",
}


@estimator
def fit_risk_ratio(
    data: TableSource,
    *,
    outcome: str,
    covariates: str | Sequence[str],
    cluster: str | None = None,
    method: Method = "efficient",
    correlation: Correlation | None = None,
    visit: str | None = None,
    baseline_by_visit: bool = False,
    small_sample: bool = False,
    degree: int | None = None,
    level: float = 0.95,
    table_options: TableOptions = DEFAULT_OPTIONS,
    **shared: Unpack[EstimatorKeywords],
) -> RiskRatioResult:
    """Estimate the risk ratio of each covariate, adjusted for the others (Cefalu and Tchetgen Tchetgen 2013).

    This is `rarescan epi risk-ratio`. See docs/epi/risk-ratio.md.

    Parameters
    ----------
    data
        A file or a DataFrame, with a row for each person or visit.
    outcome
        A binary column.
    covariates
        The columns that each get a risk ratio.
    cluster
        Rows with the same value in this column may be correlated.
    method : {"efficient", "bounded", "independent", "poisson", "log-binomial"}
        The estimator. "efficient" turns to "bounded" if a fitted risk nears 1.
    correlation : {"exchangeable", "autoregressive", "unstructured", "independence"}
        Working correlation within a cluster. With `cluster`, the first is the default.
    visit
        The column of times, for autoregressive and unstructured correlation and for `baseline_by_visit`.
    baseline_by_visit
        Give each visit its own baseline risk.
    small_sample
        Use the covariance of Mancl and DeRouen (2001), with Student's t, for few clusters.
    degree
        Degree of the polynomial that bounds the risks. By default, the sixth root of the number of clusters.
    level
        Coverage of the intervals.
    table_options
        The table keywords as one object. A keyword overrides it.

    Returns
    -------
    RiskRatioResult
        The risk ratios in `table`, with their `covariance` and the working `correlation`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rarescan
    >>> rng = np.random.default_rng(1)
    >>> trial = pd.DataFrame({"clinic": np.arange(600) // 10, "treated": np.arange(600) % 2})
    >>> trial["well"] = rng.binomial(1, 0.4 * 1.5 ** trial["treated"])
    >>> result = rarescan.fit_risk_ratio(trial, outcome="well", covariates="treated", cluster="clinic")
    >>> ratios = result.table
    """
    covariates = as_names(covariates)
    structure = correlation or (
        "independence" if cluster is None or method == "independent" else "exchangeable"
    )
    check_fraction("--level", level)
    _check_options(covariates, cluster, method, structure, visit, baseline_by_visit, degree)
    loaded = load_risk_data(
        data,
        outcome=outcome,
        covariates=covariates,
        cluster=cluster,
        visit=visit,
        correlation=structure,
        baseline_by_visit=baseline_by_visit,
        options=table_options,
    )
    unit = "rows" if cluster is None else "clusters"
    fit, working, contrasts = _fit(loaded, method, structure, degree, unit)
    equations, converged = fit.gee.equations, fit.gee.status == "converged"
    terms, known = np.array(loaded.terms), ~np.isnan(contrasts[:, 0])
    baselines = len(loaded.baseline_terms)

    warnings = [*loaded.columns.warnings, *loaded.design.warnings, *one_sided_groups(loaded)]
    if not known.all():
        warnings.append(
            f"No finite estimate for {', '.join(terms[~known])}: the fitted risk is 0 in"
            f" {len(loaded.outcome) - len(fit.gee.means):,} rows. The other terms are estimated without them."
        )
    estimates, covariance = np.full(len(terms), np.nan), np.full((len(terms), len(terms)), np.nan)
    if converged:
        estimates = contrasts @ fit.gee.coefficients
        covariance = contrasts @ equations.sandwich(small_sample=small_sample) @ contrasts.T
        support = effective_clusters(equations, contrasts)
        withheld, support_warnings = judge_support(terms, support, unit, small_sample)
        covariance[withheld] = covariance[:, withheld] = np.nan
        warnings += support_warnings + _fit_warnings(fit, working, method)
    else:
        warnings.append(_FAILURES[fit.gee.status])
    freedom = len(working.clusters) - contrasts.shape[1] if small_sample else np.inf
    rows = [
        ratio_row(term, estimate, se, baseline=index < baselines, level=level, freedom=freedom)
        for index, (term, estimate, se) in enumerate(
            zip(loaded.terms, estimates, np.sqrt(np.diag(covariance)), strict=True)
        )
    ]

    notes = [_describe_sample(loaded, cluster), *loaded.columns.notes]
    # With a baseline for each visit, the first note names a reference visit that the table does not have.
    notes += loaded.design.notes[1:] if baselines > 1 else loaded.design.notes
    if converged:
        notes += _describe_fit(fit, working, structure, loaded, freedom)
    ran = "bounded" if method == "efficient" and fit.degree is not None else method
    return RiskRatioResult(
        title=f"Risk ratios for {outcome} by {_TITLES[ran]}",
        table=tidy_table(rows),
        level=level,
        converged=converged,
        notes=tuple(notes),
        warnings=tuple(warnings),
        method=ran,
        n=len(loaded.outcome),
        clusters=int(loaded.cluster_of.max()) + 1,
        covariance=pd.DataFrame(covariance, index=loaded.terms, columns=loaded.terms),
        correlation=_labelled(working, loaded),
        dispersion=fit.gee.dispersion,
        max_fitted_risk=float(fit.gee.means.max()),
    )


def _check_options(
    covariates: list[str],
    cluster: str | None,
    method: str,
    structure: str,
    visit: str | None,
    baseline_by_visit: bool,
    degree: int | None,
) -> None:
    check_choice("--method", method, get_args(Method))
    check_choice("--correlation", structure, STRUCTURES)
    if not covariates:
        raise InputError("--covariates must name at least one column")
    if structure != "independence" and cluster is None:
        raise InputError(f"--correlation {structure} needs --cluster")
    if structure != "independence" and method == "independent":
        raise InputError(f"--method independent has no {structure} correlation; use --method efficient")
    if baseline_by_visit and visit is None:
        raise InputError("--baseline-by-visit needs --visit")
    if degree is not None:
        check_count("--degree", degree, 1)
        if degree > _MAX_DEGREE:
            raise InputError(f"--degree must be at most {_MAX_DEGREE}, not {degree}")
        if method in ("poisson", "log-binomial"):
            raise InputError(f"--degree has no meaning for --method {method}")


def _fit(
    data: RiskData, method: Method, structure: str, degree: int | None, unit: str
) -> tuple[RiskFit, Independence, np.ndarray]:
    """Return the fit, its correlation, and each term as a combination of its coefficients (NaN if it is none)."""
    matrix, to_user_units = data.design.standardized()
    # Where a risk ratio is 0 the sandwich would stay finite, and give any p-value however small.
    start = np.r_[np.log(data.outcome.mean()), np.zeros(matrix.shape[1] - 1)]
    poisson = fit_penalized(matrix, data.outcome, "poisson", start=start)
    kept = np.flatnonzero(poisson.informative)
    if data.outcome[kept].all():
        raise InputError(f"{data.columns.table.source}: the covariates predict the outcome exactly")
    times = _times(data)
    order, clusters = sort_into_clusters(data.cluster_of[kept], times[kept])
    kept = kept[order]
    gram = matrix[kept].T @ matrix[kept] / len(kept)
    basis, null_space = split_space(gram)
    if len(clusters) <= basis.shape[1]:
        raise InputError(
            f"{data.columns.table.source}: a sandwich variance for {basis.shape[1]} coefficients needs more"
            f" {unit} than that, and there are {len(clusters)}"
        )
    working = STRUCTURES[structure](clusters)
    fit = fit_risks(
        matrix[kept] @ basis,
        data.outcome[kept],
        np.unique(data.baseline_of[kept], return_inverse=True)[1],
        working,
        method=method,
        start=basis.T @ gram @ poisson.coefficients,
        degree=degree,
    )
    contrasts = data.contrasts @ to_user_units
    return fit, working, np.where(estimable(contrasts, null_space)[:, None], contrasts @ basis, np.nan)


def _times(data: RiskData) -> np.ndarray:
    """Return the visits or, without them, each row's place in its cluster from 1."""
    if data.visit is not None:
        return data.visit.values
    order, clusters = sort_into_clusters(data.cluster_of)
    return 1 + clusters.times[np.argsort(order)]


def _labelled(working: Independence, data: RiskData) -> float | pd.DataFrame:
    if not isinstance(working, Unstructured):
        return float(working.parameter)
    levels = data.visit.levels if data.visit is not None else None
    labels = [levels[int(visit)] if levels else f"{visit:.15g}" for visit in working.visits]
    return pd.DataFrame(working.parameter, index=labels, columns=labels)


def _describe_sample(data: RiskData, cluster: str | None) -> str:
    counted = f"{len(data.outcome):,} rows"
    if cluster is None:
        return f"{counted}, taken as independent."
    sizes = np.bincount(data.cluster_of)
    span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if np.ptp(sizes) else "")
    return f"{counted} in {len(sizes):,} clusters ({cluster}) of size {span}."


def _describe_fit(
    fit: RiskFit, working: Independence, structure: str, data: RiskData, freedom: float
) -> list[str]:
    described = structure
    if structure in ("exchangeable", "autoregressive"):
        described += f", {working.parameter:.3f}"
    if isinstance(working, Autoregressive):
        described += f" at a lag of {working.unit:g}"
    notes = [f"Working correlation: {described}. Dispersion: {fit.gee.dispersion:.3f}."]
    if data.visit is None and structure in ("autoregressive", "unstructured"):
        notes.append("Without --visit, a cluster's complete rows are its visits, in the order of the table.")
    if fit.degree is not None:
        notes.append(f"Working risks are bounded by a logistic polynomial of degree {fit.degree}.")
    correction = f" with Mancl and DeRouen's correction; t with {freedom:,} degrees of freedom"
    return [
        *notes,
        f"Sandwich standard errors{correction if np.isfinite(freedom) else ''}, on the log scale.",
    ]


def _fit_warnings(fit: RiskFit, working: Independence, method: str) -> list[str]:
    warnings = []
    if fit.degree is not None and method != "bounded":
        warnings.append(f"A plug-in risk is {fit.highest_plug_in_risk:.3f}, so the bounded form was used.")
    if above := int((fit.gee.means > 1 + 1e-6).sum()):
        warnings.append(
            f"The fitted risk is above 1 in {above:,} rows (up to {fit.gee.means.max():.2f}): constant risk"
            " ratios may not describe those at highest risk."
        )
    if fit.degree is not None and fit.highest_plug_in_risk > HIGHEST_PLUG_IN_RISK:
        warnings.append(
            "With risks near 1 these intervals tend to be too narrow. Compare those of --method poisson."
        )
    if working.restrained:
        warnings.append(
            "The estimated correlation was out of range and was pulled in. That costs only efficiency."
        )
    return warnings
