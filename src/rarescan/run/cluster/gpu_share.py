"""Giving the workers of one machine a GPU each."""

import errno
import functools
import itertools
import os
import socket
import subprocess
import sys


@functools.cache
def take_own_gpu() -> socket.socket | None:
    """Put first in CUDA_VISIBLE_DEVICES the GPU that the fewest workers have. Call it before CUDA starts.

    The cache keeps the claim for the life of the process.
    """
    gpus = _visible_gpus() if sys.platform == "linux" else []
    if len(gpus) < 2:
        return None
    # Slurm numbers the GPUs of each job from 0.
    gpu, claim = claim_gpu(gpus, os.environ.get("SLURM_JOB_ID", ""))
    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join([gpu, *(other for other in gpus if other != gpu)])
    return claim


def claim_gpu(gpus: list[str], scope: str) -> tuple[str, socket.socket]:
    """Return the first of the least claimed GPUs, and a claim that lasts until it is closed.

    A claim is a name in Linux's abstract socket namespace. Nothing listens there; unlike a lock file,
    it needs no shared folder and vanishes with a killed worker.
    """
    claim = socket.socket(socket.AF_UNIX)
    for sharers in itertools.count():
        for gpu in gpus:
            try:
                claim.bind(f"\0rarescan-gpu/{scope}/{gpu}/{sharers}")
                return gpu, claim
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
    raise AssertionError("unreachable")


def _visible_gpus() -> list[str]:
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        try:
            listed = subprocess.run(query, capture_output=True, text=True, timeout=60, check=True).stdout
        except (OSError, subprocess.SubprocessError):
            return []
    # CUDA ignores everything from a negative number on.
    return list(itertools.takewhile(lambda gpu: gpu[0] != "-", listed.replace(",", " ").split()))
