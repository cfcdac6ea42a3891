"""Dominant and recessive coding, against genotypes that were recoded beforehand."""

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from studies import confounded_study, design_matrix, scan_in_memory, variant

LEAST_COPIES = {"dominant": 1, "recessive": 2}


def recode(genotypes, model):
    return np.where(genotypes < 0, -1, genotypes >= LEAST_COPIES[model])


def study(binary):
    """Every second variant has REF as its minor allele."""
    rng = np.random.default_rng(1)
    y, covariates = confounded_study(rng, 2000, binary=binary)
    genotypes = []
    for hets, homs, missing in [(4, 2, 0), (30, 9, 40), (150, 45, 0), (600, 250, 0), (950, 400, 30)] * 2:
        calls = variant(rng, 2000, hets, homs, missing, weights=1 + 0.5 * (y > y.mean()))
        genotypes.append(np.where(calls < 0, -1, 2 - calls) if len(genotypes) % 2 else calls)
    return np.array(genotypes), y, covariates


@pytest.mark.parametrize("model", LEAST_COPIES)
@pytest.mark.parametrize("test", ["auto", "score", "firth"])
@pytest.mark.parametrize("binary", [True, False])
def test_a_coding_is_the_additive_test_of_recoded_genotypes(model, test, binary):
    genotypes, y, covariates = study(binary)
    coded = scan_in_memory(genotypes, y, covariates, test=test, genetic_model=model).table()
    additive = scan_in_memory(genotypes, y, covariates, test=test).table()
    counts = ["n", "af", "mac", "mac_cases", "mac_controls"]
    pd.testing.assert_frame_equal(coded[counts], additive[counts])

    # Where most samples are coded 1, the few others are the carriers, and the effect turns round.
    recoded = recode(genotypes, model)
    turned = (recoded == 1).sum(axis=1) > (recoded == 0).sum(axis=1)
    recoded = np.where(turned[:, None] & (recoded >= 0), 1 - recoded, recoded)
    expected = scan_in_memory(recoded, y, covariates, test=test).table()
    expected.loc[turned, ["beta", "score"]] *= -1
    assert coded.method.tolist() == expected.method.tolist()
    columns = ["neg_log10_p", "beta", "se", "score", "score_variance"]
    np.testing.assert_allclose(coded[columns], expected[columns], rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("model", LEAST_COPIES)
def test_estimates_match_statsmodels(model):
    genotypes, y, covariates = study(binary=False)
    table = scan_in_memory(genotypes, y, covariates, genetic_model=model).table()
    for calls, row in zip(recode(genotypes, model), table.itertuples(), strict=True):
        fit = sm.OLS(y, np.column_stack([design_matrix(covariates, 2000), oracles.imputed(calls)])).fit()
        assert (row.beta, row.se) == pytest.approx((fit.params[-1], fit.bse[-1]), rel=1e-5)


def test_variants_that_a_coding_cannot_test_say_why():
    y = np.arange(200) % 2
    genotypes = np.zeros((4, 200))
    genotypes[0, :5], genotypes[1, :5], genotypes[2, 1:6:2], genotypes[3] = 1, 1.7, 2, 2
    genotypes[3, :5] = 1
    recessive, dominant = (
        scan_in_memory(genotypes, y, genetic_model=model).table() for model in ("recessive", "dominant")
    )
    assert recessive.status.tolist() == ["no_variance", "fractional_dosages", "ok", "ok"]
    assert dominant.status.tolist() == ["ok", "fractional_dosages", "ok", "no_variance"]
    assert recessive.p[2] == pytest.approx(oracles.hypergeometric_p(y, genotypes[2].astype(int), None, 0.5))
    assert recessive.mac_cases.tolist() == pytest.approx([2, 3.4, 6, 2])


@pytest.mark.parametrize("model", LEAST_COPIES)
def test_a_male_with_alt_on_x_is_coded_one(model):
    rng = np.random.default_rng(2)
    male, y = np.arange(600) < 300, rng.normal(size=600)
    calls = np.where(male, 2 * rng.binomial(1, 0.3, 600), rng.binomial(2, 0.3, 600))
    calls[:3] = 1  # No male is heterozygous, so these become missing.
    site = {"chrom": ["X"], "pos": [50_000_000], "ref": ["A"], "alt": ["G"]}
    options = {"variants": site, "sex": "sex=M", "build": "GRCh38", "genetic_model": model}
    row = scan_in_memory(calls, y, extra={"sex": np.where(male, "M", "F")}, **options).table().iloc[0]
    calls[:3] = -1
    fit = sm.OLS(y, sm.add_constant(oracles.imputed(recode(calls, model)))).fit()
    assert (row.n, row.beta, row.se) == pytest.approx((597, fit.params[-1], fit.bse[-1]), rel=1e-5)
