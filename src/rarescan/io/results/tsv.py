"""Results as tab-separated text in BGZF."""

import gzip
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from rarescan.io.atomic import atomic_output
from rarescan.io.bgzf.writer import BGZF_END, compress_bgzf
from rarescan.io.genotypes.block import Sites
from rarescan.io.results.columns import SITE_COLUMNS, Column, Schema, check_columns
from rarescan.io.results.format import ResultFormat
from rarescan.io.results.text_rows import format_rows


class TsvFormat(ResultFormat):
    """A piece is a run of whole BGZF blocks, so a file is its pieces end to end."""

    name = "tsv"
    suffix = ".tsv.gz"

    def header(self, schema: Schema) -> str:
        return "\t".join([*SITE_COLUMNS, *schema])

    def encode(self, sites: Sites, columns: Mapping[str, Column]) -> bytes:
        check_columns(len(sites), columns)
        return compress_bgzf(format_rows(sites, list(columns.values())))

    @contextmanager
    def writer(self, path: str | os.PathLike[str], schema: Schema) -> Iterator[BinaryIO]:
        with atomic_output(path) as temporary, temporary.open("wb") as file:
            file.write(compress_bgzf(f"{self.header(schema)}\n".encode()))
            yield file
            file.write(BGZF_END)

    def pieces(self, path: Path) -> Iterator[bytes]:
        stop = path.stat().st_size - len(BGZF_END)
        with path.open("rb") as file:
            header = b""
            while not header.endswith(b"\n") and file.tell() < stop:
                start = file.read(18)  # It ends with the block's size, less one.
                header = gzip.decompress(start + file.read(int.from_bytes(start[16:], "little") - 17))
            while piece := file.read(min(1 << 22, stop - file.tell())):
                yield piece
