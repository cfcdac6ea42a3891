"""PLINK 2 binary genotypes: a .pgen with its .pvar and .psam."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from rarescan.array_types import Bytes, Flags, Indices, Ints
from rarescan.errors import InputError
from rarescan.io.genotypes import builder as block_builder
from rarescan.io.genotypes.block import Block, Sites
from rarescan.io.genotypes.id_lists import exclusions
from rarescan.io.genotypes.options import ReadOptions
from rarescan.io.genotypes.pgen.fallback import NOT_READ, PgenlibReader, Rows
from rarescan.io.genotypes.pgen.kernel import (
    DOSAGES,
    MAIN_TRACK,
    MULTIALLELIC,
    NO_ENTRIES,
    NOT_DECODED,
    RESERVED,
    decode_pgen,
)
from rarescan.io.genotypes.pgen.pvar import Pvar, VariantLines, Variants, failed_filters
from rarescan.io.genotypes.pgen.records import Records, RecordTable
from rarescan.io.genotypes.sample_files import companion, read_plink_samples
from rarescan.io.genotypes.source import CHUNK_VARIANTS, Chunk, GenotypeSource

_CHUNK_BYTES = 2 << 20
_WINDOW_BYTES = 1 << 20
_MOST_ALLELES = 255


class PgenSource(GenotypeSource):
    """Progress is counted in variants."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._options, self.name = path, options, str(path)
        self._pvar = Pvar(companion(path, ".pvar", ".pvar.zst", ".bim"))
        self.paths = path, self._pvar.path, companion(path, ".psam", ".fam")
        self.samples, self.recorded_sexes = read_plink_samples(self.paths[2])
        self.build = self._pvar.build
        n_alleles = self._survey()
        self._table = RecordTable(path, self._n_variants)
        self._has_dosages = not (self._table.only_calls or options.hard_calls)
        self._pgenlib = PgenlibReader(
            self.paths, len(self.samples), self._n_variants, n_alleles, self._has_dosages
        )
        by_bytes = _CHUNK_BYTES * self._n_variants // path.stat().st_size + 1
        self.chunk_variants = self._chunk_rows = options.block_size or min(by_bytes, CHUNK_VARIANTS)
        self.size = sum(chunk.size for chunk in self.chunks()) if options.region else self._n_variants
        # A file that is cut off lacks its last variant.
        self._pgenlib.read([self._n_variants - 1], [1], 0)

    def _survey(self) -> Ints:
        """Count the variants and find the span of the region. Return the counts of alleles that pgenlib needs."""
        region, self._n_variants = self._options.region, 0
        seen: dict[bytes, None] = {}
        n_alleles: dict[int, int] = {}
        inside: list[int] = []
        for chunk in self._pvar.chunks(CHUNK_VARIANTS):
            self._n_variants += chunk.size
            if region or (b"," in chunk.text and not self._pvar.plain_sites(chunk)):
                variants = self._pvar.parse(chunk)
                alts = enumerate(variants.alts, chunk.first)
                n_alleles |= {variant: alt.count(b",") + 2 for variant, alt in alts if b"," in alt}
                seen |= dict.fromkeys(variants.contigs)
                if rows := self._in_region(variants):
                    inside = [*(inside[:1] or [chunk.first + rows[0]]), chunk.first + rows[-1]]
        if not self._n_variants:
            raise InputError(f"{self._pvar.path}: has no variants")
        for variant, count in n_alleles.items():
            if count > _MOST_ALLELES:
                raise InputError(
                    f"{self._pvar.path}: variant {variant + 1:,} has more alleles than PGEN's 255"
                )
        contigs = [contig.decode(errors="replace") for contig in seen]
        if region and not any(map(region.is_on, contigs)):
            raise region.absent_from(self._pvar.path, contigs)
        self._span = (inside or [0, -1]) if region else [0, self._n_variants - 1]
        return np.array(list(n_alleles.items()), np.int64)

    def close(self) -> None:
        self._pgenlib.close()

    def chunks(self) -> Iterator[VariantLines]:
        for chunk in self._pvar.chunks(self._chunk_rows):
            if chunk.first > self._span[1]:
                return
            if chunk.first + chunk.size > self._span[0]:
                yield chunk

    def _in_region(self, variants: Variants) -> list[int]:
        if not (region := self._options.region):
            return list(range(len(variants.contigs)))
        spellings = {
            contig for contig in set(variants.contigs) if region.is_on(contig.decode(errors="replace"))
        }
        if not spellings:
            return []
        sites = enumerate(zip(variants.contigs, variants.positions, strict=True))
        return [
            row
            for row, (contig, pos) in sites
            if contig in spellings and region.start <= int(pos) <= region.end
        ]

    def _rows(self, variants: Variants) -> tuple[list[bytes], list[int], list[int]]:
        """Return, for each ALT in the region, its row's name, its line of `variants` and its number."""
        rows = self._in_region(variants)
        names = list(map(b"\t".join, zip(*variants[:5], strict=True)))
        if len(rows) == len(names) and b"," not in b"".join(variants.alts):
            return names, rows, [1] * len(rows)
        split = [(row, *alt) for row in rows for alt in enumerate(variants.alts[row].split(b","), 1)]
        names = [b"%s\t%s" % (names[row].rpartition(b"\t")[0], alt) for row, _, alt in split]
        return names, [row for row, _, _ in split], [allele for _, allele, _ in split]

    def _named(self, chunk: VariantLines) -> tuple[Sites, Ints, Ints, Flags | None] | None:
        """Return the rows' names, lines of the chunk, numbers of their ALTs and `failed_filter`, if there are rows."""
        if not self._options.region and (plain := self._pvar.plain_sites(chunk)):
            return plain[0], np.arange(chunk.size), np.ones(chunk.size, np.int64), plain[1]
        variants = self._pvar.parse(chunk)
        names, rows, alleles = self._rows(variants)
        if not rows:
            return None
        failed = None if variants.filters is None else failed_filters(variants.filters)[rows]
        return block_builder.sites_of(names, self._pvar.path), np.array(rows), np.array(alleles), failed

    def sites(self, chunk: Chunk) -> Iterator[Sites]:
        assert isinstance(chunk, VariantLines)
        if named := self._named(chunk):
            yield named[0]

    def read(self, chunk: Chunk) -> Iterator[Block]:
        assert isinstance(chunk, VariantLines)
        if not (named := self._named(chunk)):
            return
        sites, lines, alleles, failed = named
        if (excluded := exclusions(sites, self._options.extract, self._options.exclude)) is not None:
            alleles = np.where(excluded > 0, NOT_READ, alleles)
        start = 0
        for rows in self._entries(chunk.first + lines, alleles):
            stop = start + len(rows.counts_ref)
            yield Block(
                sites=sites if stop - start == len(sites) else sites.take(np.arange(start, stop)),
                problem=np.zeros(stop - start, np.uint8),
                failed_filter=None if failed is None else failed[start:stop],
                excluded=None if excluded is None else excluded[start:stop],
                **rows._asdict(),
            )
            start = stop

    def _entries(self, variants: Ints, alleles: Ints) -> Iterator[Rows]:
        """Yield a row for each variant and ALT, a block at a time."""
        if self._table.is_standard:
            records, indices = self._table.records(variants)
            if not (self._has_dosages and (records.types[indices] & DOSAGES).any()):
                yield from self._hard_calls(variants, alleles, records, indices)
                return
        yield from self._through_pgenlib(variants, alleles)

    def _through_pgenlib(self, variants: Ints, alleles: Ints) -> Iterator[Rows]:
        numbers, alts = variants.tolist(), alleles.tolist()
        while numbers:
            rows = self._pgenlib.read(numbers, alts, block_builder.BLOCK_ENTRIES)
            del numbers[: len(rows.counts_ref)], alts[: len(rows.counts_ref)]
            yield rows

    def _hard_calls(self, variants: Ints, alleles: Ints, records: Records, indices: Ints) -> Iterator[Rows]:
        """Run the compiled decoder on a window of the file at a time, and give pgenlib the rows that it leaves."""
        n_rows, n_samples, limit = len(variants), len(self.samples), block_builder.BLOCK_ENTRIES
        decodable = (alleles == 1) & (records.types[indices] & MULTIALLELIC == 0)
        decodable &= records.types[records.bases[indices]] & MAIN_TRACK != RESERVED
        left = ~decodable & (alleles != NOT_READ)
        left_rows = _one_by_one(self._through_pgenlib(variants[left], alleles[left]))
        row = window_stop = 0
        while row < n_rows:
            start, indptr, counts_ref = row, np.zeros(n_rows + 1, np.int64), np.empty(n_rows, np.bool_)
            samples, calls = np.empty(limit + n_samples, np.int32), np.empty(limit + n_samples, np.uint8)
            while row < n_rows and indptr[row] <= limit:
                if left[row]:
                    listed, values, counts_ref[row] = next(left_rows)
                    entries = slice(indptr[row], indptr[row] + len(listed))
                    samples[entries], calls[entries], indptr[row + 1] = listed, values, entries.stop
                    row += 1
                elif not decodable[row]:
                    indptr[row + 1], counts_ref[row] = indptr[row], False
                    row += 1
                else:
                    if row >= window_stop:
                        first = indices[row]
                        last = self._table.window_end(records, first, _WINDOW_BYTES)
                        window_stop = int(np.searchsorted(indices, last, "right"))
                        data, window = self._table.load(records, first, indices[window_stop - 1])
                        wanted = np.where(
                            decodable, indices - first + 1, np.where(left, NOT_DECODED, NO_ENTRIES)
                        )
                    output = indptr[row:], counts_ref[row:], samples, calls
                    n_done, corrupt = decode_pgen(data, *window, n_samples, wanted[row:window_stop], *output)
                    row += n_done
                    if corrupt:
                        raise InputError(f"{self._path}: cut off or corrupt at variant {variants[row] + 1:,}")
            samples, calls = (block_builder.filled_part(each, indptr[row]) for each in (samples, calls))
            yield Rows(indptr[start : row + 1], samples, calls, None, counts_ref[start:row])


def _one_by_one(batches: Iterator[Rows]) -> Iterator[tuple[Indices, Bytes, bool]]:
    """Yield each row's samples, calls and `counts_ref`."""
    for rows in batches:
        for (start, stop), counts_ref in zip(pairwise(rows.indptr.tolist()), rows.counts_ref, strict=True):
            yield rows.samples[start:stop], rows.calls[start:stop], counts_ref
