"""The options that say what to read, and opening what they name."""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from rarescan.checks import check_number
from rarescan.errors import InputError
from rarescan.io.genotypes.id_lists import IdList
from rarescan.io.genotypes.matrix.genotype_matrix import GenotypeMatrix
from rarescan.io.genotypes.opening import Genotypes, genotype_parts, open_genotypes
from rarescan.io.genotypes.ploidy import parse_build
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.phenotypes import Phenotypes, StudyTables, load_phenotypes
from rarescan.io.sexes import load_sexes
from rarescan.io.tables.patterns import is_pattern
from rarescan.io.tables.reader import DEFAULT_OPTIONS, TableOptions, TableSource
from rarescan.io.trait_patterns import TraitCovariates, match_traits
from rarescan.keywords import public
from rarescan.run.sample_filter import SampleFilter

logger = logging.getLogger("rarescan")

_READER_FLAGS = ("region", "hard_calls", "min_gq", "min_dp", "alt_first")
_LISTS = ("keep", "remove", "extract", "exclude")

CovariatesByTrait = Mapping[str, str | Sequence[str]] | str | Sequence[str]
"""A mapping from traits or patterns to their covariates, or `TRAIT=X,Y` as on the command line."""


@public()
@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """What a study reads. Each field is a keyword of the scanning functions, and a flag."""

    genotypes: Genotypes
    pheno: TableSource
    """A path or a DataFrame, as is `covar`."""
    trait: str | Sequence[str]
    """One column name or a list, as is `covariates`. A trait may also be a pattern."""
    covariates: str | Sequence[str] = ()
    trait_covariates: CovariatesByTrait = ()
    covar: "TableSource | None" = None
    region: str | None = None
    min_mac: float = 1
    max_maf: float | None = None
    max_missing: float | None = None
    min_info: float | None = None
    hwe: float | None = None
    pass_only: bool = False
    min_gq: int = 0
    min_dp: int = 0
    keep: IdList | None = None
    """A file or a collection of IDs, as are `remove`, `extract` and `exclude`."""
    remove: IdList | None = None
    extract: IdList | None = None
    exclude: IdList | None = None
    hard_calls: bool = False
    build: str | None = None
    sex: str | None = None
    """`COLUMN`, or `COLUMN=VALUE` with the value that marks a male."""
    sample_file: str | os.PathLike[str] | None = None
    alt_first: bool = False
    table_options: TableOptions = DEFAULT_OPTIONS

    def __post_init__(self) -> None:
        if not self.traits:
            raise InputError("--trait names no column")
        _parse_trait_covariates(self.trait_covariates)
        shares = {"--max-missing": self.max_missing, "--min-info": self.min_info, "--hwe": self.hwe}
        for flag, value in {
            "--min-mac": self.min_mac,
            "--min-gq": self.min_gq,
            "--min-dp": self.min_dp,
        }.items():
            check_number(flag, value)
        for flag, limit in {"--max-maf": self.max_maf, **shares}.items():
            if limit is not None:
                check_number(flag, limit)
        if not self.min_mac >= 0:
            raise InputError(f"--min-mac must not be negative, and is {self.min_mac}")
        if self.max_maf is not None and not 0 < self.max_maf <= 0.5:
            raise InputError(f"--max-maf must be above 0 and at most 0.5, not {self.max_maf}")
        for flag, share in shares.items():
            if share is not None and not 0 <= share <= 1:
                raise InputError(f"{flag} must be from 0 to 1, not {share}")
        if self.build is not None:
            object.__setattr__(self, "build", parse_build(self.build))

    @property
    def traits(self) -> list[str]:
        return names(self.trait)

    @cached_property
    def tables(self) -> StudyTables:
        return StudyTables(self.pheno, self.covar, self.table_options)

    def with_changes(self, **changes: Any) -> Self:
        """Like `replace`, for changes that leave the tables alone: what has been read is not read again."""
        changed = replace(self, **changes)
        vars(changed)["tables"] = self.tables
        return changed

    def with_patterns_matched(self, *reserved: str | None) -> Self:
        """Return these options with columns for the patterns in `trait`, which pass over the `reserved` ones."""
        if not any(map(is_pattern, self.traits)):
            return self
        pheno, covariates = self.tables.pheno, names(self.covariates)
        if not covariates and self.tables.covar is not None:
            covariates = self.tables.covar.names
        sex = self.sex and self.sex.partition("=")[0]
        used = [name for name in (*covariates, sex, *reserved) if name]
        return self.with_changes(trait=match_traits(pheno, self.traits, used))

    @property
    def limits(self) -> "VariantFilter":
        return VariantFilter(**{field.name: getattr(self, field.name) for field in fields(VariantFilter)})

    def open_genotypes(self, block_size: int | None) -> GenotypeSource:
        passed_on = (*_READER_FLAGS, "build", "sample_file", "extract", "exclude")
        source = open_genotypes(
            self.genotypes, block_size=block_size, **{name: getattr(self, name) for name in passed_on}
        )
        if any(path.suffix == ".bgen" for path in source.paths):
            order = (
                "ALT"
                if self.alt_first
                else "REF; if it is ALT, as plink2 writes by default, give --alt-first"
            )
            logger.info("the first allele of a BGEN variant is taken as %s", order)
        if self.sex is not None:
            if source.build is None:
                raise InputError("--sex needs --build GRCh37 or GRCh38, to tell where X is diploid in males")
            tables = [table for table in (self.tables.pheno, self.tables.covar) if table is not None]
            source.sexes = load_sexes(self.sex, tables, self.table_options, source)
        return source

    def load_phenotypes(
        self, source: GenotypeSource, *, strata: str | None = None, compact: bool = False
    ) -> Phenotypes:
        chosen = SampleFilter(source, self.keep, self.remove)
        phenotypes = load_phenotypes(
            self.tables,
            samples=chosen.samples,
            traits=self.traits,
            covariates=names(self.covariates),
            trait_covariates=_parse_trait_covariates(self.trait_covariates),
            strata=strata,
            genotypes_name=chosen.name,
            compact=compact,
        )
        return chosen.over_all_samples(phenotypes)

    def describe_inputs(self, source: GenotypeSource) -> dict[str, Any]:
        """Return the files, for the JSON record."""
        lists = {
            name: _describe_list(getattr(self, name)) for name in _LISTS if getattr(self, name) is not None
        }
        matrices = [repr(part) for part in genotype_parts(self.genotypes) if isinstance(part, GenotypeMatrix)]
        genotypes = [*map(str, source.paths), *matrices]
        return {
            "genotypes": genotypes,
            "pheno": _describe(self.pheno),
            "covar": _describe(self.covar),
            **lists,
        }

    def describe_options(self) -> dict[str, Any]:
        """Return every other setting that can change a result."""
        return {
            **asdict(self.limits),
            **{name: getattr(self, name) for name in (*_READER_FLAGS, "sex")},
            "build": None if self.build == "none" else self.build,
            "pseudoautosomal_regions": self.build != "none",
            "tables": asdict(self.table_options),
        }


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


def _parse_trait_covariates(given: CovariatesByTrait | None) -> TraitCovariates:
    if isinstance(given, Mapping):
        return [(trait, names(covariates)) for trait, covariates in given.items()]
    settings = []
    for setting in names(given or ()):
        trait, _, listed = map(str.strip, str(setting).partition("="))
        covariates = [name.strip() for name in listed.split(",") if name.strip()]
        if not trait or not covariates:
            raise InputError(
                f"--trait-covariates must be a trait and its covariates, as in ldl=statin,bmi, not {setting!r}"
            )
        settings.append((trait, covariates))
    return settings


def _describe(table: "TableSource | None") -> str | None:
    if isinstance(table, str | os.PathLike):
        return str(Path(table).absolute())
    return None if table is None else "DataFrame"


def _describe_list(given: IdList) -> str:
    if isinstance(given, str | os.PathLike):
        return str(Path(given).absolute())
    entries = sorted(set(map(str, given)))
    digest = hashlib.sha256("\n".join(entries).encode()).hexdigest()
    return f"{len(entries)} IDs with SHA-256 {digest[:16]}"
