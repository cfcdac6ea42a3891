"""Pooling scans that differ in their test, their coding, or the rows that they kept."""

import logging
import shutil

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from release.stored import RELEASES
from scipy import special, stats
from studies import design_matrix, phenotypes, variant, write_vcf

from rarescan.errors import InputError
from rarescan.io.results import read_results
from rarescan.meta import meta_analyse
from rarescan.scan import scan_variants

SAMPLES = 3000


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Return a function that scans one cohort, and the chance that both carriers of each doubleton are cases."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("cohort")
    age = rng.normal(size=SAMPLES)
    y = (rng.random(SAMPLES) < special.expit(age - 2.5)).astype(int)
    risks = oracles.null_fit(y, design_matrix({"age": age}, SAMPLES))[0]
    pairs = np.argsort(age)[y[np.argsort(age)] == 1][-200:].reshape(100, 2)
    calls = [np.isin(np.arange(SAMPLES), pair).astype(int) for pair in pairs]
    calls += [variant(rng, SAMPLES, hets, hets // 4) for hets in (8, 20, 60, 1200)]
    vcf, pheno = (
        write_vcf(folder / "study.vcf", calls),
        phenotypes(y=y, age=age, level=rng.normal(size=SAMPLES)),
    )

    def scan(trait="y", **options):
        return scan_variants(vcf, pheno=pheno, trait=trait, covariates=["age"], device="cpu", **options)[
            trait
        ]

    return scan, risks[pairs].prod(axis=1)


@pytest.mark.parametrize("with_record", [True, False])
def test_ties_that_covariates_broke_are_restored(cohort, with_record):
    scan, both_cases = cohort
    permuted = scan(test="perm")
    assert (permuted.to_frame().p[:100] / both_cases).min() < 0.05
    pooled = meta_analyse([permuted if with_record else permuted.to_frame()]).table()[:100]
    rare = both_cases < 0.2  # Otherwise two controls are as far from the mean.
    assert_allclose(np.log(pooled.p[rare]), np.log(both_cases[rare]), atol=0.01)
    assert (pooled.method == "convolution").all()


def test_they_are_restored_before_p_values_are_pooled_with_another_programs(cohort):
    scan, both_cases = cohort
    permuted = scan(test="perm").to_frame()
    other = permuted[["chrom", "pos", "ref", "alt", "n", "af"]].assign(beta=0.0, se=1e4, p=1.0)
    pooled = meta_analyse([permuted, other]).table()[:100]
    assert (pooled.method == "weighted_z").all()
    assert (pooled.p > both_cases / 2).all()


def test_a_released_binary_scan_is_recounted(tmp_path):
    table = RELEASES["0.2.0"] / "whole" / "scan-tsv.disease.tsv.gz"
    permuted = read_results(table).method.astype(str).str.startswith("perm").to_numpy()
    for path in (table, shutil.copy(table, tmp_path)):
        methods = meta_analyse([path]).table().method.to_numpy()
        assert permuted.any() and ((methods == "one_study") == ~permuted).all()


@pytest.mark.parametrize("with_record", [True, False])
def test_an_exact_test_is_kept_and_decides_on_mid_p(cohort, with_record):
    scan, both_cases = cohort
    exact = scan()
    given = [exact if with_record else exact.to_frame()]
    kept = meta_analyse(given)
    assert kept.record["options"]["mid_p"] and (kept.table().method == "one_study").all()
    assert_allclose(kept.table().neg_log10_p, exact.to_frame().neg_log10_p, rtol=1e-6)
    assert (meta_analyse(given, mid_p=False).table().p[:100] > 0.99 * both_cases).all()


def test_mid_p_is_the_default_only_if_every_cohort_used_it(cohort):
    scan, both_cases = cohort
    rare = both_cases < 0.1
    for other, tie_weight in (({}, 0.5), ({"mid_p": False}, 1), ({"test": "perm"}, 1)):
        p = meta_analyse([scan(), scan(**other)]).table().p[:100]
        assert_allclose(np.log(p[rare]), np.log(tie_weight * both_cases[rare] ** 2), atol=0.02)


@pytest.mark.parametrize("trait", ["y", "level"])
def test_codings_are_told_apart_without_a_record(cohort, trait):
    scan, _ = cohort
    with pytest.raises(InputError, match=r"the additive model but .* the dominant model"):
        meta_analyse([scan(trait).to_frame(), scan(trait, genetic_model="dominant").to_frame()])


def test_a_recessive_scan_is_not_pooled_by_its_alleles(cohort):
    scan, _ = cohort
    own = scan(genetic_model="recessive").to_frame()
    result = meta_analyse([own, own.copy()])
    pooled = result.table()[100:]
    assert result.record["genetic_model"] == "recessive" and (pooled.method == "weighted_z").all()
    assert pooled.status.tolist() == ["approximate"] * 3 + ["ok"]
    stouffer = 2 * stats.norm.sf(2**0.5 * stats.norm.isf(own.p.iloc[-1] / 2))
    assert np.log(pooled.p.iloc[-1]) == pytest.approx(np.log(stouffer), abs=0.01)
    with pytest.raises(InputError, match="no counts to correct them with"):
        meta_analyse([own, scan(genetic_model="recessive", test="perm")])


def test_results_cut_by_p_value_are_not_pooled_silently(cohort, caplog):
    scan, _ = cohort
    whole = scan()
    with pytest.raises(InputError, match=r"written with .*max.p.*0\.05"):
        meta_analyse([whole, scan(max_p=0.05)])
    with caplog.at_level(logging.WARNING, "rarescan"):
        meta_analyse([whole, whole.to_frame()])
        assert "chosen by p-value" not in caplog.text
        meta_analyse([whole, whole.to_frame().assign(neg_log10_p=4.0)])
    assert "has no p-value above 0.0001" in caplog.text
