import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from rarescan.cli import cli
from rarescan.epi import fit_risk_ratio
from rarescan.errors import InputError

METHODS = ["efficient", "bounded", "independent", "poisson", "log-binomial"]
FULL = ["active", "baseline", "center2", "male", "age", "visit"]


def trial(clusters=120, size=4, seed=0):
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(clusters), size)
    frame = pd.DataFrame(
        {"person": person, "visit": np.tile(np.arange(1, size + 1), clusters), "treated": person % 2}
    )
    frame["dose"] = rng.random(len(frame))
    risk = 0.3 * 1.5**frame.treated * np.exp(0.4 * frame.dose)
    latent = 0.6 * rng.normal(size=clusters)[person] + 0.8 * rng.normal(size=len(frame))
    frame["ill"] = (latent < special.ndtri(risk)).astype(int)
    return frame[rng.random(len(frame)) < 0.85].reset_index(drop=True)


def fit(frame, **options):
    return fit_risk_ratio(
        frame, **{"outcome": "ill", "covariates": ["treated", "dose"], "cluster": "person"} | options
    )


def respiratory(shared, covariates, **options):
    path = shared / "data/epi/respiratory.csv"
    return fit_risk_ratio(path, outcome="outcome", covariates=covariates, cluster="subject", **options)


@pytest.mark.parametrize(
    "name", ["poisson_respiratory", "poisson_respiratory_full", "logbinomial_respiratory"]
)
def test_matches_geepack(shared, name):
    expected = json.loads((shared / "reference/epi.json").read_text())[f"gee_{name}"]
    terms = list(expected["estimates"])
    result = respiratory(shared, terms[1:], method="poisson" if "poisson" in name else "log-binomial")
    assert list(result.table.term) == terms
    estimates, errors = (np.array(list(expected[key].values())) for key in ("estimates", "se"))
    assert_allclose(np.log(result.table.estimate), estimates, rtol=1e-6)
    assert_allclose(result.table.se, errors, rtol=1e-6)
    assert_allclose(
        np.log(result.table.p[1:]), (np.log(2) + stats.norm.logsf(abs(estimates) / errors))[1:], rtol=1e-5
    )
    found = result.correlation, result.dispersion, result.max_fitted_risk
    assert_allclose(found, [expected[key] for key in ("alpha", "scale", "max_fitted")], rtol=1e-6)


def test_bounded_answers_where_log_binomial_hits_the_boundary(shared):
    failed = respiratory(shared, FULL, method="log-binomial")
    assert not failed.converged and failed.table.estimate.isna().all()
    assert "DID NOT CONVERGE" in failed.summary() and "boundary" in failed.summary()

    bounded, poisson = (respiratory(shared, FULL, method=method) for method in ("bounded", "poisson"))
    assert bounded.converged and bounded.table.se.notna().all()
    frame = pd.read_csv(shared / "data/epi/respiratory.csv").rename(
        columns={"outcome": "ill", "subject": "person"}
    )
    initial = np.log(poisson.table.estimate.to_numpy()[1:])
    beta, errors = paper_estimate(
        frame, initial, FULL, by_visit=False, correlation="exchangeable", bounded=True
    )
    assert_allclose(np.log(bounded.table.estimate[1:]), beta, rtol=1e-6)
    assert_allclose(bounded.table.se[1:], errors, rtol=1e-6)
    default = respiratory(shared, FULL)
    assert default.method == "bounded" and "bounded form was used" in default.summary()
    pd.testing.assert_frame_equal(default.table, bounded.table)


