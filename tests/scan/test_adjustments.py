"""Rank normalisation, offsets and conditioning, against statsmodels."""

import gzip

import numpy as np
import oracles
import pytest
import statsmodels.api as sm
from scipy import stats
from studies import confounded_study, design_matrix, phenotypes, scan_matrix, variant, write_vcf

from rarescan.errors import InputError
from rarescan.scan import scan_variants

SAMPLES = 800


def study(binary):
    rng = np.random.default_rng(12)
    y, covariates = confounded_study(rng, SAMPLES, binary=binary)
    genotypes = np.array(
        [variant(rng, SAMPLES, hets, 2, 5, weights=np.exp(y / y.std())) for hets in (8, 40, 90, 300)]
    )
    return rng, genotypes, y, covariates, design_matrix(covariates, SAMPLES)


def least_squares(y, design, genotypes):
    fits = [sm.OLS(y, np.column_stack([design, oracles.imputed(calls)])).fit() for calls in genotypes]
    return [[fit.params[-1], fit.bse[-1], -np.log10(fit.pvalues[-1])] for fit in fits]


def test_rank_normalisation_is_bloms_among_the_analysed(tmp_path):
    _, genotypes, y, covariates, design = study(False)
    y, covariates["age"][:50] = y.round(1), np.nan
    table = scan_matrix(tmp_path, genotypes, y, covariates, test="score", rank_normalize=True)
    scores = stats.norm.ppf((stats.rankdata(y[50:]) - 3 / 8) / (750 + 1 / 4))
    expected = least_squares(scores, design[50:], genotypes[:, 50:])
    np.testing.assert_allclose(table[["beta", "se", "neg_log10_p"]], expected, rtol=1e-6)


def write_predictions(folder, values, names):
    lines = [" ".join(["FID_IID", *names])]
    lines += [" ".join([chrom, *map(str, row)]).replace("nan", "NA") + " " for chrom, row in values.items()]
    (folder / "fit_1.loco.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    (folder / "fit_pred.list").write_text("other /gone/fit_2.loco\ny /moved/away/fit_1.loco.gz\n")
    return folder / "fit_pred.list"


@pytest.mark.parametrize("binary", [True, False])
def test_each_chromosome_gets_its_own_offset(tmp_path, binary):
    rng, genotypes, y, covariates, design = study(binary)
    offsets = {chrom: 0.3 * y / y.std() + rng.normal(0, 0.5, SAMPLES) for chrom in ("1", "2", "23")}
    stored = {chrom: np.r_[np.nan, row[1:]][::-1] for chrom, row in offsets.items()}
    pred = write_predictions(tmp_path, stored, [f"family_{i // 3}_s{i}" for i in range(SAMPLES)][::-1])
    vcf = write_vcf(tmp_path / "study.vcf", genotypes)
    vcf.write_text(vcf.read_text().replace("\n1\t3\t", "\nchr2\t3\t").replace("\n1\t4\t", "\nchr2\t4\t"))
    settings = {
        "pheno": phenotypes(y=y, **covariates),
        "trait": "y",
        "covariates": list(covariates),
        "pred": pred,
    }
    result = scan_variants(vcf, test="score", **settings)
    assert result["y"].record["samples"]["missing_prediction"] == 1
    y, design = y[1:], design[1:]
    for row, calls, chrom in zip(result.table().itertuples(), genotypes[:, 1:], "1122", strict=True):
        offset = offsets[chrom][1:]
        if binary:
            fit = sm.GLM(y, design, family=sm.families.Binomial(), offset=offset).fit(tol=1e-13)
            expected = -np.log10(fit.score_test(oracles.imputed(calls)[:, None], observed=False)[1]).item()
        else:
            expected = least_squares(y - offset * sm.OLS(y, design).fit().scale ** 0.5, design, [calls])[0][2]
        assert row.neg_log10_p == pytest.approx(expected, rel=1e-6)
    assert scan_variants(vcf, **settings).table().equals(scan_variants(vcf, block_size=1, **settings).table())


@pytest.mark.parametrize(
    ("chrom", "prefix", "value", "message"),
    [
        ("2", "0_s", 0.1, "no predictions for chromosome 1"),
        ("1", "0_t", 0.1, "none of its samples"),
        ("1", "0_s", "x", "line 2"),
    ],
)
def test_bad_predictions_are_refused(tmp_path, chrom, prefix, value, message):
    _, genotypes, y, _, _ = study(True)
    pred = write_predictions(tmp_path, {chrom: [value] * SAMPLES}, [f"{prefix}{i}" for i in range(SAMPLES)])
    with pytest.raises(InputError, match=message):
        scan_matrix(tmp_path, genotypes, y, pred=pred)


@pytest.mark.parametrize("name", ["1:3", "chr1:3:A:G", "rs3"])
def test_conditioning_is_a_covariate_even_from_outside_the_region(tmp_path, name):
    _, genotypes, y, covariates, design = study(False)
    vcf = write_vcf(tmp_path / "study.vcf", genotypes)
    vcf.write_text(vcf.read_text().replace("\t3\t.\t", "\t3\trs3\t").replace("\t4\t.\t", "\t4\trs33\t"))
    settings = {"pheno": phenotypes(y=y, **covariates), "trait": "y", "covariates": list(covariates)}
    table = scan_variants(vcf, test="score", condition=name, region="1:1-2", **settings).table()
    expected = least_squares(y, np.column_stack([design, oracles.imputed(genotypes[2])]), genotypes[:2])
    np.testing.assert_allclose(table[["beta", "se", "neg_log10_p"]], expected, rtol=1e-6)


@pytest.mark.parametrize("binary", [True, False])
def test_a_near_perfect_proxy_is_untestable(tmp_path, binary):
    rng, genotypes, y, covariates, _ = study(binary)
    lead = variant(rng, SAMPLES, 60, weights=np.exp(1.5 * y / y.std()))
    proxy, partial = lead.copy(), lead.copy()
    proxy[np.flatnonzero(lead)[:2]], partial[np.flatnonzero(lead)[:20]] = 0, 0
    rows = [lead, proxy, partial, genotypes[0]]
    assert scan_matrix(tmp_path, rows, y, covariates).p[:3].max() < 1e-5
    table = scan_matrix(tmp_path, rows, y, covariates, condition="1:1")
    assert table.status.tolist() == ["collinear", "collinear", "ok", "ok"]
    assert table.p[:2].isna().all() and table.p[2] > 0.01
    with pytest.raises(InputError, match="no variant 1:1:A:T"):
        scan_matrix(tmp_path, rows, y, covariates, condition="1:1:A:T")
