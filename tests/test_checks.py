"""The one parser of numbers joined by commas, and the flags that use it."""

import math

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from rarescan.checks import parse_numbers
from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.scan.genes.options import parse_cutoffs


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.floats(allow_nan=False)), st.sampled_from([",", ", ", " ,"]), st.integers(0, 5))
def test_every_way_to_give_numbers_reads_the_same(numbers, comma, cut):
    texts = list(map(repr, numbers))
    repeated_flag = comma.join(texts[:cut]), comma.join(texts[cut:])
    for spelling in (numbers, np.array(numbers), texts, comma.join(texts), repeated_flag):
        assert parse_numbers("--x", spelling) == numbers


@pytest.mark.parametrize("lone", [25, 25.0, "25", "25,", "2.5e1", np.float32(25), np.array(25)])
def test_a_lone_number_is_not_read_digit_by_digit(lone):
    assert parse_numbers("--x", lone) == [25]


@pytest.mark.parametrize("bad", ["1,two", "1 2", "1;2", "1,NA", [1, None], 10**400])
def test_what_is_no_number_is_refused_with_its_flag(bad):
    with pytest.raises(InputError, match=r"^--x: .* is not a number$"):
        parse_numbers("--x", bad)


def test_na_keeps_its_place():
    np.testing.assert_equal(parse_numbers("--x", "1, na,3", allow_na=True), [1, math.nan, 3])


def test_cutoffs_mix_numbers_with_singleton():
    assert parse_cutoffs(["0.01, singleton", 0.001, 0.01]) == ("singleton", 0.001, 0.01)


@pytest.mark.parametrize(
    "command", ["meta --exposure-mean", "epi power --n", "epi point-source --beta-prior"]
)
@pytest.mark.parametrize(
    ("text", "message"), [("1,x", ": 'x' is not a number"), (",", " needs at least one")]
)
def test_flags_share_their_messages(command, text, message):
    result = CliRunner().invoke(cli, [*command.split(), text])
    assert result.exit_code == 2
    assert command.split()[-1] + message in result.output
