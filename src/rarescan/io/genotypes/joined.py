"""Several genotype files, read one after another as if they were one."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Ints, Singles
from rarescan.errors import InputError
from rarescan.io.genotypes.block import UNKNOWN_SEX, Block, Sites
from rarescan.io.genotypes.builder import dense_rows, rebuilt
from rarescan.io.genotypes.dense import NO_CALL
from rarescan.io.genotypes.region import ContigAbsent
from rarescan.io.genotypes.source import Chunk, GenotypeSource
from rarescan.io.tables.names import examples

logger = logging.getLogger("rarescan")


@dataclass(frozen=True)
class FileChunk(Chunk):
    """A chunk of one of the files."""

    file: int
    chunk: Chunk


class JoinedSource(GenotypeSource):
    """The samples are the first file's, then those new in later ones. Where a file lacks one, it is missing.

    Files for X and Y often have fewer samples than the rest. The files numbered in `idle` add their samples
    and no variant, so that a region changes no result.
    """

    def __init__(self, sources: Sequence[GenotypeSource], idle: Sequence[int]) -> None:
        first = sources[0]
        self._sources, self._read = sources, [file for file in range(len(sources)) if file not in idle]
        self.size = sum(sources[file].size for file in self._read)
        self.paths = tuple(dict.fromkeys(path for source in sources for path in source.paths))
        self.name = f"{first.name} and {len(sources) - 1} more"
        self.piped = any(source.piped for source in sources)
        self.chunk_variants = max(source.chunk_variants or 0 for source in sources) or None
        builds = {source.build: source.name for source in sources if source.build}
        if len(builds) > 1:
            raise InputError(" but ".join(f"{name} is on {build}" for build, name in builds.items()))
        self.build = next(iter(builds), None)

        self.samples = first.samples
        self._places: dict[int, Ints] = {}
        if any(source.samples != first.samples for source in sources):
            self._unite_samples()
        self.recorded_sexes = self._unite_sexes()

    def _unite_samples(self) -> None:
        place: dict[str, int] = {}
        for source in self._sources:
            if place and place.keys().isdisjoint(source.samples):
                raise InputError(
                    f"{source.name} shares no sample with the files before it: it has {examples(source.samples)} "
                    f"and they have {examples(self._sources[0].samples)}; "
                    "several files must divide the variants, not the samples"
                )
            for sample in source.samples:
                place.setdefault(sample, len(place))
        self.samples = list(place)
        for file, source in enumerate(self._sources):
            if source.samples != self.samples:
                self._places[file] = np.array([place[sample] for sample in source.samples])
            if lacking := len(place) - len(source.samples):
                logger.warning(
                    "%s lacks %s of the %s samples; their calls in it are missing",
                    source.name,
                    f"{lacking:,}",
                    f"{len(place):,}",
                )

    def _unite_sexes(self) -> bytes | None:
        sexes = np.full(len(self.samples), UNKNOWN_SEX, np.uint8)
        for file, source in enumerate(self._sources):
            if source.recorded_sexes is not None:
                places = self._places.get(file, slice(None))
                known, recorded = sexes[places], np.frombuffer(source.recorded_sexes, np.uint8)
                sexes[places] = np.where(known == UNKNOWN_SEX, recorded, known)
        return sexes.tobytes() if sexes.any() else None

    def chunks(self) -> Iterator[Chunk]:
        n_absent = 0
        for file in self._read:
            try:
                for chunk in self._sources[file].chunks():
                    yield FileChunk(chunk.size, file, chunk)
            except ContigAbsent:  # A pipe knows only at its end.
                if (n_absent := n_absent + 1) == len(self._read):
                    raise

    def read(self, chunk: Chunk) -> Iterator[Block]:
        assert isinstance(chunk, FileChunk)
        for block in self._sources[chunk.file].read(chunk.chunk):
            if chunk.file in self._places:
                yield from rebuilt(block, self._placed(block, self._places[chunk.file]), len(self.samples))
            else:
                yield block

    def sites(self, chunk: Chunk) -> Iterator[Sites]:
        assert isinstance(chunk, FileChunk)
        return self._sources[chunk.file].sites(chunk.chunk)

    def _placed(self, block: Block, places: Ints) -> Iterator[Singles]:
        placed = np.full(len(self.samples), NO_CALL, np.float32)
        for values in dense_rows(block, len(places)):
            placed[places] = values
            yield placed

    def close(self) -> None:
        for source in self._sources:
            source.close()
