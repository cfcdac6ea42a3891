"""Values as text, and tables of such text in aligned columns."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class TextColumn(NamedTuple):
    """A column whose cells are already formatted. Numbers are aligned to the right."""

    heading: str
    cells: Sequence[str]
    numeric: bool = False


class TextTable(NamedTuple):
    """Columns of equal length, which can be shown in a terminal or as HTML."""

    columns: Sequence[TextColumn]
    caption: str = ""

    @classmethod
    def from_rows(
        cls, headings: Sequence[str], rows: Sequence[Sequence[str]], caption: str = ""
    ) -> "TextTable":
        """Make a table whose columns are all aligned to the left."""
        columns = [
            TextColumn(heading, [row[index] for row in rows]) for index, heading in enumerate(headings)
        ]
        return cls(columns, caption)

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    def text(self, indent: str = "") -> str:
        """Return the caption, the headings and the rows, with two spaces between columns."""
        padded = []
        for column in self.columns:
            cells = [column.heading, *column.cells]
            width = max(map(len, cells))
            padded.append([cell.rjust(width) if column.numeric else cell.ljust(width) for cell in cells])
        body = "\n".join(indent + "  ".join(line).rstrip() for line in zip(*padded, strict=True))
        return f"{indent}{self.caption}\n{body}" if self.caption else body


def printable(value: object, limit: int = 60) -> str:
    """Return at most `limit` characters, all of which can be printed and drawn."""
    text = str(value)
    if len(text) > limit:
        text = text[: limit - 1] + "\N{HORIZONTAL ELLIPSIS}"
    return "".join(letter if letter.isprintable() else "\N{REPLACEMENT CHARACTER}" for letter in text)


def counted(count: int, noun: str) -> str:
    """Return `1 trait` or `1,000 traits`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def format_p(neg_log10_p: float) -> str:
    """Write a p-value to three digits, however small."""
    if neg_log10_p < 300:
        return f"{10**-neg_log10_p:.3g}"
    exponent = math.ceil(neg_log10_p)
    return f"{min(10 ** (exponent - neg_log10_p), 9.99):.3g}e-{exponent}"
