"""The cohorts that `meta_analyse` is given: files, DataFrames or the results of scans."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from rarescan.display.result import GenomeResult, Result
from rarescan.errors import InputError
from rarescan.io.tables.names import examples
from rarescan.io.tables.reader import TableSource
from rarescan.run.result import ScanResult

CohortResults: TypeAlias = "TableSource | ScanResult | GenomeResult"
"""One cohort's results."""


class CohortInput(NamedTuple):
    source: TableSource
    record: dict[str, Any]
    """The JSON record of a result that has no file to keep it beside. Otherwise empty."""


def list_cohorts(results: "Sequence[CohortResults] | Mapping[str, CohortResults]") -> list[CohortInput]:
    """Return each cohort's table, in the order given."""
    # These can be iterated too, and their traits or columns would pass for cohorts.
    if isinstance(results, Result) or hasattr(results, "iloc"):
        raise InputError(
            f"results must be a list or a dict with an entry for each cohort, not one {type(results).__name__}"
        )
    if isinstance(results, str | os.PathLike):
        return [CohortInput(results, {})]
    given = results.values() if isinstance(results, Mapping) else results
    cohorts = [_only_trait(each) if isinstance(each, ScanResult) else each for each in given]
    scans = [each for each in cohorts if isinstance(each, GenomeResult)]
    if len(set(map(id, scans))) < len(scans):
        raise InputError("results holds the same result twice, and a cohort must count once")
    return list(map(_as_input, cohorts))


def _only_trait(scan: ScanResult) -> GenomeResult:
    if len(scan) != 1:
        raise InputError(
            f"a cohort's scan has {len(scan)} traits ({examples(list(scan))}); pool one, as result[trait]"
        )
    return next(iter(scan.values()))


def _as_input(cohort: "TableSource | GenomeResult") -> CohortInput:
    if isinstance(cohort, GenomeResult):
        return CohortInput(cohort.path, {}) if cohort.path else CohortInput(cohort.to_frame(), cohort.record)
    if not isinstance(cohort, str | os.PathLike) and not hasattr(cohort, "iloc"):
        raise InputError(
            f"a cohort must be a file, a DataFrame or the result of a scan, not {type(cohort).__name__}"
        )
    return CohortInput(cohort, {})
