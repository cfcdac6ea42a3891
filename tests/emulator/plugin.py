"""`pytest -p emulator.plugin` runs tests on the emulated GPU. A fault fails its test, and so does a skip."""

import pytest

from emulator import gpu
from emulator.settings import Settings


def pytest_configure():
    gpu.start(Settings())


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
