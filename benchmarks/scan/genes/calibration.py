"""Measure how often the gene tests reject null genes, and how often they find planted ones.

Prints Markdown tables, and exits with 1 if a default test rejects more than 1.5 times nominal.
Each null trait is drawn afresh and tested against all genes of its scenario.
"""

import argparse
import logging
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from rarescan.scan import scan_genes

TESTS = ("burden", "skat", "skat_o", "acat_v", "acat_o")
LEVELS = (0.01, 0.001)
PREVALENCE, SAMPLES, GENES = 0.04, 5000, 2000
CROWD, CROWDED_GENES = 20_000, 500
TRAITS_AT_ONCE = 5


@dataclass
class Study:
    genotypes: Path
    groups: pd.DataFrame
    people: pd.DataFrame
    covariates: list[str]
    signal: np.ndarray
    """Each sample's log odds or mean, up to a constant."""


def write_bed(path, rows, samples):
    """Write rows of 0, 1, 2 or -1 as the variants v0, v1 and so on."""
    count = 0
    with path.open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for calls in rows:
            codes = np.array([3, 2, 0, 1], np.uint8)[calls]
            file.write((codes[0::4] | codes[1::4] << 2 | codes[2::4] << 4 | codes[3::4] << 6).tobytes())
            count += 1
    path.with_suffix(".bim").write_text("".join(f"1 v{i} 0 {i + 1} G A\n" for i in range(count)))
    path.with_suffix(".fam").write_text("".join(f"s{i} s{i} 0 0 0 -9\n" for i in range(samples)))
    return path


def risks(signal):
    return expit(signal + brentq(lambda shift: expit(signal + shift).mean() - PREVALENCE, -20, 20))


