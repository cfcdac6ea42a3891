"""BGZF, the blocked gzip that tabix indexes."""

from rarescan.io.bgzf.reader import (
    END_MARKER,
    HEADER,
    MAX_BLOCK,
    Compressed,
    FileRange,
    Inflater,
    compression_ratio,
    corrupt_block,
    inflate_block,
    is_block,
    last_data_block,
    next_block,
    walk_blocks,
)

__all__ = [
    "END_MARKER",
    "HEADER",
    "MAX_BLOCK",
    "Compressed",
    "FileRange",
    "Inflater",
    "compression_ratio",
    "corrupt_block",
    "inflate_block",
    "is_block",
    "last_data_block",
    "next_block",
    "walk_blocks",
]
