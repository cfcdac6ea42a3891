"""What `fit_risk_ratio` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from rarescan.epi.result import EpiResult, format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RiskRatioResult(EpiResult):
    """Baseline risks, on the scale `risk`, and then risk ratios. Without convergence they are all NaN."""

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

    def _sections(self) -> list[str]:
        if not self.converged:
            return []
        if not isinstance(self.correlation, pd.DataFrame):
            return super()._sections()
        matrix = self.correlation.round(3).rename_axis("visit").reset_index(allow_duplicates=True)
        return [*super()._sections(), f"Working correlation\n{format_table(matrix)}"]

    def _draw(self, figure: "Figure") -> None:
        from rarescan.epi.forest import forest_plot

        forest_plot(figure, self.table[self.table["scale"] == "risk ratio"])
