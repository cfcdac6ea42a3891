"""Some variants of a block as one trait tests them. Their genotypes are shared with all other traits, not copied."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Bytes, Flags, Floats, Indices, Ints
from rarescan.io.genotypes.block import Block
from rarescan.kernels.arrays import Carriers, SplitCalls
from rarescan.kernels.random import variant_keys
from rarescan.kernels.split_calls import carriers_of, count_other_allele
from rarescan.scan.selection import Counts, calls_in

_MOST_ENTRIES = 1 << 22
"""Counting the other allele may list every sample, so only so many rows are turned round at once."""


@dataclass(frozen=True)
class Batch:
    """Each array has a value for each variant."""

    calls: SplitCalls
    """Copies of the minor allele."""
    rows: Ints
    """Each variant's row of `calls`."""
    called: Ints
    mac: Floats
    fractional: Flags
    problem: Bytes
    keys: NDArray[np.uint64]
    """Of each variant's random numbers."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def mean(self) -> Floats:
        return self.mac / np.maximum(self.called, 1)

    def take(self, variants: Ints) -> "Batch":
        """Return the given variants, which may repeat."""
        by_variant: tuple[NDArray[Any], ...] = (
            self.rows,
            self.called,
            self.mac,
            self.fractional,
            self.problem,
            self.keys,
        )
        return Batch(self.calls, *(values[variants] for values in by_variant))

    def with_calls(self, calls: SplitCalls) -> "Batch":
        """Return the same variants with other calls, which have a row for each."""
        return replace(self, calls=calls, rows=np.arange(len(self)))

    def carriers(self, analysed: Indices, variants: Ints, with_missing: Flags | bool = True) -> Carriers:
        """Copy out the calls of some variants, among one trait's samples."""
        return carriers_of(self.calls, analysed, self.rows[variants], self.mean[variants], with_missing)


def batches(
    block: Block, counts: Counts, chosen: Ints, n_samples: int, seed: int
) -> Iterator[tuple[Ints, Batch]]:
    """Yield the `chosen` of `counts` in parts, each with its places in `counts`. Most blocks make one part."""
    if (name := f"keys {seed}") not in block.derived:
        sites = block.sites
        block.derived[name] = variant_keys(sites.text, sites.offsets, np.arange(len(block)), np.uint64(seed))
    keys = block.derived[name][counts.rows]
    whole = Batch(
        calls_in(block), counts.rows, counts.called, counts.mac, counts.fractional, counts.problem, keys
    )

    as_counted, flipped = chosen[~counts.flipped[chosen]], chosen[counts.flipped[chosen]]
    if len(as_counted):
        yield as_counted, whole.take(as_counted)
    step = max(_MOST_ENTRIES // n_samples, 1)
    for start in range(0, len(flipped), step):
        part = flipped[start : start + step]
        yield part, whole.take(part).with_calls(count_other_allele(whole.calls, whole.rows[part], n_samples))
