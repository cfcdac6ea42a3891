import cyvcf2
import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from gene_oracles import cauchy_p, scan_sets, textbook
from scipy import stats
from studies import confounded_study, design_matrix, variant

from rarescan.scan import scan_genes
from rarescan.scan.genes import burden, skat


@pytest.fixture(scope="module")
def real(shared):
    folder = shared / "data" / "1000g"
    lines = pd.read_csv(folder / "chr22_genes.epacts.tab.gz", header=None)[0].str.split("\t")
    genes, calls = {line[0]: line[4:] for line in lines}, {}
    wanted = {name for names in genes.values() for name in names}
    for site in cyvcf2.VCF(folder / "chr22_snps.vcf.gz", gts012=True, lazy=True):
        if (name := f"22:{site.POS}_{site.REF}/{site.ALT[0]}") in wanted:
            calls[name] = site.gt_types.astype(np.int8)
    people, covariates = pd.read_csv(folder / "traits.tsv", sep="\t"), ["age", "sex", "super_pop"]

    def scan(**options):
        settings = {"groups": folder / "chr22_genes.epacts.tab.gz", "pheno": people, "covariates": covariates}
        return scan_genes(
            folder / "chr22_snps.vcf.gz", trait=["disease", "hdl"], device="cpu", **settings, **options
        )

    matrices = {gene: np.array([calls[name] for name in names]) for gene, names in genes.items()}
    return (
        matrices,
        people,
        design_matrix(dict(people[covariates]), len(people)),
        scan(calibration="none"),
        scan(),
    )


@pytest.mark.parametrize("trait", ["disease", "hdl"])
def test_the_real_genes_match_a_dense_reference(real, trait):
    matrices, people, design, plain, calibrated = real
    y = people[trait].to_numpy()
    fitted, variances = oracles.null_fit(y, design)
    if trait == "hdl":
        variances = variances * ((y - fitted) ** 2).sum() / (len(y) - design.shape[1])
    expected = pd.DataFrame(
        {gene: textbook(calls, y - fitted, design, variances) for gene, calls in matrices.items()}
    ).T
    table = plain.table(trait).pivot(index="gene", columns="test").loc[expected.index]
    assert len(table) == 54
    for name in ("n_variants", "mac"):
        assert table[name, "skat"].tolist() == expected[name].tolist()
    for test in ("burden", "skat"):
        np.testing.assert_allclose(
            table["statistic", test].astype(float), expected[f"{test}_statistic"], rtol=1e-6
        )
    log_p = np.log(table["p"].astype(float))
    np.testing.assert_allclose(log_p[["skat", "acat_v"]], np.log(expected[["skat", "acat_v"]]), atol=0.011)
    combined = [cauchy_p(row, np.ones(3)) for row in np.exp(log_p[["burden", "skat", "acat_v"]].to_numpy())]
    np.testing.assert_allclose(log_p["acat_o"], np.log(combined), atol=0.011)

    # With 12% cases or a near-normal trait, permutation and calibration move the bulk of the p-values little.
    ours = np.log10(
        calibrated.table(trait).pivot(index="gene", columns="test", values="p").loc[expected.index]
    )
    assert abs(ours["burden"] - np.log10(stats.chi2.sf(expected.burden_statistic, 1))).median() < 0.06
    assert abs(ours["skat"] - np.log10(expected.skat)).median() < 0.06


def carried_by(samples, *rows):
    calls = np.zeros((len(rows), samples), int)
    for row, carriers in enumerate(rows):
        calls[row, carriers] = 1
    return calls


@pytest.mark.parametrize("mid_p", [None, False])
@pytest.mark.parametrize("in_cases", [0, 3, 12, 50])
def test_a_burden_has_the_hypergeometric_tail(tmp_path, in_cases, mid_p):
    y = (np.arange(4000) < 160).astype(int)
    calls = carried_by(4000, *np.arange(160 - in_cases, 220 - in_cases).reshape(20, 3))
    table = scan_sets(tmp_path, calls, {"A": range(20)}, y, weights="equal", mid_p=mid_p).loc["A"]
    exact = oracles.hypergeometric_p(y, calls.sum(axis=0))
    if mid_p is None:
        exact -= stats.hypergeom.pmf(in_cases, 4000, 160, 60) / 2
    assert np.log(table.p["burden"]) == pytest.approx(np.log(exact), abs=1e-6)
    assert table.p_rse["burden"] == 0
    # All twenty collapse into one column, so the five tests are one.
    assert (table.method == "perm_exact").all()
    assert table.p.nunique() == 1


