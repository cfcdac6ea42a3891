"""Type I error of the single-variant tests side by side, one hard case at a time. See docs/calibration.md.

python -m benchmarks.scan.variants.calibration [--sections NAME ...]
"""

import argparse
import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import optimize, special
from threadpoolctl import threadpool_limits

from benchmarks.markdown import print_header, print_row
from benchmarks.scan.variants.scenarios import block_of
from rarescan.io.genotypes.block import MISSING_CALL
from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.model.design import build_design
from rarescan.run.inputs import VariantFilter
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.tester import VariantTester
from rarescan.threads import available_threads

SAMPLES = 20_000
TESTS = {
    "default": {},
    "--strata none": {"strata": "none"},
    "spa": {"test": "spa"},
    "score": {"test": "score"},
}
# Correia (2018), Table 3.1: MAF, controls to a case, then the asymptotic, fastSPA-2 and permutation rates.
CORREIA = [
    (0.01, 1, 0.0488, 0.0488, 0.0434), (0.01, 2, 0.0492, 0.0492, 0.0492), (0.01, 4, 0.0489, 0.0489, 0.0492),
    (0.01, 16, 0.0490, 0.0491, 0.0500), (0.01, 100, 0.0540, 0.0533, 0.0510), (0.01, 400, 0.0601, 0.0589, 0.0182),
    (0.005, 1, 0.0490, 0.0490, 0.0411), (0.005, 2, 0.0504, 0.0504, 0.0516), (0.005, 4, 0.0503, 0.0503, 0.0519),
    (0.001, 1, 0.0495, 0.0495, 0.0350), (0.001, 2, 0.0497, 0.0497, 0.0511), (0.001, 4, 0.0486, 0.0486, 0.0517),
    (0.001, 16, 0.0399, 0.0399, 0.0329), (0.001, 100, 0.0596, 0.0596, 0.0175), (0.001, 400, 0.0964, 0.0961, 0.0050),
    (0.0005, 1, 0.0520, 0.0520, 0.0297), (0.0005, 2, 0.0490, 0.0490, 0.0443), (0.0005, 4, 0.0458, 0.0458, 0.0492),
    (0.0001, 1, 0.0423, 0.0072, 0.0053), (0.0001, 2, 0.0394, 0.0239, 0.0223), (0.0001, 4, 0.0615, 0.0412, 0.0194),
    (0.00005, 1, 0.0164, 0.0006, 0.0006), (0.00005, 2, 0.0456, 0.0108, 0.0107), (0.00005, 4, 0.1029, 0.0276, 0.0177),
]  # fmt: skip


