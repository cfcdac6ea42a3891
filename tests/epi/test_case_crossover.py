"""The frequentist fits, and how tables become daily series."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from rarescan.cli import cli
from rarescan.epi import TableOptions, fit_case_crossover
from rarescan.epi.case_crossover.conditional import fit_conditional
from rarescan.epi.case_crossover.days import Calendar
from rarescan.epi.case_crossover.windows import bidirectional
from rarescan.epi.penalized import fit_penalized
from rarescan.errors import InputError

NUMBERS = ["estimate", "se", "lower", "upper"]


def make_days(rate=12.0, length=150, seed=0):
    rng = np.random.default_rng(seed)
    days = pd.DataFrame({"day": pd.date_range("2003-12-20", periods=length)})
    days["pm"] = rng.normal(size=length) + np.arange(length) / 50
    days["temp"] = rng.normal(10, 5, length)
    days["n"] = rng.poisson(rate * np.exp(0.2 * days.pm + 0.003 * (days.temp - 10) ** 2))
    return days


def fit(data, **options):
    return fit_case_crossover(data, **{"date": "day", "outcome": "n", "exposure": "pm", **options})


def assert_same(one, other):
    assert_allclose(one.table[NUMBERS], other.table[NUMBERS], rtol=1e-7)


def poisson_with_strata(days, columns, form="%Y %m %a"):
    design = np.column_stack([columns, pd.get_dummies(days.day.dt.strftime(form)).to_numpy(float)])
    counts = days.n.to_numpy(float)
    return fit_penalized(design, counts, "poisson"), design, counts


def test_chicago_matches_survival(shared, tmp_path):
    reference = json.loads((shared / "reference/epi.json").read_text())["casecrossover_chicago"]
    flags = f"--date date --outcome death --exposure o3 --covariates temp --out {tmp_path / 'o3.tsv'}".split()
    run = CliRunner().invoke(
        cli, ["epi", "case-crossover", str(shared / "data/epi/chicagoNMMAPS.csv"), *flags]
    )
    table = pd.read_csv(tmp_path / "o3.tsv", sep="\t")
    assert list(table) == ["term", *NUMBERS, "p", "scale"] and list(table.term) == ["o3", "temp"]
    assert_allclose(np.log(table.estimate) * [10, 1], list(reference["estimates"].values()), rtol=1e-6)
    assert_allclose(table.se * [10, 1], list(reference["se"].values()), rtol=1e-6)
    for words in ("590,252 events on 5,114 days", "1,176 strata", "Dispersion: 1.344", "are overdispersed"):
        assert words in run.stdout


@pytest.mark.parametrize(("referents", "form"), [("time-stratified", "%Y %m %a"), ("month", "%Y %m")])
def test_conditional_and_log_linear_equal_poisson_regression_on_strata(referents, form):
    days = make_days(rate=40)
    poisson, design, counts = poisson_with_strata(days, days[["pm", "temp"]], form)
    means = np.exp(design @ poisson.coefficients)
    dispersion = ((counts - means) ** 2 / means).sum() / (len(design) - design.shape[1])
    for model, inflation in (("conditional", 1), ("log-linear", dispersion)):
        result = fit(days, covariates="temp", model=model, referents=referents)
        assert_allclose(np.log(result.table.estimate), poisson.coefficients[:2], rtol=1e-7)
        assert_allclose(result.covariance, inflation * poisson.covariance[:2, :2], rtol=1e-6)
        assert_allclose(result.fitted.expected, means, rtol=1e-7)
        assert_allclose(result.dispersion, dispersion)
    assert f"t with {len(design) - design.shape[1]} degrees" in " ".join(result.notes)


def test_bidirectional_fit_is_the_fixed_point_of_the_papers_log_linear_model():
    days = make_days().drop([30, 31, 77])
    apart = np.abs(np.subtract.outer(days.index.to_numpy(), days.index.to_numpy()))
    near, x, y, beta = np.isin(apart, [0, 7, 14]), days.pm.to_numpy(), days.n.to_numpy(), 0.0
    for _ in range(200):
        means = np.exp(beta * x) * (near @ (y / (near @ np.exp(beta * x))))
        beta += x @ (y - means) / (x**2 @ means)
    result = fit(days, referents="bidirectional", model="log-linear")
    assert_allclose(np.log(result.table.estimate), beta)
    assert_allclose(result.fitted.expected, means)
    assert any("overlap bias" in warning for warning in result.warnings)


def test_bidirectional_standard_error_is_the_spread_of_the_estimate():
    """With a smooth exposure the event's day is near its window's mean, and the information is far too large."""
    rng, calendar = np.random.default_rng(1), Calendar(np.zeros(120, int), np.arange(120))
    x = np.sin(np.arange(120) / 9)[:, None]
    fits = [
        fit_conditional(x, bidirectional(calendar, rng.poisson(20, 120) * 1.0, (7, 14))) for _ in range(200)
    ]
    spread = np.std([each.coefficients for each in fits])
    assert np.sqrt(np.mean([each.covariance for each in fits])) == pytest.approx(spread, rel=0.1)
    assert np.mean([each.information for each in fits]) ** -0.5 > 1.2 * spread


def test_one_event_does_not_empty_the_sandwich():
    days = make_days(length=40).assign(n=0)
    days.loc[20, ["n", "pm"]] = 1, days.pm[[6, 13, 27, 34]].mean() + 0.1
    assert fit(days, referents="bidirectional").table.p[0] > 0.5


def test_empty_strata_and_lone_days_add_no_degrees_of_freedom():
    days = make_days()[:133]  # The last day is 30 April.
    extra = make_days(length=165)[133:].assign(n=[0] * 31 + [9])
    assert_same(fit(pd.concat([days, extra]), overdispersion=True), fit(days, overdispersion=True))


def test_dispersion_of_sparse_counts():
    rng = np.random.default_rng(2)
    days = make_days(length=6000).assign(n=rng.negative_binomial(0.3, 0.5, 6000))
    assert fit(days).dispersion == pytest.approx(2, rel=0.1)


def test_lags_follow_the_calendar():
    days = make_days().astype({"n": float})
    days.loc[[20, 21], "n"] = np.nan
    days.loc[50, "pm"] = np.nan
    days = days.drop([80, 81, 100])
    whole = days.set_index("day").asfreq("D")
    by_hand = whole.assign(a=whole.pm.shift(1), b=whole.pm.rolling(3).mean().shift(2), c=whole.temp.shift(3))
    result = fit(days.sample(frac=1, random_state=0), covariates="temp", lag=["1,2-4", "temp=3"], per=10)
    assert list(result.table.term) == ["pm lag 1", "pm lag 2-4", "temp lag 3"]
    assert_same(
        result, fit(by_hand.assign(a=by_hand.a / 10, b=by_hand.b / 10), exposure=["a", "b"], covariates="c")
    )


def test_series_have_their_own_strata_and_lags():
    one, other = make_days(), make_days(rate=3, seed=1)
    both = pd.concat([one.assign(city="a"), other.assign(city="b")])
    # The calendar repeats after 28 years.
    in_turn = pd.concat([one, other.assign(day=other.day + pd.DateOffset(years=28))])
    assert_same(fit(both, series="city", lag="0-2"), fit(in_turn, lag="0-2"))
    with pytest.raises(InputError, match=r"row 151, column 'day': 2003-12-20 is also on row 1;.*`series`"):
        fit(both)
    events = both.iloc[np.repeat(np.arange(300), both.n)].query("city == 'b'")[["day", "city"]]
    assert_same(fit(events, outcome=None, daily=both, series="city"), fit(other))


def test_events_equal_their_daily_counts():
    days = make_days(rate=0.7)
    stamps = [*days.day.repeat(days.n), pd.Timestamp("1999-01-01")]
    events = pd.DataFrame({"onset": [stamp.strftime("%d%b%Y 13:05") for stamp in stamps], "id": 1})
    options = {"date": "onset", "daily": days.drop(columns="n"), "daily_date": "day", "lag": 1}
    result = fit(events, outcome=None, table_options=TableOptions(missing="pm=999"), **options)
    assert_same(result, fit(days, lag=1))
    assert "1999-01-01" in result.warnings[0]
    assert_same(result, fit(days[days.n > 0].rename(columns={"day": "onset"}), **options))


def test_a_table_that_omits_its_zeros_is_noticed():
    days = make_days(rate=0.7)
    assert "add them as zeros" in fit(days[days.n > 0]).warnings[0]


def test_days_before_follow_up_are_noticed_and_can_be_cut():
    days = make_days()
    events = days[25:].loc[lambda rows: rows.index.repeat(rows.n), ["day"]]
    assert "`start` 2004-01-14" in fit(events, outcome=None, daily=days).warnings[0]
    cut = fit(events, outcome=None, daily=days, start="2004-01-14", lag=2)
    assert_same(cut, fit(days.assign(n=days.n.where(days.index >= 25)), lag=2))


def test_spline_spans_the_truncated_power_basis(tmp_path):
    days = make_days().rename(columns={"temp": "I(x) $_$"})
    x = days["I(x) $_$"].to_numpy()
    knots = np.quantile(x[days.day.dt.strftime("%Y %m %a").duplicated(keep=False)], np.linspace(0, 1, 5))

    def basis(values):
        cubes = np.maximum(values[:, None] - knots[:-1], 0) ** 3 / (knots[-1] - knots[:-1])
        return np.column_stack([values, cubes[:, :-1] - cubes[:, -1:]])

    poisson = poisson_with_strata(days, np.column_stack([days.pm, basis(x)]))[0]
    result = fit(days, spline="I(x) $_$")
    assert_allclose(result.table.se[0], poisson.covariance[0, 0] ** 0.5, rtol=1e-6)
    curve = result.curves["I(x) $_$"]
    heights = (basis(curve.value.to_numpy()) - basis(knots[[2]])) @ poisson.coefficients[1:5]
    assert_allclose(np.log(curve.estimate), heights, atol=1e-7)
    assert len(result.plot().axes) == 3


def test_units_and_covariates_that_the_strata_absorb_change_nothing():
    days = make_days()
    other = days.assign(
        temp=1e6 + days.temp * 1000, weekday=days.day.dt.day_name(), month=days.day.dt.month / 7
    )
    result = fit(other, covariates=["weekday", "temp", "month"], per={"temp": 1000})
    assert_same(result, fit(days, covariates="temp"))
    assert "weekday=Monday" in result.warnings[0] and "month" in result.warnings[0]


@pytest.mark.parametrize("referents", ["time-stratified", "bidirectional"])
def test_a_level_without_events_has_no_estimate_and_spoils_no_other(referents):
    days = make_days()
    days["closed"] = np.where(days.index % 20 == 3, "yes", "no")
    days.loc[days.closed == "yes", "n"] = 0
    result = fit(days, covariates="closed", referents=referents, overdispersion=True)
    rest = fit(days[days.closed == "no"], referents=referents, overdispersion=True)
    assert_allclose(result.table[NUMBERS][:1], rest.table[NUMBERS], rtol=1e-6)
    assert result.converged and result.table[[*NUMBERS, "p"]][1:].isna().all(axis=None)
    alone = fit(days, exposure="closed", referents=referents)
    assert not alone.converged and "No finite estimate for closed=yes" in alone.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": None}, "`outcome`"),
        ({"outcome": "temp"}, "is not a count"),
        ({"outcome": "zero"}, "every count is 0"),
        ({"exposure": "year"}, "constant within the referent windows"),
        ({"covariates": "pm"}, "named twice"),
        ({"lag": "3-1"}, "`lag` must be"),
        ({"lag": "temp=1"}, "not in the model"),
        ({"lag": 200}, "no day is complete"),
        ({"per": "2,5"}, "`per` must be"),
        ({"spline": "temp=1"}, "degrees of freedom"),
        ({"spline": "year"}, "too few different values"),
        ({"offsets": "7"}, "needs `referents='bidirectional'`"),
        ({"start": "01/02/2004"}, "`start` must be"),
        ({"prior": (1.2, 1.1)}, "LOWER < UPPER"),
        ({"history": [(1.1, 0.02)]}, "RATIO,LOWER,UPPER"),
        ({"history": [(1.1, 1, 1.2)], "history_weight": 2}, "from 0 to 1"),
        ({"model": "full-day", "overdispersion": True}, "no meaning"),
        ({"model": "log-linear", "referents": "bidirectional", "bayes": True}, "no posterior"),
    ],
)
def test_bad_input(options, message):
    days = make_days(length=40)
    with pytest.raises(InputError, match=message):
        fit(days.assign(zero=0, year=days.day.dt.year), **options)


def test_a_level_that_fills_whole_windows_is_not_the_reference():
    days = make_days()
    days["alert"] = np.where(
        days.day.dt.month.isin([2, 3]), np.where(days.temp > 11, "red", "green"), "closed"
    )
    result = fit(days, exposure="alert")
    assert result.table["term"].tolist() == ["alert=red"]
    assert_same(result, fit(days[days.alert != "closed"], exposure="alert"))


def test_levels_that_no_chain_of_windows_links_to_the_reference_have_no_estimate():
    days = make_days()
    days["kind"] = np.where(
        days.day.dt.month < 3, np.where(days.temp > 10, "a", "b"), np.where(days.temp > 10, "c", "d")
    )
    table = fit(days, exposure="kind").table.set_index("term")
    assert table["p"].isna().to_dict() == {"kind=b": False, "kind=c": True}
    with pytest.raises(InputError, match="collinear with another column"):
        fit(days.assign(twice=2 * days.pm), covariates="twice")


def test_knots_come_from_the_days_in_windows():
    days = make_days()
    summer = days.day.dt.month == 3
    days["temp"] += 40 * summer
    options = {"exposure": "temp", "spline": "temp"}
    result = fit(days.loc[summer, ["day", "n"]], daily=days[["day", "temp"]], **options)
    assert_same(result, fit(days[summer], **options))
    assert list(result.curves) == ["temp"]


def test_bidirectional_errors_of_people_need_only_the_rows_of_their_windows():
    rng, people = np.random.default_rng(0), 300
    exposures, shifts = rng.normal(size=(people, 3)), np.array([0, -7, 7])
    dates = np.datetime64("2020-03-01") + rng.integers(0, 200, people)[:, None] + shifts
    rows = pd.DataFrame({"day": dates.ravel(), "who": np.arange(3 * people) // 3, "pm": exposures.ravel()})
    rows["n"] = np.tile([1, 0, 0], people)
    row = fit(rows, series="who", referents="bidirectional", offsets="7").table.iloc[0]
    shares = row["estimate"] ** exposures / np.sum(row["estimate"] ** exposures, axis=1, keepdims=True)
    centred = exposures - np.sum(shares * exposures, axis=1, keepdims=True)
    assert row["se"] == pytest.approx(np.linalg.norm(centred[:, 0]) / np.sum(shares * centred**2))


def test_one_series_that_starts_late_is_named():
    late = make_days(seed=1).assign(city="B")
    late.loc[:19, "n"] = 0
    late.loc[:11, "n"] = np.nan
    result = fit(pd.concat([make_days().assign(city="A"), late]), series="city")
    assert any("in B, 8 referent days before 2004-01-09" in warning for warning in result.warnings)


def test_the_papers_shorthand_for_a_mean_of_lags_is_not_guessed():
    with pytest.raises(InputError, match="write 0-3"):
        fit(make_days(), lag="03")
