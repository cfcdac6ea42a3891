from fractions import Fraction
from math import comb, log

import numpy as np
import pytest

from rarescan.kernels.hardy_weinberg import hardy_weinberg_p


def exact(hets, homs, called):
    copies = hets + 2 * homs
    ways = {
        count: 2**count * comb(called, count) * comb(called - count, (copies - count) // 2)
        for count in range(copies % 2, min(copies, 2 * called - copies) + 1, 2)
    }
    return Fraction(sum(each for each in ways.values() if each <= ways[hets]), comb(2 * called, copies))


def test_equals_whole_number_arithmetic():
    small = [(hets, homs, n) for n in range(14) for hets in range(n + 1) for homs in range(n - hets + 1)]
    tables = [*small, (0, 100, 1000), (900, 50, 1000), (480, 250, 1000), (3, 2, 2_000_000), (21, 0, 100)]
    found = hardy_weinberg_p(*np.array(tables).T.copy())
    assert np.log(found) == pytest.approx([log(exact(*table)) for table in tables], abs=1e-9)
