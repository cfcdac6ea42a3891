"""Reading a model file: the baseline's values, and the scenarios that change them."""

import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Ints
from rarescan.epi.network.schema import FORMAT, KEYS, MAX_PEOPLE, SCENARIO_SECTIONS, STATUSES, quote
from rarescan.errors import InputError
from rarescan.io.atomic import atomic_output, refuse_overwrite
from rarescan.io.tables.names import suggest_name
from rarescan.keywords import public

BASELINE = "baseline"
_LARGEST_FILE = 10**7


@dataclass(frozen=True)
class Scenario:
    changes: Mapping[str, Any] = field(default_factory=dict)
    parts: tuple[str, ...] = ()
    """The scenarios that it combines."""


@dataclass(frozen=True)
class NetworkModel:
    source: str
    values: Mapping[str, Any]
    """By dotted key."""
    scenarios: Mapping[str, Scenario]

    def __getitem__(self, key: str) -> Any:
        return self.values[key]

    def by_status(self, key: str) -> NDArray[Any]:
        return np.array([self.values.get(f"{key}.{status}", 0) for status in STATUSES])

    def changed(self, changes: Mapping[str, Any]) -> "NetworkModel":
        return replace(self, values={**self.values, **changes})

    def fail(self, key: str, cause: str) -> NoReturn:
        raise InputError(f"{self.source}, {key}: {cause}")

    @property
    def sizes(self) -> Ints:
        """People of each perceived status at the start."""
        return self.by_status("population.uninfected") + self.by_status("population.infected")

    @property
    def steps(self) -> int:
        return self["simulation.days"] // self["simulation.step_days"]

    def select(self, names: Sequence[str]) -> list[str]:
        """The baseline, the scenarios named (or all) and the parts that they combine, in the file's order."""
        for name in names:
            if name not in self.scenarios:
                hint = suggest_name(name, list(self.scenarios))
                raise InputError(f"--scenarios: {self.source} has no scenario {name!r}; {hint}")
        wanted = {BASELINE, *names, *(part for name in names for part in self.scenarios[name].parts)}
        return [name for name in self.scenarios if name in wanted or not names]


def example_text() -> str:
    return resources.files(__package__).joinpath("delaney.toml").read_text(encoding="utf-8")


