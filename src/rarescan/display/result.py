"""What the results of scans, meta-analyses and epidemiologic estimators have in common."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from rarescan.display.overview import Overview, overview_html
from rarescan.io.tables.names import suggest_name

if TYPE_CHECKING:
    import pandas as pd

Value = TypeVar("Value")


class Result(Mapping[str, Value]):
    """A read-only mapping with a one-line repr, a summary for `print`, and HTML for a notebook.

    A dataclass that derives from it must set `repr=False`.
    """

    # Mapping's own equality would read whole tables, and would make every result unhashable.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @abstractmethod
    def summary(self) -> str:
        """Return what the command prints."""

    @abstractmethod
    def overview(self) -> Overview:
        """Return the title, notes and small tables that a notebook shows, without reading any file."""

    @abstractmethod
    def to_frame(self, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """Return all rows as a new DataFrame, with all columns or with those named."""

    @abstractmethod
    def _headline(self) -> str:
        """Return the line that the repr shows after the class's name."""

    def __bool__(self) -> bool:
        """Be true even when empty, so that `if result` tells a result from None."""
        return True

    def __array__(self, dtype: object = None, copy: bool | None = None) -> np.ndarray:
        """Be one element of an array. NumPy would otherwise put the keys in the result's place."""
        return np.fromiter([self], object).reshape(())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._headline()}>"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return overview_html(self.overview())

    def _ipython_key_completions_(self) -> list[str]:
        return list(self)

    def _key_error(self, key: object, known: Iterable[str] | None = None) -> KeyError:
        error = KeyError(key)
        error.add_note(suggest_name(str(key), list(self if known is None else known)))
        return error


class TableResult(Result["pd.Series"]):
    """A result with one table. It maps the name of each column to a copy of that column."""

    @abstractmethod
    def _column_names(self) -> list[str]:
        """Return the table's header."""

    @abstractmethod
    def _read_columns(self, columns: list[str]) -> "pd.DataFrame":
        """Return a copy of columns that exist, in the order given."""

    def to_frame(self, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """Return all rows as a new DataFrame.

        Parameters
        ----------
        columns
            The columns to return; all by default. Of a result file, only these are kept in memory.

        Returns
        -------
        pandas.DataFrame
            A copy, which can be changed freely.
        """
        names = self._column_names()
        if columns is None:
            return self._read_columns(names)
        wanted = [columns] if isinstance(columns, str) else list(columns)
        for name in wanted:
            if name not in names:
                raise self._key_error(name)
        return self._read_columns(wanted)

    def __getitem__(self, column: str) -> "pd.Series":
        return self.to_frame([column])[column]

    def __contains__(self, column: object) -> bool:
        return column in self._column_names()

    def __iter__(self) -> Iterator[str]:
        return iter(self._column_names())

    def __len__(self) -> int:
        return len(self._column_names())


class GenomeResult(TableResult):
    """A table of tests along the genome: one trait's scan, or a meta-analysis."""

    path: Path | None
    """The result file, or None if the table is in memory."""
    record: dict[str, Any]
    """The content of the JSON file."""
