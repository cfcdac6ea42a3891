"""CUDA kernels of the single-variant scan.

A block takes one variant at a time, and strides over the rest. In `count_windows` a block is one warp, and in
`count_cases` each thread has a variant of its own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Ints
from rarescan.kernels.arrays import (
    Carriers,
    CaseCounts,
    DrawTable,
    Layout,
    Model,
    Scratch,
    Shuffled,
    Strata,
    Tilts,
)
from rarescan.kernels.cuda.block import SIMULATED, block_total, cuda, cuda_kernel, int64, own_items
from rarescan.kernels.cuda.variants.simulated import quick_sample_tails
from rarescan.kernels.variants import tail
from rarescan.kernels.variants.case_counts import exact_log_p
from rarescan.kernels.variants.counting import count_batch, count_sequentially
from rarescan.kernels.variants.draws import BATCH, missing_range
from rarescan.kernels.variants.saddlepoint import saddlepoint_log_p
from rarescan.kernels.variants.score import add_score_terms
from rarescan.kernels.variants.series import series_log_p
from rarescan.kernels.variants.windows import count_in_windows, restore_missing, withhold_missing

sample_tails = quick_sample_tails() if SIMULATED else tail.sample_tails


class Workspace(NamedTuple):
    """The `Scratch` of all threads, as (blocks, length, lanes): neighbours in a warp touch adjacent cells."""

    taken: Ints
    absent: NDArray[np.uint32]
    """(blocks, length), shared by a block's threads."""
    sums: Floats
    remaining: Floats


@cuda.jit(device=True)
def _own_scratch(work: Workspace, block: int, lane: int) -> Scratch:
    return Scratch(
        work.taken[block, :, lane],
        work.absent[block],
        work.sums[block, :, lane],
        work.remaining[block, :, lane],
    )


@cuda.jit(device=True)
def _toggle_absent(layout: Layout, variant: int, absent: NDArray[np.uint32]) -> None:
    first, stop = missing_range(layout, variant)
    cuda.syncthreads()
    for entry in range(first + cuda.threadIdx.x, stop, cuda.blockDim.x):
        rank = int64(layout.missing[entry])
        cuda.atomic.xor(absent, rank >> 5, np.uint32(1 << (rank & 31)))
    cuda.syncthreads()


@cuda_kernel
def score(model: Model, carriers: Carriers, partial: Floats, sums: Floats) -> None:
    """Each warp takes a carrier at a time and reads its row of terms in one piece.

    `partial` is (blocks, warps, columns).
    """
    lane, warp, lanes, warps = cuda.threadIdx.x, cuda.threadIdx.y, cuda.blockDim.x, cuda.blockDim.y
    own = partial[cuda.blockIdx.x, warp]
    for variant in range(cuda.blockIdx.x, len(sums), cuda.gridDim.x):
        for column in range(lane, len(own), lanes):
            own[column] = 0.0
        cuda.syncthreads()
        for entry in range(carriers.indptr[variant] + warp, carriers.indptr[variant + 1], warps):
            add_score_terms(model, carriers, variant, entry, own, lane, lanes)
        cuda.syncthreads()
        for column in range(warp * lanes + lane, len(own), warps * lanes):
            value = 0.0
            for other in range(warps):
                value += partial[cuda.blockIdx.x, other, column]
            sums[variant, column] = value
        cuda.syncthreads()


@cuda_kernel
def saddlepoint(model: Model, carriers: Carriers, sums: Floats, log_p: Floats) -> None:
    lane, lanes = int64(cuda.threadIdx.x), int64(cuda.blockDim.x)
    for variant in range(int64(cuda.blockIdx.x), len(log_p), cuda.gridDim.x):
        value = saddlepoint_log_p(model, carriers, variant, sums[variant], lane, lanes, block_total)
        if lane == 0:
            log_p[variant] = value


@cuda_kernel
def saddlepoint_series(model: Model, carriers: Carriers, sums: Floats, log_p: Floats) -> None:
    lane, lanes = int64(cuda.threadIdx.x), int64(cuda.blockDim.x)
    for variant in range(int64(cuda.blockIdx.x), len(log_p), cuda.gridDim.x):
        value = series_log_p(model, carriers, variant, sums[variant], lane, lanes, block_total)
        if lane == 0:
            log_p[variant] = value


