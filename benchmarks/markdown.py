"""Markdown tables for the docs. Rows are printed as they come, because a benchmark can take hours."""

from collections.abc import Iterable, Sequence


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*headings: str) -> None:
    print_row(*headings)
    print_row(*("---" for _ in headings))


def print_rows(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a whole table, after a blank line."""
    print()
    print_header(*headings)
    for row in rows:
        print_row(*row)
