"""Genotypes that come through standard input or a named pipe."""

import sys
from pathlib import Path
from typing import BinaryIO

from rarescan.errors import InputError
from rarescan.io import bgzf

STANDARD_INPUT = Path("standard input")


class Pipe:
    """A stream that can be read to its end only once, but can go back to its start until then."""

    def __init__(self, path: Path) -> None:
        self.name, self.at = str(path), 0
        if path == STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("the genotypes are to come from standard input, but nothing is piped to it")
        self._file: BinaryIO = sys.stdin.buffer if path == STANDARD_INPUT else path.open("rb")
        self._owned = path != STANDARD_INPUT
        self._start, self._end, self._recording = bytearray(), b"", True

    def rewind(self, *, last_time: bool = False) -> "Pipe":
        if not self._recording:
            raise InputError(f"{self.name}: a pipe can be read only once; give a file instead")
        self.at, self._recording = 0, not last_time
        return self

    def read(self, size: int) -> bytes:
        if self.at < len(self._start):
            data = bytes(self._start[self.at : self.at + size])
        else:
            data = self._file.read(size)
            if self._recording:
                self._start += data
            self._end = (self._end + data[-len(bgzf.END_MARKER) :])[-len(bgzf.END_MARKER) :]
        self.at += len(data)
        return data

    def readinto(self, buffer: memoryview) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def check_end(self) -> None:
        """Refuse BGZF that stopped between two blocks, as it does when the program before us fails."""
        if bgzf.HEADER.match(self._start) and self._end != bgzf.END_MARKER:
            raise InputError(f"{self.name}: cut off at byte {self.at:,}: the BGZF end marker is missing")

    def close(self) -> None:
        if self._owned:
            self._file.close()
