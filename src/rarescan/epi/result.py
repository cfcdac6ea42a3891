"""What every epidemiologic estimator returns."""

import math
import os
import textwrap
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from rarescan.display.overview import Overview
from rarescan.display.result import TableResult
from rarescan.display.text import TextColumn, TextTable, counted, printable
from rarescan.errors import InputError
from rarescan.io.atomic import atomic_output, refuse_overwrite
from rarescan.keywords import public

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGE_FORMATS = ("png", "pdf", "svg")
_WIDTH = 100
_NOT_CONVERGED = "THE FIT DID NOT CONVERGE: see the warnings before using any number."

Section = TextTable | str
"""A block of a summary: a table, or lines of prose."""


class Row(NamedTuple):
    """One line of the tidy table. A ratio is given as a ratio, with `se` on the log scale.

    `scale` is words such as `odds ratio` or `risk difference`. Plots put a scale that ends in `ratio` on a log axis.
    """

    term: str
    estimate: float
    se: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p: float = math.nan
    scale: str = ""


def wald_row(
    term: str, estimate: float, se: float, scale: str, *, level: float = 0.95, log: bool = False
) -> Row:
    """Return a normal interval and the test of zero. With `log`, `estimate` is a log ratio, shown as a ratio."""
    half_width = NormalDist().inv_cdf((1 + level) / 2) * se
    p = math.erfc(abs(estimate) / se / math.sqrt(2)) if se > 0 else math.nan
    values = [estimate, estimate - half_width, estimate + half_width]
    if log:
        values = [math.inf if value > 709 else math.exp(value) for value in values]
    return Row(term, values[0], se, values[1], values[2], p, scale)


def tidy_table(rows: Iterable[Row]) -> pd.DataFrame:
    """Return the columns `term estimate se lower upper p scale`. A method may append its own."""
    return pd.DataFrame(list(rows), columns=list(Row._fields))


def format_number(value: float) -> str:
    """Four significant digits, and nothing for NaN."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def text_table(table: pd.DataFrame, caption: str = "", *, numeric: Collection[str] = ()) -> TextTable:
    """Format a table's cells, leaving out empty columns. `numeric` names columns of numbers held as text."""
    columns = []
    for name, values in table.items():
        cells = [_format_cell(value) for value in values]
        if any(cells):
            is_numeric = name in numeric or pd.api.types.is_numeric_dtype(values)
            columns.append(TextColumn(str(name), cells, is_numeric))
    return TextTable(columns, caption)


def _format_cell(value: object) -> str:
    if pd.isna(value):
        return ""
    return format_number(value) if isinstance(value, float) else str(value)


