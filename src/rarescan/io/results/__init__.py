"""Result files: encoded a block at a time on any thread, and written in order by one."""

from rarescan.errors import InputError
from rarescan.io.results.columns import SITE_COLUMNS, Column, Kind, Schema
from rarescan.io.results.format import ResultFormat, ResultWriter
from rarescan.io.results.reader import read_results
from rarescan.io.results.sidecar import FORMAT_VERSION, read_sidecar, sidecar_path, write_sidecar

__all__ = [
    "FORMAT_VERSION",
    "SITE_COLUMNS",
    "Column",
    "Kind",
    "ResultFormat",
    "ResultWriter",
    "Schema",
    "read_results",
    "read_sidecar",
    "result_format",
    "sidecar_path",
    "write_sidecar",
]


def result_format(name: str) -> ResultFormat:
    """Return the format that `--format` names, loading only the libraries that it needs."""
    if name == "tsv":
        from rarescan.io.results.tsv import TsvFormat

        return TsvFormat()
    if name == "parquet":
        from rarescan.io.results.parquet import ParquetFormat

        return ParquetFormat()
    if name in ("gwas-ssf", "regenie"):
        from rarescan.io.results.exports import RegenieFormat, SsfFormat

        return SsfFormat() if name == "gwas-ssf" else RegenieFormat()
    raise InputError(f"--format must be tsv, parquet, gwas-ssf or regenie, not {name!r}")
