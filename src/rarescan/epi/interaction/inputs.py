"""From a table of people, or of counts, to a `Study` and the names that go with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.columns import Columns, TableOptions, TableSource, Variable, load_columns
from rarescan.epi.design import design_matrix
from rarescan.epi.interaction.study import Study, collapse
from rarescan.errors import InputError
from rarescan.io.tables.grid import cell_text
from rarescan.io.tables.names import examples, name_key
from rarescan.io.tables.options import settings_for, split_setting
from rarescan.io.tables.outcome import UNEXPOSED_AND_EXPOSED
from rarescan.io.tables.reader import Table, TableColumn, read_table

_COUNT_NAMES = ("n", "count", "counts", "freq", "frequency", "total", "controls")


@dataclass(frozen=True)
class Labels:
    exposures: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    """For each exposure, how the table writes unexposed and exposed."""
    covariates: tuple[str, ...]
    centres: Floats
    spreads: Floats
    reference: int = 0
    """The cell, in the table's coding, that has become cell 0."""

    def level(self, exposure: int, exposed: int) -> str:
        swapped = self.reference >> exposure & 1
        return f"{self.exposures[exposure]}={self.levels[exposure][exposed ^ swapped]}"

    def term(self, exposure: int) -> str:
        return self.level(exposure, 1) if self.reference >> exposure & 1 else self.exposures[exposure]

    def cell(self, cell: int) -> str:
        return f"{self.level(0, cell & 1)}, {self.level(1, cell >> 1)}"


@dataclass(frozen=True)
class Inputs:
    """The user's complete rows, from which a study is built."""

    source: str
    exposures: Sequence[Variable]
    covariates: Sequence[Variable]
    cluster: Variable | None
    cases: Floats
    totals: Floats
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def take(self, rows: Ints) -> "Inputs":
        return replace(
            self,
            exposures=[replace(each, values=each.values[rows]) for each in self.exposures],
            covariates=[each.take(rows) for each in self.covariates],
            cluster=self.cluster and self.cluster.take(rows),
            cases=self.cases[rows],
            totals=self.totals[rows],
        )


