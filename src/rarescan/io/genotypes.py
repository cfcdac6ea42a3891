"""Opening a genotype file of any supported format."""

import os
from collections.abc import Sequence
from pathlib import Path

from rarescan.errors import InputError
from rarescan.io import bgzf
from rarescan.io.bcf import MAGIC as BCF_MAGIC
from rarescan.io.bcf import BcfSource
from rarescan.io.bed import MAGIC as BED_MAGIC
from rarescan.io.bed import BedSource
from rarescan.io.joined import JoinedSource
from rarescan.io.region import parse_region
from rarescan.io.source import Chunk, GenotypeSource
from rarescan.io.vcf import VcfSource

__all__ = ["Chunk", "GenotypeSource", "open_genotypes"]


def open_genotypes(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    region: str | None = None,
    block_size: int | None = None,
) -> GenotypeSource:
    """Open a VCF (plain, gzip or BGZF), a BCF, or a PLINK .bed with its .bim and .fam.

    `region` keeps the variants whose POS lies in it, such as `22` or `chr22:100-200`. `block_size` is
    roughly the number of variants in a chunk; by default a chunk is some tens of milliseconds of work.
    Neither changes what is read for a variant.

    Raises `InputError` for whatever can be seen to be wrong without reading the genotypes. Other faults
    raise it from `chunks` or `read`.
    """
    if not isinstance(path, str | os.PathLike):
        sources = [open_genotypes(each, region=region, block_size=block_size) for each in path]
        return sources[0] if len(sources) == 1 else JoinedSource(sources)
    if block_size is not None and block_size < 1:
        raise InputError(f"block size must be at least 1, not {block_size}")
    parsed = None if region is None else parse_region(region)
    file = Path(path).absolute()
    try:
        return _format_of(file)(file, parsed, block_size)
    except OSError as error:
        raise InputError(f"{error.filename or file}: {error.strerror or error}") from None


def _format_of(path: Path) -> type[VcfSource | BcfSource | BedSource]:
    if not path.exists():
        hint = f"; did you mean {path.name}.bed?" if Path(f"{path}.bed").exists() else ""
        raise InputError(f"{path}: no such file{hint}")
    if not path.is_file():
        raise InputError(f"{path}: not a regular file")
    if not (size := path.stat().st_size):
        raise InputError(f"{path}: the file is empty")
    with path.open("rb") as file:
        start = bytearray(file.read(16))
        if start.startswith(b"\x1f\x8b"):
            bgzf.Inflater(bgzf.FileRange(file, 0, size)).readinto(memoryview(start))
        elif path.suffix == ".bed" or start.startswith(BED_MAGIC):
            return BedSource
    if start.startswith(BCF_MAGIC):
        return BcfSource
    if start.removeprefix(b"\xef\xbb\xbf").startswith((b"##", b"#CHROM")):
        return VcfSource
    raise InputError(f"{path}: not a VCF, BCF or PLINK .bed file, to judge by its first bytes")
