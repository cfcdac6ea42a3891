"""Compile the stand-in driver and translated kernels. Each result is cached under a digest of its inputs."""

import fcntl
import functools
import hashlib
import os
import subprocess
from collections.abc import Callable
from pathlib import Path

from emulator.ptx.translate import translate

SOURCES = Path(__file__).parent
CACHE = Path(os.environ.get("EMULATOR_CACHE") or SOURCES.parents[1] / "build" / "emulator").absolute()

_COMPILER = ["g++", "-std=c++17", "-shared", "-fPIC", "-fno-strict-aliasing"]
# Whole numbers wrap around, and only the PTX says when a product and a sum are fused.
_KERNEL_FLAGS = [
    "-O1",
    "-march=native",
    "-fwrapv",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-exceptions",
    "-w",
]
_DRIVER_FLAGS = ["-O2", "-Wall", "-fno-semantic-interposition", "-Wl,-Bsymbolic,-soname,libcuda.so.1"]


@functools.cache
def driver_library() -> Path:
    files = _sources("device/*.h", "device/*.cpp", "driver/*.h", "driver/*.cpp", "build.py")
    # As one unit, the files compile faster, and the checker's calls from one to another are inlined.
    units = [*(f"-include{file}" for file in files if file.suffix == ".cpp"), "-xc++", os.devnull]
    name = f"libcuda-{_digest(*map(Path.read_bytes, files))}.so"
    return _cached(name, lambda path: _compile(*_DRIVER_FLAGS, *units, "-ldl", "-o", path))


def ptx_file(kernel_name: str, machine_code: bytes, make_ptx: Callable[[], str]) -> Path:
    """Return the file with the PTX of some machine code. Making it takes a second link."""
    return _cached(f"{kernel_name}-{_digest(machine_code)}.ptx", lambda path: path.write_text(make_ptx()))


def kernel_library(ptx: Path) -> Path:
    """Return the compiled translation of a PTX file. The C++ is kept beside it."""
    translator = map(Path.read_bytes, _sources("ptx/*.py", "ptx/*.h", "device/kernel.h", "build.py"))
    name = f"{ptx.stem}-{_digest(ptx.read_bytes(), _processor_features(), *translator)}"
    source = _cached(f"{name}.cpp", lambda path: path.write_text(translate(ptx.read_text())))
    # It links to the driver by the name libcuda.so.1, so a change to the driver alone does not outdate it.
    flags = [*_KERNEL_FLAGS, f"-I{SOURCES}"]
    return _cached(f"{name}.so", lambda path: _compile(*flags, source, driver_library(), "-o", path))


def _processor_features() -> bytes:
    return next(line for line in Path("/proc/cpuinfo").read_bytes().splitlines() if line.startswith(b"flags"))


def _sources(*patterns: str) -> list[Path]:
    return [path for pattern in patterns for path in sorted(SOURCES.glob(pattern))]


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


def _cached(name: str, write: Callable[[Path], object]) -> Path:
    """Return a file of the cache. Of all threads and processes that miss it, one writes it."""
    path = CACHE / name
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with open(CACHE / f"{name}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                partial = CACHE / f"{name}.part"
                write(partial)
                partial.replace(path)
    return path


def _compile(*arguments: str | Path) -> None:
    result = subprocess.run([*_COMPILER, *arguments], capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(f"g++ failed:\n{result.stderr[:3000]}")
