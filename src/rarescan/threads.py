"""Work through a stream on several threads, in order and in bounded memory."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_worker = threading.local()


def available_threads() -> int:
    """Return how many CPUs this process may use, which a batch scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stop_if_cancelled() -> None:
    """Let long work on a worker thread end early once nobody waits for it."""
    if hasattr(_worker, "cancelled") and _worker.cancelled():
        raise CancelledError


@contextmanager
def cancelled_when(cancelled: Callable[[], bool]) -> Iterator[None]:
    """Make `stop_if_cancelled` ask `cancelled`, on a thread that is not from `map_in_order`."""
    _worker.cancelled = cancelled
    try:
        yield
    finally:
        del _worker.cancelled


def map_in_order(
    work: Callable[[Item], Outcome],
    items: Iterable[Item],
    threads: int,
    weight: Callable[[Item], int] = lambda item: 1,
) -> Generator[Outcome, None, None]:
    """Yield `work(item)` for each item. Close the generator to cancel what is under way.

    The items that are under way, or wait for their turn, weigh about four for each thread.
    """
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "cancelled", cancelled.is_set))
    pending: deque[tuple[Future[Outcome], int]] = deque()
    load = 0
    try:
        for item in items:
            pending.append((pool.submit(work, item), weight(item)))
            load += pending[-1][1]
            while load > 4 * threads:
                load -= pending[0][1]
                yield pending.popleft()[0].result()
        while pending:
            yield pending.popleft()[0].result()
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
