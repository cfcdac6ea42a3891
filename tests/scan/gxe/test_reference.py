"""Real genotypes against GEM 1.5.3 and CGEN 3.43.0."""

import numpy as np
import pandas as pd
import pytest

from rarescan.io.gxe_summary import read_fit, shift_exposure
from rarescan.scan.gxe import scan_gxe


@pytest.mark.parametrize("robust", [False, True])
def test_quantitative_trait_agrees_with_gem(shared, robust):
    gem = pd.read_csv(shared / "reference/gem_hdl_bmi.tsv", sep="\t").set_index("POS")
    table = scan_gxe(
        shared / "data/1000g/chr22_snps.vcf.gz",
        pheno=shared / "data/1000g/traits.tsv",
        trait="hdl",
        exposure="bmi",
        covariates=["age", "sex", "super_pop"],
        robust=robust,
        min_mac=200,
    ).table()
    own, prefix = table.set_index("pos").loc[gem.index], "robust_" * robust
    assert (own.status == "ok").all()
    for name, theirs in {"marginal": "Marginal", "g": "G", "gxe": "G-bmi"}.items():
        errors = gem[f"{prefix}SE_Beta_{theirs}"]
        np.testing.assert_allclose((own[f"beta_{name}"] - gem[f"Beta_{theirs}"]) / errors, 0, atol=1e-4)
        np.testing.assert_allclose(own[f"se_{name}"], errors, rtol=0.01)
    np.testing.assert_allclose(own.cov_g_gxe, gem[f"{prefix}Cov_Beta_G_G-bmi"], rtol=0.02)
    for ending, theirs in {"_marginal": "Marginal", "": "Interaction", "_joint": "Joint"}.items():
        np.testing.assert_allclose(
            own[f"neg_log10_p{ending}"], -np.log10(gem[f"{prefix}P_Value_{theirs}"]), rtol=0.02
        )
    assert table.pos[table.neg_log10_p.idxmax()] == 50902231


def test_binary_trait_agrees_with_cgen(shared):
    cgen = pd.read_csv(shared / "reference/cgen_gxe_disease_bmi.tsv", sep="\t")
    table = scan_gxe(
        shared / "data/1000g/chr22_snps.vcf.gz",
        pheno=shared / "data/1000g/traits.tsv",
        trait="gxe_disease",
        exposure="bmi",
        covariates="super_pop",
        min_mac=int(0.15 * 5008),
    ).table()
    for theirs in cgen.itertuples():
        row, name = table.set_index("pos").loc[theirs.pos], theirs.fit.replace("logistic", "full")
        beta, covariance = read_fit(row, name, "additive")
        at_zero = shift_exposure(name, "additive", -row.exposure_mean)[:3]
        errors = np.sqrt(np.diag(at_zero @ covariance @ at_zero.T))
        np.testing.assert_allclose(
            (at_zero @ beta - [theirs.beta_g, theirs.beta_e, theirs.beta_gxe]) / errors, 0, atol=1e-3
        )
        np.testing.assert_allclose(errors, [theirs.se_g, theirs.se_e, theirs.se_gxe], rtol=0.01)
