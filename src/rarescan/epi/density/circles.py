"""Sampling circles and their counts by group, from a wide or a long table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.columns import Columns, load_columns
from rarescan.epi.density.geometry import METRES, Plane
from rarescan.epi.density.places import Coordinates, place_rows
from rarescan.errors import InputError
from rarescan.io.tables.names import examples, name_key
from rarescan.io.tables.reader import Table

MAX_RADIUS = 500_000.0
"""Metres. Up to here a circle on the Earth is within 0.06% of a flat one's area."""
MAX_GROUPS = 20


@dataclass(frozen=True)
class Circles:
    """Places and radii are in the unit of `plane`."""

    plane: Plane
    x: Floats
    y: Floats
    radius: Floats
    groups: tuple[str, ...]
    counts: Floats
    """Shape (circles, groups)."""
    columns: Columns
    coordinates: Coordinates
    rows: Ints
    """The first complete row of each circle."""
    notes: tuple[str, ...]

    @property
    def area(self) -> Floats:
        return np.pi * self.radius**2


def find_radius(table: Table) -> str:
    found = [name for name in table.names if name_key(name).startswith("radius")]
    if len(found) != 1:
        raise InputError(
            f"{table.source}: give --radius a column or a number; the columns are {examples(table.names, 15)}"
        )
    return found[0]


def read_circles(
    table: Table,
    coordinates: Coordinates,
    *,
    counts: Sequence[str],
    group: str | None,
    radius: str | float,
    unit: str,
) -> Circles:
    if not counts:
        raise InputError("--counts must name a column of counts")
    if group is not None and len(counts) > 1:
        raise InputError("with --group, --counts names the one column that holds every group's count")
    measured = [coordinates.east, coordinates.north]
    if isinstance(radius, str):
        measured.append(radius)
    columns = load_columns(table, numbers=measured, counts=counts, labels=[group] if group else [])
    values = np.column_stack([columns[name].values for name in counts])
    if values.max() <= 1:
        cause = "no count is above 1; density takes aggregated counts, not individuals"
        columns.fail(counts[0], None, cause)
    plane, x, y = place_rows(columns, coordinates, unit)
    radii = _read_radii(columns, radius, unit) / plane.metres
    rows, groups, notes = np.arange(len(columns)), tuple(counts), []
    if group is not None:
        groups = columns[group].levels or ()
        rows, values, absent = _widen(columns, group, np.column_stack([x, y, radii]), values[:, 0])
        if absent:
            notes.append(f"A group with no row at a point counts as zero there ({absent:,} such pairs).")
    if len(groups) > MAX_GROUPS:
        raise InputError(
            f"{table.source}: {len(groups):,} groups are too many to map; the limit is {MAX_GROUPS}"
        )
    return Circles(
        plane, x[rows], y[rows], radii[rows], groups, values, columns, coordinates, rows, tuple(notes)
    )


def _read_radii(columns: Columns, radius: str | float, unit: str) -> Floats:
    """Return metres."""
    radii = columns[radius].values if isinstance(radius, str) else np.full(len(columns), radius)
    most = MAX_RADIUS / METRES[unit]
    invalid = ~((radii > 0) & (radii <= most))
    if invalid.any():
        row = int(invalid.argmax())
        cause = f"a radius must be above 0 and at most {most:,.0f} {unit}, not {radii[row]:g}"
        if isinstance(radius, str):
            columns.fail(radius, row, cause)
        raise InputError(f"--radius: {cause}")
    return radii * METRES[unit]


def _widen(columns: Columns, group: str, circles: Floats, counts: Floats) -> tuple[Ints, Floats, int]:
    """Return each circle's first row, its counts by group, and how many of those have no row."""
    if columns.dropped:
        row = np.setdiff1d(np.arange(len(columns.table)), columns.rows)[0]
        raise InputError(
            f"{columns.table.source}, {columns.table.place(row)}: the row is incomplete; with --group, "
            "leaving it out would read as a count of zero, so complete it or remove all rows of its point"
        )
    _, first, circle = np.unique(circles, axis=0, return_index=True, return_inverse=True)
    levels, codes = columns[group].levels or (), columns[group].codes
    slots = circle.ravel() * len(levels) + codes
    repeats = np.setdiff1d(np.arange(len(slots)), np.unique(slots, return_index=True)[1])
    if len(repeats):
        row = repeats[0]
        earlier = columns.table.place(int(np.argmax(slots == slots[row])))
        columns.fail(group, row, f"{levels[codes[row]]!r} was already counted in this circle, on {earlier}")
    wide = np.zeros((len(first), len(levels)))
    wide.flat[slots] = counts
    order = np.argsort(first)
    return first[order], wide[order], wide.size - len(slots)
