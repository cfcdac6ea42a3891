"""CPU launchers of the interaction sums, and the count of genotypes in each exposure group."""

import numpy as np

from rarescan.array_types import Bytes, Flags, Floats, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.arrays import Carriers, unsigned
from rarescan.kernels.gxe.sums import MEAT_SHAPE, Samples, Solution, add_meat, add_products

_TILE = 2048
"""Samples are taken this many at a time. Their rows then stay in the cache while every variant reads them."""


class CpuGxeKernels:
    """One trait's kernels. Threads may share an instance. Only the listed `variants` get sums."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples

    def products(self, carriers: Carriers, coding: Floats, variants: Ints) -> Floats:
        """Return (len(variants), columns, K + 1 + columns): see `add_products`."""
        columns = 2 * coding.shape[1]
        sums = np.zeros((len(variants), columns, self._samples.basis.shape[1] + 1 + columns))
        _products(self._samples, carriers, coding, variants, sums)
        return sums

    def meat(self, carriers: Carriers, coding: Floats, solution: Solution, variants: Ints) -> Floats:
        """Return (len(variants), *MEAT_SHAPE): see `add_meat`. `solution` has a row for every variant."""
        meat = np.zeros((len(variants), *MEAT_SHAPE))
        _meat(self._samples, carriers, coding, solution, variants, meat)
        return meat


@portable
def _run_end(carriers: Carriers, variant: int, first: int, limit: int) -> int:
    """Return where the variant's entries from `first` on reach sample `limit`. Short rows are one run."""
    stop = carriers.indptr[variant + 1]
    if stop - carriers.indptr[variant] <= 64:
        return stop
    while first < stop:
        middle = (first + stop) // 2
        if carriers.samples[middle] < limit:
            first = middle + 1
        else:
            stop = middle
    return first


@cpu_kernel
def _products(samples: Samples, carriers: Carriers, coding: Floats, variants: Ints, sums: Floats) -> None:
    cursors = carriers.indptr.copy()
    for limit in range(_TILE, len(samples.exposure) + _TILE, _TILE):
        for index, variant in enumerate(variants):
            first = cursors[variant]
            cursors[variant] = stop = _run_end(carriers, variant, first, limit)
            if first < stop:
                add_products(samples, carriers, coding, variant, first, stop, sums[index], 0, 1)


@cpu_kernel
def _meat(
    samples: Samples, carriers: Carriers, coding: Floats, solution: Solution, variants: Ints, meat: Floats
) -> None:
    cursors = carriers.indptr.copy()
    for limit in range(_TILE, len(samples.exposure) + _TILE, _TILE):
        for index, variant in enumerate(variants):
            first = cursors[variant]
            cursors[variant] = stop = _run_end(carriers, variant, first, limit)
            add_meat(samples, carriers, coding, solution, variant, first, stop, meat[index], 0, 1)


@cpu_kernel
def tally_genotypes(
    carriers: Carriers,
    exposed: Bytes,
    measures: Floats,
    tally: Floats,
    fractional: Flags,
) -> None:
    """Count people in `tally` (variants, 2 exposure groups, 4, 1 + M), and flag variants with dosages.

    After the count come the sums of `measures` (N, M), which has two columns or none.
    The third index is the nearest whole number of copies, or 3 for no call. Unlisted samples are not counted.
    """
    for variant in range(len(tally)):
        sums, whole, counts_only = tally[variant], True, measures.shape[1] == 0
        for entry in range(unsigned(carriers.indptr[variant]), unsigned(carriers.indptr[variant + 1])):
            sample, copies = unsigned(carriers.samples[entry]), carriers.copies[entry]
            nearest = int(copies + 1.5) - 1
            whole &= copies == nearest
            # MISSING is -1, whose low bits are 3.
            group, genotype = exposed[sample], unsigned(nearest & 3)
            sums[group, genotype, 0] += 1.0
            if not counts_only:
                sums[group, genotype, 1] += measures[sample, 0]
                sums[group, genotype, 2] += measures[sample, 1]
        fractional[variant] = not whole
