"""The checker catches each kind of fault, in either order of threads, and passes the mended kernel.

Most kernels here take a flag, `faulty`, so that the two differ in nothing else.
"""

import numpy as np
import pytest
from emulator import gpu
from emulator.settings import Settings
from numba import cuda

pytestmark = pytest.mark.slow_gpu

THREADS = 64
LOW_HALF, HIGH_HALF, WHOLE_WARP = 0x0000FFFF, 0xFFFF0000, 0xFFFFFFFF


@cuda.jit
def read_before_the_write_is_done(out, faulty):
    cells, thread = cuda.shared.array(THREADS, np.float64), cuda.threadIdx.x
    cells[thread] = 0
    cuda.syncthreads()
    cells[thread] = thread
    if not faulty:
        cuda.syncthreads()
    out[cuda.grid(1)] = cells[THREADS - 1 - thread]


@cuda.jit
def overwrite_what_another_reads(out, faulty):
    thread = cuda.grid(1)
    first = out[cuda.blockIdx.x * THREADS]
    if not faulty:
        cuda.syncthreads()
    out[thread] = first + 1


@cuda.jit
def write_from_two_blocks(out, faulty):
    if cuda.threadIdx.x == 0:
        out[0 if faulty else cuda.blockIdx.x] = cuda.blockIdx.x


@cuda.jit
def read_during_atomics(out, faulty):
    cuda.atomic.add(out, cuda.blockIdx.x, 1)
    if not faulty:
        cuda.syncthreads()
    if cuda.threadIdx.x == THREADS - 1:
        out[2 + cuda.blockIdx.x] = out[cuda.blockIdx.x]


@cuda.jit
def trust_a_shuffle_to_order_memory(out, faulty):
    thread = cuda.grid(1)
    out[thread] = thread
    if not faulty:
        cuda.syncwarp(WHOLE_WARP)
    partner = cuda.shfl_xor_sync(WHOLE_WARP, thread, 1)
    out[2 * THREADS + thread] = out[partner]


@cuda.jit
def read_beyond_the_synced_lanes(out, faulty):
    thread = cuda.grid(1)
    out[thread] = thread
    cuda.syncwarp(LOW_HALF if cuda.laneid < 16 else HIGH_HALF)
    out[2 * THREADS + thread] = out[thread ^ (16 if faulty else 8)]


@cuda.jit
def skip_a_barrier(out, faulty):
    if faulty and cuda.threadIdx.x == 40:
        return
    cuda.syncthreads()
    out[cuda.grid(1)] = 1


@cuda.jit
def name_lanes_that_never_come(out, faulty):
    if cuda.laneid < 16:
        cuda.syncwarp(WHOLE_WARP if faulty else LOW_HALF)
    cuda.syncthreads()
    out[cuda.grid(1)] = 1


@cuda.jit
def shuffle_from_outside_the_mask(out, faulty):
    if cuda.laneid < 16:
        out[cuda.grid(1)] = cuda.shfl_sync(LOW_HALF, cuda.laneid, 16 if faulty else 15)


@cuda.jit
def overrun_an_argument(out, faulty):
    if cuda.grid(1) == 0:
        out[len(out) - 1 + faulty] = 1


@cuda.jit
def overrun_shared_memory(out, faulty):
    cells, others = cuda.shared.array(THREADS, np.float64), cuda.shared.array(THREADS, np.int64)
    thread = cuda.threadIdx.x
    cells[thread], others[thread] = 1, 2
    cuda.syncthreads()
    out[cuda.grid(1)] = cells[thread + faulty] + others[THREADS - 1 - thread]


@cuda.jit
def overrun_local_memory(out, faulty):
    cells = cuda.local.array(8, np.float64)
    for index in range(8):
        cells[index] = index
    out[cuda.grid(1)] = cells[cuda.threadIdx.x % 8 + faulty]


@cuda.jit
def read_the_last_blocks_shared_memory(out, faulty):
    cells, thread = cuda.shared.array(THREADS, np.float64), cuda.threadIdx.x
    if cuda.blockIdx.x == 0 or not faulty:
        cells[thread] = thread
    cuda.syncthreads()
    out[cuda.grid(1)] = cells[THREADS - 1 - thread]


