"""Reading a column as an outcome: binary or quantitative, and which value is a case."""

from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.io.tables.grid import cell_text
from rarescan.io.tables.names import examples
from rarescan.io.tables.numbers import parse_number
from rarescan.io.tables.options import settings_for
from rarescan.io.tables.reader import TableColumn, TableOptions

_CASE_WORDS = {"case", "cases", "affected", "yes", "y", "true", "t", "positive", "pos", "present", "+"}
_CONTROL_WORDS = {"control", "controls", "ctrl", "unaffected", "healthy", "no", "n", "false", "f"}
_CONTROL_WORDS |= {"negative", "neg", "absent", "-"}
UNEXPOSED_AND_EXPOSED = {
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("f", "t"),
    ("unexposed", "exposed"),
    ("never", "ever"),
    ("absent", "present"),
    ("negative", "positive"),
    ("neg", "pos"),
    ("-", "+"),
    ("0", "1"),
}
_MOST_CODES = 5
"""A column with more distinct numbers is not taken for a binary trait with stray codes."""
_FIRST_ROWS = 100


@dataclass(frozen=True)
class Trait:
    """An outcome. `values` has NaN for missing and, if `binary`, 1 for a case and 0 for a control."""

    name: str
    values: Floats
    binary: bool
    coding: str
    """How the file's values were read, for the log and the JSON record."""
    case_labels: tuple[str, ...] = ()


def read_outcome(column: TableColumn, options: TableOptions) -> Trait:
    """Code an outcome from all rows of its table, so that the samples in use cannot change the coding."""
    declared_type = next(reversed(settings_for(column.name, options.trait_type)), None)
    declared_cases = settings_for(column.name, options.case)[::-1]
    if declared_type == "quantitative" or column.is_numeric:
        return _from_numbers(column, declared_type, declared_cases)
    return _from_words(column, declared_cases)


def _from_numbers(column: TableColumn, declared_type: str | None, declared_cases: list[str]) -> Trait:
    name, values = column.name, column.numbers()
    # Most quantitative traits show what they are in their first rows, which saves sorting them.
    if declared_type != "binary" and len(_count_values(values[:_FIRST_ROWS])[0]) > _MOST_CODES:
        return Trait(name, values, False, "quantitative")
    distinct, counts = _count_values(values)
    labels = [cell_text(value) for value in distinct[:6].tolist()]
    _require_two_values(column, labels)
    or_quantitative = f"--trait-type={name}=quantitative"

    if declared_type == "quantitative":
        return Trait(name, values, False, "quantitative")
    if len(distinct) > 2:
        # A third value beside a binary coding is as likely a code for missing, or a slip, as a count.
        third_value = len(distinct) == 3 and "1" in labels and ("0" in labels or "2" in labels)
        zeros_and_ones = counts[np.isin(distinct, (0, 1))].sum()
        mostly_binary = len(distinct) <= _MOST_CODES and zeros_and_ones > 0.98 * counts.sum()
        if not (third_value or mostly_binary or declared_type == "binary"):
            return Trait(name, values, False, "quantitative")
        rarest = distinct[np.argmin(counts)]
        likely_code = 0.0 if labels == ["0", "1", "2"] else rarest
        column.fail(
            int(np.argmax(values == rarest)),
            f"the values {', '.join(labels[:5])} are too many for a binary trait; use {or_quantitative}, "
            f"or name the code for missing, as in --missing={name}={cell_text(likely_code)}",
        )

    stated = (parse_number(case, ".") for case in declared_cases)
    case = next((number for number in stated if number in distinct.tolist()), None)
    if case is None and labels not in (["0", "1"], ["1", "2"]):
        question = f"which of {labels[0]} and {labels[1]} is a case?"
        column.fail(None, f"{question} Say so with --case={name}=VALUE, or use {or_quantitative}")
    case_index = 0 if case == distinct[0] else 1
    coded = (values == distinct[case_index]).astype(np.float64)
    coded[np.flatnonzero(np.isnan(values))] = np.nan
    return _binary(name, coded, [labels[case_index]], [labels[1 - case_index]])


def _count_values(values: Floats) -> tuple[Floats, Ints]:
    """Return the distinct numbers in order, and how often each occurs. Two values need no sorting."""
    missing = np.isnan(values)
    extremes = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    counts = np.array([np.count_nonzero(values == extreme) for extreme in extremes])
    only_extremes = extremes[0] < extremes[1] and counts.sum() + np.count_nonzero(missing) == len(values)
    # Which of 0 and -0 stands for both is left to the sort.
    if only_extremes and not np.signbit(values).any():
        return extremes, counts
    return np.unique(values[~missing], return_counts=True)


def _from_words(column: TableColumn, declared_cases: list[str]) -> Trait:
    codes, levels = column.categories()
    _require_two_values(column, levels)
    words = [level.casefold() for level in levels]
    stated = next((case.casefold() for case in declared_cases if case.casefold() in words), None)
    if stated is not None and len(set(words)) == 2:
        is_case = np.array([word == stated for word in words])
    elif stated is None and set(words) <= _CASE_WORDS | _CONTROL_WORDS:
        is_case = np.array([word in _CASE_WORDS for word in words])
    elif len(set(words)) == 2:
        column.fail(None, f"which of {examples(levels)} is a case? Say so with --case={column.name}=VALUE")
    else:
        rarest = int(np.argmin(np.bincount(codes[~np.isnan(codes)].astype(np.intp))))
        column.fail(
            int(np.argmax(codes == rarest)),
            f"{len(levels):,} values ({examples(levels, 5)}), where a trait has two words or is numbers; "
            f"correct {examples([levels[rarest]])}, or name it with --missing",
        )
    cases, controls = (np.array(levels)[side].tolist() for side in (is_case, ~is_case))
    if not cases or not controls:
        _require_two_values(column, ["/".join(levels)])
    coded = np.where(np.isnan(codes), np.nan, np.isin(codes, np.flatnonzero(is_case)))
    return _binary(column.name, coded, cases, controls)


def _binary(name: str, values: Floats, cases: list[str], controls: list[str]) -> Trait:
    return Trait(
        name, values, True, f"{'/'.join(cases)} = case, {'/'.join(controls)} = control", tuple(cases)
    )


def _require_two_values(column: TableColumn, labels: list[str] | tuple[str, ...]) -> None:
    if not labels:
        column.fail(None, "every value of the trait is missing")
    if len(labels) == 1:
        column.fail(None, f"the trait has only one value, {labels[0]}")
