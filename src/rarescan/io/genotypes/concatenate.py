"""Putting blocks end to end."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from rarescan.array_types import Ints
from rarescan.io.genotypes.block import MISSING_CALL, Block, Sites

BY_ROW = ("counts_ref", "problem", "failed_filter", "excluded", "inheritance")
"""The fields of a `Block` that have a value for each row."""


def join_blocks(blocks: Sequence[Block]) -> Block:
    """Put blocks of one source end to end. An array by row that only some have is zero for the others."""
    if len(blocks) == 1:
        return blocks[0]
    if not all(type(block) is Block for block in blocks):
        raise TypeError("joining would lose the fields that a subclass of Block adds")
    arrays: dict[str, Any] = {}
    for name in BY_ROW:
        parts = [getattr(block, name) for block in blocks]
        if kinds := [part.dtype for part in parts if part is not None]:
            arrays[name] = np.concatenate(
                [
                    np.zeros(len(block), kinds[0]) if part is None else part
                    for block, part in zip(blocks, parts, strict=True)
                ]
            )
    if any(block.dosages is not None for block in blocks):
        arrays["dosages"] = np.concatenate(
            [block.calls % MISSING_CALL if block.dosages is None else block.dosages for block in blocks],
            dtype=np.float32,
        )
    tallies: Counter[str] = Counter()
    for block in blocks:
        tallies.update(block.tallies)
    sites = [block.sites for block in blocks]
    return Block(
        sites=Sites(
            np.concatenate([each.text[each.offsets[0] : each.offsets[-1]] for each in sites]),
            _join_offsets([each.offsets for each in sites]),
        ),
        indptr=_join_offsets([block.indptr for block in blocks]),
        samples=np.concatenate([block.samples for block in blocks]),
        calls=np.concatenate([block.calls for block in blocks]),
        half_calls=sum(block.half_calls for block in blocks),
        sexes=next((block.sexes for block in blocks if block.sexes is not None), None),
        tallies=dict(tallies),
        **arrays,
    )


def join_neighbours(
    blocks: Iterable[Block], *, most_variants: int, most_entries: int
) -> Iterator[tuple[Block, Ints]]:
    """Join consecutive blocks within the limits. Each comes with the rows at which its parts start and end.

    A block that is over a limit by itself stays whole, and so does any subclass of `Block`.
    """
    parts: list[Block] = []
    for block in blocks:
        if parts and not _fits(block, parts, most_variants, most_entries):
            yield _take_joined(parts)
        parts.append(block)
        del block  # It would otherwise be held beside its copy.
    if parts:
        yield _take_joined(parts)


def _fits(block: Block, parts: Sequence[Block], most_variants: int, most_entries: int) -> bool:
    return (
        type(block) is type(parts[0]) is Block
        # A scan counts the rows that have no FILTER, which it could not tell from those that pass.
        and (block.failed_filter is None) == (parts[0].failed_filter is None)
        and sum(len(each) for each in (*parts, block)) <= most_variants
        and sum(len(each.samples) for each in (*parts, block)) <= most_entries
    )


def _take_joined(parts: list[Block]) -> tuple[Block, Ints]:
    """Empty the list, so that the parts are freed while their copy is in use."""
    joined = join_blocks(parts), np.cumsum([0, *map(len, parts)])
    parts.clear()
    return joined


def _join_offsets(parts: list[Ints]) -> Ints:
    return np.cumsum(np.concatenate([[0], *map(np.diff, parts)]))
