"""The compiled parser against Python's own `float` and `str.split`."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rarescan.io.tables.plain import split_plain


def cells_of(rows, delimiter="\t"):
    text = "".join(delimiter.join(["id", *row]) + "\n" for row in rows).encode()
    return split_plain(text, 0, len(text), delimiter, len(rows[0]) + 1)


def as_bits(cells):
    return np.array([np.nan if cell in ("", ".", "NA") else float(cell) for cell in cells]).tobytes()


@pytest.mark.parametrize("form", ["", ".0f", ".4f", ".6g", ".3E", ".15g", ".16g", ".17g", ".18g", ".17e"])
def test_what_programs_write_is_read_bit_for_bit(form):
    rng = np.random.default_rng(0)
    values = rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-4, 12, 20_000)
    cells = [*(format(value, form) for value in values.tolist()), "NA", "", ".", "-0", "5.", "-.5", "1e5"]
    assert cells_of([[cell] for cell in cells]).numbers(1).tobytes() == as_bits(cells)


def test_decimals_at_the_middle_between_two_doubles_are_right_or_declined():
    rng, cells = random.Random(0), []
    for _ in range(1000):
        value = rng.choice([10 ** rng.uniform(-3, 16), 2.0 ** rng.randint(-9, 53)])
        middle = (Fraction(value) + Fraction(math.nextafter(value, 0))) / 2
        places = rng.choice([16, 17, 18]) - math.floor(math.log10(value))
        cells += [f"{math.floor(middle * 10**places) + step}e-{places}" for step in (-1, 0, 1)]
    plain = cells_of([cells])
    parsed = {cell: plain.numbers(column) for column, cell in enumerate(cells, 1)}
    accepted = {cell: value for cell, value in parsed.items() if value is not None}
    assert len(accepted) > 0.8 * len(parsed)
    assert np.concatenate(list(accepted.values())).tobytes() == as_bits(accepted)


@pytest.mark.parametrize(
    "cell", ["-", "-.", "e5", "1e", "1e+", "1.2.3", "NAN", "-NA", "1 ", "9" * 30, "1e400"]
)
def test_other_cells_are_declined(cell):
    assert cells_of([["1"], [cell]]).numbers(1) is None


@given(st.randoms(use_true_random=True), st.integers(1, 90))
def test_columns_of_a_wide_table_come_right_in_any_order(rng, width):
    spellings = ["0", "1", "NA", "", "-1.25", "3e-05"] * 4 + ["word", "1x"]
    rows = [rng.choices(spellings, k=width) for _ in range(3)]
    plain = cells_of(rows, ",")
    plain.expect(rng.sample(range(1, width + 1), rng.randint(0, width)))
    for column in rng.choices(range(1, width + 1), k=width):
        cells = [row[column - 1] for row in rows]
        assert plain.text(column) == cells
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("rarescan.io.tables.plain._BATCH_CELLS", 30)
            values = plain.numbers(column)
        if {"word", "1x"} & set(cells):
            assert values is None
        else:
            assert values.tobytes() == as_bits(cells)


@given(st.lists(st.text("ab é", max_size=3), min_size=1, max_size=80), st.integers(0, 20))
def test_a_column_of_few_values_is_coded(cells, columns_before):
    coded = cells_of([["x"] * columns_before + [cell] for cell in cells]).coded(columns_before + 1)
    distinct = list(dict.fromkeys(cells))
    if len(distinct) > 32:
        assert coded is None
    else:
        assert coded[0] == distinct and [distinct[code] for code in coded[1]] == cells


@pytest.mark.parametrize(("count", "is_coded"), [(32, True), (33, False)])
def test_a_column_of_many_values_is_not_coded(count, is_coded):
    assert (cells_of([[f"v{number}"] for number in range(count)] * 2).coded(1) is not None) == is_coded
