"""From a table to a model in which distances have no unit, with the names of its terms."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.columns import Columns, TableOptions, TableSource, Variable, load_columns
from rarescan.epi.design import DesignMatrix, design_matrix
from rarescan.epi.point_source.matched import recursion_cells, set_counts
from rarescan.epi.point_source.model import DistanceOddsModel, OutcomeModel
from rarescan.errors import InputError
from rarescan.io.tables.names import examples
from rarescan.io.tables.numbers import parse_number
from rarescan.io.tables.reader import Table, TableColumn, read_table

logger = logging.getLogger("rarescan")

_MAX_CATEGORIES = 10
_SLOW_CELLS, _MAX_CELLS = 100_000, 5_000_000


@dataclass(frozen=True)
class Curve:
    source: str
    comparison: str
    """Empty if the source has one curve."""
    suffix: str
    """What follows `alpha` and `beta` in the table: `[road]`, or nothing if there is one curve."""
    unit: float
    """The distance, in the user's unit, that the model calls 1."""


@dataclass(frozen=True)
class Study:
    model: DistanceOddsModel
    curves: tuple[Curve, ...]
    terms: tuple[str, ...]
    """The name of each coefficient."""
    contrasts: Floats
    """From the model's coefficients to those in the user's units."""
    intercepts: Ints
    """Which coefficients are the comparisons' intercepts. Matched sets have none."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def scale_of(self, coefficient: int) -> str:
        return "odds" if coefficient in self.intercepts else "odds ratio"


def without_unit(values: Floats | float, unit: float) -> Floats:
    """Divide, and round away the last bits, so that any unit gives the same numbers and the same chains."""
    fractions, exponents = np.frexp(np.divide(values, unit))
    return np.ldexp(np.round(fractions * 2.0**32), exponents - 32)


def load_study(
    data: TableSource,
    *,
    outcome: str,
    distances: Sequence[str],
    covariates: Sequence[str],
    strata: str | None,
    kind: OutcomeModel,
    categories: Sequence[str],
    options: TableOptions,
) -> Study:
    table = read_table(data, options)
    columns, names = _load(table, outcome, distances, covariates, strata, kind, categories)
    labels, rows, sets = columns[outcome].codes, np.arange(len(columns)), None
    warnings = list(columns.warnings)
    if strata is not None:
        rows, sets = _informative_sets(columns, labels, strata, warnings)
        labels = labels[rows]
    counts = np.bincount(labels, minlength=len(names))
    if not counts.all():
        columns.fail(outcome, None, f"no row that can be used is in the category {names[counts.argmin()]!r}")
    scaled, units = _distances(columns, distances, rows, sets)
    design = _design([columns[name].take(rows) for name in covariates], labels, sets)
    matrix, to_user_units = design.standardized()
    model = DistanceOddsModel(labels, scaled, np.ascontiguousarray(matrix.T), sets, kind)

    references = [names[0]] * len(names) if kind == "polychotomous" else names
    comparisons = [f"{name} vs {other}" for name, other in zip(names[1:], references, strict=False)]
    comparisons = [""] if kind == "binary" else comparisons
    with_own_curve = [""] if kind == "homogeneous" else comparisons
    curves = [
        Curve(source, comparison, _suffix(source if len(distances) > 1 else "", comparison), unit)
        for comparison in with_own_curve
        for source, unit in zip(distances, units, strict=True)
    ]
    matched = "unmatched" if sets is None else f"in {sets.max() + 1:,} matched sets ({strata})"
    if kind == "binary":
        sample = f"{counts[1]:,} cases and {counts[0]:,} controls, {matched}."
    else:
        listed = ", ".join(f"{name} ({count:,})" for name, count in zip(names, counts, strict=True))
        sample = f"{len(labels):,} people, {matched}. Categories of {outcome}, controls first: {listed}."
    return Study(
        model=model,
        curves=tuple(curves),
        terms=tuple(name + _suffix(comparison) for comparison in comparisons for name in design.names),
        contrasts=np.kron(np.eye(len(comparisons)), to_user_units).astype(np.float64),
        intercepts=np.arange(len(comparisons) if sets is None else 0) * len(design.names),
        notes=(sample, *columns.notes, *design.notes),
        warnings=(*warnings, *design.warnings),
    )


def _suffix(*parts: str) -> str:
    return f"[{', '.join(filter(None, parts))}]" if any(parts) else ""


def _load(
    table: Table,
    outcome: str,
    distances: Sequence[str],
    covariates: Sequence[str],
    strata: str | None,
    kind: OutcomeModel,
    categories: Sequence[str],
) -> tuple[Columns, tuple[str, ...]]:
    """Return the complete rows, and the names of the outcome's categories."""
    labels = [] if strata is None else [strata]
    column = table.column(outcome)
    if kind != "binary":
        codes, names = _read_categories(column, categories)
        custom = {outcome: lambda _: Variable("", codes)}
        return load_columns(
            table, custom=custom, covariates=covariates, numbers=distances, labels=labels
        ), names
    try:
        columns = load_columns(
            table, outcome=outcome, covariates=covariates, numbers=distances, labels=labels
        )
    except InputError as error:
        if (
            f"column {column.name!r}" in str(error)
            and 2 < len(levels := column.categories()[1]) <= _MAX_CATEGORIES
        ):
            column.fail(
                None,
                f"{len(levels)} values ({examples(levels, 5)}), where a binary outcome has two; for several kinds"
                " of case use --model polychotomous, adjacent or homogeneous, or name a code with --missing",
            )
        raise
    return columns, ("control", "case")


