"""Rate ratios of short-term exposures, from daily counts or dated events."""

import datetime
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from rarescan.epi.case_crossover import cautions
from rarescan.epi.case_crossover.conditional import (
    ConditionalFit,
    Dispersion,
    estimate_dispersion,
    expected_counts,
    fit_conditional,
)
from rarescan.epi.case_crossover.days import Days, load_days
from rarescan.epi.case_crossover.inference import Ratios
from rarescan.epi.case_crossover.options import (
    Method,
    ModelName,
    ReferentDesign,
    Referents,
    read_design,
    read_method,
    read_period,
)
from rarescan.epi.case_crossover.priors import Numbers, read_beliefs
from rarescan.epi.case_crossover.result import CaseCrossoverResult
from rarescan.epi.case_crossover.settings import Setting, read_predictors
from rarescan.epi.case_crossover.terms import Study, build_study
from rarescan.epi.checks import as_names, check_count, check_fraction, import_extra
from rarescan.epi.columns import DEFAULT_OPTIONS, TableOptions, TableSource
from rarescan.epi.keywords import EstimatorKeywords, estimator
from rarescan.errors import InputError
from rarescan.io.tables.dates import DateFormat, format_day

_TITLES = {
    "conditional": "the conditional likelihood",
    "log-linear": "the equivalent log-linear model",
    "full-day": "the full likelihood with day intercepts",
    "full-person": "the full likelihood with person intercepts",
    "full-both": "the full likelihood with person and day intercepts",
}


