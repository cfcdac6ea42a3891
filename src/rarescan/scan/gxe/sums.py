"""Which kernel adds up each variant, and the part of the sandwich that a sum over carriers leaves out.

The sandwich needs every sample's residual. A non-carrier's residual and z are both linear in its row of (Q, r).
So the sum over all samples, as if none were a carrier, follows from fourth moments that are computed once, and
the sparse kernel only corrects it for the carriers. See `kernels.gxe.sums` for the symbols.
"""

from typing import Protocol

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.kernels.arrays import Carriers
from rarescan.kernels.gxe.cpu import CpuGxeKernels
from rarescan.kernels.gxe.dense import DenseGxeKernels
from rarescan.kernels.gxe.inference import transposed
from rarescan.kernels.gxe.sums import MEAT_SHAPE, Samples, Solution

_DENSE_FROM = 0.15
"""The share of samples that a variant must list for the dense kernels to be quicker on a CPU."""
_MAX_MOMENT_COLUMNS = 48
"""Fourth moments take K^4 / 4 numbers: 11 MB here."""


class SparseKernels(Protocol):
    def products(self, carriers: Carriers, coding: Floats, variants: Ints) -> Floats: ...

    def meat(self, carriers: Carriers, coding: Floats, solution: Solution, variants: Ints) -> Floats: ...


class Sums:
    """Sends each variant to the sparse or the dense kernel.

    The choice depends on that variant alone. So its result, down to the rounding, is the same in any block.
    """

    def __init__(self, samples: Samples, device: str, *, sparse: bool, sandwich: bool) -> None:
        count, self._size = samples.basis.shape
        self._dense, self._sparse = DenseGxeKernels(samples), _sparse_kernels(samples, device)
        if not sparse:
            self._most_entries = -1.0
        elif device == "cpu":
            self._most_entries = _DENSE_FROM * count
        else:
            self._most_entries = count
        worth_it = self._size <= _MAX_MOMENT_COLUMNS and self._size**3 < 100 * count
        self._moments = _fourth_moments(samples) if sparse and sandwich and worth_it else None

    def products(self, carriers: Carriers, coding: Floats, variants: Ints) -> Floats:
        """Return (variants, columns, K + 1 + columns): see `kernels.gxe.sums.add_products`."""
        sparse, columns = self._is_sparse(carriers, variants), 2 * coding.shape[1]
        sums = np.empty((len(variants), columns, self._size + 1 + columns))
        sums[~sparse] = self._dense.products(carriers, coding, variants[~sparse])
        if sparse.any():
            sums[sparse] = self._sparse.products(carriers, coding, variants[sparse])
        return sums

    def meat(self, carriers: Carriers, coding: Floats, solution: Solution, variants: Ints) -> Floats:
        """Return (variants, 2, columns + 1, columns + 1), for the full and the marginal model."""
        sparse = self._is_sparse(carriers, variants) & (self._moments is not None)
        meat, width = np.empty((len(variants), *MEAT_SHAPE)), 2 * coding.shape[1] + 1
        meat[~sparse] = self._dense.meat(carriers, coding, solution, variants[~sparse])
        if sparse.any():
            meat[sparse] = self._sparse.meat(carriers, coding, solution, variants[sparse])
            for rows in np.array_split(np.flatnonzero(sparse), 1 + len(variants) // 256):
                meat[rows] += self._without_carriers(*(part[variants[rows]] for part in solution))
        return symmetric(meat[:, :, :width, :width])

    def _is_sparse(self, carriers: Carriers, variants: Ints) -> Flags:
        return np.diff(carriers.indptr)[variants] <= self._most_entries

    def _without_carriers(self, projections: Floats, effects: Floats) -> Floats:
        assert self._moments is not None
        count, size = projections.shape[:2]
        residual = np.concatenate([effects @ transposed(projections), np.ones((count, 2, 1))], axis=2)
        first, second = np.tril_indices(size + 1)
        # A product for each variant: one for the whole block would round by the block's shape.
        packed = np.ascontiguousarray(residual[..., first] * residual[..., second]) @ self._moments
        weighted, (row, column) = np.empty((count, 2, size, size)), np.tril_indices(size)
        weighted[..., row, column] = weighted[..., column, row] = packed
        z = np.zeros((count, 1, size, MEAT_SHAPE[-1]))
        z[:, 0, -1, 0], z[:, 0, :, 1:] = 1.0, -projections
        return transposed(z) @ weighted @ z


def symmetric(lower: Floats) -> Floats:
    return np.tril(lower) + transposed(np.tril(lower, -1))


def _fourth_moments(samples: Samples) -> Floats:
    """Return the map from the pairs in a vector c to the lower triangle of the sum of ((Q, r) c)^2 QQ'."""
    count, size = samples.basis.shape
    first, second = np.tril_indices(size + 1)
    moments = np.zeros((len(first), len(first)))
    for start in range(0, count, 4096):
        rows = np.vstack([samples.basis[start : start + 4096].T, samples.residuals[start : start + 4096]])
        pairs = rows[first] * rows[second]
        moments += pairs @ pairs.T
    moments *= np.where(first == second, 1, 2)[:, None]
    return np.ascontiguousarray(moments[:, : size * (size + 1) // 2])


def _sparse_kernels(samples: Samples, device: str) -> SparseKernels:
    if device == "cuda":
        from rarescan.kernels.cuda.gxe.launchers import CudaGxeKernels

        return CudaGxeKernels(samples)
    return CpuGxeKernels(samples)
