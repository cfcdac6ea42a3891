"""Traits, covariates and strata, in the order of the genotype file's samples."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.io.tables.flags import check_cases_used, check_flag_columns
from rarescan.io.tables.grid import cell_text
from rarescan.io.tables.ids import Match, match_samples
from rarescan.io.tables.names import examples, name_key, same_name
from rarescan.io.tables.outcome import Trait, read_outcome
from rarescan.io.tables.reader import (
    DEFAULT_OPTIONS,
    Table,
    TableColumn,
    TableOptions,
    TableSource,
    read_table,
)
from rarescan.io.trait_patterns import ID_COLUMNS, TraitCovariates, covariates_by_trait, options_for_traits

__all__ = ["Covariate", "Phenotypes", "StudyTables", "Trait", "load_phenotypes"]

logger = logging.getLogger("rarescan")

_CAUSES_LISTED = 10


@dataclass(frozen=True)
class Covariate:
    """Numbers or, where there are `levels`, indices into them. NaN is missing."""

    name: str
    values: Floats
    levels: tuple[str, ...] | None
    """Sorted, and only those that some genotyped sample has."""


@dataclass(frozen=True)
class Phenotypes:
    """Every array has one entry for each genotyped sample, with NaN where a table lacks the sample."""

    traits: list[Trait]
    covariates: list[Covariate]
    strata: Covariate | None
    counts: dict[str, int]
    """Samples `in_genotypes`, `in_table`, `in_covariate_table` if there is one, and `matched` in all."""
    failed: dict[str, str] = field(default_factory=dict)
    """Why each trait that is not in `traits` could not be read. At least one trait is good."""
    trait_covariates: dict[str, list[Covariate]] = field(default_factory=dict)
    """What single traits are adjusted for beside `covariates`."""

    def for_trait(self, name: str) -> "Phenotypes":
        """Return these phenotypes with one trait's own covariates after the common ones."""
        covariates = [*self.covariates, *self.trait_covariates.get(name, ())]
        return replace(self, covariates=covariates, trait_covariates={})


@dataclass(frozen=True)
class StudyTables:
    """The tables of a study. Each is read when it is first needed and only once, since it may be a pipe."""

    pheno_source: TableSource
    covar_source: "TableSource | None"
    options: TableOptions

    @cached_property
    def pheno(self) -> Table:
        return read_table(self.pheno_source, self.options, frame_name="the phenotype DataFrame")

    @cached_property
    def covar(self) -> Table | None:
        if self.covar_source is None:
            return None
        return read_table(self.covar_source, self.options, frame_name="the covariate DataFrame")

    def release(self) -> None:
        """Free the tables' cells."""
        for name in ("pheno", "covar"):
            vars(self).pop(name, None)


def load_phenotypes(
    pheno: "TableSource | StudyTables",
    *,
    samples: Sequence[str],
    traits: Sequence[str],
    covariates: Sequence[str] = (),
    trait_covariates: TraitCovariates = (),
    covar: "TableSource | None" = None,
    strata: str | None = None,
    options: TableOptions = DEFAULT_OPTIONS,
    genotypes_name: str,
    compact: bool = False,
) -> Phenotypes:
    """Read traits from `pheno`, and covariates from `covar` if it is given, else from `pheno`.

    With `covar` and no `covariates`, all its columns but the IDs are covariates. `trait_covariates` are looked
    up in `covar`, then in `pheno`, and `strata` the other way round. `genotypes_name` is what messages call the
    source of `samples`. `compact` keeps binary traits in half precision, which holds 0, 1 and NaN exactly.
    """
    tables = pheno if isinstance(pheno, StudyTables) else StudyTables(pheno, covar, options)
    table = tables.pheno
    table.options = options_for_traits(table, traits)
    match = match_samples(table, samples, genotypes_name)
    counts = {"in_genotypes": len(samples), "in_table": len(table)}
    covar_table, covar_match = table, match
    if tables.covar is not None:
        covar_table = tables.covar
        covar_match = match_samples(covar_table, samples, genotypes_name)
        counts["in_covariate_table"] = len(covar_table)
        covariates = covariates or _all_covariates(covar_table, covar_match)
    counts["matched"] = int((match.found & covar_match.found).sum())
    if not counts["matched"]:
        raise InputError(f"no sample of {genotypes_name} is in both {table.source} and {covar_table.source}")

    check_flag_columns(table, covar_table)
    trait_keys = set(map(name_key, traits))
    for name in covariates:
        if name_key(name) in trait_keys:
            raise InputError(f"{covar_table.source}: {name!r} is a trait, so leave it out of --covariates")
    added = covariates_by_trait(table, traits, trait_covariates)
    if covar_table is table:
        table.expect([*traits, *covariates])
    else:
        table.expect(traits)
        covar_table.expect(covariates)
    loaded, failed = _load_traits(table, match, traits, compact)
    check_cases_used(table, [(trait.name, trait.coding, trait.case_labels) for trait in loaded])
    adjusted = [_load_covariate(covar_table, covar_match, name) for name in dict.fromkeys(covariates)]
    groups = None
    if strata is not None:
        if strata not in table and strata in covar_table:
            groups = _load_strata(covar_table, covar_match, strata)
        else:
            groups = _load_strata(table, match, strata)
    own = _load_trait_covariates([(covar_table, covar_match), (table, match)], added, covariates)
    return Phenotypes(loaded, adjusted, groups, counts, failed, own)


