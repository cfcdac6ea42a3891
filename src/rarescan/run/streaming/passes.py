"""Dividing traits among passes over the genotypes, so that memory and open files stay bounded."""

import ctypes
import gc
import logging
import os
import resource
from bisect import bisect_left
from collections.abc import Mapping, Sequence

from rarescan.errors import InputError

logger = logging.getLogger("rarescan")

PASS_BYTES = 1400 << 20
"""For the traits of one pass. The program, the genotypes in flight and a fit's scratch take the rest of 2 GiB."""

_CHUNK_ROWS_BYTES = 1 << 18
"""One trait's encoded rows from one chunk."""
_RECORD_BYTES = 1 << 16
"""A finished trait's JSON record, as Python objects."""
_SPARE_FILES = 12
"""For the result that is being written, for imports and for the cache of kernels."""


def plan_passes(
    model_bytes: Mapping[str, int], *, threads: int, on_cluster: bool, value_bytes: int = 0
) -> list[list[str]]:
    """Cut the traits, in their order, into as few and as even passes as the limits allow.

    `value_bytes` is what all traits' values take, which are held throughout.
    """
    held = value_bytes + len(model_bytes) * _RECORD_BYTES
    budget = PASS_BYTES - min(held, PASS_BYTES // 2)
    # Each trait of a pass keeps its checkpoint open, and each thread may open the genotypes and their index.
    most_traits = max(_free_files(_file_limits()[0]) - 2 * threads, 1)
    # The models go to a cluster as a pickle, of which Dask makes a copy.
    copies = 3 if on_cluster else 1
    waiting_rows = (4 * threads + 1) * _CHUNK_ROWS_BYTES
    least = budget // most_traits
    costs = [min(max(copies * size + waiting_rows, least), budget) for size in model_bytes.values()]
    passes = len(_starts(costs, budget))
    evenest = bisect_left(
        range(budget), True, max(costs), key=lambda most: len(_starts(costs, most)) <= passes
    )
    traits, starts = list(model_bytes), _starts(costs, evenest)
    return [traits[start:stop] for start, stop in zip(starts, [*starts[1:], len(traits)], strict=True)]


def _starts(costs: Sequence[int], most: int) -> list[int]:
    """Return where each pass starts, if each takes traits while their costs add up to at most `most`."""
    starts, load = [0], 0
    for index, cost in enumerate(costs):
        if load + cost > most:
            starts.append(index)
            load = 0
        load += cost
    return starts


def return_freed_memory() -> None:
    """Give back what a pass has freed. glibc has a heap for each thread, so the next pass might not reuse it."""
    gc.collect()
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(0)


def allow_one_pass(traits: int, stream: str) -> None:
    """Raise this process's limit on open files so that all traits fit one pass, or refuse the run."""
    soft, hard = _file_limits()
    needed = soft + traits - _free_files(soft)
    if needed <= soft:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError):
        raise InputError(
            f"{stream} can be read only once, and {traits:,} traits in one pass need {needed:,} open files; "
            f"raise the limit of {soft:,} (ulimit -n), name fewer traits, or put the genotypes in a file"
        ) from None


def warn_of_one_pass(model_bytes: Mapping[str, int], stream: str) -> None:
    if (total := sum(model_bytes.values())) > PASS_BYTES:
        logger.warning(
            "%s can be read only once, so all %s traits are held at once, in about %.1f GiB; "
            "from a file, they would be taken in passes",
            stream,
            f"{len(model_bytes):,}",
            total / 2**30,
        )


def _file_limits() -> tuple[int, int]:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    return 1 << 20 if soft == resource.RLIM_INFINITY else soft, hard


def _free_files(limit: int) -> int:
    try:
        in_use = len(os.listdir("/dev/fd"))
    except OSError:
        in_use = 64
    return limit - in_use - _SPARE_FILES