@public()
def write_network_example(path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write the built-in model of `simulate_network`, with its comments, as a file to edit.

    Parameters
    ----------
    path
        The TOML file to write.
    force
        Overwrite existing output files.

    Returns
    -------
    None

    Examples
    --------
    >>> import rarescan
    >>> rarescan.write_network_example("network.toml")
    """
    refuse_overwrite([path], force)
    with atomic_output(path) as temporary:
        temporary.write_text(example_text(), encoding="utf-8")


def load_model(given: str | os.PathLike[str] | Mapping[str, Any] | None) -> NetworkModel:
    """Read a file, a mapping of the same shape, or the built-in example, which also supplies absent keys."""
    example = tomllib.loads(example_text())
    if given is None:
        source, document = "the built-in example", example
    elif isinstance(given, Mapping):
        source, document = "the model", {"format": FORMAT, **given}
    else:
        source, document = os.fspath(given), _read(Path(given))
    model = NetworkModel(source, {}, {})
    version = document.get("format")
    if type(version) is not int or version != FORMAT:
        found = "is absent" if version is None else f"is {quote(version)}"
        model.fail("format", f"{found}; this version of rarescan reads files that begin `format = {FORMAT}`")
    for each in (example, document):
        tables = {key: value for key, value in each.items() if key not in ("format", "scenarios")}
        model = model.changed(dict(_flatten(model, tables, others=("format", "scenarios"))))
    _check_together(model)
    return replace(model, scenarios=_scenarios(model, document.get("scenarios", {})))


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise InputError(f"{path}: too large to be a model file")
        return tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text, as a TOML file must be") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _flatten(
    model: NetworkModel,
    table: Mapping[str, Any],
    prefix: str = "",
    place: str = "",
    others: Sequence[str] = (),
) -> Iterator[tuple[str, Any]]:
    """Yield each dotted key with its checked value. `place` precedes a key in messages."""
    known = list(dict.fromkeys(key[len(prefix) :].split(".")[0] for key in KEYS if key.startswith(prefix)))
    for name, value in table.items():
        key = f"{prefix}{name}"
        if name not in known:
            homes = [each for each in KEYS if each == key or f".{name}." in f"{each}."]
            hint = suggest_name(str(name), [*known, *others])
            if len(homes) == 1:
                hint = f"did you mean {homes[0]}{', without quotes' if homes[0] == key else ''}?"
            model.fail(place + (key if key.isprintable() else repr(key)), f"unknown key; {hint}")
        if key in KEYS:
            try:
                yield key, KEYS[key](value)
            except ValueError as error:
                model.fail(place + key, str(error))
        elif isinstance(value, Mapping):
            yield from _flatten(model, value, f"{key}.", place)
        else:
            example = next(each for each in KEYS if each.startswith(f"{key}.")).split(".")[key.count(".") + 1]
            model.fail(place + key, f"must be a table, with keys such as {example!r}, not {quote(value)}")


def _check_together(model: NetworkModel) -> None:
    if model["simulation.days"] % model["simulation.step_days"]:
        model.fail("simulation.days", f"must be a multiple of step_days ({model['simulation.step_days']})")
    if model.sizes.sum() > MAX_PEOPLE:
        model.fail("population", f"has {model.sizes.sum():,} people; the most is {MAX_PEOPLE:,}")
    if not model.by_status("population.uninfected").any():
        model.fail("population.uninfected", "nobody is at risk")
    for status, size in zip(STATUSES, model.sizes, strict=True):
        # Tests move people into the other two groups, which therefore need fitted coefficients.
        if size < 2 and (size or status != "unknown"):
            model.fail("population", f"fitting needs 2 or more people of {status} status, not {size}")


def _scenarios(model: NetworkModel, given: Any) -> dict[str, Scenario]:
    if not isinstance(given, Mapping):
        model.fail("scenarios", "must be a table of names, as in [scenarios.NAME]")
    simple = {}
    for name, table in given.items():
        _check_name(model, name)
        place = f"scenarios.{name}"
        if not isinstance(table, Mapping):
            model.fail(place, f"must be a table of changes, not {quote(table)}")
        if "combines" not in table:
            changes = dict(_flatten(model, table, place=f"{place}.", others=["combines"]))
            for key in changes:
                if key.split(".")[0] not in SCENARIO_SECTIONS:
                    model.fail(f"{place}.{key}", f"a scenario may change only {', '.join(SCENARIO_SECTIONS)}")
            simple[name] = Scenario(changes)
    return {BASELINE: Scenario()} | {
        name: simple[name] if name in simple else _combination(model, name, given, simple) for name in given
    }


def _check_name(model: NetworkModel, name: Any) -> None:
    place = f"scenarios.{name!r}"
    if name == BASELINE:
        model.fail(place, "that name is taken by the values outside [scenarios]")
    if not isinstance(name, str) or not 0 < len(name) <= 80 or not name.isprintable() or name != name.strip():
        model.fail(place, "a name must be 1 to 80 printable characters, with no space at either end")
    if "," in name:
        model.fail(place, "a name cannot hold a comma, which separates names in --scenarios")
    if name[0] in "=+-@":
        model.fail(place, f"a name cannot start with {name[0]}, which spreadsheets take for a formula")


def _combination(
    model: NetworkModel, name: str, given: Mapping[str, Any], simple: Mapping[str, Scenario]
) -> Scenario:
    place, parts = f"scenarios.{name}.combines", given[name]["combines"]
    if len(given[name]) > 1:
        model.fail(place, "a combination has no changes of its own; make them a scenario, and list it")
    is_names = isinstance(parts, list | tuple) and all(isinstance(part, str) for part in parts)
    if not is_names or not 2 <= len(set(parts)) == len(parts):
        model.fail(place, f"must list two or more different scenarios, not {quote(parts)}")
    changes: dict[str, Any] = {}
    for part in parts:
        if part not in given:
            model.fail(place, f"there is no scenario {part!r}; {suggest_name(part, list(simple))}")
        if part not in simple:
            model.fail(place, f"{part!r} is itself a combination; list its parts")
        for key in simple[part].changes:
            if key in changes:
                model.fail(place, f"more than one part changes {key}")
        changes |= simple[part].changes
    return Scenario(changes, tuple(parts))