def paper_estimate(frame, initial, names=("treated", "dose"), *, by_visit, correlation, bounded):
    """Equation 2 with the projection of Result 3, a matrix for each cluster, and the variance of equation 1."""
    x, y = frame[list(names)].to_numpy(float), frame.ill.to_numpy(float)
    z = pd.get_dummies(frame.visit if by_visit else 0 * frame.visit).to_numpy(float)
    risks = np.exp(x @ initial) * (z @ ((y * np.exp(-x @ initial)) @ z / z.sum(axis=0)))
    if bounded:
        smooth = sm.GLM(y, np.vander(np.log(risks), 3), sm.families.Binomial()).fit(tol=1e-13).fittedvalues
        risks = smooth.clip(risks.clip(max=1) / 4, max(0.9, 1 - frame.person.nunique() ** -0.5))
    spread = np.sqrt(risks * (1 - risks))
    same = np.equal.outer(*[frame.person.to_numpy()] * 2)
    products = np.outer(*[(y - risks) / spread] * 2) / np.mean(((y - risks) / spread) ** 2)
    others, visit = same & ~np.eye(len(y), dtype=bool), frame.visit.to_numpy() - 1
    if correlation == "unstructured":
        at = np.eye(4)[visit]
        between = (at.T @ (products * others) @ at / np.maximum(at.T @ others @ at, 1))[np.ix_(visit, visit)]
    else:
        between = products[others].mean() * (correlation == "exchangeable")
    inverse = np.linalg.inv((np.eye(len(y)) + others * between) * np.outer(spread, spread))
    for_ratios, for_baselines = (x.T * risks) @ inverse, (z.T * risks) @ inverse

    def pieces(beta):
        relative = z * np.exp(x @ beta)[:, None]
        baselines = np.linalg.solve(for_baselines @ relative, for_baselines @ y)
        projection = for_ratios @ relative @ np.linalg.solve(for_baselines @ relative, for_baselines)
        return for_ratios - projection, relative @ baselines

    beta = optimize.root(lambda beta: pieces(beta)[0] @ y, initial, tol=1e-12).x
    h, means = pieces(beta)
    influence = np.linalg.solve(h @ (x * means[:, None]), h * (y - means))
    return beta, np.sqrt(np.diag(influence @ same @ influence.T))