def null_block(rng, pool, macs, y, missing=None):
    """Scatter each variant's alleles over `pool`. `missing` is the rate of no call in controls and in cases."""
    samples, calls = [], []
    by_status = [np.flatnonzero(y == 0), np.flatnonzero(y == 1)]
    for mac in macs:
        who, copies = np.unique(pool[rng.choice(2 * len(pool), mac, replace=False) // 2], return_counts=True)
        if missing:
            dense = np.zeros(len(y), np.uint8)
            dense[who] = copies
            for group, rate in zip(by_status, missing, strict=True):
                dense[rng.choice(group, rng.binomial(len(group), rate), replace=False)] = MISSING_CALL
            who = np.flatnonzero(dense)
            copies = dense[who]
        samples.append(who)
        calls.append(copies)
    return block_of(rng, samples, calls)


def p_values(y, covariates, block, tests, binary=True):
    trait = Trait("y", y.astype(float), binary, "")
    columns = [Covariate(name, values.astype(float), None) for name, values in covariates.items()]
    design = build_design(Phenotypes([trait], columns, None, {}), trait)
    found = []
    for options in tests.values():
        tester = VariantTester(design, ScanOptions(**options), VariantFilter())
        tester.start("cpu")
        found.append(10 ** -tester.test_block(block).columns["neg_log10_p"].values)
    return np.array(found)


def two_ancestries(rng, controls_to_a_case, samples, age_effect):
    """A fifth of the samples has nine times the others' prevalence; half of them, where cases are many."""
    prevalence = 1 / (1 + controls_to_a_case)
    share = 0.5 if prevalence > 0.2 else 0.2
    high, age, sex = rng.random(samples) < share, rng.normal(size=samples), rng.random(samples) < 0.5
    signal, risk = age_effect * (age + 0.75 * sex), np.empty(samples)
    for group, factor in ((high, 9), (~high, 1)):
        wanted = factor * prevalence / (1 + 8 * share)
        level = optimize.brentq(lambda a, s=signal[group], w=wanted: special.expit(a + s).mean() - w, -30, 30)
        risk[group] = special.expit(level + signal[group])
    return rng.random(samples) < risk, high, {"ancestry": high, "age": age, "sex": sex}


def rates(
    settings,
    *,
    ratio=24,
    private="high",
    macs=(1, 200),
    missing=None,
    samples=SAMPLES,
    trait=None,
    age_effect=0.4,
):
    """Return each test's rejections over nominal, at 0.05 and at 0.001. MAC is log-uniform over `macs`."""

    def cohort(seed):
        rng = np.random.default_rng([seed, ratio, samples, macs[0], private == "high"])
        y, high, covariates = two_ancestries(rng, ratio, samples, age_effect)
        if trait:
            y = trait(rng, high, covariates["age"])
        counts = np.exp(
            rng.uniform(np.log(macs[0]), np.log(macs[1] + 1), settings.variants // settings.cohorts)
        )
        pool = np.flatnonzero(high == (private == "high"))
        return p_values(
            y, covariates, null_block(rng, pool, counts.astype(int), y, missing), TESTS, not trait
        )

    with ThreadPoolExecutor(settings.threads) as pool:
        p = np.hstack(list(pool.map(cohort, range(settings.cohorts))))
    return [f"{np.mean(row <= 0.05) / 0.05:.2f} / {np.mean(row <= 0.001) / 0.001:.2f}" for row in p]


def table(header, rows):
    print()
    print_header(*header)
    for row in rows:
        print_row(*row)


def ancestry(settings):
    bands = [(SAMPLES, (1, 2)), (SAMPLES, (3, 20)), (SAMPLES, (21, 200)), (2500, (1, 200))]
    rows = (
        [
            f"{samples:,}",
            f"{macs[0]}-{macs[1]}",
            side,
            *rates(settings, private=side, macs=macs, samples=samples),
        ]
        for samples, macs in bands
        for side in ("high", "low")
    )
    table(["Samples", "MAC", "Ancestry's risk", *TESTS], rows)


def weak_covariates(settings):
    """The two ancestries' fitted risks do not overlap."""
    rows = (
        [f"{macs[0]}-{macs[1]}", side, *rates(settings, private=side, macs=macs, age_effect=0.05)]
        for macs in ((1, 2), (3, 200))
        for side in ("high", "low")
    )
    table(["MAC", "Ancestry's risk", *TESTS], rows)


def imbalance(settings):
    cases = [(ratio, (1, 200)) for ratio in (1, 4, 16, 100, 400)] + [(400, (201, 1000))]
    rows = (
        [f"1:{ratio}", f"{macs[0]}-{macs[1]}", side, *rates(settings, ratio=ratio, private=side, macs=macs)]
        for ratio, macs in cases
        for side in ("high", "low")
    )
    table(["Cases:controls", "MAC", "Ancestry's risk", *TESTS], rows)


def missing(settings):
    rows = (
        [f"{pair[1]:.1%}", f"{pair[0]:.1%}", side, *rates(settings, private=side, missing=pair, samples=5000)]
        for pair in ((0.005, 0.2), (0.1, 0.005))
        for side in ("high", "low")
    )
    table(["Missing in cases", "In controls", "Ancestry's risk", *TESTS], rows)


def quantitative(settings):
    traits = {
        "log-normal": lambda rng, high, age: high + 0.3 * age + rng.lognormal(size=len(age)),
        "SD doubled in that ancestry": lambda rng, high, age: high + 0.3 * age + rng.normal(0, 1 + high),
    }
    table(["Residuals", *TESTS], ([name, *rates(settings, trait=trait)] for name, trait in traits.items()))


def correia(settings):
    """No covariates, so the default test is the published one. Only polymorphic variants count."""
    tests = {"score": {"test": "score"}, "spa": {"test": "spa"}, "perm": {"test": "perm"}}

    def row(published):
        maf, ratio = published[:2]
        rng = np.random.default_rng([ratio, round(1 / maf)])
        y = np.arange(SAMPLES) < round(SAMPLES / (1 + ratio))
        macs = rng.binomial(2 * SAMPLES, maf, settings.variants // 3)
        p = p_values(y, {}, null_block(rng, np.arange(SAMPLES), macs[macs > 0], y), tests)
        ours = np.mean(p <= 0.05, axis=1)
        return [
            f"{maf:.5f}".rstrip("0"),
            f"1:{ratio}",
            *(f"{a:.4f} ({b:.4f})" for a, b in zip(ours, published[2:], strict=True)),
        ]

    with ThreadPoolExecutor(settings.threads) as pool:
        table(["MAF", "Cases:controls", *tests], pool.map(row, CORREIA))


if __name__ == "__main__":
    sections = {
        each.__name__: each for each in (ancestry, weak_covariates, imbalance, missing, quantitative, correia)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--variants", type=int, default=60_000, help="null variants in a row of a table")
    parser.add_argument("--cohorts", type=int, default=20, help="independent cohorts that share them")
    parser.add_argument("--threads", type=int, default=available_threads())
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        for name in arguments.sections:
            sections[name](arguments)
