"""Test null variants for interaction, and print rejections over their nominal rate as Markdown tables.

Each setting draws several cohorts, and in each many variants that are independent of trait and exposure.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.timing import print_table
from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.kernels.arrays import Carriers
from rarescan.scan.gxe.cohort import GxeCohort, build_cohort
from rarescan.scan.gxe.columns import fit_values
from rarescan.scan.gxe.fitter import GxeFitter
from rarescan.scan.gxe.options import GxeOptions

COHORTS = 10


def cohorts(
    rng: np.random.Generator, samples: int, case_share: float | None, spread: float = 0
) -> Iterator[GxeCohort]:
    for _ in range(COHORTS):
        exposure, age = rng.normal(size=(2, samples))
        signal = 0.3 * exposure + 0.2 * age
        if case_share is None:
            outcome = signal + rng.normal(size=samples) * np.exp(spread * exposure)
        else:
            outcome = 1.0 * (rng.logistic(size=samples) < signal + np.log(case_share / (1 - case_share)))
        trait = Trait("y", outcome, case_share is not None, "")
        phenotypes = Phenotypes([trait], [Covariate("age", age, None)], None, {})
        yield build_cohort(phenotypes, trait, Covariate("e", exposure, None), None)


def draw_carriers(rng: np.random.Generator, samples: int, variants: int, frequency: float) -> Carriers:
    copies = (rng.integers(0, 2**16, (2, variants, samples), np.uint16) < frequency * 2**16).sum(0, np.uint8)
    rows, columns = np.nonzero(copies)
    indptr = np.searchsorted(rows, np.arange(variants + 1))
    return Carriers(
        indptr, columns.astype(np.int32), copies[rows, columns].astype(np.float32), copies.mean(1)
    )


def scan(
    rng: np.random.Generator,
    drawn: Iterator[GxeCohort],
    variants: int,
    frequency: float,
    *settings: GxeOptions,
) -> list[pd.DataFrame]:
    """Return the testable rows under each of the settings."""
    tables: list[list[pd.DataFrame]] = [[] for _ in settings]
    count = variants // COHORTS
    for cohort in drawn:
        carriers = draw_carriers(rng, len(cohort.fitted), count, frequency)
        for parts, options in zip(tables, settings, strict=True):
            block = GxeFitter(cohort, options, "cpu").fit(
                carriers, np.ones(count, bool), np.zeros(count, np.uint8)
            )
            parts.append(pd.DataFrame(fit_values(block, cohort, options))[block.status == 0])
    return [pd.concat(parts) for parts in tables]


def excess(neg_log10_p: pd.Series, level: float) -> str:
    return f"{np.mean(neg_log10_p > -np.log10(level)) / level:.2f}"


def quantitative(rng: np.random.Generator, variants: int) -> None:
    rows, settings = [], (GxeOptions(), GxeOptions(robust=True))
    for spread in (0, 0.3):
        for carriers in (20, 100, 250, 600):
            plain, robust = scan(
                rng, cohorts(rng, 2000, None, spread), variants, 1 - (1 - carriers / 2000) ** 0.5, *settings
            )
            sandwich = -np.log10(stats.chi2.sf((robust.beta_gxe / robust.se_gxe) ** 2, 1))
            found = (excess(each, 1e-3) for each in (plain.neg_log10_p, sandwich, robust.neg_log10_p))
            rows.append(
                [f"exp({spread} E)" if spread else "constant", str(carriers), f"{len(plain):,}", *found]
            )
    columns = ["Residual SD", "Carriers", "Tested", "Model-based", "HC0, normal tail", "`--robust`"]
    print_table("Quantitative trait, 2,000 samples, at 0.001", columns, rows)


def binary(rng: np.random.Generator, variants: int) -> None:
    rows = []
    for share, frequency in ((0.5, 0.01), (0.05, 0.1), (0.5, 0.2)):
        [table] = scan(rng, cohorts(rng, 2000, share), variants // 2, frequency, GxeOptions(score_only=True))
        found = (excess(table[f"neg_log10_p{test}"], 1e-3) for test in ("", "_marginal", "_joint"))
        rows.append([f"{share:.0%}", f"{frequency:.0%}", f"{len(table):,}", *found])
    print_table(
        "Score tests, 2,000 samples, at 0.001",
        ["Cases", "MAF", "Tested", "Interaction", "Marginal", "Joint"],
        rows,
    )

    plain, robust = scan(
        rng, cohorts(rng, 1000, 0.5), variants // 10, 0.2, GxeOptions(), GxeOptions(robust=True)
    )
    rows = []
    for name in ("gxe", "unconstrained", "constrained", "eb"):
        spread, test = plain[f"beta_{name}"].std(), "neg_log10_p" + f"_{name}" * (name != "gxe")
        errors = (f"{table[f'se_{name}'].mean():.4f}" for table in (plain, robust))
        rows.append([f"`beta_{name}`", f"{spread:.4f}", *errors, excess(plain[test], 0.05)])
    columns = ["Estimate", "Empirical SD", "Mean SE", "Mean robust SE", "Rejections at 0.05"]
    print_table(f"Case-control fits, 1,000 samples, MAF 20%, {len(plain):,} variants", columns, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", type=int, default=50_000, help="for each setting; default: %(default)s")
    variants, rng = parser.parse_args().variants, np.random.default_rng(0)
    quantitative(rng, variants)
    binary(rng, variants)


if __name__ == "__main__":
    main()
