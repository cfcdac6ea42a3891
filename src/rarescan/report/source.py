"""A table of results as the report sees it: which command wrote it, and what to show of it."""

import glob
import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from rarescan.display.result import GenomeResult
from rarescan.display.text import counted, printable
from rarescan.errors import InputError
from rarescan.io.results import read_sidecar, sidecar_path
from rarescan.io.results.batches import BATCH_ROWS, result_batches, result_columns
from rarescan.io.results.sidecar import as_json
from rarescan.report.cut import Cut, read_cut, read_max_p
from rarescan.report.inputs import Plottable, refuse_export
from rarescan.run.outputs import result_stems
from rarescan.run.result import ScanResult, TraitResult
from rarescan.scan.variants.unwritten import reliable_mac

logger = logging.getLogger("rarescan")

TEXT_COLUMNS = frozenset(
    {"chrom", "id", "ref", "alt", "gene", "mask", "test", "trait"}
    | {"direction", "alleles", "method", "estimator", "status", "genetic_model"}
)
_TABLE_ENDINGS = (".tsv.gz", ".parquet", ".tsv")


class Kind(NamedTuple):
    title: str
    identifying_column: str
    """A column that tells this command's results from those after it in `KINDS`."""
    required: tuple[str, ...]
    tests: Mapping[str, str]
    """Columns of -log10(p) that get a QQ plot if they are present, and their titles."""
    hit_columns: str
    """Columns of the top hits, if they are present."""


_SITE = ("chrom", "pos", "ref", "alt")
KINDS = {
    "genes": Kind(
        "Gene tests",
        "gene",
        ("chrom", "pos", "mask", "test"),
        {"neg_log10_p": ""},
        "gene mask test chrom pos neg_log10_p n_variants mac beta se method status",
    ),
    "meta": Kind(
        "Meta-analysis",
        "n_studies",
        _SITE,
        {"neg_log10_p": "Pooled test", "neg_log10_p_joint": "Joint test", "neg_log10_p_q": "Heterogeneity"},
        "chrom pos ref alt id neg_log10_p n_studies n af beta se beta_awe se_awe beta_eb1 se_eb1 "
        "beta_awe_hom se_awe_hom beta_eb1_hom se_eb1_hom direction i2 neg_log10_p_q alleles status",
    ),
    "gxe": Kind(
        "Gene-environment interaction",
        "beta_gxe",
        _SITE,
        {
            "neg_log10_p": "Interaction",
            "neg_log10_p_eb": "Empirical Bayes",
            "neg_log10_p_joint": "Joint test",
            "neg_log10_p_marginal": "Marginal test",
        },
        "chrom pos ref alt id neg_log10_p n af beta_gxe se_gxe beta_gxe_hom se_gxe_hom "
        "neg_log10_p_eb neg_log10_p_joint neg_log10_p_marginal status",
    ),
    "scan": Kind(
        "Single-variant scan",
        "mac",
        _SITE,
        {"neg_log10_p": "Association"},
        "chrom pos ref alt id neg_log10_p n af mac mac_cases beta se p_rse method estimator status genetic_model",
    ),
}


@dataclass(frozen=True, eq=False)
class Source:
    table: Path | pd.DataFrame
    name: str
    """For messages: the file's path, or words for a table in memory."""
    stem: str
    """What the names of its plots start with."""
    command: str
    columns: list[str]
    record: Mapping[str, Any]
    """The JSON file's content, or nothing if there is none."""

    @property
    def kind(self) -> Kind:
        return KINDS[self.command]

    @property
    def path(self) -> Path | None:
        return self.table if isinstance(self.table, Path) else None

    @property
    def record_name(self) -> str:
        return str(sidecar_path(self.path)) if self.path else f"the record of {self.name}"

    def batches(self, types: Mapping[str, pa.DataType]) -> Iterator[pa.Table]:
        """Yield the named columns, some rows at a time. What is missing is null."""
        if isinstance(self.table, Path):
            yield from result_batches(self.table, types)
            return
        for start in range(0, len(self.table), BATCH_ROWS):
            rows = self.table.iloc[start : start + BATCH_ROWS]
            yield pa.table({name: self._cast(rows[name], kind) for name, kind in types.items()})

    def _cast(self, column: pd.Series, kind: pa.DataType) -> pa.Array:
        if kind == pa.string():
            column = column.astype("string")
        try:
            return pa.array(column, from_pandas=True).cast(kind)
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"{self.name}, column {column.name}: {str(error).splitlines()[0]}") from error

    def section(self, name: str) -> Mapping[str, Any]:
        section = self.record.get(name)
        return section if isinstance(section, dict) else {}

    def counts(self, name: str) -> dict[str, int]:
        return {key: value for key, value in self.section(name).items() if type(value) is int}

    @property
    def title(self) -> str:
        name = printable(self.section("trait").get("name", self.stem))
        exposure = self.section("options").get("exposure")
        return f"{name}, by {printable(exposure, 30)}" if exposure else name

    @property
    def genetic_model(self) -> str:
        return printable(self.section("options").get("genetic_model", "additive"))

    @property
    def variance(self) -> Mapping[str, Any]:
        """What the record says of a quantitative trait's variances, if the tests modelled them."""
        variance = self.section("model").get("variance")
        return variance if isinstance(variance, dict) else {}

    @property
    def max_p(self) -> float | None:
        return read_max_p(self.record, self.record_name)

    def read_cut(self) -> Cut | None:
        return read_cut(self.record, self.record_name)

    @property
    def reliable_mac(self) -> int:
        """From this minor allele count up, null p-values are near enough to uniform for their median to tell."""
        samples = self.counts("samples")
        if not samples:
            return 500  # The share of cases is unknown: this serves down to 2%.
        return reliable_mac(samples, self.genetic_model, quantitative=200 if self.command == "gxe" else 20)


