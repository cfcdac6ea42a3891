"""Evidence of association along the genome."""

import os

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rarescan.array_types import Flags, Floats
from rarescan.display.text import printable
from rarescan.errors import InputError
from rarescan.keywords import public
from rarescan.report.canvas import (
    LOG_P_LABEL,
    add_note,
    compress,
    new_plot,
    save,
    scale_log_p,
    tested_rows,
    thin,
)
from rarescan.report.cut import Cut
from rarescan.report.inputs import Plottable, plot_input

COLOURS = ("#27496d", "#7fa8c9")
HIT_COLOUR = "#c8402f"
LETTER_WIDTH = 0.0072
"""Share of the axis that each letter of a chromosome's label takes."""


@public()
def manhattan_plot(
    results: Plottable,
    path: str | os.PathLike[str] | None = None,
    *,
    trait: str | None = None,
    title: str = "",
    threshold: float = 5e-8,
    force: bool = False,
) -> Figure:
    """Plot -log10(p) along the genome.

    For a scan with `max_p`, give its result or its file and not a DataFrame: the record has the other tests.

    Parameters
    ----------
    results
        The result of a scan or a meta-analysis, one trait's result, a result file, or a DataFrame.
        It needs the columns `chrom`, `pos` and `neg_log10_p`.
    path
        Where to save the figure, with a name that ends in `.png`, `.pdf` or `.svg`. None saves nothing.
    trait
        Which trait to plot, if `results` is a scan of several.
    title
        The heading. A result supplies its trait's name if this is empty.
    threshold
        The p-value that a line marks. The top variant, or its `gene`, is named if it passes.
    force
        Replace an existing file.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is made without pyplot and so needs no closing.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.scan_variants("cohort.vcf.gz", pheno="cohort.pheno.tsv", trait="disease")
    >>> figure = rarescan.manhattan_plot(result, "disease.png", threshold=1e-6)
    """
    if not 0 < threshold <= 1:
        raise InputError(f"threshold must be a p-value above 0, not {threshold}")
    table, name, cut = plot_input(results, trait, ("chrom", "pos", "gene", "mac", "neg_log10_p"))
    labels = ["chrom", "gene"] if "gene" in table else ["chrom"]
    rows = tested_rows(table, numbers=["pos"], labels=labels, may_be_none=bool(cut and cut.tests))
    figure = draw_manhattan(rows, title or name, threshold, cut)
    if path is not None:
        save(figure, path, force)
    return figure


def draw_manhattan(rows: pd.DataFrame, title: str, threshold: float, cut: Cut | None) -> Figure:
    """Plot rows that all have a p-value, and the tests that were cut from among them."""
    written = len(rows)
    if cut:
        rows = cut.with_skyline(rows)
    if rows.empty:
        raise InputError("cannot plot the results: the record counts tests, but places none")
    codes, uniques = pd.factorize(rows["chrom"], use_na_sentinel=False)
    names = [printable(contig, 30) for contig in uniques]
    order = np.array(sorted(range(len(names)), key=lambda code: chromosome_key(names[code])))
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
    line_height = -np.log10(threshold)
    passing = passes(y, threshold)
    # Lifted by a few cells, a hit is never thinned away for a neighbour just under the line.
    heights = compress(y)
    kept = thin(x, heights + 0.01 * np.ptp(heights) * passing, (1200, 300))
    bulk, hits = kept[~passing[kept]], kept[passing[kept]]
    for parity, colour in enumerate(COLOURS):
        alternate = bulk[ranks[bulk] % 2 == parity]
        axes.plot(x[alternate], y[alternate], ".", color=colour, markersize=3, rasterized=True)
    axes.plot(x[hits], y[hits], ".", color=HIT_COLOUR, markersize=7, rasterized=True)
    axes.axhline(line_height, color=HIT_COLOUR, linewidth=0.7, linestyle="--")
    top = int(y.argmax())
    if passing[top] and top < written:
        axes.annotate(
            str(rows["gene"].iloc[top]) if "gene" in rows else f"{names[codes[top]]}:{pos[top]:.0f}",
            (x[top], y[top]),
            xytext=(0, 5),
            textcoords="offset points",
            ha="center",
            fontsize=9,
            parse_math=False,
        )

    axes.margins(x=0.01)
    scale_log_p(axes, 1.12 * max(y[top], line_height, 1), LOG_P_LABEL)
    if len(names) == 1:
        axes.set_xlabel(f"Position on {names[0]}", parse_math=False)
        axes.xaxis.set_major_formatter("{x:,.0f}")
    else:
        centres = starts + spans / 2
        labels = [names[code].removeprefix("chr") for code in order]
        ticks = _spaced((centres / (starts[-1] + spans[-1])).tolist(), labels)
        axes.set_xticks(centres[ticks], [labels[rank] for rank in ticks], fontsize=8, parse_math=False)
        axes.set_xlabel("Chromosome")
    if cut:
        add_note(figure, cut.manhattan_note, is_warning=cut.unwritten is None)
    return figure


def passes(neg_log10_p: Floats, threshold: float) -> Flags:
    """Tell which p-values are below the threshold, by more than a result file's rounding.

    A threshold from permutations can be one of the few values that a discrete p-value takes.
    """
    return neg_log10_p > -np.log10(threshold) * (1 + 1e-6)


def chromosome_key(name: str) -> tuple[int, int, str]:
    """Sort numbered chromosomes first, then the sex and mitochondrial ones, then other contigs."""
    bare = name.upper().removeprefix("CHR")
    if bare.isdecimal():
        return 0, int(bare), name
    usual = ("X", "Y", "XY", "M", "MT")
    return 1, usual.index(bare) if bare in usual else len(usual), name


def _spaced(centres: list[float], labels: list[str]) -> list[int]:
    """Return the indices of the rising `centres` to label, leaving out those that would collide."""
    kept = [0]
    for index, centre in enumerate(centres):
        letters = (len(labels[index]) + len(labels[kept[-1]]) + 1) / 2
        if centre - centres[kept[-1]] >= LETTER_WIDTH * letters:
            kept.append(index)
    return kept
