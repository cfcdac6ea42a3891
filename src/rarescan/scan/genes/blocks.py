"""Blocks whose rows are the variants of whole genes, and cutting them out of the readers' blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.io.genotypes.block import Block
from rarescan.io.genotypes.concatenate import BY_ROW
from rarescan.scan.genes.matching import expand


@dataclass(frozen=True, kw_only=True)
class GeneBlock(Block):
    """A variant has a row in each gene that it belongs to. A gene's rows are in file order."""

    genes: Sequence[str]
    gene_bounds: Ints
    """Gene `g` owns rows `gene_bounds[g]:gene_bounds[g + 1]`."""
    in_mask: Flags
    """(rows, masks)"""
    weights: Floats
    """From the group file, or 1."""


def take_rows(block: Block, rows: Ints) -> Block:
    """Return the rows, which may repeat. Counts of calls belong to no row, and are dropped."""
    starts, stops = block.indptr[rows], block.indptr[rows + 1]
    entries = expand(starts, stops)
    by_row: dict[str, Any] = {name: own[rows] for name in BY_ROW if (own := getattr(block, name)) is not None}
    return replace(
        block,
        sites=block.sites.take(rows),
        indptr=np.concatenate(([0], np.cumsum(stops - starts))),
        samples=block.samples[entries],
        calls=block.calls[entries],
        dosages=None if block.dosages is None else block.dosages[entries],
        half_calls=0,
        tallies={},
        **by_row,
    )
