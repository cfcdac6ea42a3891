"""What `fit_risk_ratio` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from rarescan.epi.result import EpiResult, Section, text_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RiskRatioResult(EpiResult):
    """The result of `fit_risk_ratio`: an `EpiResult` with the working correlation.

    `table` has baseline risks, on the scale `risk`, and then risk ratios. Without convergence they are all NaN.
    """

    method: str
    """The estimator that ran: `bounded` where `efficient` had to bound its risks."""
    n: int
    clusters: int
    covariance: pd.DataFrame
    """The sandwich covariance of the logarithms of the estimates."""
    correlation: float | pd.DataFrame
    """The working correlation; a matrix by visit if it is unstructured."""
    dispersion: float
    max_fitted_risk: float

    def _sections(self) -> list[Section]:
        if not self.converged:
            return []
        if not isinstance(self.correlation, pd.DataFrame):
            return super()._sections()
        matrix = self.correlation.round(3).rename_axis("visit").reset_index(allow_duplicates=True)
        return [*super()._sections(), text_table(matrix, "Working correlation")]

    def _draw_forest(self, figure: "Figure") -> None:
        from rarescan.epi.forest import draw_panels

        draw_panels(figure, self.table[self.table["scale"] == "risk ratio"])
