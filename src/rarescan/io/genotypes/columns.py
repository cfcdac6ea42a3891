"""Picking columns out of the text files beside binary genotypes, with no Python object a field."""

from collections.abc import Sequence

import numpy as np

from rarescan.array_types import Bytes, Ints
from rarescan.jit import cpu_kernel, portable

_TAB, _NEWLINE, _RETURN, _SPACE = b"\t\n\r "


def pick_columns(text: bytes, columns: Sequence[int], width: int) -> bytes | None:
    """Return the given columns of each line that is not blank, joined by tabs and ended by a newline.

    Fields are parted as by `bytes.split`. The columns are all different and under `width`, and the answer is
    None if a line has fewer fields than that.
    """
    picked = np.empty(len(text) + 1, np.uint8)
    size = copy_columns(np.frombuffer(text + b"\n", np.uint8), np.array(columns, np.int64), width, picked)
    return None if size < 0 else picked[:size].tobytes()


@cpu_kernel
def copy_columns(text: Bytes, columns: Ints, width: int, picked: Bytes) -> int:
    """Fill `picked` from text that ends in a newline. Return its size, or -1 if a line is short."""
    starts = np.empty(width, np.int64)
    at = size = n_fields = 0
    while at < len(text):
        if not _is_blank(text[at]):
            if n_fields < width:
                starts[n_fields] = at
                n_fields += 1
            while not _is_blank(text[at]):
                at += 1
        if text[at] == _NEWLINE and n_fields:
            if n_fields < width:
                return -1
            for column in columns:
                source = starts[column]
                while not _is_blank(text[source]):
                    picked[size] = text[source]
                    size, source = size + 1, source + 1
                picked[size] = _TAB
                size += 1
            picked[size - 1], n_fields = _NEWLINE, 0
        at += 1
    return size


@portable
def _is_blank(byte: int) -> bool:
    return byte <= _SPACE and (byte == _SPACE or _TAB <= byte <= _RETURN)
