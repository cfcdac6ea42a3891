"""A block of genotypes as one trait sees it: counted, filtered and turned to the minor allele."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Flags, Floats, Indices, Ints
from rarescan.io.genotypes.block import (
    DIPLOID,
    EXCLUSIONS,
    FEMALE,
    MALE,
    MISSING_CALL,
    MITOCHONDRIAL,
    X_LINKED,
    Y_LINKED,
    Block,
)
from rarescan.kernels.arrays import Carriers, SplitCalls
from rarescan.kernels.carriers import count_calls, gather_carriers
from rarescan.kernels.hardy_weinberg import hardy_weinberg_p
from rarescan.kernels.split_calls import (
    COPIES,
    FRACTIONAL,
    HOMOZYGOUS,
    LISTED,
    SQUARES,
    UNCALLED,
    count_genotypes,
    split_calls,
)
from rarescan.run.inputs import VariantFilter

_MAC_ROUNDING = 1e-4
"""Ten dosages of 0.1 must pass `--min-mac 1`, though 0.1 is not a binary fraction."""


@dataclass(frozen=True)
class Counts:
    """The rows of a block that pass the filters. Counts are over the trait's samples."""

    rows: Ints
    called: Ints
    carrier_count: Ints
    """Samples with any amount of the minor allele."""
    mac: Floats
    flipped: Flags
    """Whether the minor allele is the one that the block does not count."""
    alt_sign: Floats
    """1 where the minor allele is ALT, as it is at a frequency of exactly one half, and -1 where it is REF."""
    problem: NDArray[np.uint8]
    dropped: dict[str, int]
    """Rows by the first filter that they failed."""
    fractional: Flags
    """Whether some sample has a dosage other than 0, 1 or 2."""
    info: Floats
    """Imputation quality: 1 for whole numbers, and NaN where nobody is called."""
    unfiltered: dict[str, int]
    """Rows that stay although a filter would drop them if it were on, or could not judge them."""

    @property
    def mean(self) -> Floats:
        """The called samples' mean copies of the minor allele."""
        return self.mac / np.maximum(self.called, 1)

    @property
    def alt_frequency(self) -> Floats:
        frequency = np.where(self.called > 0, self.mean / 2, np.nan)
        return np.where(self.alt_sign > 0, frequency, 1 - frequency)


@dataclass(frozen=True)
class Selection(Counts):
    """The same rows with their carriers, in the order of the samples."""

    carriers: Carriers


def take_counts(counts: Counts, variants: Ints) -> Counts:
    """Return the given variants, which may repeat. The counts of what was dropped stay as they are."""
    arrays: dict[str, Any] = {
        name: value[variants] for name, value in vars(counts).items() if isinstance(value, np.ndarray)
    }
    return Counts(dropped=counts.dropped, unfiltered=counts.unfiltered, **arrays)


def calls_in(block: Block) -> SplitCalls:
    """Return the block's calls in the form that all traits share."""
    if "calls" not in block.derived:
        block.derived["calls"] = split_calls(block.indptr, block.samples, block.calls, block.dosages)
    return block.derived["calls"]


def select_variants(block: Block, analysed: Indices, limits: VariantFilter) -> Selection:
    """Apply the filters, and gather the carriers."""
    counts = count_variants(block, analysed, limits)
    uncalled = np.where(counts.problem == 0, np.count_nonzero(analysed >= 0) - counts.called, 0)
    indptr = np.concatenate(([0], np.cumsum(counts.carrier_count + uncalled)))
    samples, copies = gather_carriers(
        block.indptr, block.samples, block.calls, block.dosages, analysed, counts.rows, counts.flipped, indptr
    )
    return Selection(**vars(counts), carriers=Carriers(indptr, samples, copies, counts.mean))


