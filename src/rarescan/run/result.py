"""What a scan returns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rarescan.display.overview import Overview
from rarescan.display.result import GenomeResult, Result
from rarescan.display.text import TextColumn, TextTable, counted, format_p, printable
from rarescan.errors import InputError
from rarescan.io.phenotypes import join_causes
from rarescan.io.results import read_results, result_format

if TYPE_CHECKING:
    import pandas as pd

FEW_TRAITS = 6
"""Up to this many traits, each has its own summary and all its lines in the log."""

_TRAITS_IN_REPR = 4
_TRAITS_IN_SUMMARY = 20


class Hit(NamedTuple):
    """One of the smallest p-values."""

    neg_log10_p: float
    name: str
    details: dict[str, str]
    """Further columns of the summary, as they are shown."""


@dataclass(frozen=True, repr=False)
class TraitResult(GenomeResult):
    """One trait's results, as a mapping from the name of a column to the column.

    Attributes
    ----------
    trait
        The trait's name.
    path
        The result file, or None if the scan had no `out`.
    record
        The content of the JSON file.
    top_hits
        The ten smallest p-values, the smallest first.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.scan_variants("cohort.vcf.gz", pheno="cohort.pheno.tsv", trait="disease")
    >>> disease = result["disease"]
    >>> strongest = disease["neg_log10_p"].max()
    >>> hits = disease.to_frame(["id", "beta", "p"]).nsmallest(5, "p")
    """

    trait: str
    path: Path | None
    record: dict[str, Any]
    top_hits: list[Hit]
    # The record holds the table's checksum, so equal records mean equal tables.
    _frame: "pd.DataFrame | None" = field(default=None, repr=False, compare=False)

    def table(self) -> "pd.DataFrame":
        """Return all rows. An export keeps its own names for the columns."""
        if self._frame is not None:
            return self._frame.copy()
        assert self.path is not None
        if self._is_export():
            from rarescan.io.results.exports import read_export

            return read_export(self.path)
        return read_results(self.path)

    def summary(self) -> str:
        """Return the counts and the top hits, as text."""
        lines = [f"{self.trait}: {self._totals()}", *(f"  {note}" for note in self._notes())]
        if self.top_hits:
            lines.append(self._hits_table().text(indent="  "))
        if self.path:
            lines.append(f"  results: {self.path}")
        return "\n".join(lines)

    def overview(self) -> Overview:
        """Return the counts and the top hits, for a notebook."""
        notes = [self._totals(), *self._notes(), f"results: {self.path or 'in memory'}"]
        return Overview(self.trait, notes, sections=[self._hits_table()] if self.top_hits else [])

    def _headline(self) -> str:
        samples, rows = self.record["samples"]["analysed"], self.record["variants"]["written"]
        line = f"{printable(self.trait, 40)}: {counted(samples, 'sample')}, {counted(rows, 'row')}"
        if self.top_hits:
            line += f", smallest p {format_p(self.top_hits[0].neg_log10_p)}"
        return line

    def _totals(self) -> str:
        samples, variants = self.record["samples"], self.record["variants"]
        cases = f" ({samples['cases']:,} cases)" if "cases" in samples else ""
        return (
            f"{samples['analysed']:,} samples{cases}, "
            f"{variants['read']:,} variants read, {variants['written']:,} rows written"
        )

    def _notes(self) -> list[str]:
        notes = []
        if "tested" in (variants := self.record["variants"]):
            max_p, tests = self.record["options"]["max_p"], counted(variants["tested"], "test")
            kept = variants["tested"] - self.record["dropped"]["max_p"]
            notes.append(f"p at or under {max_p:g}: {f'{kept:,}' if kept else 'none'} of {tests}")
        for title in ("dropped", "untestable", "not_exported", "method", "status"):
            counts = [f"{name} {count:,}" for name, count in self.record.get(title, {}).items() if count]
            if counts:
                notes.append(f"{title}: {', '.join(counts)}")
        if level := self.record.get("family_wise"):
            notes.append(
                f"family-wise {level['alpha']:.0%} threshold: p < {level['threshold']:.3g} "
                f"(95% interval {level['lower']:.2g} to {level['upper']:.2g}, {level['shuffles']:,} shuffles)"
            )
        return notes

    def _hits_table(self) -> TextTable:
        rows = [[hit.name, format_p(hit.neg_log10_p), *hit.details.values()] for hit in self.top_hits]
        return TextTable.from_rows(["top hits", "p", *self.top_hits[0].details], rows)

    def _is_export(self) -> bool:
        return result_format(self.record["format"]).is_export

    def _column_names(self) -> list[str]:
        from rarescan.io.results.batches import result_columns

        if self._frame is not None:
            return list(self._frame.columns)
        assert self.path is not None
        names = result_columns(self.path)
        # REGENIE's header has spaces where the others have tabs.
        return " ".join(names).split() if self._is_export() else names

    def _read_columns(self, columns: list[str]) -> "pd.DataFrame":
        if self._frame is not None:
            return self._frame[columns].copy()
        assert self.path is not None
        return self.table()[columns] if self._is_export() else read_results(self.path, columns)


@dataclass(frozen=True, repr=False)
class ScanResult(Result[TraitResult]):
    """The results of a scan of variants, genes or interactions, as a mapping from trait to `TraitResult`.

    The plots and `write_report` take it as it is. `print(result)` gives the summary.

    Attributes
    ----------
    traits
        The same mapping, in the order in which the traits were named.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.scan_variants("cohort.vcf.gz", pheno="cohort.pheno.tsv", trait=["disease", "biomarker"])
    >>> list(result)
    ['disease', 'biomarker']
    >>> smallest_p = {trait: each["p"].min() for trait, each in result.items()}
    """

    traits: Mapping[str, TraitResult]

    def __getitem__(self, trait: str) -> TraitResult:
        if trait not in self.traits:
            raise self._key_error(trait)
        return self.traits[trait]

    def __contains__(self, trait: object) -> bool:
        return trait in self.traits

    def __iter__(self) -> Iterator[str]:
        return iter(self.traits)

    def __len__(self) -> int:
        return len(self.traits)

    def table(self, trait: str | None = None) -> "pd.DataFrame":
        """Return one trait's rows. The name is needed only if the scan had several."""
        if trait is None and len(self.traits) > 1:
            raise ValueError(f"name one of the traits: {', '.join(self.traits)}")
        return self[trait or next(iter(self.traits))].table()

    def to_frame(self, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """Return the rows of all traits, one trait after another.

        Parameters
        ----------
        columns
            The columns to return; all by default. One that only some traits have is missing for the others.

        Returns
        -------
        pandas.DataFrame
            The column `trait`, and then the others.
        """
        import pandas as pd

        if not self.traits:
            return pd.DataFrame(columns=["trait"])
        available = list(dict.fromkeys(name for result in self.values() for name in result))
        if isinstance(columns, str):
            columns = [columns]
        wanted = available if columns is None else [name for name in columns if name != "trait"]
        for name in wanted:
            if name not in available:
                raise self._key_error(name, available)
        frames = []
        for trait, result in self.items():
            names = list(result)
            # The first column gives the number of rows, even if the trait has none of those wanted.
            own = [name for name in names if name in wanted or name == names[0]]
            frames.append(result.to_frame(own).assign(trait=trait))
        return pd.concat(frames, ignore_index=True)[["trait", *wanted]]

    def summary(self) -> str:
        """Return each trait's counts and top hits as text or, for more than a few, one table across traits."""
        if len(self) <= FEW_TRAITS:
            return "\n\n".join(result.summary() for result in self.traits.values())
        results = sorted(self.values(), key=_top_neg_log10_p, reverse=True)
        lines = [f"{counted(len(self), 'trait')}, by smallest p-value:"]
        lines.append(_traits_table(results[:_TRAITS_IN_SUMMARY]).text(indent="  "))
        if len(self) > _TRAITS_IN_SUMMARY:
            lines.append(f"  and {len(self) - _TRAITS_IN_SUMMARY:,} more")
        if results[0].path:
            lines.append(f"  results: {results[0].path}, and likewise for each trait")
        return "\n".join(lines)

    def overview(self) -> Overview:
        """Return a lone trait's overview, or a row for each trait with the smallest p-values first."""
        if len(self) == 1:
            return next(iter(self.values())).overview()
        results = sorted(self.values(), key=_top_neg_log10_p, reverse=True)
        table = _traits_table(results, "By smallest p-value")
        return Overview(f"Scan of {counted(len(self), 'trait')}", sections=[table] if results else [])

    def _headline(self) -> str:
        if len(self) == 1:
            return next(iter(self.values()))._headline()
        names = [printable(trait, 30) for trait in list(self)[:_TRAITS_IN_REPR]]
        if len(self) > _TRAITS_IN_REPR:
            names.append("...")
        return f"of {counted(len(self), 'trait')}" + (f": {', '.join(names)}" if names else "")


def _traits_table(results: Sequence[TraitResult], caption: str = "") -> TextTable:
    samples = [result.record["samples"] for result in results]
    rows = [result.record["variants"]["written"] for result in results]
    tests = [result.record["variants"].get("tested") for result in results]
    hits = [result.top_hits[0] if result.top_hits else None for result in results]
    columns = [
        TextColumn("trait", [result.trait for result in results]),
        TextColumn("samples", [f"{counts['analysed']:,}" for counts in samples], numeric=True),
        TextColumn("cases", [f"{each['cases']:,}" if "cases" in each else "" for each in samples], True),
        TextColumn("tests", [f"{count:,}" if count else "" for count in tests], numeric=True),
        TextColumn("rows", [f"{count:,}" for count in rows], numeric=True),
        TextColumn("top hit", [hit.name if hit else "" for hit in hits]),
        TextColumn("p", [format_p(hit.neg_log10_p) if hit else "" for hit in hits], numeric=True),
    ]
    return TextTable([column for column in columns if any(column.cells)], caption)


def _top_neg_log10_p(result: TraitResult) -> float:
    return result.top_hits[0].neg_log10_p if result.top_hits else -math.inf


class TraitsFailed(InputError):
    """Some traits could not be tested. The others ran to the end, and are in `result`."""

    def __init__(self, failures: Mapping[str, str], result: ScanResult) -> None:
        super().__init__(failures, result)
        self.failures, self.result = failures, result

    def __str__(self) -> str:
        total = len(self.failures) + len(self.result.traits)
        traits = list(self.failures)
        listed = ", ".join(traits[:_TRAITS_IN_SUMMARY]) + (
            ", ..." if len(traits) > _TRAITS_IN_SUMMARY else ""
        )
        return f"no results for {listed} ({len(traits)} of {total} traits): {join_causes(self.failures.values())}"
