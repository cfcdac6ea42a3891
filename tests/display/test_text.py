import pytest
from hypothesis import given
from hypothesis import strategies as st

from rarescan.display.text import TextColumn, TextTable, printable


def test_words_go_left_and_numbers_right():
    columns = [TextColumn("term", ["a", "longer"]), TextColumn("p", ["0.25", ""], numeric=True)]
    assert TextTable(columns, "Fits").text(indent="> ").splitlines() == [
        "> Fits",
        "> term       p",
        "> a       0.25",
        "> longer",
    ]


def test_columns_of_unequal_length_are_refused():
    with pytest.raises(ValueError, match="shorter"):
        TextTable([TextColumn("a", ["1"]), TextColumn("b", [])]).text()


@given(st.lists(st.lists(st.text("ab1.", min_size=1), min_size=3, max_size=3), min_size=1))
def test_every_cell_starts_under_its_heading(rows):
    header, *lines = TextTable.from_rows(["X", "Y", "Z"], rows).text().splitlines()
    starts = [header.index(heading) for heading in "XYZ"]
    assert [[line[start:].partition(" ")[0] for start in starts] for line in lines] == rows


@given(st.text(), st.integers(1, 20))
def test_printable_text_is_one_bounded_line(text, limit):
    cleaned = printable(text, limit)
    assert cleaned.isprintable() and len(cleaned) == min(len(text), limit)
