"""From a reader's rows over all samples to minor-allele carriers among one trait's samples."""

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Indices, Ints
from rarescan.jit import cpu_kernel
from rarescan.kernels.arrays import MISSING

Calls = NDArray[np.uint8]
"""Copies of the counted allele, with 3 for no call."""


@cpu_kernel
def count_calls(indptr: Ints, samples: Indices, calls: Calls, analysed: Indices) -> Ints:
    """Return (rows, 3) counts of one copy, two copies and no call.

    `analysed` gives each sample of the file its index in the analysis, or -1.
    """
    counts = np.empty((len(indptr) - 1, 3), np.int64)
    for row in range(len(counts)):
        hets = homs = missing = 0
        for entry in range(indptr[row], indptr[row + 1]):
            call = calls[entry] * (analysed[samples[entry]] >= 0)
            hets += call == 1
            homs += call == 2
            missing += call == 3
        counts[row, 0], counts[row, 1], counts[row, 2] = hets, homs, missing
    return counts


@cpu_kernel
def gather_carriers(
    indptr: Ints,
    samples: Indices,
    calls: Calls,
    dosages: NDArray[np.float32] | None,
    analysed: Indices,
    rows: Ints,
    flip: NDArray[np.bool_],
    new_indptr: Ints,
) -> tuple[Indices, NDArray[np.float32]]:
    """Return `Carriers.samples` and `Carriers.copies` of `rows`, counting the other allele where `flip`."""
    new_samples = np.empty(new_indptr[-1], np.int32)
    copies = np.empty(new_indptr[-1], np.float32)
    out = 0
    for index, row in enumerate(rows):
        entry, stop = indptr[row], indptr[row + 1]
        if not flip[index]:
            for listed in range(entry, stop):
                sample, call = analysed[samples[listed]], calls[listed]
                if sample >= 0:
                    amount = call if dosages is None else dosages[listed]
                    new_samples[out], copies[out] = sample, MISSING if call == 3 else amount
                    out += 1
            continue
        for in_file, sample in enumerate(analysed):
            other = 2.0
            if entry < stop and samples[entry] == in_file:
                amount = calls[entry] if dosages is None else dosages[entry]
                other = MISSING if calls[entry] == 3 else 2.0 - amount
                entry += 1
            if sample >= 0 and other != 0:
                new_samples[out], copies[out] = sample, other
                out += 1
    return new_samples, copies
