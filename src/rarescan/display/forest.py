"""The forest plot: estimates and their intervals, one under another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from rarescan.array_types import Flags, Floats, Ints
from rarescan.display.colours import COLOURS

_MARKERS = "osD^vPX"
_MARKER_AREA = 20.0
_ROW_HEIGHT = 0.7
"""The share of the distance between rows that the series of one row fill."""


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """One series, drawn in one colour. The arrays have an entry for each estimate, and NaN draws nothing."""

    rows: Ints
    """The index of each estimate's label."""
    estimate: Floats
    lower: Floats
    upper: Floats
    name: str = ""
    """For the legend, which only named series get."""
    weights: Floats | None = None
    """Markers grow with these."""
    pooled: Flags | None = None
    """Which estimates are drawn as diamonds that span their intervals."""


def draw_forest(
    axes: Axes,
    labels: Sequence[str],
    series: Sequence[Estimates],
    *,
    axis_label: str,
    log: bool = False,
    print_values: bool = False,
) -> None:
    """Draw a row for each label, from the top down, with the series side by side.

    A line marks no effect: 1 on a `log` axis, and otherwise 0. An arrow is a limit beyond the axis.
    `print_values` writes each estimate and interval in the right margin.
    """
    no_effect = 1.0 if log else 0.0
    values = [array for each in series for array in (each.estimate, each.lower, each.upper)]
    limits = _axis_limits(np.concatenate([[no_effect], *values]), log)
    if log:
        _use_log_axis(axes, *limits)
    axes.axvline(no_effect, color="0.6", linewidth=0.8, zorder=0)

    height = _ROW_HEIGHT / len(series)
    positions = [each.rows + (index + 0.5) * height - _ROW_HEIGHT / 2 for index, each in enumerate(series)]
    handles = [
        _draw_series(axes, each, y, index=index, limits=limits, height=height)
        for index, (each, y) in enumerate(zip(series, positions, strict=True))
    ]
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set(xlim=limits, ylim=(len(labels) - 0.5, -0.5))
    axes.set_xlabel(axis_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    if print_values:
        _print_values(axes, series, positions)
    if any(each.name for each in series):
        _add_legend(axes, handles, [each.name for each in series], margin_is_free=not print_values)


def _draw_series(
    axes: Axes, series: Estimates, y: Floats, *, index: int, limits: tuple[float, float], height: float
) -> Artist:
    """Return the markers, for the legend."""
    colour, marker = COLOURS[index % len(COLOURS)], _MARKERS[index % len(_MARKERS)]
    lower, upper = series.lower.clip(*limits), series.upper.clip(*limits)
    pooled = np.zeros(len(y), bool) if series.pooled is None else series.pooled
    single = ~pooled

    axes.hlines(y[single], lower[single], upper[single], color=colour, linewidth=1.3)
    areas = _MARKER_AREA if series.weights is None else _marker_areas(series.weights[single])
    markers = axes.scatter(series.estimate[single], y[single], areas, colour, marker=marker, zorder=3)
    for ends, edge, arrow in ((lower, limits[0], "<"), (upper, limits[1], ">")):
        clipped = ends == edge
        if clipped.any():
            axes.plot(ends[clipped], y[clipped], arrow, color=colour, markersize=4, clip_on=False)

    diamonds = np.flatnonzero(pooled)
    for row in diamonds:
        corners_x = [lower[row], series.estimate[row], upper[row], series.estimate[row]]
        corners_y = y[row] + height * np.array([0, 0.45, 0, -0.45])
        # The last diamond is the headline estimate.
        axes.fill(corners_x, corners_y, color=colour, alpha=1 if row == diamonds[-1] else 0.4, linewidth=0)
    return markers


def _marker_areas(weights: Floats) -> Floats:
    weights = np.where(np.isfinite(weights), weights, 0)
    return 10 + 70 * weights / (weights.max(initial=0) or 1)


def _print_values(axes: Axes, series: Sequence[Estimates], positions: Sequence[Floats]) -> None:
    texts = []
    for each in series:
        for estimate, lower, upper in zip(each.estimate, each.lower, each.upper, strict=True):
            known = np.isfinite([estimate, lower, upper]).all()
            texts.append(f"{estimate:.3g} ({lower:.3g}, {upper:.3g})" if known else "no estimate")
    margin = axes.secondary_yaxis("right")
    margin.set_yticks(np.concatenate(positions), texts, fontsize=8)
    margin.spines["right"].set_visible(False)
    margin.tick_params(length=0)


def _add_legend(axes: Axes, handles: Sequence[Artist], names: Sequence[str], *, margin_is_free: bool) -> None:
    if margin_is_free:
        legend = axes.legend(handles, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        legend = axes.legend(handles, names, frameon=False, fontsize=8)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _use_log_axis(axes: Axes, low: float, high: float) -> None:
    axes.set_xscale("log")
    if high / low > 300:
        axes.xaxis.set_major_locator(LogLocator(subs=(1.0,)))
    elif high / low > 6:
        axes.xaxis.set_major_locator(LogLocator(subs=(1.0, 2.0, 5.0)))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _axis_limits(values: Floats, log: bool) -> tuple[float, float]:
    """Return the range with a margin. Beyond a millionfold, a ratio counts as unbounded."""
    bounded = np.log(values[(values > 1e-6) & (values < 1e6)]) if log else values[np.isfinite(values)]
    margin = 0.06 * (np.ptp(bounded) or 1.0)
    limits = np.array([bounded.min() - margin, bounded.max() + margin])
    low, high = np.exp(limits) if log else limits
    return float(low), float(high)
