"""Narrowing a region to a range of a BGEN file, by its .bgi index."""

import logging
import sqlite3
from contextlib import closing
from pathlib import Path

from rarescan.io.genotypes.region import Region

logger = logging.getLogger(__name__)

_END = "MAX(file_start_position + size_in_bytes)"


def indexed_range(path: Path, region: Region, n_variants: int) -> tuple[int, int] | None:
    """Return the offsets that enclose the region's variants, or None if no index can be trusted."""
    index = Path(f"{path}.bgi")
    if not index.is_file():
        return None
    try:
        with closing(sqlite3.connect(f"{index.as_uri()}?mode=ro", uri=True)) as database:
            if not _describes(database, path, n_variants):
                logger.warning("%s: ignoring this index, which was made for other data", index)
                return None
            contigs = [str(name) for (name,) in database.execute("SELECT DISTINCT chromosome FROM Variant")]
            if not any(map(region.is_on, contigs)):
                raise region.absent_from(path, contigs)
            query = (
                f"SELECT MIN(file_start_position), {_END} FROM Variant "
                "WHERE chromosome = ? AND position BETWEEN ? AND ?"
            )
            spans = [
                database.execute(query, (name, region.start, region.end)).fetchone()
                for name in filter(region.is_on, contigs)
            ]
            offsets = [int(offset) for span in spans for offset in span if offset is not None]
    except sqlite3.Error:
        logger.warning("%s: ignoring this index, which cannot be read", index)
        return None
    return min(offsets, default=0), max(offsets, default=0)


def _describes(database: sqlite3.Connection, path: Path, n_variants: int) -> bool:
    size = path.stat().st_size
    has_metadata = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'Metadata'").fetchone()
    made_for = (
        has_metadata and database.execute("SELECT file_size, first_1000_bytes FROM Metadata").fetchone()
    )
    if made_for and made_for[0] and isinstance(made_for[1], bytes):
        with path.open("rb") as file:
            return made_for == (size, file.read(len(made_for[1])))
    return database.execute(f"SELECT COUNT(*), {_END} FROM Variant").fetchone() == (n_variants, size)
