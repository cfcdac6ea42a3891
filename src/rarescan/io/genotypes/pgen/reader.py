"""PLINK 2 binary genotypes: a .pgen, read by pgenlib, with its .pvar and .psam."""

import os
import threading
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import pgenlib
from numpy.typing import NDArray

from rarescan.array_types import Bytes, Indices, Ints, Singles
from rarescan.errors import InputError
from rarescan.io.genotypes import builder as block_builder
from rarescan.io.genotypes.block import MISSING_CALL, Block, Sites
from rarescan.io.genotypes.dense import NO_CALL, list_entries
from rarescan.io.genotypes.id_lists import exclusions
from rarescan.io.genotypes.options import ReadOptions
from rarescan.io.genotypes.pgen.pvar import Pvar, VariantLines, Variants
from rarescan.io.genotypes.sample_files import companion, read_plink_samples
from rarescan.io.genotypes.source import CHUNK_VARIANTS, Chunk, GenotypeSource

_CHUNK_BYTES = 2 << 20
_MOST_ALLELES = 255
_NOT_READ = 0
"""In place of the number of an ALT, for a row that is excluded."""

Listed = NDArray[np.uint32]
Copies = NDArray[Any]
"""Of the counted allele in the listed samples, or a negative number for no call."""


class PgenSource(GenotypeSource):
    """Progress is counted in variants.

    A process has one pgenlib reader, which threads take in turns: a sparse read lasts a few microseconds, so
    threads that read side by side would spend their time handing over the GIL.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._options, self.name = path, options, str(path)
        self._pvar = Pvar(companion(path, ".pvar", ".pvar.zst", ".bim"))
        self.paths = path, self._pvar.path, companion(path, ".psam", ".fam")
        self.samples, self.recorded_sexes = read_plink_samples(self.paths[2])
        self.build = self._pvar.build
        self._reader: Any = None
        self._lock = threading.Lock()
        self._survey()
        with path.open("rb") as file:
            mode, *_, control = file.read(12)[2:].ljust(10, b"\0")
        # Modes 1 and 2 cannot hold dosages, nor can mode 16 with four bits for a record's type.
        only_calls = mode in (1, 2) or (mode == 16 and control & 15 < 4)
        self._has_dosages = not (only_calls or options.hard_calls)
        by_bytes = _CHUNK_BYTES * self._n_variants // path.stat().st_size + 1
        self._chunk_rows = options.block_size or min(by_bytes, CHUNK_VARIANTS)
        self.size = sum(chunk.size for chunk in self.chunks()) if options.region else self._n_variants
        # A file that is cut off lacks its last variant.
        self._read_rows([self._n_variants - 1], [1], 0)

    def _survey(self) -> None:
        """Count variants and alleles, which pgenlib must be told, and find the span of the region."""
        region, self._n_variants = self._options.region, 0
        seen: dict[bytes, None] = {}
        n_alleles: dict[int, int] = {}
        inside: list[int] = []
        for chunk in self._pvar.chunks(CHUNK_VARIANTS):
            self._n_variants += chunk.size
            if region or b"," in chunk.text:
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
        self._n_alleles = np.array(list(n_alleles.items()), np.int64)

    def _open(self) -> Any:
        offsets = None
        if len(self._n_alleles):
            counts = np.full(self._n_variants + 1, 2, np.uintp)
            counts[0], counts[self._n_alleles[:, 0] + 1] = 0, self._n_alleles[:, 1]
            offsets = counts.cumsum(dtype=np.uintp)
        try:
            path = os.fsencode(self._path)
            return pgenlib.PgenReader(path, len(self.samples), self._n_variants, allele_idx_offsets=offsets)
        except (RuntimeError, UnicodeError) as error:
            said = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
            raise InputError(
                f"{self._path}: damaged, or not made for the {self._n_variants:,} variants of {self.paths[1].name} "
                f"and {len(self.samples):,} samples of {self.paths[2].name}; pgenlib says: {' '.join(said.split())}"
            ) from None

    def close(self) -> None:
        with self._lock:
            self._reader = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_reader": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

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

    def sites(self, chunk: Chunk) -> Iterator[Sites]:
        assert isinstance(chunk, VariantLines)
        if names := self._rows(self._pvar.parse(chunk))[0]:
            yield block_builder.sites_of(names, self._pvar.path)

    def read(self, chunk: Chunk) -> Iterator[Block]:
        assert isinstance(chunk, VariantLines)
        variants = self._pvar.parse(chunk)
        names, rows, alleles = self._rows(variants)
        if not rows:
            return
        sites = block_builder.sites_of(names, self._pvar.path)
        failed = None
        if variants.filters is not None:
            failed = np.array([variants.filters[row] not in (b"PASS", b".") for row in rows])
        if (excluded := exclusions(sites, self._options.extract, self._options.exclude)) is not None:
            alleles = np.where(excluded > 0, _NOT_READ, alleles).tolist()

        numbers, start = [chunk.first + row for row in rows], 0
        while start < len(rows):
            listed, values, flipped = self._read_rows(numbers, alleles, start)
            stop = start + len(listed)
            indptr, samples, calls, dosages = self._joined(listed, values, numbers[start])
            counts_ref = np.zeros(len(rows), np.bool_)
            counts_ref[flipped] = True
            yield Block(
                sites=sites if len(listed) == len(rows) else sites.take(np.arange(start, stop)),
                indptr=indptr,
                samples=samples,
                calls=calls,
                counts_ref=counts_ref[start:stop],
                problem=np.zeros(len(listed), np.uint8),
                dosages=dosages,
                failed_filter=None if failed is None else failed[start:stop],
                excluded=None if excluded is None else excluded[start:stop],
            )
            start = stop

    def _read_rows(
        self, variants: list[int], alleles: list[int], start: int
    ) -> tuple[list[Listed], list[Copies], list[int]]:
        """Read from row `start` until a block is full. Return the entries, and the rows that count REF."""
        listed, values, counts_ref, room = [], [], [], block_builder.BLOCK_ENTRIES
        with self._lock:
            reader = self._reader = self._reader or self._open()
            is_sparse = reader.has_sparse_dosages if self._has_dosages else reader.has_sparse
            read_sparse = reader.read_sparse_dosages32 if self._has_dosages else reader.read_sparse8
            # pgenlib's sparse dosages of REF lose the missing calls, and its REF lumps all ALTs together.
            may_count_ref = not self._has_dosages and not len(self._n_alleles)
            # With phase in the file, its sparse dosages (0.95.1) fail or, now and then, are wrong.
            may_be_sparse = not (self._has_dosages and reader.hardcall_phase_present())
            try:
                for row in range(start, len(variants)):
                    variant, allele = variants[row], alleles[row]
                    if allele == 1 and may_be_sparse and is_sparse(variant):
                        samples, copies = read_sparse(variant)
                    elif allele == _NOT_READ:
                        samples, copies = np.empty(0, np.uint32), np.empty(0, np.int8)
                    elif may_count_ref and is_sparse(variant, 0):
                        samples, copies = read_sparse(variant, 0)
                        counts_ref.append(row)
                    else:
                        samples, copies, flipped = self._read_dense(variant, allele)
                        if flipped:
                            counts_ref.append(row)
                    listed.append(samples)
                    values.append(copies)
                    if (room := room - len(samples)) < 0:
                        break
            except RuntimeError as error:
                self._reader = None
                raise InputError(
                    f"{self._path}: cut off or corrupt at variant {variant + 1:,} ({error})"
                ) from None
        return listed, values, counts_ref

    def _read_dense(self, variant: int, allele: int) -> tuple[Listed, Copies, bool]:
        n_samples = len(self.samples)
        if not self._has_dosages:
            counts = np.empty(n_samples, np.int8)
            self._reader.read(variant, counts, allele)
            probes = counts[:: 1 + n_samples // 128].tobytes()
            counts_ref = probes.count(2) > probes.count(0)
            listed = np.flatnonzero(counts != (2 if counts_ref else 0))
            counts = counts.take(listed)
            counts = np.where(counts < 0, counts, 2 - counts) if counts_ref else counts
            return listed.astype(np.uint32), counts, counts_ref
        values = np.empty(n_samples, np.float32)
        self._reader.read_dosages(variant, values, allele)
        if values.max() > 2:
            raise RuntimeError("a dosage is above 2")
        samples, calls = np.empty(n_samples + 1, np.int32), np.empty(n_samples + 1, np.uint8)
        dosages = np.empty(n_samples + 1, np.float32)
        end, counts_ref, _ = list_entries(values, False, 0, samples, calls, dosages)
        copies = np.where(calls[:end] == MISSING_CALL, np.float32(NO_CALL), dosages[:end])
        return samples[:end].astype(np.uint32), copies, counts_ref

    def _joined(
        self, listed: list[Listed], values: list[Copies], variant: int
    ) -> tuple[Ints, Indices, Bytes, Singles | None]:
        """Return a block's `indptr`, `samples`, `calls` and `dosages`. pgenlib does not check all it reads."""
        indptr = np.fromiter(accumulate(map(len, listed), initial=0), np.int64, len(listed) + 1)
        samples, copies = np.concatenate(listed), np.concatenate(values)
        unordered = np.flatnonzero(samples[1:] <= samples[:-1]) + 1
        if (
            samples.max(initial=0) >= len(self.samples)
            or copies.max(initial=0) > 2
            or (indptr[np.searchsorted(indptr, unordered)] != unordered).any()
        ):
            raise InputError(f"{self._path}: corrupt at or after variant {variant + 1:,}")
        if np.count_nonzero(copies) < len(copies):
            kept = np.flatnonzero(copies)
            indptr, samples, copies = np.searchsorted(kept, indptr), samples[kept], copies[kept]
        whole = np.ceil(copies).astype(np.int8) if self._has_dosages else copies
        # The low bits of -9 are those of MISSING_CALL.
        calls: NDArray[Any] = whole.view(np.uint8) & MISSING_CALL
        fractional = self._has_dosages and (copies != whole).any()
        return indptr, samples.view(np.int32), calls, copies if fractional else None
