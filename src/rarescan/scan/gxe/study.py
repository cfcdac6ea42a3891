"""The gene-environment interaction scan."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Unpack

from rarescan.io.genotypes.opening import Genotypes
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.phenotypes import Trait
from rarescan.keywords import public
from rarescan.run.inputs import names
from rarescan.run.keywords import VariantStudyKeywords
from rarescan.run.protocol import Tester
from rarescan.run.result import ScanResult
from rarescan.run.study import run_study, split_settings
from rarescan.run.traits import Fit, plan_fits
from rarescan.scan.gxe.cohort import build_cohort
from rarescan.scan.gxe.exposure import choose_frequency_covariates, condition_terms, load_with_exposure
from rarescan.scan.gxe.options import GxeOptions
from rarescan.scan.gxe.tester import GxeTester


@public()
def scan_gxe(
    genotypes: Genotypes,
    *,
    exposure: str,
    genetic_model: str = "additive",
    robust: bool = False,
    frequency_covariates: str | Sequence[str] | None = None,
    score_only: bool = False,
    min_carriers: int = 5,
    suppress_below: int | None = None,
    rank_normalize: bool = False,
    condition: str | Sequence[str] = (),
    **shared: Unpack[VariantStudyKeywords],
) -> ScanResult:
    """Test each variant for interaction with an exposure, as `rarescan gxe` does. See docs/gxe.md.

    Parameters
    ----------
    genotypes
        A VCF, BCF, BED, PGEN or BGEN file, a list of files that are read in turn, or a `GenotypeMatrix`.
    exposure
        A column with numbers, or with two values.
    genetic_model : {"additive", "dominant", "recessive", "codominant"}
        Coding of the ALT allele.
    robust
        Use sandwich errors for the tests and the `se` columns.
    frequency_covariates
        The covariates that model allele frequency in the retrospective fits. None is all, and `[]` is none.
    score_only
        Give a binary trait only the logistic score test, for speed.
    min_carriers
        Fewest carriers needed in each exposure group.
    suppress_below
        Leave out rows with fewer carriers than this in an exposure group, or among its cases or controls.
    rank_normalize
        Replace quantitative traits by their normal scores.
    condition
        Variants to adjust for, each an ID or CHROM:POS[:REF:ALT].

    Returns
    -------
    ScanResult
        Each trait's result by its name. `table()` has a row for each variant, which `meta_analyse` can pool.

    Raises
    ------
    InputError
        For bad input. No result file is left.
    TraitsFailed
        If only some traits are bad. The others are written, and the error holds their `result`.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.scan_gxe(
    ...     "cohort.vcf.gz", pheno="cohort.pheno.tsv", trait="biomarker", exposure="age", region="22"
    ... )
    >>> hits = result.table().nlargest(3, "neg_log10_p")
    """
    options = GxeOptions(
        genetic_model=genetic_model,
        robust=robust,
        score_only=score_only,
        min_carriers=min_carriers,
        suppress_below=suppress_below,
    )
    wanted = None if frequency_covariates is None else names(frequency_covariates)
    data, run = split_settings(genotypes=genotypes, **shared)
    data = data.with_patterns_matched(exposure)

    def fit(source: GenotypeSource) -> list[Fit]:
        phenotypes, values, levels = load_with_exposure(data, source, exposure)
        mains, products = condition_terms(data, names(condition), values)
        common = replace(phenotypes, covariates=[*phenotypes.covariates, *mains])
        chosen = None if wanted is None else choose_frequency_covariates(common, wanted)

        def tester_of(trait: Trait) -> Tester:
            own = phenotypes.for_trait(trait.name)
            frequency = [*own.covariates, *mains] if products and chosen is None else chosen
            own = replace(own, covariates=[*own.covariates, *mains, *products])
            cohort = build_cohort(own, trait, values, frequency, rank_normalize=rank_normalize)
            return GxeTester(cohort, options, data.limits, levels)

        return plan_fits(phenotypes, tester_of, more_columns=1 + len(mains) + len(products))

    record = {"exposure": exposure, **asdict(options), "frequency_covariates": wanted}
    record |= {"rank_normalize": rank_normalize, "condition": names(condition)}
    return run_study("gxe", data, run, record, fit, shared=True)
