"""Table flags that name nothing are errors, because a mistyped one would otherwise do nothing."""

from collections.abc import Sequence

from rarescan.errors import InputError
from rarescan.io.tables.names import suggest_name
from rarescan.io.tables.options import settings_for, split_setting
from rarescan.io.tables.reader import Table


def check_flag_columns(table: Table, *others: Table) -> None:
    """Each column that a flag names must be in one of the tables."""
    tables = (table, *others)
    scopes = {"categorical": list(table.options.categorical)}
    for field in ("missing", "not_missing", "case", "trait_type"):
        scopes[field] = [split_setting(setting)[0] for setting in getattr(table.options, field)]
    for field, names in scopes.items():
        for name in filter(None, names):
            if any(name in each for each in tables):
                continue
            advice = suggest_name(name, list(dict.fromkeys(known for each in tables for known in each.names)))
            raise InputError(f"--{field.replace('_', '-')}: {table.source} has no column {name!r}; {advice}")


def check_cases_used(table: Table, outcomes: Sequence[tuple[str, str, Sequence[str]]]) -> None:
    """Each `--case` must be a case label of an outcome, given as its name, its coding and those labels."""
    for setting in table.options.case:
        targets = [outcome for outcome in outcomes if settings_for(outcome[0], [setting])]
        in_force = {label.casefold() for _, _, labels in targets for label in labels}
        if targets and split_setting(setting)[1].casefold() not in in_force:
            codings = "; ".join(f"{name}: {coding}" for name, coding, _ in targets)
            raise InputError(f"{table.source}: --case={setting} is not a value of a binary trait ({codings})")
