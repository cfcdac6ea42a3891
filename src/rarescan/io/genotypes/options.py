"""What a user may say about how genotype files are read."""

from dataclasses import dataclass
from pathlib import Path

from rarescan.io.genotypes.id_lists import VariantList
from rarescan.io.genotypes.region import Region


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `open_genotypes`, checked and parsed."""

    region: Region | None = None
    block_size: int | None = None
    build: str | None = None
    hard_calls: bool = False
    min_gq: int = 0
    min_dp: int = 0
    sample_file: Path | None = None
    alt_first: bool = False
    extract: VariantList | None = None
    exclude: VariantList | None = None
