"""The daily series behind an analysis, from a table of counts or from events and a table of days."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.columns import TableOptions, TableSource, Variable, load_columns
from rarescan.errors import InputError
from rarescan.io.tables.dates import DateFormat, format_day, read_dates
from rarescan.io.tables.names import examples
from rarescan.io.tables.options import split_setting
from rarescan.io.tables.reader import Table, read_table

_STRIDE = 1 << 20
"""More days than any two dates are apart, so that no lag reaches another series."""


@dataclass(frozen=True)
class Calendar:
    """Distinct days, sorted by series and then by date."""

    series: Ints
    dates: Ints
    """Days since 1970."""

    def __len__(self) -> int:
        return len(self.dates)

    def take(self, rows: Ints) -> "Calendar":
        return Calendar(self.series[rows], self.dates[rows])

    def find(self, series: Ints, dates: Ints) -> Ints:
        """Return the row of each day, or -1."""
        keys, wanted = self.series * _STRIDE + self.dates, series * _STRIDE + dates
        rows = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[rows] == wanted, rows, -1)

    def later(self, days: int) -> Ints:
        """Return the row that is so many calendar days after each, or -1."""
        return self.find(self.series, self.dates + days)


@dataclass(frozen=True)
class Days:
    """Every dated row of the daily table. Counts and variables are NaN where they are missing."""

    source: str
    calendar: Calendar
    counts: Floats
    variables: dict[str, Variable]
    series_names: tuple[str, ...] | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def load_days(
    data: TableSource,
    *,
    date: str,
    outcome: str | None,
    variables: Sequence[str],
    series: str | None,
    daily: "TableSource | None",
    daily_date: str | None,
    date_format: DateFormat | None,
    options: TableOptions,
) -> Days:
    """Read `data` as a row a day or, where `daily` is that table, as a row an event."""
    table = read_table(data, options)
    events = None
    if daily is not None:
        events, table = table, read_table(daily, options, frame_name="the daily DataFrame")
        events.options, table.options = _own_options(events, table), _own_options(table, events)
    day_column = daily_date or date
    _check_roles(table, [day_column, series, outcome if events is None else None, *variables])
    rows, calendar, names, warnings = _dated_rows(table, day_column, series, date_format)
    order = np.lexsort((calendar.dates, calendar.series))
    rows, calendar = rows[order], calendar.take(order)
    same_as_next = (np.diff(calendar.dates) == 0) & (np.diff(calendar.series) == 0)
    if same_as_next.any():
        index = int(same_as_next.argmax())
        advice = "give one row a day, or name the column that tells several series apart with --series"
        if series is not None:
            advice = f"give one row a day for each {series}"
        if events is None:
            advice += "; if each row is an event, give the exposures with --daily"
        repeated = f"{format_day(calendar.dates[index])} is also on {table.place(rows[index])}"
        table.column(day_column).fail(int(rows[index + 1]), f"{repeated}; {advice}")

    read = {name: _with_gaps(table, name, "covariates") for name in variables}
    read = {name: replace(variable, values=variable.values[rows]) for name, variable in read.items()}
    if events is None:
        counts = _with_gaps(table, str(outcome), "counts").values[rows]
        notes, gap_warnings = _describe_gaps(calendar, counts)
        return Days(table.source, calendar, counts, read, names, notes, warnings + gap_warnings)

    _check_roles(events, [date, series, outcome])
    event_rows, when, event_names, undated = _dated_rows(events, date, series, date_format)
    codes = {name: code for code, name in enumerate(names or ("",))}
    matched = np.array([codes.get(name, -1) for name in event_names or ("",)])
    found = calendar.find(matched[when.series], when.dates)
    if (found < 0).any():
        unmatched = np.flatnonzero(found < 0)
        labels = [_label(when, index, event_names) for index in unmatched[:4]]
        if len(unmatched) == len(found):
            raise InputError(
                f"no event of {events.source} ({examples(labels)}) is on a day of {table.source}"
                f" ({_label(calendar, 0, names)} to {_label(calendar, -1, names)})"
            )
        undated += (
            f"{len(unmatched):,} of {len(events):,} rows of {events.source} are on days that {table.source}"
            f" lacks, and are left out ({examples(labels)}).",
        )
    sizes = np.ones(len(events)) if outcome is None else _with_gaps(events, outcome, "counts").values
    counts = np.bincount(found[found >= 0], sizes[event_rows][found >= 0], len(calendar)).astype(float)
    note = f"Events are counted by day; {(counts == 0).sum():,} days with none are zeros."
    return Days(table.source, calendar, counts, read, names, (note,), warnings + undated)


def _describe_gaps(calendar: Calendar, counts: Floats) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return notes and warnings. A table made by grouping events has no row for a day without any."""
    absent = int((np.diff(calendar.dates) - 1)[np.diff(calendar.series) == 0].sum())
    if not absent:
        return (), ()
    if (counts == 0).any() or (counts == 1).sum() < 5:
        return (f"{absent:,} dates within the series have no row, and are not referents.",), ()
    return (), (
        f"{absent:,} dates have no row, and no count is 0 though many are 1. If those dates had no events, the"
        " estimates are biased: add them as zeros, or give every day's exposure with --daily.",
    )


def _dated_rows(
    table: Table, date: str, series: str | None, date_format: DateFormat | None
) -> tuple[Ints, Calendar, tuple[str, ...] | None, tuple[str, ...]]:
    """Return the rows that have a date and a series, those two, the names of the series, and warnings."""
    columns = load_columns(
        table,
        labels=[] if series is None else [series],
        custom={date: lambda column: Variable("", read_dates(column, date_format))},
    )
    codes = np.zeros(len(columns), np.intp) if series is None else columns[series].codes
    names = None if series is None else columns[series].levels
    warnings = tuple(f"In {table.source}, {warning}" for warning in columns.warnings)
    return columns.rows, Calendar(codes, columns[date].codes), names, warnings


def _with_gaps(table: Table, name: str, role: str) -> Variable:
    """Read a column alone: a day that lacks one value still gives its others to later lags."""
    roles: dict[str, Any] = {role: [name]}
    columns = load_columns(table, **roles)
    values = np.full(len(table), np.nan)
    values[columns.rows] = columns[name].values
    return replace(columns[name], values=values)


def _check_roles(table: Table, names: Sequence[str | None]) -> None:
    seen = set()
    for name in names:
        if name is None:
            continue
        column = table.column(name)
        if column.name in seen:
            column.fail(None, "it is named twice; a column can play only one part")
        seen.add(column.name)


def _own_options(table: Table, other: Table) -> TableOptions:
    """Leave out the flags for columns that only the other table has."""

    def own(name: str) -> bool:
        return not name or name in table or name not in other

    options = table.options
    return replace(
        options,
        categorical=list(filter(own, options.categorical)),
        missing=[each for each in options.missing if own(split_setting(each)[0])],
        not_missing=[each for each in options.not_missing if own(split_setting(each)[0])],
    )


def _label(calendar: Calendar, row: int, names: tuple[str, ...] | None) -> str:
    day = format_day(calendar.dates[row])
    return day if names is None else f"{names[calendar.series[row]]} {day}"
