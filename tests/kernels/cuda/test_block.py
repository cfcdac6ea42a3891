"""Threads that first launch a cached kernel together load it once. The device is a mock."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace
from unittest import mock

import numba
import numpy as np
import pytest

pytest.importorskip("numba_cuda")
pytest.importorskip("numba.cuda.codegen", reason="the simulator compiles nothing", exc_type=ImportError)

from numba.cuda import codegen, dispatcher

from rarescan.kernels.cuda.block import cuda_kernel
from rarescan.kernels.cuda.variants.sums import score_missing
from rarescan.kernels.variants.synthetic import make_problem

THREADS = 4


def test_threads_load_a_cached_kernel_once(tmp_path, monkeypatch):
    device = SimpleNamespace(compute_capability=(8, 0), id=0)
    context = SimpleNamespace(device=device, create_module_image=mock.MagicMock())
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(dispatcher, "get_current_device", lambda: device)
    monkeypatch.setattr(codegen.devices, "get_context", lambda: context)
    monkeypatch.setattr(codegen.JITCUDACodegen, "magic_tuple", lambda _: (13, (8, 0)))
    problem = make_problem(50, [5])
    calls, analysed = problem.in_file()
    arguments = problem.model.terms, analysed, calls, np.arange(1), np.zeros((1, 1), np.float32)
    types = tuple(map(numba.typeof, arguments))
    cuda_kernel(score_missing.py_func).compile(types)

    loads, together = [], threading.Barrier(THREADS)

    def load_slowly(*_):
        loads.append(threading.get_ident())
        with suppress(threading.BrokenBarrierError):
            together.wait(0.5)  # Gives every other thread the chance to get here too.
        return mock.MagicMock()

    context.create_module_image, cached = load_slowly, cuda_kernel(score_missing.py_func)
    with ThreadPoolExecutor(THREADS) as pool:  # These two steps open a launch.
        list(pool.map(lambda _: cached.compile(types).library.get_cufunc(), range(THREADS)))
    assert cached.stats.cache_hits and not cached.stats.cache_misses
    assert len(loads) == 1
