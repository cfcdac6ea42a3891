"""What a meta-analysis returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rarescan.io.results import read_results
from rarescan.meta.harmonise import ACTIONS

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class PooledVariant:
    """One variant's row of the results, and the cohorts' estimates behind it."""

    chrom: str
    pos: int
    id: str
    ref: str
    alt: str
    headline: str
    """The estimator that gave `neg_log10_p`: `awe`, `eb1`, or "" for an association."""
    pooled: Mapping[str, Any]
    """The result's columns, without `p`."""
    cohorts: Mapping[str, list[Any]]
    """Columns with an entry a cohort, on ALT: `cohort`, `n`, `af`, `beta` and `se`.

    For an interaction these are its term's, and `beta_marginal`, `se_marginal` and `exposure_mean` follow.
    """

    @property
    def name(self) -> str:
        return f"{self.chrom}:{self.pos}:{self.ref[:12]}:{self.alt[:12]}"

    @property
    def neg_log10_p(self) -> float:
        return float(self.pooled["neg_log10_p"])


@dataclass(frozen=True)
class MetaResult:
    path: Path | None
    changes_path: Path | None
    """The two result files, or None if there was no `out`."""
    record: dict[str, Any]
    """The content of the JSON file."""
    top_hits: list[PooledVariant]
    variants: Mapping[str, list[PooledVariant]]
    """For each name in `variants`, what it matched: several alleles of a position, or perhaps nothing."""
    _frames: "tuple[pd.DataFrame, ...]" = field(default=(), repr=False)

    def table(self) -> "pd.DataFrame":
        """Return all rows."""
        return self._frames[0].copy() if self.path is None else read_results(self.path)

    def changes(self) -> "pd.DataFrame":
        """Return each cohort's rows that were flipped, flagged or dropped, with the `action` taken."""
        return self._frames[1].copy() if self.changes_path is None else read_results(self.changes_path)

    def summary(self) -> str:
        """Return the counts and the top hits, as text."""
        record = self.record
        headline = f", p from {record['headline']}" if record["headline"] else ""
        lines = [f"{len(record['cohorts'])} cohorts, {record['variants']['written']:,} variants{headline}"]
        for cohort in record["cohorts"]:
            counts = cohort["counts"]
            shared = counts["shared"] / max(counts["variants"], 1)
            notes = [f"{name} {counts[name]:,}" for name in ("no_site", *ACTIONS[1:]) if counts.get(name)]
            parts = [f"{counts['variants']:,} variants", f"{shared:.1%} shared", f"{counts['used']:,} used"]
            lines.append(f"  {cohort['name']} ({cohort['program']}): {', '.join(parts + notes)}")
        lines.append("  status: " + ", ".join(f"{name} {n:,}" for name, n in record["status"].items() if n))
        if self.top_hits:
            ending = f"_{record['headline']}" if record["headline"] else ""
            rows = [("top hits", "-log10 p", "beta", "se", "direction")]
            for hit in self.top_hits:
                beta, se = (f"{hit.pooled[name + ending]:.3g}" for name in ("beta", "se"))
                rows.append((hit.name, f"{hit.neg_log10_p:.2f}", beta, se, hit.pooled["direction"]))
            widths = [max(len(row[column]) for row in rows) + 2 for column in range(len(rows[0]))]
            lines += ["  " + "".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self.path:
            lines += [f"  results: {self.path}", f"  flipped and dropped: {self.changes_path}"]
        return "\n".join(lines)
