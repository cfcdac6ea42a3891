"""The variants of a PGEN: a .pvar, plain or compressed with zstd, or a .bim."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Flags, Ints
from rarescan.errors import InputError
from rarescan.io.genotypes.bed.reader import MOST_DIGITS, plain_positions
from rarescan.io.genotypes.block import Sites
from rarescan.io.genotypes.builder import checked_sites
from rarescan.io.genotypes.columns import pick_columns
from rarescan.io.genotypes.ploidy import header_build
from rarescan.io.genotypes.sample_files import even_fields, whole_lines
from rarescan.io.genotypes.source import Chunk

_BIM_COLUMNS = [b"#CHROM", b"ID", b"CM", b"POS", b"ALT", b"REF"]
_NEEDED = (b"#CHROM", b"POS", b"ID", b"REF", b"ALT")


@dataclass(frozen=True)
class VariantLines(Chunk):
    """`size` consecutive variants. It carries their lines, because nobody can seek in a .pvar.zst."""

    first: int
    text: bytes


class Variants(NamedTuple):
    """Columns, spelled as a VCF would."""

    contigs: list[bytes]
    positions: list[bytes]
    ids: list[bytes]
    refs: list[bytes]
    alts: list[bytes]
    filters: list[bytes] | None


def failed_filters(filters: list[bytes]) -> Flags:
    return np.array([name not in (b"PASS", b".") for name in filters])


class Pvar:
    def __init__(self, path: Path) -> None:
        self.path, self._names, self._is_bim = path, _BIM_COLUMNS, True
        self.build: str | None = None
        for line in chain.from_iterable(self._lines()):
            if not line.startswith(b"##"):
                if line.startswith(b"#CHROM"):
                    self._names, self._is_bim = line.split(), False
                break
            self.build = self.build or header_build([line])
        for name in _NEEDED:
            if name not in self._names:
                raise InputError(f"{path}: the header has no column {name.decode()}")
        self._wanted = [self._names.index(name) for name in (*_NEEDED, b"FILTER") if name in self._names]

    def chunks(self, n_rows: int) -> Iterator[VariantLines]:
        """Yield all variants, at most `n_rows` at a time."""
        first, in_header = 0, True
        for lines in self._lines():
            if in_header:
                start = next((i for i, line in enumerate(lines) if not line.startswith(b"#")), len(lines))
                lines, in_header = lines[start:], start == len(lines)
            for start in range(0, len(lines), n_rows):
                some = lines[start : start + n_rows]
                yield VariantLines(len(some), first, b"\n".join(some))
                first += len(some)

    def plain_sites(self, chunk: VariantLines) -> tuple[Sites, Flags | None] | None:
        """Return the names and `failed_filter` of lines that have one ALT and need no respelling, or else None."""
        columns, width = self._wanted[: len(_NEEDED)], max(self._wanted) + 1
        names = None if self._is_bim else pick_columns(chunk.text, columns, width)
        if not names or (b"," in names and b"," in (pick_columns(names, [4], 5) or b"")):
            return None
        positions = b"\n" + (pick_columns(names, [1], 2) or b"")
        if b"\n0" in positions or not positions.replace(b"\n", b"").isdigit():
            return None
        if np.diff(_newlines(positions)).max() - 1 > MOST_DIGITS:
            return None
        offsets = np.append(0, _newlines(names) - np.arange(chunk.size))
        text = np.frombuffer(bytearray(names.replace(b"\n", b"")), np.uint8)
        failed = None
        if filter_column := self._wanted[len(_NEEDED) :]:
            failed = failed_filters((pick_columns(chunk.text, filter_column, width) or b"").split())
        return checked_sites(text, offsets, self.path), failed

    def parse(self, chunk: VariantLines) -> Variants:
        wanted = self._wanted
        fields, step = even_fields(chunk.text) or ([], 0)
        if step <= max(wanted) + 1:
            fields, step = [], max(wanted) + 1
            for number, row in enumerate(map(bytes.split, chunk.text.split(b"\n")), chunk.first + 1):
                if len(row) < step:
                    raise InputError(
                        f"{self.path}: variant {number:,} has {len(row)} columns of {len(self._names)}"
                    )
                fields += row[:step]
        contigs, positions, ids, refs, alts, *filters = (fields[column::step] for column in wanted)
        if self._is_bim:
            refs, alts = ([b"." if allele == b"0" else allele for allele in each] for each in (refs, alts))
        positions = plain_positions(positions, ids, self.path)
        return Variants(contigs, positions, ids, refs, alts, filters[0] if filters else None)

    def _lines(self) -> Iterator[list[bytes]]:
        """Yield the lines that are not blank, many at a time."""
        for piece in self._pieces():
            yield list(filter(bytes.strip, piece.removeprefix(b"\xef\xbb\xbf").split(b"\n")))

    def _pieces(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            if self.path.suffix != ".zst":
                yield from whole_lines(file, self.path)
                return
            import zstandard

            try:
                stream = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
                for piece in whole_lines(stream, self.path):
                    if not piece.endswith(b"\n"):  # The library ends quietly on a frame that is cut off.
                        raise InputError(f"{self.path}: cut off: the last line has no final newline")
                    yield piece
            except zstandard.ZstdError as error:
                raise InputError(f"{self.path}: corrupt zstd data ({error})") from None


def _newlines(text: bytes) -> Ints:
    return np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
