"""Which chunks make a task.

A tester has a fixed cost for each block. Many traits pay it many times, so their chunks are taken in groups.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from rarescan.io.genotypes.source import Chunk
from rarescan.run.result import FEW_TRAITS

GROUP_VARIANTS = 10_000
"""The most variants in a group of chunks, and in a block that is joined from theirs."""

_GROUP_CHUNKS = 16
"""A chunk of few variants has many samples. More such chunks than this would not fit in one block."""
_TASKS_TO_FOLLOW = 8
"""Groups shrink towards the end, so that each leaves work for this many of its size and threads end together."""


class Task(NamedTuple):
    chunks: tuple[Chunk, ...]
    """Consecutive."""
    hit_floors: Mapping[str, float]
    """The -log10(p) that a top hit must exceed, for each trait that still lacks the chunks.

    A killed run may have stored them for some traits only.
    """

    @property
    def size(self) -> int:
        return sum(chunk.size for chunk in self.chunks)

    def weight(self) -> int:
        """Return how many full chunks' rows its outcome may hold."""
        return min(len(self.chunks), 2)


def grouped(tasks: Iterable[Task], chunk_variants: int | None, size: int) -> Iterator[Task]:
    """Join consecutive tasks for the same many traits. `size` is the sum of the tasks' sizes."""
    most_chunks = min(GROUP_VARIANTS // chunk_variants, _GROUP_CHUNKS) if chunk_variants else 1
    group: Task | None = None
    for task in tasks:
        if group and group.hit_floors.keys() == task.hit_floors.keys():
            task = Task(group.chunks + task.chunks, task.hit_floors)
        elif group:
            size -= group.size
            yield group
        with_next = task.size + task.chunks[-1].size
        may_grow = len(task.chunks) < most_chunks and with_next * _TASKS_TO_FOLLOW <= size - with_next
        if may_grow and len(task.hit_floors) > FEW_TRAITS:
            group = task
        else:
            group, size = None, size - task.size
            yield task
    if group:
        yield group
