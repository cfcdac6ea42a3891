"""Write the cohort workload and the dosage workload, with the traits that go with them.

python -m benchmarks.scan.variants.workloads cohort|dosages PREFIX SAMPLES VARIANTS TRAITS

Both have the simulator's two ancestries and ten covariates. Half of the traits are binary (`b0`, `b1`, ...),
with 1% to 20% cases, and half quantitative (`q0`, ...). Each lacks up to 10% of the samples, its own.
"""

import argparse
from pathlib import Path

import numpy as np
import pgenlib
from bgen import BgenWriter

from rarescan.simulate import COVARIATES
from rarescan.simulate.genotypes import draw_batches
from rarescan.simulate.phenotypes import draw_phenotypes

SHARE_OF_B = 0.2
MISSING_CALLS = (1e-4, 0.05)
"""A variant's share of missing calls is log-uniform between these."""


def write_traits(prefix, in_b, count, rng):
    """Write PREFIX.pheno.tsv, and return the sample IDs."""
    samples, no_effect = len(in_b), np.zeros(len(in_b))
    table = draw_phenotypes(
        in_b, prevalence=0.04, disease_shift=no_effect, biomarker_shift=no_effect, rng=rng
    )
    table = table[["FID", "IID", *COVARIATES]]
    male, smoker = table["sex"] == "male", table["smoker"] == "yes"
    log_odds = np.log(4) * in_b + 0.03 * table["age"] + 0.3 * male + 0.04 * table["bmi"] + 0.5 * smoker
    mean = 0.5 * in_b + 0.01 * (table["age"] - 55) - 0.3 * male + 0.05 * (table["bmi"] - 27)
    traits = {}
    for number in range(-(-count // 2)):
        liability = log_odds + rng.logistic(size=samples)
        is_case = liability > liability.quantile(1 - rng.uniform(0.01, 0.2))
        traits[f"b{number}"] = is_case.astype("Int8")
        traits[f"q{number}"] = (mean + rng.normal(size=samples)).round(4)
    for values in traits.values():
        values.mask(rng.random(samples) < rng.uniform(0, 0.1), inplace=True)
    table.join(type(table)(traits)).to_csv(f"{prefix}.pheno.tsv", sep="\t", index=False, na_rep="NA")
    return table["IID"].tolist()


def write_cohort(prefix, in_b, ids, variants, rng):
    """Write a PGEN with P(MAC = k) proportional to k^-1.5, and missing calls."""
    samples = len(ids)
    Path(f"{prefix}.psam").write_text("#FID\tIID\tSEX\n" + "".join(f"{each}\t{each}\tNA\n" for each in ids))
    batches = draw_batches(in_b, variants=variants, chromosomes=22, planted={}, missing_rate=0, rng=rng)
    writer = pgenlib.PgenWriter(f"{prefix}.pgen".encode(), samples, variants, nonref_flags=False)
    with writer, open(f"{prefix}.pvar", "w") as pvar:
        pvar.write("#CHROM\tPOS\tID\tREF\tALT\n")
        for batch in batches:
            calls = np.zeros((len(batch.sites), samples), np.int8)
            calls[batch.rows, batch.samples] = batch.calls
            for row, site in zip(calls, batch.sites, strict=True):
                missing = rng.binomial(samples, np.exp(rng.uniform(*np.log(MISSING_CALLS))))
                row[rng.integers(samples, size=missing)] = -9
                pvar.write("\t".join(map(str, site)) + "\n")
            writer.append_biallelic_batch(calls)


def write_dosages(prefix, ids, variants, rng):
    """Write an 8-bit BGEN with zlib, of common variants of which nearly every call is uncertain."""
    samples = len(ids)
    Path(f"{prefix}.sample").write_text("ID_1 ID_2 missing\n0 0 0\n" + "".join(f"{i} {i} 0\n" for i in ids))
    with BgenWriter(f"{prefix}.bgen", samples, samples=ids, compression="zlib") as writer:
        for number in range(variants):
            frequency = rng.uniform(0.05, 0.5)
            prior = np.array([(1 - frequency) ** 2, 2 * frequency * (1 - frequency), frequency**2])
            doubt = rng.exponential(0.05, (samples, 1)).clip(max=1)
            chances = np.eye(3)[rng.binomial(2, frequency, samples)] * (1 - doubt) + doubt * prior
            name = f"v{number + 1}"
            writer.add_variant(name, name, "1", 100 * (number + 1), ["A", "G"], chances, bit_depth=8)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=["cohort", "dosages"])
    parser.add_argument("prefix")
    for name in ("samples", "variants", "traits"):
        parser.add_argument(name, type=int)
    given = parser.parse_args()
    trait_rng, genotype_rng = np.random.default_rng(0).spawn(2)
    in_b = trait_rng.random(given.samples) < SHARE_OF_B
    ids = write_traits(given.prefix, in_b, given.traits, trait_rng)
    if given.kind == "cohort":
        write_cohort(given.prefix, in_b, ids, given.variants, genotype_rng)
    else:
        write_dosages(given.prefix, ids, given.variants, genotype_rng)


if __name__ == "__main__":
    main()
