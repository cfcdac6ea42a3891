"""The estimators on arrays, against metafor, the paper, and plain matrix algebra."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, stats

from rarescan.errors import InputError
from rarescan.meta import awe, interaction_power, interaction_variances
from rarescan.meta.empirical_bayes import Fits, estimate_priors, pool_case_control
from rarescan.meta.estimate import Estimate, chi_square_tail, inverse, scalar


@pytest.fixture
def metafor(shared):
    return json.loads((shared / "reference/epi.json").read_text())


def one_variant(values, covariances):
    return Estimate(np.transpose(values)[..., None], np.transpose(covariances, (1, 2, 0))[..., None])


def random_covariances(rng, count, size):
    roots = rng.normal(size=(count, size, size + 4))
    return roots @ roots.transpose(0, 2, 1) / (size + 4)


def test_fixed_random_and_regression_equal_metafor(shared, metafor):
    trials = pd.read_csv(shared / "data/epi/bcg.csv")
    cohorts = scalar(trials[["yi"]].to_numpy(), trials[["vi"]].to_numpy() ** 0.5)
    fit, line = awe.random_effects(cohorts), awe.meta_regression(cohorts, trials[["ablat"]].to_numpy(float))
    for estimate, name, term in [
        (fit.fixed, "meta_bcg_fixed", "intrcpt"),
        (fit.random, "meta_bcg_dl", "intrcpt"),
        (line.slope, "meta_bcg_fixed_ablat", "ablat"),
    ]:
        expected = metafor[name]
        assert_allclose(estimate.value, expected["estimates"][term], rtol=1e-7)
        assert_allclose(estimate.se, expected["se"][term], rtol=1e-7)
        assert_allclose(estimate.neg_log10_p(), -np.log10(expected["QM_p"]), rtol=1e-7)
    expected = metafor["meta_bcg_dl"]
    assert_allclose(
        np.ravel([fit.q, fit.tau2, 100 * fit.i2, fit.neg_log10_p_q]),
        [expected["QE"], expected["tau2"], expected["I2_percent"], -np.log10(expected["QE_p"])],
        rtol=1e-7,
    )
    intercept = line.level.value - line.centre * line.slope.value
    assert_allclose(intercept, metafor["meta_bcg_fixed_ablat"]["estimates"]["intrcpt"], rtol=1e-7)


def test_bivariate_pooling_equals_metafor(shared, metafor):
    trials, expected = (
        pd.read_csv(shared / "data/epi/berkey1998.csv"),
        metafor["meta_berkey_multivariate_fixed"],
    )
    values, covariances = (
        trials.yi.to_numpy().reshape(5, 2),
        trials[["v1i", "v2i"]].to_numpy().reshape(5, 2, 2),
    )
    fit = awe.random_effects(one_variant(values, covariances))
    assert_allclose(fit.fixed.value[::-1, 0], list(expected["estimates"].values()), rtol=1e-7)
    assert_allclose(fit.fixed.covariance[::-1, ::-1, 0], expected["vcov"], rtol=1e-7)
    assert_allclose(fit.q, expected["QE"], rtol=1e-7)
    assert_allclose(fit.neg_log10_p_q, -np.log10(expected["QE_p"]), rtol=1e-7)
    assert_allclose(fit.fixed.neg_log10_p(), -np.log10(expected["QM_p"]), rtol=1e-7)


@pytest.mark.parametrize(
    ("within", "between", "published"),
    [
        ((1.936, 0.700), (-0.062, 3.484), (1.859, 0.686, 0.007)),
        ((1.955, 0.698), (-0.062, 3.484), (1.877, 0.685, 0.006)),
        ((0.354, 0.364), (0.666, 0.633), (0.432, 0.316, 0.172)),
        ((0.415, 0.362), (0.666, 0.633), (0.477, 0.314, 0.129)),
    ],
)
def test_the_awe_rows_of_table_4_4_follow_from_its_other_rows(within, between, published):
    combined, _ = awe.adaptively_weighted(*(scalar(*np.array(each)[:, None]) for each in (within, between)))
    found = [combined.value.item(), combined.se.item(), 10 ** -combined.neg_log10_p().item()]
    assert_allclose(found, published, atol=0.0012)  # The table's own entries have three decimals.


def test_codominant_awe_is_one_least_squares_fit_to_interactions_and_marginal_effects():
    rng = np.random.default_rng(1)
    (deltas, lambdas), means = rng.normal(size=(2, 5, 2)), rng.normal(50, 3, 5)
    first, second = random_covariances(rng, 5, 2), random_covariances(rng, 5, 2)
    combined, _ = awe.adaptively_weighted(
        awe.random_effects(one_variant(deltas, first)).fixed,
        awe.meta_regression(one_variant(lambdas, second), means[:, None]).slope,
    )
    design = np.kron(np.array([[0.0, 1.0]] * 5 + [[1.0, mean] for mean in means]), np.eye(2))
    weight = inv(linalg.block_diag(*first, *second))
    covariance = inv(design.T @ weight @ design)
    assert_allclose(combined.value[:, 0], (covariance @ design.T @ weight @ np.ravel([deltas, lambdas]))[2:])
    assert_allclose(combined.covariance[..., 0], covariance[2:, 2:])


def test_equal_means_leave_awe_as_uivw():
    cohorts = scalar(np.array([[0.1], [0.4], [0.2]]), np.full((3, 1), 0.1))
    within = awe.random_effects(cohorts).fixed
    for means in ([27.1] * 3, [1e-17, -3e-17, 0.0], [27.1, np.nan, np.nan]):
        between = awe.meta_regression(cohorts, np.array(means)[:, None], np.ones((3, 1))).slope
        combined, weight = awe.adaptively_weighted(within, between)
        assert np.isnan(between.value).all() and weight == 0
        assert (combined.value, combined.se) == (within.value, within.se)


def test_a_matrix_that_is_no_covariance_has_no_inverse():
    matrices = np.array([[[2.0, 1], [1, 2]], [[1, 1], [1, 1]], [[1, 2], [2, 1]], [[-1, 0], [0, 1]]])
    found = inverse(matrices.transpose(1, 2, 0))
    assert_allclose(found[..., 0], inv(matrices[0]))
    assert np.isnan(found[..., 1:]).all()


def test_chi_square_tails_do_not_underflow():
    x = np.array([0.5, 30.0, 1300.0, 1500.0, 20000.0])
    assert_allclose(chi_square_tail(x, 4), (x / 2 - np.log1p(x / 2)) / np.log(10), rtol=1e-10)
    assert_allclose(chi_square_tail(x, np.ones(5, int)), chi_square_tail(x, 1), rtol=1e-10)


def test_the_priors_maximise_their_likelihoods():
    rng = np.random.default_rng(2)
    variances = rng.uniform(0.002, 0.02, (10, 40))
    theta = rng.normal(0, variances**0.5) + rng.uniform(-0.5, 0.5, (10, 40)) * (rng.random((10, 40)) < 0.4)
    priors = estimate_priors(theta, variances)
    shares, tau2 = (
        np.linspace(0.01, 1, 100)[:, None, None],
        np.append(0, np.geomspace(1e-4, 0.5, 400))[:, None],
    )
    for index, (estimates, errors) in enumerate(zip(theta.T, variances.T, strict=True)):
        null, spread = (np.exp(-(estimates**2) / (2 * v)) / v**0.5 for v in (errors, errors + tau2))
        likelihood = np.log((1 - shares) * null + shares * spread).sum(axis=2)
        assert priors.tau2[index] == pytest.approx(tau2[likelihood[-1].argmax(), 0], rel=0.02, abs=1e-4)
        best = (shares * tau2).ravel()[likelihood.argmax()]
        assert priors.mixture_variance[index] == pytest.approx(best, rel=0.05, abs=1e-4)


def test_empirical_bayes_follows_the_papers_matrix_formulas():
    rng = np.random.default_rng(3)
    tied_covariances = random_covariances(rng, 4, 3)
    free_covariances = tied_covariances + random_covariances(rng, 4, 3)
    cross = tied_covariances + rng.normal(0, 0.02, (4, 3, 3))
    (free, tied), theta, theta_se = rng.normal(size=(2, 4, 3)), rng.normal(size=4), rng.uniform(0.3, 0.6, 4)
    fits = Fits(
        one_variant(free, free_covariances), one_variant(tied, tied_covariances), one_variant(free, cross)[1]
    )
    found, priors, _ = pool_case_control(fits, scalar(theta[:, None], theta_se[:, None]))

    def ivw(values, covariances):
        covariance = inv(inv(covariances).sum(axis=0))
        return covariance @ np.einsum("kij,kj->i", inv(covariances), values), covariance

    def bayes(gamma, gamma0, v, v0, c, prior=None):
        """Equation 5.4, with its gradient by finite differences."""

        def estimate(both):
            spread = np.outer(both[:3] - both[3:], both[:3] - both[3:]) if prior is None else prior
            return spread @ inv(v + spread) @ both[:3] + v @ inv(v + spread) @ both[3:]

        both = np.concatenate([gamma, gamma0])
        gradient = np.transpose([(estimate(both + h) - estimate(both - h)) / 2e-6 for h in 1e-6 * np.eye(6)])
        return estimate(both), gradient @ np.block([[v, c], [c.T, v0]]) @ gradient.T

    (gamma, v), (gamma0, v0) = ivw(free, free_covariances), ivw(tied, tied_covariances)
    pooled = (
        gamma,
        gamma0,
        v,
        v0,
        v @ (inv(free_covariances) @ cross @ inv(tied_covariances)).sum(axis=0) @ v0,
    )
    psi_psi = np.outer(gamma - gamma0, gamma - gamma0)
    each = list(zip(free, tied, free_covariances, tied_covariances, cross, strict=True))
    expected = {
        "unconstrained": (gamma, v),
        "constrained": (gamma0, v0),
        "eb1": bayes(*pooled),
        "eb2": bayes(*pooled, priors.tau2 * psi_psi / (theta @ theta)),
        "eb3": bayes(*pooled, priors.posterior_tau2 * psi_psi / (theta @ theta)),
        "ivw_eb": ivw(*map(np.array, zip(*(bayes(*cohort) for cohort in each), strict=True))),
        "hivw_eb": ivw(*map(np.array, zip(*(bayes(*cohort, psi_psi) for cohort in each), strict=True))),
    }
    for name, (value, covariance) in expected.items():
        assert_allclose(found[name].value[:, 0], value, atol=1e-7, err_msg=name)
        assert_allclose(found[name].covariance[..., 0], covariance, atol=1e-7, err_msg=name)

    for size, end in ((1e-3, "constrained"), (1e4, "unconstrained")):
        found, _, _ = pool_case_control(fits, scalar(size * theta[:, None], theta_se[:, None]))
        assert_allclose(found["linear_bayes"].value, found[end].value, atol=1e-5)


def test_morris_shrinkage_with_equal_variances_is_that_of_james_and_stein():
    theta = np.array([[0.5], [-1.0], [2.0], [0.1], [-0.7]])
    tau2 = estimate_priors(theta, np.full((5, 1), 0.2)).posterior_tau2
    assert_allclose(0.2 / (0.2 + tau2), 3 * 0.2 / (theta**2).sum())
    assert np.isnan(estimate_priors(theta[:2], np.full((2, 1), 0.2)).posterior_tau2)


def test_power():
    z = stats.norm.isf(0.025)
    assert interaction_power(0.3, 0.01) == pytest.approx(stats.norm.cdf(3 - z) + stats.norm.cdf(-3 - z))
    assert interaction_power(0, 1, alpha=5e-8) == pytest.approx(5e-8)
    # Two degrees of freedom need a noncentrality of 9.635 for 80%.
    assert interaction_power([9.635**0.5, 0], np.eye(2)) == pytest.approx(0.8, abs=1e-4)
    with pytest.raises(InputError, match="variance"):
        interaction_power([1, 1], 1)

    # Theorem 4.3, with wss = 4 and bss = 1.
    variances = interaction_variances(
        samples=500, exposure_mean=[9, 11], exposure_variance=4, genotype_variance=0.2
    )
    assert variances == pytest.approx({"uivw": 1 / 800, "mr": 1 / 200, "awe": 1 / 1000})
