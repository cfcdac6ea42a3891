"""Blocks that are put end to end keep every row and every count."""

from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rarescan.io.genotypes.block import Block
from rarescan.io.genotypes.builder import dense_rows, sites_of
from rarescan.io.genotypes.concatenate import BY_ROW, join_blocks, join_neighbours
from rarescan.scan.genes.blocks import GeneBlock

SAMPLES = 6
SEXES = np.array([0, 1, 2, 1, 2, 2], np.uint8)
SEEDS = st.lists(st.integers(0, 2**32), min_size=1, max_size=6)


def random_block(seed):
    """Each optional field is there half of the time."""
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(1, 5))
    dense = rng.integers(0, 4, (rows, SAMPLES), np.uint8) * (rng.random((rows, 1)) < 0.8)
    calls = dense[dense > 0]
    optional = {
        "dosages": calls - rng.choice(np.float32([0, 0.25]), len(calls)),
        "failed_filter": rng.random(rows) < 0.5,
        "excluded": rng.integers(0, 3, rows, np.uint8),
        "inheritance": rng.integers(0, 4, rows, np.uint8),
        "sexes": SEXES,
        "tallies": {"low_quality": int(rng.integers(9)), "male_heterozygous": 0},
    }
    return Block(
        sites=sites_of([b"1\t%d\t.\tA\tG" % rng.integers(2000) for _ in range(rows)], None),
        indptr=np.cumsum([0, *np.count_nonzero(dense, axis=1)]),
        samples=dense.nonzero()[1].astype(np.int32),
        calls=calls,
        counts_ref=rng.random(rows) < 0.5,
        problem=(~dense.any(axis=1)).astype(np.uint8),
        half_calls=int(rng.integers(5)),
        **{name: value for name, value in optional.items() if rng.random() < 0.5},
    )


def rows_of(*blocks):
    return [
        (name, values.tolist(), [0 if (own := getattr(block, key)) is None else own[row] for key in BY_ROW])
        for block in blocks
        for row, (name, values) in enumerate(
            zip(block.sites.names(), dense_rows(block, SAMPLES), strict=True)
        )
    ]


def test_every_field_of_a_block_is_known_here():
    others = {"sites", "indptr", "samples", "calls", "dosages", "half_calls", "sexes", "tallies", "derived"}
    assert {field.name for field in fields(Block)} == others | set(BY_ROW)


@given(SEEDS)
def test_joining_keeps_rows_counts_and_types(seeds):
    blocks = list(map(random_block, seeds))
    joined = join_blocks(blocks)
    assert rows_of(joined) == rows_of(*blocks)
    assert joined.half_calls == sum(block.half_calls for block in blocks)
    names = {name for block in blocks for name in block.tallies}
    assert joined.tallies == {name: sum(block.tallies.get(name, 0) for block in blocks) for name in names}
    for name in (*BY_ROW, "indptr", "samples", "calls", "dosages", "sexes"):
        kinds = {own.dtype for block in blocks if (own := getattr(block, name)) is not None}
        array = getattr(joined, name)
        assert kinds == (set() if array is None else {array.dtype})


@given(SEEDS, st.integers(1, 12), st.integers(0, 50))
def test_neighbours_are_joined_within_the_limits(seeds, most_variants, most_entries):
    blocks = list(map(random_block, seeds))
    found = list(join_neighbours(blocks, most_variants=most_variants, most_entries=most_entries))
    assert rows_of(*(joined for joined, _ in found)) == rows_of(*blocks)
    for joined, bounds in found:
        parts, blocks = blocks[: len(bounds) - 1], blocks[len(bounds) - 1 :]
        assert np.diff(bounds).tolist() == list(map(len, parts))
        assert {part.failed_filter is None for part in parts} == {joined.failed_filter is None}
        assert len(parts) == 1 or (len(joined) <= most_variants and len(joined.samples) <= most_entries)
        if blocks and (blocks[0].failed_filter is None) == (joined.failed_filter is None):
            entries = len(joined.samples) + len(blocks[0].samples)
            assert len(joined) + len(blocks[0]) > most_variants or entries > most_entries


def test_blocks_of_genes_stay_apart():
    plain = random_block(1)
    given = {field.name: getattr(plain, field.name) for field in fields(Block) if field.init}
    gene = GeneBlock(**given, genes=["A"], gene_bounds=np.array([0, len(plain)]), in_mask=None, weights=None)
    blocks = [plain, gene, replace(gene), plain]
    found = join_neighbours(blocks, most_variants=100, most_entries=1000)
    assert all(ours is theirs for (ours, _), theirs in zip(found, blocks, strict=True))
    with pytest.raises(TypeError, match="subclass"):
        join_blocks([gene, gene])
