"""Each fit against statsmodels, or against the model written out in full."""

import numpy as np
import pytest
import statsmodels.api as sm
from gxe_oracles import MODELS, genetic_codes, make_study, retrospective, scan
from scipy import stats

from rarescan.errors import InputError
from rarescan.io.summaries.gxe import other_allele, read_cross, read_fit, shift_exposure, suffixes
from rarescan.scan.gxe import fit_variant


def designs(copies, exposure, covariates, model):
    """Return the marginal and the full design, with the terms of interest last."""
    codes, rest = genetic_codes(copies, model), np.column_stack([np.ones(len(copies)), *covariates.values()])
    e = exposure[:, None]
    return np.hstack([rest, e, codes]), np.hstack([rest, codes, e, codes * e])


def assert_same_fit(fit, beta, covariance, tolerance=1e-8):
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((fit[0] - beta) / errors, 0, atol=tolerance)
    np.testing.assert_allclose((fit[1] - covariance) / np.outer(errors, errors), 0, atol=tolerance)


def neg_log10_p(reference, terms):
    chosen = np.eye(len(reference.params))[terms]
    return -np.log10(reference.wald_test(chosen, scalar=True).pvalue)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_prospective_fits_match_statsmodels(tmp_path, model, robust, binary):
    rng = np.random.default_rng(1)
    genotypes, y, e, covariates = make_study(rng, 4500, binary=binary, binary_exposure=model == "dominant")
    table = scan(tmp_path, genotypes, y, e, covariates, genetic_model=model, robust=robust).table()
    endings, tolerance = suffixes(model), 1e-4 if binary else 1e-8
    width = len(endings)
    assert (table.status == "ok").all()
    assert table.exposure_mean[0] == pytest.approx(e.mean())
    assert table.exposure_variance[0] == pytest.approx(e.var())
    for copies, (_, row) in zip(genotypes, table.iterrows(), strict=True):
        settings = {"cov_type": "HC0" if robust else "nonrobust"} | ({"disp": 0} if binary else {})
        marginal, full = (
            (sm.Logit if binary else sm.OLS)(y, design).fit(**settings)
            for design in designs(copies, e, covariates, model)
        )
        own = read_fit(row, "marginal", model, robust=robust)
        assert_same_fit(own, marginal.params[4:], marginal.cov_params()[4:, 4:], tolerance)
        own, shift = read_fit(row, "full", model, robust=robust), shift_exposure("full", model, -e.mean())
        at_zero = shift @ own.beta, shift @ own.covariance @ shift.T
        assert_same_fit(at_zero, full.params[3:], full.cov_params()[3:, 3:], tolerance)

        names = [*(f"g{end}" for end in endings), "e", *(f"gxe{end}" for end in endings)]
        assert [row[f"beta_{name}"] for name in names] == pytest.approx(full.params[3:], rel=1e-6)
        assert [row[f"se_{name}"] for name in names] == pytest.approx(full.bse[3:], rel=tolerance)
        assert row.cov_g_gxe == pytest.approx(full.cov_params()[3, 4 + width], rel=tolerance)
        assert row.se_marginal == pytest.approx(marginal.bse[4], rel=tolerance)
        genetic, products = list(range(3, 3 + width)), list(range(-width, 0))
        expected = [
            neg_log10_p(marginal, products),
            neg_log10_p(full, products),
            neg_log10_p(full, genetic + products),
        ]
        found = [row.neg_log10_p_marginal, row.neg_log10_p, row.neg_log10_p_joint]
        assert found == pytest.approx(expected, rel=10 * tolerance)


