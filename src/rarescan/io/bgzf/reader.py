"""Reading gzip, and finding one's way in BGZF: gzip in independent members, or blocks, of up to 64 KB."""

import os
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO, Protocol

from zlib_ng import zlib_ng

from rarescan.errors import InputError

END_MARKER = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
MAX_BLOCK = 1 << 16

HEADER = re.compile(rb"\x1f\x8b\x08\x04.{6}\x06\x00BC\x02\x00..", re.DOTALL)
_HEADER_SIZE = 18


class Compressed(Protocol):
    """A stream that can say where it is."""

    name: str
    at: int

    def readinto(self, buffer: memoryview) -> int: ...

    def read(self, size: int) -> bytes: ...


class FileRange:
    """Bytes `start:stop` of an open file, as a stream."""

    def __init__(self, file: BinaryIO, start: int, stop: int) -> None:
        self.file, self.start, self.at, self.stop = file, start, start, stop
        self.name = str(file.name)

    def readinto(self, buffer: memoryview) -> int:
        """Fill the buffer, or as much of it as the range allows."""
        wanted = buffer[: max(self.stop - self.at, 0)]
        self.file.seek(self.at)
        if self.file.readinto(wanted) < len(wanted):  # type: ignore[attr-defined]
            raise InputError(f"{self.file.name}: cut off before byte {self.stop:,} while it was being read")
        self.at += len(wanted)
        return len(wanted)

    def read(self, size: int) -> bytes:
        """Return the next bytes, up to `size` of them."""
        buffer = memoryview(bytearray(size))
        return bytes(buffer[: self.readinto(buffer)])


class Inflater:
    """The contents of the gzip members in a stream, as a stream, with their checksums verified."""

    def __init__(self, compressed: Compressed) -> None:
        self._compressed = compressed
        # Unlike the public wrapper around it, this class inflates straight into the caller's buffer. It
        # releases the GIL once for the whole buffer, where `decompress` would for each BGZF block.
        self._reader = zlib_ng._GzipReader(compressed, MAX_BLOCK)  # type: ignore[arg-type]

    def readinto(self, buffer: memoryview) -> int:
        """Fill the buffer, or as much of it as the range allows."""
        try:
            return self._reader.readinto(buffer)
        except (EOFError, zlib_ng.error, OSError) as error:  # type: ignore[misc]
            if isinstance(error, OSError) and error.errno:
                raise
            raise self._explain(error) from None

    def _explain(self, error: Exception) -> InputError:
        compressed = self._compressed
        path, at = compressed.name, compressed.at
        in_mid_file = isinstance(compressed, FileRange) and at < os.fstat(compressed.file.fileno()).st_size
        if isinstance(error, EOFError) and not in_mid_file:
            return InputError(f"{path}: cut off at byte {at:,}, in the middle of the gzip data")
        return InputError(f"{path}: corrupt gzip data in the 64 KB before byte {at:,} ({error})")


def inflate_block(file: BinaryIO, start: int, stop: int) -> bytes:
    """Return the data of one block, with its checksum verified."""
    inflater = zlib_ng.decompressobj(wbits=31)
    try:
        data = inflater.decompress(os.pread(file.fileno(), stop - start, start), MAX_BLOCK + 1)
    except zlib_ng.error:  # type: ignore[misc]
        raise corrupt_block(file, start) from None
    if not inflater.eof or inflater.unused_data:
        raise corrupt_block(file, start)
    return data


def corrupt_block(file: BinaryIO, offset: int) -> InputError:
    return InputError(f"{file.name}: corrupt gzip data in the BGZF block at byte {offset:,}")


def is_block(file: BinaryIO, offset: int) -> bool:
    """Tell whether a BGZF block starts at an offset."""
    file.seek(offset)
    return HEADER.match(file.read(_HEADER_SIZE)) is not None


def next_block(file: BinaryIO, offset: int, file_size: int) -> int:
    """Return where the first block at or after an offset starts, or the size of the file.

    The header has 80 fixed bits, so a chance match is not to be expected. One would not pass unnoticed:
    the range that ends there would fail to inflate.
    """
    step = 4096
    while offset < file_size:
        file.seek(offset)
        if match := HEADER.search(file.read(step + _HEADER_SIZE)):
            return offset + match.start()
        offset += step
        step = MAX_BLOCK
    return file_size


def walk_blocks(file: BinaryIO, offset: int) -> Iterator[tuple[int, int, int]]:
    """Yield the start, stop and inflated size of each block from one on, for as long as they are whole."""
    header = os.pread(file.fileno(), _HEADER_SIZE, offset)
    while HEADER.match(header):
        stop = offset + max(struct.unpack_from("<H", header, 16)[0] + 1, len(END_MARKER))
        # One small read gives this block's size and the next one's header.
        if len(joint := os.pread(file.fileno(), 4 + _HEADER_SIZE, stop - 4)) < 4:
            return
        yield offset, stop, int.from_bytes(joint[:4], "little")
        offset, header = stop, joint[4:]


def last_data_block(file: BinaryIO, file_size: int) -> tuple[int, int, int] | None:
    """Check the end marker, and return the last block that is not empty as `walk_blocks` would."""
    file.seek(max(file_size - len(END_MARKER), 0))
    if file.read() != END_MARKER:
        raise InputError(f"{file.name}: cut off at byte {file_size:,}: the BGZF end marker is missing")
    start = next_block(file, max(file_size - MAX_BLOCK - 1024, 0), file_size)
    return max((block for block in walk_blocks(file, start) if block[2]), default=None)


def compression_ratio(file: BinaryIO, start: int, stop: int) -> float:
    """Estimate inflated over compressed bytes from short runs of blocks spread over a range."""
    n_probes = 32
    ratios = []
    for probe in range(n_probes):
        first = next_block(file, start + (stop - start) * probe // n_probes, stop)
        run = [block for _, block in zip(range(8), walk_blocks(file, first), strict=False)]
        if run:
            ratios.append(sum(block[2] for block in run) / (run[-1][1] - first))
    return max(sum(ratios) / max(len(ratios), 1), 1.0)
