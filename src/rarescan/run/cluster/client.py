"""Running a job's tasks on a Dask cluster, with the outcomes in order."""

import logging
import os
import pickle
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, Self

from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

import rarescan
from rarescan.errors import InputError
from rarescan.run.cluster.worker import Parcel, run_batch
from rarescan.run.fingerprint import input_digest
from rarescan.run.outputs import RunInterrupted
from rarescan.run.streaming.job import Job, Outcome
from rarescan.run.streaming.tasks import Task

logger = logging.getLogger("rarescan")

# A task may take only tens of milliseconds, and a scheduler spends about one on each, so tasks go in batches.
_BATCH_SECONDS = 1.0
_BATCH_TASKS = 64
# Chunks of a plain gzip file carry their data, which the scheduler holds until they are done.
_BATCH_BYTES = 16 << 20
_PENDING_BYTES = 512 << 20
_BATCHES_A_THREAD = 4
_POLL_SECONDS = 2.0


class Cluster:
    """A connection to a scheduler, given its address or its scheduler file."""

    def __init__(self, scheduler: str) -> None:
        self._name, self._threads, self._counted = scheduler, -1, -_POLL_SECONDS
        # Dask would wait for a missing file without end.
        if scheduler.endswith(".json") and not os.path.isfile(scheduler):
            raise InputError(f"--scheduler: {scheduler}: no such file")
        where = {"scheduler_file" if os.path.isfile(scheduler) else "address": scheduler}
        try:
            self._client: Any = Client(set_as_default=False, **where)
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise InputError(f"--scheduler: cannot reach a Dask scheduler at {scheduler}: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.close()

    def map(self, job: Job, device: str, tasks: Iterable[Task]) -> Generator[Outcome, None, None]:
        """Yield the outcome of each task. Dask runs again what a lost worker had."""
        try:
            yield from self._map(job, device, (pickle.dumps(task) for task in tasks))
        except KilledWorker as error:
            raise RunInterrupted(
                f"{error.allowed_failures + 1} workers died on the same block, the last at "
                f"{error.last_worker.address}; they may need more memory"
            ) from None
        except (CancelledError, CommClosedError):
            raise RunInterrupted(f"lost the Dask scheduler at {self._name}") from None
        except Exception:
            # A client that has lost its scheduler raises errors of many kinds, some of them bare.
            if self._client.status == "running":
                raise
            raise RunInterrupted(f"lost the Dask scheduler at {self._name}") from None

    def _map(self, job: Job, device: str, tasks: Iterator[bytes]) -> Iterator[Outcome]:
        files = {str(path): input_digest(path) for path in job.source.paths}
        # Scattered data would die with its workers. The scheduler can make a task's result again.
        parcel = self._submit(Parcel, pickle.dumps(job), rarescan.__version__, files, device)
        pending: deque[tuple[Any, int]] = deque()
        count, pending_bytes = 1, 0
        while True:
            room = _BATCHES_A_THREAD * max(self._count_threads(), 1)
            while len(pending) < room and pending_bytes < _PENDING_BYTES and (batch := _take(tasks, count)):
                pending.append((self._submit(run_batch, parcel, batch), sum(map(len, batch))))
                pending_bytes += pending[-1][1]
            if not pending:
                return
            try:
                outcomes, seconds = pending[0][0].result(timeout=_POLL_SECONDS)
            except TimeoutError:
                if pending[0][0].status == "error":
                    raise
                continue  # Workers may have joined.
            pending_bytes -= pending.popleft()[1]
            fitting = int(_BATCH_SECONDS * len(outcomes) / max(seconds, 1e-6))
            count = max(1, min(fitting, 2 * len(outcomes), _BATCH_TASKS))
            yield from outcomes

    def _submit(self, *call: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, pure=False)

    def _count_threads(self) -> int:
        if time.monotonic() - self._counted >= _POLL_SECONDS:
            workers = self._client.nthreads()
            threads = sum(workers.values())
            if not threads and self._threads:
                logger.info("waiting for workers to join %s", self._name)
            elif threads and self._threads <= 0:
                logger.info("running on %s workers with %s threads in all", len(workers), threads)
            self._threads, self._counted = threads, time.monotonic()
        return self._threads


def _take(tasks: Iterator[bytes], count: int) -> list[bytes]:
    batch, size = [], 0
    for task in tasks:
        batch.append(task)
        size += len(task)
        if len(batch) == count or size >= _BATCH_BYTES:
            break
    return batch
