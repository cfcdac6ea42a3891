import pytest

from rarescan.errors import InputError
from rarescan.io.genotypes.region import LAST_POSITION, Region, parse_region


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("22", Region("22", 0, LAST_POSITION)),
        ("chr22:100-200", Region("chr22", 100, 200)),
        ("22:1,000-2,000", Region("22", 1000, 2000)),
        ("22:100-", Region("22", 100, LAST_POSITION)),
        ("22:100", Region("22", 100, 100)),
        ("{HLA-A*01:01}:5-6", Region("HLA-A*01:01", 5, 6)),
    ],
)
def test_parses(text, expected):
    assert parse_region(text) == expected


@pytest.mark.parametrize("text", ["", ":1-2", "22:", "22:a-b", "22:-5", "22:9-3", "22:1-2-3", "22 1 2"])
def test_refuses(text):
    with pytest.raises(InputError, match="region"):
        parse_region(text)


def test_spellings_of_one_contig_match_each_other_and_no_other():
    groups = [
        ("22", "chr22", "Chr22"),
        ("2",),
        ("X", "chrX", "23", "x"),
        ("M", "MT", "chrM", "26"),
        ("XY", "25"),
    ]
    for group in groups:
        for name in group:
            assert {other for each in groups for other in each if Region(name).is_on(other)} == set(group)
