"""The result of a power simulation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from rarescan.display.colours import COLOURS
from rarescan.epi.result import EpiResult, Section, text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PowerResult(EpiResult):
    """The result of `simulate_power`: an `EpiResult` with a row for each test, RERI and size.

    `estimate` is the power or, where `scale` is `people`, the size that gives the wanted power; `se`, `lower`
    and `upper` are its Monte Carlo error. The further columns are described in docs/epi/power.md.
    """

    @property
    def _gives_sizes(self) -> bool:
        """Whether the estimates are numbers of people, and not powers."""
        return bool(self.table["scale"].iloc[0] == "people")

    def _sections(self) -> list[Section]:
        sections: list[Section] = []
        for (scale, reri), rows in self.table.groupby(["scale", "reri"], sort=False):
            condition = f"at a RERI of {reri:.4g}"
            if scale == "people":
                sections.append(text_table(_rates(rows, with_sizes=True), f"People needed, {condition}"))
                continue
            for _, part in rows.groupby("n", sort=False):
                caption = f"Power with {part['n'].iloc[0]:,} people, {condition}"
                sections.append(text_table(_rates(part, with_sizes=False), caption))
        return sections

    def _draw_forest(self, figure: "Figure") -> None:
        from rarescan.epi.forest import draw_panels

        designs = [f"RERI {reri:.4g}" for reri in self.table["reri"]]
        if not self._gives_sizes:
            designs = [f"{design}, {n:,} people" for design, n in zip(designs, self.table["n"], strict=True)]
        draw_panels(figure, self.table.assign(design=designs), series="design")

    def _draw(self, figure: "Figure") -> None:
        table = self.table
        if self._gives_sizes or table["reri"].nunique() >= table["n"].nunique():
            along, across = "reri", "n"
        else:
            along, across = "n", "reri"
        if table[along].nunique() == 1:
            self._draw_bars(figure.add_subplot())
            return
        panels = [table] if self._gives_sizes else [rows for _, rows in table.groupby(across)]
        figure.set_size_inches(8, 1 + 3.5 * len(panels))
        for axes, rows in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
            _draw_lines(axes, rows, along)
            if self._gives_sizes:
                axes.set(ylabel="People needed", yscale="log")
            else:
                axes.set(ylabel="Power", ylim=(0, 1.02))
                axes.set_title(_panel_title(rows, across), fontsize=10)
        figure.axes[0].legend(
            frameon=False, fontsize=8, handlelength=4, loc="upper left", bbox_to_anchor=(1, 1)
        )

    def _draw_bars(self, axes: "Axes") -> None:
        if self._gives_sizes:
            axes.set(xlabel="People needed", xscale="log")
        else:
            axes.set(xlabel="Power")
        no_bar = 1 if self._gives_sizes else 0
        axes.barh(self.table["term"], self.table["estimate"].fillna(no_bar), color=COLOURS[0])
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)


def _draw_lines(axes: "Axes", rows: pd.DataFrame, along: str) -> None:
    """Draw each test's estimates against the column `along`."""
    tests = rows.sort_values(along, kind="stable").groupby("term", sort=False)
    for index, (term, line) in enumerate(tests):
        colour = COLOURS[index % len(COLOURS)]
        style = "-" if index < len(COLOURS) else "--"
        axes.plot(line[along], line["estimate"], marker=".", label=term, color=colour, linestyle=style)
    axes.set_xlabel("RERI" if along == "reri" else "People")
    axes.spines[["top", "right"]].set_visible(False)


def _panel_title(rows: pd.DataFrame, across: str) -> str:
    value = rows[across].iloc[0]
    return f"{value:,} people" if across == "n" else f"RERI {value:.4g}"


def _rates(rows: pd.DataFrame, *, with_sizes: bool) -> pd.DataFrame:
    """Return each test's power and error rates, as text."""
    rates = rows[["term", "alternative"]].rename(columns={"term": "test"})
    if with_sizes:
        rates["people"] = rows["estimate"].map(lambda size: "never" if pd.isna(size) else f"{size:,.0f}")
    for name in ("power", "type1_additive", "type1_null", "undefined"):
        if name != "undefined" or rows[name].max() > 0:
            rates[name] = rows[name].map(lambda rate: "" if pd.isna(rate) else f"{rate:.3f}")
    return rates
