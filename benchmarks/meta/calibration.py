"""Type I error of `meta` on the result files of `scan`. Prints the table of docs/meta.md.

python -m benchmarks.meta.calibration [--variants N] [--settings 0 1 ...]
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
from scipy import special

from benchmarks.scan.variants.calibration import two_ancestries
from rarescan.io.genotypes.block import MISSING_CALL, Block, Sites
from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.io.results import read_results, result_format
from rarescan.meta import meta_analyse
from rarescan.model.design import build_design
from rarescan.run.inputs import VariantFilter
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.tester import VariantTester

SAMPLES = 10_000
BLOCK = 2000
LEVELS = (1e-2, 1e-3, 1e-4)
# Controls to a case in each cohort (None for a quantitative trait), the range of the pooled minor allele
# count, the share of carriers who are homozygous, and the odds ratio.
SETTINGS = {
    "1:100 in all, MAC 4-100": ((100,) * 4, (4, 100), 0.0, 1),
    "1:100 in all, MAC 100-1,000": ((100,) * 4, (100, 1000), 0.0, 1),
    "1:100, a tenth homozygous, missing calls": ((100,) * 4, (4, 200), 0.1, 1),
    "1:1, 1:10, 1:100, 1:100, MAC 4-200": ((1, 10, 100, 100), (4, 200), 0.0, 1),
    "Skewed quantitative, MAC 4-100": ((None,) * 4, (4, 100), 0.0, 1),
    "1:4 in all, MAC 1-10": ((4,) * 4, (1, 10), 0.0, 1),
    "Power: odds ratio 10, 1:100, MAC 20-200": ((100,) * 4, (20, 200), 0.0, 10),
}


def draw_block(rng, first, expected, homozygous, pool, y, odds_ratio):
    """Scatter carriers over `pool`. With homozygotes, calls also go missing, five times as often in cases."""
    variant = np.repeat(np.arange(len(expected)), rng.poisson(expected / (1 + homozygous)))
    odds = float(odds_ratio) ** y[pool]
    keys = variant * SAMPLES + rng.choice(pool, len(variant), p=odds / odds.sum())
    calls = 1 + (rng.random(len(keys)) < homozygous)
    if homozygous:
        weights = 1 + 4 * y
        lost = np.repeat(np.arange(len(expected)), 20) * SAMPLES
        lost += rng.choice(SAMPLES, len(lost), p=weights / weights.sum())
        keys, calls = np.append(lost, keys), np.append(np.full(len(lost), MISSING_CALL), calls)
    keys, kept = np.unique(keys, return_index=True)
    names = [f"1\t{first + index + 1}\t.\tA\tG".encode() for index in range(len(expected))]
    return Block(
        Sites(np.frombuffer(bytearray(b"".join(names)), np.uint8), np.cumsum([0, *map(len, names)])),
        np.searchsorted(keys, np.arange(len(expected) + 1) * SAMPLES),
        (keys % SAMPLES).astype(np.int32),
        calls[kept].astype(np.uint8),
        np.zeros(len(expected), bool),
        np.zeros(len(expected), np.uint8),
    )


def scan_cohort(rng, path, ratio, expected, homozygous, odds_ratio, test):
    """Half of the variants are private to the ancestry with nine times the risk."""
    y, high, covariates = two_ancestries(rng, ratio or 1, SAMPLES, 0.4)
    if ratio is None:
        y = high + 0.3 * covariates["age"] + rng.exponential(size=SAMPLES)
    trait = Trait("y", y.astype(float), ratio is not None, "")
    columns = [Covariate(name, values.astype(float), None) for name, values in covariates.items()]
    design = build_design(Phenotypes([trait], columns, None, {}), trait)
    tester, form = VariantTester(design, ScanOptions(test=test), VariantFilter()), result_format("tsv")
    tester.start("cpu")
    with form.writer(path, tester.schema) as writer:
        for first in range(0, len(expected), BLOCK):
            pool = np.flatnonzero(high) if first // BLOCK % 2 else np.arange(SAMPLES)
            rows = tester.test_block(
                draw_block(rng, first, expected[first : first + BLOCK], homozygous, pool, y, odds_ratio)
            )
            writer.write(form.encode(rows.sites, rows.columns))


def rival_p_values(paths):
    """Return the usual ways of pooling the same files."""
    import pandas as pd

    rows = pd.concat(map(read_results, paths))
    deviate = -np.sign(rows.score) * special.ndtri(10**-rows.neg_log10_p / 2)
    terms = {
        "Inverse variance": (rows.beta / rows.se**2, rows.se**-2),
        "Summed scores": (rows.score, rows.score_variance),
        "Weighted z": (deviate * rows.score_variance**0.5, rows.score_variance),
    }
    sums = {name: [each.groupby(rows.pos).sum() for each in pair] for name, pair in terms.items()}
    return {name: 2 * special.ndtr(-abs(top / bottom**0.5)) for name, (top, bottom) in sums.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", type=int, default=60_000)
    parser.add_argument("--settings", type=int, nargs="+", default=range(len(SETTINGS)))
    parser.add_argument("--test", choices=["auto", "perm"], default="auto", help="of the cohorts' scans")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print(
        "| Cohorts | `meta` | `--no-mid-p` | Inverse variance | Summed scores | Weighted z |\n"
        + "| --- " * 6
        + "|"
    )
    for index in arguments.settings:
        name, (ratios, macs, homozygous, odds_ratio) = list(SETTINGS.items())[index]
        rng, count = np.random.default_rng(index), arguments.variants if odds_ratio == 1 else 2 * BLOCK
        expected = np.exp(rng.uniform(*np.log(macs), count)) / len(ratios)
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{cohort}.tsv.gz") for cohort in range(len(ratios))]
            for path, ratio in zip(paths, ratios, strict=True):
                scan_cohort(rng, path, ratio, expected, homozygous, odds_ratio, arguments.test)
            tables = [meta_analyse(paths, mid_p=mid_p).table() for mid_p in (True, False)]
            assert all((table.status == "ok").all() for table in tables)
            columns = [*(table.p for table in tables), *rival_p_values(paths).values()]
        cells = [", ".join(f"{(p <= level).mean() / level:.1f}" for level in LEVELS) for p in columns]
        if odds_ratio != 1:
            cells = [f"{(p <= 5e-8).mean():.0%}" for p in columns]
        print("| " + " | ".join([name, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
