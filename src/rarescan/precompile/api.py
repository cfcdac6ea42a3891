"""Fill the kernel cache, and check that it holds what was compiled."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numba
from tqdm import tqdm

from rarescan.errors import InputError
from rarescan.kernel_cache import entries, store
from rarescan.keywords import public
from rarescan.precompile.inputs import write_inputs
from rarescan.precompile.runs import RUNS

_REMEDY = "set NUMBA_CACHE_DIR to a writable folder with free space"


@dataclass(frozen=True)
class CompiledKernels:
    """The kernels that a cache now holds."""

    folder: Path
    kernels: tuple[str, ...]
    """The full name of each kernel."""
    size: int
    """Bytes of their files."""

    def summary(self) -> str:
        """Return what was written and where, as text for the terminal."""
        return f"{len(self.kernels)} kernels ({self.size / 2**20:.1f} MiB) are ready in {self.folder}"


@public()
def compile_kernels(*, progress: bool = False) -> CompiledKernels:
    """Compile the CPU kernels of every command and file format into the kernel cache.

    This is `rarescan compile`. It takes a few minutes, or seconds if they are there already. Run it before an
    install becomes read-only, as when building a container. The kernels suit this processor model, or
    `NUMBA_CPU_NAME`.

    Parameters
    ----------
    progress
        Show a progress bar when standard error is a terminal.

    Returns
    -------
    CompiledKernels
        The cache's folder, and the kernels that it holds.

    Raises
    ------
    InputError
        If the cache cannot be written.

    Examples
    --------
    >>> import rarescan
    >>> folder = rarescan.compile_kernels().folder
    """
    if getattr(numba.config, "DISABLE_JIT", False):
        raise InputError("NUMBA_DISABLE_JIT is set, so nothing can be compiled")
    folder = _choose_folder()
    with tempfile.TemporaryDirectory(prefix="rarescan-") as scratch, _errors_only():
        inputs = write_inputs(Path(scratch))
        for run in tqdm(RUNS, desc="Compiling", unit=" analyses", disable=None if progress else True):
            run(inputs)
            _check_stored(folder)
    size = sum((folder / entry.file_name).stat().st_size for entry in entries.used)
    return CompiledKernels(folder, tuple(sorted({entry.kernel for entry in entries.used})), size)


def _choose_folder() -> Path:
    """Return the cache's folder. Unlike an analysis, do not settle for another than NUMBA_CACHE_DIR."""
    folder = store.named_folder() or store.writable_folder()
    if folder is None:
        places = " or ".join(map(str, store.folders()))
        raise InputError(f"cannot write the kernel cache to {places}; {_REMEDY}")
    if folder != store.writable_folder():
        raise InputError(f"cannot write the kernel cache to {folder}; {_REMEDY}")
    return folder


def _check_stored(folder: Path) -> None:
    """Fail unless `folder` holds every kernel used so far, once those from a read-only cache are copied."""
    if entries.unsaved:
        raise InputError(
            f"cannot cache {min(entries.unsaved)}: its source files are missing or have changed since "
            "this process began, or its code is valid in one process only"
        )
    for entry in list(entries.used):
        if store.read_from(folder, entry) is None and (content := store.read(entry)):
            store.write(entry, content)
        if store.read_from(folder, entry) is None:
            problem = store.write_problem or f"{entry.kernel} has been removed from {folder}"
            raise InputError(f"the kernel cache is incomplete: {problem}; {_REMEDY}")


@contextmanager
def _errors_only() -> Iterator[None]:
    """Silence the analyses, whose notes and warnings are about made-up data."""
    logger = logging.getLogger("rarescan")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
