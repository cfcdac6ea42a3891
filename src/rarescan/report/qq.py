"""Observed p-values against those expected with no association."""

import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv

from rarescan.array_types import Flags, Floats, Ints
from rarescan.keywords import public
from rarescan.report.canvas import LOG_P_LABEL, add_note, new_plot, save, scale_log_p, tested_rows
from rarescan.report.cut import Cut
from rarescan.report.distribution import Distribution, Tally
from rarescan.report.inputs import Plottable, mac_from_frequency, plot_input


class Band(NamedTuple):
    """Minor allele counts from `low` up to, but not including, `high`."""

    low: float
    high: float
    colour: str = "#666666"

    @property
    def name(self) -> str:
        if np.isnan(self.low):
            return "MAC unknown"
        if self.high == np.inf:
            return f"MAC \N{GREATER-THAN OR EQUAL TO} {self.low:,}"
        if self.low == 0:
            return f"MAC < {self.high}"
        return f"{self.low} \N{LESS-THAN OR EQUAL TO} MAC < {self.high}"

    def holds(self, mac: Floats) -> Flags:
        return np.isnan(mac) if np.isnan(self.low) else (self.low <= mac) & (mac < self.high)


MAC_BANDS = (
    Band(0, 3, "#cc79a7"),
    Band(3, 5, "#7fa8c9"),
    Band(5, 20, "#009e73"),
    Band(20, 200, "#d55e00"),
    Band(200, np.inf, "#27496d"),
    Band(np.nan, np.nan),
)


@public()
def qq_plot(
    results: Plottable,
    path: str | os.PathLike[str] | None = None,
    *,
    trait: str | None = None,
    title: str = "",
    force: bool = False,
) -> Figure:
    """Plot observed against expected -log10(p), in bands of minor allele count.

    Exact p-values of the rarest variants can take few values and lie under the diagonal. Pooled with the
    rest, they would hide inflation among the commoner variants.

    For a scan with `max_p`, give its result or its file and not a DataFrame: the record has the other tests.

    Parameters
    ----------
    results
        The result of a scan or a meta-analysis, one trait's result, a result file, or a DataFrame.
        It needs the column `neg_log10_p`, and either `mac` or both `n` and `af`.
    path
        Where to save the figure, with a name that ends in `.png`, `.pdf` or `.svg`. None saves nothing.
    trait
        Which trait to plot, if `results` is a scan of several.
    title
        The heading. A result supplies its trait's name if this is empty.
    force
        Replace an existing file.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is made without pyplot and so needs no closing.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.scan_variants("cohort.vcf.gz", pheno="cohort.pheno.tsv", trait=["disease", "biomarker"])
    >>> figure = rarescan.qq_plot(result, "biomarker.pdf", trait="biomarker")
    """
    table, name, cut = plot_input(results, trait, ("neg_log10_p", "mac", "n", "af"))
    log_p, mac = _log_p_and_mac(table, may_be_none=bool(cut and cut.tests))
    bands = {band: _distribution(log_p[band.holds(mac)], band, cut) for band in MAC_BANDS}
    figure = draw_qq(bands, title or name, cut)
    if path is not None:
        save(figure, path, force)
    return figure


def _distribution(written: Floats, band: Band, cut: Cut | None) -> Distribution:
    if cut is None or cut.unwritten is None:
        return Distribution.of(written)
    tally = Tally()
    tally.add(written)
    cut.add_to(tally, band.low, band.high)
    return tally.distribution()


def _log_p_and_mac(table: pd.DataFrame, may_be_none: bool) -> tuple[Floats, Floats]:
    """Return both for the rows that have a p-value."""
    if "mac" in table or "n" not in table or "af" not in table:
        rows = tested_rows(table, numbers=["mac"], may_be_none=may_be_none)
        mac = rows["mac"].to_numpy(float)
    else:
        # Another program's summaries may lack either column. Such rows go in the band of unknown counts.
        rows = tested_rows(table, numbers=[], labels=["n", "af"])
        samples, frequency = (pd.to_numeric(rows[name], errors="coerce") for name in ("n", "af"))
        mac = mac_from_frequency(samples.to_numpy(float), frequency.to_numpy(float))
    return rows["neg_log10_p"].to_numpy(float), mac


def draw_qq(bands: Mapping[Band, Distribution], title: str, cut: Cut | None = None) -> Figure:
    """Plot each band against uniform p-values."""
    figure, axes = new_plot((5.5, 5.5), title)
    for band, observed in bands.items():
        if count := len(observed):
            ranks = spread_ranks(count)
            if cut and cut.unwritten and observed.sampling_variance > count:
                complete = observed.count_below(cut.unwritten.complete_below)
                ranks = _one_for_each_sampled(ranks, complete, cut.unwritten.sampled_one_in)
            expected, label = -np.log10(ranks / (count + 1)), f"{band.name} (n = {count:,})"
            axes.plot(expected, observed.at(ranks), ".", color=band.colour, markersize=5, label=label)
            _draw_interval(axes, count, band.colour)
    right, top = 1.04 * axes.dataLim.x1, 1.05 * axes.dataLim.y1
    axes.plot((0, right), (0, right), color="0.3", linewidth=0.7, zorder=1)
    axes.set_xlim(0, right)
    axes.set_xlabel(f"Expected {LOG_P_LABEL}")
    scale_log_p(axes, top, f"Observed {LOG_P_LABEL}")
    axes.legend(loc="upper left", frameon=False, fontsize=9, markerscale=2)
    if cut:
        add_note(figure, cut.qq_note, is_warning=cut.unwritten is None)
    return figure


def spread_ranks(count: int) -> Ints:
    """Return the first thousand ranks, and enough of the others to draw an unbroken line."""
    spread = np.rint(np.geomspace(1, count, 3000)).astype(np.int64)
    return np.union1d(np.arange(1, min(count, 1000) + 1), spread)


def _one_for_each_sampled(ranks: Ints, complete: int, one_in: int) -> Ints:
    """Past the `complete` ranks, a sampled test fills several. Keep the middle one, or the curve would be stairs."""
    middles = complete + (ranks - complete - 1) // one_in * one_in + (one_in + 1) // 2
    return np.unique(np.where(ranks > complete, middles.clip(max=ranks[-1]), ranks))


def _draw_interval(axes: Axes, count: int, colour: str) -> None:
    """Shade the pointwise 95% interval: the k-th smallest of n uniform values is Beta(k, n + 1 - k)."""
    ranks = np.geomspace(1, count, 200)
    lower, upper = (-np.log10(betaincinv(ranks, count + 1 - ranks, level)) for level in (0.975, 0.025))
    axes.fill_between(-np.log10(ranks / (count + 1)), lower, upper, color=colour, alpha=0.1, linewidth=0)
