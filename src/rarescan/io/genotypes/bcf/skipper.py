"""Passing over the BGZF blocks of a BCF that hold only fields that nobody will read.

Inflating is nearly all the cost of reading BCF, and AD and PL are most of a sequencing record.
"""

import struct
from collections.abc import Collection, Iterator
from typing import BinaryIO

from rarescan.io import bgzf
from rarescan.io.genotypes.bcf.kernel import FIXED_BYTES
from rarescan.io.genotypes.records.splitting import Framing

_WIDTHS = (0, 1, 2, 4, 0, 4, 0, 1, *[0] * 8)
_LONGEST_DESCRIPTION = 11
"""Bytes before a field's values: its key, its type and its length."""


def wanted_bytes(data: bytearray, n_samples: int, keys: Collection[int]) -> tuple[int, int]:
    """Return where the last field of `keys` ends in the record that `data` starts with, and the record's size.

    If `data` is too short to tell, the first number is the length that it must have to tell more.
    """
    if len(data) < FIXED_BYTES:
        return FIXED_BYTES, FIXED_BYTES
    n_shared, n_individual = struct.unpack_from("<II", data)
    at, size, left = 8 + n_shared, 8 + n_shared + n_individual, set(keys)
    for _ in range(data[FIXED_BYTES - 1]):
        if not left:
            return min(at, size), size
        if at + _LONGEST_DESCRIPTION > len(data):
            return min(at + _LONGEST_DESCRIPTION, size), size
        # The kernel checks these same bytes, so here nonsense need only do no harm.
        typed = at + 1 + _WIDTHS[data[at] & 15]
        left.discard(int.from_bytes(data[at + 1 : typed], "little"))
        count, width, at = data[typed] >> 4, _WIDTHS[data[typed] & 15], typed + 1
        if count == 15:
            start, at = at + 1, at + 1 + _WIDTHS[data[at] & 15]
            count = int.from_bytes(data[start:at], "little")
        at += n_samples * count * width
    return size, size


class SkippingInflater:
    """Like `bgzf.Inflater`, but for a block past a record's wanted fields it leaves the buffer as it was."""

    def __init__(
        self,
        compressed: bgzf.FileRange,
        skip: int | None,
        framing: Framing,
        n_samples: int,
        keys: Collection[int],
    ) -> None:
        self._framing, self._n_samples, self._keys = framing, n_samples, keys
        self._pieces = self._read_blocks(compressed.file, compressed.start, compressed.stop, skip)
        self._data, self._left = memoryview(b""), 0

    def readinto(self, buffer: memoryview) -> int:
        filled = 0
        while filled < len(buffer):
            if not self._left:
                if (piece := next(self._pieces, None)) is None:
                    break
                self._data, self._left = memoryview(piece[0]), piece[1]
            size = min(self._left, len(buffer) - filled)
            if len(self._data):
                buffer[filled : filled + size], self._data = self._data[:size], self._data[size:]
            filled, self._left = filled + size, self._left - size
        return filled

    def _read_blocks(
        self, file: BinaryIO, start: int, stop: int, first: int | None
    ) -> Iterator[tuple[bytes, int]]:
        """Yield each block's data, which is empty if it is not wanted, and its size."""
        record = bytearray()  # From the start of the current record, or of the range until one is found.
        unwanted, in_step = 0, False  # Bytes to come before the next record.
        for block, end, size in bgzf.walk_blocks(file, start):
            if start >= stop:
                break
            start = end
            if size <= min(unwanted, bgzf.MAX_BLOCK):
                unwanted -= size
                yield b"", size
                continue
            data = bgzf.inflate_block(file, block, end)
            yield data, len(data)
            record += memoryview(data)[unwanted:]
            unwanted = 0
            if not in_step:
                at = self._framing.boundary_after(record, 0, len(record), False) if first is None else first
                if in_step := 0 <= at <= len(record):
                    del record[:at]
            while in_step:
                wanted, size = wanted_bytes(record, self._n_samples, self._keys)
                if wanted > len(record):
                    break
                unwanted = max(size - len(record), 0)
                del record[:size]
        if start != stop:
            raise bgzf.corrupt_block(file, start)
