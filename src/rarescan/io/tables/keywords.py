"""The fields of `TableOptions`, as keywords of the functions that read tables."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Annotated, Any, TypedDict

from rarescan.io.tables.options import DECIMALS, TableOptions
from rarescan.keywords import Shared

Values = str | float | Sequence[str | float]
ValuesByColumn = Values | Mapping[str, Values]
"""Values for every column, `COLUMN=VALUE` as on the command line, or a mapping from columns to values."""

_FIELDS = {field.name: field for field in fields(TableOptions)}


def _as_flag(name: str, more: str = "", choices: Sequence[str] = ()) -> Shared:
    field = _FIELDS[name]
    return Shared(f"{field.metadata['help']} {more}".strip(), field.default, choices)


class LayoutKeywords(TypedDict, total=False):
    """How any table is laid out."""

    encoding: Annotated[str | None, _as_flag("encoding")]
    delimiter: Annotated[str | None, _as_flag("delimiter")]
    decimal: Annotated[str | None, _as_flag("decimal", choices=tuple(DECIMALS))]
    sheet: Annotated[str | None, _as_flag("sheet")]
    header_line: Annotated[int | None, _as_flag("header_line")]
    missing: Annotated[ValuesByColumn, _as_flag("missing", 'One, a list, or by column: {"age": 999}.')]


class TableKeywords(LayoutKeywords, total=False):
    """Those, and how a table of people is coded."""

    id_column: Annotated[str | None, _as_flag("id_column")]
    not_missing: Annotated[ValuesByColumn, _as_flag("not_missing", "Given as `missing` is.")]
    categorical: Annotated[str | Sequence[str], _as_flag("categorical", "One or a list.")]
    case: Annotated[ValuesByColumn, _as_flag("case", 'For all traits, or by trait: {"status": "ill"}.')]
    trait_type: Annotated[ValuesByColumn, _as_flag("trait_type", "For all traits, or by trait.")]


def with_table_keywords(options: TableOptions, keywords: Mapping[str, Any]) -> TableOptions:
    """Return `options`, with each field that is among `keywords` replaced."""
    given = {name: value for name, value in keywords.items() if name in _FIELDS}
    for name, value in given.items():
        if isinstance(value, Mapping):
            given[name] = [f"{column}={each}" for column in value for each in _as_list(value[column])]
    return replace(options, **given) if given else options


def _as_list(values: Any) -> list[Any]:
    return [values] if isinstance(values, str) or not hasattr(values, "__iter__") else list(values)
