"""Narrowing a region to a range of a BGZF file, by its .tbi or .csi index."""

import gzip
import logging
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from rarescan.io import bgzf
from rarescan.io.genotypes.region import Region

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Bin:
    """Records that lie within positions `start` to `end`, between two virtual offsets.

    A virtual offset is a block's offset in the file times 65,536, plus an offset in its inflated data.
    """

    start: int
    end: int
    first_offset: int
    last_offset: int


def indexed_range(path: Path, region: Region, contigs: Mapping[int, str]) -> tuple[int, int] | None:
    """Return two virtual offsets that enclose the region, or None if no index can be trusted.

    `contigs` names the contigs by number, for a BCF's index, which does not.
    """
    for index in (Path(f"{path}.csi"), Path(f"{path}.tbi")):
        if not index.is_file():
            continue
        try:
            bins = _read_bins(gzip.decompress(index.read_bytes()), contigs)
        except (OSError, EOFError, ValueError, KeyError, struct.error, zlib.error):
            logger.warning("%s: ignoring this index, which cannot be read", index)
            continue
        if int(index.stat().st_mtime) < int(path.stat().st_mtime):
            logger.warning("%s: ignoring this index, which is older than its file", index)
        elif not _describes(bins, path):
            logger.warning("%s: ignoring this index, which was made for other data", index)
        else:
            ranges = [_narrow(bins[name], region) for name in bins if region.is_on(name)]
            if not ranges:
                raise region.absent_from(path, bins)
            return min(start for start, _ in ranges), max(stop for _, stop in ranges)
    return None


def _narrow(bins: list[_Bin], region: Region) -> tuple[int, int]:
    # Indexed records are sorted by POS, so those of the region come after every bin that ends before it,
    # and before every bin that starts after it.
    before = (each.last_offset for each in bins if each.end < region.start)
    after = (each.first_offset for each in bins if each.start > max(region.end, 1))
    start = max(before, default=min(each.first_offset for each in bins))
    stop = min(after, default=max(each.last_offset for each in bins))
    return start, max(start, stop)


def _describes(bins: dict[str, list[_Bin]], path: Path) -> bool:
    """Tell whether each contig starts in a block, and the last record ends where the file's data does."""
    if not bins:
        return False
    starts = [min(each.first_offset for each in contig) >> 16 for contig in bins.values()]
    block, within = divmod(max(each.last_offset for contig in bins.values() for each in contig), 1 << 16)
    size = path.stat().st_size
    with path.open("rb") as file:
        last = bgzf.last_data_block(file, size)
        if last is None or not all(bgzf.is_block(file, start) for start in starts):
            return False
    return (block, within) == (last[0], last[2]) or (within == 0 and last[1] <= block <= size)


def _read_bins(data: bytes, contigs: Mapping[int, str]) -> dict[str, list[_Bin]]:
    is_csi = data[:4] == b"CSI\1"
    if is_csi:
        min_shift, depth, n_extra = struct.unpack_from("<3I", data, 4)
        if n_extra:
            contigs = _read_names(data, 16)[0]
        (n_contigs,) = struct.unpack_from("<I", data, 16 + n_extra)
        at = 20 + n_extra
    elif data[:4] == b"TBI\1":
        min_shift, depth = 14, 5
        (n_contigs,) = struct.unpack_from("<I", data, 4)
        contigs, at = _read_names(data, 8)
    else:
        raise ValueError("not an index")
    if min_shift + 3 * depth > 64:
        raise ValueError("bins are too wide")

    bins: dict[str, list[_Bin]] = {}
    bin_header = struct.Struct("<I8xI" if is_csi else "<II")
    for contig in range(n_contigs):
        (n_bins,) = struct.unpack_from("<I", data, at)
        at += 4
        for _ in range(n_bins):
            number, n_chunks = bin_header.unpack_from(data, at)
            offsets = struct.unpack_from(f"<{2 * n_chunks}Q", data, at + bin_header.size)
            at += bin_header.size + 16 * n_chunks
            level = ((7 * number + 1).bit_length() - 1) // 3
            if level <= depth and offsets:  # The bin past the last level holds counts.
                width = 1 << (min_shift + 3 * (depth - level))
                start = (number - (8**level - 1) // 7) * width
                found = _Bin(start + 1, start + width, min(offsets), max(offsets))
                bins.setdefault(contigs[contig], []).append(found)
        if not is_csi:
            at += 4 + 8 * struct.unpack_from("<I", data, at)[0]
    return bins


def _read_names(data: bytes, at: int) -> tuple[dict[int, str], int]:
    (length,) = struct.unpack_from("<I", data, at + 24)
    stop = at + 28 + length
    return dict(enumerate(data[at + 28 : stop].decode().split("\0"))), stop
