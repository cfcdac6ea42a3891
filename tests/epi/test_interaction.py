"""Frequentist estimates and intervals, against R, statsmodels, the papers and direct computation."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from interaction_studies import ORAL_CANCER, cohort, counts, fit, interval, product_design, row
from scipy import optimize, special, stats

from rarescan.epi import fit_interaction

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The .* link function")

LINKS = sm.families.links
FAMILIES = {
    "logistic": lambda: sm.families.Binomial(),
    "log-binomial": lambda: sm.families.Binomial(LINKS.Log()),
    "poisson": lambda: sm.families.Poisson(),
    "linear-risk": lambda: sm.families.Binomial(LINKS.Identity()),
}


@pytest.mark.parametrize(
    ("entry", "outcome", "exposures", "covariates"),
    [
        ("interaction_birthwt", "low", ["smoke", "ui"], ["age"]),
        ("interaction_smoking_alcohol", "case", ["smoking", "alcohol"], []),
    ],
)
def test_agrees_with_epir(shared, entry, outcome, exposures, covariates):
    expected = json.loads((shared / "reference/epi.json").read_text())[entry]
    settings = {"outcome": outcome, "exposures": exposures, "covariates": covariates}
    result = fit_interaction(shared / "data/epi" / expected["data"], **settings)
    coefficients = result.coefficients.set_index("term")
    assert coefficients["estimate"].to_dict() == pytest.approx(expected["estimates"], rel=1e-6)
    assert coefficients["se"].to_dict() == pytest.approx(expected["se"], rel=1e-6)
    assert result.cells["estimate"].tolist() == pytest.approx([1, *expected["OR"].values()], rel=1e-6)
    for term in ("RERI", "AP", "S"):
        found = [*interval(result, term), row(result, term)["se"]]
        assert found == pytest.approx(list(expected[term].values()), rel=1e-6)
    mover = fit_interaction(shared / "data/epi" / expected["data"], interval="mover", **settings)
    assert interval(mover)[1:] == pytest.approx(list(expected["not_from_a_package"]["RERI_MOVER"].values()))


@pytest.mark.parametrize(
    ("settings", "term", "expected", "tolerance"),
    [
        ({}, "RERI", (3.74, -1.84, 9.32), 0.005),
        ({}, "AP", (0.41, -0.07, 0.90), 0.005),
        ({}, "S", (1.87, 0.65, 5.42), 0.005),
        ({"interval": "mover"}, "RERI", (3.74, -11.4, 21.9), 0.05),
        ({"interval": "profile"}, "RERI", (3.74, -3.29, 17.21), 0.005),
        ({"interval": "profile", "model": "linear-odds"}, "RERI", (3.74, -3.29, 17.21), 0.005),
    ],
)
def test_oral_cancer_as_in_lin(settings, term, expected, tolerance):
    assert interval(fit(ORAL_CANCER, **settings), term) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("model", FAMILIES)
def test_models_agree_with_statsmodels(model):
    data = cohort()
    design, result = product_design(data), fit(data, covariates=["age"], model=model)
    robust = "HC0" if model == "poisson" else "nonrobust"
    expected = sm.GLM(data["y"], design, FAMILIES[model]()).fit(tol=1e-13, cov_type=robust)
    assert result.coefficients["estimate"].tolist() == pytest.approx(expected.params.tolist(), rel=1e-5)
    assert np.log(result.coefficients["p"]).tolist() == pytest.approx(
        np.log(expected.pvalues).tolist(), rel=1e-4
    )

    def contrast(coefficients):
        designs = [product_design(data.assign(a=cell & 1, b=cell >> 1)) for cell in range(4)]
        return np.array([expected.model.predict(coefficients, each).mean() for each in designs]) @ [
            1,
            -1,
            -1,
            1,
        ]

    gradient = optimize.approx_fprime(expected.params, contrast)
    se = np.sqrt(gradient @ expected.cov_params() @ gradient)
    assert row(result, "IC")[["estimate", "se"]].tolist() == pytest.approx(
        [contrast(expected.params), se], 1e-4
    )


def test_linear_odds_reports_excess_odds():
    found = fit(ORAL_CANCER, model="linear-odds").coefficients["estimate"]
    assert found.tolist() == pytest.approx([np.log(3 / 20), 80 / 27 - 1, 10 / 3 - 1, 3.7398483])


@pytest.mark.parametrize("model", FAMILIES)
def test_gee_agrees_with_statsmodels(model):
    data = cohort(400, sd=0.25)
    result = fit(data, covariates=["age"], model=model, cluster="site")
    equations = sm.GEE(data["y"], product_design(data), data["site"], family=FAMILIES[model]())
    equations.cov_struct = sm.cov_struct.Exchangeable()
    equations.cov_struct.initialize(equations)
    expected = equations.fit(ddof_scale=0, scale="X2", ctol=1e-8)
    assert result.coefficients["estimate"].tolist() == pytest.approx(expected.params.tolist(), rel=1e-4)
    assert result.coefficients["se"].tolist() == pytest.approx(expected.bse.tolist(), rel=1e-4)


def test_small_sample_correction_is_mancl_and_derouen_with_t():
    data = cohort(300, clusters=12, sd=0.25)
    result = fit(data, covariates=["age"], cluster="site", correlation="independence", small_sample=True)
    equations = sm.GEE(data["y"], product_design(data), data["site"], family=sm.families.Binomial())
    expected = equations.fit(cov_type="bias_reduced")
    p = 2 * stats.t.sf(abs(expected.params / expected.bse), 12 - 5)
    assert np.log(result.coefficients["p"]).tolist() == pytest.approx(np.log(p).tolist(), rel=1e-5)


@pytest.mark.parametrize("model", ["logistic", "log-binomial"])
def test_profile_limits_are_where_the_deviance_is_critical(model):
    data = cohort(300)
    design, outcome = product_design(data.assign(age=(data["age"] - 40) / 10)), data["y"].to_numpy()

    def deviance(reri):
        def loss(free):
            joint = reri + np.exp(free[1]) + np.exp(free[2]) - 1
            predictor = design @ [*free[:3], np.log(max(joint, 1e-9)) - free[1] - free[2], free[3]]
            risk = (
                special.expit(predictor) if model == "logistic" else np.minimum(np.exp(predictor), 1 - 1e-9)
            )
            return -2 * np.log(np.where(outcome, risk, 1 - risk)).sum()

        return optimize.minimize(loss, [-2.5, 0.8, 0.8, 0], method="Nelder-Mead", tol=1e-7).fun

    found = row(fit(data, covariates=["age"], model=model, interval="profile"))
    least = deviance(found["estimate"])
    for limit in ("lower", "upper"):
        assert deviance(found[limit]) - least == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    assert np.log(found["p"]) == pytest.approx(stats.chi2.logsf(deviance(0) - least, 1), rel=1e-3)


def test_profile_p_far_in_the_tail():
    table = counts([1000, 2000, 2000, 7000], [9000, 8000, 8000, 3000])
    additive = sm.GLM(table[["y", "controls"]], sm.add_constant(table[["a", "b"]]), FAMILIES["linear-risk"]())
    table[["y", "controls"]] //= 4
    expected = stats.chi2.logsf(additive.fit().deviance / 4, 1)
    result = fit(table, model="log-binomial", interval="profile")
    assert expected < -200
    for term in ("RERI", "AP", "S", "IC"):
        assert np.log(row(result, term)["p"]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["delta", "mover", "profile", "bootstrap"])
@pytest.mark.parametrize("model", ["logistic", "poisson", "linear-risk"])
def test_tests_and_intervals_agree(method, model):
    table, settings = counts([20, 35, 30, 70], [180, 165, 170, 130]), {"model": model, "interval": method}
    p = row(fit(table, resamples=400, **settings))["p"]
    for factor in (0.98, 1.02):
        rows = fit(table, resamples=400, level=1 - factor * p, **settings).table.set_index("term")
        null = np.where(rows.index.isin(["RERI", "AP", "IC"]), 0, 1)
        assert ((rows["p"] < factor * p) == ((rows["lower"] > null) | (rows["upper"] < null))).all()
        assert (rows.loc["RERI", "lower"] > 0) == (factor > 1)


def test_odds_ratios_of_a_common_outcome_are_labelled_and_warned_of():
    additive_risks = counts([200, 450, 450, 700], [800, 550, 550, 300])
    result = fit(additive_risks)
    assert "odds ratios" in row(result)["scale"] and row(result)["lower"] > 0
    assert "outcome is common" in result.warnings[0]
    risks = fit(additive_risks, model="log-binomial")
    assert "risk ratios" in row(risks)["scale"] and not risks.warnings
    assert row(risks)["estimate"] == pytest.approx(0, abs=1e-9)
    sampled = fit(additive_risks, case_control=True)
    assert not sampled.warnings and "IC" not in sampled.table["term"].tolist()
    assert not fit(counts([20, 45, 45, 70], [800] * 4)).warnings


def test_bootstrap_reports_empty_cells():
    result = fit(ORAL_CANCER, interval="bootstrap", case_control=True, resamples=4000)
    lost = 4000 - len(result.draws)
    assert lost / 4000 == pytest.approx((1 - 3 / 242) ** 242 + (1 - 6 / 242) ** 242, abs=0.012)
    assert f"{lost} had an empty cell" in result.warnings[0] and "unreliable" in result.warnings[0]
    assert row(result)["upper"] < 100


@pytest.mark.parametrize("settings", [{"covariates": ["age"]}, {"cluster": "site"}])
def test_bootstrap_spread_is_near_the_sandwich(settings):
    data = cohort(1500, clusters=60, sd=0.2)
    if "cluster" in settings:
        data = data.loc[data.index.repeat(3)]
    expected = row(fit(data, model="poisson", **settings), "IC")["se"]
    result = fit(data, model="poisson", interval="bootstrap", resamples=150, **settings)
    assert row(result, "IC")["se"] == pytest.approx(expected, rel=0.15)


def test_preventive_factor_is_recoded():
    swapped = ORAL_CANCER.assign(a=1 - ORAL_CANCER["a"])
    assert any("`recode=True`" in warning for warning in fit(swapped).warnings)
    result = fit(swapped, recode=True)
    assert result.cells["cell"][0] == "a=1, b=0" and result.table["term"][0] == "a=0"
    assert result.table["estimate"].tolist() == pytest.approx(fit(ORAL_CANCER).table["estimate"].tolist())


@pytest.mark.parametrize("method", ["delta", "mover", "profile", "bootstrap"])
def test_an_empty_cell_gives_no_numbers(method):
    result = fit(counts([0, 8, 6, 20], [20, 18, 12, 16]), interval=method, tests=True)
    assert not result.converged and "a=0, b=0 has no cases" in result.warnings[0]
    assert result.table[["estimate", "lower", "p"]].isna().all(axis=None)


def test_a_fit_on_the_boundary_says_so():
    result = fit(counts([5, 8, 6, 20], [15, 12, 14, 0]), model="log-binomial")
    assert not result.converged and "fitted risk is 1" in result.warnings[0]
    assert result.cells["risk"].tolist() == pytest.approx([0.25, 0.4, 0.3, 1], abs=1e-5)
    assert result.table["p"].isna().all()


def test_thirteen_tests_by_hand():
    tests = fit(counts([50, 100, 90, 260], [950, 900, 910, 740]), tests=True).tests.set_index("term")
    risks = np.array([0.05, 0.1, 0.09, 0.26])
    variances = risks * (1 - risks) / 1000
    expected = {
        "ic-linear-risk": np.log(2) + stats.norm.logsf(0.12 / np.sqrt(variances.sum())),
        "sufficient-linear-risk": stats.norm.logsf(0.07 / np.sqrt(variances[1:].sum())),
        "sufficient-joint": stats.norm.logsf(np.log(2.6 / 2) / np.sqrt((variances / risks**2)[[1, 3]].sum())),
    }
    assert len(tests) == 13
    assert np.log(tests["p"][list(expected)]).to_dict() == pytest.approx(expected)
    one_sided = tests[tests["alternative"].str.contains(">")]
    nulls = one_sided["alternative"].str.split().str[-1].astype(float)
    assert ((one_sided["lower"] > nulls) == (one_sided["result"] == "rejects")).all()
