"""The files that each release wrote, and ways to read them that share no code with rarescan."""

import gzip
import json
import struct
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

RELEASES = {path.parent.name: path.parent for path in sorted(Path(__file__).parent.glob("*/commands.json"))}
"""Each version's folder. write_fixtures.py adds one."""


def commands(version: str) -> dict[str, Any]:
    """Return the command lines that wrote a release's files, which run in its folder."""
    return json.loads((RELEASES[version] / "commands.json").read_text())


def cases(section: str) -> list[tuple[str, str]]:
    """Return the version and the name of each command in a section of commands.json."""
    return [(version, name) for version in RELEASES for name in commands(version)[section]]


def tables(folder: Path, name: str = "*") -> list[Path]:
    """Return the result files of the run with `--out FOLDER/NAME`, of which there must be some."""
    found = sorted(path for path in folder.glob(f"{name}.*") if path.suffix in (".gz", ".parquet"))
    assert found, f"{folder} has no table of {name}"
    return found


def stem(table: Path) -> str:
    return table.name.removesuffix(".tsv.gz").removesuffix(".parquet")


def record_of(table: Path) -> dict[str, Any]:
    return json.loads(table.with_name(f"{stem(table)}.json").read_text())


def exact_rows(table: Path) -> list[bytes]:
    """Return the header and then each row, as bytes that differ if any stored digit or bit does."""
    if table.suffix == ".gz":
        return gzip.decompress(table.read_bytes()).splitlines()
    content = pq.read_table(table)
    header = [(column.name, str(column.type)) for column in content.schema]
    return [repr(row).encode() for row in (header, *content.to_pylist())]


def checkpoint_entries(path: Path) -> list[dict[str, Any]]:
    """Return the entry of each whole frame, by the format in docs/clusters.md."""
    entries, rest = [], path.read_bytes().partition(b"\n")[2]
    while len(rest) >= 20:
        entry_bytes, data_bytes, _ = struct.unpack_from("<QQI", rest)
        if len(rest) < 20 + entry_bytes + data_bytes:
            break
        entries.append(json.loads(rest[20 : 20 + entry_bytes]))
        rest = rest[20 + entry_bytes + data_bytes :]
    return entries
