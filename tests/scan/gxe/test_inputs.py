"""Awkward variants, exposures and options."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from gxe_oracles import MODELS, make_study, scan
from scipy import stats
from studies import phenotypes, write_vcf

from rarescan.errors import InputError
from rarescan.io.summaries.gxe import read_fit
from rarescan.scan.gxe import fit_variant, scan_gxe


def results(table):
    return table.filter(regex="^(beta|se|p|neg_log10_p|est|cov|rcov)(_|$)")


def with_carriers(exposure, unexposed, exposed):
    copies = np.zeros(len(exposure), int)
    copies[np.flatnonzero(exposure == 0)[:unexposed]] = copies[np.flatnonzero(exposure == 1)[:exposed]] = 1
    return copies


@pytest.mark.parametrize(("binary", "score_only"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("robust", [False, True])
def test_origin_and_unit_of_the_exposure_change_no_test(tmp_path, binary, score_only, robust):
    genotypes, y, e, covariates = make_study(np.random.default_rng(1), 1200, binary=binary)
    options = {"robust": robust, "score_only": score_only}
    before = scan(tmp_path, genotypes, y, e, covariates, **options).table()
    for scale, shift in ((1000, 1e7), (-1e-3, 0)):
        after = scan(tmp_path, genotypes, y, scale * e + shift, covariates, **options).table()
        np.testing.assert_allclose(after.filter(like="log10"), before.filter(like="log10"), rtol=1e-7)
        np.testing.assert_allclose(after.beta_gxe * scale, before.beta_gxe, rtol=1e-7)


def test_seven_digits_keep_the_joint_test_of_an_exposure_far_from_zero(tmp_path):
    genotypes, y, e, covariates = make_study(np.random.default_rng(2), 600, binary=False)
    table = scan(tmp_path, genotypes, y, e + 1e5, covariates, out=tmp_path / "cohort", robust=True).table()
    beta, covariance = read_fit(table.iloc[0], "full", "additive", robust=True)
    statistic = beta[::2] @ np.linalg.solve(covariance[::2, ::2], beta[::2])
    assert statistic / 2 / np.log(10) == pytest.approx(table.neg_log10_p_joint[0], rel=1e-5)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("robust", [False, True])
def test_untestable_variants_get_a_status_and_the_scan_goes_on(tmp_path, binary, robust):
    genotypes, y, e, covariates = make_study(
        np.random.default_rng(3), 1000, binary=binary, binary_exposure=True, missing=0
    )
    rows = {
        "too_few_carriers": with_carriers(e, 300, 2),
        "singular": covariates["site"].astype(int),
        "no_genotypes": np.full(len(y), -1),
        "monomorphic": np.full(len(y), 2),
        "ok": genotypes[0],
    }
    table = scan(tmp_path, list(rows.values()), y, e, covariates, robust=robust, min_mac=0).table()
    assert list(table.status) == list(rows)
    assert (table.n_carriers_unexposed[0], table.n_carriers_exposed[0]) == (
        np.minimum(300, (e == 0).sum() - 300),
        2,
    )
    assert results(table)[:4].isna().all(axis=None) and results(table)[4:].notna().all(axis=None)


def test_a_continuous_exposure_needs_carriers_in_both_halves():
    rng = np.random.default_rng(4)
    e, y = np.arange(400.0), rng.normal(size=400)
    assert fit_variant((e >= 196) & (e < 250), e, y).status == "too_few_carriers"
    assert fit_variant((e >= 195) & (e < 250), e, y).status == "ok"
    assert fit_variant((e >= 195) & (e < 250), e, y, min_carriers=6).status == "too_few_carriers"


@pytest.mark.parametrize(
    ("model", "status"), list(zip(MODELS, ["ok", "ok", *["too_few_carriers"] * 2], strict=True))
)
def test_each_model_counts_the_genotypes_that_it_contrasts(model, status):
    e, y = np.arange(400) % 2, np.random.default_rng(5).normal(size=400)
    copies = with_carriers(e, 40, 40)
    copies[:8] = 2
    assert fit_variant(copies, e, y, genetic_model=model).status == status


def test_a_binary_trait_needs_observed_and_expected_cases_among_carriers():
    e, y = np.arange(4000) % 2, (np.arange(4000) < 200).astype(float)
    no_exposed_cases = (np.arange(4000) % 10 < 2) & ~((e == 1) & (y == 1))
    assert fit_variant(no_exposed_cases, e, y).status == "too_few_carriers"
    few_expected = (np.arange(4000) >= 180) & (np.arange(4000) < 220)
    assert fit_variant(few_expected, e, y).status == "too_few_carriers"


def test_a_sandwich_from_few_carriers_gives_no_wild_p_value(tmp_path):
    e, y = np.arange(2000) % 2, np.random.default_rng(6).normal(size=2000)
    copies = with_carriers(e, 6, 6)
    y[copies == 1] = 0.8 * e[copies == 1]  # No spread among the carriers.
    robust, plain = (scan(tmp_path, copies, y, e, robust=each).table().iloc[0] for each in (True, False))
    assert stats.norm.sf(abs(robust.beta_gxe) / robust.se_gxe) < 1e-30
    assert robust.p == pytest.approx(plain.p) and robust.p > 0.05


def test_separation_is_a_status():
    rng = np.random.default_rng(7)
    e, y, copies = rng.normal(size=600), rng.integers(0, 2, 600), np.arange(600) < 200
    covariate = rng.normal(size=600)
    y[copies] = (np.abs(e) > 0.7)[copies]
    covariate[copies] = 0
    y[~copies] = covariate[~copies] > 0
    covariate[copies] = (2 * y - 1)[copies] * 0.5 + 3
    fit = fit_variant(copies, e, y, covariate)
    assert fit.status == "no_convergence"
    assert np.isnan(fit.fit("full").beta).all() and np.isnan(fit.fit("marginal").beta).all()


def test_a_level_with_no_cases_or_no_carriers_is_as_if_absent():
    genotypes, y, e, covariates = make_study(np.random.default_rng(8), 1500, binary=True, missing=0)
    copies, level = genotypes[0], np.arange(1500) < 200
    y[level] = copies[level] = 0
    whole = fit_variant(copies, e, y, np.column_stack([covariates["age"], level]))
    rest = fit_variant(copies[~level], e[~level], y[~level], covariates["age"][~level])
    assert whole.status == "ok"
    for name in ("full", "constrained", "unconstrained"):
        np.testing.assert_allclose(whole.fit(name).beta[1:], rest.fit(name).beta[1:], rtol=1e-5)
        np.testing.assert_allclose(
            *(each.fit(name).covariance.diagonal()[1:] for each in (whole, rest)), rtol=1e-4
        )


def test_haploid_males_keep_the_logistic_fit_and_lose_those_that_assume_equilibrium():
    rng = np.random.default_rng(9)
    _, y, e, _ = make_study(rng, 2000, binary=True)
    male = np.arange(2000) % 2
    copies = np.where(male, 2 * rng.binomial(1, 0.1, 2000), rng.binomial(2, 0.1, 2000))
    fit = fit_variant(copies, e, y, male)
    assert fit.status == "retrospective_not_in_equilibrium"
    assert np.isfinite(fit.fit("full").beta).all() and np.isnan(fit.fit("constrained").beta).all()
    assert fit_variant(copies, e, y, male, genetic_model="dominant").status == "ok"


def test_many_covariates_take_the_sandwich_without_fourth_moments(tmp_path):
    rng = np.random.default_rng(10)
    genotypes, y, e, _ = make_study(rng, 500, binary=False, missing=0)
    many = rng.normal(size=(60, 500))
    table = scan(tmp_path, genotypes, y, e, {f"pc{i}": pc for i, pc in enumerate(many)}, robust=True).table()
    design = np.column_stack([np.ones(500), *many, e, genotypes[0], genotypes[0] * e])
    assert table.se_gxe[0] == pytest.approx(sm.OLS(y, design).fit(cov_type="HC0").bse[-1], rel=1e-9)


@pytest.mark.parametrize(("binary", "score_only"), [(False, False), (True, False), (True, True)])
def test_blocks_and_threads_change_no_bit(tmp_path, binary, score_only):
    rng = np.random.default_rng(11)
    study = make_study(rng, 2500, binary=binary, frequencies=[0.3, 0.001, *rng.random(9)])
    whole = scan(tmp_path, *study, score_only=score_only, threads=1).table()
    for size in (1, 4):
        parts = scan(tmp_path, *study, score_only=score_only, threads=2, block_size=size).table()
        pd.testing.assert_frame_equal(whole, parts, check_exact=True)


def test_rows_with_small_counts_are_suppressed_and_no_value_of_a_person_is_shared(tmp_path):
    e, y = np.arange(1000) % 2, np.random.default_rng(12).normal(size=1000)
    genotypes = [with_carriers(e, *counts) for counts in ((1, 0), (50, 9), (10, 10), (495, 200))]
    result = scan(tmp_path, genotypes, y, e, suppress_below=10, out=tmp_path / "shared")
    record = json.loads((tmp_path / "shared.y.json").read_text())
    assert list(result.table().pos) == [3]
    assert record["dropped"]["small_counts"] == 3
    assert record["model"]["exposure"] == {
        "name": "e",
        "binary": True,
        "levels": None,
        "mean": 0.5,
        "variance": 0.25,
    }
    assert scan(tmp_path, genotypes, y, e, suppress_below=1000).table().empty
    cases = (np.arange(1000) % 40 < 2).astype(int)
    assert scan(tmp_path, with_carriers(e, 100, 100), cases, e, suppress_below=10).table().empty


def test_the_exposure_may_be_in_either_table_listed_or_not_and_in_words(tmp_path):
    genotypes, y, e, covariates = make_study(
        np.random.default_rng(13), 400, binary=False, binary_exposure=True
    )
    e[:7] = np.nan
    expected = scan(tmp_path, genotypes, y, e, covariates).table()
    assert expected.n.max() <= 393 and expected.exposure_mean[0] == pytest.approx(np.nanmean(e))
    words = pd.Series(e).map({0: "no", 1: "yes"})
    for settings in (
        {"pheno": phenotypes(y=y, e=e, **covariates), "covariates": ["e", "age", "site"]},
        {"pheno": phenotypes(y=y, e=words), "covar": phenotypes(**covariates)},
        {"pheno": phenotypes(y=y), "covar": phenotypes(e=words, **covariates)},
        {"pheno": phenotypes(y=y), "covar": phenotypes(e=e, **covariates), "covariates": ["age", "site"]},
    ):
        table = scan_gxe(tmp_path / "study.vcf", trait="y", exposure="e", **settings).table()
        pd.testing.assert_frame_equal(table, expected)


def test_each_trait_has_its_own_samples_and_exposure_mean(tmp_path):
    genotypes, y, e, _ = make_study(np.random.default_rng(14), 600, binary=False)
    disease = np.where(e > 30, np.nan, y > 0)
    settings = {"pheno": phenotypes(y=y, disease=disease, e=e), "exposure": "e"}
    both = scan_gxe(write_vcf(tmp_path / "study.vcf", genotypes), trait=["y", "disease"], **settings)
    for trait in ("y", "disease"):
        pd.testing.assert_frame_equal(
            both.table(trait), scan_gxe(tmp_path / "study.vcf", trait=trait, **settings).table()
        )
    assert both.table("disease").exposure_mean[0] == pytest.approx(e[e <= 30].mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "bmi"}, "no column"),
        ({"exposure": "y"}, "also a trait"),
        ({"exposure": "three"}, "numeric or have two values"),
        ({"exposure": "constant"}, "only one value"),
        ({"covariates": ["double"]}, "combination of the covariates"),
        ({"frequency_covariates": ["double"]}, "not one of the covariates"),
        ({"exposure": "marker"}, "separates cases from controls"),
        ({"genetic_model": "overdominant"}, "`genetic_model`"),
        ({"min_carriers": 2}, "`min_carriers`"),
        ({"suppress_below": 0}, "`suppress_below`"),
    ],
)
def test_bad_options_are_refused_by_name(tmp_path, options, message):
    genotypes, y, e, _ = make_study(np.random.default_rng(15), 90, binary=True)
    marker = y * (np.arange(90) % 2)
    table = phenotypes(y=y, e=e, double=2 * e, three=list("abc") * 30, constant=np.ones(90), marker=marker)
    settings = {"pheno": table, "trait": "y", "exposure": "e", "out": tmp_path / "out"} | options
    with pytest.raises(InputError, match=message):
        scan_gxe(write_vcf(tmp_path / "study.vcf", genotypes), **settings)
    assert not list(tmp_path.glob("out*"))


def test_exposure_words_are_coded_by_meaning(tmp_path, caplog):
    genotypes, y, e, covariates = make_study(
        np.random.default_rng(20), 400, binary=False, binary_exposure=True
    )
    expected = scan(tmp_path, genotypes, y, e, covariates).table().beta_gxe
    words = np.where(e, "Ever", "Never")
    np.testing.assert_allclose(scan(tmp_path, genotypes, y, words, covariates).table().beta_gxe, expected)
    assert "sort order" not in caplog.text
    scan(tmp_path, genotypes, y, np.where(e, "rural", "urban"), covariates)
    assert "rural is 0 and urban is 1, by sort order" in caplog.text


def test_a_skewed_trait_is_pointed_out_and_can_be_rank_normalized(tmp_path, caplog):
    rng = np.random.default_rng(21)
    genotypes, _, e, covariates = make_study(rng, 400, binary=False)
    y = rng.lognormal(size=400)
    scores = stats.norm.ppf((stats.rankdata(y) - 0.375) / 400.25)
    found = scan(tmp_path, genotypes, y, e, covariates, rank_normalize=True).table()
    np.testing.assert_allclose(
        found.beta_gxe, scan(tmp_path, genotypes, scores, e, covariates).table().beta_gxe
    )
    assert "far from normal" not in caplog.text
    scan(tmp_path, genotypes, y, e, covariates)
    assert "far from normal" in caplog.text


@pytest.mark.parametrize("binary", [False, True])
def test_conditioning_adjusts_for_a_variant_and_its_interaction(tmp_path, binary):
    genotypes, y, e, covariates = make_study(np.random.default_rng(22), 1000, binary=binary, missing=0)
    found = scan(tmp_path, genotypes, y, e, covariates, condition="1:1").table()
    lead, g = genotypes[:2]
    design = np.column_stack([g * e, g, e, lead, lead * e, np.ones(len(y)), *dict(covariates).values()])
    fit = (sm.Logit if binary else sm.OLS)(y, design.astype(float)).fit(disp=0)
    assert found.status[0] == "singular"
    np.testing.assert_allclose([found.beta_gxe[1], found.se_gxe[1]], [fit.params[0], fit.bse[0]], rtol=1e-4)


def test_the_shared_record_names_no_folder(tmp_path):
    genotypes, y, e, _ = make_study(np.random.default_rng(23), 400, binary=False)
    vcf = write_vcf(tmp_path / "cohort.vcf", genotypes)
    phenotypes(y=y, e=e).to_csv(pheno := tmp_path / "traits.csv", index=False)
    for resume in (False, True):
        scan_gxe(vcf, pheno=pheno, trait="y", exposure="e", out=tmp_path / "cohort", resume=resume)
    text = (tmp_path / "cohort.y.json").read_text()
    assert tmp_path.name not in text and json.loads(text)["inputs"]["pheno"] == "traits.csv"
