"""Markdown tables for the docs. Rows are printed as they come, because a benchmark can take hours."""


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*headings: str) -> None:
    print_row(*headings)
    print_row(*("---" for _ in headings))
