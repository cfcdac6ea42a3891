"""The whitened equations against matrices written out for each cluster, and against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from rarescan.epi.gee import fit_gee
from rarescan.epi.gee_correlation import (
    STRUCTURES,
    Autoregressive,
    Exchangeable,
    Unstructured,
    sort_into_clusters,
)


def ragged(rng, clusters=60, visits=(0.0, 1, 2, 4, 5)):
    labels, times = np.repeat(np.arange(clusters), len(visits)), np.tile(visits, clusters)
    seen = rng.permutation(np.flatnonzero(rng.random(len(labels)) < 0.75))
    order, runs = sort_into_clusters(labels[seen], times[seen])
    return labels[seen][order], runs


def written_out(working):
    blocks = []
    for times in np.split(working.clusters.times, working.clusters.starts[1:]):
        lags = abs(times[:, None] - times)
        if isinstance(working, Unstructured):
            visits = np.searchsorted(working.visits, times)
            blocks.append(working.parameter[np.ix_(visits, visits)])
        elif isinstance(working, Autoregressive):
            blocks.append(working.parameter ** (lags / working.unit))
        else:
            blocks.append(np.where(lags == 0, 1, working.parameter))
    return block_diag(*blocks)


@settings(max_examples=25)
@given(
    st.sampled_from(list(STRUCTURES)),
    st.integers(0, 1000),
    st.sampled_from([-3.0, 0.0, 1.0, 50.0]),
    st.booleans(),
)
def test_whitening_undoes_any_estimated_correlation(name, seed, shared_part, regular):
    rng = np.random.default_rng(seed)
    labels, clusters = ragged(rng, 8, (0.0, 1, 2, 4, 5) if regular else (0.0, 0.7, 2, 2.2, 5))
    residuals = rng.normal(size=len(labels))
    residuals += shared_part / 3 * np.repeat(clusters.sums(residuals) / clusters.sizes, clusters.sizes)
    working = STRUCTURES[name](clusters)
    working.estimate(residuals / np.sqrt(np.mean(residuals**2)))
    root = working.whiten(np.eye(len(labels)))
    assert_allclose(root @ written_out(working) @ root.T, np.eye(len(labels)), atol=1e-9)


@pytest.mark.parametrize("rho", [-0.5, 0.6])
def test_correlations_are_recovered_across_missed_visits(rho):
    rng = np.random.default_rng(1)
    truth = rho ** abs(np.subtract.outer(np.arange(4), np.arange(4)))
    residuals = rng.multivariate_normal(np.zeros(4), truth, 50_000).ravel()
    seen = np.flatnonzero(rng.random(len(residuals)) < 0.7)
    _, clusters = sort_into_clusters(seen // 4, 7.0 * (seen % 4))
    for structure, expected in ((Autoregressive, rho), (Unstructured, truth)):
        working = structure(clusters)
        working.estimate(residuals[seen])
        assert_allclose(working.parameter, expected, atol=0.035)


@pytest.mark.filterwarnings("ignore:The .* link function")
@pytest.mark.parametrize(
    ("link", "variance", "family"),
    [
        ("log", "poisson", sm.families.Poisson()),
        ("logit", "binomial", sm.families.Binomial()),
        ("identity", "constant", sm.families.Gaussian()),
    ],
)
def test_unequal_clusters_match_statsmodels(link, variance, family):
    rng = np.random.default_rng(2)
    labels, clusters = ragged(rng, 30)
    design = np.c_[np.ones(len(labels)), labels % 2, rng.normal(size=len(labels))]
    outcome = (rng.random(len(labels)) < rng.beta(2, 3, 30)[labels]).astype(float)
    working = Exchangeable(clusters)
    fit = fit_gee(design, outcome, working, np.zeros(3), link=link, variance=variance)

    # statsmodels estimates the correlation with other degrees of freedom, so it is held at ours.
    held = sm.cov_struct.Exchangeable()
    held.dep_params = working.parameter
    model = sm.GEE(outcome, design, labels, family=family, cov_struct=held, update_dep=False)
    expected = model.fit(ctol=1e-11, cov_type="bias_reduced")
    assert fit.status == "converged"
    assert_allclose(fit.coefficients, expected.params, atol=1e-8)
    assert_allclose(fit.equations.sandwich(), expected.cov_robust, rtol=1e-6)
    assert_allclose(fit.equations.sandwich(small_sample=True), expected.cov_robust_bc, rtol=1e-6)
