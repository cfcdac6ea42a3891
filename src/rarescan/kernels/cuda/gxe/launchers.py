"""The host side of the CUDA kernels of the interaction sums."""

import math

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.kernels.arrays import Carriers
from rarescan.kernels.cuda.batches import Batch, in_batches, make_resident, size_of
from rarescan.kernels.cuda.block import LANES, WARP
from rarescan.kernels.cuda.gxe import kernels as gxe_kernels
from rarescan.kernels.cuda.memory import Memory, device_memory
from rarescan.kernels.gxe.sums import MEAT_SHAPE, Samples, Solution
from rarescan.kernels.subsets import take_carriers


class CudaGxeKernels:
    """`CpuGxeKernels` on a GPU, where the null fit stays."""

    def __init__(self, samples: Samples, memory: Memory | None = None) -> None:
        self._memory = memory or device_memory()
        self._size, self._samples = samples.basis.shape[1], make_resident(self._memory, samples)

    def products(self, carriers: Carriers, coding: Floats, variants: Ints) -> Floats:
        warps, columns = LANES // WARP, 2 * coding.shape[1]
        shape = columns, self._size + 1 + columns

        def attempt(batch: Batch) -> Floats:
            own = variants[batch.start : batch.stop]
            inputs = batch.upload(take_carriers(carriers, own)), batch.upload(coding[own])
            outputs = batch.zeros(batch.blocks, warps, *shape), batch.zeros(batch.size, *shape)
            return batch.run(gxe_kernels.products, self._samples, *inputs, *outputs, threads=(WARP, warps))

        out, block_bytes = np.empty((len(variants), *shape)), 8 * warps * math.prod(shape)
        return in_batches(self._memory, attempt, out, input_bytes=size_of(carriers), block_bytes=block_bytes)

    def meat(self, carriers: Carriers, coding: Floats, solution: Solution, variants: Ints) -> Floats:
        def attempt(batch: Batch) -> Floats:
            own = variants[batch.start : batch.stop]
            inputs = take_carriers(carriers, own), coding[own], Solution(*(part[own] for part in solution))
            outputs = batch.zeros(batch.blocks, *MEAT_SHAPE, LANES), batch.zeros(batch.size, *MEAT_SHAPE)
            return batch.run(gxe_kernels.meat, self._samples, *map(batch.upload, inputs), *outputs)

        out, block_bytes = np.empty((len(variants), *MEAT_SHAPE)), 8 * LANES * math.prod(MEAT_SHAPE)
        return in_batches(
            self._memory, attempt, out, input_bytes=size_of(carriers, solution), block_bytes=block_bytes
        )
