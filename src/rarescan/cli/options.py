"""Flags that several commands share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import click

from rarescan.checks import parse_numbers
from rarescan.errors import InputError
from rarescan.io.tables.options import TableOptions

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

force = click.option("--force", is_flag=True, help="Overwrite existing output files.")
seed = click.option("--seed", default=0, show_default=True, help="Seed of all random numbers.")
threads = click.option("--threads", type=int, show_default="all available", help="Number of CPU threads.")


def whole_number(text: str) -> int:
    """The type of a flag that accepts 1e9 too."""
    number = float(text)
    if not number.is_integer():
        raise ValueError(f"{text!r} is not a whole number")
    return int(number)


def together(*decorators: Decorator) -> Decorator:
    """Return one decorator that adds the flags in the order given."""

    def add_flags(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return add_flags


def names(*flags: str, **settings: Any) -> Decorator:
    """Return a flag that takes names joined by commas, may be repeated, and gives a list."""

    def split(_context: click.Context, _flag: click.Parameter, given: tuple[str, ...]) -> list[str]:
        return [name.strip() for text in given for name in text.split(",") if name.strip()]

    return click.option(*flags, multiple=True, callback=split, **settings)


def numbers(flag: str, *, allow_na: bool = False, **settings: Any) -> Decorator:
    """Return a flag that takes numbers joined by commas, and gives a list."""

    def parse(context: click.Context, _flag: click.Parameter, given: object) -> list[float] | None:
        if given is None:
            return None
        try:
            parsed = parse_numbers(flag, given, allow_na=allow_na)
        except InputError as error:
            raise click.UsageError(str(error), context) from None
        if not parsed and given != ():
            raise click.UsageError(f"{flag} needs at least one number", context)
        return parsed

    return click.option(flag, callback=parse, **settings)


def tables(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add a flag for each field of `TableOptions`, and pass them on as `table_options`."""
    fields = dataclasses.fields(TableOptions)

    @functools.wraps(command)
    def gathered(**settings: Any) -> Any:
        table_options = TableOptions(**{field.name: settings.pop(field.name) for field in fields})
        return command(table_options=table_options, **settings)

    flags = [
        click.option(
            f"--{field.name.replace('_', '-')}",
            multiple=field.default == (),
            type=int if field.metadata["metavar"] == "N" else str,
            **field.metadata,
        )
        for field in fields
    ]
    return together(*flags)(gathered)
