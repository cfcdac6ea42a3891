"""What is kept of rows once they are written."""

import operator
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from rarescan.run.minima import Minima
from rarescan.run.protocol import Rows
from rarescan.run.result import Hit
from rarescan.run.unwritten import Unwritten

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
    unwritten: Unwritten | None = None

    def add(self, other: "Totals") -> None:
        self.counts.update(other.counts)
        if other.hits:
            self.hits = sorted(self.hits + other.hits, key=lambda hit: -hit.neg_log10_p)[:_TOP_HITS]
        self.devices |= other.devices
        for name, counts in other.histograms.items():
            if name not in self.histograms:
                self.histograms[name] = list(counts)
            elif any(counts):
                self.histograms[name] = list(map(operator.add, self.histograms[name], counts))
        if other.minima.shuffles:
            self.minima.add(other.minima)
        if other.unwritten:
            self.unwritten = self.unwritten + other.unwritten if self.unwritten else other.unwritten
        for version, rows in other.written_by:
            if self.written_by and self.written_by[-1].version == version:
                rows += self.written_by.pop().rows
            self.written_by.append(Stretch(version, rows))

    @property
    def hit_floor(self) -> float:
        """The -log10(p) that a later row must exceed to become a top hit."""
        return self.hits[-1].neg_log10_p if len(self.hits) == _TOP_HITS else -np.inf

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
        if self.histograms:
            record["histograms"] = self.histograms
        if self.unwritten:
            record["unwritten"] = self.unwritten.for_record()
        return record

    def to_json(self) -> dict[str, Any]:
        counts = {name: int(count) for name, count in sorted(self.counts.items())}
        return {
            "counts": counts,
            "hits": self.hits,
            "devices": sorted(self.devices),
            "histograms": self.histograms,
            "minima": [self.minima.shuffles, list(self.minima.strongest.items())],
            **({"unwritten": self.unwritten.pack()} if self.unwritten else {}),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        hits, (shuffles, strongest) = [Hit(*hit) for hit in stored["hits"]], stored["minima"]
        minima = Minima(shuffles, dict(strongest))
        unwritten = Unwritten.unpack(stored["unwritten"]) if "unwritten" in stored else None
        counts, devices = Counter(stored["counts"]), set(stored["devices"])
        return cls(counts, hits, devices, dict(stored["histograms"]), minima, unwritten=unwritten)


def stretches_of(record: Mapping[str, Any]) -> list[Stretch]:
    """Return which versions wrote a result's rows. A record of 0.2.0 does not list them, and has only one."""
    if "written_by" not in record:
        return [Stretch(record["program_version"], record["variants"]["written"])]
    return [Stretch(str(each["version"]), int(each["rows"])) for each in record["written_by"]]


def top_hits(rows: Rows, digits: Mapping[str, int], floor: float = -np.inf) -> list[Hit]:
    """Return the smallest p-values of a block, of those whose -log10(p) is above `floor`."""
    neg_log10_p, by_gene = rows.columns["neg_log10_p"].values, "gene" in rows.columns
    candidates = (neg_log10_p > floor).nonzero()[0]
    if not len(candidates):
        return []
    if len(candidates) > _TOP_HITS and not by_gene:
        values = neg_log10_p[candidates]
        candidates = candidates[values >= np.partition(values, -_TOP_HITS)[-_TOP_HITS]]
    order = candidates[np.argsort(-neg_log10_p[candidates], kind="stable")]
    if by_gene:  # A gene is listed once, by its best mask and test.
        _, firsts = np.unique(rows.columns["gene"].values[order], return_index=True)
        order = order[np.sort(firsts)]
    return [_hit(rows, row, digits) for row in order[:_TOP_HITS].tolist()]


def _hit(rows: Rows, row: int, digits: Mapping[str, int]) -> Hit:
    columns = rows.columns
    if "gene" in columns:
        name = " ".join(columns[key].labels[columns[key].values[row]] for key in _GENE_NAME)
    else:
        chrom, pos, _, ref, alt = rows.sites.fields(row)
        name = f"{chrom}:{pos}:{ref[:12]}:{alt[:12]}"
    details = {column: f"{columns[column].values[row]:.{count}g}" for column, count in digits.items()}
    return Hit(float(columns["neg_log10_p"].values[row]), name, details)
