"""--keep and --remove."""

import logging
import os
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from rarescan.errors import InputError
from rarescan.io.genotypes.id_lists import IdList, read_sample_list
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.io.tables.names import examples

logger = logging.getLogger("rarescan")

Variable = TypeVar("Variable", Trait, Covariate)


class SampleFilter:
    """The genotyped samples that the lists leave. Tables are matched to these alone, so logs count these."""

    def __init__(self, source: GenotypeSource, keep: IdList | None, remove: IdList | None) -> None:
        self._source, self._kept = source, np.ones(len(source.samples), np.bool_)
        self._counts: dict[str, int] = {}
        if keep is not None:
            self._drop("not_in_keep", ~self._listed("--keep", keep))
        if remove is not None:
            self._drop("in_remove", self._listed("--remove", remove))
        if not self._kept.any():
            raise InputError(f"--keep and --remove leave no sample of {source.name}")
        self.samples = list(compress(source.samples, self._kept)) if self._counts else source.samples
        self.name = f"{source.name} (after --keep and --remove)" if self._counts else source.name

    def _drop(self, reason: str, unwanted: NDArray[np.bool_]) -> None:
        self._counts[reason] = int((self._kept & unwanted).sum())
        self._kept &= ~unwanted

    def _listed(self, flag: str, given: IdList) -> NDArray[np.bool_]:
        samples, name = self._source.samples, self._source.name
        ids = read_sample_list(given, samples)
        listed = np.fromiter(map(set(ids).__contains__, samples), np.bool_, len(samples))
        place = f"{flag} {os.fspath(given)}" if isinstance(given, str | os.PathLike) else flag
        if listed.any() or (flag == "--remove" and not ids):
            logger.info(
                "%s: %s of its %s samples are in %s", place, f"{listed.sum():,}", f"{len(ids):,}", name
            )
            return listed
        message = f"{place}: no sample IDs match; it has {examples(ids)} and {name} has {examples(samples)}"
        if flag == "--keep":
            raise InputError(message)
        logger.warning("%s", message)  # A list of withdrawals may well name nobody in this file.
        return listed

    def over_all_samples(self, phenotypes: Phenotypes) -> Phenotypes:
        """Return phenotypes of `samples` as those of the whole file, in which the others have no values."""
        if not self._counts:
            return phenotypes
        added = {each.name: each for own in phenotypes.trait_covariates.values() for each in own}
        added = {name: self._spread(covariate) for name, covariate in added.items()}
        return replace(
            phenotypes,
            trait_covariates={
                trait: [added[each.name] for each in own]
                for trait, own in phenotypes.trait_covariates.items()
            },
            traits=list(map(self._spread, phenotypes.traits)),
            covariates=list(map(self._spread, phenotypes.covariates)),
            strata=phenotypes.strata and self._spread(phenotypes.strata),
            counts={**phenotypes.counts, "in_genotypes": len(self._kept), **self._counts},
        )

    def _spread(self, variable: Variable) -> Variable:
        values = np.full(len(self._kept), np.nan, variable.values.dtype)
        values[self._kept] = variable.values
        return replace(variable, values=values)
