"""The cache's folders and files.

An entry is one file, written whole under a name that says what it was compiled from, and led by a checksum.
There is no index and no lock: processes that race write equivalent files, and a bad file is only a miss.
"""

import hashlib
import logging
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numba

from rarescan.kernel_cache.sources import PACKAGE_FOLDER

KEPT_VERSIONS = 4
"""Versions of one kernel that a folder keeps, since several installs may share it."""
MAX_BYTES = 200 * 2**20
"""A folder's size, beyond which the oldest entries go. This is what removes kernels that no longer exist."""

_CONFIG: Any = numba.config
_CHECKSUM_BYTES = 32
_ABANDONED_SECONDS = 3600

write_problem: str | None = None
"""Why this process first failed to store an entry."""


class Entry(NamedTuple):
    """The name of one compiled kernel."""

    kernel: str
    version: str
    """Digest of the sources and of the compiler's version."""
    variant: str
    """Digest of the argument types, the processor and the compiler's settings."""

    @property
    def file_name(self) -> str:
        return f"{self.kernel}-{self.version}-{self.variant}.nbc"


def named_folder() -> Path | None:
    """Return the folder that NUMBA_CACHE_DIR asks for, if it is set."""
    return Path(_CONFIG.CACHE_DIR, "rarescan", "kernels").absolute() if _CONFIG.CACHE_DIR else None


def folders() -> list[Path]:
    """Return the places for the cache, best first: NUMBA_CACHE_DIR, the package, and the user's own."""
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "rarescan")
    places = (named_folder(), Path(PACKAGE_FOLDER, "__pycache__", "kernels"), user / "kernels")
    # A user without a home is left with a relative path.
    return [place for place in places if place and place.is_absolute()]


def writable_folder() -> Path | None:
    """Return the folder that new entries go to. It may not exist yet."""
    return next(filter(_is_writable, folders()), None)


def read(entry: Entry) -> bytes | None:
    """Return an entry's content, from the folder that is written to or from any read-only one."""
    for folder in folders():
        content = read_from(folder, entry)
        if content is not None and (folder == writable_folder() or not _is_writable(folder)):
            return content
    return None


def read_from(folder: Path, entry: Entry) -> bytes | None:
    """Return an entry's content, or None if its file is absent, unreadable or damaged."""
    try:
        stored = (folder / entry.file_name).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(entry, content) else None


def write(entry: Entry, content: bytes) -> None:
    """Store an entry. If that fails, warn once in the life of the process."""
    folder = writable_folder()
    if folder is None:
        _warn_once(f"cannot write to {' or '.join(map(str, folders()))}")
        return
    try:
        _write_to(folder, entry, content)
    except OSError as error:
        _warn_once(f"cannot write to {folder} ({error.strerror})")


def _write_to(folder: Path, entry: Entry, content: bytes) -> None:
    """Store an entry whole, or raise OSError and leave nothing of it."""
    folder.mkdir(parents=True, exist_ok=True)
    _prune(folder, entry)
    temporary = folder / f"{os.urandom(8).hex()}.part"
    try:
        temporary.write_bytes(_checksum(entry, content) + content)
        temporary.replace(folder / entry.file_name)
    finally:
        _remove(temporary)


def _checksum(entry: Entry, content: bytes) -> bytes:
    return hashlib.sha256(entry.file_name.encode() + content).digest()


def _is_writable(folder: Path) -> bool:
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _prune(folder: Path, new: Entry) -> None:
    """Make room for `new`: remove old versions of its kernel, what exceeds the size limit, and abandoned writes."""
    files = []
    for path in folder.iterdir():
        with suppress(OSError):  # Another process may be pruning too.
            files.append((path.stat(), path))
    versions, size = {new.version}, 0
    for status, path in sorted(files, key=lambda file: file[0].st_mtime, reverse=True):
        if path.suffix == ".part" and status.st_mtime < time.time() - _ABANDONED_SECONDS:
            _remove(path)
        if path.suffix != ".nbc" or path.stem.count("-") != 2:
            continue
        old = Entry(*path.stem.split("-"))
        if old.kernel == new.kernel and len(versions) < KEPT_VERSIONS:
            versions.add(old.version)
        superseded = old.kernel == new.kernel and old.version not in versions
        if superseded or size + status.st_size > MAX_BYTES:
            _remove(path)
        else:
            size += status.st_size


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _warn_once(problem: str) -> None:
    global write_problem
    if write_problem is None:
        write_problem = problem
        logging.getLogger("rarescan").warning(
            "%s, so every run will compile its kernels again. Set NUMBA_CACHE_DIR to a writable folder "
            "with free space, or have the owner of the install run `rarescan compile`.",
            problem,
        )
