"""A small install of `rarescan`: its `jit` and cache, and toy kernels that compile in a moment."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import rarescan

KERNEL = """
from rarescan.jit import cpu_kernel
from rarescan.toy import STEP


@cpu_kernel
def first(x):
    return x + STEP


@cpu_kernel
def second(x):
    return x - STEP
"""
CALL = """
from rarescan.toy.kernel import first, second
print(first(10), second(10), "compiled" if first.stats.cache_misses or second.stats.cache_misses else "loaded")
"""
WITHOUT_PRIVILEGES = """
import ctypes, os
if os.geteuid() == 0:  # Root gives up its capabilities, and is then bound by permissions like anyone.
    assert ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()) == 0
    access = os.access
    os.access = lambda path, mode, **_: access(path, mode, effective_ids=True)
"""


class ToyInstall:
    def __init__(self, folder):
        self.site, self.home = folder / "site", folder / "home"
        self.home.mkdir()
        source = Path(rarescan.__file__).parent
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(source / "kernel_cache", self.package / "kernel_cache", ignore=ignore)
        shutil.copy(source / "jit.py", self.package)
        self.write(
            {"__init__.py": "", "toy/__init__.py": "from .constants import STEP", "toy/kernel.py": KERNEL}
        )
        self.set_step(1)

    @property
    def package(self):
        return self.site / "rarescan"

    def write(self, files):
        for name, text in files.items():
            (self.package / name).parent.mkdir(parents=True, exist_ok=True)
            (self.package / name).write_text(textwrap.dedent(text) + "\n")

    def set_step(self, step):
        self.write({"toy/constants.py": f"STEP = {step}"})

    def cache_files(self):
        return sorted(self.site.rglob("*.nb[ic]"))

    def make_read_only(self):
        for path in (self.home, self.site, *self.site.rglob("*")):
            path.chmod(0o555 if path.is_dir() else 0o444)

    def start(self, code=CALL, before="", **variables):
        inherited = {
            name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))
        }
        environment = {**inherited, "PYTHONPATH": self.site, "HOME": self.home, **variables}
        script = "\n".join([WITHOUT_PRIVILEGES, textwrap.dedent(before), textwrap.dedent(code)])
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([sys.executable, "-B", "-c", script], env=environment, text=True, **pipes)

    def run(self, code=CALL, before="", **variables):
        """Return what a new process prints, and keep its warnings."""
        process = self.start(code, before, **variables)
        printed, errors = process.communicate()
        assert process.returncode == 0, errors
        self.warnings = errors.splitlines()
        return printed.strip()


@pytest.fixture
def toy(tmp_path):
    install = ToyInstall(tmp_path)
    yield install
    for path in tmp_path.rglob("*"):
        path.chmod(0o755)
