"""Type I error and power of the default test where the hard cases cross. Prints the tables of docs/calibration.md.

python -m benchmarks.scan.variants.hard_cases [--sections NAME ...]
"""

import argparse
import logging
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.markdown import print_rows
from benchmarks.scan.variants import scenarios
from benchmarks.scan.variants.scenarios import Scenario, Tilts, block_from_alleles, draw_cohort
from rarescan import open_genotypes
from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.model.design import build_design
from rarescan.run.inputs import VariantFilter
from rarescan.scan.selection import count_variants
from rarescan.scan.variants.batch import batches
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.trait_model import TraitModel
from rarescan.scan.variants.variant_tests import run_tests
from rarescan.threads import available_threads

SAMPLES = 20_000
BANDS = ((1, 2), (3, 20), (21, 200), (201, 2000))
LEVELS = np.array([0.05, 1e-3, 1e-5, 1e-6])
BAND_TITLES = [f"MAC {low}-{high:,}" for low, high in BANDS]
THOUSAND_GENOMES = Path(__file__).resolve().parents[4] / "shared/data/1000g"


def model_for(trait, covariates, binary, options):
    trait = Trait("y", trait, binary, "")
    columns = [Covariate(name, np.asarray(values, float), None) for name, values in covariates.items()]
    model = TraitModel(build_design(Phenotypes([trait], columns, None, {}), trait), ScanOptions(**options))
    model.start("cpu")
    return model


def macs_and_p_values(model, block):
    """Run the scan's tests without its effect sizes, which would take most of the time. No test counts as p = 1."""
    analysed = model.design.analysed
    counts, p = count_variants(block, analysed, VariantFilter(min_mac=0)), np.empty(len(block))
    for places, batch in batches(block, counts, np.arange(len(block)), len(analysed), seed=0):
        p[places] = np.exp(np.nan_to_num(run_tests(model, batch, effects=False).results.log_p))
    return counts.mac, p


def p_values(model, block):
    return macs_and_p_values(model, block)[1]


def macs_of(band, rng, count):
    """Spread over the band, on the log scale."""
    steps = (np.arange(count) + rng.random()) / count
    return (band[0] * ((band[1] + 1) / band[0]) ** steps).astype(int)