def count_variants(block: Block, analysed: Indices, limits: VariantFilter) -> Counts:
    """Apply the filters. A row that the reader could not decode has no count, and no count can drop it."""
    included, readable = analysed >= 0, block.problem == 0
    totals = count_genotypes(calls_in(block), included.view(np.uint8), block.dosages is not None)
    listed, homs, missing = totals[:, (LISTED, HOMOZYGOUS, UNCALLED)].astype(np.int64).T
    counted, squares, fractional = totals[:, COPIES], totals[:, SQUARES], totals[:, FRACTIONAL] > 0
    called = np.where(readable, np.count_nonzero(included) - missing, 0)
    flip = ((counted > called) | ((counted == called) & block.counts_ref)) & readable
    mac = np.where(flip, 2 * called - counted, counted)
    carrier_count = np.where(flip, called - homs, listed)
    info = np.where(called > 0, 1.0, np.nan)
    if fractional.any():
        info[fractional] = _imputation_quality(block, analysed, called, counted, squares)[fractional]

    failing, unjudged = _failing_sites(block, limits), np.zeros(len(block), np.bool_)
    if limits.max_missing is not None:
        failing["max_missing"] = readable & (_missing_share(block, analysed, called) > limits.max_missing)
    failing["min_mac"] = readable & (mac + _MAC_ROUNDING * fractional < limits.min_mac)
    failing["max_maf"] = mac / np.maximum(2 * called, 1) > (limits.max_maf or 1)
    if limits.min_info is not None:
        failing["min_info"] = info < limits.min_info
    if limits.hwe is not None:
        p_values = _equilibrium_p(block, analysed)
        failing["hwe"], unjudged = p_values < limits.hwe, np.isnan(p_values)
    kept, dropped = np.ones(len(block), np.bool_), {}
    for name, fails in failing.items():
        dropped[name] = int(np.count_nonzero(kept & fails))
        kept &= ~fails

    rows = np.flatnonzero(kept)
    unfiltered = {"hwe": int(np.count_nonzero(unjudged[rows]))}
    if block.failed_filter is not None:
        unfiltered["pass_only"] = int(np.count_nonzero(block.failed_filter[rows]))
    elif limits.pass_only:
        unfiltered["no_filter_column"] = len(rows)
    if limits.min_info is not None:
        unfiltered["min_info"] = int(np.count_nonzero(~fractional[rows]))
    return Counts(
        rows=rows,
        called=called[rows],
        carrier_count=carrier_count[rows],
        mac=mac[rows],
        flipped=flip[rows],
        alt_sign=np.where(flip ^ block.counts_ref, -1.0, 1.0)[rows],
        problem=block.problem[rows],
        dropped=dropped,
        fractional=fractional[rows],
        info=info[rows],
        unfiltered={name: count for name, count in unfiltered.items() if count},
    )


def _failing_sites(block: Block, limits: VariantFilter) -> dict[str, Flags]:
    """Apply the filters that look at no genotype."""
    failing = {}
    if block.excluded is not None:
        failing = {name: block.excluded == code for code, name in enumerate(EXCLUSIONS) if name}
    if limits.pass_only and block.failed_filter is not None:
        failing["pass_only"] = block.failed_filter
    return failing


def _missing_share(block: Block, analysed: Indices, called: Ints) -> Floats:
    """Known females have no Y to miss."""
    expected = np.full(len(block), np.count_nonzero(analysed >= 0))
    if block.inheritance is not None and block.sexes is not None:
        expected[block.inheritance == Y_LINKED] -= np.count_nonzero(block.sexes[analysed >= 0] == FEMALE)
    return (expected - called) / np.maximum(expected, 1)


def _imputation_quality(
    block: Block, analysed: Indices, called: Ints, counted: Floats, squares: Floats
) -> Floats:
    """Return the dosages' variance over that of true genotypes in Hardy-Weinberg proportions, at most 1."""
    haploid = np.zeros(len(block))
    if block.inheritance is not None:
        if block.sexes is not None:
            haploid[block.inheritance == X_LINKED] = np.mean(block.sexes[analysed >= 0] == MALE)
        haploid[np.isin(block.inheritance, (Y_LINKED, MITOCHONDRIAL))] = 1
    # A single copy that is coded 0 or 2 has twice the variance of a pair.
    expected = counted * (2 * called - counted) / 2 * (1 + haploid)
    return ((called * squares - counted**2) / np.where(expected > 0, expected, 1)).clip(0, 1)


def _equilibrium_p(block: Block, analysed: Indices) -> Floats:
    """Test diploid rows among all samples, and X among females. Other rows get NaN."""
    calls = block.calls
    if block.dosages is not None:
        # Halves round to even, which is the same call whichever allele is counted.
        calls = np.where(calls == MISSING_CALL, calls, np.rint(block.dosages)).astype(np.uint8)
    inheritance = np.full(len(block), DIPLOID) if block.inheritance is None else block.inheritance
    groups = {DIPLOID: analysed}
    if block.sexes is not None:
        groups[X_LINKED] = np.where(block.sexes == FEMALE, analysed, -1)
    p_values = np.full(len(block), np.nan)
    for kind, members in groups.items():
        if (rows := inheritance == kind).any():
            hets, homs, missing = count_calls(block.indptr, block.samples, calls, members)[rows].T.copy()
            p_values[rows] = hardy_weinberg_p(hets, homs, np.count_nonzero(members >= 0) - missing)
    return p_values
