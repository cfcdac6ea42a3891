"""The host side of the scan's CUDA kernels."""

from typing import Any

import numpy as np

from rarescan.array_types import Flags, Floats, Indices, Ints, Singles
from rarescan.kernels.arrays import (
    Carriers,
    CaseCounts,
    DrawTable,
    Layout,
    Model,
    Scratch,
    Shuffled,
    SplitCalls,
    Strata,
    Tilts,
)
from rarescan.kernels.cuda.batches import MAX_BLOCKS, Batch, in_batches, make_resident, size_of
from rarescan.kernels.cuda.block import LANES, WARP
from rarescan.kernels.cuda.copies import DeviceCopies, block_copies
from rarescan.kernels.cuda.memory import Memory, device_memory
from rarescan.kernels.cuda.variants import kernels as scan_kernels
from rarescan.kernels.cuda.variants import sums as sum_kernels
from rarescan.kernels.subsets import (
    slice_carriers,
    slice_layout,
    slice_tilts,
    take_calls,
    take_carriers,
    take_layout,
)
from rarescan.kernels.variants.case_counts import SCRATCH_ROWS
from rarescan.kernels.variants.draws import BATCH, make_scratch
from rarescan.kernels.variants.tail import MAX_CLASSES

RUN_LENGTH = 512
"""A longer list of calls is summed in runs of this many, so that a common variant spreads over threads."""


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
        self._trait_copies, self._block_copies = DeviceCopies(self._memory), block_copies(self._memory)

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

    def score_calls(
        self, calls: SplitCalls, analysed: Indices, rows: Ints, with_missing: Flags
    ) -> tuple[Floats, Floats]:
        trait, kept = (self._model.terms, self._trait_copies.get(analysed)), self._block_copies.get(calls)

        def attempt(batch: Batch) -> Floats:
            part, on_device, own = _calls_of(batch, calls, kept, rows)
            first = np.concatenate((part.indptr[own], part.missing_indptr[own]))
            lengths = np.concatenate((part.indptr[own + 1], part.missing_indptr[own + 1])) - first
            lengths[batch.size :] *= with_missing[batch.start : batch.stop]
            runs, bounds = _cut_into_runs(first, lengths)
            arguments = on_device, batch.upload(runs), int(bounds[batch.size])
            by_run = batch.run_items(
                sum_kernels.score_calls,
                *trait,
                *arguments,
                batch.zeros(len(runs), self._columns),
                items=len(runs) * self._columns,
            )
            sums, listed = np.zeros((2 * batch.size, self._columns)), lengths > 0
            sums[listed] = np.add.reduceat(by_run, bounds[:-1][listed])
            return sums.reshape(2, batch.size, -1).swapaxes(0, 1)

        out = np.empty((len(rows), 2, self._columns))
        in_batches(self._memory, attempt, out, input_bytes=0 if kept else size_of(calls), block_bytes=0)
        return out[:, 0].copy(), out[:, 1].copy()

    def score_missing(self, calls: SplitCalls, analysed: Indices, rows: Ints) -> Singles:
        trait, kept = (self._model.terms, self._trait_copies.get(analysed)), self._block_copies.get(calls)

        def attempt(batch: Batch) -> Floats:
            _, on_device, own = _calls_of(batch, calls, kept, rows)
            arguments = on_device, batch.upload(own), batch.zeros(batch.size, self._columns, dtype=np.float32)
            return batch.run_items(
                sum_kernels.score_missing, *trait, *arguments, items=batch.size * self._columns
            )

        out = np.empty((len(rows), self._columns), np.float32)
        return in_batches(
            self._memory, attempt, out, input_bytes=0 if kept else size_of(calls), block_bytes=0
        )

    def count_cases(self, trait: CaseCounts, layout: Layout) -> Floats:
        counts = self._trait_copies.get(trait)

        def attempt(batch: Batch) -> Floats:
            part = slice_layout(layout, batch.start, batch.stop)
            order = np.argsort(-np.diff(part.carrier_bounds[part.groups]))
            scratch = batch.empty(SCRATCH_ROWS, 2 * len(part.copies) + batch.size)
            arguments = batch.upload(part), batch.upload(order), scratch, batch.zeros(batch.size)
            # Blocks of one warp, so that a few thousand variants reach every multiprocessor.
            return batch.run_items(
                scan_kernels.count_cases, counts, *arguments, items=batch.size, threads=WARP
            )

        input_bytes = size_of(layout) + 2 * SCRATCH_ROWS * layout.copies.nbytes
        return in_batches(
            self._memory, attempt, np.empty(len(layout.key)), input_bytes=input_bytes, block_bytes=0
        )

    def count_windows(
        self, shuffled: Shuffled, layout: Layout, variants: Ints, wanted_p: float, most_draws: int
    ) -> Floats:
        chosen, trait = take_layout(layout, variants), (self._strata, self._trait_copies.get(shuffled))
        lane, number = make_scratch(self._host_strata, chosen, 0), shuffled.residuals.dtype
        pool_length = len(shuffled.residuals) if len(chosen.missing) else 0

        def attempt(batch: Batch) -> Floats:
            part = batch.upload(slice_layout(chosen, batch.start, batch.stop))
            work = _workspace(batch, lane, WARP), batch.empty(batch.blocks, pool_length, dtype=number)
            arguments = part, float(wanted_p), int(most_draws), *work, batch.zeros(batch.size, 3)
            return batch.run(scan_kernels.count_windows, *trait, *arguments, threads=WARP)

        out, block_bytes = (
            np.empty((len(variants), 3)),
            _block_bytes(lane, WARP) + pool_length * number.itemsize,
        )
        return in_batches(self._memory, attempt, out, input_bytes=size_of(chosen), block_bytes=block_bytes)

    def saddlepoint_series(self, carriers: Carriers, sums: Floats) -> Floats:
        def attempt(batch: Batch) -> Floats:
            part = batch.upload(slice_carriers(carriers, batch.start, batch.stop))
            arguments = part, batch.upload(sums[batch.start : batch.stop]), batch.zeros(batch.size)
            return batch.run(scan_kernels.saddlepoint_series, self._model, *arguments)

        out = np.empty(len(sums))
        return in_batches(self._memory, attempt, out, input_bytes=size_of(carriers), block_bytes=0)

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


