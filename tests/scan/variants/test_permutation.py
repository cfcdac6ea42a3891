"""Permutation p-values against exact answers and a plain reference."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import hypergeometric_p, null_fit, permutation_p
from studies import confounded_study, design_matrix, scan_matrix, variant

from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.model.design import build_design
from rarescan.model.null_model import fit_null_model
from rarescan.model.strata import build_strata, risk_strata
from rarescan.scan.variants.options import ScanOptions


def place(y, hets, het_cases, homs=0, hom_cases=0):
    cases, controls = iter(np.flatnonzero(y == 1)), iter(np.flatnonzero(y == 0))
    calls = np.zeros(len(y), int)
    for copies, count, in_cases in ((1, hets, het_cases), (2, homs, hom_cases)):
        calls[[next(cases if i < in_cases else controls) for i in range(count)]] = copies
    return calls


def assert_within_stated_error(table, truth, truth_error=0.0):
    assert (table.status == "ok").all()
    assert (table.p_rse <= np.where(np.asarray(truth) < 1e-4, 0.03, 0.1)).all()
    miss = -table.neg_log10_p * np.log(10) - np.log(truth)
    error = np.hypot(table.p_rse, truth_error)
    assert (abs(miss) <= 4 * error + 1e-9).all(), (miss / error).round(1).tolist()
    return (miss / error)[error > 0]


@pytest.mark.parametrize("mid_p", [False, True])
@pytest.mark.parametrize("cases", [12, 100, 400, 2500])
def test_matches_hypergeometric(tmp_path, cases, mid_p):
    y = (np.arange(5000) < cases).astype(int)
    shapes = [(1, 0), (2, 0), (0, 1), (1, 1), (3, 0), (10, 0), (8, 3), (0, 12), (40, 0), (60, 10), (150, 20)]
    genotypes = [
        place(y, hets, round(hets * share), homs, round(homs * share))
        for hets, homs in shapes
        for share in (0, 0.05, 0.2, 0.3, 0.4, 0.55, 0.7, 1)
        if round(hets * share) + round(homs * share) <= cases
    ]
    truth = np.array([hypergeometric_p(y, calls, tie_weight=0.5 if mid_p else 1) for calls in genotypes])
    table = scan_matrix(tmp_path, genotypes, y, test="perm", mid_p=mid_p)
    assert truth.min() < (1e-40 if cases > 12 else 1e-30)
    assert set(table.method) == {"perm_exact", "perm_count", "perm_tail"}
    assert ((table.p_rse == 0) == [np.count_nonzero(calls) <= 2 for calls in genotypes]).all()
    z = assert_within_stated_error(table, truth)
    assert 0.5 < np.sqrt(np.mean(z**2)) < 1.4


def test_common_variants_match_hypergeometric(tmp_path):
    y = (np.arange(2000) < 300).astype(int)
    genotypes = [place(y, 700, ones, 200, twos) for ones, twos in [(105, 30), (120, 45), (150, 90), (40, 2)]]
    table = scan_matrix(tmp_path, genotypes, y, test="perm")
    assert_within_stated_error(table, [hypergeometric_p(y, calls) for calls in genotypes])


def test_strata_and_missing_calls_match_exact_convolution(tmp_path):
    rng = np.random.default_rng(1)
    group = rng.choice(["a", "b", "c"], 3000, p=[0.6, 0.3, 0.1])
    y = (rng.random(3000) < np.select([group == "a", group == "b"], [0.02, 0.1], 0.4)).astype(int)
    genotypes = [
        variant(rng, 3000, hets, homs, missing, weights=1 + odds * y, missing_weights=1 + 9 * y)
        for hets, homs in [(1, 0), (2, 0), (1, 1), (6, 1), (30, 4), (90, 10)]
        for odds in (0, 5, 60)
        for missing in (0, 200)
    ]
    truth = [hypergeometric_p(y, calls, group) for calls in genotypes]
    assert min(truth) < 1e-40
    assert_within_stated_error(scan_matrix(tmp_path, genotypes, y, {"group": group}, test="perm"), truth)
    by_column = scan_matrix(tmp_path, genotypes, y, extra={"centre": group}, test="perm", strata="centre")
    assert_within_stated_error(by_column, truth)


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("statistic", ["score", "standardized"])
@pytest.mark.parametrize("strata", ["none", "group"])
def test_with_covariates_matches_plain_permutation(tmp_path, binary, statistic, strata):
    rng = np.random.default_rng(2)
    y, covariates = confounded_study(rng, 150, binary=binary, intercept=-1.5)
    labels = covariates["group"] if strata == "group" else np.zeros(150)
    genotypes = [
        variant(rng, 150, hets, homs, missing, weights=np.exp(pull * y / y.std()))
        for hets, homs, missing in [(3, 0, 0), (5, 2, 0), (8, 1, 15), (20, 3, 0)]
        for pull in (0, 0.6)
    ]
    design, draws = design_matrix(covariates, 150), 20_000
    options = {"standardized": statistic == "standardized", "draws": draws, "rng": rng}
    truth = np.array([permutation_p(y, design, calls, labels, **options) for calls in genotypes])
    table = scan_matrix(tmp_path, genotypes, y, covariates, test="perm", strata=strata, statistic=statistic)
    seen = truth * draws >= 20
    assert {"perm_count", "perm_tail"} <= set(table.method[seen])
    assert (table.p[~seen] < 50 / draws).all()
    assert_within_stated_error(table[seen], truth[seen], (truth[seen] * draws) ** -0.5)


def test_default_strata_have_equal_root_weight_and_keep_ties():
    risk = np.sort(np.random.default_rng(3).beta(1, 20, 8000)).round(4)
    levels, weights = np.unique(risk, return_inverse=True)[1], risk * (1 - risk)
    labels = risk_strata(levels, weights, 16)
    assert (np.diff(labels) >= 0).all() and (np.diff(labels)[np.diff(risk) == 0] == 0).all()
    mass = np.bincount(labels, np.sqrt(weights))[1:]
    np.testing.assert_allclose(mass, [mass.sum() / 16] * 16, rtol=0.03)


def test_risk_strata_give_the_plain_permutation_within_them(tmp_path):
    rng = np.random.default_rng(3)
    y, covariates = confounded_study(rng, 800, intercept=-0.7)
    design, trait = design_matrix(covariates, 800), Trait("y", y.astype(float), True, "")
    columns = [Covariate(f"x{i}", column, None) for i, column in enumerate(design.T[1:])]
    fitted = build_design(Phenotypes([trait], columns, None, {}), trait)
    labels = build_strata(fitted, fit_null_model(fitted), ScanOptions(test="perm")).stratum
    assert 16 <= len(set(labels)) <= 32
    assert (np.diff(labels[np.argsort(null_fit(y, design)[0])]) >= 0).all()
    genotypes = [variant(rng, 800, hets, weights=1 + 2 * y) for hets in (1, 2, 2, 2, 6, 25)]
    truth = np.array(
        [
            permutation_p(y, design, g, labels, draws=None if g.sum() <= 2 else 10_000, rng=rng)
            for g in genotypes
        ]
    )
    error = np.where([g.sum() > 2 for g in genotypes], (truth * 10_000) ** -0.5, 0)
    assert_within_stated_error(scan_matrix(tmp_path, genotypes, y, covariates, test="perm"), truth, error)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.booleans(), st.sampled_from(["none", "group"]))
def test_one_or_two_carriers_are_enumerated(tmp_path_factory, seed, binary, standardized, mid_p, strata):
    rng = np.random.default_rng(seed)
    y, covariates = confounded_study(rng, 60, binary=binary, intercept=-0.6)
    covariates["age"] = np.round(covariates["age"], -1 if seed % 2 else 3)  # With many ties, or none.
    labels = covariates["group"] if strata == "group" else np.zeros(60)
    shapes = [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    genotypes = [variant(rng, 60, hets, homs, missing) for hets, homs in shapes for missing in (0, 9)]
    design, tie_weight = design_matrix(covariates, 60), 0.5 if mid_p else 1
    truth = [
        permutation_p(y, design, g, labels, standardized=standardized, tie_weight=tie_weight)
        for g in genotypes
    ]
    options = {"strata": strata, "mid_p": mid_p, "statistic": "standardized" if standardized else "score"}
    table = scan_matrix(tmp_path_factory.mktemp("study"), genotypes, y, covariates, test="perm", **options)
    assert (table.method == "perm_exact").all()
    np.testing.assert_allclose(np.log(table.p), np.log(truth), atol=1e-9)


@pytest.mark.parametrize("test", ["auto", "perm"])
def test_quantitative_deep_tail_matches_exact_convolution(tmp_path, test):
    """A trait on a lattice has an exact distribution, by counting subsets."""
    rng = np.random.default_rng(4)
    y = np.round(rng.gamma(3, 6, 1500)).astype(int)
    y[0] = 400  # An outlier.
    ways = np.zeros((41, int(np.sort(y)[-40:].sum()) + 1))
    ways[0, 0] = 1
    for value in y:
        ways[1:, value:] += ways[:-1, : ways.shape[1] - value].copy()
    ranks = y.argsort().argsort() / 1500
    genotypes = [
        variant(rng, 1500, k, weights=np.exp(pull * ranks))
        for k in (4, 15, 40)
        for pull in (-30, -4, 3, 9, 60)
    ]
    genotypes.append((ranks >= 1 - 15 / 1500).astype(int))
    truth = []
    for calls in genotypes:
        k = calls.sum()
        distance = abs(np.arange(ways.shape[1]) - k * y.mean())
        truth.append(ways[k, distance >= distance[calls @ y] - 1e-9].sum() / ways[k].sum())
    assert min(truth) < 1e-30
    assert_within_stated_error(scan_matrix(tmp_path, genotypes, y, test=test), truth)


def test_fixed_permutations_count_by_brute_force(tmp_path):
    y = (np.arange(1000) < 100).astype(int)
    genotypes = [place(y, 1, 1), place(y, 10, 4, 2, 1), place(y, 30, 30)]
    table = scan_matrix(tmp_path, genotypes, y, permutations=50_001)
    assert (table.method == "perm_fixed").all()
    counts = table.p * 50_002
    np.testing.assert_allclose(counts, counts.round())
    assert counts.round()[2] == 1
    assert_within_stated_error(table[:2], [hypergeometric_p(y, calls) for calls in genotypes[:2]])


@pytest.mark.parametrize("test", ["auto", "perm"])
def test_a_stratum_with_no_cases_does_not_test_the_covariates(tmp_path, test):
    rng = np.random.default_rng(9)
    y, covariates = confounded_study(rng, 1000)
    y[:300] = 0
    oldest = np.arange(1000) < 300
    oldest &= covariates["age"] > 62
    centre = np.where(np.arange(1000) < 300, "controls only", "mixed")
    table = scan_matrix(
        tmp_path, [oldest.astype(int)], y, covariates, extra={"centre": centre}, test=test, strata="centre"
    )
    assert table.mac[0] > 20 and table.p[0] == 1


def test_no_stratum_joins_two_ancestries_whose_risks_lie_apart(tmp_path):
    """If one did, its few high-risk controls would all look extreme."""
    rng = np.random.default_rng(10)
    high, age = np.arange(4000) < 500, rng.normal(size=4000)
    y = (rng.random(4000) < np.where(high, 0.18, 0.02)).astype(int)
    table = scan_matrix(tmp_path, np.eye(500, 4000, dtype=int), y, {"high": high.astype(int), "age": age})
    assert table.p[y[:500] == 0].min() > 0.08
