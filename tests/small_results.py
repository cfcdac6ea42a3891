"""Small results of each kind, made through the public functions."""

import numpy as np
import pandas as pd
from reports import MARKUP
from studies import phenotypes, write_vcf

from rarescan.epi import EpiResult
from rarescan.epi.result import tidy_table, wald_row
from rarescan.meta import meta_analyse
from rarescan.scan import scan_variants


def small_scan(folder, **options):
    """Scan 30 variants for the binary trait `ill`, and a quantitative one whose name is markup."""
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, 0.2, (30, 200))
    traits = {"ill": rng.integers(0, 2, 200), MARKUP: rng.normal(size=200) + genotypes[7]}
    vcf = write_vcf(folder / "study.vcf", genotypes)
    return scan_variants(vcf, pheno=phenotypes(**traits), trait=list(traits), test="score", **options)


def small_meta(**options):
    """Pool 15 variants, whose effects fall with their position, over two cohorts."""
    positions = np.arange(1, 16)
    sites = {"chrom": "1", "pos": positions, "id": [f"v{pos}" for pos in positions], "ref": "A", "alt": "G"}
    cohorts = {
        name: pd.DataFrame(sites | {"n": 1000, "af": 0.25, "beta": effect / positions, "se": 0.1})
        for name, effect in (("north", 0.6), (MARKUP, 0.3))
    }
    return meta_analyse(cohorts, **options)


def small_fit(**fields):
    rows = [wald_row(term, 0.5, 0.2, "odds ratio", log=True) for term in ("smoker", MARKUP)]
    return EpiResult(title=MARKUP, table=tidy_table(rows), **fields)
