"""Put the emulated GPU into this process, and control it."""

import ctypes
import dataclasses
import functools
import os
import platform
import sys
from ctypes import c_char_p, c_uint32, c_uint64, c_void_p

from emulator import build, hooks
from emulator.report import Report, parse_report
from emulator.settings import Settings


def start(settings: Settings) -> None:
    """Load the stand-in driver, or change its settings if it is loaded."""
    values = dataclasses.astuple(settings)
    _driver().emulator_configure((c_uint64 * len(values))(*values))
    hooks.install(_driver())


def is_started() -> bool:
    return _driver.cache_info().currsize > 0


def take_report() -> Report:
    """Finish all queued work, and return what has happened since the last report."""
    return parse_report(_driver().emulator_take_report().decode())


@functools.cache
def _driver() -> ctypes.CDLL:
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        raise RuntimeError("the GPU emulator needs Linux on x86-64")
    if os.environ.get("NUMBA_ENABLE_CUDASIM", "0") != "0":
        raise RuntimeError("the GPU emulator cannot run with NUMBA_ENABLE_CUDASIM set")
    if "numba.cuda" in sys.modules:
        raise RuntimeError(
            "the GPU emulator must start before numba.cuda is imported, which looks for a driver"
        )
    # Its soname is libcuda.so.1, so whoever asks for that name from now on gets this library.
    driver = ctypes.CDLL(str(build.driver_library()))
    if not hasattr(ctypes.CDLL("libcuda.so.1"), "emulator_lookup"):
        raise RuntimeError("a real CUDA driver was loaded before the GPU emulator")
    driver.emulator_lookup.restype = c_void_p
    driver.emulator_take_report.restype = c_char_p
    driver.emulator_attach.restype = c_char_p
    driver.emulator_attach.argtypes = [c_void_p, c_char_p, c_char_p, c_char_p, c_void_p, c_uint32]
    driver.emulator_recycled.argtypes = [c_void_p, c_uint64, c_void_p]
    return driver
