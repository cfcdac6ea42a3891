"""Evidence of association along the genome."""

import os

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rarescan.errors import InputError
from rarescan.report.canvas import LOG_P_LABEL, new_plot, save, tested_rows, thin

COLOURS = ("#27496d", "#7fa8c9")
HIT_COLOUR = "#c8402f"
MIN_LABEL_GAP = 0.014
"""Share of the axis that must lie between two chromosomes' labels."""


def manhattan_plot(
    results: pd.DataFrame,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str = "",
    threshold: float = 5e-8,
    force: bool = False,
) -> Figure:
    """Plot `neg_log10_p` against `chrom` and `pos`, and save it to `path` (PNG, PDF or SVG) if given.

    A line marks the p-value `threshold`. The top variant is named if it passes.
    """
    if not 0 < threshold <= 1:
        raise InputError(f"threshold must be a p-value above 0, not {threshold}")
    rows = tested_rows(results, numbers=["pos"], labels=["chrom"])
    codes, uniques = pd.factorize(rows["chrom"], use_na_sentinel=False)
    names = [str(name) for name in uniques]
    order = np.array(sorted(range(len(names)), key=lambda code: _chromosome_key(names[code])))
    ranks = np.argsort(order)[codes]
    pos = rows["pos"].to_numpy(float)
    y = rows["neg_log10_p"].to_numpy(float)

    first, last = pd.Series(pos).groupby(ranks).agg(["min", "max"]).to_numpy().T
    spans = last - first + 1
    # One chromosome keeps its own coordinates; several are laid end to end.
    gap = 0.1 * spans.mean()
    starts = first if len(names) == 1 else np.cumsum(spans + gap) - spans - gap
    x = pos + (starts - first)[ranks]

    figure, axes = new_plot((11, 4), title)
    line = -np.log10(threshold)
    shown = thin(x, y, (1200, 300))
    for parity, colour in enumerate(COLOURS):
        bulk = shown[(ranks[shown] % 2 == parity) & (y[shown] < line)]
        axes.plot(x[bulk], y[bulk], ".", color=colour, markersize=3, rasterized=True)
    hits = shown[y[shown] >= line]
    axes.plot(x[hits], y[hits], ".", color=HIT_COLOUR, markersize=7, rasterized=True)
    axes.axhline(line, color=HIT_COLOUR, linewidth=0.7, linestyle="--")
    top = int(y.argmax())
    if y[top] >= line:
        axes.annotate(
            f"{names[codes[top]]}:{pos[top]:.0f}",
            (x[top], y[top]),
            xytext=(0, 5),
            textcoords="offset points",
            ha="center",
            fontsize=9,
            parse_math=False,
        )

    axes.margins(x=0.01)
    axes.set_ylim(0, 1.12 * max(y[top], line, 1))
    axes.set_ylabel(LOG_P_LABEL)
    if len(names) == 1:
        axes.set_xlabel(f"Position on {names[0]}", parse_math=False)
        axes.xaxis.set_major_formatter("{x:,.0f}")
    else:
        centres = starts + spans / 2
        ticks = _spaced(centres.tolist(), MIN_LABEL_GAP * (starts[-1] + spans[-1]))
        labels = [names[order[rank]].removeprefix("chr") for rank in ticks]
        axes.set_xticks(centres[ticks], labels, fontsize=8, parse_math=False)
        axes.set_xlabel("Chromosome")
    if path is not None:
        save(figure, path, force)
    return figure


def _chromosome_key(name: str) -> tuple[int, int, str]:
    """Sort numbered chromosomes first, then the sex and mitochondrial ones, then other contigs."""
    bare = name.upper().removeprefix("CHR")
    if bare.isdecimal():
        return 0, int(bare), name
    usual = ("X", "Y", "XY", "M", "MT")
    return 1, usual.index(bare) if bare in usual else len(usual), name


def _spaced(centres: list[float], gap: float) -> list[int]:
    """Return the indices of the rising `centres` to label, leaving out those that would collide."""
    kept = [0]
    for index, centre in enumerate(centres):
        if centre - centres[kept[-1]] >= gap:
            kept.append(index)
    return kept
