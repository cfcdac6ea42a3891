"""Null variants on which the usual approximations give false hits."""

import numpy as np
import oracles
import pytest
from studies import design_matrix, scan_matrix, variant

from rarescan.errors import InputError


def test_a_skewed_trait_gets_the_permutation_tail_above_the_mac_limit(tmp_path):
    rng = np.random.default_rng(15)
    y = rng.lognormal(size=20_000)
    genotypes = [variant(rng, 20_000, 220, 2, weights=y**pull) for pull in (0.35, 0.45, 0.55, 0.65)]
    default, permuted, plain = (
        scan_matrix(tmp_path, genotypes, y, test=test) for test in ("auto", "perm", "score")
    )
    assert (default.method == "spa").all()
    np.testing.assert_allclose(default.neg_log10_p, permuted.neg_log10_p, rtol=0.12)
    assert (plain.neg_log10_p > 1.5 * permuted.neg_log10_p).any()


def test_one_outlier_is_no_genome_wide_hit(tmp_path):
    rng = np.random.default_rng(16)
    y = np.r_[999, rng.normal(size=19_999)]
    genotypes = [np.r_[1, variant(rng, 19_999, 250)] for _ in range(6)]
    default, permuted, plain = (
        scan_matrix(tmp_path, genotypes, y, test=test) for test in ("auto", "perm", "score")
    )
    assert plain.p.max() < 1e-9
    assert (default.p / permuted.p).between(0.5, 10).all()


def test_the_users_strata_hold_at_any_mac(tmp_path):
    rng = np.random.default_rng(17)
    centre = np.arange(3000) < 1000
    y = (rng.random(3000) < np.where(centre, 0.3, 0.03)).astype(int)
    calls = variant(rng, 3000, 250, weights=centre * 1.0)
    table = scan_matrix(
        tmp_path, [calls], y, extra={"centre": centre.astype(int), "copy": y}, strata="centre"
    )
    assert np.log(table.p[0]) == pytest.approx(np.log(oracles.hypergeometric_p(y, calls, centre)), abs=0.3)
    with pytest.raises(InputError, match="one value within each stratum"):
        scan_matrix(tmp_path, [calls], y, extra={"copy": y}, strata="copy")


def test_calls_missing_in_one_ancestrys_cases_are_as_if_left_out(tmp_path):
    rng = np.random.default_rng(18)
    high = np.arange(4000) < 1000
    y, covariates = (rng.random(4000) < np.where(high, 0.3, 0.03)).astype(int), {"high": high.astype(int)}
    genotypes = np.array([variant(rng, 4000, 400, weights=high * 1.0) for _ in range(60)])
    uncalled = high & (y == 1) & (rng.random(4000) < 0.4)
    genotypes[:, uncalled] = -1
    default, plain = (scan_matrix(tmp_path, genotypes, y, covariates, test=test) for test in ("auto", "spa"))
    design, called = design_matrix(covariates, 4000)[~uncalled], genotypes[:, ~uncalled]
    risk = oracles.null_fit(y[~uncalled], design)[0]
    np.testing.assert_allclose(default.score, called @ (y[~uncalled] - risk), atol=1e-3)
    assert default.mac_cases.tolist() == plain.mac_cases.tolist()
    assert (default.p < 0.05).mean() <= 0.1 < 0.5 < (plain.p < 0.05).mean()


def test_a_trait_with_a_floor_does_not_test_its_covariate(tmp_path):
    rng = np.random.default_rng(19)
    pc = rng.normal(size=2000)
    y = np.maximum(0, 2 * pc - 2 + rng.normal(size=2000))
    genotypes = [variant(rng, 2000, 20, weights=np.exp(-2 * pc)) for _ in range(300)]
    assert (scan_matrix(tmp_path, genotypes, y, {"pc": pc}).p < 0.01).sum() <= 7