@estimator
def fit_case_crossover(
    data: TableSource,
    *,
    date: str,
    exposure: str | Sequence[str],
    outcome: str | None = None,
    covariates: str | Sequence[str] = (),
    daily: "TableSource | None" = None,
    daily_date: str | None = None,
    series: str | None = None,
    date_format: DateFormat | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    lag: Setting = (),
    per: Setting = (),
    spline: Setting = (),
    referents: Referents = "time-stratified",
    offsets: Numbers | None = None,
    model: ModelName = "conditional",
    overdispersion: bool | None = None,
    bayes: bool = False,
    prior: Numbers | None = None,
    history: Sequence[Numbers] = (),
    history_weight: float | Numbers | None = None,
    concentration_prior: Numbers | None = None,
    draws: int = 1000,
    hpd: bool = False,
    seed: int = 0,
    level: float = 0.95,
    table_options: TableOptions = DEFAULT_OPTIONS,
    **shared: Unpack[EstimatorKeywords],
) -> CaseCrossoverResult:
    """Compare the exposure on each event's day with that on its referent days (Li 2013, chapter 3).

    This is `rarescan epi case-crossover`. See docs/epi/case-crossover.md.

    Parameters
    ----------
    data
        A file or a DataFrame, with a row for each day, or for each event.
    date
        The column of dates.
    exposure
        One column or several.
    outcome
        The number of events on each day, where `data` has a row a day.
    covariates
        Columns to adjust for.
    daily
        Exposures and covariates by day, where `data` has a row an event.
    daily_date
        The dates of `daily`, if their column has another name than `date`.
    series
        The column that tells apart places or people with exposures of their own.
    date_format : {"dmy", "mdy", "ymd", "excel", "sas", "stata", "r"}
        The order in ambiguous dates, or the program that numbered the days.
    start, end
        The first and last days of follow-up. Earlier rows serve only as lags.
    lag
        Days before the event: `1`, `"0-3"` for their mean, or by column, as in `{"temp": "1-3"}`.
    per
        The increment that a ratio is given for: one number, or by column.
    spline
        Columns that get a natural cubic spline, or a mapping from each to its degrees of freedom (4 by default).
    referents : {"time-stratified", "month", "bidirectional"}
        The month's days of the same weekday, all its days, or days before and after.
    offsets
        Distances in days of bidirectional referents. By default, 7 and 14.
    model : {"conditional", "log-linear", "full-day", "full-person", "full-both"}
        The full likelihoods are Bayesian, with Dirichlet-process intercepts.
    overdispersion
        Widen the intervals by the dispersion. By default, only for the frequentist log-linear model.
    bayes
        Sample the posterior. `prior`, `history` and the full likelihoods imply it.
    prior
        The 95% prior limits of the first exposure's ratio.
    history
        `(ratio, lower, upper)` of each earlier study, for a power prior.
    history_weight
        The power that their likelihood is raised to: a number (1 by default), or the two shapes of a beta prior.
    concentration_prior
        Shape and rate of the gamma prior of a Dirichlet process's concentration. By default, 0.5 and 0.1.
    draws
        Posterior draws in each of 4 chains.
    hpd
        Give the shortest posterior intervals, in place of equal-tailed ones.
    seed
        Seed of all random numbers.
    level
        Coverage of the intervals.
    table_options
        The table keywords as one object. A keyword overrides it.

    Returns
    -------
    CaseCrossoverResult
        The rate ratios in `table`, with the dispersion and each spline's curve.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rarescan
    >>> rng = np.random.default_rng(1)
    >>> days = pd.DataFrame({"day": pd.date_range("2023-01-01", periods=365), "pm25": rng.gamma(4, 3, 365)})
    >>> days["visits"] = rng.poisson(20 * 1.06 ** (days["pm25"] / 10))
    >>> result = rarescan.fit_case_crossover(days, date="day", outcome="visits", exposure="pm25", per=10)
    >>> ratios = result.table
    """
    check_fraction("--level", level)
    if outcome is None and daily is None:
        raise InputError("name the daily count with --outcome or, if each row is an event, give --daily")
    if daily_date is not None and daily is None:
        raise InputError("--daily-date needs --daily")
    predictors = read_predictors(as_names(exposure), as_names(covariates), lag, per, spline)
    design, beliefs = read_design(referents, offsets), read_beliefs(prior, history, history_weight)
    method = read_method(
        model,
        design,
        beliefs,
        bayes=bayes,
        hpd=hpd,
        overdispersion=overdispersion,
        concentration_prior=concentration_prior,
    )
    period = read_period(start, end)
    if method.bayes:
        check_count("--draws", draws, 100)
        check_count("--seed", seed, 0)
        import_extra("arviz_stats.base", "bayes", "a Bayesian fit")
    days = load_days(
        data,
        date=date,
        outcome=outcome,
        variables=[predictor.name for predictor in predictors],
        series=series,
        daily=daily,
        daily_date=daily_date,
        date_format=date_format,
        options=table_options,
    )
    study = build_study(days, predictors, design.windows, period)
    fit = fit_conditional(study.matrix, study.windows)
    dispersion = _dispersion(study, design, fit)
    if method.overdispersion and not dispersion.estimate > 0:
        raise InputError(f"{days.source}: too few days to estimate the dispersion; use --no-overdispersion")
    inflation = dispersion.estimate if method.overdispersion else 1.0

    estimates = fit.combine(np.diag(study.to_log_ratio))[0]
    known = ~np.isnan(estimates)
    notes = [*_describe(days, study, design), _describe_errors(dispersion, design, method)]
    warnings = [*days.warnings, *study.warnings, *cautions.of_follow_up(study, days.series_names)]
    warnings += cautions.of_support(study, known, method) + cautions.of_dispersion(dispersion, method)
    if study.windows.overlapping:
        warnings.append(cautions.of_overlap(study, design, fit))
    if method.full:
        warnings.append(cautions.of_full_likelihood(study, fit))

    posterior = None
    if method.bayes:
        from rarescan.epi.case_crossover.bayes import draw_posterior

        posterior = draw_posterior(study, fit, method, beliefs, inflation, seed, draws)
        logs = posterior.draws.to_numpy()[:, : len(known)]
        ratios = Ratios(logs.mean(axis=0), np.atleast_2d(np.cov(logs.T)), level, draws=logs, hpd=hpd)
        notes += posterior.notes
        warnings += posterior.warnings
        converged = posterior.diagnostics.converged
    else:
        scales = np.where(known, study.to_log_ratio, np.nan)
        freedom = dispersion.freedom if method.overdispersion else np.inf
        ratios = Ratios(estimates, inflation * fit.covariance * np.outer(scales, scales), level, freedom)
        converged = fit.converged and bool(known[[term.predictor.exposure for term in study.terms]].any())
        if not fit.converged:
            warnings.append("Newton's method found no maximum. Try fewer terms.")

    return CaseCrossoverResult(
        title=f"Case-crossover analysis of {outcome or 'events'} by {_TITLES[model]}",
        table=ratios.table(study),
        level=level,
        converged=converged,
        notes=tuple(notes),
        warnings=tuple(warnings),
        model=model,
        referents=referents,
        days=len(study.windows.days),
        events=int(study.windows.totals.sum()),
        windows=len(study.windows),
        covariance=pd.DataFrame(ratios.covariance, index=study.names, columns=study.names),
        dispersion=dispersion.estimate,
        log_likelihood=fit.log_likelihood,
        fitted=_fitted(days, study, fit),
        curves=ratios.curves(study),
        draws=None if posterior is None else posterior.draws,
        r_hat=np.nan if posterior is None else posterior.diagnostics.r_hat,
        effective_draws=np.nan if posterior is None else posterior.diagnostics.effective_draws,
    )