def open_sources(results: Plottable | Iterable[Plottable]) -> list[Source]:
    """Open each table once, whether it is named itself, by its JSON file, by its run's prefix, or in several ways."""
    if isinstance(results, str | os.PathLike | pd.DataFrame | ScanResult | GenomeResult):
        results = [results]
    tables: dict[Path | int, Path | pd.DataFrame | GenomeResult] = {}
    for given in results:
        for table in map(_locate, _members(given)):
            tables[table.resolve() if isinstance(table, Path) else id(table)] = table
    return [_open(table) for table in tables.values()]


def _members(given: object) -> Sequence[object]:
    if isinstance(given, ScanResult):
        return list(given.values())
    if isinstance(given, str | os.PathLike):
        named = (Path(f"{os.fspath(given)}{end}") for end in ("", *_TABLE_ENDINGS))
        if not any(path.is_file() for path in named):
            return _results_of_run(Path(given)) or [given]
    return [given]


def _results_of_run(prefix: Path) -> list[Path]:
    """Return the tables PREFIX.TRAIT, in the order of their traits' names, with numbers by their value."""
    tables, unfinished, has_shards = [], [], False
    for path in prefix.parent.glob(f"{glob.escape(prefix.name)}.*"):
        if re.search(r"\.shard-\d+-of-\d+\.", path.name):
            has_shards = True
        elif path.suffix == ".checkpoint":
            unfinished.append(path)
        elif path.name.endswith(_TABLE_ENDINGS) and path.is_file() and _is_of_run(path, prefix):
            tables.append(_table_of(sidecar_path(path)))
    if has_shards and not tables:
        raise InputError(f"{prefix} names the shards of a run; join them with rarescan merge")
    if unfinished:
        logger.warning(
            "%s has %s, such as %s", prefix, counted(len(unfinished), "unfinished trait"), min(unfinished)
        )
    return sorted(tables, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path.name))


def _is_of_run(table: Path, prefix: Path) -> bool:
    """The prefix `run` must take in neither the results of `run.old`, nor exports, nor `run.pheno.tsv`."""
    sidecar = sidecar_path(table)
    if not sidecar.exists():
        return "." not in sidecar.stem[len(prefix.name) + 1 :] and "neg_log10_p" in result_columns(table)
    trait = read_sidecar(table).get("trait")
    name = trait.get("name") if isinstance(trait, dict) else None
    return isinstance(name, str) and Path(result_stems(prefix, [name])[name]).name == sidecar.stem


def _locate(given: object) -> Path | pd.DataFrame | GenomeResult:
    """Return the file that holds a table, or else the object that holds it in memory."""
    if isinstance(given, GenomeResult):
        refuse_export(given)
        return given.path or given
    if isinstance(given, str | os.PathLike):
        return _table_of(Path(given))
    if isinstance(given, pd.DataFrame):
        return given
    raise InputError(f"the report takes results, their files or DataFrames, not {type(given).__name__}")


def _table_of(path: Path) -> Path:
    if path.is_file() and path.suffix != ".json":
        return path
    stem = str(path).removesuffix(".json")
    found = [each for end in _TABLE_ENDINGS if (each := Path(stem + end)).is_file()]
    if len(found) > 1:
        raise InputError(f"{path} could mean {found[0]} or {found[1]}; name one of them")
    if not found:
        raise InputError(
            f"{path} is not a result file; name the .tsv.gz or .parquet file of a run, or its --out"
        )
    return found[0]


def _open(table: Path | pd.DataFrame | GenomeResult) -> Source:
    if isinstance(table, Path):
        return _open_file(table)
    if isinstance(table, pd.DataFrame):
        return _in_memory(table, "the DataFrame", "results", {})
    if isinstance(table, TraitResult):
        name, stem = f"the result of {table.trait}", table.trait
    else:
        name, stem = "the meta-analysis", "meta"
    return _in_memory(table.to_frame(), name, stem, as_json(table.record))


def _open_file(path: Path) -> Source:
    columns = result_columns(path)
    command = _command_of(columns, str(path))
    sidecar = sidecar_path(path)
    record = read_sidecar(path) if sidecar.exists() else {}
    if record.get("command", command) != command:
        raise InputError(
            f"{path} has the columns of {command}, but {sidecar} is a record of {record['command']}"
        )
    return Source(path, str(path), sidecar.stem, command, columns, record)


def _in_memory(table: pd.DataFrame, name: str, stem: str, record: dict[str, Any]) -> Source:
    if table.columns.has_duplicates:
        raise InputError(f"{name} has two columns called {table.columns[table.columns.duplicated()][0]}")
    columns = list(table.columns)
    # These describe the temporary file that the table passed through.
    record = {key: value for key, value in record.items() if key not in ("checksum", "format")}
    # A trait's name may hold anything, and the stem becomes part of a file's name.
    stem = re.sub(r"[^\w-]", "_", stem)
    return Source(table, name, stem, _command_of(columns, name), columns, record)


def _command_of(columns: Sequence[str], name: str) -> str:
    command = next((each for each, kind in KINDS.items() if kind.identifying_column in columns), "scan")
    kind = KINDS[command]
    for column in ("neg_log10_p", kind.identifying_column, *kind.required):
        if column not in columns:
            raise InputError(
                f"{name} has no column {column}, so it is no result of scan, genes, gxe or meta "
                "in the format tsv or parquet"
            )
    return command
