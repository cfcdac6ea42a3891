"""What a command must provide to be streamed over the genotypes."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from rarescan.array_types import Floats, Indices, Ints
from rarescan.io.genotypes.block import Block, Sites
from rarescan.io.results import Column, Schema
from rarescan.run.minima import Minima
from rarescan.run.unwritten import Unwritten


@dataclass(frozen=True)
class Rows:
    """One block's results, and what to add to the run's totals."""

    sites: Sites
    columns: dict[str, Column]
    """Must include `neg_log10_p`, which ranks the top hits."""
    counts: Counter[str]
    """Keyed `section.name`, as they appear in the JSON record."""
    histograms: dict[str, list[int]] = field(default_factory=dict)
    minima: Minima = field(default_factory=Minima)
    unwritten: Unwritten | None = None
    """The tests whose rows `--max-p` leaves out."""
    block_rows: Ints | None = None
    """The row of the block that each result is from, in rising order."""


class TraitSamples(Protocol):
    """What the record and the fingerprint read of a trait's design, which `model.design` defines."""

    @property
    def trait(self) -> str: ...
    @property
    def binary(self) -> bool: ...
    @property
    def coding(self) -> str: ...
    @property
    def analysed(self) -> Indices: ...
    @property
    def outcome(self) -> Floats: ...
    @property
    def basis(self) -> Floats: ...
    @property
    def columns(self) -> tuple[str, ...]: ...
    @property
    def dropped_columns(self) -> tuple[str, ...]: ...
    @property
    def groups(self) -> Floats | None: ...
    @property
    def counts(self) -> dict[str, int]: ...


class Tester(Protocol):
    """One trait's fitted null model and its tests. It pickles until `start` is called.

    It may also have `hit_columns`: the columns to print beside the top hits, with their numbers of digits.
    """

    schema: Schema

    @property
    def design(self) -> TraitSamples: ...

    def start(self, device: str) -> None:
        """Set up the kernels on `cpu` or `cuda`. Called once in each process, before `test_block`."""

    def test_block(self, block: Block) -> Rows:
        """Test a block. Thread-safe; a row does not depend on the block that it came in."""

    def describe(self) -> dict[str, Any]:
        """Return what the JSON record should say of the model, beyond its covariates."""


def hit_columns(tester: Tester) -> Mapping[str, int]:
    """Return a tester's `hit_columns`, which the protocol of 0.2.0 called `shown`."""
    return getattr(tester, "shown", getattr(tester, "hit_columns", {}))
