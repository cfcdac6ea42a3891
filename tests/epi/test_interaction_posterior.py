"""Random intercepts and posteriors, against numerical integration and exact draws."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from interaction_studies import ORAL_CANCER, cohort, counts, fit, interval, row
from scipy import optimize, special, stats

from rarescan.epi.interaction import intercepts_kernel
from rarescan.epi.interaction.bayes import ClusteredPosterior, IndependentPosterior
from rarescan.epi.interaction.models import MODELS
from rarescan.epi.interaction.random_intercepts import RandomIntercepts
from rarescan.epi.interaction.study import collapse
from rarescan.epi.interaction.truncation import truncate


def study_of(data, *, clustered=True, age=True):
    covariates = ((data[["age"]] - 40) / 10).to_numpy()[:, : int(age)]
    cells, sites = (data["a"] + 2 * data["b"]).to_numpy(), data["site"].to_numpy() if clustered else None
    return collapse(cells, covariates, data["y"].to_numpy(float), np.ones(len(data)), sites)[0]


def integrated(study, model, parameters, points=3000):
    """The log likelihood by the midpoint rule over each cluster's valid intercepts."""
    total, sd = 0.0, abs(parameters[-1])
    for cluster in range(study.clusters.max() + 1):
        rows = study.clusters == cluster
        fixed, cases, totals = study.matrix[rows] @ parameters[:-1], study.cases[rows], study.totals[rows]
        top = min(8 * sd, -fixed.max()) if model == "log-binomial" else 8 * sd
        step = (top + 8 * sd) / points
        grid = top - step * np.arange(0.5, points)
        risks = (special.expit if model == "logistic" else np.exp)(fixed + grid[:, None])
        rest = -totals * risks if model == "poisson" else (totals - cases) * np.log1p(-risks)
        density = (cases * np.log(risks) + rest).sum(axis=1) - (grid / sd) ** 2 / 2
        total += special.logsumexp(density) + np.log(step / sd / np.sqrt(2 * np.pi))
    return total


def numerical_gradient(function, point, step=1e-5):
    return (
        np.array(
            [(function(point + move) - function(point - move)) / 2 for move in step * np.eye(len(point))]
        )
        / step
    )


@given(st.floats(-6, 6), st.floats(-20, 20))
def test_truncation_is_the_truncated_normal_quantile(free, upper):
    found = truncate(np.array([free]), np.array([upper]))
    assert special.log_ndtr(found.values[0]) == pytest.approx(special.log_ndtr([free, upper]).sum(), rel=1e-8)
    compiled = intercepts_kernel._truncate(free, upper)
    assert compiled[:2] == pytest.approx((found.values[0], found.log_jacobian[0]), abs=1e-8)


@pytest.mark.parametrize("model", ["logistic", "log-binomial", "poisson"])
@pytest.mark.parametrize("age", [False, True])
def test_marginal_likelihood_and_its_gradient(model, age):
    study = study_of(cohort(120, clusters=12, sd=0.3), age=age)
    parameters = np.array([-1.8, -1.3, -1.1, -0.5, *[0.1] * age, 0.4])
    likelihood = RandomIntercepts(study, MODELS[model], parameters)
    value, gradient = likelihood(parameters)
    assert value == pytest.approx(integrated(study, model, parameters), abs=1e-3)
    assert gradient == pytest.approx(numerical_gradient(lambda x: likelihood(x)[0], parameters), abs=1e-5)


@pytest.mark.parametrize("model", ["logistic", "log-binomial"])
def test_random_intercept_fit_maximizes_the_integrated_likelihood(model):
    data = cohort(400, clusters=10, sd=0.4, risks=(0.12, 0.2, 0.25, 0.4), seed=2)
    study, result = study_of(data, age=False), fit(data, cluster="site", model=model, random_intercepts=True)
    found = optimize.minimize(lambda x: -integrated(study, model, x, 200), [-2, -1.5, -1.5, -1, 0.4])
    hessian = numerical_gradient(
        lambda x: numerical_gradient(lambda y: -integrated(study, model, y, 200), x, 1e-3), found.x, 1e-3
    )
    contrast = np.array([1, -1, -1, 1, 0])
    se = np.sqrt(contrast @ np.linalg.solve(hessian, contrast))
    assert row(result, "cluster SD")["estimate"] == pytest.approx(abs(found.x[-1]), rel=2e-3)
    assert row(result, "a:b")[["estimate", "se"]].tolist() == pytest.approx(
        [np.exp(contrast @ found.x), se], 2e-3
    )


def test_no_variation_between_clusters_is_reported():
    table = counts([5, 8, 6, 12], [15, 12, 14, 8]).merge(pd.DataFrame({"site": range(8)}), how="cross")
    result = fit(table, cluster="site", random_intercepts=True)
    assert any("estimated as zero" in warning for warning in result.warnings)
    assert interval(result) == pytest.approx(interval(fit(table)), rel=1e-3)


