"""Dominant and recessive coding of the ALT allele."""

from dataclasses import replace

import numpy as np

from rarescan.io.genotypes.block import MISSING_CALL, Block

CODED_COPIES = 2.0
"""What a coded genotype of 1 is stored as. With 0 and 2, all that turns to the minor allele works as it is."""


def recoded(block: Block, genetic_model: str) -> Block:
    """Return the block with each heterozygote made a homozygote: for ALT if dominant, and for REF if recessive.

    Fractional dosages do not tell heterozygotes from the rest, so their rows mean nothing here.
    """
    if genetic_model not in block.derived:
        joins_counted = block.counts_ref != (genetic_model == "dominant")
        kept = (block.calls != 1) | np.repeat(joins_counted, np.diff(block.indptr))
        block.derived[genetic_model] = replace(
            block,
            indptr=np.concatenate(([0], np.cumsum(kept)))[block.indptr],
            samples=block.samples[kept],
            calls=np.where(block.calls[kept] == MISSING_CALL, MISSING_CALL, 2).astype(np.uint8),
            dosages=None,
        )
    return block.derived[genetic_model]
