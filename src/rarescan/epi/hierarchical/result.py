"""What `fit_hierarchical` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rarescan.epi.result import EpiResult, Section, text_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HierarchicalResult(EpiResult):
    """The result of `fit_hierarchical`: an `EpiResult` with a row for each exposure and model.

    The table has the further columns `model class tau2`.
    `model` is `hierarchical`, `full` or `separate`; or `class`, for the mean effect of a class.
    """

    n: int
    tau2: tuple[float, ...]
    """The values used, in the order asked for."""
    tau2_interval: tuple[float, float] | None
    """Profile-likelihood limits, if tau^2 was estimated."""

    def _labelled(self) -> pd.DataFrame:
        labels = [
            model if np.isnan(tau2) else f"tau^2 = {tau2:.4g}"
            for model, tau2 in zip(self.table["model"], self.table["tau2"], strict=True)
        ]
        return self.table.assign(fit=labels)

    def _sections(self) -> list[Section]:
        table = self._labelled()
        heading = f"{table['scale'].iloc[0].capitalize()}s with {100 * self.level:g}% intervals"
        means, exposures = table[table["model"] == "class"], table[table["model"] != "class"]
        sections: list[Section] = []
        for _, fit in exposures[exposures["model"] == "hierarchical"].groupby("tau2", sort=False):
            rows = pd.concat([fit, means[means["tau2"] == fit["tau2"].iloc[0]]])
            estimates = rows[["class", "term", "estimate", "se", "lower", "upper", "p"]].copy()
            estimates.loc[rows["model"] == "class", "term"] = "(class mean)"
            sections.append(text_table(estimates, f"Hierarchical model, {fit['fit'].iloc[0]}"))
        side_by_side = exposures[["term"]].drop_duplicates()
        for label, fit in exposures.groupby("fit", sort=False):
            side_by_side[label] = [
                _interval(*row) for row in fit[["estimate", "lower", "upper"]].to_numpy()[: len(side_by_side)]
            ]
        return [*sections, text_table(side_by_side, f"{heading}, side by side")]

    def _draw_forest(self, figure: "Figure") -> None:
        from rarescan.epi.forest import draw_panels

        rows = self._labelled().query("model != 'class'")
        rows = rows.assign(
            term=rows["class"] + ": " + rows["term"],
            fit=rows["fit"].mask(rows["model"] == "hierarchical", "hierarchical, " + rows["fit"]),
        )
        draw_panels(figure, rows, series="fit")


def _interval(estimate: float, lower: float, upper: float) -> str:
    if np.isnan(estimate):
        return "none"
    return f"{_three_digits(estimate)} ({_three_digits(lower)}, {_three_digits(upper)})"


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:#.3g}"
