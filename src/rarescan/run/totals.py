"""What is kept of rows once they are written."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rarescan.run.minima import Minima
from rarescan.run.protocol import Rows
from rarescan.run.result import Hit

_TOP_HITS = 10
_GENE_NAME = ("gene", "mask", "test")


class Stretch(NamedTuple):
    """Consecutive rows that one version of rarescan wrote."""

    version: str
    rows: int


@dataclass
class Totals:
    """Added up in the order of the rows, totals do not depend on where a run was cut."""

    counts: Counter[str] = field(default_factory=Counter)
    hits: list[Hit] = field(default_factory=list)
    devices: set[str] = field(default_factory=set)
    histograms: dict[str, list[int]] = field(default_factory=dict)
    minima: Minima = field(default_factory=Minima)
    written_by: list[Stretch] = field(default_factory=list)
    """Left out of `to_json`, because checkpoints and records each say this in their own way."""

    def add(self, other: "Totals") -> None:
        self.counts.update(other.counts)
        self.hits = sorted(self.hits + other.hits, key=lambda hit: -hit.neg_log10_p)[:_TOP_HITS]
        self.devices |= other.devices
        for name, counts in other.histograms.items():
            self.histograms[name] = np.add(self.histograms.get(name, 0), counts).tolist()
        self.minima.add(other.minima)
        for version, rows in other.written_by:
            if self.written_by and self.written_by[-1].version == version:
                rows += self.written_by.pop().rows
            self.written_by.append(Stretch(version, rows))

    def news_in(self, other: "Totals") -> "Totals":
        """Return `other` without the hits that are too weak to change these totals."""
        bar = self.hits[-1].neg_log10_p if len(self.hits) == _TOP_HITS else -np.inf
        return replace(other, hits=[hit for hit in other.hits if hit.neg_log10_p > bar])

    def for_record(self) -> dict[str, Any]:
        """Return entries of the JSON record, with the counts grouped by what stands before their dots."""
        sections = {"variants": {"read": 0, "written": 0}}
        for key, count in sorted(self.counts.items()):
            section, name = key.split(".", 1)
            sections.setdefault(section, {})[name] = count
        device = "+".join(sorted(self.devices)) or None
        record: dict[str, Any] = {
            "written_by": [stretch._asdict() for stretch in self.written_by],
            "device": device,
            **sections,
            "top_hits": [hit._asdict() for hit in self.hits],
        }
        if self.minima.shuffles:
            record["family_wise"] = self.minima.for_record()
        return record | ({"histograms": self.histograms} if self.histograms else {})

    def to_json(self) -> dict[str, Any]:
        counts = {name: int(count) for name, count in self.counts.items()}
        return {
            "counts": counts,
            "hits": self.hits,
            "devices": sorted(self.devices),
            "histograms": self.histograms,
            "minima": [self.minima.shuffles, list(self.minima.strongest.items())],
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        hits, (shuffles, strongest) = [Hit(*hit) for hit in stored["hits"]], stored["minima"]
        minima = Minima(shuffles, dict(strongest))
        return cls(
            Counter(stored["counts"]), hits, set(stored["devices"]), dict(stored["histograms"]), minima
        )


def stretches_of(record: Mapping[str, Any]) -> list[Stretch]:
    """Return which versions wrote a result's rows. A record of 0.2.0 does not list them, and has only one."""
    if "written_by" not in record:
        return [Stretch(record["program_version"], record["variants"]["written"])]
    return [Stretch(str(each["version"]), int(each["rows"])) for each in record["written_by"]]


def top_hits(rows: Rows, shown: Mapping[str, int]) -> list[Hit]:
    """Return the smallest p-values of a block."""
    strength, hits = rows.columns["neg_log10_p"].values, []
    order, by_gene = np.argsort(-strength, kind="stable"), "gene" in rows.columns
    if by_gene:  # A gene is shown once, by its best mask and test.
        order = order[np.sort(np.unique(rows.columns["gene"].values[order], return_index=True)[1])]
    for row in order[:_TOP_HITS]:
        if np.isnan(strength[row]):
            break
        chrom, pos, _, ref, alt = rows.sites.fields(row)
        details = {name: f"{rows.columns[name].values[row]:.{digits}g}" for name, digits in shown.items()}
        name = f"{chrom}:{pos}:{ref[:12]}:{alt[:12]}"
        if by_gene:
            name = " ".join(rows.columns[key].labels[rows.columns[key].values[row]] for key in _GENE_NAME)
        hits.append(Hit(float(strength[row]), name, details))
    return hits
