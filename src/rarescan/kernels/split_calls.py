"""Making, counting and reading `SplitCalls`. `analysed` gives each sample of the file its row in a trait, or -1."""

import numpy as np

from rarescan.array_types import Bytes, Flags, Floats, Indices, Ints, Singles
from rarescan.jit import cpu_kernel, portable, vectorised
from rarescan.kernels.arrays import MISSING, Carriers, SplitCalls, unsigned

NO_CALL = 3
COUNTS = 6
LISTED, HOMOZYGOUS, FRACTIONAL, COPIES, SQUARES, UNCALLED = range(COUNTS)
"""Columns of `count_genotypes`: samples with any amount, with two copies and with a fraction; the sum of their
copies and of its squares; and samples with no call."""


def split_calls(indptr: Ints, samples: Indices, calls: Bytes, dosages: Singles | None) -> SplitCalls:
    """Separate a reader's rows into carriers and missing calls."""
    missing_indptr = _count_missing(indptr, calls)
    if not missing_indptr[-1]:
        copies = calls.astype(np.float32) if dosages is None else dosages
        return SplitCalls(indptr, samples, copies, missing_indptr, np.empty(0, np.int32))
    amounts = np.empty(0, np.float32) if dosages is None else dosages
    carriers, copies, missing = _separate(samples, calls, amounts, missing_indptr[-1])
    return SplitCalls(indptr - missing_indptr, carriers, copies, missing_indptr, missing)


def calls_of(carriers: Carriers, in_file: Indices | None = None) -> SplitCalls:
    """Return the same calls, split. `in_file` gives each of the carriers' samples its number in the file."""
    calls = (carriers.copies == MISSING) * np.uint8(NO_CALL)
    samples = carriers.samples if in_file is None else in_file[carriers.samples]
    return split_calls(carriers.indptr, samples, calls, carriers.copies)


@cpu_kernel
def _count_missing(indptr: Ints, calls: Bytes) -> Ints:
    missing_indptr = np.zeros(len(indptr), np.int64)
    for row in range(len(indptr) - 1):
        count = np.int32(0)
        for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
            count = np.int32(count + (calls[entry] == NO_CALL))
        missing_indptr[row + 1] = missing_indptr[row] + count
    return missing_indptr


@cpu_kernel
def _separate(
    samples: Indices, calls: Bytes, dosages: Singles, n_missing: int
) -> tuple[Indices, Singles, Indices]:
    """Each entry is written to both lists and kept by one, which spares a branch. So each has a spare cell."""
    n_carriers = len(samples) - n_missing
    carriers, copies = np.empty(n_carriers + 1, np.int32), np.empty(n_carriers + 1, np.float32)
    missing, listed = np.empty(n_missing + 1, np.int32), 0
    for entry in range(len(samples)):
        carriers[unsigned(listed)] = missing[unsigned(entry - listed)] = samples[entry]
        copies[unsigned(listed)] = dosages[entry] if len(dosages) else np.float32(calls[entry])
        listed += calls[entry] != NO_CALL
    return carriers[:n_carriers], copies[:n_carriers], missing[:n_missing]


@vectorised
def _count_row(calls: SplitCalls, included: Bytes, row: int, counts: Floats) -> None:
    listed = homozygous = fractional = total = squares = 0.0
    for entry in range(unsigned(calls.indptr[row]), unsigned(calls.indptr[row + 1])):
        copies = np.float64(calls.copies[entry]) * included[unsigned(calls.samples[entry])]
        listed += 1.0 if copies > 0.0 else 0.0
        homozygous += 1.0 if copies == 2.0 else 0.0
        fractional += 1.0 if copies != np.floor(copies) else 0.0
        total += copies
        squares += copies * copies
    counts[LISTED], counts[HOMOZYGOUS], counts[FRACTIONAL] = listed, homozygous, fractional
    counts[COPIES], counts[SQUARES] = total, squares