@pytest.mark.parametrize(
    ("method", "correlation", "by_visit"),
    [
        ("efficient", "exchangeable", False),
        ("efficient", "unstructured", True),
        ("bounded", "exchangeable", True),
        ("independent", "independence", False),
    ],
)
def test_matches_the_papers_formulas(method, correlation, by_visit):
    frame = trial(80)
    options = {"correlation": correlation, "visit": "visit", "baseline_by_visit": by_visit}
    initial = np.log(fit(frame, method="poisson", **options).table.estimate.to_numpy()[-2:])
    if method == "independent":
        w = -(frame[["treated", "dose"]] - frame[["treated", "dose"]].mean())[frame.ill == 1].to_numpy()
        initial = optimize.root(lambda beta: np.exp(w @ beta) @ w, [0, 0], tol=1e-12).x
    beta, errors = paper_estimate(
        frame, initial, by_visit=by_visit, correlation=correlation, bounded=method == "bounded"
    )
    result = fit(frame, method=method, **options)
    assert result.method == method
    assert_allclose(np.log(result.table.estimate[-2:]), beta, rtol=1e-6)
    assert_allclose(result.table.se[-2:], errors, rtol=1e-6)
    assert list(result.table.term[:-2]) == (
        [f"visit={v}" for v in (1, 2, 3, 4)] if by_visit else ["(Intercept)"]
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_two_by_two_table_gives_the_textbook_answer(method):
    frame = pd.DataFrame(
        {"x": np.repeat([1, 1, 0, 0], [30, 20, 15, 85]), "y": np.repeat([1, 0, 1, 0], [30, 20, 15, 85])}
    )
    baseline, row = fit_risk_ratio(
        frame, outcome="y", covariates="x", method=method, level=0.9
    ).table.itertuples()
    se = np.sqrt(1 / 30 - 1 / 50 + 1 / 15 - 1 / 100)
    assert_allclose(
        [baseline.estimate, row.estimate, row.se, row.upper], [0.15, 4, se, 4 * np.exp(1.6448536 * se)]
    )
    assert_allclose(np.log(row.p), np.log(2) + stats.norm.logsf(np.log(4) / se), rtol=1e-6)


@pytest.mark.parametrize("correlation", ["exchangeable", "autoregressive", "unstructured"])
def test_units_and_row_order_change_nothing(correlation):
    frame = trial()
    other = frame.assign(dose=1000 * frame.dose + 2e6, visit=7 * frame.visit).sample(frac=1, random_state=0)
    first, second = (fit(each, visit="visit", correlation=correlation).table for each in (frame, other))
    assert_allclose(np.log(first.p[1:]), np.log(second.p[1:]), rtol=1e-6)


def test_visit_may_be_a_covariate_too():
    options = {"covariates": ["treated", "visit"], "visit": "visit", "correlation": "autoregressive"}
    assert list(fit(trial(), **options).table.term) == ["(Intercept)", "treated", "visit"]
    assert "collinear: visit" in fit(trial(), baseline_by_visit=True, **options).summary()


def test_small_sample_intervals_use_t():
    plain, corrected = (fit(trial(12), method="poisson", small_sample=flag) for flag in (False, True))
    assert "`small_sample=True`" in plain.summary() and (corrected.table.se > plain.table.se).all()
    row = corrected.table.iloc[1]
    assert_allclose(np.log(row.p), np.log(2) + stats.t.logsf(abs(np.log(row.estimate)) / row.se, 12 - 3))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_level_without_cases_has_no_estimate_and_spares_the_rest(method, empty):
    frame = trial(150)
    frame["site"] = np.array(list("abc"))[frame.person % 3]
    frame.loc[frame.site == empty, "ill"] = 0
    options = {"covariates": ["treated", "dose", "site"], "method": method}
    result, without = fit(frame, **options), fit(frame[frame.site != empty], **options)
    assert result.converged and f"site={empty} has no cases" in result.summary()
    lacking = ["site=c"] if empty == "c" else ["(Intercept)", "site=b", "site=c"]
    assert list(result.table.term[result.table.estimate.isna()]) == lacking
    assert_allclose(result.table[["estimate", "se"]][1:3], without.table[["estimate", "se"]][1:3], rtol=1e-6)


def test_two_exposed_cases_get_no_p_value():
    frame = trial()
    frame["rare"] = frame.index.isin(frame.index[frame.ill == 1][[0, 50]]).astype(int)
    result = fit(frame, covariates=["treated", "rare"])
    assert (
        list(result.table.p.notna()) == [False, True, False]
        and "No interval or p-value for rare" in result.summary()
    )


def test_memory_is_linear_in_cluster_size():
    frame = trial(10, size=4000)  # One cluster's matrix would take 92 MB.
    fit(trial(20))
    tracemalloc.start()
    result = fit(frame, small_sample=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 30e6


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"method": "probit"}, "`method` must be one of"),
        ({}, {"cluster": None, "correlation": "exchangeable"}, "needs `cluster`"),
        ({}, {"method": "independent", "correlation": "exchangeable"}, "has no exchangeable"),
        ({}, {"baseline_by_visit": True}, "needs `visit`"),
        ({}, {"covariates": []}, "at least one column"),
        ({}, {"degree": 0}, "`degree`"),
        ({"treated": 1, "dose": 2}, {}, "no covariate is left"),
        ({"treated": lambda f: f.ill}, {}, "predict the outcome exactly"),
        ({"ill": lambda f: f.dose}, {"covariates": "treated"}, "must be binary"),
        ({"person": lambda f: f.person % 3}, {}, "needs more clusters"),
        ({"visit": 1}, {"visit": "visit", "correlation": "unstructured"}, "one row a visit"),
        (
            {"visit": lambda f: "v" + f.visit.astype(str)},
            {"visit": "visit", "correlation": "autoregressive"},
            "numbers",
        ),
        ({"visit": lambda f: f.dose}, {"visit": "visit", "correlation": "unstructured"}, "at most 50 visits"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(InputError, match=message):
        fit(trial(40).assign(**change), **options)


def test_command_writes_table_and_plot(tmp_path):
    frame = trial()
    frame.assign(visit="week " + frame.visit.astype(str)).to_csv(tmp_path / "trial.csv", index=False)
    flags = (
        "--outcome ill --covariates treated,dose --cluster person --visit visit --correlation unstructured"
    )
    outputs = ["--out", str(tmp_path / "out.tsv"), "--plot", str(tmp_path / "out.svg")]
    run = CliRunner().invoke(
        cli, ["epi", "risk-ratio", str(tmp_path / "trial.csv"), *flags.split(), *outputs]
    )
    assert run.exit_code == 0 and "week 4" in run.output and (tmp_path / "out.svg").stat().st_size
    written = pd.read_csv(tmp_path / "out.tsv", sep="\t")
    pd.testing.assert_frame_equal(written, fit(frame, visit="visit", correlation="unstructured").table)
