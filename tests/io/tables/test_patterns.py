import fnmatch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rarescan.io.tables.patterns import match_names

NAMES = ["icd_1", "ICD-2", "icd.A10", "icdx", "bmi", "b_1", "PM2.5", "pm25", "Größe", "a[1]"]


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("icd_*", ["icd_1", "ICD-2", "icd.A10"]),
        ("ICD*", ["icd_1", "ICD-2", "icd.A10", "icdx"]),
        ("icd ?", ["icd_1", "ICD-2"]),
        ("icd_[2-9]", ["ICD-2"]),
        ("icd_[!1-9]*", ["icd.A10"]),
        ("icd[.-]*", ["ICD-2", "icd.A10"]),
        ("b_*", ["b_1"]),
        ("icda*", ["icd.A10"]),
        ("pm_25*", ["pm25"]),
        ("p_m2.5*", ["PM2.5"]),
        ("GRÖ*", ["Größe"]),
        ("a[[]*", ["a[1]"]),
        ("icd[", []),
        ("(b|i).*", []),
    ],
)
def test_what_a_pattern_matches(pattern, expected):
    assert match_names(pattern, NAMES) == expected


@given(st.text("ab1*?[]!", max_size=7), st.lists(st.text("ab1[]", max_size=4)))
def test_without_capitals_or_punctuation_it_is_a_shell_pattern(pattern, names):
    assert match_names(pattern, names) == fnmatch.filter(names, pattern)