def cohort_rates(scenario, settings, seed):
    """Return (bands, levels): one cohort's rejections over nominal."""
    rng = np.random.default_rng([seed, *scenario.title.encode()])
    cohort, binary = draw_cohort(scenario, rng, SAMPLES), scenario.prevalence is not None
    model, tilts = model_for(cohort.trait, cohort.covariates, binary, settings.options), Tilts(cohort)
    rates = np.zeros((len(BANDS), len(LEVELS)))
    for row, band in enumerate(BANDS):
        # A quantitative trait's deep tails are sampled, at a cost for each carrier.
        tilted = settings.tilted * (4 if binary else (4, 2, 0.5, 4)[row])
        macs = macs_of(band, rng, 2).clip(max=len(tilts.people) // 2)
        for mac in macs:
            variants, weights = scenarios.draw_null_variants(tilts, rng, mac, settings.plain, int(tilted))
            p = p_values(model, block_from_alleles(rng, variants, cohort.missing_chances))
            rates[row] += weights @ (p[:, None] <= LEVELS) / LEVELS / len(macs)
    return rates


def cells(rates):
    """Write each band's mean over cohorts. A rate above its target by two standard errors is in bold."""
    mean, error = rates.mean(axis=0), rates.std(axis=0, ddof=1) / len(rates) ** 0.5
    missed = mean - 2 * error > [1.2, 1.5, 1.5, 1.5]
    texts = [[f"{rate:.2f}" for rate in band[:2]] + [f"{rate:.1f}" for rate in band[2:]] for band in mean]
    for band, level in zip(*np.nonzero(missed), strict=True):
        texts[band][level] = f"**{texts[band][level]}**"
    return [" / ".join(band) for band in texts], error


def null_table(chosen, settings):
    errors = []

    def row(scenario):
        with ThreadPoolExecutor(settings.threads) as pool:
            seeds = range(settings.cohorts)
            texts, error = cells(
                np.array(list(pool.map(lambda seed: cohort_rates(scenario, settings, seed), seeds)))
            )
        errors.append(error)
        return [scenario.title, *texts]

    print_rows(["Scenario", *BAND_TITLES], (row(each) for each in chosen if settings.only in each.title))
    for name, summary in (("Median", np.median), ("Largest", np.max)):
        print(f"{name} standard errors:", " / ".join(f"{each:.2f}" for each in summary(errors, axis=(0, 1))))


def binary(settings):
    null_table(scenarios.BINARY, settings)


def quantitative(settings):
    null_table(scenarios.QUANTITATIVE, settings)


def thousand_genomes(settings):
    """Real variants, and traits that differ by continent. Deep levels are counted, not weighted, so they are rough."""
    with open_genotypes(THOUSAND_GENOMES / "chr22_snps.vcf.gz") as source:
        blocks = list(source.blocks())
        people = pd.read_csv(THOUSAND_GENOMES / "traits.tsv", sep="\t", index_col="IID").loc[source.samples]
    covariates = dict(pd.get_dummies(people[["age", "sex", "super_pop"]], drop_first=True))
    african, age = (
        (people.super_pop == "AFR").to_numpy(),
        ((people.age - people.age.mean()) / people.age.std()).to_numpy(),
    )
    chosen = [
        Scenario("10%, risk x9 in Africa", prevalence=0.1, shift=2.2),
        Scenario("SD x1.5 and skewed in Africa", sd_ratio=1.5, shapes=("normal", "skewed")),
    ]

    def rates(scenario, seed):
        signal = scenario.shift * african + scenario.age_effect * age
        trait, _ = scenarios.draw_trait(scenario, np.random.default_rng(seed), african, signal)
        model = model_for(trait, covariates, scenario.prevalence is not None, settings.options)
        mac, p = np.hstack([macs_and_p_values(model, block) for block in blocks])
        rejected = p[:, None] <= LEVELS
        return [rejected[(mac >= low) & (mac <= high)].mean(axis=0) / LEVELS for low, high in BANDS]

    def row(scenario):
        with ThreadPoolExecutor(settings.threads) as pool:
            texts, error = cells(
                np.array(list(pool.map(lambda seed: rates(scenario, seed), range(2 * settings.cohorts))))
            )
        return [scenario.title, *texts, " / ".join(f"{each:.2f}" for each in error.max(axis=0))]

    print_rows(["Trait", *BAND_TITLES, "Largest standard errors"], map(row, chosen))


def planted_strengths(scenario, settings, seed):
    """Return (bands, 2): the mean -log10 p of the default test, and of the test that it is compared with.

    Carriers are drawn as a real effect would select them, with the effect that gives a z-score of about 5. It is at
    most an odds ratio of 20, or 1.5 deviations.
    """
    rng = np.random.default_rng([seed, *scenario.title.encode()])
    cohort, is_binary = draw_cohort(scenario, rng, SAMPLES), scenario.prevalence is not None
    choices = (settings.options, {"test": "spa" if is_binary else "score"})
    models = [model_for(cohort.trait, cohort.covariates, is_binary, options) for options in choices]
    signal, most = (cohort.trait, np.log(20)) if is_binary else (cohort.residuals, 1.5)
    effects = np.geomspace(0.01, most, 100)
    tilted = cohort.chances * np.exp(effects[:, None] * signal)
    totals = tilted.sum(axis=1)
    divergence = effects * (tilted @ signal) / totals - np.log(totals)
    strengths = []
    for band in BANDS:
        variants = []
        for mac in macs_of(band, rng, 20):
            chances = tilted[abs(mac * divergence - 12.5).argmin()].cumsum()
            variants.append(np.searchsorted(chances, chances[-1] * rng.random(mac)))
        block = block_from_alleles(rng, variants, cohort.missing_chances)
        strengths.append([-np.log10(p_values(model, block)).mean() for model in models])
    return strengths


def power(settings):
    chosen = [
        Scenario(
            "1% cases, against `spa`",
            prevalence=0.01,
            shift=1.4,
            private_to_group=False,
            missing=(0.02, 0.02),
        ),
        Scenario(
            "4% cases, risk x9 in the carriers' ancestry", prevalence=0.04, shift=2.2, missing=(0.02, 0.02)
        ),
        Scenario("20% cases, older carriers", prevalence=0.2, older=1.5, missing=(0.02, 0.02)),
        Scenario("normal, against least squares", private_to_group=False, missing=(0.02, 0.02)),
        Scenario("normal, older carriers of the smaller ancestry", older=1.5, missing=(0.02, 0.02)),
    ]

    def row(scenario):
        with ThreadPoolExecutor(settings.threads) as pool:
            found = pool.map(
                lambda seed: planted_strengths(scenario, settings, seed), range(settings.cohorts)
            )
            strengths = np.mean(list(found), axis=0)
        both = [*strengths, strengths.mean(axis=0)]
        return [scenario.title, *(f"{ours:.2f} ({ours / theirs:.0%})" for ours, theirs in both)]

    print_rows(["Trait", *BAND_TITLES, "All"], map(row, chosen))


if __name__ == "__main__":
    sections = {each.__name__: each for each in (binary, quantitative, thousand_genomes, power)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--only", default="", help="scenarios whose title has this text")
    parser.add_argument("--cohorts", type=int, default=100, help="independent cohorts in a row")
    parser.add_argument("--plain", type=int, default=60, help="untilted variants for each cohort and MAC")
    parser.add_argument("--tilted", type=int, default=2, help="variants for each cohort, MAC and tilt")
    parser.add_argument("--test", default="auto", help="the test to measure")
    parser.add_argument("--no-mid-p", dest="mid_p", action="store_false", default=None)
    parser.add_argument("--threads", type=int, default=available_threads())
    arguments = parser.parse_args()
    arguments.options = {"test": arguments.test, "mid_p": arguments.mid_p}
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        for name in arguments.sections:
            sections[name](arguments)
