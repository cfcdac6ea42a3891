"""`--max-p` keeps exactly the rows of the full run, whatever the screen passes over."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import special
from studies import phenotypes, scan_in_memory, variant

from rarescan.scan.variants.screen import Screen, Screened

SAMPLES = 10_000
GROUP = np.arange(SAMPLES) < 1500
AGE, NOISE = np.random.default_rng(0).normal(size=(2, SAMPLES))
UNIFORM = np.random.default_rng(1).random(SAMPLES)
TRAITS = {
    "normal": NOISE + 0.3 * AGE,
    "bounded": UNIFORM,
    "two modes": (UNIFORM < 0.5) + 0.01 * NOISE,
    "two modes, unequal": ((UNIFORM < 0.5) - 0.5 + 0.01 * NOISE) * np.where(GROUP, 0.3, 1),
    "five values": np.floor(UNIFORM * 5) * 1.5,
    "mostly zero": (UNIFORM < 0.03) * np.exp(NOISE),
    "outliers": NOISE + 50 * (UNIFORM < 0.02),
    "half cases": (UNIFORM < 0.5) * 1,
    "few cases": (UNIFORM < 0.002) * 1,
    "cases in one group": (np.where(GROUP, 0.5, 0.002) > UNIFORM) * 1,
    "older cases": (special.expit(2 * AGE - 3) > UNIFORM) * 1,
}


def hostile_variants(rng, y, count):
    """Carriers crowd at one end of the trait, and calls go missing at the ends of each group."""
    genotypes, rising = np.zeros((count, SAMPLES), np.int8), np.argsort(y + 1e-9 * rng.random(SAMPLES))
    ends = [(order[GROUP[order]], order[~GROUP[order]]) for order in (rising, rising[::-1])]
    for calls in genotypes:
        inside, outside = ends[rng.integers(2)]
        carriers, reach = (
            rng.choice([1, 2, 3, 5, 6, 6, 7, 10, 15, 40, 150]),
            rng.choice([0.003, 0.1, 0.3, 0.9]),
        )
        in_group = rng.binomial(carriers, rng.choice([0, 0.15, 0.5, 1]))
        for pool, size in ((inside, in_group), (outside, carriers - in_group)):
            chosen = rng.choice(pool[: max(int(reach * len(pool)), size)], size, replace=False)
            calls[chosen] = 1 + (rng.random(size) < rng.choice([0, 0, 0.3]))
        few, many, anyone = rng.choice([3, 15, 60]), rng.choice([10, 100, 400]), rng.choice(SAMPLES, 700)
        missing = [
            anyone[:0],
            anyone,
            inside[:few],
            np.r_[inside[:few], anyone],
            np.r_[inside[:many], outside[-many:]],
        ]
        missing = missing[rng.integers(len(missing))]
        calls[missing[calls[missing] == 0]] = -1
    return genotypes


@pytest.mark.parametrize("trait", TRAITS)
def test_no_variant_that_the_screen_passes_over_reaches_the_threshold(trait, monkeypatch):
    """The screen is turned round, so that only those are tested. The others' deep tails would take minutes."""
    choose, passed_over = Screen.choose, []

    def choose_the_rest(self, batch, rare):
        skipped = ~choose(self, batch, rare).tested
        passed_over.append(skipped.sum())
        return Screened(skipped, np.zeros_like(skipped))

    monkeypatch.setattr(Screen, "choose", choose_the_rest)
    y = TRAITS[trait]
    genotypes = hostile_variants(np.random.default_rng(2), y, 1200)
    covariates = {"group": GROUP * 1, **({"age": AGE} if trait in ("normal", "older cases") else {})}
    for max_p in (1e-2, 1e-4):
        assert scan_in_memory(genotypes, y, covariates, max_p=max_p).table().empty
    assert sum(passed_over) > 30


def write_predictions(path, values):
    samples = phenotypes(y=values).IID
    lines = [["FID_IID", *(f"{name}_{name}" for name in samples)], ["1", *values], ["2", *values[::-1]]]
    path.write_text("".join(" ".join(map(str, line)) + "\n" for line in lines))
    return path


@pytest.mark.parametrize("trait", ["normal", "older cases"])
@pytest.mark.parametrize(
    "choice", ["screened", "small cohort", "pred", "condition", "dominant", "recessive", "spa", "strata"]
)
def test_the_rows_kept_are_those_of_the_full_run(trait, choice, tmp_path):
    rng, y = np.random.default_rng(3), TRAITS[trait]
    high = y > np.quantile(y, 0.8) if trait == "normal" else y
    genotypes = np.array(
        [
            variant(rng, SAMPLES, hets, hets // 3, 100, weights=1 + high * pull / hets**0.5)
            for hets in (1, 2, 4, 12, 40, 110, 900)
            for pull in (0, 0, 0, 7, 14, 25, 45)
        ]
    )
    genotypes[::5] = np.where(genotypes[::5] < 0, -1, 2 - genotypes[::5])
    sites = {"chrom": np.repeat(["1", "2"], [25, 24]), "pos": np.arange(1, 50), "ref": "A", "alt": "G"}
    options = {
        "pred": {"pred": write_predictions(tmp_path / "y.loco", 0.2 * rng.normal(size=SAMPLES))},
        "condition": {"condition": "2:49"},
        "dominant": {"genetic_model": "dominant"},
        "recessive": {"genetic_model": "recessive"},
        "spa": {"test": "spa"},
        "strata": {"strata": "none", "max_maf": 0.01},
    }.get(choice, {})
    y = np.where(UNIFORM[::-1] < 0.8, y, np.nan) if choice == "small cohort" else y

    def scan(**more):
        return scan_in_memory(genotypes, y, {"age": AGE}, variants=sites, **options, **more)

    full = scan().table()
    on_a_row = full.p[full.p < 5e-3].max()
    for max_p, block_size in ((on_a_row, 3), (1e-4, None)):
        kept = scan(max_p=max_p, block_size=block_size)
        expected = full[full.p <= max_p].reset_index(drop=True)
        assert_frame_equal(kept.table(), expected, check_exact=True, check_categorical=False)
        assert kept.record["variants"]["tested"] == full.p.count()


@pytest.mark.parametrize("trait", ["normal", "half cases"])
@pytest.mark.parametrize("max_p", [None, 1e-3])
def test_blocks_with_nothing_to_test_or_to_permute(trait, max_p):
    rng, y = np.random.default_rng(4), TRAITS[trait]
    common = variant(rng, SAMPLES, 3000, weights=1 + 0.5 * (y > 0.5))
    genotypes = [
        np.zeros(SAMPLES),
        np.full(SAMPLES, -1),
        common,
        variant(rng, SAMPLES, 1),
        np.full(SAMPLES, 2),
    ]
    for min_mac in (0, 1, 5000):
        whole, apart = (
            scan_in_memory(genotypes, y, {"age": AGE}, max_p=max_p, min_mac=min_mac, block_size=size).table()
            for size in (None, 1)
        )
        assert_frame_equal(apart, whole, check_exact=True)
        assert (3 in whole.pos.tolist()) == (min_mac < 5000)