# In C++, because numba fills a local array with zeros.
WRITE_THEN_READ = """
extern "C" __device__ int write_then_read(double* result, long written, long read) {
    double cells[8];
    cells[written] = written;
    *result = cells[read];
    return 0;
}
"""
write_then_read = cuda.declare_device(
    "write_then_read", "float64(int64, int64)", cuda.CUSource(WRITE_THEN_READ)
)


@cuda.jit
def read_unset_local_memory(out, faulty):
    out[cuda.grid(1)] = write_then_read(cuda.threadIdx.x % 8, (cuda.threadIdx.x + faulty) % 8)


FAULTS = {
    read_before_the_write_is_done: "shared-race",
    overwrite_what_another_reads: "global-race",
    write_from_two_blocks: "global-race",
    read_during_atomics: "global-race",
    trust_a_shuffle_to_order_memory: "global-race",
    read_beyond_the_synced_lanes: "global-race",
    skip_a_barrier: "divergent-barrier",
    name_lanes_that_never_come: "divergent-warp",
    shuffle_from_outside_the_mask: "absent-lane",
    overrun_an_argument: "out-of-bounds",
    overrun_shared_memory: "out-of-bounds",
    overrun_local_memory: "out-of-bounds",
    read_the_last_blocks_shared_memory: "uninitialised",
    read_unset_local_memory: "uninitialised",
}


@pytest.mark.parametrize("kernel", FAULTS, ids=lambda kernel: kernel.__name__)
def test_a_faulty_kernel_is_caught_and_its_mended_form_passes(launch, kernel):
    for reverse in (False, True):
        gpu.start(Settings(reverse=reverse))
        launch(kernel, 2, THREADS, np.zeros(4 * THREADS), 0)
        assert gpu.take_report().faults == []
        launch(kernel, 2, THREADS, np.zeros(4 * THREADS), 1)
        report = gpu.take_report()
        assert report.fault_kinds == {FAULTS[kernel]}
        assert kernel.__name__ in report.faults[0]


@cuda.jit
def copy(source, target):
    target[cuda.grid(1)] = source[cuda.grid(1)]


def test_recycled_memory_is_uninitialised_until_it_is_written(cupy, launch):
    address = cupy.zeros(THREADS).data.ptr
    source, target = cupy.empty(THREADS), np.zeros(THREADS)
    assert source.data.ptr == address
    launch(copy, 1, THREADS, source, target)
    assert gpu.take_report().fault_kinds == {"uninitialised"}
    assert np.isnan(target).all()
    launch(copy, 1, THREADS, np.ones(THREADS), source)
    launch(copy, 1, THREADS, source, target)
    assert (target == 1).all()


def test_a_view_has_bounds_of_its_own(cupy, launch):
    launch(copy, 1, THREADS, cupy.zeros(2 * THREADS)[: THREADS - 1], np.zeros(THREADS))
    assert gpu.take_report().fault_kinds == {"out-of-bounds"}


@pytest.mark.parametrize(("offset", "kinds"), [(8, set()), (4, {"misaligned"})])
def test_an_access_must_be_aligned(cupy, launch, offset, kinds):
    source = cupy.ndarray(THREADS, np.float64, cupy.zeros(2 * THREADS).data + offset)
    launch(copy, 1, THREADS, source, np.zeros(THREADS))
    assert gpu.take_report().fault_kinds == kinds


@cuda.jit
def write_bytes(octets, words, word):
    if cuda.threadIdx.x < 4:
        octets[cuda.threadIdx.x] = 1
    else:
        words[word] = 1


@pytest.mark.parametrize(("word", "kinds"), [(1, set()), (0, {"global-race"})])
def test_adjacent_bytes_race_only_with_the_word_that_holds_them(cupy, launch, word, kinds):
    words = cupy.zeros(2, np.uint32)
    launch(write_bytes, 1, 5, words.view(np.uint8), words, word)
    assert gpu.take_report().fault_kinds == kinds


def test_the_order_of_threads_and_blocks_can_be_reversed(launch):
    @cuda.jit
    def take_turns(next_turn, turns):
        turns[cuda.grid(1)] = cuda.atomic.add(next_turn, 0, 1)

    for reverse in (False, True):
        gpu.start(Settings(reverse=reverse))
        turns = np.zeros(3 * 70, np.int32)
        launch(take_turns, 3, 70, np.zeros(1, np.int32), turns)
        assert turns.tolist() == sorted(range(len(turns)), reverse=reverse)
