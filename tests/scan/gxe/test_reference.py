"""Real genotypes against GEM 1.5.3 and CGEN 3.43.0."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cyvcf2 import VCF
from studies import design_matrix, write_vcf

from rarescan.io.summaries.gxe import read_fit, shift_exposure
from rarescan.scan.gxe import scan_gxe


@pytest.fixture
def read(shared):
    """Return a reference table, the traits, and the genotypes at the table's positions."""

    def reader(name, position):
        table = pd.read_csv(shared / "reference" / name, sep="\t").set_index(position)
        source = VCF(shared / "data/1000g/chr22_snps.vcf.gz", lazy=True)
        rows = (next(source(f"22:{pos}-{pos}")) for pos in table.index.unique())
        genotypes = {row.POS: row.genotype.array()[:, :2].sum(axis=1) for row in rows}
        traits = pd.read_csv(shared / "data/1000g/traits.tsv", sep="\t")
        return table, traits.set_index("IID").loc[source.samples].reset_index(), pd.DataFrame(genotypes)

    return reader


def scan(folder, traits, genotypes, **options):
    path = write_vcf(folder / "some.vcf", genotypes.T.to_numpy(), list(traits.IID))
    table = scan_gxe(path, pheno=traits, exposure="bmi", device="cpu", **options).table()
    assert (table.status == "ok").all()
    return table.set_axis(genotypes.columns)


def test_quantitative_trait_agrees_with_gem(read, tmp_path):
    gem, traits, genotypes = read("gem_hdl_bmi.tsv", "POS")
    covariates = ["age", "sex", "super_pop"]
    own, robust = (
        scan(tmp_path, traits, genotypes, trait="hdl", covariates=covariates, robust=each)
        for each in (False, True)
    )
    for name, theirs in {"marginal": "Marginal", "g": "G", "gxe": "G-bmi"}.items():
        errors = gem[f"SE_Beta_{theirs}"]
        np.testing.assert_allclose((own[f"beta_{name}"] - gem[f"Beta_{theirs}"]) / errors, 0, atol=1e-4)
        np.testing.assert_allclose(own[f"se_{name}"], errors, rtol=0.01)
    np.testing.assert_allclose(own.cov_g_gxe, gem["Cov_Beta_G_G-bmi"], rtol=0.02)
    for ending, theirs in {"_marginal": "Marginal", "": "Interaction", "_joint": "Joint"}.items():
        np.testing.assert_allclose(
            own[f"neg_log10_p{ending}"], -np.log10(gem[f"P_Value_{theirs}"]), rtol=0.02
        )

    # GEM's sandwich takes the residuals of the model without the variant, so it parts from HC0 as effects grow.
    ratio = robust.se_gxe / gem["robust_SE_Beta_G-bmi"]
    assert abs(ratio - 1).median() < 0.01
    null = np.column_stack([design_matrix(traits[covariates].to_dict("list"), len(traits)), traits.bmi])
    residuals = sm.OLS(traits.hdl, null).fit().resid
    for position in abs(ratio - 1).nlargest(5).index:
        design = np.column_stack([null, genotypes[position], genotypes[position] * traits.bmi])
        assert robust.se_gxe[position] == pytest.approx(
            sm.OLS(traits.hdl, design).fit().HC0_se.iloc[-1], rel=1e-7
        )
        with_null_residuals = np.linalg.norm(np.linalg.pinv(design)[-1] * residuals)
        assert gem["robust_SE_Beta_G-bmi"][position] == pytest.approx(with_null_residuals, rel=1e-5)


def test_binary_trait_agrees_with_cgen(read, tmp_path):
    cgen, traits, genotypes = read("cgen_gxe_disease_bmi.tsv", "pos")
    table = scan(tmp_path, traits, genotypes, trait="gxe_disease", covariates="super_pop")
    assert table.neg_log10_p_eb.idxmax() == 50902231
    for theirs in cgen.itertuples():
        row, name = table.loc[theirs.Index], theirs.fit.replace("logistic", "full")
        beta, covariance = read_fit(row, name, "additive")
        at_zero = shift_exposure(name, "additive", -row.exposure_mean)[:3]
        errors = np.sqrt(np.diag(at_zero @ covariance @ at_zero.T))
        np.testing.assert_allclose(
            (at_zero @ beta - [theirs.beta_g, theirs.beta_e, theirs.beta_gxe]) / errors, 0, atol=1e-3
        )
        np.testing.assert_allclose(errors, [theirs.se_g, theirs.se_e, theirs.se_gxe], rtol=0.01)
