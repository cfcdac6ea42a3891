"""CUDA kernels as bytes. Importing this needs numba-cuda, outside its simulator."""

import pickle
from typing import Any

import numba_cuda
from numba.cuda import dispatcher, serialize, utils

from rarescan.kernel_cache.entries import KernelCache


class CudaKernelCache(KernelCache):
    """The cache of one CUDA kernel."""

    def _describe_target(self, target_context: Any) -> Any:
        return (numba_cuda.__version__, target_context.codegen().magic_tuple())

    def _serialize(self, compiled: Any) -> bytes | None:
        # An entry's name says nothing of the launch's grid.
        return None if compiled.launch_config_sensitive else serialize.dumps(compiled._reduce_states())

    def _rebuild(self, content: bytes, target_context: Any) -> Any:
        with utils.numba_target_override():
            target_context.refresh()
            return dispatcher._Kernel._rebuild(**pickle.loads(content))
