"""The stand-in driver is lazy, counts what it is asked, and refuses what it is told to or does not know."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from emulator import build, gpu
from emulator.__main__ import FAULT_STATUS
from emulator.settings import Settings
from numba import cuda

pytestmark = pytest.mark.slow_gpu


@cuda.jit
def double(values):
    values[cuda.grid(1)] *= 2


def pinned_ones(size):
    import cupyx

    array = cupyx.empty_pinned(size)
    array[:] = 1
    return array


def test_a_copy_from_pinned_memory_happens_only_when_it_is_waited_for(cupy):
    pinned, pageable = pinned_ones(4), np.ones(4)
    with cupy.cuda.Stream(non_blocking=True):
        late, early = cupy.empty(4), cupy.empty(4)
        late.set(pinned)
        early.set(pageable)
        pinned[:] = pageable[:] = 2
        assert (late.get() == 2).all() and (early.get() == 1).all()


@pytest.mark.parametrize("waits", [False, True])
def test_one_stream_sees_anothers_work_only_after_its_event(cupy, waits):
    writer, reader = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)
    with writer:
        values = cupy.zeros(4)
        written = writer.record()
    with reader:
        if waits:
            reader.wait_event(written)
        assert (values.get() == 0).all() == waits


@pytest.mark.parametrize("non_blocking", [False, True])
def test_only_a_blocking_stream_waits_for_the_default_one(cupy, non_blocking):
    values = cupy.zeros(4)
    with cupy.cuda.Stream(non_blocking=non_blocking):
        assert np.isnan(values.get()).all() == non_blocking


def test_polling_an_event_comes_to_an_end(cupy):
    cupy.zeros(4)
    event = cupy.cuda.get_current_stream().record()
    assert [event.done, event.done] == [False, True]


def test_work_is_counted(cupy):
    values, source = cupy.zeros(1024), pinned_ones(1024)
    values.set(source)
    for blocks in (2, 6):
        double[blocks, 32](cuda.as_cuda_array(values, sync=False))
    assert values[:256].get().tolist() == [4] * 64 + [2] * 128 + [1] * 64

    report = gpu.take_report()
    expected = {"fill_bytes": 8192, "upload_bytes": 8192, "download_bytes": 2048, "launches": 2}
    expected |= {"peak_device_bytes": 8192, "peak_pinned_bytes": 8192, "pageable_copies": 1}
    assert {name: report.totals[name] for name in expected} == expected
    assert report.totals["syncs"] == report.calls["cudaStreamSynchronize"] + 1  # The pageable download waits.
    counts = report.kernels["double"]
    assert (counts["launches"], counts["blocks"], counts["largest_grid"]) == (2, 8, 6)
    ptx = max(build.CACHE.glob("double-*.ptx"), key=lambda path: path.stat().st_mtime).read_text()
    lines = [line.strip() for line in ptx.splitlines()]
    instructions = sum(line.endswith(";") and not line.startswith(".") for line in lines)
    assert counts["instructions"] == 8 * 32 * instructions


def test_allocations_fail_beyond_their_limits(cupy):
    gpu.start(Settings(device_limit=2**20, pinned_limit=2**20))
    kept = cupy.empty(2**16), pinned_ones(2**16)
    assert cupy.cuda.runtime.memGetInfo()[0] == Settings().device_bytes - kept[0].nbytes
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        cupy.empty(2**17)
    with pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match="cudaErrorMemoryAllocation"):
        pinned_ones(2**17)


def test_a_launch_beyond_the_devices_limits_is_refused(launch):
    with pytest.raises(Exception, match="INVALID_VALUE"):
        launch(double, 1, 32, np.ones(32), shared_bytes=49 * 1024)


def test_an_unknown_call_fails_the_run_even_if_the_program_ignores_it(tmp_path):
    program = "import cupy\ntry:\n    cupy.cuda.runtime.mallocManaged(8)\nexcept RuntimeError:\n    pass\n"
    (tmp_path / "careless.py").write_text(program)
    command = [sys.executable, "-m", "emulator", "--report", "report.json", "careless"]
    environment = os.environ | {"PYTHONPATH": str(build.SOURCES.parent)}
    assert subprocess.run(command, cwd=tmp_path, env=environment).returncode == FAULT_STATUS
    assert json.loads((tmp_path / "report.json").read_text())["faults"] == [
        "unsupported: call cudaMallocManaged"
    ]
