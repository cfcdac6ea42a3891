"""Translated kernels compute what NumPy, SciPy and Python's own integers do."""

import math
from fractions import Fraction

import numpy as np
import pytest
from emulator import build
from emulator.ptx.syntax import UnsupportedPtx
from emulator.ptx.translate import translate
from numba import cuda
from numba.cuda import libdevice
from scipy import special

pytestmark = pytest.mark.slow_gpu

WHOLE_WARP = 0xFFFFFFFF
PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19])


@cuda.jit
def functions(values, out):
    index = cuda.grid(1)
    x, row = values[index], out[index]
    row[0], row[1], row[2], row[3] = math.exp(x), math.log(abs(x)), math.log1p(abs(x)), math.expm1(x)
    row[4], row[5], row[6], row[7] = (
        math.sqrt(abs(x)),
        math.erfc(x),
        math.lgamma(abs(x) + np.float32(3)),
        math.tanh(x),
    )
    row[8], row[9], row[10], row[11] = math.floor(x), np.int32(x), min(x, x * x), abs(x) ** x
    row[12], row[13] = math.sin(x * np.float32(2**40)), x / values[0]


@pytest.mark.parametrize("number", [np.float32, np.float64])
def test_mathematical_functions(launch, number):
    values = np.random.default_rng(1).uniform(-8, 8, 256).astype(number)
    out = np.zeros((len(values), 14), number)
    launch(functions, 2, 128, values, out)
    x = values.astype(np.float64)
    expected = [np.exp(x), np.log(abs(x)), np.log1p(abs(x)), np.expm1(x)]
    expected += [np.sqrt(abs(x)), special.erfc(x), special.gammaln(abs(x) + 3), np.tanh(x)]
    expected += [np.floor(x), np.trunc(x), np.minimum(x, x * x), abs(x) ** x, np.sin(x * 2**40), x / x[0]]
    np.testing.assert_allclose(out, np.transpose(expected), rtol=16 * np.finfo(number).eps)


def test_directed_rounding_brackets_the_exact_result(launch):
    @cuda.jit
    def multiply(left, right, out):
        index = cuda.grid(1)
        x, y = left[index], right[index]
        out[index, 0], out[index, 1] = libdevice.fmul_rd(x, y), libdevice.fmul_ru(x, y)
        out[index, 2] = libdevice.fmul_rz(x, y)

    left, right = np.random.default_rng(2).normal(size=(2, 64)).astype(np.float32)
    out = np.zeros((64, 3), np.float32)
    launch(multiply, 1, 64, left, right, out)
    for x, y, (down, up, to_zero) in zip(left.tolist(), right.tolist(), out.tolist(), strict=True):
        assert down < Fraction(x) * Fraction(y) < up == np.nextafter(np.float32(down), np.float32(np.inf))
        assert to_zero == min(down, up, key=abs)


