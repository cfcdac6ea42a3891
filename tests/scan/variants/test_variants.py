"""`scan_variants`: one answer however it runs, and awkward but ordinary input."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from studies import confounded_study, phenotypes, scan_matrix, variant, write_vcf

from rarescan.errors import InputError
from rarescan.scan import TableOptions, scan_variants
from rarescan.simulate import simulate_cohort

COVARIATES = ["age", "sex", "ancestry", "pc1"]


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("cohort") / "cohort"
    formats = ["vcf", "bcf", "bed"]
    simulate_cohort(prefix, samples=2501, variants=900, format=formats, chromosomes=3, missing_rate=0.0005)
    return prefix


@pytest.fixture(scope="module", params=["disease auto", "disease perm", "biomarker auto", "spread auto"])
def cohort(prefix, request):
    """Scan a column `y`, which is one of the traits. The deviation of `spread` is doubled in one ancestry."""
    trait, test = request.param.split()
    pheno = pd.read_csv(f"{prefix}.pheno.tsv", sep="\t")
    pheno["spread"] = pheno.biomarker * np.where(pheno.ancestry == "B", 2, 1)
    pheno["y"] = pheno[trait]

    def scan(suffix="vcf.gz", **options):
        options = {"pheno": pheno, "trait": "y", "covariates": COVARIATES, "test": test, **options}
        return scan_variants(f"{prefix}.{suffix}", **options)

    scan.pheno, scan.table = pheno, scan(threads=1).table()
    scan.samples = request.param != "disease auto"
    methods = {"perm_exact", "perm_count", "perm_tail"} if scan.samples else {"perm_exact"}
    assert methods | ({"score"} if test == "auto" else set()) <= set(scan.table.method)
    return scan


@pytest.mark.parametrize(
    "options", [{"threads": 3}, {"block_size": 7}, {"suffix": "bcf"}, {"suffix": "bed", "block_size": 50}]
)
def test_results_do_not_depend_on_how_the_scan_runs(cohort, options):
    assert_frame_equal(cohort(**options).table(), cohort.table, check_exact=True)


@pytest.mark.parametrize("suffix", ["vcf.gz", "bcf", "bed"])
def test_a_region_gives_the_same_rows(cohort, suffix):
    whole = cohort.table
    low, high = whole.pos[whole.chrom == "2"].iloc[[40, 200]]
    expected = whole[(whole.chrom == "2") & whole.pos.between(low, high)].reset_index(drop=True)
    assert_frame_equal(cohort(suffix, region=f"chr2:{low}-{high}").table(), expected, check_exact=True)


def test_the_seed_moves_only_sampled_p_values(cohort):
    moved = cohort(seed=1).table().p != cohort.table.p
    assert moved.any() == cohort.samples and (cohort.table.p_rse[moved] > 0).all()


def test_each_trait_equals_its_own_run(cohort):
    pheno = cohort.pheno.assign(biomarker=cohort.pheno.biomarker.mask(np.arange(2501) % 3 == 0))
    both = cohort(pheno=pheno, trait=["biomarker", "y"])
    assert_frame_equal(both.table("y"), cohort.table, check_exact=True)
    assert_frame_equal(
        both.table("biomarker"), cohort(pheno=pheno, trait="biomarker").table(), check_exact=True
    )
    assert both["biomarker"].record["samples"]["analysed"] == 1667


def test_units_row_order_and_redundant_covariates_change_nothing(cohort, caplog):
    pheno = cohort.pheno.assign(age=cohort.pheno.age * 1000 + 1e7, one=1, twice=2 * cohort.pheno.pc1)[::-1]
    table = cohort(pheno=pheno, covariates=[*COVARIATES, "one", "twice"]).table()
    assert_frame_equal(table, cohort.table, rtol=1e-6)
    assert "collinear covariates: one, twice" in caplog.text


@pytest.mark.parametrize(("format", "suffix"), [("tsv", ".tsv.gz"), ("parquet", ".parquet")])
def test_files_hold_the_table_and_account_for_every_variant(cohort, tmp_path, format, suffix):
    result = cohort(out=tmp_path / "out", format=format, min_mac=3, max_maf=0.01)
    assert {path.name for path in tmp_path.iterdir()} == {f"out.y{suffix}", "out.y.json"}
    whole = cohort.table
    rare, common = whole.mac < 3, whole.mac / (2 * whole.n) > 0.01
    assert_frame_equal(result.table(), whole[~rare & ~common].reset_index(drop=True), rtol=1e-6)
    record = json.loads((tmp_path / "out.y.json").read_text())
    assert record["format_version"] == 1
    assert record["dropped"] == {"min_mac": 900 - (~rare).sum(), "max_maf": common.sum()}
    with pytest.raises(InputError, match="`force=True`"):
        cohort(out=tmp_path / "out", format=format)


@pytest.fixture
def small():
    rng = np.random.default_rng(7)
    return rng, *confounded_study(rng, 600)


def test_a_rare_ref_is_the_same_test_with_the_sign_turned(tmp_path, small):
    rng, y, covariates = small
    genotypes = np.array(
        [variant(rng, 600, hets, hets // 8, 10, weights=1 + 4 * y) for hets in (1, 2, 9, 300)]
    )
    plain = scan_matrix(tmp_path, genotypes, y, covariates)
    turned = scan_matrix(tmp_path, np.where(genotypes < 0, -1, 2 - genotypes), y, covariates)
    assert_frame_equal(turned.assign(af=1 - turned.af, beta=-turned.beta, score=-turned.score), plain)
    assert plain.mac_cases.tolist() == (np.maximum(genotypes, 0) @ y).tolist()
    assert plain.n.tolist() == [590] * 4


def test_the_minor_allele_is_that_of_the_analysed_samples(tmp_path, small):
    rng, y, _ = small
    calls = np.where(np.arange(600) < 200, 2 - variant(rng, 600, 30), 0)
    excluded = (np.arange(600) >= 200).astype(int)
    table = scan_matrix(tmp_path, [calls, excluded], np.where(excluded, np.nan, y), min_mac=0)
    assert table.mac.tolist() == [(calls == 1).sum(), 0]
    assert table.af[0] == pytest.approx(calls[:200].mean() / 2)
    assert table.status.tolist() == ["ok", "monomorphic"]
    assert table.p[0] == scan_matrix(tmp_path, [calls[:200]], y[:200]).p[0]


@pytest.mark.parametrize("test", ["auto", "spa", "firth"])
def test_untestable_variants_keep_their_rows(tmp_path, small, test):
    rng, y, covariates = small
    proxy = variant(rng, 600, 40, weights=1 + 3 * y)
    genotypes = [np.ones(600, int), np.full(600, -1), proxy, variant(rng, 600, 5)]
    table = scan_matrix(tmp_path, genotypes, y, {**covariates, "proxy": proxy}, min_mac=0, test=test)
    assert table.status.tolist() == ["no_variance", "no_genotypes", "no_variance", "ok"]
    assert table[["p", "beta", "se"]].isna().all(axis=1).tolist() == [True, True, True, False]


@pytest.mark.parametrize("test", ["auto", "spa", "score"])
def test_a_level_with_no_cases_is_named_and_adds_nothing(tmp_path, small, caplog, test):
    rng, y, covariates = small
    keep = covariates["group"] != "c"
    y = y * keep
    genotypes = np.array([variant(rng, 600, hets, weights=1 + 5 * y) for hets in (8, 30, 100)])
    with caplog.at_level(logging.WARNING):
        table = scan_matrix(tmp_path, genotypes, y, covariates, test=test)
    assert "group=c has no cases" in caplog.text
    rest = {name: values[keep] for name, values in covariates.items()}
    without = scan_matrix(tmp_path, genotypes[:, keep], y[keep], rest, test=test)
    np.testing.assert_allclose(table.score, without.score, rtol=1e-6)
    np.testing.assert_allclose(table.score_variance, without.score_variance, rtol=1e-6)
    np.testing.assert_allclose(table.neg_log10_p, without.neg_log10_p, rtol=0.15 if test == "auto" else 1e-3)
    np.testing.assert_allclose(table.beta, without.beta, atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["copy"]}, "predict it perfectly"),
        ({"covariates": ["only_cases"]}, "only one value"),
        (
            {"covariates": ["name"], "table_options": TableOptions(categorical="name")},
            "too many to dummy-code",
        ),
        ({"test": "exact"}, "`test` must be one of"),
        ({"test": "spa", "mid_p": True}, "`mid_p=True` applies to permutation"),
        ({"permutations": 0}, "`permutations`"),
        ({"threads": 0}, "`threads`"),
        ({"seed": -1}, "`seed`"),
        ({"max_maf": 5}, "`max_maf`"),
        ({"trait": []}, "`trait`"),
    ],
)
def test_impossible_requests_are_refused(tmp_path, small, options, message):
    rng, y, _ = small
    pheno = phenotypes(
        y=y, copy=y * 2.5, only_cases=np.where(y, 1.5, np.nan), name=[f"n{i}x" for i in range(600)]
    )
    genotypes = write_vcf(tmp_path / "study.vcf", [variant(rng, 600, 5)])
    with pytest.raises(InputError, match=message):
        scan_variants(genotypes, **{"pheno": pheno, "trait": "y", "out": tmp_path / "out", **options})
    assert list(tmp_path.iterdir()) == [genotypes]
