"""What the plots share: checking the results, thinning points, and making and saving a figure."""

import math
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rarescan.array_types import Floats, Ints
from rarescan.display.figure import NotebookFigure
from rarescan.errors import InputError
from rarescan.io.atomic import atomic_output, refuse_overwrite

IMAGE_FORMATS = ("png", "pdf", "svg")
LOG_P_LABEL = "\N{MINUS SIGN}log\N{SUBSCRIPT ONE}\N{SUBSCRIPT ZERO} p"
_LINEAR_UP_TO = 20


def tested_rows(
    results: pd.DataFrame, *, numbers: Sequence[str], labels: Sequence[str] = (), may_be_none: bool = False
) -> pd.DataFrame:
    """Return `neg_log10_p` and the named columns, for the variants that have a p-value."""
    numbers = ["neg_log10_p", *numbers]
    columns = [*numbers, *labels]
    absent = [column for column in columns if column not in results.columns]
    if absent:
        raise InputError(f"cannot plot the results: they have no column {', '.join(absent)}")
    rows = results.loc[results["neg_log10_p"].notna(), columns]
    if rows.empty:
        if may_be_none:
            return rows
        raise InputError("cannot plot the results: no variant has a p-value")
    for column in numbers:
        if not pd.api.types.is_numeric_dtype(rows[column]) or not np.isfinite(rows[column].to_numpy()).all():
            raise InputError(f"cannot plot the results: {column} must hold finite numbers")
    return rows


def thin(x: Floats, y: Floats, cells: tuple[int, int]) -> Ints:
    """Return the indices of one point in each occupied cell of a grid over the points' range.

    With cells smaller than a marker the picture is unchanged, and an isolated hit is always kept.
    """
    columns, rows = _cell_indices(x, cells[0]), _cell_indices(y, cells[1])
    occupant = np.full(cells, -1, np.int64)
    occupant[columns, rows] = np.arange(len(x))
    return occupant[occupant >= 0]


def _cell_indices(values: Floats, cells: int) -> Ints:
    cells_per_unit = (cells - 1) / (np.ptp(values) or 1)
    return ((values - values.min()) * cells_per_unit).astype(np.int64)


def compress(neg_log10_p: ArrayLike) -> Floats:
    """Return heights that are linear up to 20 and logarithmic above."""
    ratio = np.asarray(neg_log10_p, float) / _LINEAR_UP_TO
    return _LINEAR_UP_TO * np.where(ratio > 1, 1 + np.log10(np.maximum(ratio, 1)) / 2, ratio)


def _expand(heights: ArrayLike) -> Floats:
    ratio = np.asarray(heights, float) / _LINEAR_UP_TO
    return _LINEAR_UP_TO * np.where(ratio > 1, 100 ** (ratio - 1), ratio)


def scale_log_p(axes: Axes, top: float, label: str) -> None:
    """Make the vertical axis reach `top`, in such a way that one huge peak does not flatten the rest."""
    if top > 2 * _LINEAR_UP_TO:
        axes.set_yscale("function", functions=(compress, _expand))
        log_ticks = [step * 10**power for power in range(2, int(math.log10(top)) + 1) for step in (1, 3)]
        axes.set_yticks([0, 5, 10, 15, 20, 40, *log_ticks])
        axes.axhline(_LINEAR_UP_TO, color="0.8", linewidth=0.5, zorder=0)
        top = float(_expand(1.08 * compress(top)))
        label = f"{label} (log scale above {_LINEAR_UP_TO})"
    axes.set_ylim(0, top)
    axes.set_ylabel(label)


def new_plot(size: tuple[float, float], title: str) -> tuple[Figure, Axes]:
    """Make a figure without pyplot, so that it needs no screen and joins no global state."""
    figure = NotebookFigure(figsize=size, dpi=150, layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(title, parse_math=False, usetex=False)
    return figure, axes


def add_note(figure: Figure, note: str, *, is_warning: bool) -> None:
    """Put a sentence under the plot, so that it goes wherever the picture does."""
    lines = textwrap.fill(note, int(16 * figure.get_figwidth()), break_on_hyphens=False)
    figure.supxlabel(lines, fontsize=7.5, color="#c8402f" if is_warning else "0.35", parse_math=False)


def save(figure: Figure, path: str | os.PathLike[str], force: bool) -> None:
    """Write the figure in the format that the name ends in."""
    image_format = Path(path).suffix[1:].lower()
    if image_format not in IMAGE_FORMATS:
        raise InputError(f"cannot write {path}: the name must end in .{', .'.join(IMAGE_FORMATS)}")
    refuse_overwrite([path], force)
    with atomic_output(path) as temporary:
        figure.savefig(temporary, format=image_format)
