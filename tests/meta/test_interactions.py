"""From real `gxe` output to pooled estimates, against fits to the individual data."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from studies import phenotypes, write_vcf

from rarescan.errors import InputError
from rarescan.meta import compatibility, meta_analyse, pooled_case_control, pooled_linear
from rarescan.meta.interaction import InteractionAnalysis
from rarescan.scan.gxe import scan_gxe

COHORTS, SAMPLES = 3, 1500


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(4)
    cohort = np.repeat(np.arange(COHORTS), SAMPLES)
    # A year of birth: far from zero, as is hardest on rounded summaries.
    year, age = rng.normal(1950 + 6 * cohort, 8), rng.normal(size=len(cohort))
    genotype = rng.binomial(2, 0.4, len(cohort))
    signal = 0.3 * age + (0.1 + 0.01 * (year - 1956)) * genotype + 0.01 * (year - 1956)
    trait, disease = signal + cohort + rng.normal(size=len(cohort)), rng.random(len(cohort)) < expit(signal)
    columns = dict(cohort=cohort, year=year, age=age, genotype=genotype, trait=trait, disease=disease * 1)
    return pd.DataFrame(columns)


def summaries(folder, people, trait, *, swap=(), **options):
    paths = []
    for index, own in people.groupby("cohort"):
        vcf = write_vcf(folder / "cohort.vcf", 2 - own.genotype if index in swap else own.genotype)
        if index in swap:
            vcf.write_text(vcf.read_text().replace("\tA\tG\t", "\tG\tA\t"))
        pheno = phenotypes(**own.reset_index(drop=True))
        settings = dict(pheno=pheno, trait=trait, exposure="year", covariates="age", out=folder / str(index))
        paths.append(scan_gxe(vcf, force=True, **settings, **options)[trait].path)
    return paths


def individual(function, people, trait, **options):
    data = dict(genotype=people.genotype, exposure=people.year, cohort=people.cohort, covariates=people.age)
    return function(outcome=people[trait], **data, **options).set_index(["estimator", "term"])


def test_pooled_fits_equal_statsmodels(people):
    g, e = people.genotype, people.year - 1956
    design = np.column_stack([g, e, g * e, people.age, pd.get_dummies(people.cohort)]).astype(float)
    centred = people.assign(year=e)
    for found, model in [
        (individual(pooled_linear, centred, "trait").loc["ipd"], sm.OLS(people.trait, design)),
        (
            individual(pooled_case_control, centred, "disease").loc["logistic"],
            sm.Logit(people.disease, design),
        ),
    ]:
        fit = model.fit(disp=0)
        assert_allclose(found.beta, fit.params[:3], rtol=1e-6)
        assert_allclose(found.se, fit.bse[:3], rtol=1e-5)


def test_retrospective_fits_equal_cgen(shared):
    import cyvcf2

    reference = pd.read_csv(shared / "reference/cgen_gxe_disease_bmi.tsv", sep="\t").head(3).set_index("fit")
    vcf = cyvcf2.VCF(str(shared / "data/1000g/chr22_snps.vcf.gz"), gts012=True)
    traits = pd.read_csv(shared / "data/1000g/traits.tsv", sep="\t").set_index("IID").loc[vcf.samples]
    genotype = next(record.gt_types.copy() for record in vcf if reference.pos.iloc[0] == record.POS)
    groups = pd.get_dummies(traits.super_pop)
    data = dict(
        outcome=traits.gxe_disease, exposure=traits.bmi, covariates=groups, frequency_covariates=groups
    )
    found = pooled_case_control(genotype=genotype, cohort=np.zeros(len(traits)), **data)
    for fit, expected in reference.iterrows():
        own = found[found.estimator == fit]
        assert_allclose(own.beta, expected[["beta_g", "beta_e", "beta_gxe"]].astype(float), rtol=1e-4)
        assert_allclose(own.se, expected[["se_g", "se_e", "se_gxe"]].astype(float), rtol=0.02)


@pytest.mark.parametrize("model", ["additive", "codominant"])
def test_quantitative_summaries_come_close_to_the_individual_data(tmp_path, people, model):
    row = meta_analyse(summaries(tmp_path, people, "trait", genetic_model=model)).table().iloc[0]
    exact = individual(pooled_linear, people, "trait", genetic_model=model).loc["ipd"]
    for ending in ("", "_hom")[: 1 + (model == "codominant")]:
        beta, se = exact.loc[f"gxe{ending}", ["beta", "se"]]
        for name in ("awe", "awe2", "mivw"):
            assert abs(row[f"beta_{name}{ending}"] - beta) < 0.2 * se
            assert row[f"se_{name}{ending}"] == pytest.approx(se, rel=0.03)
        at_mean = exact.beta[f"g{ending}"] + beta * row.exposure_mean
        assert abs(row[f"beta_g{ending}"] - at_mean) < 0.2 * row[f"se_g{ending}"]
    between = people.groupby("cohort").year.transform("mean").var(ddof=0)
    assert row.q_exposure == pytest.approx(between / (people.year.var(ddof=0) - between), rel=1e-3)
    assert row.weight_mr == pytest.approx(between / people.year.var(), abs=0.03)
    assert row.beta_two_stage == row.beta_uivw and row.neg_log10_p == row.neg_log10_p_awe


@pytest.mark.parametrize("model", ["additive", "dominant", "codominant"])
def test_whole_case_control_fits_come_close_to_the_individual_data(tmp_path, people, model, monkeypatch):
    monkeypatch.setattr(
        compatibility, "InteractionAnalysis", partial(InteractionAnalysis, whole_vectors=True)
    )
    row = meta_analyse(summaries(tmp_path, people, "disease", genetic_model=model)).table().iloc[0]
    exact = individual(
        pooled_case_control, people, "disease", genetic_model=model, frequency_covariates=people.age
    )
    for name, (beta, se, _) in exact.xs("gxe", level="term").iterrows():
        assert abs(row[f"beta_{name}"] - beta) < 0.2 * se, name
        # Each theta is better known from the pooled data (Lemma 5.2), and the linear rule's error follows it.
        assert name == "linear_bayes" or row[f"se_{name}"] == pytest.approx(se, rel=0.06), name
    assert row.se_constrained <= row.se_linear_bayes <= row.se_unconstrained
    assert row.neg_log10_p == row.neg_log10_p_eb1


@pytest.mark.parametrize("model", ["additive", "codominant"])
@pytest.mark.parametrize("trait", ["trait", "disease"])
def test_a_cohort_with_swapped_alleles_changes_no_estimate(tmp_path, people, trait, model):
    tables = []
    for swap in ((), (1,)):
        paths = summaries(tmp_path, people, trait, swap=swap, genetic_model=model)
        tables.append(pd.concat(meta_analyse(paths, robust=robust).table() for robust in (False, True)))
    same, swapped = (table.drop(columns="alleles") for table in tables)
    pd.testing.assert_frame_equal(same, swapped, rtol=1e-3, atol=1e-5)
    assert (same.se_uivw.iloc[0] != same.se_uivw.iloc[1]) and same.se_uivw.notna().all()


@pytest.fixture(scope="module")
def case_control(tmp_path_factory, people):
    return [
        pd.read_csv(path, sep="\t") for path in summaries(tmp_path_factory.mktemp("cc"), people, "disease")
    ]


def test_main_effects_that_differ_move_no_case_control_interaction(case_control):
    first = case_control[0].copy()
    first[first.filter(regex="^est_.*_(e|gc)$").columns] += 0.5
    before, after = (meta_analyse([each, *case_control[1:]]).table() for each in (case_control[0], first))
    names = before.filter(regex="eb|constrained|logistic|bayes|^p$").columns
    pd.testing.assert_frame_equal(before[names], after[names])
    own = pd.concat(case_control)
    expected = np.average(own.beta_constrained, weights=own.se_constrained**-2)
    assert after.beta_constrained[0] == pytest.approx(expected, rel=1e-5)
    assert after.status[0] == "ok" and after.neg_log10_p[0] == after.neg_log10_p_eb1[0]


@pytest.mark.parametrize("lacking", [1, COHORTS])
def test_a_missing_retrospective_fit_makes_the_headline_logistic(case_control, lacking):
    blank = dict.fromkeys(case_control[0].filter(like="constrained"), np.nan)
    result = meta_analyse(
        [each.assign(**blank) if k < lacking else each for k, each in enumerate(case_control)]
    )
    row = result.table().iloc[0]
    assert (row.status, row.n_studies, row.n_studies_eb) == ("logistic_only", COHORTS, COHORTS - lacking)
    assert row.neg_log10_p == row.neg_log10_p_uivw and result.top_hits[0].headline == "uivw"


@pytest.mark.parametrize(("carriers", "ratio", "pooled"), [(10, 0.1, 1), (10, 4, 5), (100, 0.25, 0.25)])
def test_a_sandwich_from_few_carriers_is_never_under_the_model(case_control, carriers, ratio, pooled):
    own = case_control[0].assign(n_carriers_exposed=carriers)
    own = own.assign(**{f"r{name}": ratio * own[name] for name in own.filter(regex="^cov_(?!g_)")})
    model, robust = (meta_analyse([own], robust=each).table().iloc[0] for each in (False, True))
    # EB1 shrinks by the covariance, so it is comparable only where that is unchanged.
    for name in ("uivw", "marginal", "constrained", *["eb1"] * (pooled == 1)):
        assert robust[f"se_{name}"] ** 2 == pytest.approx(pooled * model[f"se_{name}"] ** 2)


def test_a_dominant_fit_cannot_be_turned_to_the_other_allele(tmp_path, people):
    result = meta_analyse(summaries(tmp_path, people, "trait", swap=[2], genetic_model="dominant"))
    assert result.table().direction[0].endswith("?")
    assert result.changes().action.tolist() == ["dropped_swapped_coding"]


def test_unlike_summaries_are_refused(tmp_path, people):
    first, binary = (summaries(tmp_path, people, trait) for trait in ("trait", "disease"))
    with pytest.raises(InputError, match=r"quantitative trait but .* binary"):
        meta_analyse([first[0], binary[1]])
    recessive = pd.read_csv(first[1], sep="\t").assign(genetic_model="recessive")
    with pytest.raises(InputError, match=r"additive model but .* recessive"):
        meta_analyse([first[0], recessive])
    retyped = recessive.assign(genetic_model="Additive", method="linear")
    for edited in (retyped, retyped.drop(columns="method")):
        assert meta_analyse([first[0], edited]).table().n_studies[0] == 2


def test_gem_output_pools_with_gxe_whether_or_not_it_was_centred(tmp_path, people):
    paths = summaries(tmp_path, people, "trait")
    own = pd.read_csv(paths[1], sep="\t").iloc[0]
    expected = meta_analyse(paths).table().iloc[0]
    for origin in (0.0, own.exposure_mean):
        shift, variance = origin - own.exposure_mean, own.cov_full_gxe_gxe
        gem = {"CHR": "chr1", "POS": 1, "Non_Effect_Allele": "G", "Effect_Allele": "A", "N_Samples": own.n}
        gem |= {"AF": 1 - own.af, "Beta_Marginal": -own.beta_marginal, "SE_Beta_Marginal": own.se_marginal}
        gem |= {"Beta_G": -own.est_full_gc - shift * own.est_full_gxe, "Beta_G-year": -own.est_full_gxe}
        gem["SE_Beta_G"] = (own.cov_full_gc_gc + 2 * shift * own.cov_full_gc_gxe + shift**2 * variance) ** 0.5
        gem |= {"SE_Beta_G-year": variance**0.5, "Cov_Beta_G_G-year": own.cov_full_gc_gxe + shift * variance}
        cohorts = [paths[0], pd.DataFrame([gem]), paths[2]]
        row = meta_analyse(cohorts, exposure_mean=[np.nan, own.exposure_mean, np.nan]).table().iloc[0]
        names = ["beta_awe", "se_awe", "beta_mr", "beta_g", "neg_log10_p_joint", "af"]
        assert_allclose(row[names].astype(float), expected[names].astype(float), rtol=1e-5)
        assert np.isnan(row.beta_mivw)


def test_one_gem_file_gives_gems_own_p_values(shared):
    path = shared / "reference/gem_hdl_bmi.tsv"
    gem = pd.read_csv(path, sep="\t")
    for prefix in ("", "robust_"):
        table = meta_analyse([path], robust=bool(prefix)).table()
        for ours, theirs in (("", "Interaction"), ("_joint", "Joint"), ("_marginal", "Marginal")):
            expected = -np.log10(gem[f"{prefix}P_Value_{theirs}"])
            assert_allclose(table[f"neg_log10_p{ours}"], expected, rtol=2e-3, atol=2e-3)


def test_individual_data_that_cannot_be_fitted_is_explained(people):
    with pytest.raises(InputError, match="constant or collinear"):
        individual(pooled_linear, people.assign(genotype=1), "trait")
    with pytest.raises(InputError, match="0 or 1"):
        individual(pooled_case_control, people.assign(disease=people.disease + 1), "disease")
    with pytest.raises(InputError, match="a row a sample"):
        pooled_linear(outcome=[1, 2], genotype=[0], exposure=[1, 2], cohort=[1, 1])