@pytest.mark.parametrize("chosen", [None, ["site"], []])
@pytest.mark.parametrize("model", MODELS)
def test_retrospective_fits_match_the_model_written_out(tmp_path, model, chosen):
    genotypes, y, e, covariates = make_study(np.random.default_rng(2), 1500, binary=True)
    table = scan(
        tmp_path, genotypes, y, e, covariates, genetic_model=model, frequency_covariates=chosen
    ).table()
    rest = np.column_stack([np.ones(len(y)), *covariates.values()])
    frequency = np.column_stack(
        [np.ones(len(y)), *map(covariates.get, covariates if chosen is None else chosen)]
    )
    for copies, (_, row) in zip(genotypes, table.iterrows(), strict=True):
        called, centred = copies >= 0, e - e.mean()
        data = [each[called] for each in (copies, centred, y, rest, frequency)]
        influences = {}
        for name, thetas in (("constrained", 0), ("unconstrained", 1)):
            beta, covariance, influence = retrospective(*data, centred[called, None][:, :thetas], model)
            assert_same_fit(read_fit(row, name, model), beta, covariance, 1e-4)
            assert_same_fit(read_fit(row, name, model, robust=True), beta, influence @ influence.T, 1e-4)
            influences[name] = influence / np.sqrt(np.diag(covariance))[:, None], np.sqrt(np.diag(covariance))
            last = len(beta) - 1 - thetas
            assert row[f"beta_{name}{suffixes(model)[-1]}"] == pytest.approx(beta[last], rel=1e-5)
        (first, first_errors), (second, second_errors) = (
            influences["unconstrained"],
            influences["constrained"],
        )
        cross = read_cross(row, model, robust=True) / np.outer(first_errors, second_errors)
        np.testing.assert_allclose(cross, first @ second.T, atol=1e-4)
        assert (row.theta, row.se_theta) == pytest.approx((beta[-1], covariance[-1, -1] ** 0.5), rel=1e-4)


@pytest.mark.parametrize("robust", [False, True])
def test_empirical_bayes_is_the_matrix_formula_with_its_numerical_gradient(tmp_path, robust):
    genotypes, y, e, covariates = make_study(np.random.default_rng(3), 1500, binary=True)
    for _, row in scan(tmp_path, genotypes, y, e, covariates, robust=robust).table().iterrows():
        weighting = read_fit(row, "unconstrained", "additive").covariance[:3, :3]

        def estimate(both, weighting=weighting):
            prior = np.outer(both[:3] - both[3:], both[:3] - both[3:])
            inverse = np.linalg.inv(weighting + prior)
            return (prior @ inverse @ both[:3] + weighting @ inverse @ both[3:])[2]

        free, fixed = (
            read_fit(row, name, "additive", robust=robust) for name in ("unconstrained", "constrained")
        )
        cross = read_cross(row, "additive", robust=robust)[:3]
        both = np.concatenate([free.beta[:3], fixed.beta])
        joint = np.block([[free.covariance[:3, :3], cross], [cross.T, fixed.covariance]])
        gradient = (
            np.array([estimate(both + step) - estimate(both - step) for step in 1e-7 * np.eye(6)]) / 2e-7
        )
        error = np.sqrt(gradient @ joint @ gradient)
        assert (row.beta_eb, row.se_eb) == pytest.approx((estimate(both), error), rel=1e-6)
        expected = -stats.chi2.logsf((row.beta_eb / error) ** 2, 1) / np.log(10)
        assert row.neg_log10_p_eb == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("model", ["additive", "codominant"])
