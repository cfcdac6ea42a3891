"""The gene-environment interaction scan."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from rarescan.io.genotypes.opening import Genotypes
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.run.inputs import names
from rarescan.run.protocol import Tester
from rarescan.run.result import ScanResult
from rarescan.run.study import run_study, split_settings
from rarescan.run.traits import BadTrait, fit_each
from rarescan.scan.gxe.cohort import build_cohort
from rarescan.scan.gxe.exposure import choose_frequency_covariates, condition_terms, load_with_exposure
from rarescan.scan.gxe.options import GxeOptions
from rarescan.scan.gxe.tester import GxeTester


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
    **settings: Any,
) -> ScanResult:
    """Test each variant for interaction with an exposure.

        scan_gxe("cohort.bed", pheno="traits.tsv", trait="hdl", exposure="bmi", covariates=["age"]).table()

    The keywords are the flags of `rarescan gxe`. `frequency_covariates` is None for all covariates, and may be
    empty. `settings` are the fields of `DataOptions`, of which `pheno` and `trait` are required, and of
    `RunOptions`.

    Raises `rarescan.errors.InputError` for bad input, and then leaves no result file. If only some
    traits are bad, the others are written, and the error is a `TraitsFailed` that holds their `result`.
    """
    options = GxeOptions(
        genetic_model=genetic_model,
        robust=robust,
        score_only=score_only,
        min_carriers=min_carriers,
        suppress_below=suppress_below,
    )
    wanted = None if frequency_covariates is None else names(frequency_covariates)
    data, run = split_settings(genotypes=genotypes, **settings)

    def fit(source: GenotypeSource) -> list[Tester | BadTrait]:
        phenotypes, values, levels = load_with_exposure(data, source, exposure)
        mains, products = condition_terms(data, names(condition), values)
        phenotypes = replace(phenotypes, covariates=[*phenotypes.covariates, *mains])
        frequency = None if wanted is None else choose_frequency_covariates(phenotypes, wanted)
        if products and frequency is None:
            frequency = list(phenotypes.covariates)
        phenotypes = replace(phenotypes, covariates=[*phenotypes.covariates, *products])
        return fit_each(
            phenotypes,
            lambda trait: GxeTester(
                build_cohort(phenotypes, trait, values, frequency, rank_normalize=rank_normalize),
                options,
                data.limits,
                levels,
            ),
        )

    record = {"exposure": exposure, **asdict(options), "frequency_covariates": wanted}
    record |= {"rank_normalize": rank_normalize, "condition": names(condition)}
    return run_study("gxe", data, run, record, fit, shared=True)
