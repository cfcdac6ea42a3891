"""The JSON record beside a result file."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rarescan.errors import InputError
from rarescan.io.atomic import atomic_output

FORMAT_VERSION = 1

_SUFFIXES = (".tsv.gz", ".gz", ".tsv", ".parquet", ".json")


def sidecar_path(result_path: str | os.PathLike[str]) -> Path:
    """Return PREFIX.TRAIT.json for a result file, or for that name itself."""
    path = Path(result_path)
    suffix = next((end for end in _SUFFIXES if path.name.endswith(end)), "")
    return path.with_name(path.name.removesuffix(suffix) + ".json")


def write_sidecar(path: str | os.PathLike[str], record: Mapping[str, Any]) -> None:
    """Write `record` and the format version. `path` names the result file or the JSON file."""
    text = json.dumps(as_json({"format_version": FORMAT_VERSION, **record}), indent=2)
    with atomic_output(sidecar_path(path)) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def read_sidecar(result_path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the record beside a result file."""
    path = sidecar_path(result_path)
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} has no format_version, so rarescan did not write it")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this rarescan reads up to {FORMAT_VERSION}; "
            "upgrade rarescan"
        )
    return record


def as_json(value: Any) -> Any:
    """Convert to what strict JSON holds: no NumPy types, paths, NaN or infinity."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
