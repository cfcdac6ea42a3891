"""Reading through pgenlib what the compiled decoder does not: dosages, further ALTs, and unusual modes."""

import os
import threading
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pgenlib
from numpy.typing import NDArray

from rarescan.array_types import Bytes, Flags, Indices, Ints, Singles
from rarescan.errors import InputError
from rarescan.io.genotypes.block import MISSING_CALL
from rarescan.io.genotypes.dense import NO_CALL, list_entries

NOT_READ = 0
"""In place of the number of an ALT, for a row that is excluded."""

Listed = NDArray[np.uint32]
Copies = NDArray[Any]
"""Of the counted allele in the listed samples, or a negative number for no call."""


class Rows(NamedTuple):
    """Fields of a `Block`."""

    indptr: Ints
    samples: Indices
    calls: Bytes
    dosages: Singles | None
    counts_ref: Flags


class PgenlibReader:
    """A process has one pgenlib reader, which threads take in turns.

    A sparse read lasts a few microseconds, so threads that read side by side would spend their time handing
    over the GIL.
    """

    def __init__(
        self, paths: tuple[Path, ...], n_samples: int, n_variants: int, n_alleles: Ints, has_dosages: bool
    ) -> None:
        """`n_alleles` has a row of variant and count for each variant with more than two."""
        self._path, self._pvar, self._psam = paths
        self._n_samples, self._n_variants = n_samples, n_variants
        self._n_alleles, self._has_dosages = n_alleles, has_dosages
        self._reader: Any = None
        self._lock = threading.Lock()

    def _open(self) -> Any:
        offsets = None
        if len(self._n_alleles):
            counts = np.full(self._n_variants + 1, 2, np.uintp)
            counts[0], counts[self._n_alleles[:, 0] + 1] = 0, self._n_alleles[:, 1]
            offsets = counts.cumsum(dtype=np.uintp)
        try:
            path = os.fsencode(self._path)
            return pgenlib.PgenReader(path, self._n_samples, self._n_variants, allele_idx_offsets=offsets)
        except (RuntimeError, UnicodeError) as error:
            said = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
            raise InputError(
                f"{self._path}: damaged, or not made for the {self._n_variants:,} variants of {self._pvar.name} "
                f"and {self._n_samples:,} samples of {self._psam.name}; pgenlib says: {' '.join(said.split())}"
            ) from None

    def close(self) -> None:
        with self._lock:
            self._reader = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_reader": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def read(self, variants: list[int], alleles: list[int], room: int) -> Rows:
        """Read a row for each variant and ALT, and stop after the one that makes more entries than `room`."""
        listed, values, counts_ref = [], [], np.zeros(len(variants), np.bool_)
        with self._lock:
            reader = self._reader = self._reader or self._open()
            is_sparse = reader.has_sparse_dosages if self._has_dosages else reader.has_sparse
            read_sparse = reader.read_sparse_dosages32 if self._has_dosages else reader.read_sparse8
            # pgenlib's sparse dosages of REF lose the missing calls, and its REF lumps all ALTs together.
            may_count_ref = not self._has_dosages and not len(self._n_alleles)
            # With phase in the file, its sparse dosages (0.95.1) fail or, now and then, are wrong.
            may_be_sparse = not (self._has_dosages and reader.hardcall_phase_present())
            try:
                for row, (variant, allele) in enumerate(zip(variants, alleles, strict=True)):
                    if allele == 1 and may_be_sparse and is_sparse(variant):
                        samples, copies = read_sparse(variant)
                    elif allele == NOT_READ:
                        samples, copies = np.empty(0, np.uint32), np.empty(0, np.int8)
                    elif may_count_ref and is_sparse(variant, 0):
                        samples, copies = read_sparse(variant, 0)
                        counts_ref[row] = True
                    else:
                        samples, copies, counts_ref[row] = self._read_dense(variant, allele)
                    listed.append(samples)
                    values.append(copies)
                    if (room := room - len(samples)) < 0:
                        break
            except RuntimeError as error:
                self._reader = None
                raise InputError(
                    f"{self._path}: cut off or corrupt at variant {variant + 1:,} ({error})"
                ) from None
        return Rows(*self._joined(listed, values, variants[0]), counts_ref[: len(listed)])

    def _read_dense(self, variant: int, allele: int) -> tuple[Listed, Copies, bool]:
        n_samples = self._n_samples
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
        return samples[:end].view(np.uint32), copies, counts_ref

    def _joined(
        self, listed: list[Listed], values: list[Copies], variant: int
    ) -> tuple[Ints, Indices, Bytes, Singles | None]:
        """Return a block's `indptr`, `samples`, `calls` and `dosages`. pgenlib does not check all it reads."""
        indptr = np.fromiter(accumulate(map(len, listed), initial=0), np.int64, len(listed) + 1)
        samples, copies = np.concatenate(listed), np.concatenate(values)
        unordered = np.flatnonzero(samples[1:] <= samples[:-1]) + 1
        if (
            samples.max(initial=0) >= self._n_samples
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
