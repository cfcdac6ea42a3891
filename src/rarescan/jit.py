"""The decorators through which all of rarescan's code is compiled."""

import functools
import hashlib
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.environment import Environment
from numba.core.runtime import rtsys
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_CONFIG: Any = numba.config
_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (rarescan[.\w]*) import (\([^)]*|.*)", re.MULTILINE)


def portable(function: Function) -> Function:
    """Mark arithmetic that any launcher may call: CPU, CUDA or plain Python.

    It must not allocate or raise. Reference counting is off, because threads that share an array
    would otherwise contend for its counter on every call. It is always inlined, because a call copies
    the description of every array in its arguments.
    """
    return register_jitable(_nrt=False, error_model="numpy", forceinline=True)(function)


def vectorised(function: Function) -> Function:
    """Like `portable`, for the CPU alone: sums may be reordered to use vector instructions."""
    return register_jitable(_nrt=False, error_model="numpy", fastmath={"reassoc", "contract"})(function)


def cpu_kernel(function: Function) -> Function:
    """Compile a CPU entry point that releases the GIL and is cached on disk.

    It must not use BLAS (`@`, `np.dot`, `np.linalg`): a cached load does not set that up.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    if not _CONFIG.DISABLE_JIT:
        dispatcher._cache = _KernelCache(function)
    return dispatcher


class _ImportFreeEntries(CompileResultCacheImpl):
    """Cache entries that do not name the numba modules whose code they link.

    Loading an entry would import each of those, and SciPy behind them, for globals that only object
    mode reads.
    """

    def reduce(self, cres: Any) -> tuple[Any, ...]:
        *compiled, linked = super().reduce(cres)
        detached = [Environment(globals()) for _ in linked]
        for copy, original in zip(detached, linked, strict=True):
            copy.env_name = original.env_name
            copy.consts.extend(original.consts)
        return (*compiled, tuple(detached))


class _KernelCache(FunctionCache):
    """Numba's disk cache, with two changes.

    An entry goes stale when any module that the entry point imports changes; numba watches only the
    entry point's own file. And a hit skips loading the compiler's registries, which halves start-up time.
    """

    _impl_class = _ImportFreeEntries

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            cached = self._load_overload(sig, target_context)
            if cached is None:
                _announce_compiling()
            return cached

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        digest = source_digest(Path(self._py_func.__code__.co_filename))
        return (*super()._index_key(sig, codegen), digest, _CONFIG.BOUNDSCHECK)


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("rarescan").info("compiling kernels, which can take a minute; later runs reuse them")


@functools.cache
def source_digest(path: Path) -> str:
    """Hash a source file and, in turn, the rarescan modules that it imports at its top level."""
    source = path.read_text(encoding="utf-8")
    digest = hashlib.sha256(source.encode())
    for package, names in _IMPORT.findall(source):
        place = _ROOT.joinpath(*package.split("."))
        for module in (place, *(place / name for name in re.findall(r"\w+", names) if place.is_dir())):
            if module.with_suffix(".py").is_file():
                digest.update(source_digest(module.with_suffix(".py")).encode())
    return digest.hexdigest()
