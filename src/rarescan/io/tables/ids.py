"""Finding a table's sample IDs and matching them to the genotypes'."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.errors import InputError
from rarescan.io.tables.names import ID_NAMES, examples, name_key
from rarescan.io.tables.reader import Table, TableColumn

logger = logging.getLogger("rarescan")

_LOW_OVERLAP = 0.9
_SEARCHED_COLUMNS = 50


@dataclass(frozen=True)
class Match:
    """Where each genotyped sample is in a table."""

    id_name: str
    rows: Ints
    """-1 for a sample that the table lacks."""

    @cached_property
    def found(self) -> Flags:
        return self.rows >= 0

    @cached_property
    def _absent(self) -> Ints:
        return np.flatnonzero(~self.found)

    def align(self, values: Floats) -> Floats:
        """Put a column in the genotypes' order, with NaN for absent samples."""
        aligned = np.asarray(values, np.float64).take(self.rows)
        aligned[self._absent] = np.nan
        return aligned


def match_samples(table: Table, samples: Sequence[str], genotypes_name: str) -> Match:
    """Match IDs as text, and report the overlap."""
    column = _id_column(table, samples, genotypes_name)
    ids = column.text
    match = Match(column.name, _find_rows(table, column, samples))

    matched = int(match.found.sum())
    counts = f"{matched:,} of its {len(ids):,} samples are among the {len(samples):,} of {genotypes_name}"
    if matched == min(len(ids), len(samples)) > 0:
        logger.info("%s: %s", table.source, counts)
        return match

    table_only = np.flatnonzero(np.bincount(match.rows[match.found], minlength=len(ids)) == 0)
    genotypes_only = [samples[index] for index in np.flatnonzero(~match.found).tolist()]
    if table.guessed_encoding and not "".join(genotypes_only).isascii():
        for row in table_only.tolist():
            if not ids[row].isascii():
                column.fail(row, f"{ids[row]!r} matches no sample when read as cp1252; give --encoding")
    unmatched = (
        f"column {column.name!r} has {examples([ids[row] for row in table_only[:4]])} "
        f"and {genotypes_name} has {examples(genotypes_only)}"
    )
    if not matched:
        raise InputError(
            f"{table.source}: no sample IDs match; {unmatched}; --id-column picks another column"
        )
    level = logging.WARNING if matched < _LOW_OVERLAP * min(len(ids), len(samples)) else logging.INFO
    logger.log(level, "%s: only %s; unmatched, %s", table.source, counts, unmatched)
    return match


def _find_rows(table: Table, column: TableColumn, samples: Sequence[str]) -> Ints:
    """Join on sorted hashes, which for a biobank takes half the time of a dict."""
    ids = column.text
    if ids == list(samples):  # The genotypes' IDs are all different, and none is empty.
        return np.arange(len(ids))
    id_hashes = _hashes(ids)
    id_order = id_hashes.argsort()
    sorted_hashes = id_hashes[id_order]
    if not all(ids) or (sorted_hashes[1:] == sorted_hashes[:-1]).any():
        row_of = _index_or_refuse(table, column)
        return np.array([row_of.get(sample, -1) for sample in samples], np.int64)
    sample_hashes = _hashes(samples)
    sample_order = sample_hashes.argsort()
    rows = np.empty(len(samples), np.int64)
    rows[sample_order] = id_order.take(sorted_hashes.searchsorted(sample_hashes[sample_order]), mode="clip")
    rows[np.array(ids, object)[rows] != np.array(samples, object)] = -1
    return rows


def _hashes(ids: Sequence[str]) -> Ints:
    return np.fromiter(map(hash, ids), np.int64, len(ids))


def _index_or_refuse(table: Table, column: TableColumn) -> dict[str, int]:
    """Return each ID's row, unless one is empty or repeated."""
    row_of: dict[str, int] = {}
    for row, sample in enumerate(column.text):
        if not sample:
            column.fail(row, "the sample ID is empty")
        if row_of.setdefault(sample, row) != row:
            column.fail(row, f"duplicate sample ID {sample!r}, first seen on {table.place(row_of[sample])}")
    return row_of


def _id_column(table: Table, samples: Sequence[str], genotypes_name: str) -> TableColumn:
    """Take `--id-column`, else IID, else the one column that holds the genotypes' IDs."""
    chosen = table.options.id_column
    # One flag serves both tables of a run, and only one of them may need it.
    if chosen is not None and (chosen in table or "IID" not in table):
        return table.column(chosen)
    if "IID" in table:
        if chosen is not None:
            logger.warning("%s has no column %r; sample IDs are taken from IID", table.source, chosen)
        return table.column("IID")

    wanted = set(samples)
    named = [position for position, name in enumerate(table.names) if name_key(name) in ID_NAMES]
    candidates = [column for column in map(table.column_at, named) if not wanted.isdisjoint(column.text)]
    if not candidates:
        # Whole numbers match by accident: a row counter or an age is no evidence of an ID.
        wanted = {sample for sample in wanted if not sample.isdigit()}
        searched = map(table.column_at, range(min(len(table.names), _SEARCHED_COLUMNS)))
        candidates = [column for column in searched if not wanted.isdisjoint(column.text)]
    if not candidates and named:
        return table.column_at(named[0])
    if not candidates:
        raise InputError(
            f"{table.source} has no column IID; name the column of sample IDs with --id-column (it has "
            f"{examples(table.names, 10)}, and {genotypes_name} has the samples {examples(samples)})"
        )
    column = candidates[0]
    if any(other.text != column.text for other in candidates[1:]):
        names = examples([other.name for other in candidates], 10)
        raise InputError(f"{table.source}: columns {names} all hold sample IDs; choose with --id-column")
    if column.name in wanted:
        raise InputError(f"{table.source} has no header: it starts with the sample {column.name!r}")
    logger.info("%s: sample IDs are taken from column %r", table.source, column.name)
    return column
