"""The columns that a command hands to a result format."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

SITE_COLUMNS = ("chrom", "pos", "id", "ref", "alt")

Kind = Literal["integer", "float", "label", "p_value"]

Schema = Mapping[str, Kind]
"""Names and kinds of the columns that follow `SITE_COLUMNS`, in order."""


@dataclass(frozen=True)
class Column:
    """One value for each site of a block.

    - `integer`: integers, or whole floats with NaN for missing; at most 2**53 in size.
    - `float`: NaN for missing.
    - `label`: codes into `labels`; an empty label is missing.
    - `p_value`: -log10(p), with NaN for missing. The file gets p.
    """

    kind: Kind
    values: NDArray[Any]
    labels: tuple[str, ...] = ()


def check_columns(rows: int, columns: Mapping[str, Column]) -> None:
    """Refuse what would make an encoder read out of bounds or write a wrong number."""
    for name, column in columns.items():
        values = column.values
        if values.shape != (rows,):
            raise ValueError(f"column {name} has shape {values.shape} for {rows} sites")
        if column.kind == "label":
            if rows and not 0 <= values.min() <= values.max() < len(column.labels):
                raise ValueError(f"column {name} has a code with no label")
        elif column.kind == "integer":
            floats = values.astype(np.float64)
            if (np.abs(floats) > 2**53).any() or (floats > np.floor(floats)).any():
                raise ValueError(f"column {name} has a value that is no whole number within 2**53")
        elif column.kind not in ("float", "p_value"):
            raise ValueError(f"column {name} has the unknown kind {column.kind!r}")
