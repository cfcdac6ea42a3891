"""Gene tests where the covariates bear on the carriers' risks, or on the trait's spread."""

import itertools

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from gene_oracles import scan_sets
from scipy import special, stats
from studies import design_matrix, phenotypes, scan_matrix, variant, write_vcf

from rarescan.kernels.genes.own_risks import BEYOND, ONE_SIDED, REACHED, burden_tails
from rarescan.scan import scan_genes


def aged_cohort(rng, samples, intercept=-3.0, slope=1.0):
    """Return a binary trait, age, and the risks that logistic regression fits."""
    age = rng.normal(size=samples)
    y = (rng.random(samples) < special.expit(intercept + slope * age)).astype(int)
    return y, age, oracles.null_fit(y, design_matrix({"age": age}, samples))[0]


def singletons(samples, carriers):
    return (np.arange(samples) == np.array(carriers)[:, None]).astype(int)


def weighted_burden(folder, calls, weights, y, covariates, **options):
    names = [f"1:{row + 1}:A:G" for row in range(len(calls))]
    result = scan_genes(
        write_vcf(folder / "study.vcf", calls),
        groups=pd.DataFrame({"gene": "A", "variant": names, "weight": weights}),
        pheno=phenotypes(y=y, **covariates),
        trait="y",
        covariates=list(covariates),
        tests="burden",
        device="cpu",
        **options,
    )
    return result.table().iloc[0]


@pytest.mark.parametrize("seed", range(10))
def test_the_convolution_agrees_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    steps, risks, is_case, width = rng.integers(0, 12, 8), rng.random(8), rng.random(8) < 0.5, seed % 2 * 3.5
    outcomes = np.array(list(itertools.product([False, True], repeat=8)))
    chances, totals = np.where(outcomes, risks, 1 - risks).prod(axis=1), (outcomes - risks) @ steps
    observed, tails = (is_case - risks) @ steps, burden_tails(steps, is_case, risks, width)
    excess = abs(totals) - abs(observed)
    events = [
        excess > width + 1e-9,
        excess > -width - 1e-9,
        np.sign(observed) * (totals - observed) > -width - 1e-9,
    ]
    np.testing.assert_allclose(tails[[BEYOND, REACHED, ONE_SIDED]], np.array(events) @ chances, rtol=1e-10)


@pytest.mark.parametrize("calibration", ["saddlepoint", "none"])
@pytest.mark.parametrize("weights", [(1, 1), (1, 0.7)])
def test_two_cases_of_ordinary_risk_are_no_hit(tmp_path, weights, calibration):
    """The youngest cases of the oldest stratum have its two largest residuals."""
    y, age, risks = aged_cohort(np.random.default_rng(0), 4000)
    for rank in (3000, 3700, 3880):
        candidates = np.argsort(age)[rank:]
        carriers = candidates[y[candidates] == 1][:2]
        calls = singletons(4000, carriers)
        p = weighted_burden(tmp_path, calls, weights, y, {"age": age}, calibration=calibration).p
        assert abs(np.log(p / (risks[carriers].prod() / 2))) < np.log(4)


@pytest.mark.parametrize("weights", [np.ones(8), np.linspace(0.5, 1, 8)])
def test_the_oldest_carriers_get_the_tail_of_their_own_risks(tmp_path, weights):
    y, age, risks = aged_cohort(np.random.default_rng(1), 4000, -4, 1.5)
    oldest = np.argsort(-age)
    carriers = oldest[y[oldest] == 1][:8]
    row = weighted_burden(tmp_path, singletons(4000, carriers), weights, y, {"age": age}, strata="none")
    outcomes = np.array(list(itertools.product([0, 1], repeat=8)))
    chances = np.where(outcomes, risks[carriers], 1 - risks[carriers]).prod(axis=1)
    distances = abs((outcomes - risks[carriers]) @ weights)
    assert (row.method, row.p_rse) == ("own_risks", 0)
    assert abs(np.log(row.p / chances[distances > distances[-1] - 1e-9].sum())) < np.log(2.5)


def test_a_small_difference_in_weight_does_not_make_a_count_remarkable(tmp_path):
    """Of twelve carriers, the three cases have the largest weights."""
    y = (np.arange(4000) < 80).astype(int)
    row = weighted_burden(tmp_path, singletons(4000, range(77, 89)), np.linspace(1.1, 0.9, 12), y, {})
    assert 0.1 < row.p / stats.binom.sf(2, 12, 0.02) < 1


