import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from rarescan.cli import cli
from rarescan.epi import fit_hierarchical
from rarescan.errors import InputError

CLASSES = {"first": ["a", "b", "c"], "second": ["d", "e", "f"]}
NAMES = list("abcdef")
Z = np.repeat(np.eye(2), 3, axis=0)


def cohort(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame((rng.random((rows, 6)) < [0.4, 0.3, 0.1, 0.5, 0.2, 0.15]).astype(int), columns=NAMES)
    frame["age"] = rng.normal(30, 5, rows)
    effect = frame[NAMES].to_numpy() @ [1.2, -0.4, 0.3, -0.8, 0.6, 0] + 0.03 * (frame.age - 30)
    return frame.assign(
        score=effect + rng.normal(size=rows), ill=1 * (rng.random(rows) < special.expit(effect - 1))
    )


def fit(frame, outcome="ill", **options):
    return fit_hierarchical(frame, outcome=outcome, **{"classes": CLASSES, "covariates": "age"} | options)


def rows_of(result, model, tau2=None):
    table = result.table[result.table.model == model]
    table = table if tau2 is None else table[table.tau2 == tau2]
    logs = np.log(table.estimate) if (table.scale == "odds ratio").all() else table.estimate
    return table.assign(beta=logs).set_index("term")


def regression(frame, outcome, names):
    design = sm.add_constant(frame[["age", *names]])
    return (
        sm.OLS(frame.score, design).fit() if outcome == "score" else sm.Logit(frame.ill, design).fit(disp=0)
    )


def assert_same(rows, expected, names):
    assert_allclose(rows.beta[names], expected.params[names], rtol=1e-6)
    assert_allclose(rows.se[names], expected.bse[names], rtol=1e-6)
    assert_allclose(np.log(rows.p[names]), np.log(expected.pvalues[names]), rtol=1e-5)


@pytest.mark.parametrize("outcome", ["ill", "score"])
def test_the_models_beside_it_and_its_limits_match_statsmodels(outcome):
    frame = cohort()
    result = fit(frame, outcome, tau2=[0, 5000])
    full = regression(frame, outcome, NAMES)
    assert_same(rows_of(result, "full"), full, NAMES)
    for name in NAMES:
        assert_same(rows_of(result, "separate"), regression(frame, outcome, [name]), [name])
    counts = frame.assign(**{name: frame[listed].sum(axis=1) for name, listed in CLASSES.items()})
    assert_same(rows_of(result, "class", 0), regression(counts, outcome, list(CLASSES)), list(CLASSES))
    assert_allclose(rows_of(result, "hierarchical", 0).beta, Z @ rows_of(result, "class", 0).beta)
    assert_allclose(rows_of(result, "hierarchical", 5000).beta, full.params[NAMES], atol=1e-4)


def test_linear_model_matches_a_mixed_model_by_reml():
    frame = cohort(120)
    x = frame[NAMES].to_numpy(float)
    fixed = np.c_[np.ones(len(x)), frame.age, x @ Z]

    def deviance(tau2, variance):
        inverse = np.linalg.inv(variance * np.eye(len(x)) + tau2 * x @ x.T)
        information = fixed.T @ inverse @ fixed
        rest = frame.score - fixed @ np.linalg.solve(information, fixed.T @ inverse @ frame.score)
        return np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1] + rest @ inverse @ rest

    def profile(tau2):
        return optimize.minimize_scalar(lambda v: deviance(tau2, v), bounds=(0.3, 4), options={"xatol": 1e-7})

    result = fit(frame, "score", tau2=[0.26, "estimate"])
    # Henderson's equations.
    design = np.c_[fixed, x]
    variance = profile(0.26).x
    covariance = np.linalg.inv(design.T @ design / variance + np.diag([0] * 4 + [1 / 0.26] * 6))
    effects = np.c_[np.zeros((6, 2)), Z, np.eye(6)]
    rows = rows_of(result, "hierarchical", 0.26)
    assert_allclose(rows.beta, effects @ covariance @ design.T @ frame.score / variance, rtol=1e-5)
    assert_allclose(rows.se, np.sqrt(np.diag(effects @ covariance @ effects.T)), rtol=1e-5)

    components = sm.regression.mixed_linear_model.VCSpec(["exposure"], [[NAMES]], [[x]])
    mixed = sm.MixedLM(frame.score, fixed, np.zeros(len(x)), exog_vc=components).fit(gtol=1e-8)
    assert_allclose(result.tau2[1], mixed.vcomp[0], rtol=1e-3)
    drops = [profile(limit).fun - profile(result.tau2[1]).fun for limit in result.tau2_interval]
    assert_allclose(drops, stats.chi2.ppf(0.95, 1), rtol=1e-3)


def test_logistic_model_matches_regression_on_prior_records():
    """A normal prior is the limit of a record with many trials, half of them cases, and a small regressor."""
    frame, tau2, trials = cohort(), 0.125, 1e7
    x = frame[NAMES].to_numpy(float)
    prior = np.c_[np.zeros((6, 4)), np.eye(6) * np.sqrt(4 / trials / tau2)]
    design = np.r_[np.c_[np.ones(len(x)), frame.age, x @ Z, x], prior]
    counts = np.r_[np.c_[frame.ill, 1 - frame.ill], np.full((6, 2), trials / 2)]
    augmented = sm.GLM(counts, design, sm.families.Binomial()).fit(tol=1e-9, tol_criterion="params")
    expected = augmented.t_test(np.c_[np.zeros((6, 2)), Z, np.eye(6)])
    rows = rows_of(fit(frame), "hierarchical", tau2)
    assert_allclose(rows.beta, expected.effect, rtol=1e-5)
    assert_allclose(rows.se, expected.sd, rtol=1e-5)
    assert_allclose(np.log(rows.p), np.log(expected.pvalue), rtol=1e-4)


