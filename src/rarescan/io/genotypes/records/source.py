"""What VCF and BCF share: records in a plain, gzip or BGZF file, cut into chunks and limited to a region."""

import logging
import os
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any, BinaryIO

import numpy as np

from rarescan.array_types import Bytes, Singles
from rarescan.errors import InputError
from rarescan.io import bgzf
from rarescan.io.genotypes import calls as slot
from rarescan.io.genotypes import limits
from rarescan.io.genotypes.block import Block
from rarescan.io.genotypes.builder import BlockBuilder
from rarescan.io.genotypes.options import ReadOptions
from rarescan.io.genotypes.pipe import Pipe
from rarescan.io.genotypes.ploidy import contig_inheritance, diploid_spans
from rarescan.io.genotypes.records.splitting import Framing, Run, Stream, Window, whole_records
from rarescan.io.genotypes.records.tabix import indexed_range
from rarescan.io.genotypes.region import LAST_POSITION, Region
from rarescan.io.genotypes.source import CHUNK_VARIANTS, Chunk, GenotypeSource

logger = logging.getLogger("rarescan")

# Default limits on a chunk. Rare variants cost by the inflated byte, common ones by the compressed byte.
_INFLATED_BYTES = 128 << 20
_COMPRESSED_BYTES = 2 << 20
_PLAIN_BYTES = 64 << 20
_CARRIED_BYTES = 16 << 20

CAUSES = {
    slot.BAD_ALLELE: "a genotype has an allele index past the ALT list",
    slot.BAD_QUALITY: "a GQ or DP is not a number",
    slot.BAD_DOSAGE: "DS must be from 0 to 2, or to 1 where GT is haploid; --hard-calls reads GT instead",
    slot.MANY_ALLELES: limits.TOO_MANY_ALLELES,
    slot.LONG_NAMES: limits.NAMES_TOO_LONG,
}
"""What to tell the user of the faults that VCF and BCF share."""


@dataclass(frozen=True)
class ByteRange(Chunk):
    """`size` bytes of a plain or BGZF file. In BGZF they stand for the blocks that start among them."""

    start: int
    skip: int | None
    """The offset of the first record in the range's data. It is known for a source's first chunk only."""


@dataclass(frozen=True)
class CarriedRecords(Chunk):
    """Whole records from a gzip file or a pipe, in which nobody can seek."""

    data: bytes