@cuda_kernel
def count_cases(trait: CaseCounts, layout: Layout, order: Ints, scratch: Floats, log_p: Floats) -> None:
    """`order` puts variants of like size in one warp. Each has a column of `scratch`, and two for each carrier."""
    first_item, step = own_items()
    for item in range(first_item, len(order), step):
        variant = order[item]
        first = 2 * layout.carrier_bounds[layout.groups[variant]] + variant
        stop = 2 * layout.carrier_bounds[layout.groups[variant + 1]] + variant + 1
        log_p[variant] = exact_log_p(trait, layout, variant, scratch[:, first:stop])


@cuda_kernel
def count_windows(
    strata: Strata,
    shuffled: Shuffled,
    layout: Layout,
    wanted_p: float,
    most_draws: int,
    work: Workspace,
    pools: Floats,
    out: Floats,
) -> None:
    """Lanes divide the draws of a batch, so a warp reads adjacent residuals.

    Missing calls are withheld in the block's row of `pools`, a copy of the residuals that is made when first needed.
    """
    block, lane, lanes = cuda.blockIdx.x, int64(cuda.threadIdx.x), int64(cuda.blockDim.x)
    scratch, own_pool, copied = _own_scratch(work, block, lane), pools[block], False
    scores = cuda.shared.array(BATCH, shuffled.residuals.dtype)
    for variant in range(int64(block), len(out), cuda.gridDim.x):
        first, stop = missing_range(layout, variant)
        if first < stop:
            if not copied:
                for place in range(lane, len(own_pool), lanes):
                    own_pool[place] = shuffled.residuals[place]
                copied = True
            cuda.syncthreads()
            withhold_missing(strata, shuffled, layout, variant, own_pool, lane, lanes)
            cuda.syncthreads()
        pool = own_pool if first < stop else shuffled.residuals
        hits, draws, settled = count_in_windows(
            strata, layout, variant, wanted_p, most_draws, pool, scores, scratch, lane, lanes, block_total
        )
        if lane == 0:
            out[variant, 0], out[variant, 1], out[variant, 2] = hits, draws, 1.0 if settled else 0.0
        cuda.syncthreads()
        restore_missing(strata, shuffled, layout, variant, own_pool, lane, lanes)


@cuda_kernel
def count(
    strata: Strata, table: DrawTable, layout: Layout, variants: Ints, work: Workspace, out: Floats
) -> None:
    """A thread takes one draw of each batch, so that a warp reads adjacent cells of the table."""
    block, lane, lanes = cuda.blockIdx.x, int64(cuda.threadIdx.x), int64(cuda.blockDim.x)
    scratch = _own_scratch(work, block, lane)
    scores = cuda.shared.array(BATCH, np.float64)
    for index in range(block, len(variants), cuda.gridDim.x):
        variant = variants[index]
        _toggle_absent(layout, variant, scratch.absent)
        hits, draws = count_sequentially(
            strata, table, layout, variant, scores, scratch, lane, lanes, block_total
        )
        if lane == 0:
            out[index, 0], out[index, 1] = hits, draws
        _toggle_absent(layout, variant, scratch.absent)


@cuda_kernel
def count_fixed(
    strata: Strata, table: DrawTable, layout: Layout, first: int, stop: int, work: Workspace, out: Floats
) -> None:
    """`out` is (variants, shares): several blocks share a variant's batches, so that one can fill the device."""
    block, lane, lanes = cuda.blockIdx.x, int64(cuda.threadIdx.x), int64(cuda.blockDim.x)
    scratch = _own_scratch(work, block, lane)
    scores, shares = cuda.shared.array(BATCH, np.float64), out.shape[1]
    for item in range(block, len(out) * shares, cuda.gridDim.x):
        variant, share, hits = item // shares, item % shares, 0.0
        _toggle_absent(layout, variant, scratch.absent)
        for draw in range(first + share * BATCH, stop, shares * BATCH):
            size = min(BATCH, stop - draw)
            hits += count_batch(
                strata, table, layout, variant, draw // BATCH, size, scores, scratch, lane, lanes
            )
        hits = block_total(hits)
        if lane == 0:
            out[variant, share] = hits
        _toggle_absent(layout, variant, scratch.absent)


@cuda_kernel
def tails(strata: Strata, layout: Layout, tilts: Tilts, work: Workspace, out: Floats) -> None:
    block, lane, lanes = cuda.blockIdx.x, int64(cuda.threadIdx.x), int64(cuda.blockDim.x)
    scratch = _own_scratch(work, block, lane)
    for variant in range(int64(block), len(out), cuda.gridDim.x):
        _toggle_absent(layout, variant, scratch.absent)
        log_p, error = sample_tails(strata, layout, tilts, variant, scratch, lane, lanes, block_total)
        if lane == 0:
            out[variant, 0], out[variant, 1] = log_p, error
        _toggle_absent(layout, variant, scratch.absent)
