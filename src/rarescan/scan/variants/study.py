"""The single-variant scan."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Unpack

from rarescan.io.genotypes.opening import Genotypes
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.keywords import public
from rarescan.run.keywords import VariantStudyKeywords
from rarescan.run.result import ScanResult
from rarescan.run.study import run_study, split_settings
from rarescan.run.traits import Fit
from rarescan.scan.adjustments import Adjustments
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.tester import VariantTester


@public()
def scan_variants(
    genotypes: Genotypes,
    *,
    test: str = "auto",
    strata: str = "risk",
    statistic: str = "score",
    mid_p: bool | None = None,
    permutations: int | None = None,
    family_wise: bool = False,
    shuffles: int = 1000,
    rank_normalize: bool = False,
    pred: str | os.PathLike[str] | None = None,
    condition: str | Sequence[str] = (),
    seed: int = 0,
    genetic_model: str = "additive",
    max_p: float | None = None,
    **shared: Unpack[VariantStudyKeywords],
) -> ScanResult:
    """Test each variant against one or more traits, as `rarescan scan` does. See docs/scan.md.

    Parameters
    ----------
    genotypes
        A VCF, BCF, BED, PGEN or BGEN file, a list of files that are read in turn, or a `GenotypeMatrix`.
    test : {"auto", "perm", "spa", "score", "firth"}
        "auto" permutes rare variants, and gives the rest the score test with a saddlepoint tail.
    strata : {"risk", "none"} or str
        The groups to permute within: strata of fitted risk, none, or those of a column.
    statistic : {"score", "standardized"}
        What to permute. "standardized" divides each permuted score by its own standard deviation.
    mid_p
        Count permutations that tie with the data as one half. By default, only the exact test of a binary trait
        does so.
    permutations
        Count exactly this many permutations of every variant, by brute force.
    family_wise
        Find the study's own 5% significance threshold by permutation.
    shuffles
        Permutations of the whole study, for `family_wise`.
    rank_normalize
        Replace quantitative traits by their normal scores.
    pred
        REGENIE step 1's `_pred.list`, to use as an offset.
    condition
        Variants to adjust for, each an ID or CHROM:POS[:REF:ALT].
    seed
        Seed of all random numbers.
    genetic_model : {"additive", "dominant", "recessive"}
        The coding of the ALT allele.
    max_p
        Keep only the rows with a p-value at or under this, which is much quicker.

    Returns
    -------
    ScanResult
        Each trait's result by its name. `table()` has a row for each variant.

    Raises
    ------
    InputError
        For bad input. No result file is left.
    TraitsFailed
        If only some traits are bad. The others are written, and the error holds their `result`.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.scan_variants(
    ...     "cohort.vcf.gz", pheno="cohort.pheno.tsv", trait="disease", covariates=["age", "sex", "ancestry"]
    ... )
    >>> hits = result.table().nlargest(3, "neg_log10_p")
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
        genetic_model=genetic_model,
        max_p=max_p,
    )
    adjustments = Adjustments(rank_normalize=rank_normalize, pred=pred, condition=condition)
    data, run = split_settings(genotypes=genotypes, **shared)
    data = data.with_patterns_matched(options.strata_column)

    def fit(source: GenotypeSource) -> list[Fit]:
        shuffle_bytes = 2 * options.shuffles if options.family_wise else 0
        return adjustments.plan_fits(
            data,
            source,
            options.strata_column,
            lambda design: VariantTester(design, options, data.limits),
            shuffle_bytes,
        )

    return run_study("scan", data, run, {**asdict(options), **adjustments.describe(data)}, fit)
