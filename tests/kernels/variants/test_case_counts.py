"""The exact count of copies in cases, against a convolution in whole numbers."""

import math

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rarescan.kernels.arrays import Carriers
from rarescan.kernels.variants.case_counts import count_cases, scratch_width
from rarescan.kernels.variants.layout import lay_out, rank_samples
from rarescan.scan.variants.case_counts import case_counts


def samples_of(tables):
    """A table is one stratum's (controls, cases) for no copy, one, two and no call."""
    cells = np.array(tables).ravel()
    stratum, call, y = (np.repeat(each.ravel(), cells) for each in np.indices((len(tables), 4, 2)))
    order = np.random.default_rng(0).permutation(len(y))
    return y[order], np.array([0, 1, 2, -1])[call[order]], stratum[order]


def assert_exact(tables, tie_weight):
    y, calls, stratum = samples_of(tables)
    strata = rank_samples(stratum, y * 1.0, np.ones((len(y), 1)), standardized=False, tie_weight=tie_weight)
    listed = np.flatnonzero(calls).astype(np.int32)
    carriers = Carriers(np.array([0, len(listed)]), listed, calls[listed].astype(np.float32), np.zeros(1))
    layout = lay_out(strata, carriers, np.arange(1), np.zeros(1, np.uint64))
    found = count_cases(case_counts(strata, y * 1.0), layout, scratch_width(layout))[0]

    # A count that no permutation changes has no tie to halve.
    fixed = all(not np.ptp(y[own]) or not np.ptp(calls[own]) for own in called_by_stratum(calls, stratum))
    p = oracles.hypergeometric_fraction(y, calls, stratum, 1 if fixed else tie_weight)
    assert found == pytest.approx(math.log(p.numerator) - math.log(p.denominator), rel=1e-9, abs=1e-9)
    return found / math.log(10)


def called_by_stratum(calls, stratum):
    return [(stratum == label) & (calls >= 0) for label in np.unique(stratum)]


def cells(most):
    return st.tuples(st.integers(0, most), st.integers(0, most))


SMALL = st.tuples(cells(12), cells(3), cells(2), cells(4))
LARGE = st.tuples(cells(800), cells(60), cells(8), cells(200))


@settings(max_examples=120)
@given(st.lists(SMALL, max_size=6), st.lists(LARGE, max_size=2), st.sampled_from([0.5, 1.0]))
def test_any_tables_give_the_convolution(small, large, tie_weight):
    tables = [table for table in small + large if np.any(table[:3])]
    if any(np.any(table[1:3]) for table in tables):
        assert_exact(tables, tie_weight)


@pytest.mark.parametrize("tie_weight", [0.5, 1.0])
@pytest.mark.parametrize(
    ("tables", "below"),
    [
        ([[(3000, 20), (0, 150), (0, 30), (50, 9)]], -250),
        ([[(3000, 0), (0, 190), (0, 0), (0, 0)]] * 2, -600),
        ([[(10, 3000), (170, 2), (25, 1), (5, 40)], [(900, 900), (30, 1), (4, 0), (0, 0)]], -250),
        ([[(1500, 300), (300, 1500), (0, 0), (20, 20)]], -300),
        ([[(900, 100), (100, 900), (0, 0), (0, 0)], [(20, 20), (3, 3), (1, 2), (1, 0)]], -300),
        ([[(1, 0), (0, 1), (0, 0), (0, 0)]] * 1100, -330),
        ([[(1, 0), (0, 0), (0, 1), (0, 0)]] * 90 + [[(0, 1), (1, 0), (0, 0), (1, 0)]] * 3, -20),
    ],
)
def test_deep_tails_are_exact(tables, below, tie_weight):
    assert assert_exact(tables, tie_weight) < below
