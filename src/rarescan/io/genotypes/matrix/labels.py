"""The names of a matrix's samples and variants, checked."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from rarescan.array_types import Flags, Ints
from rarescan.errors import InputError
from rarescan.io.genotypes.block import Sites
from rarescan.io.genotypes.limits import MAX_SAMPLES
from rarescan.io.genotypes.region import Region
from rarescan.io.tables.grid import cell_text
from rarescan.io.tables.names import examples, name_key

if TYPE_CHECKING:
    import pandas as pd

_REQUIRED_COLUMNS = ("chrom", "pos", "ref", "alt")
_UNKNOWN_CONTIG = "0"
"""As in PLINK."""


def sample_ids(given: Any) -> list[str]:
    """Return IDs as text, spelled as those of a phenotype DataFrame are."""
    unordered = isinstance(given, Set | Mapping)
    if unordered or isinstance(given, str | bytes | os.PathLike) or not isinstance(given, Iterable):
        _fail(f"samples must list the ID of each row in order, and is of type {type(given).__name__}")
    values = np.asarray(given if hasattr(given, "__array__") else list(given), object)
    if values.ndim != 1 or any(isinstance(value, tuple | list) for value in values):
        _fail("samples must have one ID for each row, and no more; give the IIDs alone")
    if len(values) > MAX_SAMPLES:
        _fail(f"there are more samples than the limit of {MAX_SAMPLES:,}")
    ids = _texts(values)
    if "" in ids:
        _fail(f"samples[{ids.index('')}] is empty or missing")
    if len(set(ids)) < len(ids):
        name, times = Counter(ids).most_common(1)[0]
        _fail(f"duplicate sample ID {name!r} appears {times} times")
    return ids


def frame_labels(matrix: Any) -> tuple["pd.Index | None", "pd.Index | None"]:
    """Return a DataFrame's index and column names. pandas' default numbering names nothing."""
    if not hasattr(matrix, "iloc"):
        return None, None
    import pandas as pd

    rows, columns = (
        None if isinstance(labels, pd.RangeIndex) and labels.name is None else labels
        for labels in matrix.axes
    )
    return rows, columns


def check_same_order(labels: "pd.Index", names: list[str], axis: str, argument: str) -> None:
    """Refuse a DataFrame that has some of `names` as labels, but in other places: it would be misread."""
    known = set(names)
    # Row numbers that are left over from a filter may equal numeric IDs by accident.
    texts = _texts(labels)
    if labels.dtype.kind in "iu" and set(texts) != known:
        return
    for place, (label, name) in enumerate(zip(texts, names, strict=True)):
        if label != name and label in known:
            _fail(
                f"the DataFrame's {axis} are not in the order of {argument}: "
                f"at place {place} it has {label!r}, not {name!r}"
            )


@dataclass(frozen=True)
class Variants:
    """The names of a matrix's columns, and their places for a region to select from."""

    sites: Sites
    contigs: list[str]
    """In order of first appearance."""
    contig_indices: Ints
    positions: Ints

    def __len__(self) -> int:
        return len(self.sites)

    @classmethod
    def from_table(cls, table: Any) -> Self:
        columns = _variant_columns(table)
        contigs = _field(columns["chrom"], "chrom")
        ids = _field(columns["id"], "id", default=".") if "id" in columns else ["."] * len(contigs)
        refs, alts = (_alleles(columns[name], name) for name in ("ref", "alt"))
        return cls._from_fields(contigs, _positions(columns["pos"]), ids, refs, alts)

    @classmethod
    def numbered(cls, count: int, labels: "pd.Index | None") -> Self:
        """Name variants of which only the order is known, and perhaps an ID."""
        numbers = range(1, count + 1)
        ids = [f"v{number}" for number in numbers] if labels is None else _field(labels, "id", default=".")
        alleles = ["."] * count
        return cls._from_fields([_UNKNOWN_CONTIG] * count, np.arange(1, count + 1), ids, alleles, alleles)

    @classmethod
    def _from_fields(
        cls, contigs: list[str], positions: Ints, ids: list[str], refs: list[str], alts: list[str]
    ) -> Self:
        fields = zip(contigs, map(str, positions.tolist()), ids, refs, alts, strict=True)
        names = ["\t".join(row).encode(errors="backslashreplace") for row in fields]
        offsets = np.cumsum([0, *map(len, names)], dtype=np.int64)
        sites = Sites(np.frombuffer(bytearray().join(names), np.uint8), offsets)
        index_of = {contig: index for index, contig in enumerate(dict.fromkeys(contigs))}
        contig_indices = np.array([index_of[contig] for contig in contigs], np.int64)
        return cls(sites, list(index_of), contig_indices, positions)

    def ids(self) -> list[str]:
        return [name.split(b"\t")[2].decode() for name in self.sites.names()]

    def in_region(self, region: Region) -> Flags:
        on_contig = np.array([region.is_on(contig) for contig in self.contigs])[self.contig_indices]
        return on_contig & (region.start <= self.positions) & (self.positions <= region.end)


