"""What may make a case-crossover estimate mislead."""

from collections.abc import Sequence

import numpy as np

from rarescan.array_types import Ints
from rarescan.epi.case_crossover.conditional import ConditionalFit, Dispersion, fit_conditional
from rarescan.epi.case_crossover.options import Method, ReferentDesign
from rarescan.epi.case_crossover.terms import Study
from rarescan.io.tables.dates import format_day

_EVENTS_A_TERM = 10
_UNLIKELY_EVENTS = 12
"""Where so many events are expected, seeing none has a chance under 1e-5."""
_LONG_SERIES = 20
"""Days with events, from which one series' rate can be judged."""


def of_dispersion(dispersion: Dispersion, method: Method) -> list[str]:
    warnings = []
    if dispersion.excessive and not method.overdispersion and method.model != "full-both":
        remedy = "Use the conditional model with" if method.full else "Use"
        warnings.append(
            f"The counts are overdispersed (dispersion {dispersion.estimate:.2f}), so the intervals should be"
            f" about {dispersion.estimate**0.5 - 1:.0%} wider and the evidence is overstated."
            f" {remedy} --overdispersion."
        )
    if dispersion.serial:
        warnings.append(
            f"Residuals of successive days are correlated ({dispersion.autocorrelation:.2f}), so the intervals may be"
            " too narrow even with --overdispersion. A covariate such as weather or an epidemic may be missing."
        )
    return warnings


def of_support(study: Study, known: np.ndarray, method: Method) -> list[str]:
    warnings = []
    if not known.all():
        ending = (
            "Only the prior bounds it." if method.bayes else "The other terms are estimated without those."
        )
        warnings.append(
            f"No finite estimate for {', '.join(np.array(study.names)[~known])}: the fitted rate is 0 on some"
            f" days. {ending}"
        )
    events = study.windows.totals.sum()
    if events < _EVENTS_A_TERM * len(study.terms) and not method.bayes:
        warnings.append(
            f"With {events:,.0f} events, under {_EVENTS_A_TERM} a term, normal intervals are rough."
        )
    return warnings


def of_follow_up(study: Study, series_names: Sequence[str] | None) -> list[str]:
    """Warn of a long run of zeros at the start or the end of a series.

    Exposures are often measured before events were recorded. Such days look like zeros, but must not serve as
    referents.
    """
    days = study.windows.days
    warnings = [
        f"{run}. If events were not recorded then, the estimates are biased: use {flag}."
        for run, flag in _empty_ends(study, days)
    ]
    if warnings or series_names is None:
        return warnings
    series = study.calendar.series[days]
    event_days = np.bincount(series, study.counts[days] > 0)
    runs = [
        f"in {series_names[code]}, {run}"
        for code in np.flatnonzero(event_days >= _LONG_SERIES).tolist()
        for run, _ in _empty_ends(study, days[series == code])
    ]
    listed = "; ".join(runs[:3]) + (f"; and {len(runs) - 3:,} more such runs" if len(runs) > 3 else "")
    advice = "If events were not recorded then, the estimates are biased: remove those rows."
    return [f"Some series begin or end with zeros: {listed}. {advice}"] if runs else []


def _empty_ends(study: Study, days: Ints) -> list[tuple[str, str]]:
    """Describe each unlikely run of zeros at an end of these days, and give the flag that would cut it off."""
    dates, index = np.unique(study.calendar.dates[days], return_inverse=True)
    counts = np.bincount(index, study.counts[days])
    first, last = np.flatnonzero(counts)[[0, -1]]
    ends = (
        (first, "before", dates[first], "--start"),
        (len(dates) - 1 - last, "after", dates[last], "--end"),
    )
    return [
        (f"{empty:,} referent days {side} {format_day(date)} have no event", f"{flag} {format_day(date)}")
        for empty, side, date, flag in ends
        if empty * counts[first : last + 1].mean() > _UNLIKELY_EVENTS
    ]


def of_overlap(study: Study, design: ReferentDesign, fit: ConditionalFit) -> str:
    """Work out the bias for these exposures, by fitting the counts that the estimates would lead one to expect."""
    warning = "Bidirectional windows overlap, which biases the estimates; time-stratified referents do not."
    if fit.null_space.size:
        return warning
    rates, series = np.exp(study.matrix @ fit.coefficients), study.calendar.series
    expected = rates * np.bincount(series, study.counts)[series] / np.bincount(series, rates)[series]
    limit = fit_conditional(study.matrix, design.windows(study.calendar, expected))
    bias = limit.coefficients[0] - fit.coefficients[0]
    return (
        f"{warning} With these exposures and a constant baseline, the overlap bias in the log ratio of"
        f" {study.names[0]} is {bias * study.to_log_ratio[0]:+.2g}, or"
        f" {abs(bias) / fit.covariance[0, 0] ** 0.5:.1f} Poisson standard errors."
    )


def of_full_likelihood(study: Study, fit: ConditionalFit) -> str:
    (estimate,), (se,) = fit.combine(np.diag(study.to_log_ratio)[:1])
    warning = (
        "The full likelihoods ignore that each window was chosen for its event, and are biased, even to the"
        " wrong sign, where an exposure or covariate has a season or trend."
    )
    if np.isnan(estimate):
        return warning
    ratio = np.exp(min(estimate, 700))
    return f"{warning} The conditional likelihood alone gives {ratio:.5g} (se {se:.3g}) for {study.names[0]}."
