"""Common variants whose missing calls depend on the trait, and traits that only some samples have."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import special
from studies import confounded_study, phenotypes, scan_in_memory, variant

from rarescan.io.genotypes import GenotypeMatrix
from rarescan.scan import scan_variants


@pytest.mark.parametrize("lost", ["cases", "controls", "high values", "both ends", "the middle"])
def test_null_variants_reject_at_the_nominal_rate(lost):
    rng = np.random.default_rng(1)
    group, age, noise = np.arange(3000) < 1000, rng.normal(size=3000), rng.normal(size=3000)
    y = noise + group + 0.5 * age
    if lost in ("cases", "controls"):
        y = (rng.random(3000) < special.expit(-2 + group + 0.5 * age)).astype(int)
    at_risk = {"cases": y == 1, "controls": y == 0, "high values": y > 1, "both ends": abs(noise) > 1}
    at_risk = at_risk.get(lost, abs(noise) < 0.7)
    genotypes = rng.binomial(2, np.where(group, 0.3, 0.05), (1000, 3000)).astype(np.int8)
    genotypes[at_risk & (rng.random(genotypes.shape) < 0.4)] = -1
    table = scan_in_memory(genotypes, y, {"group": group * 1, "age": age}).table()
    assert table.mac.min() > 200
    assert 0.025 < (table.p < 0.05).mean() < 0.07 and table.p.min() > 1e-5


def test_a_curved_trait_is_tested_within_strata():
    rng = np.random.default_rng(2)
    pc = rng.normal(size=4000)
    y = 2 * pc + 0.4 * pc**2 + rng.normal(size=4000)
    genotypes = rng.binomial(2, 0.2 * np.exp(-2 * pc**2), (300, 4000))
    default, plain = (
        scan_in_memory(genotypes, y, {"pc": pc}, test=test).table() for test in ("auto", "score")
    )
    assert plain.p.median() < 1e-6
    assert (default.method == "within_strata").mean() > 0.9
    assert (default.p < 0.05).mean() < 0.08 and default.p.min() > 1e-4


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("model", ["additive", "dominant", "recessive"])
def test_a_subset_in_which_the_other_allele_is_minor(binary, model):
    """The trait's rows are those of a file of its samples alone, whatever else is in the run."""
    rng = np.random.default_rng(3)
    y, covariates = confounded_study(rng, 4000, binary=binary)
    subset = rng.random(4000) < 0.3
    own = np.array(
        [
            variant(rng, subset.sum(), hets, hets // 4, 20, weights=1.0 + (y[subset] > 0.5))
            for hets in (1, 8, 90, 400)
        ]
    )
    genotypes = np.zeros((4, 4000), int)
    genotypes[:, subset] = np.where(own < 0, -1, 2 - own)
    pheno = phenotypes(y=np.where(subset, y, np.nan), other=rng.normal(size=4000), **covariates)
    options = {"pheno": pheno, "covariates": list(covariates), "genetic_model": model}
    matrix = GenotypeMatrix(genotypes.T, samples=pheno.IID)
    together = scan_variants(matrix, trait=["other", "y"], threads=2, block_size=3, **options)
    alone = scan_variants(
        GenotypeMatrix(genotypes.T[subset], samples=pheno.IID[subset]), trait="y", **options
    )
    assert_frame_equal(together.table("y"), alone.table(), check_exact=True)
    assert (alone.table().af > 0.5).all() and (together.table("other").af < 0.5).all()
