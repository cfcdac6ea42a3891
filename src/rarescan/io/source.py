"""The interface that every genotype format implements."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from rarescan.errors import InputError
from rarescan.io.block import Block, Sites

CHUNK_VARIANTS = 4096
"""Most variants in a chunk by default. It binds when samples are few; otherwise a limit on bytes does."""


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
    """The sum of the sizes of all chunks."""
    paths: tuple[Path, ...]
    """Every file that the genotypes depend on."""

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


def decode_samples(names: list[bytes], path: Path) -> list[str]:
    """Return sample IDs as text, or refuse a list that could not be matched to a table."""
    if not names:
        raise InputError(f"{path}: has no samples")
    try:
        samples = [name.decode() for name in names]
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: sample ID {error.object!r} is not UTF-8 text") from None
    if "" in samples:
        raise InputError(f"{path}: sample {samples.index('') + 1} has an empty ID")
    if len(set(samples)) < len(samples):
        name, times = Counter(samples).most_common(1)[0]
        raise InputError(f"{path}: duplicate sample ID {name!r} appears {times} times")
    return samples
