"""Odds against distance, with a panel for each curve."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from rarescan.array_types import Flags, Floats
from rarescan.display.colours import COLOURS
from rarescan.epi.point_source.data import Study
from rarescan.epi.point_source.model import DistanceOddsModel

_MOST_TICKS = 1500


def draw_curves(figure: Figure, study: Study, curves: pd.DataFrame, level: float) -> None:
    sources = len({curve.source for curve in study.curves})
    rows = len(study.curves) // sources
    figure.set_size_inches(max(7, 4.5 * sources), max(4.5, 3 * rows))
    panels = figure.subplots(rows, sources, squeeze=False, sharex="col")
    right_edges = dict.fromkeys(curves["source"], 0.0)
    for index, (axes, curve) in enumerate(zip(panels.flat, study.curves, strict=True)):
        points = curves[(curves["source"] == curve.source) & (curves["comparison"] == curve.comparison)]
        distances = study.model.distances[index] * curve.unit
        # The flat background is not worth most of the width.
        off_background = points["distance"][np.abs(np.log(points["odds_ratio"].clip(1e-9))) > 0.01].to_numpy()
        right_edge = max(2 * off_background.max(initial=0), np.quantile(distances, 0.25))
        right_edges[curve.source] = max(right_edges[curve.source], min(right_edge, distances.max()))
        axes.set_xlim(0, right_edges[curve.source])
        _draw_people(axes, distances, *_compared(study.model, index))
        if points["odds_ratio"].isna().all():
            axes.text(0.5, 0.5, "No finite estimate", transform=axes.transAxes, ha="center", color="0.3")
            axes.set_yticks([])
        else:
            _draw_curve(axes, points, level)
            axes.set_ylabel("Odds ratio against the background")
        axes.set_title(curve.comparison, parse_math=False, fontsize=10)
        axes.set_xlabel(curve.source, parse_math=False)
    entries = {
        label: handle
        for axes in panels.flat
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False, fontsize=8)


def _draw_curve(axes: Axes, curve: pd.DataFrame, level: float) -> None:
    distance, ratio, lower, upper = (
        curve[name].to_numpy() for name in ("distance", "odds_ratio", "lower", "upper")
    )
    # An open band runs off the panel, which stays within sight of the estimate.
    bottom = max(lower.min(), max(ratio.min(), 1e-6) / 10) / 1.3
    top = min(upper.max(), min(ratio.max(), 1e6) * 30) * 1.3
    axes.set_yscale("log")
    axes.set_ylim(bottom, top)
    band = np.clip([lower, upper], bottom / 2, top * 2)
    axes.fill_between(
        distance, band[0], band[1], color=COLOURS[0], alpha=0.2, linewidth=0, label=f"{100 * level:g}% band"
    )
    axes.plot(distance, ratio, color=COLOURS[0], label="Estimate")
    axes.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    span = top / bottom
    steps: tuple[float, ...]
    if span > 300:
        steps = (1,)
    elif span > 8:
        steps = (1, 2, 5)
    else:
        steps = (1, 1.5, 2, 3, 4, 5, 6, 8)
    axes.yaxis.set_major_locator(LogLocator(subs=steps))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _compared(model: DistanceOddsModel, curve: int) -> tuple[Flags, Flags]:
    """Return the people on each side of a curve's comparison. A shared curve sets all cases against controls."""
    categories = np.flatnonzero(model.acts_on[curve]) + 1
    # In the adjacent model the first curve lifts every kind of case, and each is set against the one before.
    reference = categories[0] - 1 if model.loadings[0].all() else 0
    return np.isin(model.labels, categories), model.labels == reference


def _draw_people(axes: Axes, distances: Floats, is_case: Flags, is_reference: Flags) -> None:
    """Mark cases along the top and their reference group along the bottom, and shade where nobody lives."""
    for chosen, height, colour, label in (
        (is_case, 0.98, COLOURS[1], "Cases"),
        (is_reference, 0.02, "0.35", "Reference group"),
    ):
        marks = np.sort(distances[chosen])[:: 1 + len(distances) // (2 * _MOST_TICKS)]
        transform = axes.get_xaxis_transform()
        axes.plot(
            marks, np.full(len(marks), height), "|", color=colour, alpha=0.6, transform=transform, label=label
        )
    if distances.min() > 0.02 * axes.get_xlim()[1]:
        axes.axvspan(0, distances.min(), color="0.93", zorder=-1, linewidth=0, label="Nobody this near")
