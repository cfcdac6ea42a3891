"""What a command must provide to be streamed over the genotypes."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from rarescan.io.block import Block, Sites
from rarescan.io.results import Column, Schema
from rarescan.scan.design import Design
from rarescan.scan.selection import Selection
from rarescan.scan.threshold import Minima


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


class Tester(Protocol):
    """One trait's fitted null model and its tests. It pickles until `start` is called."""

    design: Design
    schema: Schema
    shown: Mapping[str, int]
    """Columns to show beside the top hits, with their numbers of digits."""

    def start(self, device: str) -> None:
        """Set up the kernels on `cpu` or `cuda`. Called once in each process, before `test_block`."""

    def test_block(self, block: Block) -> Rows:
        """Test a block. Thread-safe; a row does not depend on the block that it came in."""

    def describe(self) -> dict[str, Any]:
        """Return what the JSON record should say of the model, beyond its covariates."""


def make_rows(block: Block, selection: Selection, columns: dict[str, Column]) -> Rows:
    """Join a selection's results to their sites, and count its filters, methods and statuses."""
    counts = Counter({"variants.read": len(block), "variants.written": len(selection.rows)})
    counts.update({f"dropped.{name}": count for name, count in selection.dropped.items()})
    counts["calls.half_called"] = block.half_calls
    counts.update({f"calls.{name}": count for name, count in block.tallies.items()})
    counts.update({f"unfiltered.{name}": count for name, count in selection.unfiltered.items()})
    for name in {"method", "status"} & set(columns):
        tally = zip(columns[name].labels, np.bincount(columns[name].values).tolist(), strict=False)
        counts.update({f"{name}.{label}": count for label, count in tally if label and count})
    sites = block.sites if len(selection.rows) == len(block) else block.sites.take(selection.rows)
    return Rows(sites, columns, counts)
