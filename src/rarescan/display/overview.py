"""What a result shows of itself, and the HTML of that for a notebook."""

from collections.abc import Sequence
from typing import NamedTuple

from rarescan.display.text import TextTable, counted, printable

MOST_ROWS = 20
"""Of a table, and of the notes or the warnings."""
MOST_SECTIONS = 6
_LONGEST_CELL = 80
_LONGEST_SENTENCE = 600

# Styles are inline, because notebooks strip style sheets from output that they do not trust.
# No text or background colour is set, so that dark themes work.
_WARNING_STYLE = "border-left:3px solid #d55e00;padding-left:.6em"


class Overview(NamedTuple):
    """Plain text throughout. Whatever renders it must escape it."""

    title: str
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sections: Sequence[TextTable | str] = ()
    """Tables, and lines of prose between them."""


def overview_html(overview: Overview) -> str:
    """Return a fragment of HTML whose size is bounded, however large the result."""
    parts = [f"<strong>{_escape(overview.title, _LONGEST_SENTENCE)}</strong>"]
    parts += _sentences(overview.notes, "note")
    parts += _sentences(overview.warnings, "warning", _WARNING_STYLE)
    for section in overview.sections[:MOST_SECTIONS]:
        if isinstance(section, str):
            parts += _sentences(section.splitlines(), "line")
        else:
            parts += _table(section)
    parts += _omitted(len(overview.sections) - MOST_SECTIONS, "table")
    # These classes stop MathJax, versions 2 and 3, from reading names between dollar signs as TeX.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _sentences(sentences: Sequence[str], noun: str, style: str = "") -> list[str]:
    start = f'<div style="{style}">' if style else "<div>"
    parts = [f"{start}{_escape(sentence, _LONGEST_SENTENCE)}</div>" for sentence in sentences[:MOST_ROWS]]
    return parts + _omitted(len(sentences) - MOST_ROWS, noun)


def _table(table: TextTable) -> list[str]:
    def row_html(tag: str, cells: Sequence[str]) -> str:
        html = ""
        for column, cell in zip(table.columns, cells, strict=True):
            side = "right" if column.numeric else "left"
            html += f'<{tag} style="text-align:{side}">{_escape(cell, _LONGEST_CELL)}</{tag}>'
        return f"<tr>{html}</tr>"

    rows = table.rows
    return [
        f'<div style="margin-top:.8em"><em>{_escape(table.caption, _LONGEST_SENTENCE)}</em></div>',
        '<table style="margin-left:0" cellpadding="4">',
        f"<thead>{row_html('th', [column.heading for column in table.columns])}</thead>",
        "<tbody>",
        *(row_html("td", row) for row in rows[:MOST_ROWS]),
        "</tbody></table>",
        *_omitted(len(rows) - MOST_ROWS, "row"),
    ]


def _omitted(count: int, noun: str) -> list[str]:
    if count <= 0:
        return []
    return [f"<div>&hellip; and {counted(count, f'more {noun}')}: see <code>print(result)</code></div>"]


def _escape(text: str, limit: int) -> str:
    from html import escape  # Its table of entities would add to the start-up of every scan.

    return escape(printable(text, limit))
