"""The result of an interaction analysis, and its four-cell table (Knol and VanderWeele 2012)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from rarescan.array_types import Floats
from rarescan.epi.interaction.inputs import Labels
from rarescan.epi.result import EpiResult, Row, Section, format_number, text_table
from rarescan.epi.sampler import Diagnostics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InteractionResult(EpiResult):
    """The result of `fit_interaction`: an `EpiResult` with the four-cell table.

    `table` has the ratios, RERI, AP, S, IC and the covariates, and then any tests.
    """

    model: str
    cells: pd.DataFrame
    """For each cell: `cell cases controls risk`, and the ratio to the reference, `estimate lower upper p`."""
    four_cell_table: pd.DataFrame
    """Text, laid out as for a journal."""
    coefficients: pd.DataFrame
    """A tidy table of the model's own coefficients, with delta or posterior intervals."""
    tests: pd.DataFrame | None = None
    """Delaney's 13 tests, if they were asked for."""
    draws: pd.DataFrame | None = None
    """Posterior draws or bootstrap resamples of RERI, AP and S."""
    diagnostics: Diagnostics | None = None

    def _estimates(self) -> pd.DataFrame:
        count = len(self.table) - (0 if self.tests is None else len(self.tests))
        return self.table.iloc[:count][list(Row._fields)]

    def _sections(self) -> list[Section]:
        ratio, level = self.table["scale"].iloc[0], f"{100 * self.level:g}%"
        sections: list[Section] = [
            text_table(self.four_cell_table, f"Cases/controls, and {ratio} ({level} interval)")
        ]
        if self.table["estimate"].iloc[:3].notna().any():
            sections.append(text_table(self._estimates(), f"Estimates with {level} intervals"))
            if self.model.startswith("linear"):
                sections.append(text_table(self.coefficients, "Coefficients"))
        if self.tests is not None:
            tests = self.tests[["term", "alternative", "estimate", "lower", "upper", "p", "result"]]
            heading = f"Tests; with >, p is one-sided and must be under {(1 - self.level) / 2:g}"
            sections.append(text_table(tests, heading))
        return sections

    def _draw_forest(self, figure: "Figure") -> None:
        from rarescan.epi.forest import draw_panels

        rows = self._estimates()
        scales = rows["scale"]
        # The six ratios and three additive measures come first; covariates would crowd them out.
        wanted = (rows.index < 9) | ((rows["term"] == "IC") & (scales == "risk difference"))
        synergy = rows.iloc[8]
        log_scales = [] if min(synergy["estimate"], synergy["lower"]) < 0 else [synergy["scale"]]
        draw_panels(figure, rows[wanted], log_scales=log_scales)


def cell_table(
    labels: Labels, cases: Floats, totals: Floats, risks: Floats, ratios: Sequence[Row]
) -> pd.DataFrame:
    counts = {"cases": cases.astype(int), "controls": (totals - cases).astype(int), "risk": risks}
    against_reference = pd.DataFrame([Row("", 1.0), *ratios[:3]])[["estimate", "lower", "upper", "p"]]
    return pd.DataFrame({"cell": [labels.cell(cell) for cell in range(4)], **counts}).join(against_reference)


def four_cell_table(labels: Labels, cells: pd.DataFrame, ratios: Sequence[Row]) -> pd.DataFrame:
    """Each cell against the one reference, with the effect of each exposure within the other in the margins."""
    a, b, both, a_with_b, b_with_a = map(_with_interval, ratios[:5])
    counts = [
        f"{cases}/{controls}" for cases, controls in zip(cells["cases"], cells["controls"], strict=True)
    ]
    lines = [
        [labels.level(0, 0), counts[0], counts[2], ""],
        ["", "1 (reference)", b, b],
        [labels.level(0, 1), counts[1], counts[3], ""],
        ["", a, both, b_with_a],
        [f"effect of {labels.term(0)}", a, a_with_b, ""],
    ]
    return pd.DataFrame(
        lines, columns=["", labels.level(1, 0), labels.level(1, 1), f"effect of {labels.term(1)}"]
    )


def _with_interval(row: Row) -> str:
    estimate, lower, upper = (
        f"{value:.2f}" if 0.1 <= value < 100 else format_number(value)
        for value in (row.estimate, row.lower, row.upper)
    )
    return estimate if math.isnan(row.lower) and math.isnan(row.upper) else f"{estimate} ({lower}, {upper})"
