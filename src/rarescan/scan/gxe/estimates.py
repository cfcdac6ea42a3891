"""The fits of a block of variants."""

from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.kernels.gxe.inference import transposed

Rows = Ints | Flags | int


@dataclass(frozen=True)
class Estimates:
    """One model's fit of each variant, in the terms of `io.summaries.gxe`. NaN where there is none."""

    beta: Floats
    model_based: Floats
    robust: Floats

    @classmethod
    def missing(cls, variants: int, terms: int) -> "Estimates":
        return cls(np.full((variants, terms), np.nan), *np.full((2, variants, terms, terms), np.nan))

    def covariance(self, robust: bool) -> Floats:
        return self.robust if robust else self.model_based

    def put(
        self, rows: Rows, beta: Floats | float, model_based: Floats | float, robust: Floats | float
    ) -> None:
        self.beta[rows], self.model_based[rows], self.robust[rows] = beta, model_based, robust

    def clear(self, rows: Rows) -> None:
        self.put(rows, np.nan, np.nan, np.nan)

    def transformed(self, matrices: Floats) -> "Estimates":
        """Return the fit of `matrices @ beta`."""
        covariances = (matrices @ each @ transposed(matrices) for each in (self.model_based, self.robust))
        return Estimates((matrices @ self.beta[..., None])[..., 0], *covariances)

    def part(self, terms: slice | list[int]) -> "Estimates":
        covariances = (each[:, terms][:, :, terms] for each in (self.model_based, self.robust))
        return Estimates(self.beta[:, terms], *covariances)
