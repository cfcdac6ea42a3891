"""The CUDA kernels of the interaction sums give the CPU's results, and compile to machine code."""

import numpy as np
import pytest
from gxe_oracles import make_study, random_sums_input, scan
from pandas.testing import assert_frame_equal

from rarescan.kernels.gxe.cpu import CpuGxeKernels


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


@pytest.mark.parametrize("name", ["products", "meat"])
def test_compiles_without_spills(name):
    pytest.importorskip("numba_cuda")
    from cuda_build import resources

    from rarescan.kernels.cuda.gxe import kernels as gxe_kernels

    samples, carriers, coding, solution, _ = random_sums_input(9, 2, 1)
    arguments = {
        "products": (np.zeros((2,) * 4), np.zeros((2,) * 3)),
        "meat": (solution, np.zeros((2,) * 5), np.zeros((2,) * 4)),
    }
    for report in resources(getattr(gxe_kernels, name), samples, carriers, coding, *arguments[name]).values():
        print(f"\n{name}: {report}")
        assert report["code"] > 0
        assert report["spilled"] == report["stack"] == 0
