"""What a meta-analysis returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rarescan.display.overview import Overview
from rarescan.display.result import GenomeResult
from rarescan.display.text import TextTable, counted, format_p, printable
from rarescan.io.results import read_results
from rarescan.meta.harmonise import ACTIONS

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class PooledVariant:
    """One variant's row of the results, and the cohorts' estimates behind it.

    A `MetaResult` holds these in `top_hits` and `variants`, and `forest_plot` draws one.
    """

    chrom: str
    pos: int
    id: str
    ref: str
    alt: str
    headline: str
    """The estimator that gave `neg_log10_p`: `awe`, `eb1`, `uivw`, or "" for an association."""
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

    def __repr__(self) -> str:
        cohorts = counted(len(self.cohorts["cohort"]), "cohort")
        return f"<PooledVariant {printable(self.name)}: {cohorts}, -log10 p {self.neg_log10_p:.2f}>"


@dataclass(frozen=True, repr=False)
class MetaResult(GenomeResult):
    """The results of a meta-analysis, as a mapping from the name of a column to the column.

    The plots and `write_report` take it as it is. `print(result)` gives the summary.

    Attributes
    ----------
    path, changes_path
        The two result files, or None if there was no `out`.
    record
        The content of the JSON file.
    top_hits
        The smallest p-values, the smallest first, with each cohort's estimate.
    variants
        What each name in the argument `variants` matched: several alleles of a position, or perhaps nothing.

    Examples
    --------
    >>> import rarescan
    >>> cohorts = [f"cohorts/{name}.hdl.tsv.gz" for name in ("north", "south", "east")]
    >>> result = rarescan.meta_analyse(cohorts)
    >>> hits = result.to_frame(["id", "direction", "p"]).nsmallest(5, "p")
    >>> result.top_hits[0].cohorts["cohort"]
    ['north', 'south', 'east']
    """

    path: Path | None
    changes_path: Path | None
    record: dict[str, Any]
    top_hits: list[PooledVariant]
    variants: Mapping[str, list[PooledVariant]]
    _frames: "tuple[pd.DataFrame, ...]" = field(default=(), repr=False)

    def table(self) -> "pd.DataFrame":
        """Return all rows."""
        return self._frames[0].copy() if self.path is None else read_results(self.path)

    def changes(self) -> "pd.DataFrame":
        """Return each cohort's rows that were flipped, flagged or dropped, with the `action` taken."""
        return self._frames[1].copy() if self.changes_path is None else read_results(self.changes_path)

    def summary(self) -> str:
        """Return the counts and the top hits, as text."""
        lines = [self._totals(), *(f"  {note}" for note in [*self._cohort_notes(), self._status_note()])]
        if self.top_hits:
            lines.append(self._hits_table().text(indent="  "))
        if self.path:
            lines += [f"  results: {self.path}", f"  flipped and dropped: {self.changes_path}"]
        return "\n".join(lines)

    def overview(self) -> Overview:
        """Return the counts and the top hits, for a notebook."""
        notes = [self._totals(), self._status_note(), f"results: {self.path or 'in memory'}"]
        return Overview(
            "Meta-analysis",
            [*notes, *self._cohort_notes()],
            sections=[self._hits_table()] if self.top_hits else [],
        )

    def _headline(self) -> str:
        cohorts, variants = len(self.record["cohorts"]), self.record["variants"]["written"]
        line = f"of {counted(cohorts, 'cohort')}: {counted(variants, 'variant')}"
        if self.top_hits:
            line += f", smallest p {format_p(self.top_hits[0].neg_log10_p)}"
        return line

    def _totals(self) -> str:
        record = self.record
        estimator = f", p from {record['headline']}" if record["headline"] else ""
        return f"{len(record['cohorts'])} cohorts, {record['variants']['written']:,} variants{estimator}"

    def _cohort_notes(self) -> list[str]:
        notes = []
        for cohort in self.record["cohorts"]:
            counts = cohort["counts"]
            shared = counts["shared"] / max(counts["variants"], 1)
            parts = [f"{counts['variants']:,} variants", f"{shared:.1%} shared", f"{counts['used']:,} used"]
            parts += [f"{name} {counts[name]:,}" for name in ("no_site", *ACTIONS[1:]) if counts.get(name)]
            notes.append(f"{cohort['name']} ({cohort['program']}): {', '.join(parts)}")
        return notes

    def _status_note(self) -> str:
        counts = [f"{name} {count:,}" for name, count in self.record["status"].items() if count]
        return f"status: {', '.join(counts)}"

    def _hits_table(self) -> TextTable:
        suffix = f"_{self.record['headline']}" if self.record["headline"] else ""
        rows = []
        for hit in self.top_hits:
            beta, se = hit.pooled[f"beta{suffix}"], hit.pooled[f"se{suffix}"]
            rows.append(
                [hit.name, f"{hit.neg_log10_p:.2f}", f"{beta:.3g}", f"{se:.3g}", hit.pooled["direction"]]
            )
        return TextTable.from_rows(["top hits", "-log10 p", "beta", "se", "direction"], rows)

    def _column_names(self) -> list[str]:
        from rarescan.io.results.batches import result_columns

        return list(self._frames[0].columns) if self.path is None else result_columns(self.path)

    def _read_columns(self, columns: list[str]) -> "pd.DataFrame":
        return self._frames[0][columns].copy() if self.path is None else read_results(self.path, columns)
