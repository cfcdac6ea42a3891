"""Output files that are either whole or absent."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rarescan.errors import InputError


def refuse_overwrite(paths: Iterable[str | os.PathLike[str]], force: bool) -> None:
    """Check, before any long work, that each path can be written and replaces nothing unless `force`."""
    for path in map(Path, paths):
        _check_writable(path)
        if path.exists() and not force:
            raise InputError(f"{path} already exists; use --force to overwrite it")


@contextmanager
def atomic_output(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary name that becomes `path` when the block ends, or is removed on any exception.

    Close the file inside the block. The name is hidden and ends in `.part`, so that what a killed
    process leaves behind matches no pattern for finished results.
    """
    path = Path(path)
    _check_writable(path)
    temporary = path.with_name(f".{path.name[:50]}.{os.urandom(4).hex()}.part")
    try:
        yield temporary
        # Network file systems may report a full disk only here.
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _check_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: the folder {path.parent} is not writable")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
