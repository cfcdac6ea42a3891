"""CUDA kernels of the interaction sums. A block takes one variant at a time, and strides over the rest."""

from typing import Any

import numpy as np

from rarescan.array_types import Floats
from rarescan.kernels.arrays import Carriers
from rarescan.kernels.cuda.block import block_total, cuda, cuda_kernel
from rarescan.kernels.gxe.sums import Samples, Solution, add_meat, add_products

int64: Any = np.int64


@cuda_kernel
def products(samples: Samples, carriers: Carriers, coding: Floats, partial: Floats, sums: Floats) -> None:
    """Each warp takes a run of the carriers, and reads a carrier's row of the basis in one piece.

    `partial` is (blocks, warps, rows of a variant's sums, columns).
    """
    lane, lanes = int64(cuda.threadIdx.x), int64(cuda.blockDim.x)
    block, warp, warps = cuda.blockIdx.x, int64(cuda.threadIdx.y), int64(cuda.blockDim.y)
    own, rows, columns = partial[block, warp], sums.shape[1], sums.shape[2]
    for variant in range(int64(block), len(sums), cuda.gridDim.x):
        for cell in range(lane, rows * columns, lanes):
            own[cell // columns, cell % columns] = 0.0
        cuda.syncthreads()
        start, count = carriers.indptr[variant], carriers.indptr[variant + 1] - carriers.indptr[variant]
        first, stop = start + count * warp // warps, start + count * (warp + 1) // warps
        add_products(samples, carriers, coding, variant, first, stop, own, lane, lanes)
        cuda.syncthreads()
        for cell in range(warp * lanes + lane, rows * columns, warps * lanes):
            value = 0.0
            for other in range(warps):
                value += partial[block, other, cell // columns, cell % columns]
            sums[variant, cell // columns, cell % columns] = value
        cuda.syncthreads()


@cuda_kernel
def meat(
    samples: Samples, carriers: Carriers, coding: Floats, solution: Solution, partial: Floats, out: Floats
) -> None:
    """A thread takes a carrier at a time. `partial` is (blocks, *MEAT_SHAPE, lanes), and starts as zeros."""
    block, lane, lanes = cuda.blockIdx.x, int64(cuda.threadIdx.x), int64(cuda.blockDim.x)
    own = partial[block, :, :, :, lane]
    for variant in range(int64(block), len(out), cuda.gridDim.x):
        first, stop = carriers.indptr[variant], carriers.indptr[variant + 1]
        add_meat(samples, carriers, coding, solution, variant, first, stop, own, lane, lanes)
        for model in range(2):
            # The marginal model has only the odd rows and columns.
            for row in range(model, 2 * coding.shape[1] + 1, model + 1):
                for column in range(model, row + 1, model + 1):
                    value = block_total(own[model, row, column])
                    own[model, row, column] = 0.0
                    if lane == 0:
                        out[variant, model, row, column] = value
