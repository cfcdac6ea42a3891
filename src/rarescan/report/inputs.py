"""What the Manhattan and QQ plots take: a result, a result file or a table."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rarescan.array_types import Floats
from rarescan.display.result import GenomeResult, TableResult
from rarescan.display.text import printable
from rarescan.errors import InputError
from rarescan.io.results import read_results, result_format
from rarescan.io.results.batches import result_columns
from rarescan.io.tables.names import examples, suggest_name
from rarescan.run.result import ScanResult, TraitResult

Plottable: TypeAlias = ScanResult | GenomeResult | pd.DataFrame | str | os.PathLike[str]


class PlotInput(NamedTuple):
    table: pd.DataFrame
    name: str = ""
    """The title that a result gives its plots."""


def plot_input(results: Plottable, trait: str | None, columns: Collection[str]) -> PlotInput:
    """Return a table with at least those of `columns` that the results have. Others may be left unread."""
    if isinstance(results, ScanResult):
        results = _choose_trait(results, trait)
    elif trait is not None:
        raise InputError(f"trait={trait!r} chooses from a ScanResult, not from {type(results).__name__}")

    if isinstance(results, pd.DataFrame):
        return PlotInput(results)
    if isinstance(results, str | os.PathLike):
        present = [name for name in result_columns(Path(results)) if name in columns]
        return PlotInput(read_results(results, present))
    if not isinstance(results, GenomeResult):
        advice = "; use its plot()" if isinstance(results, TableResult) else ""
        raise InputError(
            f"this plot takes the result of a scan or a meta-analysis, its file or a DataFrame, "
            f"not {type(results).__name__}{advice}"
        )
    refuse_export(results)
    table = results.to_frame([name for name in results if name in columns])
    return PlotInput(table, printable(results.trait) if isinstance(results, TraitResult) else "Meta-analysis")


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
