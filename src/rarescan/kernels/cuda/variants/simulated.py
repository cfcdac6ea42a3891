"""Tail sampling at a usable speed in the simulator, which interprets all that a kernel calls."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

from rarescan.jit import cpu_kernel
from rarescan.kernels.variants import tail


def quick_sample_tails() -> Callable[..., tuple[float, float]]:
    """Return `tail.sample_tails` with one thread's single draw compiled, and all else interpreted.

    One deep p-value takes about a million random numbers. The module itself is left as it is, because
    the CPU's kernels are compiled from it.
    """
    names: dict[str, Any] = {**vars(tail), "_tilted_draw": cpu_kernel(tail._tilted_draw)}
    for name in ("_add_batch", "sample_tails"):
        names[name] = FunctionType(names[name].__code__, names)
    return names["sample_tails"]
