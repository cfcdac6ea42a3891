"""PLINK 1 binary genotypes: a .bed file with its .bim and .fam. The first allele is ALT."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from rarescan.array_types import Flags
from rarescan.errors import InputError
from rarescan.io.bgzf.reader import FileRange
from rarescan.io.genotypes.bed.kernel import decode_bed
from rarescan.io.genotypes.block import Block, Sites
from rarescan.io.genotypes.builder import BLOCK_ENTRIES, sites_of
from rarescan.io.genotypes.id_lists import exclusions
from rarescan.io.genotypes.options import ReadOptions
from rarescan.io.genotypes.region import Region
from rarescan.io.genotypes.sample_files import companion, even_fields, read_plink_samples, whole_lines
from rarescan.io.genotypes.simd import WIDTH
from rarescan.io.genotypes.source import CHUNK_VARIANTS, Chunk, GenotypeSource

MAGIC = b"\x6c\x1b\x01"
MOST_DIGITS = 18
"""Of a position that is taken as it is written."""

_CHUNK_BYTES = 24 << 20
_WINDOW = 1 << 20


@dataclass(frozen=True)
class VariantRange(Chunk):
    """`size` consecutive variants, and where the .bim names them."""

    first: int
    bim_start: int
    bim_stop: int
    bim_line: int


class BedSource(GenotypeSource):
    """Progress is counted in variants. The .bim is read a chunk at a time."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._options, self.name = options, str(path)
        with path.open("rb") as file:
            magic = file.read(len(MAGIC))
        if magic == MAGIC[:2] + b"\0":
            raise InputError(f"{path}: sample-major BED is not supported; rewrite it with plink2 --make-bed")
        if magic != MAGIC:
            raise InputError(f"{path}: not a PLINK BED file: it does not start with the magic bytes 6c 1b 01")
        self.paths = self._bed, self._bim, fam = path, companion(path, ".bim"), companion(path, ".fam")
        self.samples, self.recorded_sexes = read_plink_samples(fam)
        self._row_bytes = (len(self.samples) + 3) // 4

        self._span = self._whole_bim()
        size, expected = path.stat().st_size, len(MAGIC) + self._span.size * self._row_bytes
        if size != expected:
            raise InputError(
                f"{path}: {'cut off or mismatched' if size < expected else 'too long or mismatched'}: it has "
                f"{size:,} bytes, but the {self._span.size:,} variants of {self._bim.name} and "
                f"{len(self.samples):,} samples of {fam.name} take {expected:,}"
            )
        self.chunk_variants = self._chunk_rows = options.block_size or self._choose_chunk_rows()
        if options.region:
            self._span = self._narrow(options.region)
        self.size = self._span.size

    def chunks(self) -> Iterator[VariantRange]:
        first, start, number = self._span.first, self._span.bim_start, self._span.bim_line
        with self._bim.open("rb") as file:
            file.seek(start)
            while start < self._span.bim_stop and (lines := list(islice(file, self._chunk_rows))):
                size, stop = len(lines) - sum(map(bytes.isspace, lines)), start + sum(map(len, lines))
                yield VariantRange(size, first, start, stop, number)
                first, start, number = first + size, stop, number + len(lines)

    def read(self, chunk: Chunk) -> Iterator[Block]:
        assert isinstance(chunk, VariantRange)
        for sites, wanted in self._named(chunk):
            yield from self._decode(chunk.first, sites, wanted)

    def sites(self, chunk: Chunk) -> Iterator[Sites]:
        assert isinstance(chunk, VariantRange)
        for sites, wanted in self._named(chunk):
            yield sites if wanted.all() else sites.take(np.flatnonzero(wanted))

    def _named(self, chunk: VariantRange) -> Iterator[tuple[Sites, Flags]]:
        """Yield the chunk's names and which of them lie in the region, unless none does."""
        if not chunk.size:
            return
        contigs, positions, ids, refs, alts = self._read_bim(chunk)
        wanted = self._in_region(contigs, positions)
        if not wanted.any():
            return
        names = list(map(b"\t".join, zip(contigs, positions, ids, refs, alts, strict=True)))
        yield sites_of(names, self._bim), wanted

    def _decode(self, first: int, sites: Sites, wanted: Flags) -> Iterator[Block]:
        n_rows, row_bytes = len(wanted), self._row_bytes
        window_rows = min(_WINDOW // row_bytes + 1, n_rows)
        data = np.empty(window_rows * row_bytes + WIDTH, np.uint8)
        indptr, counts_ref = np.zeros(n_rows + 1, np.int64), np.empty(n_rows, np.bool_)
        samples = np.empty(BLOCK_ENTRIES + 4 * row_bytes, np.int32)
        calls = np.empty(len(samples), np.uint8)
        excluded = exclusions(sites, self._options.extract, self._options.exclude)
        decoded = wanted if excluded is None else wanted & (excluded == 0)
        block_start = row = 0
        with self._bed.open("rb") as file:
            while row < n_rows:
                stop = min(row + window_rows, n_rows)
                start_byte, stop_byte = (len(MAGIC) + (first + i) * row_bytes for i in (row, stop))
                FileRange(file, start_byte, stop_byte).readinto(data.data)
                row += decode_bed(
                    data, len(self.samples), decoded[row:stop], indptr[row:], counts_ref[row:], samples, calls
                )
                if row < stop or row == n_rows:
                    kept = block_start + np.flatnonzero(wanted[block_start:row])
                    if len(kept):
                        yield Block(
                            sites=sites if len(kept) == n_rows else sites.take(kept),
                            indptr=np.append(indptr[kept], indptr[row]),
                            samples=samples[: indptr[row]].copy(),
                            calls=calls[: indptr[row]].copy(),
                            counts_ref=counts_ref[kept],
                            problem=np.zeros(len(kept), np.uint8),
                            excluded=None if excluded is None else excluded[kept],
                        )
                    block_start, indptr[row] = row, 0

    def _choose_chunk_rows(self) -> int:
        """Limit a chunk by its bytes, and by its carriers as judged from a spread of variants."""
        rows = range(0, self._span.size, self._span.size // 32 + 1)
        n_mixed_bytes = 1
        with self._bed.open("rb") as file:
            for row in rows:
                file.seek(len(MAGIC) + row * self._row_bytes)
                n_mixed_bytes += len(file.read(self._row_bytes).translate(None, b"\x00\xff"))
        by_carriers = BLOCK_ENTRIES * len(rows) // n_mixed_bytes
        return max(min(_CHUNK_BYTES // self._row_bytes, by_carriers, CHUNK_VARIANTS), 1)

    def _whole_bim(self) -> VariantRange:
        n_variants = 0
        with self._bim.open("rb") as file:
            for piece in whole_lines(file, self._bim):
                n_variants += sum(map(bool, map(bytes.strip, piece.split(b"\n"))))
            return VariantRange(n_variants, 0, 0, file.tell(), 1)

    def _narrow(self, region: Region) -> VariantRange:
        """Return the span from the first chunk with a variant in the region to the last."""
        seen: dict[bytes, None] = {}
        first = last = None
        for chunk in self.chunks():
            if not chunk.size:
                continue
            # Most chunks lie on one other contig, which shows without splitting their lines.
            text = b"\n" + self._bim_text(chunk)
            contig = text.split(maxsplit=1)[0]
            n_lines = text.count(b"\n%s\t" % contig) or text.count(b"\n%s " % contig)
            if n_lines == chunk.size and not region.is_on(contig.decode("utf-8-sig", "replace")):
                seen[contig] = None
            else:
                contigs, positions, *_ = self._read_bim(chunk)
                seen.update(dict.fromkeys(contigs))
                if self._in_region(contigs, positions).any():
                    first, last = first or chunk, chunk
        names = [contig.decode(errors="replace") for contig in seen]
        if not any(map(region.is_on, names)):
            raise region.absent_from(self._bim, names)
        if not first or not last:
            return VariantRange(0, 0, 0, 0, 1)
        size = last.first + last.size - first.first
        return VariantRange(size, first.first, first.bim_start, last.bim_stop, first.bim_line)

    def _in_region(self, contigs: list[bytes], positions: list[bytes]) -> Flags:
        if not (region := self._options.region):
            return np.ones(len(contigs), np.bool_)
        spellings = {contig for contig in set(contigs) if region.is_on(contig.decode(errors="replace"))}
        sites = zip(contigs, positions, strict=True)
        return np.array(
            [contig in spellings and region.start <= int(pos) <= region.end for contig, pos in sites]
        )

    def _bim_text(self, chunk: VariantRange) -> bytes:
        with self._bim.open("rb") as file:
            return FileRange(file, chunk.bim_start, chunk.bim_stop).read(chunk.bim_stop - chunk.bim_start)

    def _read_bim(self, chunk: VariantRange) -> tuple[list[bytes], ...]:
        """Return the columns chrom, pos, id, ref and alt, spelled as a VCF would."""
        fields = _six_columns(self._bim_text(chunk), self._bim, chunk.bim_line)
        if len(fields) != 6 * chunk.size:
            raise InputError(f"{self._bim}: changed near line {chunk.bim_line:,} while it was being read")
        refs, alts = ([b"." if allele == b"0" else allele for allele in fields[i::6]] for i in (5, 4))
        return fields[0::6], plain_positions(fields[3::6], fields[1::6], self._bim), fields[1::6], refs, alts


def plain_positions(positions: list[bytes], ids: list[bytes], path: Path) -> list[bytes]:
    """Return positions as plain integers. R writes 16000000 as 1.6e+07."""
    joined = b" " + b" ".join(positions)
    if (
        b" 0" not in joined
        and joined.replace(b" ", b"").isdigit()
        and max(map(len, positions)) <= MOST_DIGITS
    ):
        return positions
    return [_plain_position(*pair, path) for pair in zip(positions, ids, strict=True)]


def _plain_position(text: bytes, variant: bytes, path: Path) -> bytes:
    try:
        if (position := float(text)).is_integer() and 0 <= position < 2**53:
            return b"%d" % position
    except ValueError:
        pass
    name, written = variant.decode(errors="replace"), text.decode(errors="replace")
    raise InputError(f"{path}: variant {name}: position {written!r} is not a whole number from 0 up")


def _six_columns(text: bytes, path: Path, first_line: int) -> list[bytes]:
    """Return six fields for each line that is not blank, in one list."""
    text = text.removeprefix(b"\xef\xbb\xbf")
    fields, step = even_fields(text) or ([], 0)
    if step == 7:
        del fields[6::7]
        return fields
    lines, fields = text.split(b"\n"), []
    for number, row in enumerate(map(bytes.split, lines), first_line):
        if len(row) == 6:
            fields += row
        elif row:
            raise InputError(f"{path}: line {number:,}: {len(row)} columns where PLINK has 6")
    return fields
