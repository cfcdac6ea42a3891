import os
import subprocess
import sys
from pathlib import Path

import pytest

from rarescan.errors import InputError
from rarescan.kernels import device


@pytest.fixture
def machine(monkeypatch):
    """Pretend to have a driver and both libraries, with no memory of an earlier check."""
    monkeypatch.setattr(device, "gpu_fault", device.gpu_fault.__wrapped__)
    monkeypatch.setattr(device, "_driver_present", lambda: True)
    monkeypatch.setattr(device, "find_spec", lambda name: name)
    return monkeypatch


def assert_refused(cause, caplog):
    assert device.choose_device("auto") == "cpu"
    assert "running on the CPU" in caplog.text and cause in caplog.text
    with pytest.raises(InputError, match=f"{cause}.*cuda13"):
        device.choose_device("cuda")


def test_no_driver(machine, caplog):
    machine.setattr(device, "_driver_present", lambda: False)
    assert_refused("no NVIDIA driver", caplog)


def test_no_extra(machine, caplog):
    machine.setattr(device, "find_spec", lambda name: None)
    assert_refused("CuPy is not installed", caplog)


@pytest.mark.parametrize(
    ("check", "cause"), [(lambda: "tails", "tails kernel disagrees"), (lambda: 1 / 0, "ZeroDivisionError")]
)
def test_a_failed_self_check(machine, caplog, check, cause):
    pytest.importorskip("numba_cuda")
    machine.setattr("rarescan.kernels.cuda.check.self_check", check)
    assert_refused(cause, caplog)


def test_a_passed_self_check(machine):
    pytest.importorskip("numba_cuda")
    machine.setattr("rarescan.kernels.cuda.check.self_check", lambda: None)
    assert device.choose_device("auto") == "cuda"


def test_the_gpu_tests_pass_in_the_simulator():
    """The simulator is chosen when numba is imported, so it needs a process of its own."""
    pytest.importorskip("numba_cuda")
    tests = Path(__file__).parents[1]
    marked = (path for path in tests.rglob("test_*.py") if "pytest.mark.gpu\n" in path.read_text())
    files = [str(path) for path in marked]
    command = [sys.executable, "-m", "pytest", "-q", "-m", "gpu", "-p", "no:cacheprovider", *files]
    environment = {**os.environ, "NUMBA_ENABLE_CUDASIM": "1"}
    run = subprocess.run(command, env=environment, cwd=tests.parent, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-5000:]
    assert "skipped" not in run.stdout
