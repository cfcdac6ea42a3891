"""One trait's finished chunks, in a file that only grows. docs/clusters.md gives the format."""

import errno
import fcntl
import json
import logging
import os
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from isal import isal_zlib

from rarescan.errors import InputError
from rarescan.run.fingerprint import Fingerprint
from rarescan.run.totals import Totals

logger = logging.getLogger("rarescan")

_MAGIC = b"rarescan checkpoint "
_FIRST_LINE = _MAGIC + b"1\n"
_FRAME = struct.Struct("<QQI")
_SYNC_SECONDS = 30
"""The kernel has every chunk at once. This bounds what is lost if the machine itself goes down."""


class Checkpoint:
    """Opening it takes a lock, which also guards the trait's result files and ends with the process."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.chunks = self.size = 0
        """How many chunks it holds, and the sum of their sizes."""
        self.totals = Totals()
        self._file = _open_locked(path)
        self._end = self._crc = 0
        self._synced = time.monotonic()

    def is_empty(self) -> bool:
        return os.fstat(self._file.fileno()).st_size == 0

    def stored_fingerprint(self) -> Fingerprint | None:
        """Return the fingerprint of the run that left this file, if it finished any chunk."""
        start = os.pread(self._file.fileno(), len(_FIRST_LINE), 0)
        # A crash of the machine can leave zeros where the last writes should be.
        if not _FIRST_LINE.startswith(start.rstrip(b"\0")):
            what = "has another checkpoint format" if start.startswith(_MAGIC) else "is not a checkpoint"
            raise InputError(f"{self.path} {what}; to start again, use --force without --resume")
        frames = self._frames()
        header, first = next(frames, None), next(frames, None)
        return header[0]["fingerprint"] if header and first else None

    def start(self, fingerprint: Fingerprint) -> None:
        """Drop what the file holds, and begin a run."""
        self._file.truncate(0)
        self._write(_FIRST_LINE, 0)
        self._end, self._crc = len(_FIRST_LINE), 0
        self._append({"fingerprint": fingerprint}, [])

    def resume(self) -> None:
        """Take up the whole frames, and drop whatever follows them."""
        for entry, _, self._end, self._crc in self._frames():  # noqa: B020
            if "chunk" in entry:
                self._count(entry["size"], Totals.from_json(entry))
        self._file.truncate(self._end)

    def add(self, size: int, pieces: Sequence[bytes], totals: Totals) -> None:
        """Store the next chunk."""
        totals = self.totals.news_in(totals)
        lengths = [len(piece) for piece in pieces]
        self._append({"chunk": self.chunks, "size": size, "pieces": lengths, **totals.to_json()}, pieces)
        self._count(size, totals)
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            with naming(self.path):
                os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def pieces(self) -> Iterator[bytes]:
        """Yield every stored piece, in order."""
        last = None
        for entry, data, *last in self._frames():  # noqa: B007
            start = 0
            for length in entry.get("pieces", ()):
                yield data[start : start + length]
                start += length
        if last != [self._end, self._crc]:
            raise OSError(errno.EIO, "it was damaged during the run", str(self.path))

    def close(self, *, keep: bool) -> None:
        """Release the lock. The name goes first, so that nobody locks a file that is about to go."""
        try:
            if not keep and _is_at(self._file, self.path):
                self.path.unlink()
        finally:
            self._file.close()

    def _count(self, size: int, totals: Totals) -> None:
        self.chunks += 1
        self.size += size
        self.totals.add(totals)

    def _append(self, entry: dict[str, Any], pieces: Sequence[bytes]) -> None:
        text = json.dumps(entry, separators=(",", ":")).encode()
        body = b"".join([text, *pieces])
        # Each checksum continues the last, so a frame is valid only after the frames that it followed.
        crc = isal_zlib.crc32(body, self._crc)
        self._write(_FRAME.pack(len(text), len(body) - len(text), crc) + body, self._end)
        self._end, self._crc = self._end + _FRAME.size + len(body), crc

    def _write(self, data: bytes, offset: int) -> None:
        done = 0
        with naming(self.path):
            while done < len(data):
                done += os.pwrite(self._file.fileno(), memoryview(data)[done:], offset + done)

    def _frames(self) -> Iterator[tuple[dict[str, Any], bytes, int, int]]:
        """Yield the entry, data, end and checksum of each frame, up to the first that is not whole."""
        descriptor, end, crc = self._file.fileno(), len(_FIRST_LINE), 0
        size = os.fstat(descriptor).st_size
        while len(head := os.pread(descriptor, _FRAME.size, end)) == _FRAME.size:
            text_length, data_length, stored_crc = _FRAME.unpack(head)
            start, end = end + _FRAME.size, end + _FRAME.size + text_length + data_length
            if not text_length or end > size:
                return
            body = os.pread(descriptor, end - start, start)
            if (crc := isal_zlib.crc32(body, crc)) != stored_crc:
                return
            yield json.loads(body[:text_length]), body[text_length:], end, crc


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Name the file in an error from a write, such as a full disk."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def _open_locked(path: Path) -> BinaryIO:
    while True:
        file = open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0)  # noqa: SIM115
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            file.close()
            raise InputError(
                f"{path} is in use by another run; wait for it to end, or choose another --out"
            ) from None
        except OSError as error:
            logger.warning("cannot lock %s (%s); start no other run on it", path, error.strerror)
        # The last holder may have removed the file between our opening and our locking it.
        if _is_at(file, path):
            return file
        file.close()


def _is_at(file: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False
