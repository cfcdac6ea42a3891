"""The complete rows of the columns that an analysis names, from a file or a DataFrame."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.errors import InputError
from rarescan.io.tables.flags import check_cases_used, check_flag_columns
from rarescan.io.tables.outcome import read_outcome
from rarescan.io.tables.reader import (
    DEFAULT_OPTIONS,
    Table,
    TableColumn,
    TableOptions,
    TableSource,
    read_table,
)

__all__ = ["DEFAULT_OPTIONS", "Columns", "TableOptions", "TableSource", "Variable", "load_columns"]


@dataclass(frozen=True)
class Variable:
    """Numbers or, where there are `levels`, indices into them. NaN is missing, until rows are dropped."""

    name: str
    values: Floats
    levels: tuple[str, ...] | None = None
    binary: bool = False
    """Whether it was read as an outcome with 1 for a case and 0 for a control."""
    coding: str = ""
    case_labels: tuple[str, ...] = ()

    @property
    def codes(self) -> Ints:
        return self.values.astype(np.intp)

    def take(self, rows: Ints) -> "Variable":
        """Keep some complete rows, and only the levels that they have."""
        if self.levels is None:
            return replace(self, values=self.values[rows])
        used, codes = np.unique(self.values[rows], return_inverse=True)
        levels = tuple(self.levels[int(code)] for code in used)
        return replace(self, values=codes.astype(np.float64), levels=levels)


@dataclass(frozen=True)
class Columns:
    """Variables under the names that the caller gave, in the table's order of rows."""

    table: Table
    variables: dict[str, Variable]
    rows: Ints
    """The table's row behind each complete row."""
    notes: tuple[str, ...]
    """How the outcome was coded, for `EpiResult.notes`."""
    warnings: tuple[str, ...]
    """How many rows were left out and why, for `EpiResult.warnings`."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Variable:
        return self.variables[name]

    @property
    def dropped(self) -> int:
        return len(self.table) - len(self.rows)

    def fail(self, name: str, row: int | None, cause: str) -> NoReturn:
        """Raise an error about a column, and about the line of one complete row if it is given."""
        self.table.column(name).fail(None if row is None else int(self.rows[row]), cause)


def load_columns(
    data: "TableSource | Table",
    *,
    outcome: str | None = None,
    binary: bool = True,
    covariates: Sequence[str] = (),
    numbers: Sequence[str] = (),
    counts: Sequence[str] = (),
    labels: Sequence[str] = (),
    custom: Mapping[str, Callable[[TableColumn], Variable]] | None = None,
    options: TableOptions = DEFAULT_OPTIONS,
) -> Columns:
    """Read columns, each in one role, and leave out the rows that lack any of them.

    The `outcome` may be quantitative only if `binary` is false. `covariates` are numbers or categories, as
    they are written; `counts` are whole numbers from 0; `labels`, such as clusters, are always categories;
    and `custom` gives a column its own reader.
    """
    table = data if isinstance(data, Table) else read_table(data, options)
    check_flag_columns(table)
    readers: list[tuple[str, Callable[[TableColumn], Variable]]] = []
    if outcome is not None:
        readers.append((outcome, lambda column: _read_outcome(column, table.options, binary)))
    readers += (custom or {}).items()
    readers += [(name, lambda column: Variable("", *column.values())) for name in covariates]
    readers += [(name, lambda column: Variable("", column.numbers())) for name in numbers]
    readers += [(name, _read_counts) for name in counts]
    readers += [(name, lambda column: Variable("", *column.categories())) for name in labels]

    variables: dict[str, Variable] = {}
    seen = set()
    for name, read in readers:
        column = table.column(name)
        if column.name in seen:
            column.fail(None, "it is named twice; a column can play only one part")
        seen.add(column.name)
        variables[name] = replace(read(column), name=name)
        if np.isnan(variables[name].values).all():
            column.fail(None, "every value is missing")
    check_cases_used(
        table, [(each.name, each.coding, each.case_labels) for each in variables.values() if each.binary]
    )

    missing = {name: np.isnan(variable.values) for name, variable in variables.items()}
    rows = np.flatnonzero(~np.any(list(missing.values()), axis=0))
    lacking = ", ".join(f"{absent.sum():,} lack {name}" for name, absent in missing.items() if absent.any())
    if not len(rows):
        raise InputError(f"{table.source}: no row is complete ({lacking})")
    variables = {name: variable.take(rows) for name, variable in variables.items()}
    left_out = f"{len(table) - len(rows):,} of {len(table):,} rows are incomplete and left out ({lacking})."
    notes = [f"{each.name}: {each.coding}." for each in variables.values() if each.coding]
    columns = Columns(table, variables, rows, tuple(notes), (left_out,) if lacking else ())
    if outcome is not None and np.ptp(columns[outcome].values) == 0:
        columns.fail(outcome, None, "the outcome has only one value once incomplete rows are left out")
    return columns


def _read_outcome(column: TableColumn, options: TableOptions, binary: bool) -> Variable:
    trait = read_outcome(column, options)
    if binary and not trait.binary:
        column.fail(None, "the outcome must be binary, but is read as quantitative")
    return Variable("", trait.values, None, trait.binary, trait.coding, trait.case_labels)


def _read_counts(column: TableColumn) -> Variable:
    values = column.numbers()
    invalid = (values < 0) | (values % 1 > 0)
    if invalid.any():
        row = int(invalid.argmax())
        column.fail(row, f"{column.text[row]!r} is not a count (a whole number from 0)")
    return Variable("", values)
