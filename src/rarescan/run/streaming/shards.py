"""Cutting a run into parts that need not know of each other."""

import re
from collections.abc import Iterator
from typing import NamedTuple, Self

from rarescan.errors import InputError
from rarescan.io.genotypes.source import Chunk, GenotypeSource


class Shard(NamedTuple):
    """The chunks that start in the `number`th of `total` equal stretches of the genotypes."""

    number: int
    total: int

    @classmethod
    def parse(cls, text: str) -> Self:
        parts = re.fullmatch(r"\s*([0-9]{1,9})/([0-9]{1,9})\s*", str(text))
        if not parts or not 1 <= int(parts[1]) <= int(parts[2]):
            raise InputError(f"--shard must be I/N with I from 1 to N, as in 1/4, not {text!r}")
        return cls(int(parts[1]), int(parts[2]))

    @property
    def tag(self) -> str:
        """The shard's part of a file name."""
        return f".shard-{self.number}-of-{self.total}"

    def chunks(self, source: GenotypeSource) -> Iterator[Chunk]:
        start = 0
        for chunk in source.chunks():
            owner = min(start * self.total // max(source.size, 1) + 1, self.total)
            if owner > self.number:
                return
            if owner == self.number:
                yield chunk
            start += chunk.size
