"""The three places where the emulator reaches into CuPy and numba-cuda, in this process only."""

import ctypes
import functools
import mmap
import re
import subprocess
from collections.abc import Iterator

from emulator import build


@functools.cache
def install(driver: ctypes.CDLL) -> None:
    _redirect_cupys_runtime(driver)
    _watch_cupys_pool(driver)
    _translate_at_first_launch(driver)


def _redirect_cupys_runtime(driver: ctypes.CDLL) -> None:
    """Make each function of the CUDA runtime jump to the stand-in's.

    The real runtime needs undocumented parts of the driver. CuPy links it statically, so it cannot be swapped.
    """
    from cupy_backends.cuda.api import runtime

    listing = subprocess.check_output(["nm", "--defined-only", runtime.__file__], text=True)
    functions = re.findall(r"^(\w+) [tT] (\w+)$", listing, re.MULTILINE)
    offsets = {name: int(offset, 16) for offset, name in functions}
    if "cudaMalloc" not in offsets:
        raise RuntimeError(f"the GPU emulator finds no CUDA runtime in {runtime.__file__}")
    known_function = ctypes.cast(ctypes.CDLL(runtime.__file__).PyInit_runtime, ctypes.c_void_p).value
    loaded_at = known_function - offsets["PyInit_runtime"]
    for name, offset in offsets.items():
        if re.match("cuda[A-Z]", name) and name != "cudaRuntimeGetVersion":
            _write_jump(loaded_at + offset, driver.emulator_lookup(name.encode()))


def _write_jump(address: int, target: int) -> None:
    move_to_rax, jump_to_rax = b"\x48\xb8", b"\xff\xe0"
    code = move_to_rax + target.to_bytes(8, "little") + jump_to_rax
    page = address - address % mmap.PAGESIZE
    protection = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    if ctypes.CDLL(None).mprotect(
        ctypes.c_void_p(page), ctypes.c_size_t(address + len(code) - page), protection
    ):
        raise RuntimeError("the GPU emulator is not allowed to redirect CuPy's calls")
    ctypes.memmove(address, code, len(code))


def _watch_cupys_pool(driver: ctypes.CDLL) -> None:
    """Tell the checker of each new array, so that it starts uninitialised even in recycled memory."""
    import cupy

    pool = cupy.get_default_memory_pool()

    def allocate(size: int) -> cupy.cuda.MemoryPointer:
        memory = pool.malloc(size)
        if size:
            driver.emulator_recycled(memory.ptr, size, cupy.cuda.get_current_stream().ptr)
        return memory

    cupy.cuda.set_allocator(allocate)


def _translate_at_first_launch(driver: ctypes.CDLL) -> None:
    from numba.cuda.dispatcher import _Kernel

    real_launch = _Kernel.launch
    attached: set[int] = set()

    # This takes no lock, which would hide races among the host's threads.
    def launch(kernel, *arguments, **options):
        handle = int(kernel._codelibrary.get_cufunc().handle)
        if handle not in attached:
            try:
                _attach(driver, kernel, handle)
            except Exception as error:  # Recorded too, because the program under test may catch it.
                driver.emulator_fault(b"unsupported", " ".join(str(error).split()).encode())
                raise
            attached.add(handle)
        return real_launch(kernel, *arguments, **options)

    _Kernel.launch = launch


def _attach(driver: ctypes.CDLL, kernel, handle: int) -> None:
    code = kernel._codelibrary
    name = re.sub(r"\W+", "_", code.name.rpartition(".")[2]).removesuffix("_kernel_")
    make_ptx = code.get_lto_ptx if code._lto else code.get_asm_str
    ptx = build.ptx_file(name, bytes(code.get_cubin().code), lambda: make_ptx().rstrip("\0"))
    library = build.kernel_library(ptx)

    parameters = list(_flatten(kernel.argument_types))
    arrays = [(first, dimensions) for first, dimensions in enumerate(parameters) if dimensions is not None]
    packed = ((ctypes.c_uint32 * 2) * len(arrays))(*arrays)
    error = driver.emulator_attach(handle, name.encode(), bytes(ptx), bytes(library), packed, len(arrays))
    if error:
        raise RuntimeError(error.decode())


def _flatten(argument_types) -> Iterator[int | None]:
    """Give an item for each PTX parameter: the number of dimensions where an array begins, and None elsewhere."""
    from numba.cuda import types

    for argument in argument_types:
        if isinstance(argument, types.Array):
            yield argument.ndim
            yield from [None] * (4 + 2 * argument.ndim)  # See `extent_of` in device/launch.cpp.
        elif isinstance(argument, types.BaseTuple):
            yield from _flatten(argument)
        elif isinstance(argument, types.Integer | types.Float | types.Boolean):
            yield None
        else:
            raise NotImplementedError(f"the GPU emulator knows no argument of type {argument}")
