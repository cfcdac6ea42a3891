"""The result of a power simulation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from rarescan.epi.result import EpiResult, format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PowerResult(EpiResult):
    """`table` has a row for each test, RERI and size.

    `estimate` is the power or, where `scale` is `people`, the size that gives the wanted power; `se`, `lower`
    and `upper` are its Monte Carlo error. The further columns are described in docs/epi/power.md.
    """

    def _sections(self) -> list[str]:
        sections = []
        for (_, reri), rows in self.table.groupby(["scale", "reri"], sort=False):
            sized = rows["scale"].iloc[0] == "people"
            for _, part in [(None, rows)] if sized else rows.groupby("n", sort=False):
                what = "People needed" if sized else f"Power with {part['n'].iloc[0]:,} people"
                sections.append(f"{what}, at a RERI of {reri:.4g}\n{format_table(_shown(part, sized))}")
        return sections

    def _draw(self, figure: "Figure") -> None:
        from rarescan.epi.forest import COLOURS

        table = self.table
        sized = table["scale"].iloc[0] == "people"
        label = "People needed" if sized else "Power"
        along = "reri" if sized or table["reri"].nunique() >= table["n"].nunique() else "n"
        if table[along].nunique() == 1:
            axes = figure.add_subplot(xlabel=label, xscale="log" if sized else "linear")
            axes.barh(table["term"], table["estimate"].fillna(1 if sized else 0), color=COLOURS[0])
            axes.invert_yaxis()
            axes.spines[["top", "right"]].set_visible(False)
            return
        across = "n" if along == "reri" else "reri"
        panels = [(None, table)] if sized else list(table.groupby(across))
        figure.set_size_inches(8, 1 + 3.5 * len(panels))
        for axes, (_, rows) in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
            for index, (term, line) in enumerate(
                rows.sort_values(along, kind="stable").groupby("term", sort=False)
            ):
                style = {
                    "color": COLOURS[index % len(COLOURS)],
                    "linestyle": "--" if index >= len(COLOURS) else "-",
                }
                axes.plot(line[along], line["estimate"], marker=".", label=term, **style)
            axes.set(xlabel="RERI" if along == "reri" else "People", ylabel=label)
            axes.set(**{"yscale": "log"} if sized else {"ylim": (0, 1.02)})
            if not sized:
                axes.set_title(_panel_title(rows, across), fontsize=10)
            axes.spines[["top", "right"]].set_visible(False)
        figure.axes[0].legend(
            frameon=False, fontsize=8, handlelength=4, loc="upper left", bbox_to_anchor=(1, 1)
        )


def _panel_title(rows: pd.DataFrame, across: str) -> str:
    value = rows[across].iloc[0]
    return f"{value:,} people" if across == "n" else f"RERI {value:.4g}"


def _shown(rows: pd.DataFrame, sized: bool) -> pd.DataFrame:
    shown = rows[["term", "alternative"]].rename(columns={"term": "test"})
    if sized:
        shown["people"] = rows["estimate"].map(lambda size: "never" if pd.isna(size) else f"{size:,.0f}")
    for name in ("power", "type1_additive", "type1_null", "undefined"):
        if name != "undefined" or rows[name].max() > 0:
            shown[name] = rows[name].map(lambda rate: "" if pd.isna(rate) else f"{rate:.3f}")
    return shown
