"""What VCF and BCF share: records in a plain, gzip or BGZF file, cut into chunks and limited to a region."""

import os
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import BinaryIO

from rarescan.errors import InputError
from rarescan.io import bgzf, block_builder
from rarescan.io.block import Block
from rarescan.io.block_builder import BlockBuilder
from rarescan.io.records import Framing, Run, Stream, Window, whole_records
from rarescan.io.region import LAST_POSITION, Region, can_be_haploid
from rarescan.io.source import CHUNK_VARIANTS, Chunk, GenotypeSource
from rarescan.io.tabix import indexed_range

# Default limits on a chunk. Rare variants cost by the inflated byte, common ones by the compressed byte.
_INFLATED_BYTES = 128 << 20
_COMPRESSED_BYTES = 2 << 20
_PLAIN_BYTES = 64 << 20
_CARRIED_BYTES = 16 << 20
_FEWEST_RECORDS = 16  # A range reads about one record that it does not own.


@dataclass(frozen=True)
class ByteRange(Chunk):
    """`size` bytes of a plain or BGZF file. In BGZF they stand for the blocks that start among them."""

    start: int
    skip: int | None
    """The offset of the first record in the range's data. It is known for a source's first chunk only."""


@dataclass(frozen=True)
class CarriedRecords(Chunk):
    """Whole records from a gzip file, in which nobody can seek."""

    data: bytes


