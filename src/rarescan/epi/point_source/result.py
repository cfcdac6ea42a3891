"""What `fit_point_source` returns."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rarescan.epi.point_source.data import Study
from rarescan.epi.point_source.frequentist import Band
from rarescan.epi.result import EpiResult, Section, text_table
from rarescan.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PointSourceResult(EpiResult):
    """The result of `fit_point_source`: an `EpiResult` with curves of odds against distance.

    `table` has alpha and beta of each curve, then background odds and odds ratios. What a method lacks is NaN.
    `converged` is false if no curve has a finite estimate, or if the chains failed. `p` holds even then.
    """

    method: str
    model: str
    n: int
    p: float
    """Of the Monte Carlo test that no source matters."""
    exact: bool
    """Whether that test permuted the outcomes. If not, it drew them from the fit without sources."""
    log_likelihood: float
    """At the estimate, or in the limit where there is none."""
    null_log_likelihood: float
    null_table: pd.DataFrame
    """The fit without sources: ordinary, multinomial or conditional logistic regression."""
    aic: float
    null_aic: float
    dic: float = math.nan
    two_log_bayes_factor: float = math.nan
    """In favour of the sources."""
    two_log_bayes_factor_error: float = math.nan
    """Its Monte Carlo standard error."""
    draws: pd.DataFrame | None = None
    """The posterior, with a column for each term."""
    _study: Study
    _bands: tuple[Band | None, ...]
    _findings: tuple[str, ...]

    def curves(self, distances: ArrayLike | None = None) -> pd.DataFrame:
        """Return each curve's odds ratio against the background, with its pointwise interval.

        The columns are `source comparison distance odds_ratio lower upper`. By default the distances run from
        0 to the farthest person's. A curve with no finite estimate is NaN.
        """
        if distances is not None:
            distances = np.asarray(distances, np.float64).ravel()
            if not (np.isfinite(distances) & (distances >= 0)).all():
                raise InputError("distances must be finite and not negative")
        frames = []
        for curve, observed, band in zip(
            self._study.curves, self._study.model.distances, self._bands, strict=True
        ):
            at = distances
            if at is None:
                # Squaring puts more points near the source, where the curve is steep.
                at = curve.unit * observed.max() * np.linspace(0, 1, 301) ** 2
            with np.errstate(over="ignore"):
                ratios = np.full((3, len(at)), np.nan) if band is None else np.exp(band(at / curve.unit))
            columns = dict(zip(("odds_ratio", "lower", "upper"), ratios, strict=True))
            frames.append(
                pd.DataFrame(
                    {"source": curve.source, "comparison": curve.comparison, "distance": at, **columns}
                )
            )
        return pd.concat(frames, ignore_index=True)

    def _sections(self) -> list[Section]:
        findings = "\n".join(self._findings)
        if self.table["estimate"].isna().all():
            return [findings]
        if self.draws is None:
            return [*super()._sections(), findings]
        heading = f"Posterior modes with {100 * self.level:g}% highest-density intervals"
        return [text_table(self.table, heading), findings]

    def _draw(self, figure: "Figure") -> None:
        from rarescan.epi.point_source.plot import draw_curves

        draw_curves(figure, self._study, self.curves(), self.level)
