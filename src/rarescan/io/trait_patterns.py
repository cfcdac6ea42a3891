"""Finding the traits that a pattern stands for, in `--trait` and in the flags that apply to single traits."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from rarescan.errors import InputError
from rarescan.io.tables.names import ID_NAMES, examples, name_key, same_name, suggest_name
from rarescan.io.tables.options import TableOptions, split_setting
from rarescan.io.tables.patterns import is_pattern, match_names
from rarescan.io.tables.reader import Table

logger = logging.getLogger("rarescan")

ID_COLUMNS = ID_NAMES | {"", "fid", "sid", "id1", "pat", "mat"}
"""Columns that identify a sample or its family, as `name_key` gives them."""

TraitCovariates = Sequence[tuple[str, Sequence[str]]]
"""Traits or patterns, each with the covariates that it adds."""


def match_traits(table: Table, given: Sequence[str], reserved: Sequence[str]) -> list[str]:
    """Put the columns that fit in the place of each pattern, but for IDs and the `reserved` columns."""
    named = {name: table.column(name).name for name in given if name in table or not is_pattern(name)}
    excluded = ID_COLUMNS | {name_key(name) for name in (*reserved, table.options.id_column or "")}
    # Without IID, the IDs are told by their content, and the genotypes are not open yet.
    ids_are_named = "IID" in table or table.options.id_column is not None
    traits: list[str] = []
    for name in given:
        if name in named:
            traits.append(name)
            continue
        fitting = match_names(name, table.names)
        found = [column for column in fitting if name_key(column) not in excluded]
        if not ids_are_named:
            found = [column for column in found if not _holds_ids(table, column)]
        if not found:
            cause = f"no column; it has {examples(table.names, 15)}"
            if fitting:
                cause = f"only IDs and columns that the run uses otherwise: {examples(fitting, 15)}"
            raise InputError(f"{table.source}: --trait {name!r} matches {cause}")
        message = f"--trait {name!r} matches {len(found):,} of the columns: {examples(found, 10)}"
        if passed_over := [column for column in fitting if column not in found]:
            message += f"; left out as IDs or used otherwise: {examples(passed_over, 10)}"
        logger.info("%s", message)
        traits += [column for column in found if column not in named.values()]
    return list(dict.fromkeys(traits))


def _holds_ids(table: Table, name: str) -> bool:
    column = table.column(name)
    return not column.is_numeric and len(set(column.text)) == len(table) > 2


def covariates_by_trait(
    table: Table, traits: Sequence[str], settings: TraitCovariates
) -> dict[str, list[str]]:
    """Return the covariates that each trait adds, in the order given."""
    added: dict[str, list[str]] = {}
    for scope, covariates in settings:
        by_pattern = is_pattern(scope) and scope not in table
        if by_pattern:
            targets = match_names(scope, traits)
        else:
            targets = [scope] if scope in traits else [trait for trait in traits if same_name(trait, scope)]
        if not targets:
            hint = f"they are {examples(traits, 15)}" if by_pattern else suggest_name(scope, traits)
            raise InputError(f"--trait-covariates: {scope!r} matches none of the run's traits; {hint}")
        for trait in targets:
            others = [name for name in covariates if not same_name(name, trait)]
            if len(others) < len(covariates) and not by_pattern:
                raise InputError(f"--trait-covariates: {trait!r} cannot be its own covariate")
            added.setdefault(trait, []).extend(others)
    return added


def options_for_traits(table: Table, traits: Sequence[str]) -> TableOptions:
    """Return the table's options with the patterns in `--case` and `--trait-type` spelt out."""
    return replace(
        table.options,
        case=_spelt_out("--case", table.options.case, table, traits),
        trait_type=_spelt_out("--trait-type", table.options.trait_type, table, traits),
    )


def _spelt_out(flag: str, settings: Sequence[str], table: Table, traits: Sequence[str]) -> list[str]:
    """A setting that names a trait wins over one with a pattern."""
    named = {name_key(split_setting(setting)[0]) for setting in settings}
    result = []
    for setting in settings:
        scope, value = split_setting(setting)
        if not is_pattern(scope) or scope in table:
            result.append(setting)
        elif targets := match_names(scope, traits):
            result += [f"{trait}={value}" for trait in targets if name_key(trait) not in named]
        else:
            raise InputError(
                f"{flag}: {scope!r} matches none of the run's traits; they are {examples(traits, 15)}"
            )
    return result
