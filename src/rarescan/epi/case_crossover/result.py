"""What `fit_case_crossover` returns."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from rarescan.display.colours import COLOURS
from rarescan.epi.result import EpiResult, Section, format_number, text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_HEIGHT = 1.8


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CaseCrossoverResult(EpiResult):
    """The result of `fit_case_crossover`: an `EpiResult` whose table has rate ratios, the exposures first.

    With increments other than 1, `table` has the further column `per`.
    """

    model: str
    referents: str
    days: int
    """Days that are in a window with an event and a referent. `events` and `windows` count the same windows."""
    events: int
    windows: int
    covariance: pd.DataFrame
    """Of the log ratios."""
    dispersion: float
    log_likelihood: float
    """The maximum of the conditional likelihood, under any model."""
    fitted: pd.DataFrame
    """`date`, `count` and `expected` under the equivalent log-linear model, after `series` if there are several."""
    curves: dict[str, pd.DataFrame]
    """For each spline, `value estimate lower upper`: the rate ratio against its reference knot."""
    draws: pd.DataFrame | None = None
    """Posterior draws of the log ratios and of any hyperparameters, one chain after another."""
    r_hat: float = math.nan
    effective_draws: float = math.nan

    def _sections(self) -> list[Section]:
        # Four digits would show a ratio for one unit of a pollutant as 1.001, from 1.001 to 1.001.
        table, ratios = self.table.copy(), ("estimate", "lower", "upper")
        for name in ratios:
            table[name] = [_format_ratio(*pair) for pair in zip(table[name], table["se"], strict=True)]
        kind = "Estimates" if self.draws is None else "Posterior medians"
        return [text_table(table, f"{kind} with {100 * self.level:g}% intervals", numeric=ratios)]

    def _with_increments(self) -> pd.DataFrame:
        """Return the table with each exposure's increment in its term."""
        if "per" not in self.table:
            return self.table
        terms = [
            f"{term}, per {per:g}" if per > 0 else term
            for term, per in zip(self.table["term"], self.table["per"], strict=True)
        ]
        return self.table.assign(term=terms)

    def _draw_forest(self, figure: "Figure") -> None:
        from rarescan.epi.forest import draw_panels

        draw_panels(figure, self._with_increments())

    def _draw(self, figure: "Figure") -> None:
        from rarescan.epi.forest import draw_terms

        knots = tuple(f"{name}: " for name in self.curves)
        rows = self._with_increments()[[not term.startswith(knots) for term in self.table["term"]]]
        heights = [_PANEL_HEIGHT]
        if len(rows):
            heights.append(0.5 + 0.25 * len(rows))
        heights += [_PANEL_HEIGHT for _ in self.curves]
        figure.set_size_inches(7, min(60, 0.6 + sum(heights) + 0.5 * len(heights)))
        panels = iter(figure.subplots(len(heights), height_ratios=heights))
        self._draw_counts(next(panels))
        if len(rows):
            label = f"rate ratio, with {100 * self.level:g}% interval"
            draw_terms(next(panels), rows, axis_label=label, log=True)
        for (name, curve), axes in zip(self.curves.items(), panels, strict=True):
            _draw_curve(axes, name, curve)

    def _draw_counts(self, axes: "Axes") -> None:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        daily = self.fitted.groupby("date")[["count", "expected"]].sum().asfreq("D")
        axes.plot(daily.index, daily["count"], ".", color="0.6", markersize=2, label="observed")
        axes.plot(daily.index, daily["expected"], color=COLOURS[0], linewidth=0.5, label="log-linear fit")
        locator = AutoDateLocator()
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        axes.set_ylabel("events a day")
        axes.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95), markerscale=3)
        axes.spines[["top", "right"]].set_visible(False)


def _format_ratio(ratio: float, se: float) -> str:
    """Where the standard error is small, give as many decimals as show two digits of it."""
    if not 0 < se < 0.01:
        return format_number(ratio)
    decimals = min(12, 1 - math.floor(math.log10(se)))
    return f"{ratio:.{decimals}f}"


def _draw_curve(axes: "Axes", name: str, curve: pd.DataFrame) -> None:
    axes.axhline(1, color="0.6", linewidth=0.8)
    axes.fill_between(
        curve["value"], curve["lower"], curve["upper"], color=COLOURS[0], alpha=0.2, linewidth=0
    )
    axes.plot(curve["value"], curve["estimate"], color=COLOURS[0])
    axes.set_xlabel(name, parse_math=False)
    axes.set_ylabel("rate ratio")
    axes.spines[["top", "right"]].set_visible(False)
