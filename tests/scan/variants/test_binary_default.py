"""The default test of a binary trait."""

import numpy as np
import oracles
import pytest
from scipy import special, stats
from studies import confounded_study, design_matrix, scan_in_memory, variant


def own_risk_p(y, risks, calls):
    """Return the two-sided tail of the copies in cases, if each carrier is a case with their own risk."""
    chances, carriers = np.ones(1), np.flatnonzero(calls > 0)
    for carrier in carriers:
        chances = np.convolve(chances, [1 - risks[carrier], *[0] * (calls[carrier] - 1), risks[carrier]])
    mean, observed = calls[carriers] @ risks[carriers], calls[carriers] @ y[carriers]
    return chances[abs(np.arange(len(chances)) - mean) >= abs(observed - mean) - 1e-9].sum()


@pytest.mark.parametrize(("mid_p", "tie_weight"), [(None, 0.5), (True, 0.5), (False, 1)])
def test_discrete_covariates_give_the_exact_stratified_count(mid_p, tie_weight):
    rng = np.random.default_rng(1)
    sex, site = rng.integers(0, 2, 3000), rng.integers(0, 3, 3000)
    y = (rng.random(3000) < special.expit(-3 + 0.7 * sex + site)).astype(int)
    genotypes = [
        variant(rng, 3000, hets, homs, missing, weights=1 + pull * y, missing_weights=1 + 5.0 * y)
        for hets, homs in [(1, 0), (0, 1), (2, 0), (7, 2), (60, 5), (180, 10)]
        for missing, pull in [(0, 0.0), (200, 4.0), (30, 1e3)]
    ]
    covariates = {"sex": sex, "site": np.array(list("abc"))[site]}
    result = scan_in_memory(genotypes, y, covariates, mid_p=mid_p)
    table = result.table()
    expected = [oracles.hypergeometric_p(y, calls, 2 * site + sex, tie_weight) for calls in genotypes]
    np.testing.assert_allclose(table.neg_log10_p, -np.log10(expected), rtol=1e-6, atol=1e-9)
    assert (table.method == "perm_exact").all() and (table.p_rse == 0).all()
    assert result.record["model"]["mid_p"] == (tie_weight < 1)


@pytest.mark.parametrize("pairs", [254, 255, 256, 3000])
def test_matched_pairs_give_the_sign_test_at_any_mac(pairs):
    rng = np.random.default_rng(pairs)
    y, pair = np.tile([1, 0], pairs + 5), np.repeat(np.arange(pairs + 5), 2)
    genotypes = (rng.random((3, len(y))) < np.where(y, [[0.05], [0.4], [0.8]], [[0.02], [0.35], [0.05]])) * 1
    genotypes[rng.random(genotypes.shape) < 0.03] = -1
    trait = np.where(pair < pairs, y, np.nan)
    table = scan_in_memory(genotypes, trait, extra={"pair": pair}, strata="pair", mid_p=False).table()
    for calls, found in zip(genotypes[:, : 2 * pairs], table.neg_log10_p, strict=True):
        cases, controls = calls[::2], calls[1::2]
        up, down = ((cases == 1) & (controls == 0)).sum(), ((cases == 0) & (controls == 1)).sum()
        tail = special.logsumexp(stats.binom.logpmf(np.arange(min(up, down) + 1), up + down, 0.5))
        assert found == pytest.approx(-min(tail + np.log(2), 0) / np.log(10), rel=1e-6, abs=1e-9)


def test_two_carriers_with_a_risk_of_a_fifth_are_no_hit(caplog):
    rng = np.random.default_rng(2)
    y, covariates = confounded_study(rng, 8000)
    risks = oracles.null_fit(y, design_matrix(covariates, 8000))[0]
    cases = np.flatnonzero((y == 1) & (abs(risks - 0.2) < 0.015))
    cases = cases[np.argsort(risks[cases])]
    genotypes = np.zeros((len(cases) - 1, 8000), np.int8)
    for row, calls in enumerate(genotypes):
        calls[cases[row : row + 2]] = 1
    assert scan_in_memory(genotypes, y, covariates, mid_p=False).table().p.between(0.02, 0.07).all()
    assert scan_in_memory(genotypes, y, covariates).table().p.between(0.01, 0.035).all()
    assert "break ties" not in caplog.text
    assert scan_in_memory(genotypes, y, covariates, test="perm").table().p.min() < 1e-3
    assert "break ties" in caplog.text