def _dispersion(study: Study, design: ReferentDesign, fit: ConditionalFit) -> Dispersion:
    """Days with a fitted rate of 0 have no residual, and no degree of freedom."""
    separated = np.setdiff1d(study.windows.days, fit.windows.days)
    rows = np.delete(np.arange(len(study.counts)), separated)
    calendar = study.calendar.take(rows)
    strata = design.strata(calendar, study.counts[rows])
    terms = len(fit.coefficients) - fit.null_space.shape[1]
    return estimate_dispersion(study.matrix[rows] @ fit.coefficients, calendar, strata, terms)


def _fitted(days: Days, study: Study, fit: ConditionalFit) -> pd.DataFrame:
    expected = expected_counts(study.matrix @ fit.coefficients, fit.windows)
    # An event without a referent is fitted by its own baseline.
    expected = np.where(expected > 0, expected, study.counts)
    dates = study.calendar.dates.astype("datetime64[D]")
    fitted = pd.DataFrame({"date": dates, "count": study.counts.astype(np.int64), "expected": expected})
    if days.series_names is not None:
        fitted.insert(0, "series", np.array(days.series_names)[study.calendar.series])
    return fitted


def _describe(days: Days, study: Study, design: ReferentDesign) -> list[str]:
    windows, calendar = study.windows, study.calendar.take(study.windows.days)
    several = "" if days.series_names is None else f" of {len(np.unique(calendar.series)):,} series"
    notes = [
        f"{windows.totals.sum():,.0f} events on {len(calendar):,} days{several}, from"
        f" {format_day(calendar.dates.min())} to {format_day(calendar.dates.max())}.",
        f"Referents: {len(windows):,} {design.describe()}.",
    ]
    if unused := len(study.counts) - len(calendar):
        lost = study.counts.sum() - windows.totals.sum()
        notes.append(
            f"{unused:,} more days, with {lost:,.0f} events, have no referent or no event in their window."
        )
    return [*notes, *days.notes, *study.notes]


def _describe_errors(dispersion: Dispersion, design: ReferentDesign, method: Method) -> str:
    measured = f"Dispersion: {dispersion.estimate:.3f}. " if dispersion.freedom else ""
    overlapping = design.referents == "bidirectional"
    if method.bayes:
        if overlapping and not method.full:
            measured += "The likelihood is given the spread of the sandwich. "
        if method.overdispersion:
            measured += "The log likelihood is divided by the dispersion."
        return measured.strip()
    scaled = ""
    if method.overdispersion:
        scaled = f", scaled for it; t with {dispersion.freedom:,.0f} degrees of freedom"
    return (
        f"{measured}{'Sandwich' if overlapping else 'Model-based'} standard errors on the log scale{scaled}."
    )
