"""The page's tables of results, as plain text that the template escapes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from rarescan.report.digest import Digest
from rarescan.report.distribution import Distribution
from rarescan.report.manhattan import chromosome_key, passes
from rarescan.report.qq import Band
from rarescan.report.rarest import Rarest
from rarescan.report.source import TEXT_COLUMNS
from rarescan.run.result import format_p

FEWEST_TESTS = 1000
"""With fewer, chance alone often moves the inflation factor by more than 0.1."""
_LEVELS = (0.01, 0.001)
_MISSING = "\N{EN DASH}"


class Cell(NamedTuple):
    text: str
    order: float | None = None
    """What a sortable table sorts by, if not by the text."""


class Row(NamedTuple):
    cells: Sequence[Cell]
    style: str = ""


@dataclass(frozen=True)
class Table:
    caption: str
    columns: Mapping[str, bool]
    """Each heading, and whether the column holds numbers."""
    rows: Sequence[Row]
    sortable: bool = False


def plain(value: object, limit: int = 60) -> str:
    """Return text that can be printed and drawn, and that cannot swell the page."""
    text = str(value)
    text = text if len(text) <= limit else text[: limit - 1] + "\N{HORIZONTAL ELLIPSIS}"
    return "".join(each if each.isprintable() else "\N{REPLACEMENT CHARACTER}" for each in text)


def text_row(*texts: str, style: str = "") -> Row:
    return Row([Cell(text) for text in texts], style)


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
        if any(cell.text != _MISSING for cell in cells):
            columns[heading], numeric[heading] = cells, name not in TEXT_COLUMNS
    passing = passes(hits["neg_log10_p"].to_numpy(), threshold)
    rows = [Row(cells, "hit" if hit else "") for hit, *cells in zip(passing, *columns.values(), strict=True)]
    return Table("", numeric, rows, sortable=True)


def _site_cells(hits: pd.DataFrame) -> list[Cell]:
    sites = [(chromosome_key(str(chrom)), pos) for chrom, pos in zip(hits["chrom"], hits["pos"], strict=True)]
    ranks = {site: rank for rank, site in enumerate(sorted(sites))}
    cells = []
    for site, hit in zip(sites, hits.to_dict("records"), strict=True):
        alleles = [plain(hit[name], 13) for name in ("ref", "alt") if name in hit]
        cells.append(Cell(":".join([plain(hit["chrom"]), f"{hit['pos']:.0f}", *alleles]), ranks[site]))
    return cells


def _cell(name: str, value: Any) -> Cell:
    if name in TEXT_COLUMNS:
        absent = (
            pd.isna(value) or value in ("", ".") or (value == "NA" and name not in ("id", "gene", "mask"))
        )
        return Cell(_MISSING if absent else plain(value))
    if not math.isfinite(value):
        return Cell(_MISSING)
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
            doubt = doubt_about(tests, band, digest.reliable)
            if title.startswith("ACAT"):
                doubt = "no: uniform only in the tail"
            counts = [f"{tests.count_below(level):,} / {_expected(level * len(tests))}" for level in _LEVELS]
            texts = (title, band.name, f"{len(tests):,}", *counts, f"{tests.inflation():.3f}", doubt or "yes")
            rows.append(text_row(*texts, style="doubtful" if doubt else ""))
    columns = {"Test": False, "Band": False, "p-values": True}
    columns |= {f"p < {level}, observed / expected": True for level in _LEVELS}
    return Table("", columns | {"\N{GREEK SMALL LETTER LAMDA}": True, "Meaningful?": False}, rows)


def _same_tests(bands: Mapping[Band, Distribution], band: Band, other: Band) -> bool:
    return band.high == other.high and len(bands[band]) == len(bands.get(other, ()))


def doubt_about(tests: Distribution, band: Band, reliable: Band) -> str:
    """Say why a band's inflation factor should not be read, or return nothing."""
    if math.isnan(band.low):
        return "only if these variants are common"
    if band.low < reliable.low:
        return "no: too rare" if band.high <= reliable.low else f"only from MAC {reliable.low:,}"
    return f"roughly: under {FEWEST_TESTS:,} p-values" if len(tests) < FEWEST_TESTS else ""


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
    return Table("", {"Variants": False} | dict.fromkeys(numbers, True), rows)


def _expected(count: float) -> str:
    return f"{count:,.0f}" if count >= 100 else f"{count:.1f}" if count >= 1 else f"{count:.2g}"