@pytest.mark.parametrize("intercept", [-5.0, -2.0, 1.0])
def test_no_p_value_is_ten_times_under_the_tail_from_own_risks(intercept):
    rng = np.random.default_rng(3)
    age = rng.exponential(size=5000)
    y = (rng.random(5000) < special.expit(intercept + 0.8 * age)).astype(int)
    risks = oracles.null_fit(y, design_matrix({"age": age}, 5000))[0]
    genotypes = [
        variant(rng, 5000, hets, hets // 6, 50, weights=np.exp(older * age) * (1 + pull * y))
        for hets in (1, 2, 3, 6, 15, 40, 140)
        for older in (-3, 0, 1, 3)
        for pull in (-0.9, 0, 0, 3, 100)
    ]
    table = scan_in_memory(genotypes, y, {"age": age}).table()
    assert (table.p >= np.array([own_risk_p(y, risks, calls) for calls in genotypes]) / 10).all()
    assert table.p.min() < 1e-6


def test_the_oldest_carriers_are_judged_by_their_own_risks():
    rng = np.random.default_rng(4)
    age = rng.exponential(size=3000)
    y = (rng.random(3000) < special.expit(-5 + age)).astype(int)
    risks = oracles.null_fit(y, design_matrix({"age": age}, 3000))[0]
    calls = np.zeros(3000, int)
    calls[np.argsort(-age * y)[:4]] = 1
    for strata in ("risk", "none"):
        row = scan_in_memory(calls, y, {"age": age}, mid_p=False, strata=strata).table().iloc[0]
        assert row.p > own_risk_p(y, risks, calls) / (1.3 if strata == "risk" else 3)
    assert row.method == "own_risks"


@pytest.mark.parametrize(
    ("cases", "mid_p", "warns"), [(90, None, True), (90, False, False), (1000, None, False)]
)
def test_mid_p_warns_where_the_rarest_fall_just_under_a_level(caplog, cases, mid_p, warns):
    """With 4.5% cases, one case among two carriers has a mid-p-value of 0.045."""
    y = (np.arange(2000) < cases).astype(int)
    table = scan_in_memory(np.eye(1, 2000) + np.eye(1, 2000, 1999), y, mid_p=mid_p).table()
    assert (table.p[0] < 0.05) == warns == ("with mid-p, null variants" in caplog.text)


@pytest.mark.parametrize("intercept", [-4.5, -1.0])
def test_common_variants_get_the_dense_saddlepoint(intercept):
    rng = np.random.default_rng(5)
    y, covariates = confounded_study(rng, 6000, intercept=intercept)
    private = np.where(covariates["group"] == "a", 1, 0.05)
    genotypes = [
        variant(rng, 6000, hets, hets // 10, missing, weights=(1 + pull * y) * where)
        for hets, missing in [(200, 0), (600, 60), (2400, 0)]
        for pull in (-0.6, 0.5, 1, 4)
        for where in (1.0, private)
    ]
    table = scan_in_memory(genotypes, y, covariates).table()
    rows, design = np.flatnonzero(table.method == "spa"), design_matrix(covariates, 6000)
    assert len(rows) >= 12
    expected = [oracles.saddlepoint_log_p(y, design, genotypes[row]) for row in rows]
    np.testing.assert_allclose(-table.neg_log10_p[rows] * np.log(10), expected, rtol=2e-3, atol=0.02)


def test_quick_firth_fits_match_a_general_optimiser():
    rng = np.random.default_rng(6)
    y, covariates = confounded_study(rng, 4000, intercept=-3.0)
    genotypes = [
        variant(rng, 4000, hets, homs, missing, weights=1 + pull * y, missing_weights=1 + uneven * y)
        for hets, homs, pull in [
            (1, 0, 1e4),
            (0, 1, 1e4),
            (4, 0, 60.0),
            (20, 2, 8.0),
            (30, 0, 15.0),
            (150, 4, 3.0),
        ]
        for missing, uneven in [(0, 0.0), (80, 0.0), (800, 3.0)]
    ]
    table = scan_in_memory(genotypes, y, covariates).table()
    assert (table.estimator == "firth").all()
    beta, se, _ = np.transpose([oracles.firth(y, design_matrix(covariates, 4000), g) for g in genotypes])
    np.testing.assert_allclose((table.beta - beta) / se, 0, atol=0.02)
    np.testing.assert_allclose(table.se, se, rtol=0.01)
