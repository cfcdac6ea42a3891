"""The interface that every genotype format implements."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from rarescan.errors import InputError
from rarescan.io.genotypes.block import Block, Sites
from rarescan.io.genotypes.limits import MAX_SAMPLES

CHUNK_VARIANTS = 4096
"""The most variants in a chunk, by default. With many samples, a limit on bytes makes chunks smaller."""


@dataclass(frozen=True)
class Chunk:
    """A picklable piece of a file that can be read apart from all others. It may hold no variant."""

    size: int
    """Its share of `GenotypeSource.size`."""


class GenotypeSource(ABC):
    """Genotypes on disk. A source holds no open file, so it pickles, and any thread may read from it."""

    samples: list[str]
    """IIDs in file order, all different."""
    size: int
    """The sum of the sizes of all chunks. Those of a pipe have the size 0."""
    paths: tuple[Path, ...]
    """Every file that the genotypes depend on. A matrix has none."""
    name: str
    """What messages call the genotypes."""
    piped: bool = False
    """Whether `chunks` can be called only once, and only in the process that opened the source."""
    chunk_variants: int | None = None
    """About how many variants a full chunk holds. None if chunks must be tested one at a time."""
    build: str | None = None
    """The genome build, if the user or a header says it."""
    recorded_sexes: bytes | None = None
    """`MALE`, `FEMALE` or `UNKNOWN_SEX` for each sample, if a sample file has such a column."""

    @property
    def short_name(self) -> str:
        """The first file's name without its folder, or else `name`."""
        return self.paths[0].name if self.paths else self.name

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """Cut the file up, lazily, in file order and the same way each time."""

    @abstractmethod
    def read(self, chunk: Chunk) -> Iterator[Block]:
        """Yield the variants of one chunk, in blocks that are never empty and of bounded memory."""

    def sites(self, chunk: Chunk) -> Iterator[Sites]:
        """Yield the names of the rows that `read` yields. A format that keeps them apart does so faster."""
        return (block.sites for block in self.read(chunk))

    def blocks(self) -> Iterator[Block]:
        """Yield all variants, on the calling thread."""
        for chunk in self.chunks():
            yield from self.read(chunk)

    def close(self) -> None:  # noqa: B027
        """Release what the source holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def check_sample_count(count: int, path: Path) -> None:
    if count > MAX_SAMPLES:
        raise InputError(f"{path}: has more samples than the limit of {MAX_SAMPLES:,}")


def decode_samples(names: list[bytes], path: Path) -> list[str]:
    """Return sample IDs as text, or refuse a list that could not be matched to a table."""
    check_sample_count(len(names), path)
    if not names:
        raise InputError(f"{path}: has no samples")
    try:
        samples = list(map(bytes.decode, names))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: sample ID {error.object!r} is not UTF-8 text") from None
    return _distinct(samples, path)


def decode_sample_lines(lines: bytes, path: Path) -> list[str]:
    """Like `decode_samples`, for IDs that each end in a newline."""
    check_sample_count(lines.count(b"\n"), path)
    with suppress(UnicodeDecodeError):
        if lines:
            return _distinct(lines[:-1].decode().split("\n"), path)
    return decode_samples(lines.split(), path)  # It says what is wrong.


def _distinct(samples: list[str], path: Path) -> list[str]:
    if "" in samples:
        raise InputError(f"{path}: sample {samples.index('') + 1} has an empty ID")
    if len(set(samples)) < len(samples):
        name, times = Counter(samples).most_common(1)[0]
        raise InputError(f"{path}: duplicate sample ID {name!r} appears {times} times")
    return samples
