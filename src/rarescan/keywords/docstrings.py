"""The Parameters section of a NumPy-style docstring."""

import inspect
import re
from collections.abc import Sequence

_SECTION = re.compile(r"^Parameters\n-+\n(.*?)(?=\n\n\w[\w ]*\n-+\n|\Z)", re.DOTALL | re.MULTILINE)


def documented_parameters(docstring: str | None) -> dict[str, list[str]]:
    """Return each documented parameter, with its choices if it lists them as `name : {"a", "b"}`."""
    section = _SECTION.search(inspect.cleandoc(docstring or ""))
    parameters = {}
    for heading in re.findall(r"^\w.*", section[1] if section else "", re.MULTILINE):
        names, _, kind = heading.partition(" : ")
        for name in names.split(", "):
            parameters[name] = re.findall(r'"([^"]+)"', kind)
    return parameters


def describe_parameter(name: str, description: str, choices: Sequence[str]) -> str:
    listed = ", ".join(f'"{choice}"' for choice in choices)
    heading = f"{name} : {{{listed}}}" if choices else name
    return f"{heading}\n    {description}"


def with_parameters(docstring: str, entries: Sequence[str], order: Sequence[str]) -> str:
    """Add entries to the Parameters section, and put all of its entries in the order of the given names."""
    text = inspect.cleandoc(docstring)
    section = _SECTION.search(text)
    if section is None:
        return text
    places = {name: place for place, name in enumerate(order)}
    own = re.split(r"\n(?=\w)", section[1])
    merged = sorted([*own, *entries], key=lambda entry: places.get(re.split(r"\W", entry)[0], len(places)))
    return text[: section.start(1)] + "\n".join(merged) + text[section.end(1) :]
