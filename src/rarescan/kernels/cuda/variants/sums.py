"""CUDA kernels that sum `Model.terms` over a block's calls.

A thread keeps one column's sum over one list of calls, so neighbours read one row of terms in one piece.
"""

import numpy as np

from rarescan.array_types import Floats, Indices, Ints, Singles
from rarescan.kernels.arrays import VARIANCE, SplitCalls, unsigned
from rarescan.kernels.cuda.block import cuda_kernel, own_items


@cuda_kernel
def score_calls(
    terms: Floats, analysed: Indices, calls: SplitCalls, runs: Ints, carrier_runs: int, sums: Floats
) -> None:
    """`runs` holds a first entry and an end: of carriers in its first `carrier_runs` rows, then of missing calls."""
    width = terms.shape[1]
    first_item, step = own_items()
    for item in range(first_item, len(runs) * width, step):
        run, column, total = item // width, unsigned(item % width), 0.0
        carried = run < carrier_runs
        samples = calls.samples if carried else calls.missing
        for entry in range(unsigned(runs[run, 0]), unsigned(runs[run, 1])):
            row = analysed[unsigned(samples[entry])]
            if row >= 0:
                copies = np.float64(calls.copies[entry]) if carried else 1.0
                total += (copies * copies if column == VARIANCE else copies) * terms[unsigned(row), column]
        sums[run, column] = total


@cuda_kernel
def score_missing(terms: Floats, analysed: Indices, calls: SplitCalls, rows: Ints, sums: Singles) -> None:
    """Each sum is made in the CPU's order, because in single precision another would show in the results."""
    width = terms.shape[1]
    first_item, step = own_items()
    for item in range(first_item, len(rows) * width, step):
        index, column, total = item // width, unsigned(item % width), np.float32(0.0)
        first, stop = calls.missing_indptr[rows[index]], calls.missing_indptr[rows[index] + 1]
        for entry in range(unsigned(first), unsigned(stop)):
            row = analysed[unsigned(calls.missing[entry])]
            if row >= 0:
                total += np.float32(terms[unsigned(row), column])
        sums[index, column] = total