def test_a_weighted_burden_has_the_tail_of_its_enumerated_outcomes(tmp_path):
    y, weights = (np.arange(2000) < 200).astype(int), np.array([5, 4, 1, 3, 2, 1.0])
    row = weighted_burden(tmp_path, singletons(2000, range(197, 203)), weights, y, {})
    outcomes = np.array(list(itertools.product([0, 1], repeat=6)))
    cases = outcomes.sum(axis=1)
    chances = stats.hypergeom.pmf(cases, 2000, 200, 6) / special.comb(6, cases)
    exact = chances @ (np.sign(outcomes @ weights - 10) + 1) / 2
    assert row.p_rse > 0 and abs(np.log(row.p / exact)) < 4 * row.p_rse


def test_a_gene_of_one_variant_has_that_variants_p_value(tmp_path):
    rng = np.random.default_rng(2)
    y, age, _ = aged_cohort(rng, 2000)
    calls = [variant(rng, 2000, hets, hets // 8, weights=1 + 3 * y) for hets in (1, 2, 5, 9, 30, 80)]
    genes = scan_sets(tmp_path, calls, {f"g{row}": [row] for row in range(6)}, y, {"age": age})
    variants = scan_matrix(tmp_path, calls, y, {"age": age}, device="cpu")
    np.testing.assert_allclose(genes.neg_log10_p[:, "skat"], variants.neg_log10_p, rtol=1e-6)


def test_many_older_carriers_make_no_signal(tmp_path):
    rng = np.random.default_rng(3)
    y, age, risks = aged_cohort(rng, 3000, -2)
    calls = np.array([variant(rng, 3000, 150, weights=np.exp(age)) for _ in range(80)])
    sets = {f"g{gene:02}": [2 * gene, 2 * gene + 1] for gene in range(40)}
    table = scan_sets(tmp_path, calls, sets, y, {"age": age}, tests="burden", strata="none")
    burdens = oracles.adjusted(
        calls[::2] + calls[1::2], design_matrix({"age": age}, 3000), risks * (1 - risks)
    )
    z = burdens @ (y - risks) / np.sqrt(burdens**2 @ (risks * (1 - risks)))
    np.testing.assert_allclose(np.log(table.p), np.log(2 * stats.norm.sf(abs(z))), atol=0.25)


@pytest.fixture(scope="module")
def unequal():
    """An ancestry of 15% has an SD 1.5 times the others', and all the variants."""
    rng = np.random.default_rng(4)
    minor = np.arange(2000) < 300
    y = 0.3 * minor + np.where(minor, 1.5, 1) * rng.normal(size=2000)
    calls = np.array([variant(rng, 2000, 12, weights=1.0 * minor) for _ in range(600)])
    return calls, {f"g{gene}": [2 * gene, 2 * gene + 1] for gene in range(300)}, y, {"minor": 1 * minor}


def test_a_larger_spread_in_the_carriers_ancestry_makes_no_signal(tmp_path, unequal):
    table = scan_sets(tmp_path, *unequal)
    for test in ("burden", "skat", "skat_o", "acat_v", "acat_o"):
        assert stats.chi2.isf(table.p[:, test], 1).mean() == pytest.approx(1, abs=0.25), test
    textbook = scan_sets(tmp_path, *unequal, calibration="none")
    assert stats.chi2.isf(textbook.p[:, "skat"], 1).mean() > 1.7
    assert (textbook.estimator[:, "burden"] == "least_squares").all()


def test_the_effect_is_that_of_weighted_least_squares(tmp_path, unequal):
    calls, _, y, covariates = unequal
    calls = np.array([calls[0], variant(np.random.default_rng(5), 2000, 30)])
    row = scan_sets(tmp_path, calls, {"A": [0, 1]}, y, covariates, weights="equal").loc["A", "burden"]
    variances = pd.Series(y).groupby(covariates["minor"]).transform("var")
    fit = sm.WLS(
        y, np.column_stack([design_matrix(covariates, 2000), calls.sum(axis=0)]), 1 / variances.to_numpy()
    ).fit()
    assert row.estimator == "weighted_least_squares"
    np.testing.assert_allclose([row.beta, row.se], [fit.params[-1], fit.bse[-1]], rtol=0.01)
