"""Singletons and doubletons against their permutation null (Correia 2018, section 3.3.1 and Figure 3.2)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rarescan.array_types import Floats, Ints
from rarescan.errors import InputError
from rarescan.report.canvas import new_plot
from rarescan.report.qq import MAC_BANDS, spread_ranks
from rarescan.report.source import Source
from rarescan.scan.variants.rarest import EDGES

TAILS = (0.1, 0.05, 0.01, 0.001, 0.0001)
_LEAST_EXPECTED = 1.0
_NARROWEST_GAP = 4
"""Edges in a row with no null draw between them."""


class Excess(NamedTuple):
    """Variants whose statistic is at least `cut`."""

    cut: float
    null_share: float
    observed: int
    expected: float


@dataclass(frozen=True)
class Rarest:
    """Histograms over `EDGES` of the statistics of variants with one minor allele count."""

    mac: int
    observed: Ints
    null: Ints

    @property
    def name(self) -> str:
        return "Singletons" if self.mac == 1 else "Doubletons"

    def __len__(self) -> int:
        return int(self.observed.sum())

    def quantiles(self) -> tuple[Floats, Floats]:
        """Return the null's and the observed quantiles, from the largest statistic down."""
        ranks = np.union1d(spread_ranks(len(self)), np.linspace(1, len(self), 1000).astype(np.int64))
        shares = 1 - (ranks - 0.5) / len(self)
        return _quantiles(self.null, shares), _quantiles(self.observed, shares)

    def excess(self) -> list[Excess]:
        """Count past the edges nearest above the null's upper quantiles, where both counts are exact.

        The null alone chooses the cuts. Where it is so lumpy that a tail holds next to nothing, the cut moves
        down to the last edge past which a variant is expected.
        """
        observed, null = (np.cumsum(counts[::-1])[::-1][1:] for counts in (self.observed, self.null))
        share = null / self.null.sum()
        usable = np.flatnonzero((share * len(self) >= _LEAST_EXPECTED) & (share < 1))
        if not len(usable):
            return []
        edges = [next((edge for edge in usable if share[edge] <= tail), usable[-1]) for tail in TAILS]
        # The null of a binary trait has a gap, and past it lie the variants that a case carries.
        _, starts, widths = np.unique(null[usable], return_index=True, return_counts=True)
        gaps = (widths >= _NARROWEST_GAP) & (share[usable[starts]] < 0.5)
        edges += usable[(starts + widths // 2)[gaps]].tolist()
        # Edges with no null draw between them are one cut.
        distinct = {null[edge]: edge for edge in reversed(edges)}
        return [
            Excess(
                float(EDGES[edge]), float(share[edge]), int(observed[edge]), float(share[edge] * len(self))
            )
            for edge in sorted(distinct.values())
        ]

    def plot(self, title: str) -> Figure:
        figure, axes = new_plot((5.5, 5.5), title)
        null, observed = self.quantiles()
        label = f"MAC = {self.mac} (n = {len(self):,})"
        axes.plot(null, observed, ".", color=MAC_BANDS[0].colour, markersize=5, label=label)
        top = 1.05 * max(null.max(), observed.max())
        axes.plot((0, top), (0, top), color="0.3", linewidth=0.7, zorder=1)
        axes.set(xlim=(0, top), ylim=(0, top))
        axes.set(xlabel="Statistic under permutation", ylabel="Observed statistic")
        axes.legend(loc="upper left", frameon=False, fontsize=9, markerscale=2)
        return figure


def read_rarest(source: Source) -> list[Rarest]:
    """Return the classes that the record has histograms of, and that hold a variant."""
    stored = source.section("histograms")
    if not stored:
        return []
    found = []
    for mac in (1, 2):
        observed, null = (stored.get(f"mac{mac}_{part}", []) for part in ("observed", "null"))
        if not (_is_histogram(observed) and _is_histogram(null)) or sum(observed) > sum(null):
            raise InputError(
                f"{source.record_name}: histograms.mac{mac}_observed and _null need {len(EDGES) + 1} "
                "counts each, and a null draw for every variant"
            )
        found.append(Rarest(mac, np.array(observed), np.array(null)))
    return [each for each in found if len(each)]


def _is_histogram(counts: object) -> bool:
    return (
        isinstance(counts, list)
        and len(counts) == len(EDGES) + 1
        and all(type(count) is int and 0 <= count < 2**53 for count in counts)
    )


def _quantiles(counts: Ints, shares: Floats) -> Floats:
    """Spread each bin's count evenly over it. The last bin has no upper end, and stays at its lower one."""
    bounds = np.concatenate(([0.0], EDGES, EDGES[-1:]))
    below, wanted = np.append(0, counts.cumsum()), shares * counts.sum()
    bins = np.searchsorted(below, wanted) - 1
    return bounds[bins] + np.diff(bounds)[bins] * (wanted - below[bins]) / counts[bins]
