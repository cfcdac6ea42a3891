"""A block of genotypes as one trait sees it: counted, filtered and turned to the minor allele."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rarescan.io.block import Block
from rarescan.kernels.arrays import Carriers, Floats, Indices, Ints
from rarescan.kernels.carriers import count_calls, gather_carriers
from rarescan.scan.inputs import VariantFilter


@dataclass(frozen=True)
class Selection:
    """The rows of a block that pass the filters. Counts are over the trait's samples."""

    rows: Ints
    carriers: Carriers
    called: Ints
    carrier_count: Ints
    mac: Floats
    alt_sign: Floats
    """1 where the minor allele is ALT, as it is at a frequency of exactly one half, and -1 where it is REF."""
    problem: NDArray[np.uint8]
    dropped: dict[str, int]

    @property
    def alt_frequency(self) -> Floats:
        frequency = np.where(self.called > 0, self.carriers.mean / 2, np.nan)
        return np.where(self.alt_sign > 0, frequency, 1 - frequency)


def select_variants(block: Block, analysed: Indices, limits: VariantFilter) -> Selection:
    """Apply the filters. A row that the reader could not decode has no count, and stays."""
    hets, homs, missing = count_calls(block.indptr, block.samples, block.calls, analysed).T
    readable = block.problem == 0
    called = (np.count_nonzero(analysed >= 0) - missing) * readable
    counted = hets + 2 * homs
    flip = ((counted > called) | ((counted == called) & block.counts_ref)) & readable
    homs = np.where(flip, called - hets - homs, homs)
    mac = (hets + 2 * homs).astype(np.float64)

    too_rare = readable & (mac < limits.min_mac)
    too_common = ~too_rare & (mac / np.maximum(2 * called, 1) > (limits.max_maf or 1))
    rows = np.flatnonzero(~too_rare & ~too_common)
    indptr = np.concatenate(([0], np.cumsum((hets + homs + missing)[rows])))
    samples, copies = gather_carriers(
        block.indptr, block.samples, block.calls, analysed, rows, flip[rows], indptr
    )
    return Selection(
        rows=rows,
        carriers=Carriers(indptr, samples, copies, (mac / np.maximum(called, 1))[rows]),
        called=called[rows],
        carrier_count=(hets + homs)[rows],
        mac=mac[rows],
        alt_sign=np.where(flip ^ block.counts_ref, -1.0, 1.0)[rows],
        problem=block.problem[rows],
        dropped={"min_mac": int(too_rare.sum()), "max_maf": int(too_common.sum())},
    )
