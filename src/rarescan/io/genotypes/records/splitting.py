"""Cutting a stream of records into runs of whole ones, whatever its format and compression.

A file is cut into byte ranges with no regard for records. A range then stands for the records from the
first boundary after its start to the first boundary after its stop, so each record has exactly one owner.
"""

from collections.abc import Iterator
from typing import Protocol

from rarescan.errors import InputError
from rarescan.io.genotypes.limits import MAX_RECORD

WINDOW = 1 << 20
"""Bytes that are inflated and then parsed at a time: few enough to be still in the processor's cache."""

Run = tuple[bytearray, int, int]
"""A buffer, and the start and stop of whole records in it. It is valid until the next run is asked for."""


class Stream(Protocol):
    def readinto(self, buffer: memoryview, /) -> int: ...


class Framing(Protocol):
    """Where the records of a format begin and end."""

    unfinished: str
    """What to tell the user about a record that does not end where it should."""

    def boundary_after(self, data: bytearray, at: int, stop: int, final: bool) -> int:
        """Return the first start of a record past `at`, or -1 if `data[:stop]` does not show one.

        `final` says that the file ends at `stop`.
        """

    def last_boundary(self, data: bytearray, start: int, stop: int) -> int:
        """Return the end of the last whole record in `data[start:stop]`, which starts with a record."""


class Window:
    """A buffer that slides over a stream, and grows when a record does not fit."""

    def __init__(self, name: str, size: int = WINDOW) -> None:
        self.name = name
        self._step = size
        self.data = bytearray(size)
        self.stop = 0

    def fill(self, stream: Stream, most: int = 0) -> bool:
        """Append from a stream, and tell whether it had anything left."""
        if 2 * self.stop > len(self.data) and len(self.data) < MAX_RECORD:
            self.data = self.data + bytes(min(len(self.data), MAX_RECORD - len(self.data)))
        if self.stop == len(self.data):
            raise InputError(f"{self.name}: a record is longer than the limit of {MAX_RECORD:,} bytes")
        most = most or max(self._step, self.stop)
        n_read = stream.readinto(memoryview(self.data)[self.stop : self.stop + most])
        self.stop += n_read
        return n_read > 0

    def drop(self, n_bytes: int) -> None:
        """Forget the first bytes."""
        view = memoryview(self.data)
        view[: self.stop - n_bytes] = view[n_bytes : self.stop]
        self.stop -= n_bytes


def whole_records(
    window: Window, framing: Framing, own: Stream, following: Stream | None, skip: int | None
) -> Iterator[Run]:
    """Yield the records that a range owns, reading on into the following bytes to finish the last.

    `skip` is the offset of the first record, where that is known.
    """
    start = -1
    while window.fill(own):
        if start < 0:
            start = framing.boundary_after(window.data, 0, window.stop, False) if skip is None else skip
            if not 0 <= start <= window.stop:
                start = -1
                continue
        stop = framing.last_boundary(window.data, start, window.stop)
        if stop > start:
            yield window.data, start, stop
        window.drop(stop)
        start = 0

    stop = _read_to_boundary(window, framing, following, window.stop)
    if start < 0:
        start = _read_to_boundary(window, framing, following, 0) if skip is None else skip
    if start < stop:
        if framing.last_boundary(window.data, start, stop) != stop:
            raise InputError(f"{window.name}: cut off or corrupt: {framing.unfinished}")
        yield window.data, start, stop


def _read_to_boundary(window: Window, framing: Framing, stream: Stream | None, at: int) -> int:
    """Return the first start of a record past `at`, or else the end of the file."""
    step, final = 1 << 14, False
    while (boundary := framing.boundary_after(window.data, at, window.stop, final)) < 0:
        if final:
            return window.stop
        final = stream is None or not window.fill(stream, step)
        step *= 2
    return boundary