def _variant_columns(table: Any) -> dict[str, "pd.Series"]:
    """Find the columns, whatever their capitals. A named index counts as a column."""
    import pandas as pd

    if not isinstance(table, pd.DataFrame | Mapping):
        _fail(
            "variants must be a DataFrame with the columns chrom, pos, ref and alt, "
            f"and is of type {type(table).__name__}"
        )
    try:
        frame = pd.DataFrame(dict(table)) if isinstance(table, Mapping) else table
    except (ValueError, TypeError) as error:
        _fail(f"variants is not a table: {error}")
    frame = frame.reset_index([name for name in frame.index.names if name is not None and name not in frame])
    names = list(map(str, frame.columns))
    columns = {}
    for wanted in (*_REQUIRED_COLUMNS, "id"):
        places = [place for place, name in enumerate(names) if name_key(name) == wanted]
        if len(places) > 1:
            _fail(f"variants has {len(places)} columns named {wanted}")
        if places:
            columns[wanted] = frame.iloc[:, places[0]]
    if absent := [name for name in _REQUIRED_COLUMNS if name not in columns]:
        _fail(f"variants has no column {' or '.join(absent)}; it has {examples(names, 10)}")
    return columns


def _texts(values: Any) -> list[str]:
    """Return each value as trimmed text, which is empty for a missing one."""
    cells = values.tolist()
    if not all(type(cell) is str for cell in cells):
        import pandas as pd

        missing = pd.isna(np.fromiter(cells, object, len(cells))).tolist()
        cells = ["" if absent else cell_text(cell) for cell, absent in zip(cells, missing, strict=True)]
    return list(map(str.strip, cells))


def _field(column: Any, name: str, default: str = "") -> list[str]:
    """Return a column as text that can stand in a table of results."""
    cells = [cell or default for cell in _texts(column)]
    if "" in cells:
        advice = "; write '.' for no allele" if name in ("ref", "alt") else ""
        _fail_at(cells.index(""), f"{name} is empty or missing{advice}")
    if not "".join(cells).isprintable():
        row = next(row for row, cell in enumerate(cells) if not cell.isprintable())
        _fail_at(
            row, f"{name} {examples([cells[row]])} holds a tab, a line break or another unprintable character"
        )
    return cells


def _alleles(column: "pd.Series", name: str) -> list[str]:
    cells = _field(column, name)
    for row, (value, cell) in enumerate(zip(column.tolist(), cells, strict=True)):
        if "," in cell or not isinstance(value, str | bytes):
            _fail_at(
                row, f"{name} {examples([cell])} is not one allele; give each ALT its own column and row"
            )
    return cells


def _positions(column: "pd.Series") -> Ints:
    import pandas as pd

    values = column if column.dtype.kind in "iuf" else pd.Series(_texts(column), dtype=object)
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    valid = (numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers))
    if not valid.all():
        row = int(np.argmin(valid))
        _fail_at(row, f"pos {examples([str(column.iloc[row])])} is not a whole number from 0 up")
    return numbers.astype(np.int64)


def _fail_at(row: int, cause: str) -> NoReturn:
    _fail(f"variants.iloc[{row}]: {cause}")


def _fail(cause: str) -> NoReturn:
    raise InputError(f"GenotypeMatrix: {cause}") from None