@pytest.mark.parametrize("robust", [False, True])
def test_score_tests_match_their_definition(tmp_path, model, robust):
    genotypes, y, e, covariates = make_study(np.random.default_rng(4), 8000, binary=True)
    options = {"genetic_model": model, "robust": robust, "score_only": True}
    table = scan(tmp_path, genotypes, y, e, covariates, **options).table()
    assert (table.method == "score").all() and "beta_eb" not in table
    assert table.neg_log10_p[0] > 3

    def score_test(null_design, added, fitted_on=None):
        risk = sm.Logit(y, null_design if fitted_on is None else fitted_on).fit(disp=0).predict()
        weights = risk * (1 - risk)
        root = np.sqrt(weights)[:, None]
        added = added - null_design @ np.linalg.lstsq(null_design * root, added * root)[0]
        score, variance = (
            added.T @ (y - risk),
            added.T @ (added * ((y - risk) ** 2 if robust else weights)[:, None]),
        )
        return -stats.chi2.logsf(score @ np.linalg.solve(variance, score), len(score)) / np.log(10)

    for variant, row in table.iterrows():
        marginal, _ = designs(genotypes[variant], e, covariates, model)
        null, codes = marginal[:, :4], marginal[:, 4:]
        products = codes * e[:, None]
        assert row.neg_log10_p_marginal == pytest.approx(score_test(null, codes), rel=1e-5)
        assert row.neg_log10_p_joint == pytest.approx(
            score_test(null, np.hstack([codes, products])), rel=1e-5
        )
        # Only a notable variant is refitted with its main effect.
        expected = score_test(marginal, products, marginal if variant == 0 else null)
        assert row.neg_log10_p == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("model", "mirror"),
    [("additive", "additive"), ("codominant", "codominant"), ("dominant", "recessive")],
)
def test_one_variant_in_memory_equals_the_scan_and_recodes_to_the_other_allele(
    tmp_path, model, mirror, binary
):
    genotypes, y, e, covariates = make_study(np.random.default_rng(5), 1500, binary=binary, frequencies=[0.4])
    row = scan(tmp_path, genotypes, y, e, covariates, genetic_model=model).table().iloc[0]
    copies, matrix = (
        np.where(genotypes[0] < 0, np.nan, genotypes[0]),
        np.column_stack(list(covariates.values())),
    )
    same = fit_variant(copies, e, y, matrix, genetic_model=model)
    other = fit_variant(2 - copies, e, y, matrix, genetic_model=mirror)
    assert (same.status, same.n) == ("ok", row.n)
    for robust in (False, True):
        for name in ("marginal", "full", "constrained", "unconstrained")[: 4 if binary else 2]:
            stored, flip = read_fit(row, name, model, robust=robust), other_allele(name, model)
            assert_same_fit(same.fit(name, robust=robust), *stored)
            assert_same_fit(
                other.fit(name, robust=robust), flip @ stored.beta, flip @ stored.covariance @ flip.T
            )
        if binary:
            np.testing.assert_allclose(
                same.cross(robust=robust), read_cross(row, model, robust=robust), atol=1e-12
            )


def test_pooled_studies_each_get_their_own_theta():
    rng = np.random.default_rng(6)
    genotypes, y, e, covariates = make_study(rng, 1800, binary=True, frequencies=[0.7], missing=0)
    study, age = rng.integers(0, 3, len(y)), covariates["age"][:, None]
    members, centred = np.eye(3)[study], e - e.mean()
    own = fit_variant(genotypes[0], e, y, age, study=np.array(list("abc"))[study])
    data = genotypes[0], centred, y, np.hstack([members, age]), np.hstack([members, members * age])
    beta, covariance, _ = retrospective(*data, members * centred[:, None], "additive")
    assert_same_fit(own.fit("unconstrained"), beta, covariance, 1e-4)
    assert own.cross().shape == own.cross(robust=True).shape == (6, 3)


@pytest.mark.parametrize("binary", [False, True])
def test_dosages_are_fitted_where_the_model_allows(binary):
    rng = np.random.default_rng(7)
    genotypes, y, e, _ = make_study(rng, 1000, binary=binary, missing=0)
    dosage = np.round(64 * (0.8 * genotypes[0] + 0.3 * rng.random(len(y)))) / 64
    own = fit_variant(dosage, e, y)
    design = designs(dosage, e - e.mean(), {}, "additive")[1]
    reference = (sm.Logit if binary else sm.OLS)(y, design).fit(
        cov_type="HC0", **({"disp": 0} if binary else {})
    )
    assert_same_fit(own.fit("full", robust=True), reference.params[1:], reference.cov_params()[1:, 1:], 1e-4)
    assert own.status == ("retrospective_needs_hard_calls" if binary else "ok")
    assert not binary or np.isnan(own.fit("constrained").beta).all()
    assert fit_variant(dosage, e, y, genetic_model="dominant").status == "needs_hard_calls"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"genotype": [-1] * 20}, "from 0 to 2"),
        ({"exposure": [1.0] * 19}, "shape"),
        ({"covariates": ["a"] * 20}, "must be numbers"),
        ({"outcome": [np.inf] * 20}, "infinite"),
        ({"study": [1, 2]}, "shape"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    arrays = {"genotype": [0, 1] * 10, "exposure": np.arange(20), "outcome": np.arange(20) % 7}
    with pytest.raises(InputError, match=message):
        fit_variant(**arrays | change)
