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
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from isal import isal_zlib

import rarescan
from rarescan.errors import InputError
from rarescan.run.fingerprint import VERSION, Fingerprint
from rarescan.run.totals import Stretch, Totals

logger = logging.getLogger("rarescan")

_MAGIC = b"rarescan checkpoint "
_FIRST_LINE = _MAGIC + b"1\n"
_EXTENDED_FIRST_LINE = _MAGIC + b"2\n"
"""Marks frames from several versions, or of several chunks. 0.2.0 would misread those, and refuses this line."""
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
        self._version = rarescan.__version__
        """The version that wrote the last frame."""
        self._synced = time.monotonic()

    def is_empty(self) -> bool:
        return os.fstat(self._file.fileno()).st_size == 0

    def stored_fingerprint(self) -> Fingerprint | None:
        """Return the fingerprint of the run that left this file, if it finished any chunk."""
        start = self._first_line()
        # A crash of the machine can leave zeros where the last writes should be.
        if start != _EXTENDED_FIRST_LINE and not _FIRST_LINE.startswith(start.rstrip(b"\0")):
            what = "is not a checkpoint"
            if start.startswith(_MAGIC):
                what = "has another checkpoint format, probably that of a newer rarescan"
            raise InputError(f"{self.path} {what}; to start again, use --force without --resume")
        frames = self._frames()
        header, first = next(frames, None), next(frames, None)
        return header[0]["fingerprint"] if header and first else None

    def versions(self) -> list[str]:
        """Return the versions of rarescan that wrote to the file, in turn."""
        is_extended, versions = self._first_line() == _EXTENDED_FIRST_LINE, []
        for entry, *_ in self._frames():
            if version := _version_in(entry):
                versions.append(version)
            if not is_extended:
                break
        return versions

    def start(self, fingerprint: Fingerprint) -> None:
        """Drop what the file holds, and begin a run."""
        self._file.truncate(0)
        self._write(_FIRST_LINE, 0)
        self._end, self._crc = len(_FIRST_LINE), 0
        self._append({"fingerprint": fingerprint}, [])

    def resume(self) -> None:
        """Take up the whole frames, and drop whatever follows them."""
        for entry, _, end, crc in self._frames():
            self._end, self._crc = end, crc
            self._version = _version_in(entry) or self._version
            if "chunk" in entry:
                self._count(entry["size"], Totals.from_json(entry), entry.get("chunks", 1))
        self._file.truncate(self._end)

    def add(self, size: int, pieces: Sequence[bytes], totals: Totals, chunks: int = 1) -> None:
        """Store the next chunks in one frame, so that a kill leaves all of them or none."""
        if totals.hits:
            floor = self.totals.hit_floor
            totals = replace(totals, hits=[hit for hit in totals.hits if hit.neg_log10_p > floor])
        if totals.unwritten and self.totals.unwritten:
            totals = replace(totals, unwritten=totals.unwritten.no_finer_than(self.totals.unwritten))
        lengths = [len(piece) for piece in pieces]
        entry = {"chunk": self.chunks, "size": size, "pieces": lengths, **totals.to_json()}
        # Only now, so that the older version can still finish a run to which this one has added nothing.
        if self._version != rarescan.__version__:
            self._write(_EXTENDED_FIRST_LINE, 0)
            entry["version"] = self._version = rarescan.__version__
        if chunks > 1:
            if self._first_line() != _EXTENDED_FIRST_LINE:
                self._write(_EXTENDED_FIRST_LINE, 0)
            entry["chunks"] = chunks
        self._append(entry, pieces)
        self._count(size, totals, chunks)
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            with naming(self.path):
                os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def pieces(self) -> Iterator[bytes]:
        """Yield every stored piece, in order."""
        last = None
        for entry, data, end, crc in self._frames():
            last, start = (end, crc), 0
            for length in entry.get("pieces", ()):
                yield data[start : start + length]
                start += length
        if last != (self._end, self._crc):
            raise OSError(errno.EIO, "it was damaged during the run", str(self.path))

    def close(self, *, keep: bool) -> None:
        """Release the lock. The name goes first, so that nobody locks a file that is about to go."""
        try:
            if not keep and _is_at(self._file, self.path):
                self.path.unlink()
        finally:
            self._file.close()

    def _count(self, size: int, totals: Totals, chunks: int) -> None:
        self.chunks += chunks
        self.size += size
        stretch = Stretch(self._version, totals.counts["variants.written"])
        self.totals.add(replace(totals, written_by=[stretch]))

    def _first_line(self) -> bytes:
        return os.pread(self._file.fileno(), len(_FIRST_LINE), 0)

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


def _version_in(entry: dict[str, Any]) -> str | None:
    """Return the version that a frame names. It wrote that frame and those up to the next that names one."""
    return entry["fingerprint"].get(VERSION) if "fingerprint" in entry else entry.get("version")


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
