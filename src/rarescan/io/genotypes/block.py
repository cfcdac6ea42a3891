"""What every genotype reader yields: a run of variants in compressed-row form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from rarescan.array_types import Bytes, Flags, Indices, Ints, Singles

MISSING_CALL = 3
"""The value in `Block.calls` of a sample with no call."""

PROBLEMS = ("", "no_genotypes", "polyploid", "unnamed_allele")
"""Why a row has no usable calls, indexed by `Block.problem`."""

EXCLUSIONS = ("", "extract", "exclude")
"""The list of variants that leaves a row out, indexed by `Block.excluded`."""

DOSAGE_STEP = 2.0**-22
"""Dosages are multiples of this, so that their sums, and two minus a dosage, are exact."""

# Values of `Block.inheritance`. The pseudoautosomal regions of X are DIPLOID.
DIPLOID, X_LINKED, Y_LINKED, MITOCHONDRIAL = range(4)

# Values of `Block.sexes`, as in PLINK.
UNKNOWN_SEX, MALE, FEMALE = range(3)


@dataclass(frozen=True)
class Sites:
    """Names of variants, one for each ALT allele, kept as bytes so that no Python object is made a row.

    Row `i` is `text[offsets[i]:offsets[i + 1]]`: chrom, pos, id, ref and alt, joined by tabs, in UTF-8.
    """

    text: Bytes
    offsets: Ints

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def fields(self, row: int) -> list[str]:
        """Return chrom, pos, id, ref and alt of one row."""
        return self.text[self.offsets[row] : self.offsets[row + 1]].tobytes().decode().split("\t")

    def names(self) -> list[bytes]:
        """Return the text of every row."""
        text = self.text.tobytes()
        return [text[start:stop] for start, stop in pairwise(self.offsets.tolist())]

    def take(self, rows: Ints) -> "Sites":
        """Return the given rows."""
        lengths = np.diff(self.offsets)[rows]
        offsets = np.concatenate(([0], np.cumsum(lengths)))
        sources = np.repeat(self.offsets[rows] - offsets[:-1], lengths) + np.arange(offsets[-1])
        return Sites(self.text[sources], offsets)


@dataclass(frozen=True)
class Block:
    """Carriers and missing calls of consecutive variants, over all samples of the file.

    Row `i` owns entries `indptr[i]:indptr[i + 1]`, in rising order of sample. A sample that is not listed
    has no copy of the counted allele. A reader may count either allele, and should count the rarer.
    """

    sites: Sites
    indptr: Ints
    samples: Indices
    """Index of the sample in the file."""
    calls: Bytes
    """1 or 2 copies of the counted allele, or `MISSING_CALL`."""
    counts_ref: Flags
    """False where a call is the number of copies of ALT, true where it is two minus that number."""
    problem: Bytes
    """Index into `PROBLEMS`. A row with a problem has no entries."""
    half_calls: int = 0
    """How many calls had one allele of two missing."""
    dosages: Singles | None = None
    """Copies of the counted allele for each entry that is not missing; `calls` then holds them rounded up.

    None if all are whole numbers.
    """
    failed_filter: Flags | None = None
    """Whether a row's FILTER is other than PASS or `.`. None if the format has no FILTER."""
    excluded: Bytes | None = None
    """Index into `EXCLUSIONS`. An excluded row is there to be counted, and its entries mean nothing."""
    inheritance: Bytes | None = None
    """For each row, `DIPLOID` or another of its kind. None if all are diploid."""
    sexes: Bytes | None = None
    """For each sample of the file. None unless the user gave them."""
    tallies: Mapping[str, int] = field(default_factory=dict)
    """How often the reader applied some rule to a call, such as `low_quality`."""
    derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)
    """What the first trait to see the block computes from it alone, kept for the others."""

    def __len__(self) -> int:
        return len(self.sites)
