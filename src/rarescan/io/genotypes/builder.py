"""Gathering rows into blocks of bounded size."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Bytes, Indices, Ints, Singles
from rarescan.errors import InputError
from rarescan.io.genotypes import calls as slot
from rarescan.io.genotypes.block import MISSING_CALL, Block, Sites
from rarescan.io.genotypes.dense import NO_CALL, list_entries

BLOCK_ENTRIES = 1 << 21
"""Entries at which a block is cut, so that common variants cannot make it large."""


class BlockBuilder:
    """The arrays that `add_rows` and `add_dense` fill."""

    def __init__(self, path: Path, n_samples: int, n_rows: int, *, has_filter: bool = False) -> None:
        self._path, self._has_filter = path, has_filter
        self.state = np.zeros(slot.N_SLOTS, np.int64)
        self.found = np.empty((n_samples, 4), np.int32)
        """Sample, two alleles and the place of DS, for the calls of one record that are not background."""
        self.tallies: Counter[str] = Counter()
        self._rows = np.zeros((n_rows + 1, 6), np.int64)
        self._text = np.empty(256 * n_rows, np.uint8)
        self._allocate_entries()

    def _allocate_entries(self) -> None:
        self._samples = np.empty(BLOCK_ENTRIES + len(self.found) + 1, np.int32)
        self._calls = np.empty(len(self._samples), np.uint8)
        self._dosages = np.empty(len(self._samples), np.float32)

    @property
    def output(self) -> tuple[Ints, Bytes, Indices, Bytes]:
        return self._rows, self._text, self._samples, self._calls

    def make_room(self) -> list[Block]:
        """Answer `FULL`: hand over the rows so far or, if one name alone did not fit, grow."""
        if not self.state[slot.N_ROWS]:
            self._text = np.empty(self.state[slot.BYTES_NEEDED], np.uint8)
        return self.take()

    def add_dense(
        self, name: bytes, values: Singles | None, *, hard_calls: bool = False, problem: int = 0
    ) -> list[Block]:
        """Add a row. Return the block that had to make way, if any.

        `values` holds the copies of ALT in every sample, or `NO_CALL`. If it is None, the row has no entries.
        """
        state, blocks = self.state, []
        while True:
            row = state.item(slot.N_ROWS)
            start, end = self._rows[row, :2].tolist()
            stop = start + len(name)
            if row + 1 < len(self._rows) and stop <= len(self._text) and end <= BLOCK_ENTRIES:
                break
            state[slot.BYTES_NEEDED] = len(name)
            blocks += self.make_room()
        self._text.data[start:stop] = name
        counts_ref = fractional = False
        if values is not None:
            entries = self._samples, self._calls, self._dosages
            end, counts_ref, fractional = list_entries(values, hard_calls, end, *entries)
        self._rows[row + 1] = stop, end, counts_ref, problem, state.item(slot.FAILS_FILTER), fractional
        state[slot.N_ROWS] = row + 1
        return blocks

    def take(self) -> list[Block]:
        """Return the rows so far as one block, or as none if there are no rows, and start afresh."""
        state, rows = self.state, self._rows[: self.state[slot.N_ROWS] + 1]
        if len(rows) == 1:
            return []
        n_bytes, n_entries = rows[-1, :2]
        indptr, dosages = rows[:, slot.ENTRY_END].copy(), None
        samples, calls = filled_part(self._samples, n_entries), filled_part(self._calls, n_entries)
        if (fractional := rows[1:, slot.FRACTIONAL] > 0).any():
            dosages = filled_part(self._dosages, n_entries)
            # Each run of rows with whole numbers begins and ends where `fractional` changes.
            changes = np.flatnonzero(np.diff(fractional, prepend=True, append=True))
            for start, stop in indptr[changes].reshape(-1, 2).tolist():
                dosages[start:stop] = calls[start:stop]
        if samples.base is not None:
            self._allocate_entries()
        tallies = {
            "low_quality": int(state[slot.N_MASKED]),
            "records_without_quality": int(state[slot.N_LACKING_QUALITY]),
            **self.tallies,
        }
        block = Block(
            sites=checked_sites(self._text[:n_bytes].copy(), rows[:, slot.TEXT_END].copy(), self._path),
            indptr=indptr,
            samples=samples,
            calls=calls,
            counts_ref=rows[1:, slot.COUNTS_REF].astype(np.bool_),
            problem=rows[1:, slot.PROBLEM].astype(np.uint8),
            half_calls=int(state[slot.N_HALF_CALLS]),
            dosages=dosages,
            failed_filter=rows[1:, slot.FAILED_FILTER] > 0 if self._has_filter else None,
            tallies={name: count for name, count in tallies.items() if count},
        )
        state[[slot.N_ROWS, slot.N_HALF_CALLS, slot.N_MASKED, slot.N_LACKING_QUALITY]] = 0
        self.tallies.clear()
        return [block]


def filled_part(buffer: NDArray[Any], size: int) -> NDArray[Any]:
    """Return the start of a buffer for a block to keep: a view if that wastes under half, or else a copy."""
    return buffer[:size] if 2 * size > len(buffer) else buffer[:size].copy()


def dense_rows(block: Block, n_samples: int) -> Iterator[Singles]:
    """Yield each row of a block as a new array of the copies of ALT in every sample, or `NO_CALL`."""
    for (start, stop), counts_ref in zip(pairwise(block.indptr), block.counts_ref, strict=True):
        calls = block.calls[start:stop]
        copies = calls.astype(np.float32) if block.dosages is None else block.dosages[start:stop]
        values = np.full(n_samples, 2 if counts_ref else 0, np.float32)
        copies = 2 - copies if counts_ref else copies
        values[block.samples[start:stop]] = np.where(calls == MISSING_CALL, NO_CALL, copies)
        yield values


def rebuilt(block: Block, rows: Iterable[Singles], n_samples: int) -> Iterator[Block]:
    """Yield a block with other calls, in several parts if they no longer fit in one."""

    def parts() -> Iterator[Block]:
        builder = BlockBuilder(Path(), n_samples, len(block))
        for name, values, problem in zip(block.sites.names(), rows, block.problem.tolist(), strict=True):
            yield from builder.add_dense(name, None if problem else values, problem=problem)
        yield from builder.take()

    done = 0
    for part in parts():
        by_row = {name: getattr(block, name) for name in ("failed_filter", "excluded", "inheritance")}
        kept = {name: each[done : done + len(part)] for name, each in by_row.items() if each is not None}
        counts: dict[str, Any] = {} if done else {"half_calls": block.half_calls, "tallies": block.tallies}
        yield replace(part, sexes=block.sexes, **kept, **counts)
        done += len(part)


def sites_of(names: list[bytes], path: Path) -> Sites:
    """Return `Sites` from each row's five fields, joined by tabs."""
    offsets = np.cumsum([0, *map(len, names)], dtype=np.int64)
    return checked_sites(np.frombuffer(bytearray().join(names), np.uint8), offsets, path)


def checked_sites(text: Bytes, offsets: Ints, path: Path) -> Sites:
    """Return `Sites`, unless some name is not UTF-8."""
    sites = Sites(text, offsets)
    if text.max() >= 0x80:
        for row in np.unique(np.searchsorted(offsets, np.flatnonzero(text >= 0x80), "right") - 1):
            try:
                sites.fields(row)
            except UnicodeDecodeError as error:
                raise InputError(f"{path}: variant {error.object[:60]!r} is not UTF-8 text") from None
    return sites
