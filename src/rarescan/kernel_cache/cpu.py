"""CPU kernels as bytes."""

import pickle
from typing import Any

from numba.core.compiler import CompileResult
from numba.core.environment import Environment
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from rarescan.kernel_cache.entries import KernelCache


class CpuKernelCache(KernelCache):
    """The cache of one CPU kernel. A hit skips the compiler's registries, which halves start-up time."""

    def _describe_target(self, target_context: Any) -> Any:
        return target_context.codegen().magic_tuple()

    def _serialize(self, compiled: Any) -> bytes | None:
        if compiled.lifted or compiled.library.has_dynamic_globals:
            return None
        *parts, linked = compiled._reduce()
        return dumps((*parts, tuple(map(_detach, linked))))

    def _rebuild(self, content: bytes, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *pickle.loads(content))


def _detach(original: Any) -> Environment:
    """Copy the environment of linked code, without the name of the numba module that it came from.

    Loading an entry would import each of those, and SciPy behind them, for globals that only object mode reads.
    """
    copy = Environment(globals())
    copy.env_name = original.env_name
    copy.consts.extend(original.consts)
    return copy
