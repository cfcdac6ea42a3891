"""A result file as the report sees it: which command wrote it, and what to show of it."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rarescan.errors import InputError
from rarescan.io.results import read_sidecar, sidecar_path
from rarescan.io.results.batches import result_columns

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

TEXT_COLUMNS = frozenset(
    ("chrom", "id", "ref", "alt", "gene", "mask", "test", "direction", "alleles", "method", "status")
)


class Kind(NamedTuple):
    title: str
    mark: str
    """A column that tells this command's results from those after it in `KINDS`."""
    required: tuple[str, ...]
    tests: Mapping[str, str]
    """Columns of -log10(p) that get a QQ plot if they are present, and their titles."""
    shown: str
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
        "chrom pos ref alt id neg_log10_p n af mac mac_cases beta se p_rse method status",
    ),
}


@dataclass(frozen=True)
class Source:
    path: Path
    command: str
    columns: list[str]
    record: Mapping[str, Any]
    """The JSON file's content, or nothing if there is none."""

    @property
    def kind(self) -> Kind:
        return KINDS[self.command]

    @property
    def stem(self) -> str:
        return sidecar_path(self.path).stem

    def section(self, name: str) -> Mapping[str, Any]:
        section = self.record.get(name)
        return section if isinstance(section, dict) else {}

    def counts(self, name: str) -> dict[str, int]:
        return {key: value for key, value in self.section(name).items() if type(value) is int}

    @property
    def reliable_mac(self) -> int:
        """From this minor allele count up, null p-values are near enough to uniform for their median to tell."""
        samples = self.counts("samples")
        if samples.get("cases") and samples.get("controls"):
            # Ten minor alleles are then expected in the smaller group.
            smaller, larger = sorted((samples["cases"], samples["controls"]))
            return max(200, math.ceil(10 * (smaller + larger) / smaller))
        if not samples:
            return 500  # The share of cases is unknown: this serves down to 2%.
        return 200 if self.command == "gxe" else 20


def open_sources(results: Paths) -> list[Source]:
    """Open each table once, whether it is named itself, by its JSON file, or both as a wildcard does."""
    named = [results] if isinstance(results, str | os.PathLike) else results
    tables = {table.resolve(): table for table in (_table_of(Path(name)) for name in named)}
    if not tables:
        raise InputError("there are no results to report")
    return [_open(table) for table in tables.values()]


def _table_of(path: Path) -> Path:
    if path.is_file() and path.suffix != ".json":
        return path
    stem = str(path).removesuffix(".json")
    found = [each for end in (".tsv.gz", ".parquet", ".tsv") if (each := Path(stem + end)).is_file()]
    if len(found) > 1:
        raise InputError(f"{path} could mean {found[0]} or {found[1]}; name one of them")
    if not found:
        raise InputError(f"{path} is not a result file; name the .tsv.gz or .parquet file of a run")
    return found[0]


def _open(path: Path) -> Source:
    columns = result_columns(path)
    command = next((name for name, kind in KINDS.items() if kind.mark in columns), "scan")
    needed = ("neg_log10_p", KINDS[command].mark, *KINDS[command].required)
    if absent := [name for name in needed if name not in columns]:
        raise InputError(
            f"{path} has no column {absent[0]}, so it is no result of scan, genes, gxe or meta "
            "in the format tsv or parquet"
        )
    record = read_sidecar(path) if sidecar_path(path).exists() else {}
    if record.get("command", command) != command:
        raise InputError(
            f"{path} has the columns of {command}, but {sidecar_path(path)} is a record of {record['command']}"
        )
    return Source(path, command, columns, record)
