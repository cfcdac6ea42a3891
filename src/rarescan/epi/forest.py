"""Forest plots of tidy tables."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
_MARKERS = "osD^vPX"


def forest_plot(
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
        draw_forest(axes, rows, label=str(scale), log=log, series=series)


def draw_forest(axes: Axes, rows: pd.DataFrame, *, label: str, log: bool, series: str | None = None) -> None:
    """Draw a line a term, with the values of the column `series` side by side. An arrow is an unbounded limit."""
    terms = {term: position for position, term in enumerate(dict.fromkeys(rows["term"]))}
    null = 1.0 if log else 0.0
    low, high = _range(np.append(rows[["estimate", "lower", "upper"]].to_numpy(float), null), log)
    if log:
        axes.set_xscale("log")
        steps = (1.0,) if high / low > 300 else (1.0, 2.0, 5.0)
        axes.xaxis.set_major_locator(LogLocator(subs=steps) if high / low > 6 else MaxNLocator(6))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.axvline(null, color="0.6", linewidth=0.8)

    groups = list(rows.groupby(series, sort=False)) if series else [("", rows)]
    handles = []
    for index, (_, group) in enumerate(groups):
        colour = COLOURS[index % len(COLOURS)]
        y = group["term"].map(terms).to_numpy(float) + 0.7 * ((index + 0.5) / len(groups) - 0.5)
        lower, upper = (group[side].to_numpy(float).clip(low, high) for side in ("lower", "upper"))
        axes.hlines(y, lower, upper, color=colour, linewidth=1.3)
        for limit, edge, arrow in ((lower, low, "<"), (upper, high, ">")):
            if (cut := limit == edge).any():
                axes.plot(limit[cut], y[cut], arrow, color=colour, markersize=4, clip_on=False)
        marker = _MARKERS[index % len(_MARKERS)]
        handles += axes.plot(group["estimate"].to_numpy(float), y, marker, color=colour, markersize=4.5)
    if series:
        legend = axes.legend(
            handles, [str(name) for name, _ in groups], frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    axes.set_yticks(list(terms.values()), labels=[str(term) for term in terms], parse_math=False)
    axes.set(xlim=(low, high), ylim=(len(terms) - 0.5, -0.5))
    axes.set_xlabel(label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def _range(values: np.ndarray, log: bool) -> tuple[float, float]:
    """Limits with a margin. Beyond a millionfold, a ratio is as good as unbounded."""
    shown = np.log(values[(values > 1e-6) & (values < 1e6)]) if log else values[np.isfinite(values)]
    margin = 0.06 * (np.ptp(shown) or 1.0)
    limits = np.array([shown.min() - margin, shown.max() + margin])
    low, high = np.exp(limits) if log else limits
    return float(low), float(high)
