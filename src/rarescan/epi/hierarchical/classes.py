"""Which exposures belong to which class."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from rarescan.epi.checks import as_names
from rarescan.errors import InputError
from rarescan.io.tables.reader import TableSource, read_table

Classes: TypeAlias = "Mapping[str, Sequence[str]] | TableSource"


def read_classes(classes: Classes) -> dict[str, list[str]]:
    """Return each class's exposures, from a mapping or from a table with the columns `exposure` and `class`."""
    if isinstance(classes, Mapping):
        members = {str(name): as_names(exposures) for name, exposures in classes.items()}
    else:
        table = read_table(classes, frame_name="the table of classes")
        exposures, names = table.column("exposure"), table.column("class")
        members = {}
        for row, (exposure, name) in enumerate(zip(exposures.text, names.text, strict=True)):
            for column in (exposures, names):
                if not column.text[row]:
                    column.fail(row, "the cell is empty")
            if name.casefold() in ("na", "n/a", "nan"):
                names.fail(row, f"{exposure} has no class; give it one of its own, or make it a covariate")
            if (first := exposures.text.index(exposure)) < row:
                exposures.fail(row, f"{exposure} is on {table.place(first)} too; an exposure has one class")
            members.setdefault(name, []).append(exposure)

    if not members:
        raise InputError("no exposures: give --class NAME=A,B,C for each class, or --classes FILE")
    class_of: dict[str, str] = {}
    for name, listed in members.items():
        if not listed:
            raise InputError(f"class {name} has no exposures")
        for exposure in listed:
            if exposure in class_of:
                raise InputError(
                    f"{exposure} is listed twice, in class {class_of[exposure]} and in class {name}"
                )
            class_of[exposure] = name
    return members
