"""The scan on 1000 Genomes genotypes."""

import numpy as np
import pandas as pd
import pytest

from rarescan.scan import scan_variants


def scan(shared, name="chr22_snps.vcf.gz", trait="disease", **options):
    folder = shared / "data" / "1000g"
    covariates = ["age", "sex", "super_pop"]
    return scan_variants(
        folder / name, pheno=folder / "traits.tsv", trait=trait, covariates=covariates, **options
    ).table()


@pytest.fixture(scope="module")
def regenie(shared):
    return pd.read_csv(shared / "reference" / "regenie_spa_disease.tsv.gz", sep="\t")


def test_every_polymorphic_variant_is_tested_and_the_planted_one_leads(shared):
    table = scan(shared, min_mac=0)
    assert len(table) == 32_873
    assert (table.status == np.where(table.mac > 0, "ok", "monomorphic")).all()
    assert (table[["neg_log10_p", "beta", "se"]].notna().all(axis=1) == (table.mac > 0)).all()
    assert set(table.nlargest(2, "neg_log10_p").pos) == {50605815, 50606348}
    assert table.beta.abs().max() < 8
    assert (table.p_rse.fillna(0) <= np.where(table.p < 1e-4, 0.03, 0.1)).all()


def test_spa_agrees_with_regenie(shared, regenie):
    both = scan(shared, test="spa").merge(regenie, on=["pos", "ref", "alt"], suffixes=("", "_regenie"))
    both = both[(both.mac >= 20) & both.neg_log10_p_regenie.notna()]
    assert len(both) > 5000
    np.testing.assert_allclose(both.af, both.af_regenie, rtol=1e-5)
    np.testing.assert_allclose(both.neg_log10_p, both.neg_log10_p_regenie, atol=0.02, rtol=0.01)


def test_risk_strata_hold_the_level_that_free_permutation_loses(shared):
    def excess(**options):
        table = scan(shared, trait="null_disease", min_mac=5, max_maf=0.01, **options)
        return (table.p <= 0.01).mean() / 0.01

    assert excess(strata="risk") < 1.25
    assert excess(strata="none", test="perm") > 2
    assert excess(strata="none") < 1.25  # The default test checks its hits against the carriers' own risks.


def test_multiallelic_sites_give_a_row_for_each_alt(shared):
    table = scan(shared, "chr22_multiallelic.plain-gzip.vcf.gz", test="score", min_mac=0)
    assert len(table) > 9750
    assert not table.alt.str.contains(",").any()
    assert table.p[table.mac > 0].notna().all()
