"""Least squares from the kernels' sums. For a binary trait, the same algebra is one Newton step from the null.

With z = x - QQ'Wx, the estimate is (z'Wz)^-1 z'r. See `kernels.gxe.sums` for the symbols.
"""

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.kernels.arrays import Carriers
from rarescan.kernels.gxe.inference import transposed
from rarescan.kernels.gxe.sums import MAX_COLUMNS, Solution
from rarescan.scan.gxe.cohort import GxeCohort
from rarescan.scan.gxe.estimates import Estimates
from rarescan.scan.gxe.sums import Sums, symmetric

_SINGULAR = 1e-7
"""The least share of its squared length that any combination of a variant's columns must keep."""


class LinearFitter:
    def __init__(self, cohort: GxeCohort, sums: Sums, exposure_effect: float) -> None:
        self._binary, self._sums, self._exposure_effect = cohort.design.binary, sums, exposure_effect
        self._count, self._size = cohort.samples.basis.shape
        self._squares = float(cohort.samples.residuals @ cohort.samples.residuals)
        self._exposure_length = cohort.exposure_length

    def regular(self, carriers: Carriers, coding: Floats, variants: Ints) -> tuple[Ints, Floats]:
        """Return the variants whose design is not singular, and their sums with z'Wz in place of x'Wx."""
        size, sums = self._size, self._sums.products(carriers, coding, variants)
        gram = symmetric(sums[:, :, size + 1 :])
        sums[:, :, size + 1 :] = information = gram - sums[:, :, :size] @ transposed(sums[:, :, :size])
        lengths = np.sqrt(np.maximum(np.diagonal(gram, axis1=1, axis2=2), 1e-6))
        regular = (
            np.linalg.eigvalsh(information / (lengths[:, :, None] * lengths[:, None, :]))[:, 0] > _SINGULAR
        )
        regular &= self._count > size + sums.shape[1]
        return variants[regular], sums[regular]

    def fit(self, carriers: Carriers, coding: Floats, variants: Ints, sums: Floats) -> dict[str, Estimates]:
        """Return the marginal and the full fit of the result of `regular`, with a row for every variant."""
        size, columns = self._size, sums.shape[1]
        projections, score, information = sums[:, :, :size], sums[:, :, size, None], sums[:, :, size + 1 :]
        inverse, main_inverse = np.linalg.inv(information), np.linalg.inv(information[:, ::2, ::2])
        beta, main_beta = (inverse @ score)[..., 0], (main_inverse @ score[:, ::2])[..., 0]

        solution = Solution(*(np.zeros((len(coding), rows, MAX_COLUMNS)) for rows in (size, 2)))
        solution.projections[variants, :, :columns] = transposed(projections)
        if not self._binary:  # A score test keeps the null model's residuals.
            solution.effects[variants, 0, :columns], solution.effects[variants, 1, :columns:2] = (
                beta,
                main_beta,
            )
        meat, main_meat = self._sums.meat(carriers, coding, solution, variants).swapaxes(0, 1)

        # The exposure's coefficient comes first: it moves with the variant's through Q's last column.
        bread = np.zeros((len(variants), columns + 1, columns + 1))
        bread[:, 0, 0], bread[:, 1:, 1:] = 1.0, inverse
        bread[:, :1, 1:] = -projections[:, None, :, -1] @ inverse
        bread[:, 0] /= self._exposure_length
        expected_meat = np.zeros_like(bread)
        expected_meat[:, 0, 0], expected_meat[:, 1:, 1:] = 1.0, information
        coefficients = (bread[:, :, 1:] @ score)[..., 0]
        coefficients[:, 0] += self._exposure_effect

        full, marginal = (
            Estimates.missing(len(coding), columns + 1),
            Estimates.missing(len(coding), columns // 2),
        )
        full.put(
            variants,
            coefficients,
            self._dispersion(beta, score) * (bread @ expected_meat @ transposed(bread)),
            bread @ meat @ transposed(bread),
        )
        marginal.put(
            variants,
            main_beta,
            self._dispersion(main_beta, score[:, ::2]) * main_inverse,
            main_inverse @ main_meat[:, 1::2, 1::2] @ main_inverse,
        )
        order = [*range(1, columns + 1, 2), 0, *range(2, columns + 1, 2)]
        return {"marginal": marginal, "full": full.part(order)}

    def _dispersion(self, beta: Floats, score: Floats) -> Floats | float:
        if self._binary:
            return 1.0
        unexplained = np.maximum(self._squares - beta[:, None] @ score, 1e-15 * self._squares)
        return unexplained / (self._count - self._size - beta.shape[1])