def check_outputs(
    table: str | os.PathLike[str] | None, plot: str | os.PathLike[str] | None, force: bool
) -> None:
    """Refuse, before any long fit, names that could not be written."""
    if plot is not None and Path(plot).suffix[1:].lower() not in _IMAGE_FORMATS:
        raise InputError(f"cannot write {plot}: a plot's name must end in .{', .'.join(_IMAGE_FORMATS)}")
    if table is not None and Path(table).suffix.lower() in (".csv", ".xlsx", ".gz", ".parquet"):
        raise InputError(f"cannot write {table}: the table is tab-separated text, so end its name in .tsv")
    if table is not None and plot is not None and Path(table).resolve() == Path(plot).resolve():
        raise InputError(f"cannot write both the table and the plot to {table}")
    refuse_overwrite([path for path in (table, plot) if path is not None], force)


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], *, force: bool) -> None:
    check_outputs(path, None, force)
    with atomic_output(path) as temporary:
        table.to_csv(temporary, sep="\t", index=False, na_rep="NA", float_format="%.10g", lineterminator="\n")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EpiResult(TableResult):
    """An estimator's tidy table, as a mapping from the name of a column to the column.

    `print(result)` gives the summary, with the notes and warnings that a reader needs to judge the numbers.
    `forest_plot` and `write_report` take it as it is.

    Attributes
    ----------
    title
        What was estimated.
    table
        The columns `term estimate se lower upper p scale`, and any that the method adds. It is an attribute
        here and a method of a scan's result; `to_frame()` works on both.
    level
        Coverage of the intervals.
    converged
        If false, a warning gives the cause.
    notes
        Sentences on the data and the model.
    warnings
        Sentences on what may make the numbers mislead.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.fit_risk_ratio("cohort.pheno.tsv", outcome="disease", covariates=["age"])
    >>> list(result)[:5]
    ['term', 'estimate', 'se', 'lower', 'upper']
    >>> figure = result.plot("ratios.png")
    """

    # A method subclasses this with the same dataclass flags, and may override `_sections`, `_draw_forest`
    # and `_draw`.

    title: str
    table: pd.DataFrame
    level: float = 0.95
    converged: bool = True
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def summary(self) -> str:
        """Return the title, notes, tables and warnings as text."""
        heading = [self.title, *self.notes]
        if not self.converged:
            heading.insert(1, _NOT_CONVERGED)
        sections = [each if isinstance(each, str) else each.text() for each in self._sections()]
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n\n".join(block for block in [_wrap(heading), *sections, _wrap(warnings)] if block)

    def overview(self) -> Overview:
        """Return the parts of the summary, for a notebook or the report."""
        warnings = self.warnings if self.converged else (_NOT_CONVERGED, *self.warnings)
        return Overview(self.title, self.notes, warnings, self._sections())

    @public()
    def write(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write `table` as tab-separated text, with NA for what is undefined."""
        write_table(self.table, path, force=force)

    @public()
    def plot(self, path: str | os.PathLike[str] | None = None, *, force: bool = False) -> "Figure":
        """Return the method's figure, and write it as PNG, PDF or SVG if `path` is given."""
        return self._figure(self._draw, path, force)

    @public()
    def forest_plot(self, path: str | os.PathLike[str] | None = None, *, force: bool = False) -> "Figure":
        """Return a forest plot of the estimates, and write it as PNG, PDF or SVG if `path` is given."""
        return self._figure(self._draw_forest, path, force)

    def _figure(
        self, draw: Callable[["Figure"], None], path: str | os.PathLike[str] | None, force: bool
    ) -> "Figure":
        from rarescan.display.figure import NotebookFigure

        check_outputs(None, path, force)
        figure = NotebookFigure(figsize=(7, 4.5), dpi=150, layout="constrained")
        draw(figure)
        title = self.title + ("" if self.converged else " (DID NOT CONVERGE)")
        figure.suptitle(textwrap.fill(title, int(11 * figure.get_figwidth())), parse_math=False, fontsize=11)
        if path is not None:
            with atomic_output(path) as temporary:
                figure.savefig(temporary, format=Path(path).suffix[1:].lower())
        return figure

    def _headline(self) -> str:
        facts = [counted(len(self.table), "row")]
        if not self.converged:
            facts.append("DID NOT CONVERGE")
        if self.warnings:
            facts.append(counted(len(self.warnings), "warning"))
        return f"{printable(self.title, 100)}: {', '.join(facts)}"

    def _column_names(self) -> list[str]:
        return list(self.table.columns)

    def _read_columns(self, columns: list[str]) -> pd.DataFrame:
        return self.table[columns].copy()

    def _sections(self) -> list[Section]:
        """Return the blocks between the notes and the warnings."""
        return [text_table(self.table, f"Estimates with {100 * self.level:g}% intervals")]

    def _draw(self, figure: "Figure") -> None:
        """Fill an empty figure. Pass `parse_math=False` with any text that holds a user's names."""
        self._draw_forest(figure)

    def _draw_forest(self, figure: "Figure") -> None:
        from rarescan.epi.forest import draw_panels

        draw_panels(figure, self.table[self.table["term"] != "(Intercept)"])


def _wrap(sentences: Sequence[str]) -> str:
    return "\n".join(
        textwrap.fill(each, _WIDTH, subsequent_indent="  ", break_on_hyphens=False) for each in sentences
    )
