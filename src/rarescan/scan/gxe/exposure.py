"""Reading the exposure, and telling it from the other covariates."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.phenotypes import Covariate, Phenotypes
from rarescan.io.tables.ids import match_samples
from rarescan.io.tables.names import examples, name_key
from rarescan.io.tables.outcome import UNEXPOSED_AND_EXPOSED
from rarescan.run.inputs import DataOptions, names
from rarescan.scan.conditioning import read_conditions

logger = logging.getLogger("rarescan")


def load_with_exposure(
    data: DataOptions, source: GenotypeSource, name: str
) -> tuple[Phenotypes, Covariate, tuple[str, ...] | None]:
    """Return the traits with their other covariates, the exposure as numbers, and its two labels if it has any.

    The exposure is looked up among the covariates, then in `pheno`, then in `covar`.
    """
    if name_key(name) in map(name_key, data.traits):
        raise InputError(f"--exposure: {name!r} is also a trait")
    if data.covar is None and name_key(name) not in map(name_key, names(data.covariates)):
        data = data.with_changes(covariates=[*names(data.covariates), name])
    phenotypes = data.load_phenotypes(source, compact=True)
    exposure = _find(phenotypes.covariates, name) or _read_apart(data, source, name)
    others = [covariate for covariate in phenotypes.covariates if covariate is not exposure]
    if exposure.levels is not None:
        if len(exposure.levels) != 2:
            raise InputError(
                f"--exposure: {name} must be numeric or have two values, and has {len(exposure.levels):,}: "
                f"{examples(exposure.levels, 5)}"
            )
        words = tuple(level.casefold() for level in exposure.levels)
        if words[::-1] in UNEXPOSED_AND_EXPOSED:
            exposure = replace(exposure, values=1 - exposure.values, levels=exposure.levels[::-1])
        coding = "exposure {}: {} is 0 and {} is 1".format(name, *exposure.levels or ())
        if {words, words[::-1]} & UNEXPOSED_AND_EXPOSED:
            logger.info("%s", coding)
        else:
            logger.warning("%s, by sort order; write 0 and 1 to choose, alike in all cohorts", coding)
    added = {
        trait: [covariate for covariate in own if name_key(covariate.name) != name_key(name)]
        for trait, own in phenotypes.trait_covariates.items()
    }
    phenotypes = replace(phenotypes, covariates=others, trait_covariates=added)
    return phenotypes, replace(exposure, levels=None), exposure.levels


def condition_terms(
    data: DataOptions, variants: Sequence[str], exposure: Covariate
) -> tuple[list[Covariate], list[Covariate]]:
    """Return the variants' genotypes and their products with the exposure, as covariates.

    Without the product, a neighbour of an interacting variant would keep all of its signal.
    """
    if not variants:
        return [], []
    mains, products = [], []
    for variant in read_conditions(data, variants):
        mains.append(Covariate(variant.name, _centred(variant.values), None))
        product = mains[-1].values * _centred(exposure.values)
        products.append(Covariate(f"{variant.name}*{exposure.name}", product, None))
    return mains, products


def _centred(values: Floats) -> Floats:
    known = values[~np.isnan(values)]
    return np.nan_to_num(values - (known.mean() if len(known) else 0.0))


def choose_frequency_covariates(phenotypes: Phenotypes, wanted: Sequence[str]) -> list[Covariate]:
    chosen = []
    for name in wanted:
        covariate = _find(phenotypes.covariates, name)
        if covariate is None:
            known = ", ".join(each.name for each in phenotypes.covariates) or "none"
            raise InputError(
                f"--frequency-covariates: {name!r} is not one of the covariates other than the exposure ({known})"
            )
        chosen.append(covariate)
    return chosen


def _find(covariates: Sequence[Covariate], name: str) -> Covariate | None:
    exact = [each for each in covariates if each.name == name]
    return next(iter(exact or (each for each in covariates if name_key(each.name) == name_key(name))), None)


def _read_apart(data: DataOptions, source: GenotypeSource, name: str) -> Covariate:
    table, other = data.tables.pheno, data.tables.covar
    if name not in table and other is not None and name in other:
        table = other
    column = table.column(name)
    values, levels = column.values()
    values = match_samples(table, source.samples, source.short_name).align(values)
    present = ~np.isnan(values)
    if not present.any():
        column.fail(None, "the exposure is missing for every genotyped sample")
    if levels is not None:
        used, values[present] = np.unique(values[present], return_inverse=True)
        levels = tuple(levels[int(code)] for code in used)
    return Covariate(name, values, levels)
