"""Summarising a block's tests whose rows `--max-p` leaves out."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.io.genotypes.block import Block
from rarescan.kernels.unwritten import count_bands, mark_cells, read_positions
from rarescan.run.unwritten import Contig, Skyline, Unwritten
from rarescan.scan.variants.screen import COMPLETE_BELOW, SAMPLED_ONE_IN

LEAST_MACS = (0, 3, 5, 20, 200)
"""Where the bands of a QQ plot start."""


def reliable_mac(samples: Mapping[str, int], genetic_model: str = "additive", quantitative: int = 20) -> int:
    """Return the minor allele count from which null p-values are near enough to uniform for their median to tell.

    `samples` holds the record's counts, and `quantitative` is the answer for an additive quantitative trait.
    """
    least = quantitative
    if samples.get("cases") and samples.get("controls"):
        # Ten minor alleles are then expected in the smaller group.
        smaller, larger = sorted((samples["cases"], samples["controls"]))
        least = max(200, math.ceil(10 * (smaller + larger) / smaller))
    if genetic_model == "recessive":
        # That many homozygotes are then expected.
        least = max(least, math.ceil(2 * math.sqrt(least * max(samples.get("analysed", 0), 0))))
    return least


class Fates(NamedTuple):
    """What became of each variant that passes the filters."""

    written: Flags
    screened: Flags
    skipped: Flags
    sampled: Flags


class Summariser:
    """Makes one trait's summaries."""

    def __init__(self, max_p: float, samples: Mapping[str, int], genetic_model: str) -> None:
        self._least_macs = tuple(sorted({*LEAST_MACS, reliable_mac(samples, genetic_model)}))
        self._edges = np.array(self._least_macs, float)
        self._complete_below = max(float(max_p), COMPLETE_BELOW)

    def summarise(
        self, block: Block, rows: Ints, mac: Floats, neg_log10_p: Floats, fates: Fates
    ) -> Unwritten:
        """The arrays have a value for each of the block's `rows`."""
        bands = count_bands(neg_log10_p, mac, *fates, self._edges, -math.log10(self._complete_below))
        names, codes, positions = contigs_and_positions(block)
        shift, extents, cells = mark_cells(
            neg_log10_p, fates.written, fates.skipped, rows, codes, positions, len(names)
        )
        contigs = {
            name: Contig(first, last, cells[start:stop])
            for name, (first, last, start, stop) in zip(names, extents.tolist(), strict=True)
            if stop > start
        }
        skyline = Skyline(shift, contigs)
        return Unwritten(self._least_macs, self._complete_below, SAMPLED_ONE_IN, bands, skyline)


def contigs_and_positions(block: Block) -> tuple[list[str], Ints, Ints]:
    """Return the block's contigs, and each row's index among them and its position."""
    if "places" not in block.derived:
        positions, changes = read_positions(block.sites.text, block.sites.offsets)
        codes: dict[str, int] = {}
        starts = np.flatnonzero(changes).tolist()
        runs = [codes.setdefault(block.sites.fields(row)[0], len(codes)) for row in starts]
        block.derived["places"] = list(codes), np.array(runs, np.int64)[changes.cumsum() - 1], positions
    return block.derived["places"]
