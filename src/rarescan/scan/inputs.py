"""The options that say what to read, and opening what they name."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rarescan.errors import InputError
from rarescan.io.genotypes import GenotypeSource, open_genotypes
from rarescan.io.phenotypes import Phenotypes, load_phenotypes
from rarescan.io.table import DEFAULT_OPTIONS, TableOptions, TableSource

Genotypes = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
"""One file, or several that are read in turn."""


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """What a study reads. Each field is a keyword of the scanning functions, and a flag."""

    genotypes: Genotypes
    pheno: TableSource
    """A path or a DataFrame, as is `covar`."""
    trait: str | Sequence[str]
    """One column name or a list, as is `covariates`."""
    covariates: str | Sequence[str] = ()
    covar: "TableSource | None" = None
    region: str | None = None
    min_mac: float = 1
    max_maf: float | None = None
    table_options: TableOptions = DEFAULT_OPTIONS

    def __post_init__(self) -> None:
        if not self.traits:
            raise InputError("--trait names no column")
        if not self.min_mac >= 0:
            raise InputError(f"--min-mac must not be negative, and is {self.min_mac}")
        if self.max_maf is not None and not 0 < self.max_maf <= 0.5:
            raise InputError(f"--max-maf must be above 0 and at most 0.5, not {self.max_maf}")

    @property
    def traits(self) -> list[str]:
        return names(self.trait)

    @property
    def limits(self) -> "VariantFilter":
        return VariantFilter(min_mac=self.min_mac, max_maf=self.max_maf)

    def open_genotypes(self, block_size: int | None) -> GenotypeSource:
        return open_genotypes(self.genotypes, region=self.region, block_size=block_size)

    def load_phenotypes(self, source: GenotypeSource, *, strata: str | None = None) -> Phenotypes:
        return load_phenotypes(
            self.pheno,
            samples=source.samples,
            traits=self.traits,
            covariates=names(self.covariates),
            covar=self.covar,
            strata=strata,
            options=self.table_options,
            genotypes_name=source.paths[0].name,
        )

    def describe_inputs(self, source: GenotypeSource) -> dict[str, Any]:
        """Return the files, for the JSON record."""
        genotypes = [str(path) for path in source.paths]
        return {"genotypes": genotypes, "pheno": _describe(self.pheno), "covar": _describe(self.covar)}

    def describe_options(self) -> dict[str, Any]:
        """Return every other setting that can change a result."""
        return {**asdict(self.limits), "region": self.region, "tables": asdict(self.table_options)}


@dataclass(frozen=True, kw_only=True)
class VariantFilter:
    """The filters that apply to each trait's own samples."""

    min_mac: float = 1
    max_maf: float | None = None
    pass_only: bool = False
    max_missing: float | None = None
    min_info: float | None = None
    hwe: float | None = None


def names(given: str | Sequence[str]) -> list[str]:
    return list(dict.fromkeys([given] if isinstance(given, str) else given))


def _describe(table: "TableSource | None") -> str | None:
    if isinstance(table, str | os.PathLike):
        return str(Path(table).absolute())
    return None if table is None else "DataFrame"
