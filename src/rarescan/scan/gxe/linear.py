"""Least squares from sums over carriers. For a binary trait, the same algebra is one Newton step from the null.

With z = x - QQ'Wx, the estimate is (z'Wz)^-1 z'r. The sandwich needs every sample's residual. A non-carrier's
residual and z are both linear in its row of (Q, r), so the sum over all samples, as if none were a carrier,
comes from fourth moments that are computed once. The kernel then corrects it for the carriers.
"""

from typing import Protocol

import numpy as np

from rarescan.kernels.arrays import Carriers, Floats, Ints
from rarescan.kernels.gxe_inference import transposed
from rarescan.kernels.gxe_sums import MAX_COLUMNS, Samples, Solution
from rarescan.scan.gxe.cohort import Cohort
from rarescan.scan.gxe.estimates import Estimates

_SINGULAR = 1e-7
"""The least share of its squared length that any combination of a variant's columns must keep."""
_MAX_MOMENT_COLUMNS = 48
"""Fourth moments take K^4 / 4 numbers: 11 MB here."""


class GxeKernels(Protocol):
    def products(self, carriers: Carriers, coding: Floats, variants: Ints) -> Floats: ...

    def meat(self, carriers: Carriers, coding: Floats, solution: Solution, variants: Ints) -> Floats: ...


class NonCarrierMeat:
    """Sums ((Q, r) c)^2 (QD)'(QD) over all samples, for each variant's vector c and matrix D."""

    def __init__(self, samples: Samples, *, many_variants: bool) -> None:
        self._basis, self._rows = samples.basis, np.column_stack([samples.basis, samples.residuals])
        count, size = samples.basis.shape
        self._pairs, self._moments = np.tril_indices(size + 1), None
        if many_variants and size <= _MAX_MOMENT_COLUMNS and size**3 < 100 * count:
            moments = np.zeros((len(self._pairs[0]),) * 2)
            for start in range(0, count, 4096):
                rows = self._rows[start : start + 4096]
                products = rows[:, self._pairs[0]] * rows[:, self._pairs[1]]
                moments += products.T @ products
            moments *= np.where(self._pairs[0] == self._pairs[1], 1, 2)[:, None]
            self._moments = np.ascontiguousarray(moments[:, : size * (size + 1) // 2])

    def __call__(self, combinations: Floats, directions: Floats) -> Floats:
        meat = np.empty((len(directions), directions.shape[2], directions.shape[2]))
        if self._moments is None:
            for variant, (combination, direction) in enumerate(zip(combinations, directions, strict=True)):
                scores = (self._basis @ direction) * (self._rows @ combination)[:, None]
                meat[variant] = scores.T @ scores
            return meat
        size = self._basis.shape[1]
        row, column = np.tril_indices(size)
        for start in range(0, len(meat), 256):
            some = slice(start, start + 256)
            products = combinations[some, self._pairs[0]] * combinations[some, self._pairs[1]]
            weighted = np.empty((len(products), size, size))
            # A product for each variant: one for the block would round by the block's shape.
            packed = np.ascontiguousarray(products)[:, None] @ self._moments
            weighted[:, row, column] = weighted[:, column, row] = packed[:, 0]
            meat[some] = transposed(directions[some]) @ weighted @ directions[some]
        return meat


class LinearFitter:
    def __init__(
        self, cohort: Cohort, kernels: GxeKernels, exposure_effect: float, *, many_variants: bool
    ) -> None:
        self._binary, self._kernels, self._exposure_effect = cohort.design.binary, kernels, exposure_effect
        self._count, self._size = cohort.samples.basis.shape
        self._squares = float(cohort.samples.residuals @ cohort.samples.residuals)
        self._exposure_length = cohort.exposure_length
        self._non_carriers = NonCarrierMeat(cohort.samples, many_variants=many_variants)

    def regular(self, carriers: Carriers, coding: Floats, variants: Ints) -> tuple[Ints, Floats]:
        """Return the variants whose design is not singular, and their sums with z'Wz in place of x'Wx."""
        size, sums = self._size, self._kernels.products(carriers, coding, variants)
        gram = _symmetric(sums[:, :, size + 1 :])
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
        meat, main_meat = self._meat(carriers, coding, solution, variants)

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

    def _meat(self, carriers: Carriers, coding: Floats, solution: Solution, variants: Ints) -> list[Floats]:
        """Return the meat of the full and of the marginal model."""
        width = 2 * coding.shape[1] + 1
        corrections = self._kernels.meat(carriers, coding, solution, variants)[:, :, :width, :width]
        projections, effects = solution.projections[variants], solution.effects[variants]
        directions = np.zeros((len(variants), self._size, width))
        directions[:, -1, 0], directions[:, :, 1:] = 1.0, -projections[:, :, : width - 1]
        combinations = np.ones((2, len(variants), self._size + 1))
        combinations[:, :, :-1] = np.moveaxis(projections @ transposed(effects), 2, 0)
        return [
            self._non_carriers(combinations[model], directions) + _symmetric(corrections[:, model])
            for model in (0, 1)
        ]


def _symmetric(lower: Floats) -> Floats:
    return np.tril(lower) + transposed(np.tril(lower, -1))
