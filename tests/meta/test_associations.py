"""Pooling `scan` results, against exact distributions."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from studies import scan_matrix

from rarescan.meta import meta_analyse
from rarescan.meta.weighted_z import signed_z


def scan_rows(samples, cases, hets, in_cases, homs=0):
    """Return what `scan` writes with no covariates, a row for each count of minor alleles in cases."""
    risk, mac, in_cases = cases / samples, hets + 2 * homs, np.atleast_1d(in_cases)
    variance, score = risk * (1 - risk) * (hets + 4 * homs - mac**2 / samples), in_cases - mac * risk
    site = dict(
        chrom="1", pos=np.arange(1, len(score) + 1), ref="A", alt="G", n=samples, af=mac / samples / 2
    )
    counts = dict(mac=mac, mac_cases=in_cases, score=score, score_variance=variance, method="perm_count")
    return pd.DataFrame(site | counts | dict(beta=score / variance, se=variance**-0.5, neg_log10_p=1.0))


def exact_tail(chances, observed):
    distance = abs(np.arange(len(chances)) - chances @ np.arange(len(chances)))
    beyond = distance - distance[observed, None]
    return -np.log10((beyond > -1e-7) @ chances)


@pytest.mark.parametrize(
    ("first", "second", "counts", "method", "tolerance"),
    [
        ((20000, 200, 4), (8000, 80, 3), [(0, 0), (1, 0), (1, 1), (4, 3)], "convolution", 0.03),
        ((20000, 200, 40), (9000, 4000, 10), [(0, 0), (0, 4), (3, 9), (9, 10)], "convolution", 0.03),
        (
            (20000, 200, 150),
            (30000, 100, 200),
            [(0, 0), (1, 1), (4, 3), (10, 9), (40, 30)],
            "saddlepoint",
            0.04,
        ),
        ((5000, 50, 1500), (5000, 100, 900), [(3, 4), (15, 18), (22, 25), (35, 45)], "saddlepoint", 0.1),
        ((2000, 1000, 150), (3000, 1000, 140), [(40, 20), (100, 70), (150, 140)], "saddlepoint", 0.04),
    ],
)
def test_p_values_match_the_exact_stratified_test(first, second, counts, method, tolerance):
    counts = np.array(counts)
    cohorts = [scan_rows(*each, counts[:, index]) for index, each in enumerate((first, second))]
    table = meta_analyse(cohorts).table()
    chances = np.convolve(*(stats.hypergeom.pmf(np.arange(each[2] + 1), *each) for each in (first, second)))
    exact = exact_tail(chances, counts.sum(axis=1))
    assert_allclose(table.neg_log10_p, exact, rtol=tolerance, atol=0.03)
    # That test also fixes the number of cases, which sharpens it. Ours must never be the bolder.
    assert (table.neg_log10_p < exact + 0.05).all()
    assert (table.method == method).all()


def test_a_homozygote_is_one_person_not_two():
    cohorts = [scan_rows(10000, 100, 0, 2, homs=1), scan_rows(10000, 100, 1, 0)]
    assert meta_analyse(cohorts).table().p[0] == pytest.approx(0.01, rel=0.01)
    assert meta_analyse(cohorts, mid_p=True).table().p[0] == pytest.approx(0.00505, rel=0.01)


def test_the_effect_of_a_rare_variant_is_firths_not_the_one_step_estimate():
    row = meta_analyse([scan_rows(10**6, 10**4, 6, 2), scan_rows(10**6, 10**4, 4, 1)]).table().iloc[0]
    assert row.beta == pytest.approx(math.log(3.5 / 7.5 * 99), rel=1e-3)
    assert row.beta_ivw > 20 and np.isnan(row.neg_log10_p_ivw)


def test_real_scans_pool_alike_on_either_allele(tmp_path):
    rng = np.random.default_rng(5)
    tables = []
    for swap in (False, False, True):
        if not swap:
            age = rng.normal(size=600)
            y = (rng.random(600) < 0.1 + 0.05 * (age > 0)) * 1
            genotypes = rng.binomial(2, np.geomspace(0.002, 0.5, 30)[:, None] * (1 + y / 2), (30, 600))
            called = rng.random(genotypes.shape) > 0.02
        table = scan_matrix(
            tmp_path, np.where(called, 2 - genotypes if swap else genotypes, -1), y, {"age": age}
        )
        tables.append(table.assign(ref="G", alt="A") if swap else table)
    same, swapped = (meta_analyse([tables[0], other]).table() for other in tables[1:])
    assert_allclose(same[["neg_log10_p", "beta", "af"]], swapped[["neg_log10_p", "beta", "af"]], atol=1e-4)
    assert (same.status == "ok").all()
    common = same[same.neg_log10_p_ivw.notna()]
    assert len(common) and (abs(common.beta - common.beta_ivw) < 0.5 * common.se).all()
    alone = meta_analyse(tables[:1]).table()
    assert_allclose(alone[["neg_log10_p", "beta"]], tables[0][["neg_log10_p", "beta"]])


def test_a_skewed_scores_p_value_is_split_between_its_tails():
    score = stats.gamma(2, loc=-(2**0.5), scale=0.5**0.5)
    z = np.array([-0.8, 0.5, 1.5, 3.0, 8.0])
    two_sided = -np.log10(score.sf(abs(z)) + score.cdf(-abs(z)))
    assert_allclose(signed_z(two_sided, z, np.full(5, 2**0.5)), stats.norm.isf(score.sf(z)), atol=0.02)
    assert_allclose(signed_z(-np.log10(2 * stats.norm.sf(abs(z))), z, np.zeros(5)), z, atol=1e-4)


def test_an_extremely_skewed_score_has_all_of_its_p_value_in_the_long_tail():
    """A singleton in a case whose risk is 1%."""
    z = signed_z(np.array([2.0]), np.array([99**0.5]), np.array([0.98 / 0.0099**0.5]))
    assert z == pytest.approx(stats.norm.isf(0.01), abs=0.01)


def test_a_cohort_whose_effect_failed_still_gives_its_counts():
    first, second = scan_rows(10000, 100, 1, 1), scan_rows(10000, 100, 2, 2)
    row = meta_analyse([first, second.assign(beta=np.nan, se=np.nan)]).table().iloc[0]
    assert row.direction == "+?" and np.log(row.p) == pytest.approx(3 * np.log(0.01), abs=0.01)
