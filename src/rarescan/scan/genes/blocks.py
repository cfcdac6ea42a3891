"""Blocks whose rows are the variants of whole genes, and cutting them out of the readers' blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.io.genotypes.block import MISSING_CALL, Block, Sites
from rarescan.scan.genes.matching import expand

_BY_ROW = ("counts_ref", "problem", "failed_filter", "excluded", "inheritance")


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
    by_row: dict[str, Any] = {
        name: own[rows] for name in _BY_ROW if (own := getattr(block, name)) is not None
    }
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


def join_blocks(blocks: Sequence[Block]) -> Block:
    """Put blocks from `take_rows` end to end. An array that only some have is zero for the others."""
    if len(blocks) == 1:
        return blocks[0]
    joined: dict[str, Any] = {}
    for name in _BY_ROW:
        parts = [getattr(block, name) for block in blocks]
        if kinds := [part.dtype for part in parts if part is not None]:
            joined[name] = np.concatenate(
                [
                    np.zeros(len(block), kinds[0]) if part is None else part
                    for block, part in zip(blocks, parts, strict=True)
                ]
            )
    if any(block.dosages is not None for block in blocks):
        joined["dosages"] = np.concatenate(
            [block.calls % MISSING_CALL if block.dosages is None else block.dosages for block in blocks],
            dtype=np.float32,
        )
    return replace(
        blocks[0],
        sites=Sites(
            np.concatenate([block.sites.text for block in blocks]),
            _join_offsets([block.sites.offsets for block in blocks]),
        ),
        indptr=_join_offsets([block.indptr for block in blocks]),
        samples=np.concatenate([block.samples for block in blocks]),
        calls=np.concatenate([block.calls for block in blocks]),
        sexes=next((block.sexes for block in blocks if block.sexes is not None), None),
        **joined,
    )


def _join_offsets(parts: list[Ints]) -> Ints:
    return np.cumsum(np.concatenate([[0], *map(np.diff, parts)]))