class RecordSource(GenotypeSource):
    """A subclass reads the header and parses runs of records; this class finds the runs."""

    _framing: Framing
    _bytes_per_call: int
    _numbered_contigs: Mapping[int, str] = MappingProxyType({})
    _skip: int | None
    _fewest_records = 16  # A range reads about one record that it does not own.

    def __init__(self, path: Path, options: ReadOptions, pipe: Pipe | None = None) -> None:
        self._path, self._options, self._pipe, self.name = path, options, pipe, str(path)
        self.paths = (path,)
        if pipe:
            self._open_pipe(pipe)
        else:
            self._open_file(path, options.region)

    def _open_pipe(self, pipe: Pipe) -> None:
        self.size, self.piped, self._seekable = 0, True, False
        self._compressed = pipe.rewind().read(2) == b"\x1f\x8b"
        self._skip = self._read_header(Window(self.name, 1 << 16), self._inflated(pipe.rewind()))
        self._chunk_bytes = self._choose_chunk_bytes(None, 0)

    def _open_file(self, path: Path, region: Region | None) -> None:
        self._stop = self._file_size = path.stat().st_size
        with path.open("rb") as file:
            self._compressed = file.read(2) == b"\x1f\x8b"
            self._seekable = not self._compressed or bgzf.is_block(file, 0)
            last_byte = self._last_byte(file)
            header_size = self._read_header(Window(str(path), 1 << 16), self._stream(file, 0, self._stop))
            if last_byte is not None:
                self._check_last_byte(last_byte)
            self._start, self._skip = self._locate(file, header_size)
            record_bytes = self._measure_first_record(file) if self._seekable else 0
            blocked = self._compressed and self._seekable
            offsets = indexed_range(path, region, self._numbered_contigs) if region and blocked else None
            if offsets:
                self._start, self._skip = divmod(offsets[0], 1 << 16)
                self._stop = min((offsets[1] >> 16) + 1, self._file_size)
            self._chunk_bytes = self._choose_chunk_bytes(file, record_bytes)
        self.size = self._stop - self._start
        if region and not offsets:
            self._require_contig(region)

    def _check_formats(self, declared: Collection[bytes]) -> None:
        """Say so if the header's FORMAT lines promise dosages only in a form that is not read."""
        unread = [key.decode() for key in (b"GP", b"HDS") if key in declared]
        if unread and b"DS" not in declared and not self._options.hard_calls:
            logger.warning(
                "%s has %s but no DS, so only its hard calls are read", self.name, " and ".join(unread)
            )

    @abstractmethod
    def _read_header(self, window: Window, stream: Stream) -> int:
        """Set `samples`, `build` and `_framing`, and return the inflated size of the header."""

    @abstractmethod
    def _parse(self, runs: Iterator[Run], builder: BlockBuilder) -> Iterator[Block]:
        """Add the rows of the records to the builder, and yield the blocks that fill up on the way."""

    @abstractmethod
    def _contigs(self, run: Run) -> Iterator[str]:
        """Yield the contig of each record."""

    def _check_last_byte(self, byte: int) -> None:
        """Refuse a file whose data ends so."""

    def _study(self, record: bytearray) -> None:
        """Learn what the first record of a seekable file shows of the others."""

    def close(self) -> None:
        if self._pipe:
            self._pipe.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pipe": None}

    def chunks(self) -> Iterator[Chunk]:
        if self._seekable:
            for start in range(self._start, self._stop, self._chunk_bytes):
                size = min(self._chunk_bytes, self._stop - start)
                yield ByteRange(size, start, self._skip if start == self._start else None)
            return
        if self.piped:
            yield from self._piped_chunks()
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

    def _piped_chunks(self) -> Iterator[Chunk]:
        if not (pipe := self._pipe):
            raise InputError(f"{self.name}: a pipe can be read only by the process that opened it")
        stream, window = self._inflated(pipe.rewind(last_time=True)), Window(self.name, self._chunk_bytes)
        sought = self._options.region
        seen: dict[str, None] = {}
        for data, start, stop in whole_records(window, self._framing, stream, None, self._skip):
            if sought:
                seen |= dict.fromkeys(contigs := list(self._contigs((data, start, stop))))
                sought = None if any(map(sought.is_on, contigs)) else sought
            yield CarriedRecords(0, bytes(memoryview(data)[start:stop]))
        pipe.check_end()
        if sought:
            raise sought.absent_from(self._path, seen)

    def read(self, chunk: Chunk) -> Iterator[Block]:
        options = self._options
        n_rows = min(2 * (options.block_size or CHUNK_VARIANTS) + 254, 1 << 16)
        builder = BlockBuilder(self._path, len(self.samples), n_rows, has_filter=True)
        builder.state[slot.MIN_GQ], builder.state[slot.MIN_DP] = options.min_gq, options.min_dp
        builder.state[slot.HARD_CALLS] = options.hard_calls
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
                own = self._own_stream(bgzf.FileRange(file, start, stop), chunk.skip)
                following = self._stream(file, stop, self._file_size)
                window = Window(f"{self._path}: past byte {start:,}")
                yield from whole_records(window, self._framing, own, following, chunk.skip)

    def _enter_contig(self, contig: str, builder: BlockBuilder) -> None:
        """Tell the kernel which positions are wanted on a contig, and how to read its half calls."""
        region = self._options.region or Region(contig)
        first, last = (region.start, region.end) if region.is_on(contig) else (LAST_POSITION, -1)
        builder.state[slot.FIRST_POSITION], builder.state[slot.LAST_POSITION] = first, last
        spans = diploid_spans(contig_inheritance(contig), self._options.build or self.build)
        builder.state[slot.DIPLOID_SPANS : slot.DIPLOID_SPANS + 4] = (*spans[0], *spans[1])

    def _add_dosages(
        self,
        builder: BlockBuilder,
        site: Bytes,
        fill: Callable[[int, int, bool, Singles], int],
        error: Callable[[int], InputError],
    ) -> Iterator[Block]:
        """Answer `HAS_DOSAGES`. `fill` is the format's kernel, given all but its last four arguments."""
        start, middle, stop, following, _, haploid_site, has_gt = builder.state[slot.SITE :].tolist()
        prefix, alts = site[start:middle].tobytes(), site[middle:stop].tobytes().split(b",")
        values = np.empty(len(self.samples), np.float32)
        if haploid_site and not has_gt:
            builder.tallies["records_without_ploidy"] += 1
        for allele, alt in enumerate(alts, 1):
            if (n_unusable := fill(allele, len(alts), bool(haploid_site), values)) < 0:
                raise error(slot.BAD_DOSAGE)
            builder.tallies["dosages_not_by_alt"] += n_unusable
            yield from builder.add_dense(prefix + alt, values, hard_calls=self._options.hard_calls)
        builder.state[slot.AT] = following

    def _own_stream(self, compressed: bgzf.FileRange, skip: int | None) -> Stream:
        """Return the data of the records that a range owns."""
        return self._inflated(compressed)

    def _stream(self, file: BinaryIO, start: int, stop: int) -> Stream:
        return self._inflated(bgzf.FileRange(file, start, stop))

    def _inflated(self, stream: bgzf.Compressed) -> Stream:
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

    def _measure_first_record(self, file: BinaryIO) -> int:
        """Return its size. With fields other than GT, that is many times what the samples alone suggest."""
        window, stream = Window(self.name, 1 << 16), self._stream(file, self._start, self._stop)
        for data, start, stop in whole_records(window, self._framing, stream, None, self._skip):
            end = self._framing.boundary_after(data, start, stop, True)
            record = data[start : end if end > 0 else stop]
            self._study(record)
            return len(record)
        return 0

    def _choose_chunk_bytes(self, file: BinaryIO | None, record_bytes: int) -> int:
        plain = self._bytes_per_call * len(self.samples) + 40
        record = min(record_bytes, 16 * plain) if record_bytes > 2 * plain else plain
        ratio, limit = 1.0, _PLAIN_BYTES if self._seekable else _CARRIED_BYTES
        if file and self._compressed and self._seekable:
            ratio = bgzf.compression_ratio(file, self._start, self._stop)
            limit = min(_INFLATED_BYTES, int(_COMPRESSED_BYTES * ratio))
        fewest = self._fewest_records if self._seekable else 1
        n_records = self._options.block_size or min(max(limit // record, fewest), CHUNK_VARIANTS)
        n_bytes = int(n_records * record / ratio) + 1
        # Chunks that carry their data are large however few their variants, so they count as full.
        self.chunk_variants = n_records if self._seekable else max(n_records, CHUNK_VARIANTS)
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
