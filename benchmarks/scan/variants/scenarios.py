"""Cohorts that cross the hard cases, and null variants drawn in them so that deep tails can be measured.

A null variant's alleles fall on people by their covariates alone. To see a rate of one in a million, most variants
are drawn under an exponential tilt towards extreme traits instead, and weighted by their exact likelihood ratio.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from rarescan.io.genotypes.block import MISSING_CALL, Block, Sites

TILTED_DEVIATES = (-4.8, -4.2, -3.2, 3.2, 4.2, 4.8)
"""Where the tilts aim."""


@dataclass(frozen=True)
class Scenario:
    """`group` is the ancestry, sex or batch that differs from the rest, and to which variants are private."""

    title: str
    group: str = "ancestry"
    share: float = 0.15
    """Of the smaller ancestry."""
    prevalence: float | None = None
    """None for a quantitative trait."""
    shift: float = 0.3
    """The group's difference in log odds, or in mean."""
    age_effect: float = 0.4
    sd_ratio: float = 1.0
    shapes: tuple[str, str] = ("normal", "normal")
    """Of the residuals outside the group, and in it."""
    floor: float = 0.0
    """The share of the trait's values that are cut off at a floor."""
    private_to_group: bool = True
    """Otherwise they are private to the rest."""
    older: float = 0.0
    """The log of a carrier's relative chance for each deviation of age."""
    missing: tuple[float, float] = (0.0, 0.0)
    """The share of missing calls in controls and in cases, or under and over the trait's 90th percentile."""
    by_components: bool = False
    """Ancestry enters the model only through principal components."""


SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: (rng.gamma(2, size=size) - 2) / 2**0.5,
    "slightly skewed": lambda rng, size: (rng.gamma(16, size=size) - 16) / 4,
    "log-normal": lambda rng, size: (rng.lognormal(size=size) - np.e**0.5) / (np.e**2 - np.e) ** 0.5,
    "heavy": lambda rng, size: rng.standard_t(5, size) / (5 / 3) ** 0.5,
}


@dataclass(frozen=True)
class Cohort:
    trait: np.ndarray
    covariates: dict[str, np.ndarray]
    chances: np.ndarray
    """Of carrying each allele of a null variant."""
    residuals: np.ndarray
    """From the true model, with a mean of zero and a variance of one among carriers."""
    missing_chances: np.ndarray


def draw_trait(scenario, rng, in_group, signal):
    """Return the trait, and its residuals from the true model."""
    if scenario.prevalence is not None:
        level = optimize.brentq(lambda at: special.expit(at + signal).mean() - scenario.prevalence, -30, 30)
        risk = special.expit(level + signal)
        trait = (rng.random(len(risk)) < risk).astype(float)
        return trait, trait - risk
    outside, inside = (SHAPES[shape](rng, len(signal)) for shape in scenario.shapes)
    trait = signal + np.where(in_group, scenario.sd_ratio * inside, outside)
    if scenario.floor:
        trait = np.maximum(trait, np.quantile(trait, scenario.floor))
        return trait, trait - np.polyval(np.polyfit(signal, trait, 3), signal)
    return trait, trait - signal


def missing_chances(scenario, trait):
    is_high = trait > (0.5 if scenario.prevalence is not None else np.quantile(trait, 0.9))
    return np.where(is_high, scenario.missing[1], scenario.missing[0])


def draw_cohort(scenario, rng, samples):
    minority, age = rng.random(samples) < scenario.share, rng.normal(size=samples)
    male, batch = rng.random(samples) < 0.5, rng.integers(6, size=samples)
    in_group = {"ancestry": minority, "sex": male, "batch": batch == 0}[scenario.group]
    covariates = {"age": age, "sex": male, **{f"batch{level}": batch == level for level in range(1, 6)}}
    if scenario.by_components:
        for number, distance in enumerate((40, 25, 0), 1):
            covariates[f"pc{number}"] = distance * minority + rng.normal(size=samples)
    else:
        covariates["ancestry"] = minority
    signal = scenario.shift * in_group + scenario.age_effect * (age + 0.75 * male)
    trait, residuals = draw_trait(scenario, rng, in_group, signal)
    chances = (in_group == scenario.private_to_group) * np.exp(scenario.older * age.clip(-2, 2))
    chances /= chances.sum()
    residuals = residuals - chances @ residuals
    residuals /= np.sqrt(chances @ residuals**2)
    return Cohort(trait, covariates, chances, residuals, missing_chances(scenario, trait))


class Tilts:
    """The carriers' chances under each of a grid of tilts, among the people who can carry."""

    def __init__(self, cohort):
        self.people = np.flatnonzero(cohort.chances)
        self.residuals = cohort.residuals[self.people]
        self.grid = np.concatenate([-np.geomspace(30, 0.01, 60), [0], np.geomspace(0.01, 30, 60)])
        exponents = np.log(cohort.chances[self.people]) + self.grid[:, None] * self.residuals
        tops = exponents.max(axis=1)
        chances = np.exp(exponents - tops[:, None])
        self.log_totals = tops + np.log(chances.sum(axis=1))
        self.chances = chances / chances.sum(axis=1, keepdims=True)
        self.divergence = self.grid * (self.chances @ self.residuals) - self.log_totals

    def aimed_at(self, deviate, mac):
        """Return the place in the grid whose draws are about as unlikely as that normal deviate."""
        gaps = abs(np.sqrt(2 * mac * self.divergence.clip(0)) - abs(deviate)) + 1e-3 * abs(self.grid)
        return int(np.where(np.sign(self.grid) == np.sign(deviate), gaps, np.inf).argmin())

    def draw(self, rng, place, variants, mac):
        """Return (variants, mac) places in `people`."""
        return np.searchsorted(self.chances[place].cumsum()[:-1], rng.random((variants, mac)))


