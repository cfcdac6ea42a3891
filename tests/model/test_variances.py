"""The variance model of a quantitative trait, as a scan uses it."""

import logging

import numpy as np
import pytest
import statsmodels.api as sm
from studies import design_matrix, scan_in_memory, variant


def private_variants(rng, members, carriers, count):
    genotypes, places = np.zeros((count, len(members)), np.int8), np.flatnonzero(members)
    for calls in genotypes:
        calls[rng.choice(places, carriers, replace=False)] = 1
    return genotypes


def two_ancestries(rng, samples, ratio=1.5):
    minority, age = np.arange(samples) < 0.15 * samples, rng.normal(size=samples)
    y = 0.3 * minority + 0.3 * age + rng.normal(size=samples) * np.where(minority, ratio, 1)
    return y, {"ancestry": np.where(minority, "B", "A"), "age": age}, minority


@pytest.mark.parametrize("carriers", [5, 250])
def test_a_wider_ancestrys_null_variants_reject_at_the_nominal_rate(carriers):
    rng = np.random.default_rng(1)
    y, covariates, minority = two_ancestries(rng, 5000)
    genotypes = private_variants(rng, minority, carriers, 3000)
    p, plain = (scan_in_memory(genotypes, y, covariates, test=test).table().p for test in ("auto", "score"))
    assert 0.035 < (p < 0.05).mean() < 0.062
    assert (p < 0.001).sum() <= 9 and (plain < 0.001).sum() > 30


def test_what_was_found_is_logged_and_recorded(caplog):
    rng = np.random.default_rng(2)
    y, covariates, _ = two_ancestries(rng, 5000)
    with caplog.at_level(logging.INFO, "rarescan"):
        variance = scan_in_memory(variant(rng, 5000, 9), y, covariates).record["model"]["variance"]
    assert variance["weighted"] and variance["differs_by"] == ["ancestry=B"]
    assert variance["sd_ratio"] == pytest.approx(1.5, abs=0.15)
    assert "-fold, by ancestry=B" in caplog.text and "false hits" not in caplog.text


@pytest.mark.parametrize("options", [{"test": "score"}, {"test": "perm"}, {"permutations": 10}])
@pytest.mark.parametrize("ratio", [1, 1.5])
def test_the_other_tests_warn_of_unequal_variances(caplog, options, ratio):
    rng = np.random.default_rng(2)
    y, covariates, _ = two_ancestries(rng, 3000, ratio)
    result = scan_in_memory(variant(rng, 3000, 9), y, covariates, **options)
    assert ("will give false hits" in caplog.text) == (ratio > 1)
    assert result.table().estimator[0] == "least_squares" and "variance" not in result.record["model"]


