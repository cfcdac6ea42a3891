"""What the Manhattan and QQ plots take: a result, a result file or a table."""

import logging
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rarescan.array_types import Floats
from rarescan.display.result import GenomeResult, TableResult
from rarescan.display.text import printable
from rarescan.errors import InputError
from rarescan.io.results import read_results, read_sidecar, result_format, sidecar_path
from rarescan.io.results.batches import result_columns
from rarescan.io.tables.names import examples, suggest_name
from rarescan.report.cut import Cut, CutDetector, read_cut
from rarescan.run.result import ScanResult, TraitResult

logger = logging.getLogger("rarescan")

Plottable: TypeAlias = ScanResult | GenomeResult | pd.DataFrame | str | os.PathLike[str]


class PlotInput(NamedTuple):
    table: pd.DataFrame
    name: str
    """The title that a result gives its plots."""
    cut: Cut | None


def plot_input(results: Plottable, trait: str | None, columns: Collection[str]) -> PlotInput:
    """Return a table with at least those of `columns` that the results have. Others may be left unread."""
    if isinstance(results, ScanResult):
        results = _choose_trait(results, trait)
    elif trait is not None:
        raise InputError(f"trait={trait!r} chooses from a ScanResult, not from {type(results).__name__}")

    if isinstance(results, pd.DataFrame):
        return PlotInput(results, "", _cut_of(results, {}, "the DataFrame"))
    if isinstance(results, str | os.PathLike):
        present = [name for name in result_columns(Path(results)) if name in columns]
        table, sidecar = read_results(results, present), sidecar_path(results)
        record = read_sidecar(results) if sidecar.exists() else {}
        return PlotInput(table, "", _cut_of(table, record, str(sidecar if record else results)))
    if not isinstance(results, GenomeResult):
        advice = "; use its plot()" if isinstance(results, TableResult) else ""
        raise InputError(
            f"this plot takes the result of a scan or a meta-analysis, its file or a DataFrame, "
            f"not {type(results).__name__}{advice}"
        )
    refuse_export(results)
    table = results.to_frame([name for name in results if name in columns])
    name = printable(results.trait) if isinstance(results, TraitResult) else "Meta-analysis"
    return PlotInput(table, name, _cut_of(table, results.record, f"the record of {name}"))


def _cut_of(table: pd.DataFrame, record: Mapping[str, Any], name: str) -> Cut | None:
    if record:
        cut = read_cut(record, name)
    else:
        detector = CutDetector()
        detector.add(_numbers(table, "neg_log10_p"), _numbers(table, "mac"))
        cut = detector.cut()
    if cut and not cut.unwritten:
        logger.warning("%s: %s", name, cut.warning)
    return cut


def _numbers(table: pd.DataFrame, name: str) -> Floats:
    """Return NaN for whatever is absent or no number, which the plots go on to refuse."""
    if name not in table or not pd.api.types.is_numeric_dtype(table[name]):
        return np.full(len(table), np.nan)
    return table[name].to_numpy(float, na_value=np.nan)


def refuse_export(result: GenomeResult) -> None:
    """Refuse a result that is in another tool's layout, which lacks columns that the plots need."""
    if isinstance(result, TraitResult) and result_format(result.record["format"]).is_export:
        raise InputError(
            f"the results of {printable(result.trait)} are in the format {result.record['format']}; "
            "the plots and the report need tsv or parquet"
        )


def _choose_trait(scan: ScanResult, trait: str | None) -> TraitResult:
    traits = list(scan)
    if trait is None:
        if len(traits) != 1:
            raise InputError(
                f"the scan has {len(traits):,} traits ({examples(traits)}); name one with trait="
            )
        return scan[traits[0]]
    if trait not in scan:
        raise InputError(f"the scan has no trait {trait!r}; {suggest_name(trait, traits)}")
    return scan[trait]


def mac_from_frequency(samples: Floats, frequency: Floats) -> Floats:
    """Return the minor allele counts of diploid samples, or NaN where the inputs make no sense."""
    mac = np.rint(2 * samples * np.minimum(frequency, 1 - frequency))
    return np.where((mac >= 0) & (mac < np.inf) & (samples > 0), mac, np.nan)
