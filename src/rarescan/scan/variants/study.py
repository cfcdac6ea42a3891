"""The single-variant scan."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from rarescan.io.genotypes.opening import Genotypes
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.run.protocol import Tester
from rarescan.run.result import ScanResult
from rarescan.run.study import run_study, split_settings
from rarescan.run.traits import BadTrait, fit_each
from rarescan.scan.adjustments import Adjustments
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.tester import VariantTester


def scan_variants(
    genotypes: Genotypes,
    *,
    test: str = "auto",
    strata: str = "risk",
    statistic: str = "score",
    mid_p: bool = False,
    permutations: int | None = None,
    family_wise: bool = False,
    shuffles: int = 1000,
    rank_normalize: bool = False,
    pred: str | os.PathLike[str] | None = None,
    condition: str | Sequence[str] = (),
    seed: int = 0,
    **settings: Any,
) -> ScanResult:
    """Test each variant against one or more traits.

        scan_variants("cohort.bed", pheno="traits.tsv", trait="disease", covariates=["age", "sex"]).table()

    The keywords are the flags of `rarescan scan`. `settings` are the fields of `DataOptions`, of which
    `pheno` and `trait` are required, and of `RunOptions`, such as `out` and `threads`.

    Raises `rarescan.errors.InputError` for bad input, and then leaves no result file. If only some
    traits are bad, the others are written, and the error is a `TraitsFailed` that holds their `result`.
    """
    options = ScanOptions(
        test=test,
        strata=strata,
        statistic=statistic,
        mid_p=mid_p,
        permutations=permutations,
        family_wise=family_wise,
        shuffles=shuffles,
        seed=seed,
    )
    adjustments = Adjustments(rank_normalize=rank_normalize, pred=pred, condition=condition)
    data, run = split_settings(genotypes=genotypes, **settings)

    def fit(source: GenotypeSource) -> list[Tester | BadTrait]:
        phenotypes = data.load_phenotypes(source, strata=options.strata_column)
        design_of = adjustments.designer(data, source.samples, phenotypes)
        return fit_each(phenotypes, lambda trait: VariantTester(design_of(trait), options, data.limits))

    return run_study("scan", data, run, {**asdict(options), **adjustments.describe(data)}, fit)
