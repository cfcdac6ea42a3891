"""The flags that settle what a table leaves ambiguous."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from rarescan.errors import InputError
from rarescan.io.tables.names import name_key
from rarescan.keywords import public

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
TRAIT_TYPES = ("binary", "quantitative")


def _flag(default: Any, metavar: str, description: str) -> Any:
    return field(default=default, metadata={"metavar": metavar, "help": description})


@public()
@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """Each field is the flag `--` + its name with dashes, and has `metavar` and `help` in its metadata.

    None is needed for a table that can be read in only one way. A field that defaults to `()` is a flag
    that may be repeated; from Python it also takes a single value.
    """

    id_column: str | None = _flag(None, "COLUMN", "Column of sample IDs, where it is not IID.")
    encoding: str | None = _flag(None, "NAME", "Encoding of a table that is not Unicode, such as cp1251.")
    delimiter: str | None = _flag(None, "NAME", "tab, comma, semicolon, pipe, space, or one character.")
    decimal: str | None = _flag(None, "point|comma", "Decimal mark of the table's numbers.")
    sheet: str | None = _flag(None, "NAME", "Sheet of a workbook.")
    header_line: int | None = _flag(None, "N", "Line of the table that holds the column names.")
    missing: Sequence[str] = _flag((), "[COLUMN=]VALUE", "A further spelling of missing.")
    not_missing: Sequence[str] = _flag((), "[COLUMN=]VALUE", "A value such as NA or -9 that is real.")
    categorical: Sequence[str] = _flag((), "COLUMN", "A covariate whose values are categories as written.")
    case: Sequence[str] = _flag((), "[TRAIT=]VALUE", "The value that marks a case.")
    trait_type: Sequence[str] = _flag((), "[TRAIT=]TYPE", "binary or quantitative.")

    def __post_init__(self) -> None:
        for name in ("missing", "not_missing", "categorical", "case", "trait_type"):
            given = getattr(self, name)
            if given is None:
                given = ()
            values = [given] if isinstance(given, str | int | float) else given
            object.__setattr__(self, name, tuple(map(str, values)))
        if self.delimiter is not None and len(self.delimiter_character or "") != 1:
            raise InputError(f"--delimiter must be {', '.join(DELIMITERS)} or one character")
        if self.decimal_mark not in (None, ".", ","):
            raise InputError(f"--decimal must be point or comma, not {self.decimal!r}")
        if self.header_line is not None and self.header_line < 1:
            raise InputError("--header-line counts from 1")
        for setting in self.trait_type:
            if setting.rpartition("=")[2] not in TRAIT_TYPES:
                raise InputError(f"--trait-type must be binary or quantitative, not {setting!r}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise InputError(f"--encoding {self.encoding} is unknown; try one such as cp1252") from None

    @property
    def delimiter_character(self) -> str | None:
        return self.delimiter and {**DELIMITERS, "\\t": "\t"}.get(self.delimiter, self.delimiter)

    @property
    def decimal_mark(self) -> str | None:
        return self.decimal and DECIMALS.get(self.decimal, self.decimal)


def split_setting(setting: str) -> tuple[str, str]:
    """Split `[COLUMN=]VALUE`. The column is empty where the value holds for all."""
    column, equals, value = setting.partition("=")
    return (column, value.strip()) if equals else ("", setting.strip())


def settings_for(column: str, settings: Sequence[str]) -> list[str]:
    """Return the values of a `[COLUMN=]VALUE` flag that hold for a column, those that name it last."""
    pairs = sorted(map(split_setting, settings), key=lambda pair: bool(pair[0]))
    return [value for scope, value in pairs if not scope or name_key(scope) == name_key(column)]
