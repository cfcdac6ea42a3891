"""What a cohort's `scan` tested, as far as its rows and its JSON record tell. The record need not have been shared."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rarescan.io.summaries.reader import SummaryReader


class ScanTest(NamedTuple):
    genetic_model: str
    max_p: float | None
    """The p-value above which rows were left out."""
    permuted_residuals: bool
    """Whether a binary trait's permutations may have summed residuals, whose ties the covariates break."""
    mid_p: bool
    """Whether a binary trait's cases were counted, with ties as one half."""
    strata_column: str | None


def entry(record: Any, *keys: str) -> Any:
    """Return a record's value under nested keys, or None."""
    for key in keys:
        record = record.get(key) if isinstance(record, Mapping) else None
    return record


def scan_test(reader: SummaryReader, record: Mapping[str, Any]) -> ScanTest:
    """Call this once the reader has yielded all its rows."""
    options = entry(record, "options") if entry(record, "command") == "scan" else None
    genetic_model = reader.genetic_model
    if "genetic_model" not in reader.columns:
        genetic_model = entry(options, "genetic_model") or genetic_model
    max_p, strata = entry(options, "max_p"), entry(options, "strata")
    counted = _counted_cases(record) if options else reader.methods_seen.show_counts(genetic_model)
    is_binary_scan = reader.program == "scan" and bool(reader.binary)
    return ScanTest(
        genetic_model=genetic_model,
        max_p=max_p if isinstance(max_p, float) and max_p < 1 else None,
        permuted_residuals=is_binary_scan and reader.methods_seen.permuted and not counted,
        mid_p=is_binary_scan and counted and entry(record, "model", "mid_p") is not False,
        strata_column=None if strata in (None, "risk", "none") else str(strata),
    )


def _counted_cases(record: Mapping[str, Any]) -> bool:
    """Only the scans that can count cases record `mid_p` in their model. One may have finished an older run."""
    choices = [entry(record, "options", name) for name in ("test", "statistic", "permutations")]
    if choices != ["auto", "score", None] or entry(record, "model", "mid_p") is None:
        return False
    writers = entry(record, "written_by")
    versions = [str(entry(each, "version")) for each in writers] if isinstance(writers, list) else []
    return not any(version.startswith(("0.1.", "0.2.")) for version in versions)