def _read_categories(column: TableColumn, order: Sequence[str]) -> tuple[Floats, tuple[str, ...]]:
    """Code categories in the order given. Only numbers have an order of their own."""
    if column.is_numeric and not column.declared_categorical:
        values = column.numbers()
        distinct = np.unique(values[~np.isnan(values)])
        codes = np.where(np.isnan(values), np.nan, np.searchsorted(distinct, values))
        levels = tuple(f"{value:.15g}" for value in distinct)
        numbers = [parse_number(name, ".") for name in order]
        order = [
            name if number is None else f"{number:.15g}" for name, number in zip(order, numbers, strict=True)
        ]
        order = order or levels
    else:
        codes, levels = column.categories()
    if not 3 <= len(levels) <= _MAX_CATEGORIES:
        advice = "; use --model binary" if len(levels) == 2 else ""
        column.fail(
            None, f"this model needs 3 to {_MAX_CATEGORIES} categories, and there are {len(levels):,}{advice}"
        )
    if not order:
        column.fail(
            None, f"give the order of {examples(levels, _MAX_CATEGORIES)} with --categories, controls first"
        )
    spelling = {level.casefold(): level for level in levels}
    names = tuple(name if name in levels else spelling.get(name.casefold(), name) for name in order)
    if sorted(names) != sorted(levels):
        column.fail(
            None,
            f"--categories must name each of {examples(levels, _MAX_CATEGORIES)} once,"
            f" not {examples(names, _MAX_CATEGORIES)}",
        )
    places = np.array([*map(names.index, levels), np.nan])
    return places[np.nan_to_num(codes, nan=-1).astype(np.intp)], names


def _informative_sets(columns: Columns, labels: Ints, strata: str, warnings: list[str]) -> tuple[Ints, Ints]:
    """Return the rows of the sets that hold more than one outcome, and those rows' sets."""
    sets = columns[strata].codes
    counts = set_counts(labels, sets)
    mixed = (counts > 0).sum(axis=1) > 1
    if not mixed.any():
        columns.fail(strata, None, "no matched set holds both a case and a control")
    if not mixed.all():
        warnings.append(
            f"{(~mixed).sum():,} of {len(mixed):,} matched sets ({counts[~mixed].sum():,} rows) have one outcome"
            " throughout, so they carry no information and are left out."
        )
    several_cases = counts[:, 1:].sum(axis=1) > 1
    cells = np.where(mixed & several_cases, recursion_cells(counts), 0)
    advice = (
        f"for sets this large, --covariates {strata} --categorical {strata} in place of --strata is accurate"
    )
    if cells.max() > _MAX_CELLS:
        cause = (
            f"a set of {counts[cells.argmax()].sum():,} people has too many cases for the exact likelihood"
        )
        columns.fail(strata, int(np.argmax(sets == cells.argmax())), f"{cause}; {advice}")
    if cells.sum() > _SLOW_CELLS and cells.max() > _SLOW_CELLS / 50:
        logger.warning("The exact conditional likelihood may take minutes; %s and quick", advice)
    rows = np.flatnonzero(mixed[sets])
    # Numbered by first row, so that the sets' spelling changes no random draw.
    _, firsts, sets = np.unique(sets[rows], return_index=True, return_inverse=True)
    return rows, np.argsort(np.argsort(firsts))[sets]


def _distances(
    columns: Columns, names: Sequence[str], rows: Ints, sets: Ints | None
) -> tuple[Floats, list[float]]:
    scaled: list[Floats] = []
    units = []
    for name in names:
        negative = columns[name].values < 0
        if negative.any():
            row = int(negative.argmax())
            columns.fail(name, row, f"a distance cannot be negative ({columns[name].values[row]:g})")
        values = columns[name].values[rows]
        units.append(float(np.median(values[values > 0])) if values.any() else 1.0)
        values = without_unit(values, units[-1])
        if len(np.unique(values)) < 3:
            columns.fail(name, None, "a curve needs at least three different distances")
        if sets is not None and not _within_sets(values, sets).any():
            columns.fail(
                name, None, "the distance is the same throughout each matched set, so it has no effect to fit"
            )
        if values.max() > 1e6:
            columns.fail(name, int(rows[values.argmax()]), "this distance is over a million times the median")
        for other, earlier in zip(names, scaled, strict=False):
            if np.allclose(values, earlier, rtol=1e-6):
                columns.fail(
                    name, None, f"these are the distances of {other!r}, so the two cannot be told apart"
                )
        scaled.append(values)
    return np.array(scaled), units


def _within_sets(values: Floats, sets: Ints) -> Floats:
    """Subtract each set's mean, with exact zeros where a set has one value."""
    shifted = values - values[np.unique(sets, return_index=True)[1]][sets]
    return shifted - (np.bincount(sets, shifted) / np.bincount(sets))[sets]


def _design(variables: list[Variable], labels: Ints, sets: Ints | None) -> DesignMatrix:
    design = design_matrix(
        variables, len(labels), intercept=sets is None, cases=(labels > 0).astype(np.float64)
    )
    if sets is None:
        return design
    # Only differences within a set count, so it is those that must have full rank.
    differences = [
        Variable(name, _within_sets(values, sets))
        for name, values in zip(design.names, design.matrix.T, strict=True)
    ]
    within = design_matrix(differences, len(labels), intercept=False)
    warnings = design.warnings
    if within.dropped:
        dropped = f"Dropped as constant or collinear within the matched sets: {', '.join(within.dropped)}."
        warnings += (dropped,)
    return replace(within, notes=design.notes, warnings=warnings)