def test_logistic_tau2_is_near_that_of_a_second_stage_regression():
    frame = cohort(3000)
    first = regression(frame, "ill", NAMES)
    contrasts = np.linalg.svd(Z).U[:, 2:].T
    spread = contrasts @ first.cov_params().loc[NAMES, NAMES].to_numpy() @ contrasts.T

    def loss(tau2):
        return -stats.multivariate_normal.logpdf(
            contrasts @ first.params[NAMES], cov=spread + tau2 * np.eye(4)
        )

    assert_allclose(
        fit(frame, tau2="estimate").tau2, optimize.minimize_scalar(loss, bounds=(0, 5)).x, rtol=0.02
    )


def test_an_estimate_of_zero_is_said():
    frame = cohort()
    noise = regression(frame, "score", NAMES).resid
    result = fit(frame.assign(score=noise + frame[["a", "b", "c"]].sum(axis=1)), "score", tau2="estimate")
    assert result.tau2 == (0,) and result.tau2_interval[1] > 0 and "estimated as 0" in result.summary()


@pytest.mark.parametrize("tau2", [None, "estimate"])
def test_units_change_nothing(tau2):
    frame = cohort()
    scaled = frame.assign(score=frame.score * 1e4 + 1e7, age=frame.age * 1000)
    first, second = (fit(each, "score", tau2=tau2).table for each in (frame, scaled))
    assert_allclose(np.log(first.p), np.log(second.p), rtol=1e-4)


def lacking(result):
    table = result.table[result.table.estimate.isna()]
    return {model: "".join(terms) for model, terms in table.groupby("model").term}


def test_an_exposure_without_cases_is_estimated_only_by_shrinkage():
    frame = cohort()
    frame.loc[frame.c == 1, "ill"] = 0
    result = fit(frame)
    assert result.converged and lacking(result) == {"full": "c", "separate": "c"}
    assert "no finite estimate for c" in result.summary() and "no cases among" in result.summary()
    assert_same(rows_of(result, "full"), regression(frame[frame.c == 0], "ill", list("abdef")), list("abdef"))


def test_a_class_without_cases_has_no_estimate():
    frame = cohort()
    frame.loc[frame[["d", "e", "f"]].any(axis=1), "ill"] = 0
    assert lacking(fit(frame)) == {"class": "second", "full": "def", "hierarchical": "def", "separate": "def"}


@pytest.mark.parametrize("outcome", ["ill", "score"])
def test_collinear_exposures(outcome):
    frame = cohort()
    together = fit(frame.assign(b=frame.a, f=0), outcome)
    assert lacking(together) == {"full": "abf", "separate": "f"}
    rows, means = rows_of(together, "hierarchical"), rows_of(together, "class")
    assert_allclose(rows.beta[["b", "f"]], [rows.beta["a"], means.beta["second"]])
    assert_allclose(rows.se["f"] ** 2, means.se["second"] ** 2 + together.tau2[0])
    one_each = fit(frame.assign(b=(1 - frame.a) * frame.b, c=(1 - frame.a) * (1 - frame.b)), outcome)
    assert lacking(one_each) == {"class": "first", "full": "abc", "hierarchical": "abc"}


def test_an_exact_fit_says_so():
    frame = cohort()
    result = fit(frame.assign(score=frame.a + 0.5 * frame.age), "score")
    assert not result.converged and "fits the outcome exactly" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau2": -1}, "`tau2` takes"),
        ({"tau2": [0.1, "eb"]}, "`tau2` takes"),
        ({"tau2": 1e12}, "shrinks nothing"),
        ({"classes": {}}, "no exposures"),
        ({"classes": {"x": ["a", "b"], "y": ["b"]}}, "listed twice"),
        ({"classes": {"x": ["a", "age"]}}, "named twice"),
        ({"classes": {"x": ["a", "arm"]}}, "must be numbers, yes/no"),
        ({"classes": {"x": "a", "y": "b"}, "tau2": "estimate"}, "cannot be estimated"),
        ({"classes": pd.DataFrame({"exposure": ["a", "b"], "class": ["x", None]})}, "column 'class'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        fit(cohort(100).assign(arm=["new", "old"] * 50), **options)


def test_command_takes_classes_either_way(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = cohort()
    frame.assign(a=frame.a.map({0: "No", 1: "Yes"})).to_csv("cohort.csv", index=False)
    pd.DataFrame({"exposure": NAMES, "class": np.repeat(list(CLASSES), 3)}).to_csv("classes.csv", index=False)
    expected = fit(frame, tau2=[0.125, "estimate"]).table
    for flags in ("--classes classes.csv --plot out.svg", "--class first=a,b,c --class second=d,e,f --force"):
        line = f"epi hierarchical cohort.csv --outcome ill --covariates age --tau2 0.125,estimate --out out.tsv {flags}"
        run = CliRunner().invoke(cli, line.split())
        assert run.exit_code == 0, run.output
        pd.testing.assert_frame_equal(pd.read_csv("out.tsv", sep="\t"), expected, rtol=1e-4)
    assert all(name in (tmp_path / "out.svg").read_text() for name in ("hierarchical", "full", "separate"))
