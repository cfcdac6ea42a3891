from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference results that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("../shared is absent")
    return folder


def pytest_runtest_setup(item):
    """Skip `gpu` tests where there is neither a GPU nor the simulator. A GPU that is wrong must fail them."""
    if item.get_closest_marker("gpu"):
        cuda = pytest.importorskip("numba.cuda")
        if not cuda.is_available():
            pytest.skip("no GPU")