class RecordSource(GenotypeSource):
    """A subclass reads the header and parses runs of records; this class finds the runs."""

    _framing: Framing
    _bytes_per_call: int
    _numbered_contigs: Mapping[int, str] = MappingProxyType({})
    _skip: int | None

    def __init__(self, path: Path, region: Region | None, block_size: int | None) -> None:
        self.paths = (path,)
        self._path, self._region, self._block_size = path, region, block_size
        self._stop = self._file_size = path.stat().st_size
        with path.open("rb") as file:
            self._compressed = file.read(2) == b"\x1f\x8b"
            self._seekable = not self._compressed or bgzf.is_block(file, 0)
            last_byte = self._last_byte(file)
            header_size = self._read_header(Window(str(path), 1 << 16), self._stream(file, 0, self._stop))
            if last_byte is not None:
                self._check_last_byte(last_byte)
            self._start, self._skip = self._locate(file, header_size)
            blocked = self._compressed and self._seekable
            offsets = indexed_range(path, region, self._numbered_contigs) if region and blocked else None
            if offsets:
                self._start, self._skip = divmod(offsets[0], 1 << 16)
                self._stop = min((offsets[1] >> 16) + 1, self._file_size)
            self._chunk_bytes = self._choose_chunk_bytes(file)
        self.size = self._stop - self._start
        if region and not offsets:
            self._require_contig(region)

    @abstractmethod
    def _read_header(self, window: Window, stream: Stream) -> int:
        """Set `samples` and `_framing`, and return the inflated size of the header."""

    @abstractmethod
    def _parse(self, runs: Iterator[Run], builder: BlockBuilder) -> Iterator[Block]:
        """Add the rows of the records to the builder, and yield the blocks that fill up on the way."""

    @abstractmethod
    def _contigs(self, run: Run) -> Iterator[str]:
        """Yield the contig of each record."""

    def _check_last_byte(self, byte: int) -> None:
        """Refuse a file whose data ends so."""

    def chunks(self) -> Iterator[Chunk]:
        if self._seekable:
            for start in range(self._start, self._stop, self._chunk_bytes):
                size = min(self._chunk_bytes, self._stop - start)
                yield ByteRange(size, start, self._skip if start == self._start else None)
            return
        with self._path.open("rb") as file:
            compressed = bgzf.FileRange(file, 0, self._file_size)
            window, reported = Window(str(self._path), self._chunk_bytes), 0
            runs = whole_records(window, self._framing, bgzf.Inflater(compressed), None, self._skip)
            for data, start, stop in runs:
                yield CarriedRecords(compressed.at - reported, bytes(memoryview(data)[start:stop]))
                reported = compressed.at
            if reported < self.size:
                yield CarriedRecords(self.size - reported, b"")

    def read(self, chunk: Chunk) -> Iterator[Block]:
        n_rows = min(2 * (self._block_size or CHUNK_VARIANTS), 1 << 16)
        builder = BlockBuilder(self._path, len(self.samples), n_rows)
        yield from self._parse(self._runs(chunk), builder)
        yield from builder.take()

    def _runs(self, chunk: Chunk) -> Iterator[Run]:
        if isinstance(chunk, CarriedRecords):
            yield bytearray(chunk.data), 0, len(chunk.data)
            return
        assert isinstance(chunk, ByteRange)
        with self._path.open("rb") as file:
            if os.fstat(file.fileno()).st_size != self._file_size:
                raise InputError(f"{self._path}: its size changed while it was being read")
            start, stop = chunk.start, chunk.start + chunk.size
            if self._compressed:
                stop = bgzf.next_block(file, stop, self._file_size)
                if chunk.skip is None:
                    start = bgzf.next_block(file, start, self._file_size)
            if start < stop:
                own, following = self._stream(file, start, stop), self._stream(file, stop, self._file_size)
                window = Window(f"{self._path}: past byte {start:,}")
                yield from whole_records(window, self._framing, own, following, chunk.skip)

    def _enter_contig(self, contig: str, builder: BlockBuilder) -> None:
        """Tell the kernel which positions are wanted on a contig, and how to read its half calls."""
        region = self._region or Region(contig)
        first, last = (region.start, region.end) if region.is_on(contig) else (LAST_POSITION, -1)
        builder.state[block_builder.FIRST_POSITION], builder.state[block_builder.LAST_POSITION] = first, last
        builder.state[block_builder.HAPLOID_CONTIG] = can_be_haploid(contig)

    def _stream(self, file: BinaryIO, start: int, stop: int) -> Stream:
        stream = bgzf.FileRange(file, start, stop)
        return bgzf.Inflater(stream) if self._compressed else stream

    def _last_byte(self, file: BinaryIO) -> int | None:
        """Return the last byte of the data if it can be had without reading all of it."""
        if not self._compressed:
            file.seek(self._file_size - 1)
            return file.read(1)[0]
        if not self._seekable or not (block := bgzf.last_data_block(file, self._file_size)):
            return None
        data = memoryview(bytearray(bgzf.MAX_BLOCK + 1))
        return data[self._stream(file, block[0], block[1]).readinto(data) - 1]

    def _locate(self, file: BinaryIO, offset: int) -> tuple[int, int]:
        """Return a place at which reading can start, and how far past it an inflated offset lies."""
        if not self._compressed:
            return offset, 0
        if not self._seekable:
            return 0, offset
        for start, _, n_inflated in bgzf.walk_blocks(file, 0):
            if offset <= n_inflated:
                return start, offset
            offset -= n_inflated
        raise InputError(f"{self._path}: corrupt BGZF block sizes in the header")

    def _choose_chunk_bytes(self, file: BinaryIO) -> int:
        record = self._bytes_per_call * len(self.samples) + 40
        ratio, limit = 1.0, _PLAIN_BYTES if self._seekable else _CARRIED_BYTES
        if self._compressed and self._seekable:
            ratio = bgzf.compression_ratio(file, self._start, self._stop)
            limit = min(_INFLATED_BYTES, int(_COMPRESSED_BYTES * ratio))
        n_records = self._block_size or min(max(limit // record, _FEWEST_RECORDS), CHUNK_VARIANTS)
        n_bytes = int(n_records * record / ratio) + 1
        if not self._seekable:
            return min(n_bytes, 4 * _CARRIED_BYTES)
        # Ranges much smaller than a block would nearly all be empty.
        return max(n_bytes, int(bgzf.MAX_BLOCK / ratio) // 64) if self._compressed else n_bytes

    def _require_contig(self, region: Region) -> None:
        """Read until the region's contig turns up. The header cannot tell: it often lists all contigs."""
        seen: dict[str, None] = {}
        for chunk in self.chunks():
            for run in self._runs(chunk):
                for contig in self._contigs(run):
                    if contig not in seen and region.is_on(contig):
                        if isinstance(chunk, ByteRange):
                            self._start, self._skip = chunk.start, chunk.skip
                            self.size = self._stop - self._start
                        return
                    seen[contig] = None
        raise region.absent_from(self._path, seen)
