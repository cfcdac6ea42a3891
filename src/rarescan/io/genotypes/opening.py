"""Opening genotype files of any supported format, and matrices."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import cast

from rarescan.errors import InputError
from rarescan.io import bgzf
from rarescan.io.genotypes.annotated import AnnotatedSource
from rarescan.io.genotypes.bcf.reader import MAGIC as BCF_MAGIC
from rarescan.io.genotypes.bcf.reader import BcfSource
from rarescan.io.genotypes.bed.reader import MAGIC as BED_MAGIC
from rarescan.io.genotypes.bed.reader import BedSource
from rarescan.io.genotypes.id_lists import IdList, VariantList
from rarescan.io.genotypes.joined import JoinedSource
from rarescan.io.genotypes.matrix.genotype_matrix import GenotypeMatrix
from rarescan.io.genotypes.matrix.reader import MatrixSource
from rarescan.io.genotypes.options import ReadOptions
from rarescan.io.genotypes.pipe import STANDARD_INPUT, Pipe
from rarescan.io.genotypes.ploidy import parse_build
from rarescan.io.genotypes.region import ContigAbsent, parse_region
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.genotypes.vcf.reader import VcfSource
from rarescan.keywords import public

logger = logging.getLogger("rarescan")

GenotypePart = str | os.PathLike[str] | GenotypeMatrix
Genotypes = GenotypePart | Sequence[GenotypePart]
"""One file or matrix, or several that are read in turn. `-` is standard input."""

_START_BYTES = 20
_BINARY_SUFFIXES = (".bed", ".pgen", ".bgen")


@public()
def open_genotypes(
    path: Genotypes,
    *,
    region: str | None = None,
    block_size: int | None = None,
    build: str | None = None,
    hard_calls: bool = False,
    min_gq: int = 0,
    min_dp: int = 0,
    sample_file: str | os.PathLike[str] | None = None,
    alt_first: bool = False,
    extract: IdList | None = None,
    exclude: IdList | None = None,
) -> AnnotatedSource:
    """Open genotypes of any format as one source of blocks. See docs/readers.md.

    Parameters
    ----------
    path
        A VCF (plain, gzip or BGZF), BCF, BED, PGEN or BGEN file, a list of files, or a `GenotypeMatrix`.
    region
        Only the variants whose POS lies here, such as "22" or "chr22:100-200".
    block_size
        Roughly the number of variants in a chunk. By default a chunk is some tens of milliseconds of work.
        Neither this nor `region` changes what is read for a variant.
    build : {"GRCh37", "GRCh38", "none"}
        Places the pseudoautosomal regions of X.
    hard_calls
        Use genotypes even where the file has dosages.
    min_gq, min_dp
        Make calls with a lower GQ or DP missing.
    sample_file
        The .sample of a BGEN file, if it has another name.
    alt_first
        The first allele of a BGEN variant is ALT, not REF.
    extract, exclude
        Variants to keep or to leave out, by ID or CHROM:POS:REF:ALT: a file or a list.

    Returns
    -------
    GenotypeSource
        A context manager with `samples`, `chunks()` and `read(chunk)`.

    Raises
    ------
    InputError
        For whatever can be seen to be wrong without reading the genotypes. Other faults raise it from `chunks`
        or `read`.

    Examples
    --------
    >>> import rarescan
    >>> with rarescan.open_genotypes("cohort.vcf.gz", region="22") as source:
    ...     variants = sum(len(block) for chunk in source.chunks() for block in source.read(chunk))
    """
    if block_size is not None and block_size < 1:
        raise InputError(f"block size must be at least 1, not {block_size}")
    for flag, least in (("--min-gq", min_gq), ("--min-dp", min_dp)):
        if not isinstance(least, Integral) or not 0 <= least < 2**31:
            raise InputError(f"{flag} must be a whole number from 0 up, not {least!r}")
    options = ReadOptions(
        region=None if region is None else parse_region(region),
        block_size=block_size,
        build=None if build is None else parse_build(build),
        hard_calls=bool(hard_calls),
        min_gq=min_gq,
        min_dp=min_dp,
        sample_file=None if sample_file is None else Path(sample_file).absolute(),
        alt_first=alt_first,
        extract=None if extract is None else VariantList.read(extract),
        exclude=None if exclude is None else VariantList.read(exclude),
    )
    parts = _distinct_parts(genotype_parts(path))
    try:
        source = _open_part(parts[0], options) if len(parts) == 1 else _open_parts(parts, options)
    except OSError as error:
        raise InputError(f"{error.filename or parts[0]}: {error.strerror or error}") from None
    if options.build and source.build and options.build not in (source.build, "none"):
        raise InputError(
            f"--build is {options.build}, but the header of {source.name} gives X its {source.build} length"
        )
    return AnnotatedSource(source, options)


def genotype_parts(genotypes: Genotypes) -> list[GenotypePart]:
    """Return the files and matrices that were given, and refuse anything else, such as a bare array."""
    given: list[object] = [genotypes]
    # A list of file names may well be a NumPy array or a Series.
    is_list = isinstance(genotypes, Iterable) and getattr(genotypes, "ndim", 1) == 1
    if is_list and not isinstance(genotypes, str | bytes):
        given = list(cast(Iterable[object], genotypes))
    parts = [part for part in given if isinstance(part, str | os.PathLike | GenotypeMatrix)]
    if len(parts) < len(given):
        raise InputError(
            f"genotypes must be a file, a GenotypeMatrix or a list of them, not this {type(genotypes).__name__}; "
            "wrap an array as rarescan.GenotypeMatrix(matrix, samples=ids, variants=table)"
        )
    return parts


def matrix_digests(genotypes: Genotypes) -> list[str]:
    """Identify each matrix by its place among the parts, and by its content."""
    parts = enumerate(genotype_parts(genotypes))
    return [f"matrix {place}:{part._digest()}" for place, part in parts if isinstance(part, GenotypeMatrix)]


def has_matrix(genotypes: Genotypes) -> bool:
    return any(isinstance(part, GenotypeMatrix) for part in genotype_parts(genotypes))


def _distinct_parts(given: list[GenotypePart]) -> list[Path | GenotypeMatrix]:
    if not given:
        raise InputError("no genotype file is named")
    parts = [part if isinstance(part, GenotypeMatrix) else _absolute(part) for part in given]
    seen = set()
    for part in parts:
        identity = part if isinstance(part, GenotypeMatrix) else os.path.realpath(part)
        if identity in seen:
            raise InputError(f"{part}: named twice among the genotype files")
        seen.add(identity)
    return parts


def _absolute(name: str | os.PathLike[str]) -> Path:
    return STANDARD_INPUT if os.fspath(name) == "-" else Path(name).absolute()


def _open_parts(parts: list[Path | GenotypeMatrix], options: ReadOptions) -> JoinedSource:
    sources: list[GenotypeSource] = []
    idle = []
    contigs: list[str] = []
    for part in parts:
        try:
            source = _open_part(part, options)
        except ContigAbsent as absent:
            idle.append(len(sources))
            contigs += absent.contigs
            source = _open_part(part, replace(options, region=None))
        if sources and source.samples == sources[0].samples:
            source.samples = sources[0].samples  # One list for all: it may take a hundred megabytes.
        sources.append(source)
    if options.region and len(idle) == len(parts):
        raise options.region.absent_from(f"{parts[0]} and {len(parts) - 1} more", contigs)
    return JoinedSource(sources, idle)


def _open_part(part: Path | GenotypeMatrix, options: ReadOptions) -> GenotypeSource:
    if isinstance(part, Path):
        return _open_file(part, options)
    if options.alt_first or options.sample_file:
        logger.warning("a GenotypeMatrix counts ALT: --alt-first and --sample-file apply only to BGEN")
    if options.min_gq or options.min_dp:
        raise InputError("a GenotypeMatrix holds no GQ or DP for --min-gq and --min-dp to filter on")
    return MatrixSource(part, options)


def _open_file(path: Path, options: ReadOptions) -> GenotypeSource:
    pipe = Pipe(path) if path == STANDARD_INPUT or path.is_fifo() or path.is_socket() else None
    form = _format_of(path, pipe)
    if form != "BGEN" and (options.alt_first or options.sample_file):
        logger.warning("%s: --alt-first and --sample-file apply only to BGEN", path)
    if form in ("VCF", "BCF"):
        return (VcfSource if form == "VCF" else BcfSource)(path, options, pipe)
    if pipe:
        raise InputError(f"{path}: only VCF and BCF can come through a pipe, and this is {form}")
    if options.min_gq or options.min_dp:
        raise InputError(f"{path}: {form} holds no GQ or DP for --min-gq and --min-dp to filter on")
    if form == "PGEN":
        from rarescan.io.genotypes.pgen.reader import PgenSource

        return PgenSource(path, options)
    if form == "BGEN":
        from rarescan.io.genotypes.bgen.reader import BgenSource

        return BgenSource(path, options)
    return BedSource(path, options)


def _format_of(path: Path, pipe: Pipe | None) -> str:
    start = _first_bytes(path, pipe)
    if not start:
        raise InputError(f"{path}: the file is empty")
    if start.startswith(BCF_MAGIC):
        return "BCF"
    if start.removeprefix(b"\xef\xbb\xbf").startswith((b"##", b"#CHROM")) and path.suffix != ".pvar":
        return "VCF"
    if path.suffix in _BINARY_SUFFIXES:
        return path.suffix[1:].upper()
    if start.startswith(BED_MAGIC[:2]):
        return "BED" if start.startswith(BED_MAGIC) else "PGEN"
    if start[16:] == b"bgen":
        return "BGEN"
    hint = _hint(path.with_suffix(""))
    raise InputError(f"{path}: not a VCF, BCF, PLINK or BGEN file, to judge by its first bytes{hint}")


def _first_bytes(path: Path, pipe: Pipe | None) -> bytes:
    """Return the start of the data, inflated if it is gzip."""
    if pipe:
        start = pipe.read(_START_BYTES)
        return _inflated_start(pipe.rewind()) if start.startswith(b"\x1f\x8b") else start
    if not path.exists():
        raise InputError(f"{path}: no such file{_hint(path)}")
    if not path.is_file():
        raise InputError(f"{path}: not a regular file")
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
        is_gzip = start.startswith(b"\x1f\x8b") and start[16:] != b"bgen"
        return _inflated_start(bgzf.FileRange(file, 0, path.stat().st_size)) if is_gzip else start


def _inflated_start(compressed: bgzf.Compressed) -> bytes:
    start = memoryview(bytearray(_START_BYTES))
    return bytes(start[: bgzf.Inflater(compressed).readinto(start)])


def _hint(prefix: Path) -> str:
    names = [f"{prefix.name}{suffix}" for suffix in _BINARY_SUFFIXES if Path(f"{prefix}{suffix}").exists()]
    return f"; did you mean {names[0]}?" if names else ""
