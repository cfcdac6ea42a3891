"""Compression to BGZF, the blocked gzip that tabix indexes (SAM specification, section 4.1)."""

import struct

import numpy as np
from isal import isal_zlib

from rarescan.array_types import Bytes

BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
"""The empty block that ends a whole file."""

_BLOCK_HEADER = BGZF_END[:16]
_FRAME_BYTES = 26
_MAX_BLOCK_BYTES = 65536
_INPUT_BYTES = 65280


def compress_bgzf(data: bytes | bytearray | memoryview | Bytes, level: int = 3) -> bytes:
    """Return `data` as whole BGZF blocks, with the GIL released while they are compressed.

    Any number of such pieces followed by `BGZF_END` make a file. `level` runs from 0 to 3. Only levels 0
    and 3 always give the same bytes: at 1 and 2, ISA-L now and then encodes a block differently on another
    thread or in another process.
    """
    view = memoryview(np.frombuffer(data, np.uint8).data)
    starts = range(0, len(view), _INPUT_BYTES)
    return b"".join(_block(view[start : start + _INPUT_BYTES], level) for start in starts)


def _block(data: memoryview, level: int) -> bytes:
    deflated = isal_zlib.compress(data, level, wbits=-15)
    if len(deflated) + _FRAME_BYTES > _MAX_BLOCK_BYTES:
        # Incompressible input can outgrow a block; deflate's stored form always fits.
        deflated = struct.pack("<BHH", 1, len(data), len(data) ^ 0xFFFF) + data
    size = struct.pack("<H", len(deflated) + _FRAME_BYTES - 1)
    return b"".join((_BLOCK_HEADER, size, deflated, struct.pack("<II", isal_zlib.crc32(data), len(data))))
