"""The page's tables of results, as plain text that the template escapes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from rarescan.display.text import TextTable, format_p, printable
from rarescan.report.digest import Digest
from rarescan.report.distribution import FEWEST_TESTS, Distribution
from rarescan.report.manhattan import chromosome_key, passes
from rarescan.report.qq import Band
from rarescan.report.rarest import Rarest
from rarescan.report.source import TEXT_COLUMNS

_LEVELS = (0.01, 0.001)
MISSING = "\N{EN DASH}"


class Cell(NamedTuple):
    text: str
    order: float | None = None
    """What a sortable table sorts by, if not by the text."""
    anchor: str = ""
    """The ID of the section that the cell links to."""


class Row(NamedTuple):
    cells: Sequence[Cell]
    style: str = ""


@dataclass(frozen=True)
class Table:
    caption: str
    columns: Sequence[tuple[str, bool]]
    """Each heading, and whether the column holds numbers. Headings may repeat."""
    rows: Sequence[Row]
    sortable: bool = False


def text_row(*texts: str, style: str = "") -> Row:
    return Row([Cell(text) for text in texts], style)


def page_table(table: TextTable) -> Table:
    """Convert a table of a result's summary."""
    columns = [(printable(column.heading, 200), column.numeric) for column in table.columns]
    rows = [text_row(*(printable(cell, 200) for cell in row)) for row in table.rows]
    return Table(printable(table.caption, 300), columns, rows)


def hits_table(hits: pd.DataFrame, threshold: float) -> Table:
    """List the top hits under the result file's own column names, leaving out empty columns."""
    columns: dict[str, list[Cell]] = {}
    numeric = {}
    for name in hits.columns:
        if name == "chrom":
            heading, cells = "variant" if "ref" in hits else "position", _site_cells(hits)
        elif name in ("pos", "ref", "alt"):
            continue
        else:
            heading, cells = name.removeprefix("neg_log10_"), [_cell(name, value) for value in hits[name]]
        if any(cell.text != MISSING for cell in cells):
            columns[heading], numeric[heading] = cells, name not in TEXT_COLUMNS
    passing = passes(hits["neg_log10_p"].to_numpy(), threshold)
    rows = [Row(cells, "hit" if hit else "") for hit, *cells in zip(passing, *columns.values(), strict=True)]
    return Table("", list(numeric.items()), rows, sortable=True)


def _site_cells(hits: pd.DataFrame) -> list[Cell]:
    sites = [(chromosome_key(str(chrom)), pos) for chrom, pos in zip(hits["chrom"], hits["pos"], strict=True)]
    ranks = {site: rank for rank, site in enumerate(sorted(sites))}
    cells = []
    for site, hit in zip(sites, hits.to_dict("records"), strict=True):
        alleles = [printable(hit[name], 13) for name in ("ref", "alt") if name in hit]
        cells.append(Cell(":".join([printable(hit["chrom"]), f"{hit['pos']:.0f}", *alleles]), ranks[site]))
    return cells


def _cell(name: str, value: Any) -> Cell:
    if name in TEXT_COLUMNS:
        absent = (
            pd.isna(value)
            or value in ("", ".")
            or (value == "NA" and name not in ("id", "gene", "mask", "trait"))
        )
        return Cell(MISSING if absent else printable(value))
    if not math.isfinite(value):
        return Cell(MISSING)
    if name.startswith("neg_log10_p"):
        return Cell(format_p(value), -value)
    is_count = name.partition("_")[0] in ("n", "mac")
    return Cell(f"{value:,.2f}".rstrip("0").rstrip(".") if is_count else f"{value:.3g}", value)


def inflation_table(digest: Digest) -> Table:
    """Give the inflation factor of each test and band, and say whether it means anything."""
    rows = []
    for title, bands in digest.tests.items():
        for band, tests in bands.items():
            if band.low < digest.reliable.low < band.high and _same_tests(bands, band, digest.reliable):
                continue
            caveat = inflation_caveat(tests, band, digest.reliable)
            if title.startswith("ACAT"):
                caveat = "no: uniform only in the tail"
            counts = [f"{tests.count_below(level):,} / {_expected(level * len(tests))}" for level in _LEVELS]
            texts = (
                title,
                band.name,
                f"{len(tests):,}",
                *counts,
                MISSING if math.isnan(inflation := tests.inflation()) else f"{inflation:.3f}",
                caveat or "yes",
            )
            rows.append(text_row(*texts, style="unreliable" if caveat else ""))
    numbers = [
        "p-values",
        *(f"p < {level}, observed / expected" for level in _LEVELS),
        "\N{GREEK SMALL LETTER LAMDA}",
    ]
    columns = [("Test", False), ("Band", False), *((heading, True) for heading in numbers)]
    return Table("", [*columns, ("Meaningful?", False)], rows)


def _same_tests(bands: Mapping[Band, Distribution], band: Band, other: Band) -> bool:
    return band.high == other.high and len(bands[band]) == len(bands.get(other, ()))


def inflation_caveat(tests: Distribution, band: Band, reliable: Band) -> str:
    """Say why a band's inflation factor should not be read, or return nothing."""
    if math.isnan(band.low):
        return "only if these variants are common"
    if band.low < reliable.low:
        return "no: too rare" if band.high <= reliable.low else f"only from MAC {reliable.low:,}"
    if len(tests) < FEWEST_TESTS:
        return f"roughly: under {FEWEST_TESTS:,} p-values"
    return "roughly: from a small sample" if tests.effective_size < FEWEST_TESTS else ""


def excess_table(classes: Sequence[Rarest]) -> Table:
    rows = [
        text_row(
            rarest.name,
            f"{tail.cut:.3g}",
            f"{100 * tail.null_share:.3g}%",
            f"{tail.observed:,}",
            _expected(tail.expected),
            f"{tail.observed / tail.expected:.2f}",
        )
        for rarest in classes
        for tail in rarest.excess()
    ]
    numbers = ("Statistic at least", "Share of the null", "Observed", "Expected", "Ratio")
    return Table("", [("Variants", False), *((heading, True) for heading in numbers)], rows)


def _expected(count: float) -> str:
    if count >= 100:
        return f"{count:,.0f}"
    return f"{count:.1f}" if count >= 1 else f"{count:.2g}"
