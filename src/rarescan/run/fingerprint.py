"""Telling whether two runs had the same inputs and options."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

import rarescan
from rarescan.io.genotypes.opening import matrix_digests
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.results.sidecar import as_json
from rarescan.run.inputs import DataOptions
from rarescan.run.protocol import Tester

Fingerprint = dict[str, Any]
"""Plain JSON values, under the names by which a message calls them."""

VERSION = "the version of rarescan"
COMMAND = "the command"
COLUMNS = "the columns"

_FROM_THE_FIT = ("--trait", "--covariates", "the analysed samples", COLUMNS)

_WHOLE_BYTES = 64 << 20
_SAMPLES, _SAMPLE_BYTES = 64, 1 << 16


@dataclass(frozen=True)
class ByTrait:
    """An option that has a value for each trait. A trait's record and fingerprint hold only its own."""

    values: Mapping[str, Any]


def options_of(trait: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value.values[trait] if isinstance(value, ByTrait) else value for name, value in options.items()
    }


def with_fit_of(stored: Fingerprint, unfitted: Fingerprint) -> Fingerprint:
    """Complete the fingerprint of a trait that is not fitted yet, as if its fit were to be the stored one."""
    return {name: stored.get(name) for name in _FROM_THE_FIT} | unfitted


class StudyFingerprint:
    """What decides a study's rows and how they are cut into chunks.

    Files count by content and not by name, so that a run can move. Threads and device change no row.
    """

    def __init__(self, data: DataOptions, source: GenotypeSource, settings: Mapping[str, Any]) -> None:
        self._files: dict[str, str] = {}
        self._read_a_stream = False
        genotypes = [*source.paths, *matrix_digests(data.genotypes)]
        inputs = {**data.describe_inputs(source), "genotypes": genotypes}
        for field in fields(data):
            value = getattr(data, field.name)
            if field.name not in ("genotypes", "trait") and (digest := _memory_digest(value)):
                inputs[field.name] = digest
        self._shared = {
            VERSION: rarescan.__version__,
            **{f"the content of {name}": self._contents(value) for name, value in inputs.items()},
            **{
                _flag(name): self._contents(value)
                for name, value in _leaves({**settings, **data.describe_options()})
            },
            # An index that comes or goes moves the ends of a region's chunks.
            "the extent of the genotypes": source.size,
        }

    def before_fit(self, trait: str) -> Fingerprint:
        """Return what is known of a trait's fingerprint without its fit."""
        own = {name: value for name, value in self._shared.items() if isinstance(value, ByTrait)}
        return as_json(self._shared | self._contents(options_of(trait, own)))

    def of_trait(self, tester: Tester) -> Fingerprint:
        design = tester.design
        unfitted = self.before_fit(design.trait)
        # The basis is rounded differently on other processors, so it counts only if its source cannot.
        fitted = [design.outcome, design.basis, design.groups] if self._read_a_stream else []
        arrays: list[Any] = [design.analysed, *(array for array in fitted if array is not None)]
        own = {
            "--trait": design.trait,
            "--covariates": [*design.columns, *design.dropped_columns],
            "the analysed samples": _digest(b"".join(array.tobytes() for array in arrays)),
            COLUMNS: list(tester.schema.items()),
        }
        return as_json(own) | unfitted

    def _contents(self, value: Any) -> Any:
        """Put digests in the place of absolute file names."""
        if isinstance(value, Mapping):
            return {name: self._contents(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._contents(item) for item in value]
        if not isinstance(value, os.PathLike) and not (isinstance(value, str) and os.path.isabs(value)):
            return value
        name = os.fspath(value)
        if not os.path.exists(name):
            return name
        if not os.path.isfile(name):
            self._read_a_stream = True
            return "stream"
        if name not in self._files:
            self._files[name] = input_digest(Path(name))
        return self._files[name]


def input_digest(path: Path) -> str:
    """Identify a small file by all its bytes, and a large one by its time and a spread of its bytes."""
    status = path.stat()
    if status.st_size <= _WHOLE_BYTES:
        return file_digest(path)
    crc = 0
    with path.open("rb", buffering=0) as file:
        for index in range(_SAMPLES):
            file.seek((status.st_size - _SAMPLE_BYTES) * index // (_SAMPLES - 1))
            crc = isal_zlib.crc32(file.read(_SAMPLE_BYTES), crc)
    # Whole seconds, because a copy to another file system may lose the rest.
    return f"{status.st_size}:{crc:08x}:{int(status.st_mtime)}"


def file_digest(path: Path) -> str:
    """Return a file's size and CRC-32."""
    size = crc = 0
    with path.open("rb", buffering=0) as file:
        while data := file.read(1 << 18):
            size, crc = size + len(data), isal_zlib.crc32(data, crc)
    return f"{size}:{crc:08x}"


def differences(before: Fingerprint, now: Fingerprint) -> str:
    """Say what differs, or return an empty text."""
    changed = [name for name in {**before, **now} if before.get(name) != now.get(name)]
    phrases = []
    for name in changed[:4]:
        values = f" ({json.dumps(before.get(name))}, then {json.dumps(now.get(name))})"
        readable = name.startswith(("--", COMMAND)) and len(values) < 100
        phrases.append(name + values if readable else name)
    return ", ".join(phrases) + (f" and {len(changed) - 4} more" if len(changed) > 4 else "")


def _flag(name: str) -> str:
    return name if " " in name else f"--{name.replace('_', '-')}"


def _leaves(settings: Mapping[str, Any], group: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, Mapping) and not group:
            yield from _leaves(value, "" if name == "tables" else f"{name}.")
        else:
            yield f"{group}{name}", value


def _memory_digest(value: Any) -> str | None:
    """Digest a table or a list of names that was passed as an object, and so has no file."""
    if hasattr(value, "iloc"):
        from pandas.util import hash_pandas_object

        frame = value.to_frame() if value.ndim == 1 else value
        kinds = repr([frame.index.names, *frame.dtypes.astype(str).items()]).encode()
        cells = frame.astype({name: str for name, kind in frame.dtypes.items() if kind == np.dtype(object)})
        return _digest(kinds + hash_pandas_object(cells).to_numpy().tobytes())
    if isinstance(value, set | frozenset | np.ndarray):
        return _digest("\n".join(sorted(map(str, value))).encode())
    return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
