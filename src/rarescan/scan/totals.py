"""What is kept of rows once they are written."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rarescan.scan.protocol import Rows
from rarescan.scan.result import Hit

_TOP_HITS = 10


@dataclass
class Totals:
    """Added up in the order of the rows, totals do not depend on where a run was cut."""

    counts: Counter[str] = field(default_factory=Counter)
    hits: list[Hit] = field(default_factory=list)
    devices: set[str] = field(default_factory=set)

    def add(self, other: "Totals") -> None:
        self.counts.update(other.counts)
        self.hits = sorted(self.hits + other.hits, key=lambda hit: -hit.neg_log10_p)[:_TOP_HITS]
        self.devices |= other.devices

    def news_in(self, other: "Totals") -> "Totals":
        """Return `other` without the hits that are too weak to change these totals."""
        bar = self.hits[-1].neg_log10_p if len(self.hits) == _TOP_HITS else -np.inf
        return Totals(other.counts, [hit for hit in other.hits if hit.neg_log10_p > bar], other.devices)

    def for_record(self) -> dict[str, Any]:
        """Return entries of the JSON record, with the counts grouped by what stands before their dots."""
        sections = {"variants": {"read": 0, "written": 0}}
        for key, count in sorted(self.counts.items()):
            section, name = key.split(".", 1)
            sections.setdefault(section, {})[name] = count
        device = "+".join(sorted(self.devices)) or None
        return {"device": device, **sections, "top_hits": [hit._asdict() for hit in self.hits]}

    def to_json(self) -> dict[str, Any]:
        counts = {name: int(count) for name, count in self.counts.items()}
        return {"counts": counts, "hits": self.hits, "devices": sorted(self.devices)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(Counter(stored["counts"]), [Hit(*hit) for hit in stored["hits"]], set(stored["devices"]))


def top_hits(rows: Rows, shown: Mapping[str, int]) -> list[Hit]:
    """Return the smallest p-values of a block."""
    strength, hits = rows.columns["neg_log10_p"].values, []
    for row in np.argsort(-strength, kind="stable")[:_TOP_HITS]:
        if np.isnan(strength[row]):
            break
        chrom, pos, _, ref, alt = rows.sites.fields(row)
        details = {name: f"{rows.columns[name].values[row]:.{digits}g}" for name, digits in shown.items()}
        hits.append(Hit(float(strength[row]), f"{chrom}:{pos}:{ref[:12]}:{alt[:12]}", details))
    return hits
