"""What `CupyMemory` and the batches ask of a device. CuPy is a stand-in that counts."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

pytest.importorskip("numba_cuda")

from rarescan.kernels.cuda import copies, memory
from rarescan.kernels.cuda.batches import MOST_BYTES, in_batches, size_of
from rarescan.kernels.variants.synthetic import make_problem


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        self.status = status


class DeviceArray(np.ndarray):
    def set(self, source):
        assert source.flags.c_contiguous
        self[...] = source


@pytest.fixture
def cupy(monkeypatch):
    """Serves as `cupy` and as `cupyx`, on a device with 80 GiB free."""
    module = mock.MagicMock(empty_pinned=np.empty)
    module.empty = lambda shape, dtype: np.empty(shape, dtype).view(DeviceArray)
    module.cuda.Stream = lambda non_blocking: mock.MagicMock(__exit__=lambda *_: False)
    module.cuda.runtime.CUDARuntimeError = CUDARuntimeError
    module.cuda.runtime.memGetInfo.return_value = (80 << 30, 80 << 30)
    module.get_default_memory_pool().free_bytes.return_value = 0
    for name in ("cupy", "cupyx"):
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(memory, "cuda", SimpleNamespace(external_stream=lambda pointer: pointer))
    return module


def test_an_upload_does_without_pinned_memory(cupy):
    device, array = memory.CupyMemory(), np.arange(12.0).reshape(3, 4).T
    cupy.empty_pinned = mock.Mock(side_effect=CUDARuntimeError(2))
    with device.stream():
        np.testing.assert_array_equal(device.upload(array), array)


def test_another_error_of_the_driver_is_not_taken_for_a_lack_of_memory(cupy):
    device = memory.CupyMemory()
    cupy.empty_pinned = mock.Mock(side_effect=CUDARuntimeError(700))
    for _ in range(memory.STREAMS + 1):  # A failure must give its stream back.
        with pytest.raises(CUDARuntimeError), device.stream():
            device.upload(np.ones(3))


def test_workspace_does_not_grow_with_host_threads(cupy):
    device, threads, block_bytes = memory.CupyMemory(), 64, 1 << 22
    held, totals, streams, together = {}, [], set(), threading.Barrier(threads)

    def attempt(batch):
        held[batch] = batch.blocks * block_bytes
        totals.append(sum(held.copy().values()))
        streams.add(batch._stream)
        with suppress(threading.BrokenBarrierError):
            together.wait(0.3)  # Gives every other thread the chance to get here too.
        del held[batch]
        return np.ones(batch.size)

    def work(_):
        return in_batches(device, attempt, np.zeros(2000), input_bytes=0, block_bytes=block_bytes)

    with ThreadPoolExecutor(threads) as pool:
        assert np.all(list(pool.map(work, range(threads))))
    assert MOST_BYTES < max(totals) <= memory.STREAMS * MOST_BYTES
    assert len(streams) <= memory.STREAMS


def test_freed_memory_goes_back_once_much_is_cached(cupy):
    device, pool = memory.CupyMemory(), cupy.get_default_memory_pool()
    for cached, releases in ((1 << 20, 0), (1 << 32, 1)):
        pool.free_bytes.return_value = cached
        with device.stream():
            pass
        assert pool.free_all_blocks.call_count == releases


def test_blocks_are_kept_while_they_live_and_have_room(cupy, monkeypatch):
    blocks = [make_problem(50, [5, 9], missing=2, seed=seed).in_file()[0] for seed in range(3)]
    size, store = size_of(blocks[0]), copies.BlockCopies(memory.CupyMemory())
    monkeypatch.setattr(copies, "MOST_BLOCK_BYTES", 2 * size)
    first, second, third = map(store.get, blocks)
    assert store.get(blocks[0]) is first and store.get(blocks[1]) is second and third is None
    np.testing.assert_array_equal(second.samples, blocks[1].samples)
    del blocks[0]
    assert store.kept_bytes == size
    np.testing.assert_array_equal(store.get(blocks[1]).missing, blocks[1].missing)


def test_a_block_that_the_device_refuses_is_not_kept(cupy):
    store, (calls, _) = copies.BlockCopies(memory.CupyMemory()), make_problem(50, [5]).in_file()
    cupy.empty = mock.Mock(side_effect=MemoryError)
    assert store.get(calls) is None and store.kept_bytes == 0
