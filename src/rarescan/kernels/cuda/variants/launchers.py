"""The host side of the scan's CUDA kernels."""

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.kernels.arrays import Carriers, DrawTable, Layout, Model, Scratch, Strata, Tilts
from rarescan.kernels.cuda.batches import MAX_BLOCKS, Batch, in_batches, make_resident, size_of
from rarescan.kernels.cuda.block import LANES, WARP
from rarescan.kernels.cuda.memory import Memory, device_memory
from rarescan.kernels.cuda.variants import kernels as scan_kernels
from rarescan.kernels.subsets import slice_carriers, slice_layout, slice_tilts, take_carriers
from rarescan.kernels.variants.cpu import CpuKernels
from rarescan.kernels.variants.draws import BATCH, make_scratch
from rarescan.kernels.variants.tail import MAX_CLASSES


class CudaKernels:
    """`Kernels` on a GPU, where the null model and the draw table stay."""

    fixed_work = 1 << 33

    def __init__(self, model: Model, strata: Strata, table: DrawTable, memory: Memory | None = None) -> None:
        self._memory = memory or device_memory()
        self._host_strata, self._columns = strata, model.terms.shape[1]
        self._model, self._strata, self._table, no_depth = (
            make_resident(self._memory, each) for each in (model, strata, table, np.zeros_like(table.depth))
        )
        self._no_table = self._table._replace(depth=no_depth)
        host = CpuKernels(model, strata, table)
        self.saddlepoint_series, self.score_missing = host.saddlepoint_series, host.score_missing
        self.score_calls, self.count_cases, self.count_windows = (
            host.score_calls,
            host.count_cases,
            host.count_windows,
        )

    def score(self, carriers: Carriers) -> Floats:
        warps = LANES // WARP

        def attempt(batch: Batch) -> Floats:
            part = batch.upload(slice_carriers(carriers, batch.start, batch.stop))
            partial, sums = (
                batch.zeros(batch.blocks, warps, self._columns),
                batch.zeros(batch.size, self._columns),
            )
            return batch.run(scan_kernels.score, self._model, part, partial, sums, threads=(WARP, warps))

        out, block_bytes = np.empty((len(carriers.mean), self._columns)), 8 * warps * self._columns
        return in_batches(self._memory, attempt, out, input_bytes=size_of(carriers), block_bytes=block_bytes)

    def saddlepoint(self, carriers: Carriers, variants: Ints, sums: Floats) -> Floats:
        def attempt(batch: Batch) -> Floats:
            own = variants[batch.start : batch.stop]
            part, own_sums = batch.upload(take_carriers(carriers, own)), batch.upload(sums[own])
            return batch.run(scan_kernels.saddlepoint, self._model, part, own_sums, batch.zeros(batch.size))

        out = np.empty(len(variants))
        return in_batches(self._memory, attempt, out, input_bytes=size_of(carriers), block_bytes=0)

    def count(self, layout: Layout, variants: Ints) -> Floats:
        lane = make_scratch(self._host_strata, layout, 0)

        def attempt(batch: Batch) -> Floats:
            own = variants[batch.start : batch.stop]
            part = batch.upload(slice_layout(layout, own.min(), own.max() + 1))
            arguments = (
                part,
                batch.upload(own - own.min()),
                _workspace(batch, lane),
                batch.zeros(batch.size, 2),
            )
            return batch.run(scan_kernels.count, self._strata, self._table, *arguments)

        out = np.empty((len(variants), 2))
        return in_batches(
            self._memory, attempt, out, input_bytes=size_of(layout), block_bytes=_block_bytes(lane)
        )

    def count_fixed(self, layout: Layout, first: int, stop: int) -> Floats:
        lane = make_scratch(self._host_strata, layout, 0)

        def attempt(batch: Batch) -> Floats:
            part = batch.upload(slice_layout(layout, batch.start, batch.stop))
            hits = batch.zeros(batch.size, -(-batch.blocks // batch.size))
            arguments = part, int(first), int(stop), _workspace(batch, lane), hits
            return batch.run(scan_kernels.count_fixed, self._strata, self._no_table, *arguments).sum(axis=1)

        return in_batches(
            self._memory,
            attempt,
            np.empty(len(layout.key)),
            input_bytes=size_of(layout),
            block_bytes=_block_bytes(lane),
            blocks_a_variant=min(-(-(stop - first) // BATCH), MAX_BLOCKS),
        )

    def sample_tails(self, layout: Layout, tilts: Tilts) -> Floats:
        lane = make_scratch(self._host_strata, layout, MAX_CLASSES)

        def attempt(batch: Batch) -> Floats:
            part = batch.upload(slice_layout(layout, batch.start, batch.stop))
            plans = batch.upload(slice_tilts(tilts, layout, batch.start, batch.stop))
            arguments = part, plans, _workspace(batch, lane), batch.zeros(batch.size, 2)
            return batch.run(scan_kernels.tails, self._strata, *arguments)

        out, input_bytes = np.empty((len(layout.key), 2)), size_of(layout, tilts)
        return in_batches(self._memory, attempt, out, input_bytes=input_bytes, block_bytes=_block_bytes(lane))


def _workspace(batch: Batch, lane: Scratch) -> scan_kernels.Workspace:
    return scan_kernels.Workspace(
        taken=batch.zeros(batch.blocks, len(lane.taken), LANES, dtype=np.int64),
        absent=batch.zeros(batch.blocks, len(lane.absent), dtype=np.uint32),
        sums=batch.zeros(batch.blocks, len(lane.sums), LANES),
        remaining=batch.zeros(batch.blocks, len(lane.remaining), LANES),
    )


def _block_bytes(lane: Scratch) -> int:
    return lane.absent.nbytes + LANES * (size_of(lane) - lane.absent.nbytes)
