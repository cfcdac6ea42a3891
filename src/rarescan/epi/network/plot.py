"""The figure: incidence and infections averted by scenario, above the network against its targets."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rarescan.display.colours import COLOURS

_LABELS = {
    "isolated": "share with no partner",
    "concurrent": "share with 2 or more",
    "duration": "duration, days",
}


def draw(
    figure: Figure,
    incidence: pd.DataFrame,
    averted: pd.DataFrame,
    synergy: pd.DataFrame,
    network: pd.DataFrame,
) -> None:
    height = min(1.6 + 0.24 * len(incidence), 50)
    figure.set_size_inches(10, height + 4.6)
    grid = figure.add_gridspec(2, height_ratios=[height, 4.2])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    left, right = top.subplots(1, 2, sharey=True)
    _draw_quantiles(left, incidence, "median")
    left.axvline(incidence["estimate"].iloc[0], color="0.6", linewidth=0.8, zorder=0)
    left.set_xlabel("Infections per 100 person-years")
    _name_rows(left, incidence.index)
    for rows, label, marker, colour in (
        (averted, "averted, with 95% Monte Carlo interval", "s", COLOURS[6]),
        (synergy, "of which synergy", "D", COLOURS[2]),
    ):
        if len(rows):
            positions = incidence.index.get_indexer(rows.index)
            right.hlines(positions, rows["lower"], rows["upper"], color=colour)
            right.plot(rows["estimate"], positions, marker, color=colour, markersize=3.5, label=label)
    right.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    right.set_xlabel("Percent of baseline infections averted")
    right.set_visible(len(averted) > 0)
    for axes in (left, right):
        axes.grid(axis="y", color="0.93")
        axes.set_axisbelow(True)
    top.legend(frameon=False, fontsize=8, ncols=5, loc="outside upper center")

    panels = bottom.subplots(2, 3).ravel()
    for axes, (measure, rows) in zip(panels, network.groupby("measure", sort=False), strict=True):
        _draw_quantiles(axes, rows, "simulated mean")
        positions = np.arange(len(rows))
        axes.plot(rows["target"], positions, "|", color=COLOURS[1], markersize=15, mew=1.5, label="target")
        axes.plot(
            rows["baseline_end"], positions, "x", color="0.4", markersize=4, label="baseline's last day"
        )
        axes.set_xlabel(_LABELS.get(str(measure), str(measure)).capitalize())
        _name_rows(axes, pd.Index(rows["group"] + np.where(rows["missed"], " (MISSED)", "")))
    handles = panels[0].get_legend_handles_labels()
    title = "Network by perceived status"
    bottom.legend(*handles, frameon=False, fontsize=8, ncols=5, loc="outside upper center", title=title)
    for axes in (left, right, *panels):
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.xaxis.label.set_fontsize(9)


def _draw_quantiles(axes: Axes, rows: pd.DataFrame, centre: str) -> None:
    positions = np.arange(len(rows))
    axes.plot(rows["estimate"], positions, "o", color=COLOURS[0], markersize=4, label=centre, zorder=3)
    axes.hlines(
        positions, rows["q25"], rows["q75"], color=COLOURS[5], linewidth=5, label="middle half of runs"
    )
    axes.hlines(positions, rows["q025"], rows["q975"], color=COLOURS[5], linewidth=1, label="95% of runs")


def _name_rows(axes: Axes, names: pd.Index) -> None:
    labels = [name if len(name) <= 45 else f"{name[:21]}...{name[-21:]}" for name in names]
    axes.set_yticks(np.arange(len(names)), labels, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
