"""Tidy tables as forest plots."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rarescan.display.forest import Estimates, draw_forest


def draw_panels(
    figure: Figure, table: pd.DataFrame, *, series: str | None = None, log_scales: Collection[str] = ()
) -> None:
    """Size a figure and fill it with one panel for each `scale`; on a log axis if that ends in `ratio`."""
    panels = list(table.groupby("scale", sort=False))
    if not panels:
        return
    heights = [0.5 + 0.2 * rows["term"].nunique() + 0.1 * len(rows) for _, rows in panels]
    figure.set_size_inches(7, min(60, 0.8 + sum(heights) + 0.4 * len(panels)))
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for axes, (scale, rows) in zip(grid[:, 0], panels, strict=True):
        log = str(scale).endswith("ratio") or scale in log_scales
        draw_terms(axes, rows, axis_label=str(scale), log=log, series=series)


def draw_terms(
    axes: Axes, table: pd.DataFrame, *, axis_label: str, log: bool, series: str | None = None
) -> None:
    """Draw a row for each term, with the values of the column `series` side by side."""
    row_of_term = {term: row for row, term in enumerate(dict.fromkeys(table["term"]))}
    groups = table.groupby(series, sort=False) if series else [("", table)]
    estimates = [
        Estimates(
            name=str(name),
            rows=group["term"].map(row_of_term).to_numpy(np.int64),
            estimate=group["estimate"].to_numpy(float),
            lower=group["lower"].to_numpy(float),
            upper=group["upper"].to_numpy(float),
        )
        for name, group in groups
    ]
    draw_forest(axes, [str(term) for term in row_of_term], estimates, axis_label=axis_label, log=log)