def draw_null_variants(tilts, rng, mac, plain, tilted):
    """Return each variant's people, one for each allele, and weights that add up to about one."""
    places = [tilts.aimed_at(deviate, mac) for deviate in (0, *TILTED_DEVIATES)]
    counts = np.array([plain] + [tilted] * (len(places) - 1))
    alleles = np.vstack(
        [tilts.draw(rng, place, count, mac) for place, count in zip(places, counts, strict=True)]
    )
    sums = tilts.residuals[alleles].sum(axis=1, keepdims=True)
    log_ratios = sums * tilts.grid[places] - mac * tilts.log_totals[places]
    return tilts.people[alleles], np.exp(-special.logsumexp(log_ratios, b=counts, axis=1))


def block_from_alleles(rng, variants, missing_chances):
    """`variants` lists each one's people, once for each allele. Missing calls are drawn afresh for every eighth."""
    samples, calls, missing = [], [], np.zeros(len(missing_chances), bool)
    for number, people in enumerate(variants):
        carriers, copies = np.unique(people, return_counts=True)
        copies = np.minimum(copies, 2)
        if missing_chances.any():
            if number % 8 == 0:
                missing = rng.random(len(missing_chances)) < missing_chances
            dense = np.zeros(len(missing), np.uint8)
            dense[carriers], dense[missing] = copies, MISSING_CALL
            carriers = np.flatnonzero(dense > 0)
            copies = dense[carriers]
        samples.append(carriers)
        calls.append(copies)
    return block_of(rng, samples, calls)


def block_of(rng, samples, calls):
    names = [f"1\t{pos}\t.\tA\tG".encode() for pos in rng.integers(1, 2**31, len(samples))]
    return Block(
        Sites(np.frombuffer(bytearray(b"".join(names)), np.uint8), np.cumsum([0, *map(len, names)])),
        np.cumsum([0, *map(len, samples)]),
        np.concatenate(samples).astype(np.int32),
        np.concatenate(calls).astype(np.uint8),
        np.zeros(len(samples), bool),
        np.zeros(len(samples), np.uint8),
    )


BINARY = [
    Scenario("4%, risk x9 in the ancestry", prevalence=0.04, shift=2.2, older=1.5, missing=(0.005, 0.2)),
    Scenario(
        "4%, private to the rest",
        prevalence=0.04,
        shift=2.2,
        private_to_group=False,
        older=1.5,
        missing=(0.1, 0.005),
    ),
    Scenario(
        "0.25%, by components",
        prevalence=0.0025,
        shift=1.4,
        older=1.5,
        missing=(0.02, 0.1),
        by_components=True,
    ),
    Scenario(
        "1%, steep in age, one batch",
        "batch",
        prevalence=0.01,
        age_effect=1,
        older=1.5,
        missing=(0.05, 0.005),
    ),
    Scenario(
        "10%, steep in age, younger carriers",
        "sex",
        prevalence=0.1,
        age_effect=1,
        older=-1.5,
        missing=(0.1, 0.01),
    ),
    Scenario("50%, an ancestry of 3%", share=0.03, prevalence=0.5, shift=-2, older=1, missing=(0.01, 0.1)),
    Scenario("8%, covariates of no effect", prevalence=0.08, shift=0, age_effect=0, missing=(0.02, 0.02)),
]
QUANTITATIVE = [
    Scenario("SD x1.5 in the ancestry", sd_ratio=1.5, older=1.5, missing=(0.005, 0.1)),
    Scenario(
        "SD x1.5 and skewed, by components",
        sd_ratio=1.5,
        shapes=("normal", "skewed"),
        older=1,
        missing=(0.1, 0.005),
        by_components=True,
    ),
    Scenario(
        "skewed in one sex, equal SD and mean",
        "sex",
        shift=0,
        age_effect=0.05,
        shapes=("normal", "skewed"),
        missing=(0.02, 0.02),
    ),
    Scenario(
        "SD x2 and heavy tails in a batch",
        "batch",
        shift=0,
        sd_ratio=2,
        shapes=("normal", "heavy"),
        older=1.5,
        missing=(0.005, 0.1),
    ),
    Scenario(
        "log-normal, SD x1.5 in the ancestry",
        sd_ratio=1.5,
        shapes=("log-normal", "log-normal"),
        older=1,
        missing=(0.02, 0.02),
    ),
    Scenario("half at a floor, SD x1.5", sd_ratio=1.5, floor=0.5, older=-1.5, missing=(0.005, 0.1)),
    Scenario(
        "barely detectable: SD x1.1 and slight skew in 3%",
        share=0.03,
        sd_ratio=1.1,
        shapes=("normal", "slightly skewed"),
    ),
]
