"""Arrays of every kind, read a window of consecutive variants at a time."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from rarescan.array_types import Indices, Ints
from rarescan.errors import InputError
from rarescan.io.genotypes.source import CHUNK_VARIANTS

_WINDOW_BYTES = 32 << 20
_LAZY_WINDOW_BYTES = 256 << 20
_WINDOW_ENTRIES = 1 << 21
_NUMERIC_KINDS = "biuf"
_LARGEST_DOSAGE = 2 + 1e-6
"""A dosage that is summed from probabilities may pass 2 by a rounding error."""


class Storage(ABC):
    """A samples-by-variants array. Any thread may read from it, and nothing writes to it."""

    shape: tuple[int, int]
    kind: str
    """Such as `dense int8`."""
    in_memory: bool = True
    bounds: list[int]
    """The first variant of each window, and then the number of variants."""

    @abstractmethod
    def window(self, start: int, stop: int) -> "NDArray[Any] | SparseWindow":
        """Return some variants, unless they have a value over 2."""

    def check_values(self) -> None:
        for start, stop in pairwise(self.bounds):
            self.window(start, stop)

    def checksum(self) -> str:
        """Identify the values and the windows. The same numbers in another dtype or layout count as others."""
        crc = isal_zlib.crc32(np.array(self.bounds).tobytes())
        for start, stop in pairwise(self.bounds):
            window = self.window(start, stop)
            for array in window if isinstance(window, SparseWindow) else [window]:
                if array.itemsize > 8:  # A long double has spare bytes, which hold anything.
                    array = array.astype(np.float64)
                # Transposing would take longer than all the rest.
                by_variant = abs(array.strides[0]) < abs(array.strides[-1])
                crc = isal_zlib.crc32(b"variants" if by_variant else b"samples", crc)
                crc = isal_zlib.crc32(np.ravel(array, "F" if by_variant else "C").view(np.uint8).data, crc)
        return f"{self.kind}:{crc:08x}"


class SparseWindow(NamedTuple):
    """Variant `i` owns entries `indptr[i]:indptr[i + 1]`, in rising order of sample. None is zero."""

    indptr: Ints
    samples: Indices
    values: NDArray[Any]


class SparseStorage(Storage):
    """A SciPy sparse array. Repeated entries add up, as they do in its `toarray`."""

    def __init__(self, matrix: Any) -> None:
        _check_numeric(matrix.dtype)
        self._matrix = matrix.tocsc()
        self.shape, self.kind = self._matrix.shape, f"sparse {matrix.dtype}"
        self.bounds = list(self._cut())

    def _cut(self) -> Iterator[int]:
        indptr, start = self._matrix.indptr.astype(np.int64), 0
        while start < self.shape[1]:
            yield start
            fitting = int(np.searchsorted(indptr, indptr[start] + _WINDOW_ENTRIES, "right")) - 1
            start = min(max(fitting, start + 1), start + CHUNK_VARIANTS)
        yield self.shape[1]

    def window(self, start: int, stop: int) -> SparseWindow:
        from scipy.sparse import csc_array

        # SciPy tidies in place, so it gets a copy.
        indptr = self._matrix.indptr[start : stop + 1]
        entries = slice(indptr[0], indptr[-1])
        samples, values = self._matrix.indices[entries], self._matrix.data[entries]
        if len(samples) and not 0 <= samples.min() <= samples.max() < self.shape[0]:
            raise InputError(
                f"GenotypeMatrix: the sparse matrix has an entry outside its {self.shape[0]:,} rows"
            )
        part = csc_array((values, samples, indptr - indptr[0]), (self.shape[0], stop - start), copy=True)
        part.sum_duplicates()
        part.eliminate_zeros()
        if (too_large := _over_two(part.data)).any():
            entry = int(too_large.argmax())
            variant = start + int(np.searchsorted(part.indptr, entry, "right")) - 1
            _refuse_value(part.indices[entry], variant, part.data[entry])
        return SparseWindow(part.indptr.astype(np.int64), part.indices.astype(np.int32), part.data)


class DenseStorage(Storage):
    """A NumPy array, or anything that gives one when it is sliced, such as an xarray, Dask or Zarr array."""

    def __init__(self, matrix: Any) -> None:
        _check_numeric(matrix.dtype)
        self._matrix, self.shape = matrix, (int(matrix.shape[0]), int(matrix.shape[1]))
        self.in_memory = isinstance(matrix, np.ndarray) and not isinstance(matrix, np.memmap)
        self.kind = f"{'dense' if isinstance(matrix, np.ndarray) else 'lazy'} {matrix.dtype}"
        variant_bytes = self.shape[0] * matrix.dtype.itemsize
        if stored_bounds := _stored_bounds(matrix):
            # A stored chunk is unpacked whole for each window that touches it, so windows are large.
            self.bounds = _cut_evenly(stored_bounds, _LAZY_WINDOW_BYTES // variant_bytes)
        else:
            self.bounds = _cut_evenly([0, self.shape[1]], min(_WINDOW_BYTES // variant_bytes, CHUNK_VARIANTS))

    def window(self, start: int, stop: int) -> NDArray[Any]:
        values = self._fetch(start, stop)
        if (too_large := _over_two(values)).any():
            variant = int(too_large.any(axis=0).argmax())
            sample = int(too_large[:, variant].argmax())
            _refuse_value(sample, start + variant, values[sample, variant])
        return values

    def _fetch(self, start: int, stop: int) -> NDArray[Any]:
        part = self._matrix[:, start:stop]
        if hasattr(part, "compute"):
            part = part.compute()
        if hasattr(part, "toarray"):
            part = part.toarray()
        if isinstance(part, np.ma.MaskedArray):
            part = np.ma.filled(part.astype(np.result_type(part.dtype, np.float32)), np.nan)
        return np.asarray(part)


class FrameStorage(DenseStorage):
    """A DataFrame, whose columns may differ in dtype and hold `pd.NA`."""

    def __init__(self, frame: Any) -> None:
        for name, dtype in frame.dtypes.items():
            if dtype.kind not in _NUMERIC_KINDS:
                raise InputError(
                    f"GenotypeMatrix: column {name!r} of the DataFrame holds {dtype}, not numbers; "
                    "sample IDs go in its index or in samples="
                )
        self._matrix, self.shape, self.kind = frame, frame.shape, "DataFrame"
        self.bounds = _cut_evenly(
            [0, self.shape[1]], min(_WINDOW_BYTES // (4 * self.shape[0]), CHUNK_VARIANTS)
        )

    def _fetch(self, start: int, stop: int) -> NDArray[Any]:
        return self._matrix.iloc[:, start:stop].to_numpy(np.float32, na_value=np.nan)


def open_storage(matrix: Any) -> Storage:
    """Choose by what the object can do, so that no array library is imported to ask."""
    if isinstance(matrix, list | tuple):
        try:
            matrix = np.array(matrix, np.float64)
        except (ValueError, TypeError):
            raise InputError("GenotypeMatrix: the rows must be numbers, and all of one length") from None
    is_frame = hasattr(matrix, "iloc")
    if not hasattr(matrix, "shape") or not (is_frame or hasattr(matrix, "dtype")):
        advice = "; a file needs no GenotypeMatrix" if isinstance(matrix, str | os.PathLike) else ""
        raise InputError(f"GenotypeMatrix: the matrix must be an array, not {type(matrix).__name__}{advice}")
    _check_axes(matrix)
    if is_frame:
        return FrameStorage(matrix)
    return SparseStorage(matrix) if hasattr(matrix, "tocsc") else DenseStorage(matrix)


def _check_axes(matrix: Any) -> None:
    shape = tuple(matrix.shape)
    if len(shape) != 2:
        advice = "; count each call's ALT alleles first" if len(shape) == 3 else ""
        raise InputError(
            f"GenotypeMatrix: the matrix must be samples by variants, not of shape {shape}{advice}"
        )
    if np.isnan(shape).any():
        raise InputError("GenotypeMatrix: the Dask array's shape is unknown; call its compute_chunk_sizes()")
    if 0 in shape:
        raise InputError(f"GenotypeMatrix: the matrix has no {'variants' if shape[0] else 'samples'}")
    # Only xarray's names can show that a square matrix is the wrong way round.
    dims = () if hasattr(matrix, "iloc") else getattr(matrix, "dims", ())
    if dims and (dims[0] in ("variant", "variants") or dims[1] in ("sample", "samples")):
        raise InputError(
            f"GenotypeMatrix: the matrix is {dims[0]} by {dims[1]}; "
            "it must be samples by variants, so pass its transpose, matrix.T"
        )


def _check_numeric(dtype: Any) -> None:
    if getattr(dtype, "kind", "O") not in _NUMERIC_KINDS:
        raise InputError(
            f"GenotypeMatrix: the matrix must hold NumPy's real numbers, and its dtype is {dtype}"
        )


def _stored_bounds(matrix: Any) -> list[int] | None:
    """Return where an array's own chunks part its variants. Dask lists every width, and Zarr gives one."""
    if not (chunks := getattr(matrix, "chunks", None)):
        return None
    if isinstance(chunks[1], tuple):
        return np.cumsum([0, *chunks[1]]).tolist()
    return [*range(0, matrix.shape[1], chunks[1]), matrix.shape[1]]


def _cut_evenly(bounds: list[int], most_variants: int) -> list[int]:
    """Add bounds until no window has more than `most_variants`."""
    step = max(most_variants, 1)
    return [*(first for start, stop in pairwise(bounds) for first in range(start, stop, step)), bounds[-1]]


def _over_two(values: NDArray[Any]) -> NDArray[np.bool_]:
    return values > (_LARGEST_DOSAGE if values.dtype.kind == "f" else 2)


def _refuse_value(sample: int, variant: int, value: Any) -> NoReturn:
    raise InputError(
        f"GenotypeMatrix: matrix[{sample}, {variant}] is {value}, but a sample has at most 2 copies of ALT; "
        "mark a missing call with NaN or a negative number"
    )
