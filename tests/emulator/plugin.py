"""`pytest -p emulator.plugin` runs tests on the emulated GPU. A fault fails its test, and so does a skip."""

import pytest

from emulator import gpu
from emulator.settings import Settings

BUILDS_THE_KERNELS = pytest.mark.xdist_group("kernels")
"""Keeps tests on one worker, so that rarescan's kernels are compiled, and its self-check is run, only once."""


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "ignore:.*Grid size .* under-utilization")
    gpu.start(Settings())


def pytest_itemcollected(item):
    if item.get_closest_marker("gpu"):
        item.add_marker(BUILDS_THE_KERNELS)


@pytest.fixture(autouse=True)
def _no_faults():
    """A test that expects a fault takes the report itself."""
    gpu.start(Settings())
    yield
    faults = gpu.take_report().faults
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"nothing may skip on the emulator: {report.longrepr}"
    return report
