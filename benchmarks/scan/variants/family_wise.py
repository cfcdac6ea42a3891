"""How often a null study has a p-value under its own family-wise threshold. Prints the table of docs/models.md.

Each study draws a new trait for the same variants, whose carriers are older than the rest.
"""

import argparse
import logging

import numpy as np
from scipy import special

from benchmarks.markdown import print_header, print_row
from benchmarks.scan.variants.calibration import block_of
from rarescan.io.genotypes.block import MISSING_CALL
from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.model.design import build_design
from rarescan.run.inputs import VariantFilter
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.tester import VariantTester

SAMPLES, VARIANTS, SHUFFLES = 2000, 100, 100
SETTINGS = {
    "Binary": (True, "additive"),
    "Binary, dominant": (True, "dominant"),
    "Quantitative": (False, "additive"),
}


def null_variants(rng, age, minor):
    """MAC 1 to 400, with 2% of calls missing. Every other variant is private to the minor ancestry."""
    samples, calls = [], []
    for index, mac in enumerate(np.geomspace(1, 400, VARIANTS)):
        chances = np.exp(0.5 * age) * (minor if index % 2 else 1)
        copies = rng.binomial(2, np.minimum(mac / 2 * chances / chances.sum(), 1))
        copies[rng.random(SAMPLES) < 0.02] = MISSING_CALL
        samples.append(np.flatnonzero(copies))
        calls.append(copies[samples[-1]])
    return block_of(rng, samples, calls)


def has_false_hit(seed, block, age, minor, binary, genetic_model):
    rng = np.random.default_rng([1, seed])
    y = 0.3 * (age + minor) + np.where(minor, 1.5, 1) * rng.normal(size=SAMPLES)
    if binary:
        y = 1.0 * (rng.random(SAMPLES) < special.expit(age + minor - 2.8))
    trait, covariates = (
        Trait("y", y, binary, ""),
        [Covariate("age", age, None), Covariate("minor", 1.0 * minor, None)],
    )
    options = ScanOptions(family_wise=True, shuffles=SHUFFLES, seed=seed, genetic_model=genetic_model)
    tester = VariantTester(
        build_design(Phenotypes([trait], covariates, None, {}), trait), options, VariantFilter()
    )
    tester.start("cpu")
    rows = tester.test_block(block)
    return 10 ** -np.nanmax(rows.columns["neg_log10_p"].values) < rows.minima.for_record()["threshold"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=300)
    studies = parser.parse_args().studies
    logging.disable(logging.WARNING)
    rng = np.random.default_rng(0)
    age, minor = rng.normal(size=SAMPLES), rng.random(SAMPLES) < 0.15
    block = null_variants(rng, age, minor)
    print_header("Trait", "Studies with a false hit")
    for name, setting in SETTINGS.items():
        rate = np.mean([has_false_hit(seed, block, age, minor, *setting) for seed in range(studies)])
        print_row(name, f"{rate:.1%}")


if __name__ == "__main__":
    main()
