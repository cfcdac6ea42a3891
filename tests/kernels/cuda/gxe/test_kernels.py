"""The CUDA kernels of the interaction sums give the CPU's results."""

import numpy as np
import pytest
from gxe_oracles import make_study, random_sums_input, scan
from pandas.testing import assert_frame_equal

from rarescan.kernels.gxe.cpu import CpuGxeKernels
from rarescan.kernels.variants.synthetic import make_problem


@pytest.mark.gpu
@pytest.mark.parametrize(("count", "size", "codes"), [(33, 2, 1), (301, 35, 2)])
def test_each_kernel_matches_the_cpu(count, size, codes):
    from rarescan.kernels.cuda.gxe.launchers import CudaGxeKernels

    samples, carriers, coding, solution, _ = random_sums_input(count, size, codes)
    cpu, gpu, variants = CpuGxeKernels(samples), CudaGxeKernels(samples), np.array([0, 2, 3, 4])
    for name, arguments in {"products": (carriers, coding), "meat": (carriers, coding, solution)}.items():
        expected = getattr(cpu, name)(*arguments, variants)
        assert expected.any()
        np.testing.assert_allclose(getattr(gpu, name)(*arguments, variants), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.gpu
def test_a_scan_gives_the_same_table_on_both_devices(tmp_path):
    study = make_study(np.random.default_rng(1), 200, binary=False)
    cpu, gpu = (scan(tmp_path, *study, robust=True, device=device).table() for device in ("cpu", "cuda"))
    assert (cpu.status == "ok").all()
    assert_frame_equal(gpu, cpu, rtol=1e-9)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["products", "meat"])
def test_the_self_check_names_a_wrong_kernel(name, monkeypatch):
    from rarescan.kernels.cuda import check

    right = getattr(check.CudaGxeKernels, name)
    monkeypatch.setattr(check, "kernel_calls", lambda problem: {})  # The scan's have their own test.
    monkeypatch.setattr(check.CudaGxeKernels, name, lambda *arguments: right(*arguments) * 1.001)
    assert check.disagreement(make_problem(33, [3])) == name
