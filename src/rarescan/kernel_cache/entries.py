"""What the CPU's and CUDA's caches share: naming a compiled kernel, loading it and saving it."""

import functools
import hashlib
import logging
import pickle
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.serialize import dumps

from rarescan.kernel_cache import store
from rarescan.kernel_cache.sources import PACKAGE, source_digest

FORMAT = 1

_COMPILER = (FORMAT, sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "USING_SVML")
"""The settings of numba that change the machine code."""

used: set[store.Entry] = set()
"""The entries that this process has loaded or tried to save."""
unsaved: set[str] = set()
"""The kernels that this process compiled and could not turn into entries."""


class KernelCache(ABC):
    """Stands in for the `_cache` of a numba dispatcher, which calls it under the compiler's lock."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._name = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__qualname__}")
        self._missed: dict[Any, store.Entry | None] = {}

    @abstractmethod
    def _describe_target(self, target_context: Any) -> Any:
        """Return what tells this processor's machine code from another's."""

    @abstractmethod
    def _serialize(self, compiled: Any) -> bytes | None:
        """Return a compiled kernel as bytes, or None if it is valid in this process only."""

    @abstractmethod
    def _rebuild(self, content: bytes, target_context: Any) -> Any:
        """Undo `_serialize`."""

    @property
    def cache_path(self) -> str | None:
        folder = store.writable_folder()
        return str(folder) if folder else None

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """Return the stored kernel for these argument types, or None to have it compiled."""
        entry = self._entry(signature, target_context)
        if entry and (content := store.read(entry)):
            try:
                compiled = self._rebuild(content, target_context)
            except (pickle.UnpicklingError, ImportError, AttributeError):
                pass  # It names a class or module that has moved.
            else:
                used.add(entry)
                return compiled
        self._missed[signature] = entry
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store the kernel that was compiled after a miss."""
        entry = self._missed.pop(signature, None)
        content = self._serialize(compiled) if entry else None
        if entry and content:
            used.add(entry)
            store.write(entry, content)
        else:
            unsaved.add(self._name)

    def flush(self) -> None:  # noqa: B027
        """Do nothing: an entry is never out of date under its own name."""

    def _entry(self, signature: Any, target_context: Any) -> store.Entry | None:
        """Name the entry, or return None if there is no telling which sources the kernel comes from."""
        captured = [cell.cell_contents for cell in self._function.__closure__ or ()]
        homes = [getattr(value, "__module__", None) or "" for value in captured]
        sources = source_digest(
            {self._function.__module__, *(home for home in homes if home.startswith(PACKAGE))}
        )
        if sources is None:
            return None
        variant = (
            self._function.__code__.co_firstlineno,
            dumps(captured) if captured else None,
            _describe_type(signature),
            self._describe_target(target_context),
            [getattr(numba.config, setting, None) for setting in _SETTINGS],
        )
        return store.Entry(self._name, _digest((sources, _COMPILER)), _digest(variant))


def _describe_type(kind: Any) -> Any:
    """Describe a type or signature. Numba's name for a named tuple leaves out its fields, which fix its layout."""
    if isinstance(kind, tuple | list):
        return [_describe_type(each) for each in kind]
    if hasattr(kind, "return_type"):
        return _describe_type((kind.return_type, *kind.args))
    if hasattr(kind, "instance_class") and hasattr(kind, "fields"):
        return (repr(kind.instance_class), kind.fields, _describe_type(kind.types))
    return (str(kind), _describe_type(getattr(kind, "types", ())))


def _digest(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:20]


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("rarescan").info("compiling kernels, which can take a minute; later runs reuse them")