@portable
def _count_whole_row(calls: SplitCalls, included: Bytes, row: int, counts: Floats) -> None:
    listed = total = np.int64(0)
    for entry in range(unsigned(calls.indptr[row]), unsigned(calls.indptr[row + 1])):
        counted = np.int64(included[unsigned(calls.samples[entry])])
        listed, total = listed + counted, total + counted * np.int64(calls.copies[entry])
    counts[LISTED], counts[HOMOZYGOUS], counts[FRACTIONAL] = listed, total - listed, 0
    counts[COPIES], counts[SQUARES] = total, 3 * total - 2 * listed


@cpu_kernel
def count_genotypes(calls: SplitCalls, included: Bytes, has_dosages: bool) -> Floats:
    """Return (rows, `COUNTS`), over the samples of the file for which `included` is 1."""
    counts = np.empty((len(calls.indptr) - 1, COUNTS))
    for row in range(len(counts)):
        if has_dosages:
            _count_row(calls, included, row, counts[row])
        else:
            _count_whole_row(calls, included, row, counts[row])
        uncalled = 0
        for entry in range(unsigned(calls.missing_indptr[row]), unsigned(calls.missing_indptr[row + 1])):
            uncalled += included[unsigned(calls.missing[entry])]
        counts[row, UNCALLED] = uncalled
    return counts


@cpu_kernel
def count_other_allele(calls: SplitCalls, rows: Ints, n_samples: int) -> SplitCalls:
    """Return the given rows with two copies less their own."""
    indptr, missing_indptr = np.zeros(len(rows) + 1, np.int64), np.zeros(len(rows) + 1, np.int64)
    samples, copies = np.empty(len(rows) * n_samples, np.int32), np.empty(len(rows) * n_samples, np.float32)
    missing, other = np.empty(len(samples), np.int32), np.empty(n_samples, np.float32)
    listed = uncalled = 0
    for index, row in enumerate(rows):
        other[:] = 2.0
        for entry in range(calls.indptr[row], calls.indptr[row + 1]):
            other[calls.samples[entry]] -= calls.copies[entry]
        for entry in range(calls.missing_indptr[row], calls.missing_indptr[row + 1]):
            other[calls.missing[entry]], missing[uncalled] = 0.0, calls.missing[entry]
            uncalled += 1
        for sample in range(n_samples):
            samples[listed], copies[listed] = sample, other[sample]
            listed += other[sample] > 0.0
        indptr[index + 1], missing_indptr[index + 1] = listed, uncalled
    return SplitCalls(indptr, samples[:listed], copies[:listed], missing_indptr, missing[:uncalled])


def carriers_of(
    calls: SplitCalls, analysed: Indices, rows: Ints, mean: Floats, with_missing: Flags | bool = True
) -> Carriers:
    """Return one trait's part of `rows`. A row lists its carriers and then, if asked, its missing calls."""
    return Carriers(*_gather(calls, analysed, rows, np.full(len(rows), with_missing)), mean)


@cpu_kernel
def _gather(
    calls: SplitCalls, analysed: Indices, rows: Ints, with_missing: Flags
) -> tuple[Ints, Indices, Singles]:
    room = 1
    for index, row in enumerate(rows):
        room += calls.indptr[row + 1] - calls.indptr[row]
        if with_missing[index]:
            room += calls.missing_indptr[row + 1] - calls.missing_indptr[row]
    indptr, samples, copies = (
        np.zeros(len(rows) + 1, np.int64),
        np.empty(room, np.int32),
        np.empty(room, np.float32),
    )
    out = 0
    for index, row in enumerate(rows):
        for entry in range(unsigned(calls.indptr[row]), unsigned(calls.indptr[row + 1])):
            sample = analysed[unsigned(calls.samples[entry])]
            samples[unsigned(out)], copies[unsigned(out)] = sample, calls.copies[entry]
            out += sample >= 0
        if with_missing[index]:
            for entry in range(unsigned(calls.missing_indptr[row]), unsigned(calls.missing_indptr[row + 1])):
                sample = analysed[unsigned(calls.missing[entry])]
                samples[unsigned(out)], copies[unsigned(out)] = sample, MISSING
                out += sample >= 0
        indptr[index + 1] = out
    return indptr, samples[:out], copies[:out]
