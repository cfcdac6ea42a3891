import gzip

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cyvcf2 import VCF
from scipy import stats

from rarescan.errors import InputError
from rarescan.simulate import FORMATS, simulate_cohort


def read_with_htslib(path):
    """Return sample IDs, sites, and copies of ALT (-1 if missing) with a row a variant."""
    reader = VCF(str(path))
    sites, copies = [], []
    for record in reader:
        sites.append((record.CHROM, record.POS, record.ID, record.REF, *record.ALT))
        alleles = record.genotype.array()[:, :2]
        copies.append(np.maximum(alleles.sum(axis=1), -1).astype(np.int8))
    return reader.samples, sites, np.array(copies)


def read_bed(path):
    samples = [line.split()[1] for line in path.with_suffix(".fam").read_text().splitlines()]
    bim = [line.split() for line in path.with_suffix(".bim").read_text().splitlines()]
    sites = [(chrom, int(pos), name, ref, alt) for chrom, name, _, pos, alt, ref in bim]
    data = path.read_bytes()
    assert data[:3] == b"\x6c\x1b\x01"
    bits = np.unpackbits(np.frombuffer(data[3:], np.uint8), bitorder="little").reshape(len(sites), -1, 2)
    assert not bits[:, len(samples) :].any()
    codes = bits[:, : len(samples), 0] + 2 * bits[:, : len(samples), 1]
    return samples, sites, np.array([2, -1, 1, 0])[codes]


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    out = tmp_path_factory.mktemp("large") / "cohort"
    cohort = simulate_cohort(out, samples=4000, variants=5000, format="bed", seed=1, planted_mac=200)
    _, sites, copies = read_bed(cohort.genotypes["bed"])
    return cohort, pd.read_csv(cohort.pheno, sep="\t"), sites, copies


@pytest.mark.parametrize(("samples", "variants"), [(10, 2), (101, 2100), (402, 30), (20_003, 60)])
def test_every_format_holds_the_same_genotypes(tmp_path, samples, variants):
    cohort = simulate_cohort(
        tmp_path / "c.v1", samples=samples, variants=variants, format=FORMATS, missing_rate=0.05
    )
    ids, sites, copies = read_with_htslib(cohort.genotypes["vcf"])
    assert copies.shape == (variants, samples)
    assert ids == pd.read_csv(cohort.pheno, sep="\t")["IID"].tolist()
    places = [(int(chrom), pos) for chrom, pos, *_ in sites]
    assert places == sorted(set(places))
    for other in (read_with_htslib(cohort.genotypes["bcf"]), read_bed(cohort.genotypes["bed"])):
        assert other[:2] == (ids, sites)
        np.testing.assert_array_equal(other[2], copies)


def test_the_seed_alone_decides_the_genotypes(tmp_path):
    def text(name, **options):
        cohort = simulate_cohort(tmp_path / name, samples=50, variants=40, **options)
        return gzip.decompress(cohort.genotypes["vcf"].read_bytes()), cohort.pheno.read_bytes()

    assert text("a", seed=3) == text("b", seed=3, format=["bed", "vcf"]) != text("c", seed=4)


def test_missing_calls_hide_genotypes_and_change_none(tmp_path):
    def copies(name, rate):
        cohort = simulate_cohort(tmp_path / name, samples=300, variants=1500, format="bed", missing_rate=rate)
        return read_bed(cohort.genotypes["bed"])[2]

    whole, gappy = copies("whole", 0), copies("gappy", 0.1)
    assert whole.min() == 0
    assert (gappy < 0).mean() == pytest.approx(0.1, abs=0.002)
    np.testing.assert_array_equal(gappy[gappy >= 0], whole[gappy >= 0])


def test_the_spectrum_is_a_power_law_up_to_half_the_alleles(tmp_path):
    cohort = simulate_cohort(tmp_path / "c", samples=20, variants=20_000, format="bed")
    macs = read_bed(cohort.genotypes["bed"])[2].sum(axis=1)
    assert (macs.min(), macs.max()) == (1, 20)
    weights = np.arange(1, 21) ** -1.5
    assert stats.chisquare(np.bincount(macs)[1:], len(macs) * weights / weights.sum()).pvalue > 0.001


def test_homozygotes_follow_hardy_weinberg_within_an_ancestry(large):
    _, table, _, copies = large
    copies = copies[:, table["ancestry"] == "A"]
    alleles = copies.sum(axis=1)
    expected = (alleles * (alleles - 1) / (2 * (2 * copies.shape[1] - 1))).sum()
    assert (copies == 2).sum() == pytest.approx(expected, rel=0.03)


def test_rare_variants_are_mostly_private(large):
    _, table, _, copies = large
    macs = copies.sum(axis=1)
    rare = copies[(macs >= 10) & (macs <= 80)]
    in_a, in_b = (rare[:, table["ancestry"] == name].any(axis=1) for name in "AB")
    assert 0.85 < (in_a != in_b).mean() < 0.97
    assert 0.15 < (~in_a).mean() < 0.3


def test_prevalence_differs_by_ancestry(large):
    table = large[1]
    assert table["disease"].mean() == table["null_disease"].mean() == 0.04
    by_ancestry = table.groupby("ancestry")["null_disease"].mean()
    assert by_ancestry["B"] > 2 * by_ancestry["A"]


@pytest.mark.parametrize(
    ("trait", "source", "model"),
    [
        ("disease", "disease", smf.logit),
        ("biomarker", "biomarker", smf.ols),
        ("null_disease", "disease", smf.logit),
    ],
)
def test_regression_recovers_the_planted_effects(large, trait, source, model):
    cohort, table, sites, copies = large
    planted = cohort.planted[source]
    genotype = copies[sites.index((planted.chrom, planted.pos, planted.id, planted.ref, planted.alt))]
    assert genotype.sum() == planted.mac
    fit = model(f"{trait} ~ g + {' + '.join(cohort.covariates)}", table.assign(g=genotype)).fit(disp=0)
    assert fit.df_model == 1 + 10
    truth = planted.beta if trait == source else 0
    assert abs(fit.params["g"] - truth) < 3 * fit.bse["g"]


@pytest.mark.parametrize(
    "bad",
    [
        {"samples": 9},
        {"variants": 1},
        {"format": "pgen"},
        {"format": []},
        {"seed": -1},
        {"chromosomes": 23},
        {"prevalence": 1},
        {"missing_rate": float("nan")},
        {"planted_mac": 51},
        {"odds_ratio": 0},
        {"biomarker_effect": float("inf")},
    ],
    ids=str,
)
def test_a_bad_argument_is_named_and_writes_nothing(tmp_path, bad):
    with pytest.raises(InputError, match="(?i)^" + next(iter(bad)).replace("_", " ")):
        simulate_cohort(tmp_path / "c", **{"samples": 50, "variants": 5, **bad})
    assert not list(tmp_path.iterdir())


def test_a_folder_is_not_a_prefix(tmp_path):
    with pytest.raises(InputError, match="a prefix"):
        simulate_cohort(f"{tmp_path}/", samples=50, variants=5)


def test_files_are_replaced_only_by_force(tmp_path):
    (tmp_path / "c.bim").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        simulate_cohort(tmp_path / "c", samples=50, variants=5, format="bed")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    simulate_cohort(tmp_path / "c", samples=50, variants=5, format="bed", force=True)
    assert len(read_bed(tmp_path / "c.bed")[1]) == 5
