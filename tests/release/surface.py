"""The public names, keywords and flags of the installed rarescan, as plain JSON values."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator
from importlib import import_module
from types import ModuleType
from typing import Any

import click

from rarescan.cli import cli

Entry = dict[str, Any]

PUBLIC_MODULES = (
    "rarescan",
    "rarescan.scan",
    "rarescan.scan.genes",
    "rarescan.scan.gxe",
    "rarescan.meta",
    "rarescan.epi",
    "rarescan.report",
    "rarescan.simulate",
    "rarescan.demo",
    "rarescan.errors",
    "rarescan.io.genotypes",
    "rarescan.io.gxe_summary",
    "rarescan.io.results",
)
_SCANS = ("scan_variants", "scan_genes", "scan_gxe")
_PROTOCOLS = ("__getitem__", "__iter__", "__len__", "__enter__", "__exit__")


def describe_surface() -> dict[str, dict[str, Entry]]:
    """Return an entry for each `module:name`, `module:Class.member` and command."""
    python = {}
    for module_name in PUBLIC_MODULES:
        for name in _public_names(import_module(module_name)):
            python.update(describe_export(module_name, name))
    return {"python": python, "commands": dict(describe_commands(cli))}


def _public_names(module: ModuleType) -> list[str]:
    if hasattr(module, "__all__"):
        return sorted(module.__all__)
    return sorted(
        name
        for name, value in vars(module).items()
        if name == "__version__"
        or (name[0] != "_" and (name.isupper() or getattr(value, "__module__", None) == module.__name__))
    )


def describe_export(module_name: str, name: str) -> dict[str, Entry]:
    """Describe what `from MODULE import NAME` gives, and the members if it is a class."""
    return dict(describe_object(f"{module_name}:{name}", getattr(import_module(module_name), name)))


def describe_object(place: str, value: Any) -> Iterator[tuple[str, Entry]]:
    if inspect.isfunction(value):
        yield place, {"parameters": _parameters(value)}
    elif inspect.isclass(value) and value.__module__ != "builtins":
        yield from _describe_class(place, value)
    else:
        yield place, {}


def _describe_class(place: str, cls: type) -> Iterator[tuple[str, Entry]]:
    entry: Entry = {}
    if inspect.isfunction(cls.__init__) or issubclass(cls, tuple):
        entry["parameters"] = _parameters(cls)
    if issubclass(cls, Exception):
        entry["caught_as"] = [base.__name__ for base in cls.__mro__[1:] if issubclass(base, Exception)]
    yield place, entry

    members: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        if base.__module__ != "builtins":
            members |= dict.fromkeys(inspect.get_annotations(base)) | dict(vars(base))
    for name, member in sorted(members.items()):
        if name in _PROTOCOLS:
            yield f"{place}.{name}", {}
        elif name[0] == "_":
            continue
        elif isinstance(member, classmethod | staticmethod):
            yield f"{place}.{name}", {"parameters": _parameters(getattr(cls, name))}
        elif inspect.isfunction(member):
            yield f"{place}.{name}", {"parameters": _parameters(member.__get__(cls))}
        else:
            # A field and a property are read in the same way, so one may become the other.
            yield f"{place}.{name}", {"attribute": True}


def _parameters(function: Callable[..., Any]) -> dict[str, Entry]:
    """Describe each parameter. One without a `default` is required, and one without a `position` is named."""
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD and function.__name__ in _SCANS:
            described = _settings() | described
        elif parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            described["*" if parameter.kind is parameter.VAR_POSITIONAL else "**"] = {"default": None}
        elif not parameter.name.startswith("_"):
            entry: Entry = {}
            if parameter.kind is not parameter.KEYWORD_ONLY:
                entry["position"] = position
            if parameter.kind is parameter.POSITIONAL_ONLY:
                entry["positional_only"] = True
            if parameter.default is not parameter.empty:
                entry["default"] = _plain(parameter.default)
            described[parameter.name] = entry
    return described


def _settings() -> dict[str, Entry]:
    """Return the keywords that a scanning function takes through `**settings`."""
    from rarescan.scan import DataOptions, RunOptions

    return _parameters(DataOptions) | _parameters(RunOptions)


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value):
        # Only what was set, so that the class may gain fields.
        given = {
            field.name: _plain(getattr(value, field.name))
            for field in dataclasses.fields(value)
            if getattr(value, field.name) != field.default
        }
        return {type(value).__name__: given}
    return repr(value)


def describe_commands(command: click.Command, place: str = "rarescan") -> Iterator[tuple[str, Entry]]:
    """Describe a command and those under it. Each spelling of a flag is a parameter of its own."""
    context = click.Context(command, help_option_names=["-h", "--help"])
    parameters = {}
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for number, argument in enumerate(arguments, 1):
        parameters[f"argument {number}"] = _describe_flag(argument)
    for option in command.get_params(context):
        if isinstance(option, click.Option):
            parameters |= dict.fromkeys([*option.opts, *option.secondary_opts], _describe_flag(option))
    yield place, {"parameters": parameters}
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from describe_commands(command.get_command(context, name), f"{place} {name}")


def _describe_flag(flag: click.Parameter) -> Entry:
    facts = flag.to_info_dict()
    entry: Entry = {"values": 0 if facts.get("is_flag") else flag.nargs}
    if flag.multiple:
        entry["repeatable"] = True
    if isinstance(flag.type, click.Choice):
        entry["choices"] = list(flag.type.choices)
    elif isinstance(flag.type, click.types.IntParamType):
        entry["type"] = "integer"
    elif isinstance(flag.type, click.types.FloatParamType):
        entry["type"] = "float"
    if not flag.required:
        entry["default"] = _plain(facts["default"])
    return entry
