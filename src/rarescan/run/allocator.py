"""Telling glibc's allocator when to give freed memory back to the system. Other allocators are left alone."""

import ctypes
import gc
import os
import sys
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_FROM_HEAP = 32 << 20
"""The most that glibc allows."""
_KEPT_FREE = 64 << 20


def keep_freed_memory() -> None:
    """Let one block's arrays serve the next, instead of being unmapped and faulted in again page by page.

    This lasts for the life of the process, so only the command line calls it.
    """
    is_set_by_user = any(name.startswith("MALLOC_") and "THRESHOLD" in name for name in os.environ)
    if (mallopt := _c_function("mallopt")) and not is_set_by_user:
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_FROM_HEAP)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE)


def return_freed_memory() -> None:
    """Give back what a pass has freed. Each thread has its own heap, so the next pass might not reuse it."""
    gc.collect()
    if malloc_trim := _c_function("malloc_trim"):
        malloc_trim(0)


def _c_function(name: str) -> Any:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
