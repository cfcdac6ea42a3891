"""Observed p-values against those expected with no association."""

import os

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv

from rarescan.report.canvas import LOG_P_LABEL, new_plot, save, tested_rows, thin

MAC_BINS = (
    (0, 5, "MAC < 5", "#7fa8c9"),
    (5, 20, "5 \N{LESS-THAN OR EQUAL TO} MAC < 20", "#009e73"),
    (20, 200, "20 \N{LESS-THAN OR EQUAL TO} MAC < 200", "#d55e00"),
    (200, np.inf, "MAC \N{GREATER-THAN OR EQUAL TO} 200", "#27496d"),
)


def qq_plot(
    results: pd.DataFrame, path: str | os.PathLike[str] | None = None, *, title: str = "", force: bool = False
) -> Figure:
    """Plot the quantiles of `neg_log10_p` in bins of `mac`, and save to `path` (PNG, PDF or SVG) if given.

    Exact p-values of the rarest variants can take few values and lie under the diagonal. Pooled with the
    rest, they would hide inflation among the commoner variants.
    """
    rows = tested_rows(results, numbers=["mac"])
    mac = rows["mac"].to_numpy(float)
    log_p = rows["neg_log10_p"].to_numpy(float)

    figure, axes = new_plot((5.5, 5.5), title)
    for low, high, name, colour in MAC_BINS:
        observed = np.sort(log_p[(low <= mac) & (mac < high)])[::-1]
        count = len(observed)
        if count:
            expected = -np.log10(np.arange(1, count + 1) / (count + 1))
            shown = thin(expected, observed, (600, 600))
            label = f"{name} (n = {count:,})"
            axes.plot(expected[shown], observed[shown], ".", color=colour, markersize=5, label=label)
            _draw_band(axes, count, colour)
    axes.axline((0, 0), slope=1, color="0.3", linewidth=0.7, zorder=1)
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    axes.set_xlabel(f"Expected {LOG_P_LABEL}")
    axes.set_ylabel(f"Observed {LOG_P_LABEL}")
    axes.legend(loc="upper left", frameon=False, fontsize=9, markerscale=2)
    if path is not None:
        save(figure, path, force)
    return figure


def _draw_band(axes: Axes, count: int, colour: str) -> None:
    """Shade the pointwise 95% interval: the k-th smallest of n uniform values is Beta(k, n + 1 - k)."""
    ranks = np.geomspace(1, count, 200)
    lower, upper = (-np.log10(betaincinv(ranks, count + 1 - ranks, level)) for level in (0.975, 0.025))
    axes.fill_between(-np.log10(ranks / (count + 1)), lower, upper, color=colour, alpha=0.1, linewidth=0)
