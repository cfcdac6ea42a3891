"""Compiling every CPU kernel ahead of its first use."""

from rarescan.precompile.api import CompiledKernels, compile_kernels

__all__ = ["CompiledKernels", "compile_kernels"]
