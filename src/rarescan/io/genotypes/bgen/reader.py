"""BGEN 1.2 and 1.3, with sample IDs in a .sample file or in the file itself."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import zstandard
from zlib_ng import zlib_ng

from rarescan.array_types import Bytes
from rarescan.errors import InputError
from rarescan.io.genotypes import limits
from rarescan.io.genotypes.bgen.index import indexed_range
from rarescan.io.genotypes.bgen.kernel import CORRUPT, HEAD_BYTES, POLYPLOID, decode_bgen
from rarescan.io.genotypes.block import PROBLEMS, Block, Sites
from rarescan.io.genotypes.builder import BlockBuilder, sites_of
from rarescan.io.genotypes.id_lists import exclusion, exclusions
from rarescan.io.genotypes.options import ReadOptions
from rarescan.io.genotypes.region import Region
from rarescan.io.genotypes.sample_files import read_oxford_samples
from rarescan.io.genotypes.source import (
    CHUNK_VARIANTS,
    Chunk,
    GenotypeSource,
    check_sample_count,
    decode_samples,
)

_UNCOMPRESSED, _ZLIB, _ZSTD = range(3)
_CHUNK_CALLS = 1 << 24


@dataclass(frozen=True)
class VariantBytes(Chunk):
    """`size` bytes that hold whole variants."""

    start: int


class _Variant(NamedTuple):
    contig: bytes
    position: int
    id: bytes
    alleles: list[bytes]
    start: int
    data_start: int
    stop: int

    def is_in(self, region: Region | None) -> bool:
        return region is None or region.holds(self.contig.decode(errors="replace"), self.position)


class _Fields:
    """Little-endian numbers and counted strings, none of which may pass the end of the file."""

    def __init__(self, file: BinaryIO, start: int, stop: int) -> None:
        file.seek(start)
        self._file, self.at, self._stop = file, start, min(stop, start + limits.MAX_RECORD)

    def take(self, size: int) -> bytes:
        self.at += size
        if self.at > self._stop or len(data := self._file.read(size)) < size:
            raise InputError(f"{self._file.name}: cut off or corrupt at byte {self.at - size:,}")
        return data

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width), "little")

    def string(self, width: int) -> bytes:
        return self.take(self.number(width))


class BgenSource(GenotypeSource):
    """Progress is counted in bytes."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._options, self.name = path, options, str(path)
        self._stop = self._file_size = path.stat().st_size
        with path.open("rb") as file:
            self._read_header(file)
        if region := options.region:
            self._start, self._stop = indexed_range(path, region, self._n_variants) or self._narrow(region)
        self.size = self._stop - self._start
        by_calls = _CHUNK_CALLS // len(self.samples) + 1
        self.chunk_variants = self._chunk_rows = options.block_size or min(by_calls, CHUNK_VARIANTS)

    def _read_header(self, file: BinaryIO) -> None:
        path, fields = self._path, _Fields(file, 0, self._file_size)
        offset, header_size, self._n_variants, n_samples, magic = struct.unpack("<4I4s", fields.take(20))
        self._start = offset + 4
        if magic not in (b"bgen", bytes(4)) or not 20 <= header_size <= offset:
            raise InputError(f"{path}: not a BGEN file, to judge by its first bytes")
        if self._start > self._file_size:
            raise InputError(f"{path}: cut off within the header")
        check_sample_count(n_samples, path)
        fields = _Fields(file, header_size, self._start)
        flags = fields.number(4)
        self._compression, layout = flags & 3, flags >> 2 & 15
        if layout != 2 or self._compression > _ZSTD:
            raise InputError(
                f"{path}: only BGEN 1.2 and 1.3 are supported; rewrite it with plink2 --export bgen-1.2"
            )

        sample_file = self._options.sample_file or path.with_suffix(".sample")
        if self._options.sample_file or sample_file.is_file():
            self.paths = path, sample_file
            self.samples, self.recorded_sexes = read_oxford_samples(sample_file)
        elif flags >> 31:
            self.paths, (_, n_named) = (path,), struct.unpack("<II", fields.take(8))
            check_sample_count(n_named, path)
            self.samples = decode_samples([fields.string(2) for _ in range(n_named)], path)
        else:
            raise InputError(
                f"{path}: has no sample IDs, and there is no {sample_file.name}; give --sample-file"
            )
        if len(self.samples) != n_samples:
            raise InputError(
                f"{path}: has {n_samples:,} samples, but {self.paths[-1]} names {len(self.samples):,}"
            )

    def _variants(self, file: BinaryIO, start: int, stop: int) -> Iterator[_Variant]:
        while start < stop:
            fields = _Fields(file, start, self._file_size)
            name, rsid, contig, position = (
                fields.string(2),
                fields.string(2),
                fields.string(2),
                fields.number(4),
            )
            alleles = [fields.string(4) for _ in range(fields.number(2))]
            end = fields.number(4) + fields.at
            variant = _Variant(
                contig, position, rsid if rsid.strip(b".") else name, alleles, start, fields.at, end
            )
            if end > self._file_size or not alleles:
                raise self._error(variant, f"cut off or corrupt at byte {start:,}")
            yield variant
            start = end

    def _narrow(self, region: Region) -> tuple[int, int]:
        seen, start, stop = {}, 0, 0
        with self._path.open("rb") as file:
            for variant in self._all_variants(file):
                seen[variant.contig.decode(errors="replace")] = True
                if variant.is_in(region):
                    start, stop = start or variant.start, variant.stop
        if not any(map(region.is_on, seen)):
            raise region.absent_from(self._path, seen)
        return start, stop

    def _all_variants(self, file: BinaryIO) -> Iterator[_Variant]:
        count = 0
        for variant in self._variants(file, self._start, self._stop):
            count += 1
            yield variant
        if count != self._n_variants:
            raise InputError(
                f"{self._path}: cut off or corrupt: {count:,} variants, and its header says {self._n_variants:,}"
            )

    def chunks(self) -> Iterator[VariantBytes]:
        start, region = self._start, self._options.region
        with self._path.open("rb") as file:
            variants = self._variants(file, start, self._stop) if region else self._all_variants(file)
            for count, variant in enumerate(variants, 1):
                if count % self._chunk_rows == 0 or variant.stop >= self._stop:
                    yield VariantBytes(variant.stop - start, start)
                    start = variant.stop

    def sites(self, chunk: Chunk) -> Iterator[Sites]:
        assert isinstance(chunk, VariantBytes)
        with self._path.open("rb") as file:
            variants = self._variants(file, chunk.start, chunk.start + chunk.size)
            names = [
                name for each in variants if each.is_in(self._options.region) for _, name in self._rows(each)
            ]
        if names:
            yield sites_of(names, self._path)

    def read(self, chunk: Chunk) -> Iterator[Block]:
        assert isinstance(chunk, VariantBytes)
        for block in self._decode(chunk):
            yield replace(
                block, excluded=exclusions(block.sites, self._options.extract, self._options.exclude)
            )

    def _decode(self, chunk: VariantBytes) -> Iterator[Block]:
        options, n_samples = self._options, len(self.samples)
        builder, values = (
            BlockBuilder(self._path, n_samples, 2 * CHUNK_VARIANTS),
            np.empty(n_samples, np.float32),
        )
        decompressor = zstandard.ZstdDecompressor()
        with self._path.open("rb") as file:
            for variant in self._variants(file, chunk.start, chunk.start + chunk.size):
                if not variant.is_in(options.region):
                    continue
                data = None
                for allele, name in self._rows(variant):
                    if exclusion(name, options.extract, options.exclude):
                        yield from builder.add_dense(name, None)
                        continue
                    if data is None:
                        data = self._probabilities(file, variant, decompressor)
                    status = decode_bgen(data, len(variant.alleles), max(allele, 0), values)
                    if status == CORRUPT:
                        raise self._error(
                            variant, "corrupt: its probabilities do not fit its samples, or pass 1"
                        )
                    if status == POLYPLOID:
                        yield from builder.add_dense(name, None, problem=PROBLEMS.index("polyploid"))
                    else:
                        copies = values if allele >= 0 else np.minimum(values, 0)
                        yield from builder.add_dense(name, copies, hard_calls=options.hard_calls)
        yield from builder.take()

    def _rows(self, variant: _Variant) -> Iterator[tuple[int, bytes]]:
        """Yield the index of each ALT, or -1 if there is none, and its row's name."""
        alleles = list(enumerate(allele or b"." for allele in variant.alleles))
        _, ref = alleles.pop(-1 if self._options.alt_first else 0)
        prefix = b"%s\t%d\t%s\t%s\t" % (variant.contig or b".", variant.position, variant.id or b".", ref)
        if len(prefix) * len(alleles) > limits.MAX_RECORD:
            raise self._error(variant, limits.NAMES_TOO_LONG)
        for index, alt in alleles or [(-1, b".")]:
            if (name := prefix + alt).count(b"\t") != 4 or b"\n" in name or b"\r" in name:
                raise self._error(variant, "a name or an allele holds a tab or a line break")
            yield index, name

    def _probabilities(self, file: BinaryIO, variant: _Variant, zstd: zstandard.ZstdDecompressor) -> Bytes:
        fields, size = _Fields(file, variant.data_start, variant.stop), variant.stop - variant.data_start
        if self._compression != _UNCOMPRESSED:
            size = fields.number(4)
        if not HEAD_BYTES <= size <= limits.MAX_RECORD:
            raise self._error(variant, f"its data is {size:,} bytes, and the limit is {limits.MAX_RECORD:,}")
        data = fields.take(variant.stop - fields.at)
        try:
            if self._compression == _ZLIB:
                inflater = zlib_ng.decompressobj()
                data = inflater.decompress(data, size + 1)
                data = data if inflater.eof else b""
            elif self._compression == _ZSTD:
                # The library would trust the frame's own size over ours.
                fits = zstandard.frame_content_size(data) in (-1, size)
                data = zstd.decompress(data, max_output_size=size) if fits else b""
        except (zlib_ng.error, zstandard.ZstdError):  # type: ignore[misc]
            data = b""
        if len(data) != size or struct.unpack_from("<IH", data) != (len(self.samples), len(variant.alleles)):
            raise self._error(variant, "corrupt: its data does not unpack to its size, samples and alleles")
        return np.frombuffer(data, np.uint8)

    def _error(self, variant: _Variant, cause: str) -> InputError:
        return InputError(
            f"{self._path}: variant {repr(variant.contig[:40])[2:-1]}:{variant.position}: {cause}"
        )