def test_clustering_that_the_log_link_cannot_hold_is_reported(shared):
    data = pd.read_csv(shared / "data/epi/respiratory.csv")
    data = data.rename(columns={"outcome": "y", "active": "a", "baseline": "b"})
    result = fit(data, cluster="subject", model="log-binomial", random_intercepts=True)
    assert any("too narrow" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        ("logistic", None),
        ("log-binomial", None),
        ("linear-risk", None),
        ("log-binomial", "gamma"),
        ("logistic", "half-cauchy"),
    ],
)
def test_posterior_is_valid_anywhere_and_has_the_right_gradient(model, prior):
    study = study_of(cohort(60, clusters=5, risks=(0.3, 0.4, 0.5, 0.8)), clustered=bool(prior))
    arguments = study, MODELS[model], 10.0
    posterior = ClusteredPosterior(*arguments, prior) if prior else IndependentPosterior(*arguments)
    for position in posterior.start + np.random.default_rng(0).uniform(-2, 2, (5, len(posterior.start))):
        value, gradient = posterior(position)
        assert np.isfinite(value)
        assert gradient == pytest.approx(numerical_gradient(lambda x: posterior(x)[0], position), abs=1e-4)


def test_priors_on_the_cluster_sd_are_the_papers():
    study = study_of(cohort(60, clusters=5))
    gamma, cauchy = (
        ClusteredPosterior(study, MODELS["log-binomial"], 10.0, name) for name in ("gamma", "half-cauchy")
    )
    offsets = []
    for sd in (0.1, 1, 4):
        position = gamma.start.copy()
        position[5] = np.log(sd)
        expected = stats.gamma.logpdf(sd, 2, scale=10) - stats.halfcauchy.logpdf(sd, scale=5)
        offsets.append(gamma(position)[0] - cauchy(position)[0] - expected)
    assert np.ptp(offsets) < 1e-9


def test_oral_cancer_posterior():
    """The expected quantiles are of two million direct draws under the same prior; shares are compared."""
    fixed = {"RERI": (-3.69, 3.48, 17.24), "AP": (-0.29, 0.41, 0.81), "S": (-3.10, 1.77, 10.15)}
    lowest = {"RERI": (-7.08, 3.18, 17.24), "AP": (-2.89, 0.35, 0.72), "S": (0.11, 1.63, 5.96)}
    for recode, expected in ((False, fixed), (True, lowest)):
        result = fit(ORAL_CANCER, interval="bayes", case_control=True, recode=recode, hpd=recode)
        assert result.converged
        for term, quantiles in expected.items():
            shares = np.array([np.mean(result.draws[term] < quantile) for quantile in quantiles])
            assert (abs(shares - [0.025, 0.5, 0.975]) < [0.01, 0.03, 0.01]).all()
            assert row(result, term)["estimate"] == pytest.approx(result.draws[term].median())
        tails = np.quantile(result.draws["AP"], [0.025, 0.975])
        assert (np.ptp(interval(result, "AP")[1:]) < 0.99 * np.ptp(tails)) == recode


def test_linear_risk_posterior_against_its_walls_is_beta():
    cases, controls = np.array([0, 3, 5, 12]), np.array([12, 9, 7, 0])
    result = fit(counts(cases, controls), model="linear-risk", interval="bayes", draws=200)
    exact = np.random.default_rng(0).beta(cases + 1, controls + 1, (100_000, 4))
    contrast = exact @ [1, -1, -1, 1]
    assert row(result, "IC")[["estimate", "se"]].tolist() == pytest.approx(
        [np.median(contrast), contrast.std()], abs=0.025
    )
    assert result.cells["risk"].tolist() == pytest.approx(np.median(exact, axis=0), abs=0.02)


def test_bayesian_random_intercepts_agree_with_importance_sampling():
    data = cohort(1000, clusters=20, sd=0.25, risks=(0.2, 0.25, 0.3, 0.55))
    result = fit(
        data, cluster="site", model="log-binomial", interval="bayes", cluster_prior="gamma", draws=250
    )
    study = study_of(data, age=False)
    centre = np.log([*np.divide(*study.cell_counts), 0.25])
    proposal = stats.multivariate_t(centre, np.diag([0.14, 0.13, 0.12, 0.09, 0.35]) ** 2, df=6, seed=0)
    points = proposal.rvs(3000)
    sds, cells = np.exp(points[:, 4]), points[:, :4]
    likelihood = RandomIntercepts(study, MODELS["log-binomial"], np.append(centre[:4], 0.25))
    logs = np.array([likelihood(each)[0] for each in np.column_stack([cells, sds])]) - proposal.logpdf(points)
    logs += stats.gamma.logpdf(sds, 2, scale=10) + np.log(sds)
    logs += stats.norm.logpdf(cells - cells[:, :1] * [0, 1, 1, 1], scale=10).sum(axis=1)
    weights, contrast = special.softmax(logs), np.exp(cells) @ [1, -1, -1, 1]
    exact = {"RERI": contrast / np.exp(cells[:, 0]), "IC": contrast * np.exp(sds**2 / 2), "cluster SD": sds}
    for term, values in exact.items():
        median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
        se = np.sqrt(np.cov(values, aweights=weights))
        assert row(result, term)["estimate"] == pytest.approx(median, abs=0.25 * se)
        assert row(result, term)["se"] == pytest.approx(se, rel=0.15)
