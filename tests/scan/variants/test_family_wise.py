"""The family-wise threshold, and the null of the rarest variants."""

import numpy as np
import pytest
from scipy import special, stats
from studies import confounded_study, phenotypes, variant, write_vcf

from rarescan.errors import InputError
from rarescan.scan import scan_variants
from rarescan.scan.variants import family_wise
from rarescan.scan.variants.rarest import EDGES, NULL_DRAWS


def record(folder, genotypes, y, covariates=None, **options):
    pheno = phenotypes(y=y, **(covariates or {}))
    vcf = write_vcf(folder / "study.vcf", genotypes)
    return scan_variants(vcf, pheno=pheno, trait="y", covariates=list(covariates or ()), **options)[
        "y"
    ].record


def test_the_threshold_is_sidaks_for_the_independent_variants_alone(tmp_path):
    rng = np.random.default_rng(13)
    genotypes, y = rng.binomial(2, 0.3, (40, 600)), rng.normal(size=600)
    level = record(tmp_path, genotypes, y, family_wise=True, shuffles=2000)["family_wise"]
    assert level["lower"] < 1 - 0.95 ** (1 / 40) < level["upper"] < 1.6 * level["lower"]
    linked = record(
        tmp_path, np.repeat(genotypes, 5, axis=0), y, family_wise=True, shuffles=2000, block_size=30
    )
    assert linked["family_wise"] == pytest.approx(level)


@pytest.mark.parametrize("binary", [True, False])
def test_screening_loses_nothing_and_blocks_do_not_matter(tmp_path, monkeypatch, binary):
    rng = np.random.default_rng(14)
    y, covariates = confounded_study(rng, 700, binary=binary)
    genotypes = [variant(rng, 700, hets, hets // 9, hets % 7) for hets in [*range(1, 31), 2, 2, 90, 250, 300]]
    options = {"family_wise": True, "shuffles": 100}
    screened = record(tmp_path, genotypes, y, covariates, block_size=4, threads=2, **options)["family_wise"]
    monkeypatch.setattr(family_wise, "_MARGIN", 1e3)
    assert record(tmp_path, genotypes, y, covariates, **options)["family_wise"] == screened
    assert 0.05 / 35 / 4 < screened["threshold"] < 0.05 / 35 * 4


@pytest.mark.parametrize(
    ("binary", "hets", "options"),
    [
        (True, (1, 30), {}),
        (True, (1, 30), {"genetic_model": "dominant"}),
        (True, (20, 300), {"genetic_model": "recessive"}),
        (True, (160, 300), {"strata": "none"}),
        (False, (1, 300), {}),
    ],
)
def test_screening_loses_nothing_with_strong_covariates_and_missing_calls(
    tmp_path, monkeypatch, binary, hets, options
):
    rng = np.random.default_rng(15)
    age, minor = rng.normal(size=800), 1 * (rng.random(800) < 0.15)
    y = age + (1 + 2 * minor) * rng.normal(size=800)
    if binary:
        y = 1 * (rng.random(800) < special.expit(3 * age + minor - 2.5))
    genotypes = [variant(rng, 800, each, each // 4, rng.integers(100)) for each in rng.integers(*hets, 100)]
    options = {"family_wise": True, "shuffles": 100, **options}
    covariates = {"age": age, "minor": minor}
    screened = record(tmp_path, genotypes, y, covariates, max_p=1e-3, **options)
    assert screened["model"]["mid_p"] if binary else screened["model"]["variance"]["weighted"]
    monkeypatch.setattr(family_wise, "_MARGIN", 1e3)
    assert record(tmp_path, genotypes, y, covariates, **options)["family_wise"] == screened["family_wise"]


def test_other_tests_have_no_threshold(tmp_path):
    with pytest.raises(InputError, match="`family_wise=True` applies to permutation"):
        record(tmp_path, [[0, 1, 0, 0]], [0, 1, 0, 1], family_wise=True, test="spa")


def test_the_rarest_variants_null_is_binomial_whatever_was_observed(tmp_path):
    y = (np.arange(1000) < 200).astype(int)
    doubletons = np.eye(100, 1000, dtype=int) + np.eye(100, 1000, 100, dtype=int)
    histograms = record(tmp_path, [*np.eye(200, 1000, dtype=int), *doubletons], y)["histograms"]

    def bin_of(score):
        return np.searchsorted(EDGES, score / 0.4, side="right")

    assert histograms["mac1_observed"][bin_of(0.8)] == 200 == sum(histograms["mac1_observed"])
    assert histograms["mac2_observed"][bin_of(1.6)] == 100
    null = [histograms["mac2_null"][bin_of(score)] for score in (0.4, 0.6, 1.6)]
    assert sum(null) == 100 * NULL_DRAWS
    assert stats.chisquare(null, stats.hypergeom.pmf([0, 1, 2], 1000, 200, 2) * sum(null)).pvalue > 0.001
    assert stats.binomtest(histograms["mac1_null"][bin_of(0.8)], 200 * NULL_DRAWS, 0.2).pvalue > 0.001
