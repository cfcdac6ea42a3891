"""Each sample's sex, for the rules on X and Y."""

import logging
from collections.abc import Iterable

import numpy as np

from rarescan.array_types import Bytes, Ints
from rarescan.errors import InputError
from rarescan.io.genotypes.block import FEMALE, MALE, UNKNOWN_SEX
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.tables.ids import match_samples
from rarescan.io.tables.names import examples, name_key
from rarescan.io.tables.reader import Table, TableColumn, TableOptions, TableSource, read_table

logger = logging.getLogger("rarescan")

_CODES = {
    **dict.fromkeys(("1", "m", "male", "man"), MALE),
    **dict.fromkeys(("2", "f", "female", "woman"), FEMALE),
    **dict.fromkeys(("0", "u", "unknown"), UNKNOWN_SEX),
}


def load_sexes(
    setting: str, tables: "Iterable[TableSource | Table]", options: TableOptions, source: GenotypeSource
) -> Bytes:
    """Read `COLUMN[=MALE]` from the first table that has the column, or else `sex` from the sample file."""
    name, _, male = setting.partition("=")
    read = (each if isinstance(each, Table) else read_table(each, options) for each in tables)
    table = next((table for table in read if name in table), None)
    if table is not None:
        rows = match_samples(table, source.samples, source.name).rows
        sexes, origin = np.append(_decode(table.column(name), male), UNKNOWN_SEX)[rows], table.source
    elif name_key(name) == "sex" and not male and any(source.recorded_sexes or b""):
        sexes, origin = (
            np.frombuffer(source.recorded_sexes or b"", np.uint8),
            f"the sample file of {source.name}",
        )
    else:
        raise InputError(
            f"--sex: no column {name!r} in the tables, nor sexes in a .fam, .psam or .sample file"
        )
    unknown, males, females = np.bincount(sexes, minlength=3)
    logger.info(
        "sex, from %s: %s male, %s female, %s unknown", origin, f"{males:,}", f"{females:,}", f"{unknown:,}"
    )
    return sexes.astype(np.uint8)


def _decode(column: TableColumn, male: str) -> Ints:
    codes, levels = column.categories()
    keys = [level.casefold().removesuffix(".0") for level in levels]
    if male and male.casefold() in keys and len(set(keys)) <= 2:
        sexes = [MALE if key == male.casefold() else FEMALE for key in keys]
    elif male:
        column.fail(
            None, f"--sex needs two values, of which {male!r} is one, and there are {examples(levels)}"
        )
    elif set(keys) <= set(_CODES) and ("0" not in keys or "2" in keys):
        sexes = [_CODES[key] for key in keys]
    else:
        column.fail(None, f"which of {examples(levels)} is male? Say so with --sex {column.name}=VALUE")
    return np.array([*sexes, UNKNOWN_SEX])[np.nan_to_num(codes, nan=-1).astype(np.intp)]
