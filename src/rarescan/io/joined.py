"""Several genotype files, read one after another as if they were one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rarescan.errors import InputError
from rarescan.io.block import Block, Sites
from rarescan.io.source import Chunk, GenotypeSource


@dataclass(frozen=True)
class FileChunk(Chunk):
    """A chunk of one of the files."""

    file: int
    chunk: Chunk


class JoinedSource(GenotypeSource):
    def __init__(self, sources: Sequence[GenotypeSource]) -> None:
        self._sources, self.samples = sources, sources[0].samples
        if any(source.samples != self.samples for source in sources):
            raise InputError("the genotype files have different samples")
        self.size = sum(source.size for source in sources)
        self.paths = tuple(path for source in sources for path in source.paths)

    def chunks(self) -> Iterator[Chunk]:
        for file, source in enumerate(self._sources):
            for chunk in source.chunks():
                yield FileChunk(chunk.size, file, chunk)

    def read(self, chunk: Chunk) -> Iterator[Block]:
        assert isinstance(chunk, FileChunk)
        return self._sources[chunk.file].read(chunk.chunk)

    def sites(self, chunk: Chunk) -> Iterator[Sites]:
        assert isinstance(chunk, FileChunk)
        return self._sources[chunk.file].sites(chunk.chunk)
