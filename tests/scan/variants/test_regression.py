"""The score, saddlepoint and Firth tests against dense fits."""

import numpy as np
import oracles
import pytest
import statsmodels.api as sm
from scipy import stats
from studies import confounded_study, design_matrix, scan_matrix, variant

SAMPLES = 3000
LN10 = np.log(10)


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(5)
    y, covariates = confounded_study(rng, SAMPLES, intercept=-3.5)
    private = 0.05 + (covariates["group"] == "b")
    genotypes = [
        variant(rng, SAMPLES, hets, homs, missing, weights=(1 + odds * y) * private)
        for hets, homs, missing in [(1, 0, 0), (4, 0, 0), (20, 1, 60), (150, 5, 0), (1000, 150, 30)]
        for odds in (0, 2, 20, 1e6)
        if odds < 1e6 or hets <= 20
    ]
    genotypes.append(np.where(genotypes[9] < 0, -1, 2 - genotypes[9]))  # REF is the rare allele.
    return genotypes, y, covariates, design_matrix(covariates, SAMPLES)


def test_score_matches_statsmodels(tmp_path, study):
    genotypes, y, covariates, design = study
    fit = sm.GLM(y, design, family=sm.families.Binomial()).fit(tol=1e-13)
    chi2 = np.ravel([fit.score_test(oracles.imputed(g)[:, None], observed=False)[0] for g in genotypes])
    table = scan_matrix(tmp_path, genotypes, y, covariates, test="score")
    np.testing.assert_allclose(table.score**2 / table.score_variance, chi2, rtol=1e-6)
    np.testing.assert_allclose(table.neg_log10_p * LN10, -np.log(2) - stats.norm.logsf(chi2**0.5), rtol=1e-6)


def test_saddlepoint_matches_the_dense_one(tmp_path, study):
    genotypes, y, covariates, design = study
    table = scan_matrix(tmp_path, genotypes, y, covariates, test="spa")
    assert (
        (table.method == "spa") == (table.score**2 / table.score_variance > stats.chi2.isf(0.05, 1))
    ).all()
    rows = np.flatnonzero(table.method == "spa")
    assert len(rows) >= 10 and table.neg_log10_p.max() > 30
    truth = [oracles.saddlepoint_log_p(y, design, genotypes[row]) for row in rows]
    np.testing.assert_allclose(-table.neg_log10_p[rows] * LN10, truth, atol=0.02)


def test_firth_matches_a_general_optimiser(tmp_path, study):
    genotypes, y, covariates, design = study
    beta, se, chi2 = np.transpose([oracles.firth(y, design, calls) for calls in genotypes])
    table = scan_matrix(tmp_path, genotypes, y, covariates, test="firth")
    assert (table.method == "firth").all()
    assert (abs(table.beta - beta) < 0.01 * se).all()
    np.testing.assert_allclose(table.se, se, rtol=0.01)
    np.testing.assert_allclose(table.neg_log10_p * LN10, -stats.chi2.logsf(chi2, 1), atol=0.02)

    default = scan_matrix(tmp_path, genotypes, y, covariates)
    notable = (default.p < 0.01) | (default.mac_controls == 0)
    assert (default.estimator[notable] == "firth").all()
    assert (abs(default.beta - beta) < 0.01 * se)[notable].all()


def test_firth_on_a_table_adds_a_half_to_each_cell(tmp_path):
    y, calls = (np.arange(500) < 50).astype(int), (np.arange(500) < 6).astype(int)
    table = scan_matrix(tmp_path, [calls], y)
    assert table.beta[0] == pytest.approx(np.log(6.5 / 0.5 / (44.5 / 450.5)), abs=0.01)


def test_quantitative_matches_least_squares(tmp_path, study):
    genotypes = study[0]
    y, covariates = confounded_study(np.random.default_rng(6), SAMPLES, binary=False)
    y = 1e6 + y + 3 * oracles.imputed(genotypes[-2])
    design = design_matrix(covariates, SAMPLES)
    fits = [sm.OLS(y - 1e6, np.column_stack([design, oracles.imputed(g)])).fit() for g in genotypes]
    table = scan_matrix(tmp_path, genotypes, y, covariates, test="score")
    np.testing.assert_allclose(table.beta, [fit.params[-1] for fit in fits], rtol=1e-6)
    np.testing.assert_allclose(table.se, [fit.bse[-1] for fit in fits], rtol=1e-6)
    truth = np.array([fit.pvalues[-1] for fit in fits])
    np.testing.assert_allclose(table.neg_log10_p[truth > 0], -np.log10(truth[truth > 0]), rtol=1e-6)
    assert 400 < table.neg_log10_p[truth == 0].min() < np.inf
    assert table.mac_cases.isna().all()