def simulated_people(rng, samples, *, age):
    """A fifth of the samples have an ancestry with nine times the odds."""
    people = pd.DataFrame({"IID": [f"s{i}" for i in range(samples)], "age": rng.normal(size=samples)})
    people["ancestry"] = np.where(np.arange(samples) < samples // 5, "B", "A")
    return people, np.log(9) * (people.ancestry == "B").to_numpy() + 0.5 * age * people.age.to_numpy()


def private_variant(rng, samples, mac, in_b):
    first, stop = (0, samples // 5) if in_b else (samples // 5, samples)
    calls = np.zeros(samples, np.int8)
    np.add.at(calls, first + rng.choice(2 * (stop - first), mac, replace=False) // 2, 1)
    return calls


def simulated(rng, path, *, sizes, macs, age=True, missing=None):
    """Each gene's variants are private to one ancestry. `missing` is each sample's chance of no call."""
    people, signal = simulated_people(rng, SAMPLES, age=age)
    gene = np.repeat(np.arange(GENES), rng.integers(*sizes, GENES))
    spectrum = np.arange(*macs) ** -1.2

    def rows():
        for index, mac in zip(
            gene, rng.choice(np.arange(*macs), len(gene), p=spectrum / spectrum.sum()), strict=True
        ):
            calls = private_variant(rng, SAMPLES, mac, index % 2)
            if missing is not None and rng.random() < 0.5:
                calls[rng.random(SAMPLES) < missing] = -1
            yield calls

    groups = pd.DataFrame({"gene": [f"g{i}" for i in gene], "variant": [f"v{i}" for i in range(len(gene))]})
    return Study(write_bed(path, rows(), SAMPLES), groups, people, ["ancestry", *["age"] * age], signal)


def crowded(rng, path, genes):
    """Genes of 100 to 3,000 carriers. Age has a strong effect, and the carriers are older and mostly of ancestry B."""
    people, signal = simulated_people(rng, CROWD, age=True)
    age, size = people.age.to_numpy(), 10
    chances = np.exp(age) * np.where(people.ancestry == "B", 4, 1)
    frequencies = np.exp(rng.uniform(np.log(100), np.log(3000), genes)).repeat(size) / size / chances.sum()
    frequencies *= rng.uniform(0.2, 1.8, len(frequencies))
    rows = ((rng.random(CROWD, np.float32) < each * chances).astype(np.int8) for each in frequencies)
    names = np.arange(len(frequencies))
    groups = pd.DataFrame({"gene": [f"g{i}" for i in names // size], "variant": [f"v{i}" for i in names]})
    return Study(write_bed(path, rows, CROWD), groups, people, ["ancestry", "age"], signal + age)


def grouped(rng, path):
    """Each gene's variants are private to an ancestry of 15%, to one sex, or to a batch of 10%."""
    people = pd.DataFrame({"IID": [f"s{i}" for i in range(SAMPLES)], "age": rng.normal(size=SAMPLES)})
    people["ancestry"] = np.where(rng.random(SAMPLES) < 0.15, "B", "A")
    people["sex"], people["batch"] = rng.integers(2, size=SAMPLES), rng.choice(list("abcdefghij"), SAMPLES)
    pools = [np.flatnonzero(members) for members in groups_of(people)]
    gene = np.repeat(np.arange(GENES), rng.integers(2, 21, GENES))

    def rows():
        for index in gene:
            calls, pool = np.zeros(SAMPLES, np.int8), pools[index % len(pools)]
            mac = int(np.exp(rng.uniform(0, np.log(100))))
            np.add.at(calls, pool[rng.choice(2 * len(pool), mac, replace=False) // 2], 1)
            yield calls

    groups = pd.DataFrame({"gene": [f"g{i}" for i in gene], "variant": [f"v{i}" for i in range(len(gene))]})
    signal = 0.3 * (people.age + (people.ancestry == "B")).to_numpy()
    return Study(
        write_bed(path, rows(), SAMPLES), groups, people, ["ancestry", "sex", "batch", "age"], signal
    )


def groups_of(people):
    return [
        (people.ancestry == "B").to_numpy(),
        (people.sex == 1).to_numpy(),
        (people.batch == "c").to_numpy(),
    ]


def unequal_traits(rng, study, count, *, skewed):
    """In each of `groups_of`, the SD is 1.5 times larger, or else the residuals are exponential, not normal."""
    memberships = np.sum(groups_of(study.people), axis=0)
    noise = rng.normal(size=(count, SAMPLES))
    if skewed:
        return list(study.signal + np.where(memberships, rng.exponential(size=noise.shape) - 1, noise))
    return list(study.signal + 1.5**memberships * noise)


def real(folder):
    """Windows of 40 consecutive SNPs of 1000 Genomes, with their linkage, and nine times the odds in AFR."""
    genotypes, people = folder / "chr22_snps.vcf.gz", pd.read_csv(folder / "traits.tsv", sep="\t")
    sites = pd.read_csv(genotypes, sep="\t", comment="#", header=None, usecols=[0, 1, 3, 4])
    groups = sites.set_axis(["chrom", "pos", "ref", "alt"], axis=1).assign(gene=sites.index // 40)
    signal = (
        np.log(9) * (people.super_pop == "AFR") + 0.5 * (people.age - people.age.mean()) / people.age.std()
    )
    return Study(
        genotypes, groups, people[["IID", "super_pop", "age"]], ["super_pop", "age"], signal.to_numpy()
    )


def p_values(study, traits, **options):
    """Return a column of p-values for each test."""
    tables = []
    for at in range(0, len(traits), TRAITS_AT_ONCE):
        named = {f"y{index}": trait for index, trait in enumerate(traits[at : at + TRAITS_AT_ONCE])}
        result = scan_genes(
            study.genotypes,
            groups=study.groups,
            pheno=study.people.assign(**named),
            trait=list(named),
            covariates=study.covariates,
            device="cpu",
            threads=1,
            seed=at,
            **options,
        )
        tables += [result.table(name).pivot(index="gene", columns="test", values="p") for name in named]
        for name in named:
            if failed := result[name].record["status"].get("test_failed"):
                sys.exit(f"{failed} tests failed")
    return pd.concat(tables).dropna()


def binary_traits(rng, study, count):
    return [(rng.random(len(study.signal)) < risks(study.signal)).astype(int) for _ in range(count)]


def scenarios(work, arguments):
    """Yield a title, the p-values, and whether they are held to the limit."""
    count, chosen = -(-arguments.genes // GENES), arguments.scenarios
    textbook = {"calibration": "none", "tests": ["skat", "skat_o", "acat_v"]}
    if "private" in chosen:
        rng = np.random.default_rng(1)
        study = simulated(rng, work / "a.bed", sizes=(2, 51), macs=(1, 101))
        traits = binary_traits(rng, study, count)
        yield "Private variants", p_values(study, traits), True
        yield "The same, `--calibration none`", p_values(study, traits[: count // 5 + 1], **textbook), False
    if "discrete" in chosen:
        rng = np.random.default_rng(2)
        study = simulated(rng, work / "b.bed", sizes=(2, 9), macs=(11, 31), age=False)
        yield "Few variants, two levels of risk", p_values(study, binary_traits(rng, study, count)), True
    if "skewed" in chosen:
        rng = np.random.default_rng(3)
        study = simulated(rng, work / "c.bed", sizes=(2, 31), macs=(1, 101))
        spread = np.where(study.people.ancestry == "B", 2, 1)
        # These tests are not conservative, so it takes more genes to tell their rates from the limit.
        traits = [study.signal + spread * rng.lognormal(0, 0.8, SAMPLES) for _ in range(3 * count)]
        yield "Log-normal trait", p_values(study, traits), True
        yield (
            "The same, `--calibration none`",
            p_values(study, traits[: len(traits) // 5 + 1], **textbook),
            False,
        )
    if "unequal" in chosen:
        rng = np.random.default_rng(7)
        study = grouped(rng, work / "f.bed")
        traits = unequal_traits(rng, study, 2 * count, skewed=False)
        yield "SD differing by ancestry, sex and batch", p_values(study, traits), True
        yield "The same, `--calibration none`", p_values(study, traits[: count // 5 + 1], **textbook), False
        traits = unequal_traits(rng, study, 2 * count, skewed=True)
        yield "Skew differing by ancestry, sex and batch", p_values(study, traits), True
    if "older" in chosen:
        rng = np.random.default_rng(8)
        study = crowded(rng, work / "g.bed", CROWDED_GENES)
        traits = binary_traits(rng, study, -(-arguments.genes // CROWDED_GENES))
        yield "Many carriers, older than the rest", p_values(study, traits, max_maf=0.05), True
        unstratified = p_values(study, traits, max_maf=0.05, strata="none", tests=["burden"])
        yield "The same, `--strata none`", unstratified, True
    for who in ("cases", "controls") if "missing" in chosen else ():
        tables = []
        for replicate in range(count):
            seed = [4, len(who), replicate]
            y = rng.random(SAMPLES) < risks(
                simulated_people(np.random.default_rng(seed), SAMPLES, age=True)[1]
            )
            rates = 0.3 * (y if who == "cases" else ~y)
            study = simulated(
                np.random.default_rng(seed), work / "d.bed", sizes=(2, 9), macs=(5, 81), missing=rates
            )
            tables.append(p_values(study, [y.astype(int)]))
        yield f"Calls missing in {who}", pd.concat(tables), True
    if "real" in chosen and arguments.real:
        rng = np.random.default_rng(5)
        study = real(arguments.real)
        traits = binary_traits(rng, study, -(-arguments.genes // study.groups.gene.nunique()))
        yield "1000 Genomes", p_values(study, traits), True
        yield (
            "The same, `--calibration none`",
            p_values(study, traits[: len(traits) // 5 + 1], **textbook),
            False,
        )


def power(rng, work, replicates):
    """Yield the p-values of genes whose 20 variants raise the odds, or half of which lower them."""
    samples, size = 20_000, 20
    people, signal = simulated_people(rng, samples, age=True)
    for title, effects in (
        ("One way", np.full(size, np.log(2))),
        ("Two ways", np.tile([np.log(2), -3], size // 2)),
    ):
        calls = np.array([private_variant(rng, samples, 60, index % 4 < 2) for index in range(size)])
        groups = pd.DataFrame({"gene": "planted", "variant": [f"v{i}" for i in range(size)]})
        path = write_bed(work / "e.bed", calls, samples)
        study = Study(path, groups, people, ["ancestry", "age"], signal + effects @ calls)
        yield title, p_values(study, binary_traits(rng, study, replicates))


def main():
    names = ["private", "discrete", "skewed", "unequal", "older", "missing", "real", "power"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="+", choices=names, default=names)
    parser.add_argument("--genes", type=int, default=20_000, help="null genes in a scenario")
    parser.add_argument("--planted", type=int, default=20, help="traits for each planted gene")
    parser.add_argument("--real", type=Path, help="folder with chr22_snps.vcf.gz and traits.tsv")
    arguments, passed = parser.parse_args(), True
    logging.getLogger("rarescan").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as work:
        print(f"Rejections over nominal at {LEVELS[0]} / {LEVELS[1]}\n")
        print(f"| Scenario | Genes | {' | '.join(TESTS)} |\n|{' --- |' * (2 + len(TESTS))}")
        for title, p, held in scenarios(Path(work), arguments):
            ratios = {test: [(p[test] <= level).mean() / level for level in LEVELS] for test in p}
            cells = ["{:.2f} / {:.2f}".format(*ratios[test]) if test in ratios else "" for test in TESTS]
            print(f"| {title} | {len(p):,} | {' | '.join(cells)} |", flush=True)
            passed &= not held or max(map(max, ratios.values())) <= 1.5
        if "power" in arguments.scenarios:
            print(f"\nMedian p\n\n| Planted gene | {' | '.join(TESTS)} |\n|{' --- |' * (1 + len(TESTS))}")
            for title, p in power(np.random.default_rng(6), Path(work), arguments.planted):
                print(f"| {title} | {' | '.join(f'{p[test].median():.1g}' for test in TESTS)} |", flush=True)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
