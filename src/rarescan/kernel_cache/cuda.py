"""CUDA kernels as bytes. Importing this needs numba-cuda, outside its simulator."""

import pickle
from typing import Any

import numba_cuda
from numba.cuda.dispatcher import _Kernel
from numba.cuda.serialize import dumps
from numba.cuda.utils import numba_target_override

from rarescan.kernel_cache.entries import KernelCache


class CudaKernelCache(KernelCache):
    """The cache of one CUDA kernel."""

    def _describe_target(self, target_context: Any) -> Any:
        return (numba_cuda.__version__, target_context.codegen().magic_tuple())

    def _serialize(self, compiled: Any) -> bytes | None:
        # An entry's name says nothing of the launch's grid.
        return None if compiled.launch_config_sensitive else dumps(compiled._reduce_states())

    def _rebuild(self, content: bytes, target_context: Any) -> Any:
        with numba_target_override():
            target_context.refresh()
            kernel = _Kernel._rebuild(**pickle.loads(content))
        # Now, under the compiler's lock. Left to the first launch, threads would race to load it on the device.
        kernel.bind()
        return kernel
