"""What runs on a Dask worker."""

import pickle
import socket
import threading
import time
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from distributed import Reschedule, get_worker
from threadpoolctl import threadpool_limits

import rarescan
from rarescan.errors import InputError
from rarescan.kernels.device import choose_device
from rarescan.run.cluster.gpu_share import take_own_gpu
from rarescan.run.fingerprint import input_digest
from rarescan.run.outputs import RunInterrupted
from rarescan.run.streaming.job import Job, Outcome
from rarescan.threads import cancelled_when

_starting = threading.Lock()


class Parcel:
    """A job as Dask moves it between workers. Each starts its own copy, which goes when the parcel goes."""

    def __init__(self, job: bytes, version: str, files: dict[str, str], device: str) -> None:
        self._pickled, self._version, self._files, self._device = job, version, files, device
        self._job: Job | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self._pickled, self._version, self._files, self._device)

    def __sizeof__(self) -> int:
        return len(self._pickled)

    def job(self) -> Job:
        with _starting:
            if self._job is None:
                try:
                    self._job = self._start()
                except InputError as error:
                    raise RunInterrupted(f"the worker on {socket.gethostname()}: {error}") from None
            return self._job

    def _start(self) -> Job:
        if self._version != rarescan.__version__:
            raise InputError(f"it has rarescan {rarescan.__version__}, and this run has {self._version}")
        for name, digest in self._files.items():
            try:
                if input_digest(Path(name)) != digest:
                    raise InputError(f"its {name} differs from the file that this run opened")
            except OSError as error:
                raise InputError(f"{name}: {error.strerror}; workers need the same paths") from None
        if self._device != "cpu":
            take_own_gpu()
        job: Job = pickle.loads(self._pickled)
        # BLAS rounds differently on different numbers of threads.
        threadpool_limits(1, "blas")
        job.start(choose_device(self._device))
        return job


def run_batch(parcel: Parcel, tasks: list[bytes]) -> tuple[list[Outcome], float]:
    """Return the outcomes of pickled tasks, and the seconds that they took."""
    job, worker = parcel.job(), get_worker()
    job.threads = worker.state.nthreads
    state = worker.state.tasks.get(worker.get_current_task())
    start = time.perf_counter()
    try:
        with cancelled_when(lambda: state is not None and state.state == "cancelled"):
            return [job.run(pickle.loads(task)) for task in tasks], time.perf_counter() - start
    except CancelledError:
        # Dask drops a cancelled task, and runs it again if it has come to be wanted after all.
        raise Reschedule from None
