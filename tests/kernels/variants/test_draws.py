"""Portable functions are plain Python too, which is how these tests run them."""

import itertools
from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rarescan.kernels.arrays import Scratch
from rarescan.kernels.random import substream, uniform, variant_keys
from rarescan.kernels.variants.draws import begin_draw, draw_rank, taken_size


def draw(scratch, start, size, count, state):
    stamp, ranks = begin_draw(scratch), []
    for _ in range(count):
        rank, state = draw_rank(scratch, stamp, start, size, state)
        ranks.append(rank)
    return tuple(ranks)


def scratch_for(count, absent):
    bits = np.packbits(np.isin(np.arange(128), list(absent)), bitorder="little").view(np.uint32)
    return Scratch(np.zeros(taken_size(count), np.int64), bits, np.empty(0), np.empty(0))


def test_the_generator_is_splitmix64():
    first, state = uniform(np.uint64(0))
    assert (first, uniform(state)[0]) == (
        (0xE220A8397B1DCDAF >> 11) / 2**53,
        (0x6E789E6AA1B965F4 >> 11) / 2**53,
    )


@given(st.integers(0, 60), st.integers(1, 60), st.sets(st.integers(0, 127)), st.integers(0, 2**64 - 1))
def test_drawing_everyone_takes_each_called_rank_once(start, size, absent, seed):
    called = sorted(set(range(start, start + size)) - absent)
    scratch = scratch_for(len(called), absent)
    for _ in range(2):
        assert sorted(draw(scratch, start, size, len(called), np.uint64(seed))) == called


def test_all_ordered_pairs_are_equally_likely():
    scratch = scratch_for(2, {33})
    seen = Counter(draw(scratch, 30, 10, 2, substream(np.uint64(5), index)) for index in range(7200))
    assert set(seen) == set(itertools.permutations(set(range(30, 40)) - {33}, 2))
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


def test_keys_follow_position_and_alleles_but_not_spelling():
    rows = [
        b"1\t10\trs1\tA\tG",
        b"chr1\t10\t.\ta\tg",
        b"1\t11\t.\tA\tG",
        b"1\t10\t.\tAG\tG",
        b"1\t10\t.\tA\tGG",
    ]
    text, offsets = np.frombuffer(bytearray(b"".join(rows)), np.uint8), np.cumsum([0, *map(len, rows)])
    keys = variant_keys(text, offsets, np.arange(5), np.uint64(0))
    assert keys[0] == keys[1] and len(set(keys)) == 4
