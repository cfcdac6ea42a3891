"""An emulated GPU, on which the real CuPy and numba-cuda run the PTX that rarescan ships. See docs/gpu.md.

    PYTHONPATH=tests python -m emulator --report counts.json rarescan scan ... --device cuda

`gpu.start` puts it into a process, before anything there has used CUDA. Then a launch goes this way:

1. hooks.py sees numba-cuda launch a kernel for the first time, and takes the PTX of the linked binary.
2. ptx/ translates the PTX to C++, and build.py compiles and caches that.
3. driver/, which stands in for libcuda.so.1, queues the launch on its stream until something waits for it.
4. device/ runs the kernel, with a coroutine for each thread, and checks each access to memory.
"""
