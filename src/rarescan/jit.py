"""The two decorators through which all of rarescan's code is compiled."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.environment import Environment
from numba.core.runtime import rtsys
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def portable(function: Function) -> Function:
    """Mark arithmetic that any launcher may call: CPU, CUDA or plain Python.

    It must not allocate or raise. Reference counting is off, because threads that share an array
    would otherwise contend for its counter on every call.
    """
    return register_jitable(_nrt=False, error_model="numpy")(function)


def cpu_kernel(function: Function) -> Function:
    """Compile a CPU entry point that releases the GIL and is cached on disk.

    It must not use BLAS (`@`, `np.dot`, `np.linalg`): a cached load does not set that up.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _PackageCache(function)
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


class _PackageCache(FunctionCache):
    """Numba's disk cache, with two changes.

    An entry goes stale when any compiled module of its package changes; numba watches only the entry
    point's own file. And a hit skips loading the compiler's registries, which halves start-up time.
    """

    _impl_class = _ImportFreeEntries

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        package = Path(self._py_func.__code__.co_filename).parent
        return (*super()._index_key(sig, codegen), _digest(package), numba.config.BOUNDSCHECK)


@functools.cache
def _digest(package: Path) -> str:
    sources = (path.read_bytes() for path in [*sorted(package.glob("*.py")), Path(__file__)])
    compiled = (source for source in sources if b"@portable" in source or b"cpu_kernel" in source)
    return hashlib.sha256(b"".join(compiled)).hexdigest()
