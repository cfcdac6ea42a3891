"""Result files back into a DataFrame."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from rarescan.errors import InputError
from rarescan.io.bgzf.writer import BGZF_END
from rarescan.io.results.sidecar import read_sidecar, sidecar_path
from rarescan.io.tables.names import suggest_name
from rarescan.keywords import public

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

# TSV stores no types, and the values cannot tell them: a column may be all NA, or whole by chance.
_VERBATIM = ("chrom", "id", "ref", "alt", "gene", "mask", "test")
_LABELS = ("method", "status", "estimator", "direction", "alleles", "cohort", "action")
_COUNTS = re.compile(r"(n|mac)(_.+)?")


@public()
def read_results(path: str | os.PathLike[str], columns: Sequence[str] | None = None) -> "pd.DataFrame":
    """Read a result file of either format, with the same dtypes from both. See docs/results.md.

    Parameters
    ----------
    path
        A .tsv.gz or .parquet file of results.
    columns
        Read only these. By default, all.

    Returns
    -------
    DataFrame
        `pos` is int64, counts (`n`, `n_*`, `mac`, `mac_*`) are nullable Int64, other numbers are float64 and
        the rest is text. A `p` below the range of a double is 0 here: use `neg_log10_p`.

    Examples
    --------
    >>> import rarescan
    >>> table = rarescan.read_results("results.disease.tsv.gz", columns=["chrom", "pos", "neg_log10_p"])
    """
    import pandas as pd
    import pyarrow as pa

    if not isinstance(path, str | os.PathLike):
        advice = "; its rows are in its to_frame()" if hasattr(path, "to_frame") else ""
        raise InputError(f"read_results takes the path of a result file, not a {type(path).__name__}{advice}")
    path = Path(path)
    if sidecar_path(path).exists():
        read_sidecar(path)
    try:
        with path.open("rb") as file:
            start = file.read(16)
        table = _read_parquet(path, columns) if start[:4] == b"PAR1" else _read_tsv(path, start, columns)
        typed = pa.table({name: _typed(name, table[name]) for name in table.column_names})
    except (OSError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise InputError(f"cannot read {path}: {cause}") from error
    frame = typed.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    if "pos" in frame and not frame["pos"].hasnans:
        frame["pos"] = frame["pos"].astype("int64")
    return frame


def _read_parquet(path: Path, columns: Sequence[str] | None) -> "pa.Table":
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        return file.read(_select(path, file.schema_arrow.names, columns))


def _read_tsv(path: Path, start: bytes, columns: Sequence[str] | None) -> "pa.Table":
    import pyarrow as pa
    from pyarrow import csv

    if start[12:14] == b"BC" and start.startswith(BGZF_END[:4]):
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - len(BGZF_END)))
            if file.read() != BGZF_END:
                raise InputError(f"{path} is cut off: the BGZF end marker is missing")
    compression = "gzip" if start.startswith(BGZF_END[:2]) else None
    with pa.input_stream(path, compression) as stream:
        header = stream.read(1 << 16).decode("utf-8-sig", "replace").partition("\n")[0]
    names = _select(path, header.rstrip("\r").split("\t"), columns)
    with pa.input_stream(path, compression) as stream:
        return csv.read_csv(
            stream,
            read_options=csv.ReadOptions(block_size=1 << 24),
            parse_options=csv.ParseOptions(delimiter="\t", quote_char=False),
            convert_options=csv.ConvertOptions(
                include_columns=names,
                column_types=dict.fromkeys(_VERBATIM + _LABELS, pa.string()),
                null_values=["NA"],
                true_values=[],
                false_values=[],
            ),
        )


def _select(path: Path, names: list[str], columns: Sequence[str] | None) -> list[str]:
    for name in columns or ():
        if name not in names:
            raise InputError(f"{path} has no column {name!r}; {suggest_name(name, names)}")
    return names if columns is None else list(dict.fromkeys(columns))


def _typed(name: str, values: "pa.ChunkedArray") -> "pa.ChunkedArray":
    import pyarrow as pa
    import pyarrow.compute as pc

    if name in _VERBATIM:
        return values
    if values.type == pa.string():
        return pc.if_else(pc.equal(values, "NA"), None, values)
    if name == "pos" or _COUNTS.fullmatch(name):
        # Counts from dosages are fractional, and stay floats.
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.int64())
    return values.cast(pa.float64())
