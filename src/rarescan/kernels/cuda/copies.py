"""Copies on the device that last as long as their originals on the host."""

import functools
import threading
import weakref
from typing import Any

import numpy as np

from rarescan.kernels.cuda.batches import make_resident, map_arrays, size_of
from rarescan.kernels.cuda.memory import Memory

MOST_BLOCK_BYTES = 1 << 30
"""For the genotypes of all the blocks that host threads are working on."""
_BLOCK_SHARE = 0.25
"""Of free memory, where that is less."""


class DeviceCopies:
    """An original is an array or a named tuple of arrays, and must not change. Threads may share an instance."""

    def __init__(self, memory: Memory) -> None:
        self._memory, self._lock = memory, threading.Lock()
        self._kept: dict[tuple[int, ...], tuple[Any, int, list[weakref.ref[Any]]]] = {}
        """By the identities of the original's arrays: the copy, its size, and what watches for their end."""

    @property
    def kept_bytes(self) -> int:
        return sum(size for _, size, _ in self._kept.copy().values())

    def get(self, original: Any) -> Any:
        """Return the copy, which is made at the first call."""
        fields = original if isinstance(original, tuple) else (original,)
        arrays = [field for field in fields if isinstance(field, np.ndarray)]
        key, kept = tuple(map(id, fields)), self._kept
        if key not in kept:
            with self._lock:
                if key not in kept:
                    if (copy := self._upload(original)) is None:
                        return None
                    # An array may end in any thread and at any moment, so forgetting takes no lock.
                    watchers = [weakref.ref(array, lambda _: kept.pop(key, None)) for array in arrays]
                    kept[key] = copy, size_of(fields), watchers
        return kept[key][0]

    def _upload(self, original: Any) -> Any:
        return make_resident(self._memory, original)


class BlockCopies(DeviceCopies):
    """Genotypes, in a room that does not grow with host threads. A block that finds it full gets None.

    Nothing is evicted: threads take turns, so each would push out the block that is wanted next.
    """

    def _upload(self, original: Any) -> Any:
        kept = self.kept_bytes
        room = min(MOST_BLOCK_BYTES, _BLOCK_SHARE * (self._memory.free_bytes() + kept))
        if kept + size_of(original) > room:
            return None
        try:
            with self._memory.stream():
                return map_arrays(self._memory.upload, original)
        except MemoryError:
            return None


@functools.cache
def block_copies(memory: Memory) -> BlockCopies:
    """Return the one store that all traits share."""
    return BlockCopies(memory)