@dataclass(frozen=True)
class Prepared:
    study: Study
    labels: Labels
    destinations: Ints
    """For each row of the inputs, its row of the study."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_inputs(
    data: TableSource,
    *,
    outcome: str,
    exposures: Sequence[str],
    exposed: Sequence[str],
    covariates: Sequence[str],
    cluster: str | None,
    controls: str | None,
    total: str | None,
    count: str | None,
    options: TableOptions,
) -> Inputs:
    if len(exposures) != 2 or exposures[0] == exposures[1]:
        raise InputError(f"--exposures takes two different columns, as in A,B; got {', '.join(exposures)}")
    for setting in exposed:
        if not any(settings_for(name, [setting]) for name in exposures):
            raise InputError(f"--exposed={setting}: {split_setting(setting)[0]!r} is not one of --exposures")
    for name in exposures:
        if any(settings_for(name, [s]) for s in options.case if "=" in s):
            raise InputError(f"--case is for the outcome; for an exposure use --exposed={name}=VALUE")
    sizes = [name for name in (controls, total, count) if name is not None]
    if len(sizes) > 1:
        raise InputError("give only one of --controls, --total and --count")
    wide = controls is not None or total is not None
    table = read_table(data, options)
    if not sizes:
        _refuse_counts_as_outcome(table.column(outcome))
    columns = load_columns(
        table,
        outcome=None if wide else outcome,
        counts=[outcome, *sizes] if wide else sizes,
        covariates=covariates,
        labels=[] if cluster is None else [cluster],
        custom={name: partial(_read_exposure, stated=settings_for(name, exposed)) for name in exposures},
    )
    cases, totals = _cases_and_totals(columns, outcome, controls, total, count)
    pair = [_with_both_levels(columns, name) for name in exposures]
    codings = [f"{each.name}: {each.levels[1]} = exposed" for each in pair if each.levels]
    warnings = columns.warnings
    if not sizes:
        warnings += tuple(_unused_counts(table, columns))
    inputs = Inputs(
        table.source,
        pair,
        [columns[name] for name in covariates],
        None if cluster is None else columns[cluster],
        cases,
        totals,
        (*columns.notes, f"{'; '.join(codings)}."),
        warnings,
    )
    return inputs.take(np.flatnonzero(totals))


def prepare(inputs: Inputs) -> Prepared:
    first, second = inputs.exposures
    cells = first.codes + 2 * second.codes
    names, levels = (first.name, second.name), (first.levels or (), second.levels or ())
    labels = Labels(names, levels, (), np.empty(0), np.empty(0))
    empty = np.bincount(cells, minlength=4) == 0
    if empty.any():
        cell = int(empty.argmax())
        raise InputError(f"{inputs.source}: nobody has {labels.cell(cell)}; interaction needs all four cells")
    # The cells go first, so that a covariate which repeats an exposure is the one that is dropped.
    indicators = [Variable("", (cells == cell).astype(np.float64)) for cell in (1, 2, 3)]
    design = design_matrix([*indicators, *inputs.covariates], len(cells), cases=inputs.cases / inputs.totals)
    covariates = design.matrix[:, 4:]
    shares = inputs.totals / inputs.totals.sum()
    centres = shares @ covariates
    spreads = np.sqrt(shares @ (covariates - centres) ** 2)
    clusters = None if inputs.cluster is None else inputs.cluster.codes
    study, destinations = collapse(
        cells, (covariates - centres) / spreads, inputs.cases, inputs.totals, clusters
    )
    labels = replace(labels, covariates=design.names[4:], centres=centres, spreads=spreads)
    return Prepared(study, labels, destinations, design.notes, design.warnings)


def _read_exposure(column: TableColumn, stated: list[str]) -> Variable:
    """Code the exposed as 1: the value stated, the larger number, or a word such as yes."""
    values, levels = column.values()
    numeric = levels is None
    if levels is None:
        distinct = np.unique(values[~np.isnan(values)])
        values = np.where(np.isnan(values), np.nan, np.searchsorted(distinct, values))
        levels = tuple(map(cell_text, distinct.tolist()))
    if len(levels) != 2:
        found = f"{len(levels):,} ({examples(levels)})" if levels else "none"
        column.fail(None, f"an exposure must have two values, and this has {found}")
    words = tuple(level.casefold() for level in levels)
    if stated:
        spellings, wanted = (levels, stated[-1]) if stated[-1] in levels else (words, stated[-1].casefold())
        if wanted not in spellings:
            column.fail(None, f"--exposed names {stated[-1]!r}, but the values are {examples(levels)}")
        swap = spellings[0] == wanted
    elif numeric or {words, words[::-1]} & UNEXPOSED_AND_EXPOSED:
        swap = not numeric and words not in UNEXPOSED_AND_EXPOSED
    else:
        column.fail(
            None, f"which of {examples(levels)} is exposed? Say so with --exposed={column.name}=VALUE"
        )
    return Variable("", 1 - values, levels[::-1]) if swap else Variable("", values, levels)


def _with_both_levels(columns: Columns, name: str) -> Variable:
    if len(columns[name].levels or ()) < 2:
        columns.fail(name, None, "the exposure has only one value once incomplete rows are left out")
    return columns[name]


def _cases_and_totals(
    columns: Columns, outcome: str, controls: str | None, total: str | None, count: str | None
) -> tuple[Floats, Floats]:
    cases = columns[outcome].values
    if controls is not None:
        totals = cases + columns[controls].values
    elif total is not None:
        totals = columns[total].values
        too_many = cases > totals
        if too_many.any():
            row = int(too_many.argmax())
            columns.fail(outcome, row, f"{cases[row]:.0f} cases are more than the total of {totals[row]:.0f}")
    else:
        totals = np.ones(len(cases)) if count is None else columns[count].values
        cases = cases * totals
    if cases.sum() in (0, totals.sum()):
        columns.fail(outcome, None, f"there are no {'controls' if cases.sum() else 'cases'}")
    return cases, totals


def _refuse_counts_as_outcome(column: TableColumn) -> None:
    """The outcome reader would advise reading these as a quantitative trait, which is no use here."""
    cells = set(column.text)
    if sum(cell.isdigit() for cell in cells) > 3:
        advice = "if it counts cases, name the column of --controls or of the --total"
        column.fail(None, f"the outcome has {len(cells):,} values where it needs two; {advice}")


def _unused_counts(table: Table, columns: Columns) -> list[str]:
    """A frequency table read as a row a person would give an answer, and a wrong one."""
    used = {name_key(name) for name in columns.variables}
    spare = [name for name in table.names if name_key(name) in _COUNT_NAMES and name_key(name) not in used]
    if not spare:
        return []
    return [
        f"Each row is read as one person. If {spare[0]} counts people, use --count, --total or --controls."
    ]
