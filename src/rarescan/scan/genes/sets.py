"""A gene's variants under each mask and cut-off, and their weights."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Flags, Floats, Ints
from rarescan.io.genotypes.block import DIPLOID
from rarescan.kernels.arrays import Carriers
from rarescan.scan.genes.blocks import GeneBlock
from rarescan.scan.genes.options import SINGLETON, GeneOptions
from rarescan.scan.selection import Selection

_ROUNDING = 1 + 1e-12
"""100 alleles of 10,000 must pass a cut-off of 0.01."""


class VariantSet(NamedTuple):
    members: Ints
    """Variants of the selection, the ultra-rare ones first."""
    collapsed: int
    weights: Floats
    """Scaled so that the mean over the minor alleles is 1."""
    unit: float
    """What the weights were divided by."""
    maf: Floats
    status: str
    """Why there are no members, or `ok`."""


def variant_sets(
    block: GeneBlock,
    selection: Selection,
    testable: Flags,
    keys: NDArray[np.uint64],
    options: GeneOptions,
) -> Iterator[VariantSet]:
    """Yield a set for each gene, within it for each mask, and within that for each cut-off.

    `keys` tell the variants apart by their positions and alleles.
    """
    mac, maf = selection.mac, selection.carriers.mean / 2
    weights = _weights(options, maf, block.weights[selection.rows])
    in_mask = block.in_mask[selection.rows] & ((mac > 0) & (weights > 0))[:, None]
    below = np.column_stack(
        [
            _singletons(block, selection) if cutoff == SINGLETON else maf <= float(cutoff) * _ROUNDING
            for cutoff in options.max_maf
        ]
    )
    chosen = (in_mask[:, :, None] & below[:, None, :]).reshape(len(mac), in_mask.shape[1] * below.shape[1])
    bounds, kept_apart = np.searchsorted(selection.rows, block.gene_bounds), mac > options.collapse_mac
    identity = keys + _carrier_digests(selection.carriers)
    for gene in range(len(block.genes)):
        own = bounds[gene] + np.argsort(kept_apart[bounds[gene] : bounds[gene + 1]], kind="stable")
        for wanted in chosen[own].T:
            members = own[wanted & testable[own]]
            # Overlapping files, or a repeated record, would count each carrier twice.
            members = members[np.sort(np.unique(identity[members], return_index=True)[1])]
            if not len(members):
                status = "no_variance" if wanted.any() else "no_variants"
                yield VariantSet(members, 0, np.empty(0), math.nan, np.empty(0), status)
                continue
            unit = float((weights[members] * mac[members]).sum() / mac[members].sum())
            collapsed = len(members) - int(np.count_nonzero(kept_apart[members]))
            yield VariantSet(members, collapsed, weights[members] / unit, unit, maf[members], "ok")


def _singletons(block: GeneBlock, selection: Selection) -> Flags:
    single = np.rint(selection.mac) <= 1
    if block.inheritance is not None:
        # One haploid carrier is coded as two copies.
        carriers = selection.carriers
        certain = np.diff(np.concatenate(([0], np.cumsum(carriers.copies > 1.5)))[carriers.indptr])
        single |= (
            (block.inheritance[selection.rows] != DIPLOID) & (np.rint(selection.mac) == 2) & (certain == 1)
        )
    return single


def _carrier_digests(carriers: Carriers) -> NDArray[np.uint64]:
    """Equal for variants that list the same samples. Sites with no known position share a key, but not these."""
    spread = (carriers.samples.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    sums = np.concatenate((np.zeros(1, np.uint64), np.cumsum(spread ^ (spread >> np.uint64(29)))))
    return np.diff(sums[carriers.indptr])


def _weights(options: GeneOptions, maf: Floats, given: Floats) -> Floats:
    if options.weights != "beta":
        return given if options.weights == "groups" else np.ones(len(maf))
    (a, b), maf = options.beta, np.maximum(maf, 1e-12)
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return np.exp((a - 1) * np.log(maf) + (b - 1) * np.log1p(-maf) - log_beta)