@pytest.mark.parametrize("ratio", [1, 2])
def test_estimates_are_those_of_least_squares_weighted_only_where_needed(ratio):
    rng = np.random.default_rng(3)
    y, covariates, minority = two_ancestries(rng, 4000, ratio)
    if ratio > 1:  # With one covariate of two values, the weights are the groups' inverse variances.
        del covariates["age"]
    weights = np.where(minority, 1 / y[minority].var(), 1 / y[~minority].var()) if ratio > 1 else 1.0
    genotypes = [variant(rng, 4000, hets, hets // 9, weights=np.exp(0.1 * y)) for hets in (3, 40, 300, 1500)]
    table = scan_in_memory(genotypes, y, covariates).table()
    assert (table.estimator == ("weighted_least_squares" if ratio > 1 else "least_squares")).all()
    for calls, row in zip(genotypes, table.itertuples(), strict=True):
        fit = sm.WLS(y, np.column_stack([design_matrix(covariates, 4000), calls]), weights).fit()
        assert (row.beta, row.se) == pytest.approx((fit.params[-1], fit.bse[-1]), rel=1e-5)
        assert row.score / row.score_variance == pytest.approx(row.beta, rel=1e-5)
        if row.mac > 200:
            assert np.log(row.p) == pytest.approx(np.log(fit.pvalues[-1]), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-120, 1e-25, 1e-9, 1e9, 1e25, 1e120])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_traits_unit_changes_no_p_value(unit):
    rng = np.random.default_rng(4)
    y, covariates, _ = two_ancestries(rng, 24_000)
    genotypes = [variant(rng, 24_000, hets, 0, 500, weights=np.exp(0.2 * y)) for hets in (1, 30, 220, 3000)]
    plain, scaled = (scan_in_memory(genotypes, y * each, covariates).table() for each in (1, unit))
    np.testing.assert_allclose(scaled.neg_log10_p, plain.neg_log10_p, rtol=1e-4)
    np.testing.assert_allclose(scaled[["beta", "se"]] / unit, plain[["beta", "se"]], rtol=1e-5)


def test_a_group_with_one_value_does_not_hide_effects_in_the_rest(caplog):
    """Such as pack-years among those who never smoked."""
    rng = np.random.default_rng(5)
    smoker, age = np.arange(5000) < 2000, rng.normal(size=5000)
    genotypes = rng.binomial(2, 0.1, (6, 5000))
    y = (5 + 0.3 * genotypes[:3].sum(axis=0) + 0.3 * age + rng.normal(size=5000)) * smoker
    with caplog.at_level(logging.INFO, "rarescan"):
        result = scan_in_memory(genotypes, y, {"smoker": smoker * 1, "age": age})
    for calls, row in zip(genotypes, result.table().itertuples(), strict=True):
        fit = sm.OLS(y[smoker], np.column_stack([np.ones(5000), age, calls])[smoker]).fit()
        assert row.beta == pytest.approx(fit.params[-1], abs=0.2 * fit.bse[-1])
        assert row.neg_log10_p == pytest.approx(-np.log10(fit.pvalues[-1]), rel=0.1, abs=0.15)
    assert result.record["model"]["variance"]["constant_samples"] == 3000
    assert "3,000 samples in which it does not vary" in caplog.text


AWKWARD = {
    "constant group": lambda noise, age, group: (noise + age) * ~group,
    "narrow group": lambda noise, age, group: noise * np.where(group, 0.01, 1),
    "wide group": lambda noise, age, group: noise * np.where(group, 100, 1),
    "floor": lambda noise, age, group: np.maximum(noise + age - group, 0),
    "wild outlier": lambda noise, age, group: np.r_[1e4, noise[1:]],
}


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_awkward_traits_give_no_false_hits(kind):
    rng = np.random.default_rng(6)
    group, age = np.arange(3000) < 600, rng.normal(size=3000)
    site = np.where(np.arange(3000) == 2999, "lone", np.where(group, "a", "b"))
    genotypes = np.vstack(
        [private_variants(rng, members, mac, 150) for members in (group, ~group) for mac in (1, 8, 250)]
    )
    y = AWKWARD[kind](rng.normal(size=3000), age, group)
    table = scan_in_memory(genotypes, y, {"site": site, "age": age}).table()
    assert table.status.isin(["ok", "no_variance"]).all() and table.p.count() >= 898
    assert (table.p < 0.05).mean() < 0.07 and table.p.min() > 1e-5


@pytest.mark.parametrize("samples", [5, 12, 61, 130])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_tiny_cohort_keeps_least_squares(samples):
    rng = np.random.default_rng(samples)
    y, age, calls = rng.normal(size=samples), rng.normal(size=samples), variant(rng, samples, 2)
    row = scan_in_memory(calls, y, {"age": age}).table().iloc[0]
    fit = sm.OLS(y, np.column_stack([np.ones(samples), age, calls])).fit()
    assert (row.beta, row.se) == pytest.approx((fit.params[-1], fit.bse[-1]), rel=1e-5)
    assert row.p >= 2 / samples**2


UNFIT_FOR_WEIGHTS = {
    "floor": lambda signal, noise, age, group: np.maximum(signal + noise + age - 1, 0),
    "narrow group": lambda signal, noise, age, group: np.where(group, signal + noise, 0.01 * noise),
}


@pytest.mark.parametrize("kind", UNFIT_FOR_WEIGHTS)
def test_weights_do_not_hide_effects_that_follow_the_spread(kind):
    rng = np.random.default_rng(7)
    group, age, planted = np.arange(6000) < 2400, rng.normal(size=6000), rng.binomial(2, 0.1, (20, 6000))
    y = UNFIT_FOR_WEIGHTS[kind](0.2 * (planted - 0.2).sum(axis=0), rng.normal(size=6000), age, group)
    wide = age > 0.5 if kind == "floor" else group
    genotypes, covariates = (
        np.vstack([planted, private_variants(rng, wide, 250, 1000)]),
        {"g": group * 1, "age": age},
    )
    result, plain = (scan_in_memory(genotypes, y, covariates, test=test) for test in ("auto", "score"))
    variance, table, plain = result.record["model"]["variance"], result.table(), plain.table()
    assert variance["unequal"] and not variance["weighted"]
    assert table.neg_log10_p[:20].mean() > 0.85 * plain.neg_log10_p[:20].mean()
    assert (table.p[20:] < 0.05).mean() < 0.07 < 0.12 < (plain.p[20:] < 0.05).mean()


@pytest.mark.parametrize("outlier", [1e3, 1e6])
def test_one_outlier_beside_unequal_variances_gives_no_false_hits(outlier):
    rng = np.random.default_rng(8)
    y, covariates, minority = two_ancestries(rng, 3000)
    y[0] = outlier
    genotypes = np.vstack([private_variants(rng, members, 300, 500) for members in (minority, np.ones(3000))])
    table = scan_in_memory(genotypes, y, covariates).table()
    assert (table.status == "ok").all() and (table.p < 0.05).mean() < 0.07 and table.p.min() > 1e-4


def test_a_small_group_is_permuted_apart_without_evidence():
    """A singleton's p-value is then its rank among the group, whose slight skew no test could show."""
    rng = np.random.default_rng(9)
    group, age = np.arange(6000) < 100, rng.normal(size=6000)
    y = 0.3 * age + np.where(group, (rng.gamma(16, size=6000) - 16) / 4, rng.normal(size=6000))
    result = scan_in_memory(np.eye(100, 6000), y, {"group": group * 1, "age": age})
    assert not result.record["model"]["variance"]["shape_differs_by"]
    assert result.table().p.min() >= 1 / 100
