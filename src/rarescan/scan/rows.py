"""A block's results as the run stores them."""

from collections import Counter

import numpy as np

from rarescan.io.genotypes.block import Block
from rarescan.io.results import Column
from rarescan.run.protocol import Rows
from rarescan.scan.selection import Counts


def make_rows(block: Block, selection: Counts, columns: dict[str, Column]) -> Rows:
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
    return Rows(sites, columns, counts, block_rows=selection.rows)