def _calls_of(batch: Batch, calls: SplitCalls, kept: Any, rows: Ints) -> tuple[SplitCalls, Any, Ints]:
    """Return calls on the host and on the device, and the batch's rows in them.

    They are the whole block if the device has `kept` it. If not, the batch's own rows go up now.
    """
    own = rows[batch.start : batch.stop]
    if kept:
        return calls, kept, own
    part = take_calls(calls, own)
    return part, batch.upload(part), np.arange(batch.size)


def _cut_into_runs(first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Return the first entry and the end of each run. List `i` owns runs `bounds[i]:bounds[i + 1]`."""
    counts = -(-lengths // RUN_LENGTH)
    bounds = np.concatenate(([0], np.cumsum(counts)))
    starts = np.repeat(first - RUN_LENGTH * bounds[:-1], counts) + RUN_LENGTH * np.arange(bounds[-1])
    stops = np.minimum(starts + RUN_LENGTH, np.repeat(first + lengths, counts))
    return np.column_stack((starts, stops)), bounds


def _workspace(batch: Batch, lane: Scratch, lanes: int = LANES) -> scan_kernels.Workspace:
    return scan_kernels.Workspace(
        taken=batch.zeros(batch.blocks, len(lane.taken), lanes, dtype=np.int64),
        absent=batch.zeros(batch.blocks, len(lane.absent), dtype=np.uint32),
        sums=batch.empty(batch.blocks, len(lane.sums), lanes),
        remaining=batch.empty(batch.blocks, len(lane.remaining), lanes),
    )


def _block_bytes(lane: Scratch, lanes: int = LANES) -> int:
    return lane.absent.nbytes + lanes * (size_of(lane) - lane.absent.nbytes)
