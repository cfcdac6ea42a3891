"""What a scan returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rarescan.errors import InputError
from rarescan.io.results import read_results, result_format

if TYPE_CHECKING:
    import pandas as pd


class Hit(NamedTuple):
    """One of the smallest p-values."""

    neg_log10_p: float
    name: str
    details: dict[str, str]
    """Further columns of the summary, as they are shown."""


@dataclass(frozen=True)
class TraitResult:
    """One trait's results."""

    trait: str
    path: Path | None
    """The result file, or None if the scan had no `out`."""
    record: dict[str, Any]
    """The content of the JSON file."""
    top_hits: list[Hit]
    _frame: "pd.DataFrame | None" = field(default=None, repr=False)

    def table(self) -> "pd.DataFrame":
        """Return all rows. An export keeps its own names for the columns."""
        if self._frame is not None:
            return self._frame.copy()
        assert self.path is not None
        if result_format(self.record["format"]).is_export:
            from rarescan.io.results.exports import read_export

            return read_export(self.path)
        return read_results(self.path)

    def summary(self) -> str:
        """Return the counts and the top hits, as text."""
        samples, variants = self.record["samples"], self.record["variants"]
        cases = f" ({samples['cases']:,} cases)" if "cases" in samples else ""
        lines = [
            f"{self.trait}: {samples['analysed']:,} samples{cases}, "
            f"{variants['read']:,} variants read, {variants['written']:,} rows written"
        ]
        for title in ("dropped", "not_exported", "method", "status"):
            counts = [f"{name} {count:,}" for name, count in self.record.get(title, {}).items() if count]
            lines += [f"  {title}: {', '.join(counts)}"] if counts else []
        if level := self.record.get("family_wise"):
            lines.append(
                f"  family-wise {level['alpha']:.0%} threshold: p < {level['threshold']:.3g} "
                f"(95% interval {level['lower']:.2g} to {level['upper']:.2g}, {level['shuffles']:,} shuffles)"
            )
        if self.top_hits:
            rows = [["top hits", "p", *self.top_hits[0].details]]
            rows += [[hit.name, format_p(hit.neg_log10_p), *hit.details.values()] for hit in self.top_hits]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(lines + ([f"  results: {self.path}"] if self.path else []))


@dataclass(frozen=True)
class ScanResult:
    """The results of all traits: `result["disease"]` gives one."""

    traits: Mapping[str, TraitResult]

    def __getitem__(self, trait: str) -> TraitResult:
        return self.traits[trait]

    def table(self, trait: str | None = None) -> "pd.DataFrame":
        """Return one trait's rows. The name is needed only if the scan had several."""
        if trait is None and len(self.traits) > 1:
            raise ValueError(f"name one of the traits: {', '.join(self.traits)}")
        return self[trait or next(iter(self.traits))].table()

    def summary(self) -> str:
        return "\n\n".join(result.summary() for result in self.traits.values())


class TraitsFailed(InputError):
    """Some traits could not be tested. The others ran to the end, and are in `result`."""

    def __init__(self, failures: Mapping[str, str], result: ScanResult) -> None:
        super().__init__(failures, result)
        self.failures, self.result = failures, result

    def __str__(self) -> str:
        total = len(self.failures) + len(self.result.traits)
        causes = "; ".join(dict.fromkeys(self.failures.values()))
        return f"no results for {', '.join(self.failures)} ({len(self.failures)} of {total} traits): {causes}"


def format_p(neg_log10_p: float) -> str:
    """Write a p-value to three digits, however small."""
    if neg_log10_p < 300:
        return f"{10**-neg_log10_p:.3g}"
    exponent = math.ceil(neg_log10_p)
    return f"{min(10 ** (exponent - neg_log10_p), 9.99):.3g}e-{exponent}"