@pytest.mark.parametrize("in_cases", [0, 2, 5, 12, 29, 30])
def test_calibrated_scores_have_the_binomial_mid_p(tmp_path, in_cases):
    """Two variants in perfect linkage are two columns with one deviate."""
    y, carriers = (np.arange(4000) < 160).astype(int), np.arange(160 - in_cases, 190 - in_cases)
    table = scan_sets(
        tmp_path, carried_by(4000, carriers, carriers), {"A": [0, 1]}, y, tests="skat,acat_v"
    ).loc["A"]
    count = stats.binom(30, 0.04)
    tail = count.sf(in_cases) + count.pmf(in_cases) / 2 if in_cases else count.pmf(0) / 2
    # The intercept takes 30 / 4000 of the variance.
    expected = stats.chi2.logsf(stats.norm.isf(tail) ** 2 / (1 - 30 / 4000), 1)
    assert np.log(table.p["skat"]) == pytest.approx(expected, rel=0.015, abs=0.05)
    assert table.p["skat"] <= table.p["acat_v"] * 1.001 <= 2.01 * table.p["skat"]


def test_a_skewed_trait_has_the_tail_of_its_own_residuals(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.lognormal(0, 1, 3000)
    sums = rng.choice(y, (400_000, 15)).sum(axis=1)
    carriers = max((rng.choice(3000, 15, replace=False) for _ in range(500)), key=lambda own: y[own].sum())
    calls, expected = carried_by(3000, carriers, carriers), 2 * (sums >= y[carriers].sum()).mean()
    calibrated, plain = (
        scan_sets(tmp_path, calls, {"A": [0, 1]}, y, tests="skat", calibration=how).p.iloc[0]
        for how in ("saddlepoint", "none")
    )
    assert np.log(calibrated) == pytest.approx(np.log(expected), abs=0.4)
    assert plain < expected / 10


def test_burden_finds_a_one_way_gene_and_skat_a_two_way_gene(tmp_path):
    rng = np.random.default_rng(1)
    calls = np.array([variant(rng, 5000, 90) for _ in range(24)])
    signal = -2.5 + 0.9 * calls[:12].sum(axis=0) + np.tile([0.9, -4], 6) @ calls[12:]
    y = (rng.random(5000) < 1 / (1 + np.exp(-signal))).astype(int)
    p = scan_sets(tmp_path, calls, {"one": range(12), "two": range(12, 24)}, y).p
    assert p["one", "burden"] < min(1e-9, p["one", "skat"])
    assert p["two", "skat"] < 1e-6 and p["two", "burden"] > 1e-2
    assert (p[:, "skat_o"] < 1e-5).all() and (p[:, "acat_o"] < 1e-5).all()


@pytest.mark.parametrize("lost", [0, 1])
def test_calls_missing_by_case_status_make_no_signal(tmp_path, lost):
    rng = np.random.default_rng(lost)
    y = (np.arange(1500) < 300).astype(int)
    calls = (rng.random((900, 1500)) < 0.03).astype(int)
    calls[(rng.random(calls.shape) < 0.6) & (y == lost) & (np.arange(900) % 3 > 0)[:, None]] = -1
    table = scan_sets(
        tmp_path, calls, {f"g{i}": range(3 * i, 3 * i + 3) for i in range(300)}, y, tests="burden,skat"
    )
    assert table.method[:, "burden"].str.startswith("perm").all()
    assert stats.chi2.isf(table.p[:, "skat"], 1).mean() == pytest.approx(1, abs=0.25)
    # The score test that takes each variant among its own called samples.
    risks, alleles = ((calls >= 0) @ y) / (calls >= 0).sum(axis=1), calls.clip(0).sum(axis=1)
    scores = (calls.clip(0) @ y - alleles * risks).reshape(-1, 3).sum(axis=1)
    variances = (0.97 * alleles * risks * (1 - risks)).reshape(-1, 3).sum(axis=1)
    assert stats.chi2.isf(table.p[:, "burden"], 1).mean() == pytest.approx(
        np.mean(scores**2 / variances), abs=0.08
    )


def test_a_burden_with_shared_missing_calls_is_permuted_among_the_called(tmp_path):
    y = (np.arange(1000) < 200).astype(int)
    calls = carried_by(1000, range(10), range(190, 205))
    calls[:, 50:150] = -1
    row = scan_sets(tmp_path, calls, {"A": [0, 1]}, y, weights="equal", mid_p=False).loc["A", "burden"]
    exact = oracles.hypergeometric_p(y, calls.sum(axis=0).clip(-1))
    assert np.log(row.p) == pytest.approx(np.log(exact), abs=1e-6)


@pytest.mark.parametrize("binary", [True, False])
def test_the_effect_is_that_of_a_regression_on_the_burden(tmp_path, binary):
    rng = np.random.default_rng(2)
    y, covariates = confounded_study(rng, 600, binary=binary)
    calls = np.array([variant(rng, 600, hets, weights=np.exp(0.7 * y / y.std())) for hets in (3, 15, 40)])
    row = scan_sets(tmp_path, calls, {"A": range(3)}, y, covariates, weights="equal").loc["A", "burden"]
    design = design_matrix(covariates, 600)
    if binary:
        expected = oracles.firth(y, design, calls.sum(axis=0))[:2]
    else:
        fit = sm.OLS(y, np.column_stack([design, calls.sum(axis=0)])).fit()
        expected = fit.params[-1], fit.bse[-1]
    np.testing.assert_allclose([row.beta, row.se], expected, rtol=0.01)


def test_the_routes_of_huge_genes_agree_with_the_usual_ones(tmp_path, monkeypatch):
    rng = np.random.default_rng(3)
    y, covariates = confounded_study(rng, 1200)
    calls = np.array([variant(rng, 1200, rng.integers(2, 40), weights=1 + 0.12 * y) for _ in range(260)])
    calls[:6] = calls[0]
    usual = scan_sets(tmp_path, calls, {"A": range(260)}, y, covariates, collapse_mac=0).loc["A"]
    monkeypatch.setattr(skat, "EXACT_COLUMNS", 200)
    monkeypatch.setattr(burden, "MOST_CARRIERS", 200)
    huge = scan_sets(tmp_path, calls, {"A": range(260)}, y, covariates, collapse_mac=0).loc["A"]
    assert (usual.method["burden"][:4], huge.method["burden"]) == ("perm", "spa")
    np.testing.assert_allclose(huge.neg_log10_p[1:4], usual.neg_log10_p[1:4], atol=0.01)
    assert huge.neg_log10_p["burden"] == pytest.approx(usual.neg_log10_p["burden"], abs=0.3)


def test_conditioning_takes_a_variant_and_its_proxy_out(tmp_path):
    rng = np.random.default_rng(4)
    y, covariates = confounded_study(rng, 1000, binary=False)
    calls = np.array([variant(rng, 1000, 40) for _ in range(5)])
    calls[1], y = calls[0], y + 3 * calls[0]
    calls[1, calls[1].argmin()] = 1
    sets = {"A": range(5), "B": [0, 1]}
    assert (scan_sets(tmp_path, calls, sets, y, covariates).p < 1e-6).all()
    table = scan_sets(tmp_path, calls, sets, y, covariates, condition="1:1:A:G")
    assert (table.p["A"] > 0.01).all() and (table.n_variants["A"] == 3).all()
    assert (table.status["B"] == "no_variance").all() and table.p["B"].isna().all()


def test_a_failed_method_gets_a_status(tmp_path, monkeypatch):
    rng = np.random.default_rng(5)
    monkeypatch.setattr(skat, "mixture_tails", lambda weights, *_: np.full((len(weights), 3), np.nan))
    table = scan_sets(
        tmp_path, [variant(rng, 200, 20) for _ in range(3)], {"A": range(3)}, rng.normal(size=200)
    )
    assert table.status.tolist() == ["ok", "test_failed", "test_failed", "ok", "test_failed"]
    assert (table.p.isna() == (table.status != "ok")).all()


def test_one_wild_value_makes_no_hits_among_genes_that_nobody_with_it_carries(tmp_path):
    rng, samples = np.random.default_rng(1), 8000
    calls = rng.binomial(1, 0.004, (24, samples))
    y = rng.normal(size=samples)
    y[0], calls[:, 0] = 9999, 0
    sets = {f"g{gene}": range(6 * gene, 6 * gene + 6) for gene in range(4)}
    table = scan_sets(tmp_path, calls, sets, y, tests="skat,acat_v")
    assert table.neg_log10_p.max() < 2.5