def join_causes(causes: Iterable[str]) -> str:
    """Say on one line of bounded length why traits failed."""
    distinct = list(dict.fromkeys(causes))
    more = len(distinct) - _CAUSES_LISTED
    return "; ".join(distinct[:_CAUSES_LISTED]) + (f"; and {more:,} more" if more > 0 else "")


def _load_trait_covariates(
    tables: Sequence[tuple[Table, Match]], added: Mapping[str, Sequence[str]], common: Sequence[str]
) -> dict[str, list[Covariate]]:
    """Read each column once, from the first table that has it. A trait gets no column twice."""
    loaded: dict[str, Covariate] = {}
    by_trait: dict[str, list[Covariate]] = {}
    for trait, names in added.items():
        by_trait[trait], taken = [], list(common)
        for name in names:
            if any(same_name(name, other) for other in taken):
                continue
            if name not in loaded:
                table, match = next((each for each in tables if name in each[0]), tables[0])
                loaded[name] = _load_covariate(table, match, name)
            by_trait[trait].append(loaded[name])
            taken.append(name)
    return by_trait


def _all_covariates(table: Table, match: Match) -> list[str]:
    names = [name for name in table.names if name != match.id_name and name_key(name) not in ID_COLUMNS]
    if not names:
        raise InputError(f"{table.source} has no covariates, only the columns {examples(table.names, 10)}")
    logger.info("%s: covariates are %s", table.source, ", ".join(names))
    return names


def _load_traits(
    table: Table, match: Match, names: Sequence[str], compact: bool
) -> tuple[list[Trait], dict[str, str]]:
    """An unknown column stops everything. A bad one stops only its own trait."""
    loaded, failed = [], {}
    columns = {name: table.column(name) for name in names}
    for name in list(columns):
        try:
            # A column keeps its cells, so each is let go as soon as it has been read.
            trait = _load_trait(columns.pop(name), table.options, match, name)
        except InputError as error:
            failed[name] = str(error)
            continue
        if compact and trait.binary:
            trait = replace(trait, values=trait.values.astype(np.float16))
        loaded.append(trait)
    if failed and not loaded:
        raise InputError(join_causes(failed.values()))
    return loaded, failed


def _load_trait(column: TableColumn, options: TableOptions, match: Match, name: str) -> Trait:
    trait = read_outcome(column, options)
    values = match.align(trait.values)
    n_present = len(values) - np.count_nonzero(np.isnan(values))
    if not n_present:
        column.fail(None, "the trait is missing for every genotyped sample")
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    if lowest == highest:
        only = cell_text(lowest)
        if trait.binary:
            only = "all cases" if lowest else "all controls"
        column.fail(None, f"the trait has only one value among the genotyped samples ({only})")
    if trait.binary:
        n_cases = np.count_nonzero(values == 1)
        summary = f"{n_cases:,} cases, {n_present - n_cases:,} controls"
    else:
        summary = f"{n_present:,} values from {lowest:g} to {highest:g}"
    missing = np.count_nonzero(match.found) - n_present
    logger.info("trait %s (%s): %s, %s missing", name, trait.coding, summary, f"{missing:,}")
    return replace(trait, name=name, values=values)


def _load_covariate(table: Table, match: Match, name: str) -> Covariate:
    column = table.column(name)
    values, levels = column.values()
    values = match.align(values)
    if np.isnan(values).all():
        column.fail(None, "the covariate is missing for every genotyped sample")
    return Covariate(name, values, None) if levels is None else _with_used_levels(name, values, levels)


def _load_strata(table: Table, match: Match, name: str) -> Covariate:
    column = table.column(name)
    codes, levels = column.categories()
    strata = _with_used_levels(name, match.align(codes), levels)
    if not strata.levels:
        column.fail(None, "the stratum is missing for every genotyped sample")
    return strata


def _with_used_levels(name: str, codes: Floats, levels: tuple[str, ...]) -> Covariate:
    present = ~np.isnan(codes)
    indices = codes[present].astype(np.intp)
    is_used = np.bincount(indices, minlength=len(levels)) > 0
    if not is_used.all():
        codes[present] = (np.cumsum(is_used) - 1)[indices]
    return Covariate(name, codes, tuple(compress(levels, is_used)))