def test_whole_numbers(launch):
    @cuda.jit
    def calculate(left, right, out):
        index = cuda.grid(1)
        a, b, row = left[index], right[index], out[index]
        bits, count = np.uint64(a), np.uint64(b & 63)
        row[0], row[1], row[2], row[3] = a // b, a % b, a * b, a // 7
        row[4], row[5], row[6], row[7] = a >> (b & 63), bits >> count, bits << count, np.int8(a >> 11)
        row[8], row[9], row[10], row[11] = cuda.popc(bits), cuda.clz(bits), cuda.brev(bits), cuda.ffs(bits)
        row[12] = (bits << np.uint64(13)) | (bits >> np.uint64(51))
        row[13] = PRIMES[b & 7]

    rng = np.random.default_rng(3)
    left, right = rng.integers(-(2**63), 2**63, (2, 128)) >> rng.integers(0, 60, (2, 128))
    left[:3], right[right == 0] = (0, -1, 2**63 - 1), 1
    out = np.zeros((128, 14), np.int64)
    launch(calculate, 1, 128, left, right, out)
    for a, b, row in zip(left.tolist(), right.tolist(), out.view(np.uint64).tolist(), strict=True):
        bits, count = a % 2**64, b % 64
        expected = [a // b, a % b, a * b, a // 7, a >> count, bits >> count, bits << count]
        expected += [((a >> 11) + 128) % 256 - 128, bits.bit_count(), 64 - bits.bit_length()]
        expected += [int(f"{bits:064b}"[::-1], 2), (bits & -bits).bit_length(), bits << 13 | bits >> 51]
        assert row == [value % 2**64 for value in [*expected, int(PRIMES[b % 8])]]


def test_shuffles(launch):
    @cuda.jit
    def shuffle(values, out):
        index = cuda.grid(1)
        x, row = values[index], out[index]
        row[0], row[1] = cuda.shfl_up_sync(WHOLE_WARP, x, 3), cuda.shfl_down_sync(WHOLE_WARP, x, 5)
        row[2], row[3] = cuda.shfl_xor_sync(WHOLE_WARP, x, 9), cuda.shfl_sync(WHOLE_WARP, x, 31 - cuda.laneid)
        for step in (16, 8, 4, 2, 1):
            x += cuda.shfl_xor_sync(WHOLE_WARP, x, step)
        row[4] = x

    warps, out, lanes = np.random.default_rng(4).normal(size=(4, 32)), np.zeros((128, 5)), np.arange(32)
    launch(shuffle, 2, 64, warps.ravel(), out)
    up, down = np.where(lanes < 3, lanes, lanes - 3), np.where(lanes > 26, lanes, lanes + 5)
    for column, sources in enumerate([up, down, lanes ^ 9, 31 - lanes]):
        np.testing.assert_array_equal(out[:, column], warps[:, sources].ravel())
    np.testing.assert_allclose(out[:, 4], warps.sum(axis=1).repeat(32), rtol=1e-12)


def test_votes(launch):
    @cuda.jit
    def vote(values, out):
        x, row = values[cuda.threadIdx.x], out[cuda.threadIdx.x]
        row[0], row[1] = cuda.ballot_sync(WHOLE_WARP, x > 0), cuda.any_sync(WHOLE_WARP, x > 0)
        row[2], row[3] = cuda.all_sync(WHOLE_WARP, x > 0), cuda.eq_sync(WHOLE_WARP, x > 0)
        row[4], row[5] = cuda.match_any_sync(WHOLE_WARP, x), cuda.lanemask_lt()
        row[6], row[7], row[8] = cuda.syncthreads_count(x), cuda.syncthreads_and(x), cuda.syncthreads_or(x)

    def mask(chosen):
        return sum(1 << int(lane) for lane in np.flatnonzero(chosen))

    warps = np.array([np.zeros(32), np.ones(32), np.random.default_rng(5).integers(0, 3, 32)], np.int32)
    out = np.zeros((96, 9), np.uint32)
    launch(vote, 1, 96, warps.ravel(), out)
    for (warp, lane), x in np.ndenumerate(warps):
        ayes = warps[warp] > 0
        expected = [
            mask(ayes),
            ayes.any(),
            ayes.all(),
            len(set(ayes)) == 1,
            mask(warps[warp] == x),
            2**lane - 1,
        ]
        assert out[32 * warp + lane].tolist() == [*expected, (warps > 0).sum(), False, True]


@cuda.jit
def accumulate(values, out):
    x, bins = values[cuda.grid(1)], cuda.shared.array(0, np.int32)
    cuda.atomic.add(out, 0, x)
    cuda.atomic.min(out, 1, x)
    cuda.atomic.max(out, 2, x)
    cuda.atomic.xor(out, 3, x)
    cuda.atomic.or_(out, 4, x & 0x55)
    cuda.atomic.and_(out, 5, x | 0x55)
    if cuda.atomic.cas(out, 6, 0, 1) == 0:
        cuda.atomic.add(out, 7, 1)
    cuda.atomic.add(out, 8, cuda.atomic.exch(out, 9, 5))
    if cuda.threadIdx.x == 0:
        bins[0] = 0
    cuda.syncthreads()
    cuda.atomic.add(bins, 0, x < 0)
    cuda.syncthreads()
    if cuda.threadIdx.x == 0:
        cuda.atomic.add(out, 10, bins[0])


@pytest.mark.parametrize("whole", [np.int32, np.int64])
def test_integer_atomics(launch, whole):
    values, out = np.random.default_rng(6).integers(-(10**6), 10**6, 150).astype(whole), np.zeros(11, whole)
    out[5] = -1
    launch(accumulate, 3, 50, values, out, shared_bytes=4)
    expected = [values.sum(), values.min(), values.max(), np.bitwise_xor.reduce(values), 0x55, 0x55]
    assert out.tolist() == [*expected, 1, 1, 5 * 149, 5, (values < 0).sum()]


def test_a_function_that_is_not_inlined_can_use_its_callers_local_memory_and_wait(launch):
    @cuda.jit("float64(float64[::1], int64)", device=True)
    def power_sum(cells, depth):
        if depth == 0:
            return cuda.shfl_xor_sync(WHOLE_WARP, cells[cuda.laneid % 4], 1)
        return power_sum(cells, depth - 1) * cells[depth] + power_sum(cells, depth - 1)

    @cuda.jit
    def recurse(values, depth, out):
        cells = cuda.local.array(4, np.float64)
        for index in range(4):
            cells[index] = values[cuda.laneid, index]
        out[cuda.laneid] = power_sum(cells, depth)

    values, out, partners = np.random.default_rng(7).normal(size=(32, 4)), np.zeros(32), np.arange(32) ^ 1
    launch(recurse, 1, 32, values, 3, out)
    np.testing.assert_allclose(out, values[partners, partners % 4] * (1 + values[:, 1:]).prod(axis=1))
    newest = max(build.CACHE.glob("*recurse*.ptx"), key=lambda path: path.stat().st_mtime).read_text()
    assert "call.uni" in newest and ".local" in newest


@pytest.mark.parametrize("instruction", ["wgmma.fence.sync", "add.sat.s32 %r0, %r0, 1", "bar.sync 1, 64"])
def test_an_unknown_instruction_or_modifier_is_refused(instruction):
    kernel = ".visible .entry kernel()\n{{\n.reg .b32 %r<1>;\n{};\nret;\n}}"
    translate(kernel.format("add.u32 %r0, %r0, 1"))
    with pytest.raises(UnsupportedPtx, match=f"at line 4 of the PTX: {instruction}"):
        translate(kernel.format(instruction))
