"""Where a .pgen keeps each variant's record, and of what type it is. See the PGEN specification, "Header"."""

import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from rarescan.array_types import Bytes, Ints
from rarescan.errors import InputError
from rarescan.io.genotypes.pgen.kernel import LD, LD_INVERTED, MAIN_TRACK, SPARE_BYTES

_FIXED_HEADER = 12
_VARIABLE_WIDTH = 16
_SECTION = 1 << 16
"""The header lists this many records together, and none of them refers to a record of another section."""


class Records(NamedTuple):
    """The records of some variants."""

    types: Bytes
    starts: Ints
    stops: Ints
    bases: Ints
    """Index of the record that an LD-compressed one differs from. Any other is its own base."""


class RecordTable:
    """The header of a .pgen, of which a piece is read when it is needed."""

    def __init__(self, path: Path, n_variants: int) -> None:
        self._path, self._n_variants, self._file_size = path, n_variants, path.stat().st_size
        with path.open("rb") as file:
            mode, *_, control = file.read(_FIXED_HEADER)[2:].ljust(10, b"\0")
        self.is_standard = mode == _VARIABLE_WIDTH and control & 15 < 8
        """Whether `records` can be called."""
        self._type_bits, self._length_bytes = 8 if control & 4 else 4, (control & 3) + 1
        # Modes 1 and 2 cannot hold dosages, nor can four bits for a record's type.
        self.only_calls = mode in (1, 2) or (self.is_standard and self._type_bits == 4)
        allele_count_bytes, has_reference_flags = control >> 4 & 3, control >> 6 == 3
        bits = self._type_bits + 8 * (self._length_bytes + allele_count_bytes) + has_reference_flags
        self._section_bytes = bits * _SECTION // 8

    def records(self, variants: Ints) -> tuple[Records, Ints]:
        """Return records that include those of some rising variants and their bases, and the variants' indices."""
        first, stop = int(variants[0]) // _SECTION * _SECTION, int(variants[-1]) + 1
        with self._path.open("rb") as file:
            sections = [self._section(file, start, stop) for start in range(first, stop, _SECTION)]
        types, starts, stops = map(np.concatenate, zip(*sections, strict=True))
        main_tracks = types & MAIN_TRACK
        is_base = (main_tracks != LD) & (main_tracks != LD_INVERTED)
        is_base[::_SECTION] = True  # If it is LD-compressed all the same, the decoder refuses it.
        bases = np.maximum.accumulate(np.where(is_base, np.arange(len(types)), 0))
        return Records(types, starts, stops, bases), variants - first

    def _section(self, file: BinaryIO, first: int, stop: int) -> tuple[Bytes, Ints, Ints]:
        """Return the types, starts and stops of the section that begins at `first`, up to variant `stop`."""
        number, n_sections = first // _SECTION, -(-self._n_variants // _SECTION)
        n_listed, n_wanted = min(self._n_variants - first, _SECTION), min(stop - first, _SECTION)
        (offset,) = struct.unpack("<Q", self._read(file, _FIXED_HEADER + 8 * number, 8))
        at = _FIXED_HEADER + 8 * n_sections + number * self._section_bytes
        types = np.frombuffer(self._read(file, at, (n_listed * self._type_bits + 7) // 8), np.uint8)
        width = self._length_bytes
        packed = self._read(file, at + len(types), n_wanted * width) + bytes(3)
        lengths = np.ndarray(n_wanted, "<u4", packed, strides=(width,)) & np.uint32(256**width - 1)
        if self._type_bits == 4:
            types = np.column_stack((types & 15, types >> 4)).ravel()
        stops = min(offset, self._file_size + 1) + lengths.cumsum(dtype=np.int64)
        return types[:n_wanted], stops - lengths, stops

    def _read(self, file: BinaryIO, start: int, size: int) -> bytes:
        file.seek(start)
        if len(data := file.read(size)) < size:
            raise InputError(f"{self._path}: cut off within the header")
        return data

    def load(self, records: Records, first: int, last: int) -> tuple[Bytes, Records]:
        """Return the bytes of records `first` to `last` of one section, and those records as they lie there.

        The base of the first comes before them, at index 0. A record that passes the end of the file is empty.
        """
        chosen = np.append(records.bases[first], np.arange(first, last + 1))
        stops = records.stops[chosen]
        lengths = np.where(stops <= self._file_size, stops - records.starts[chosen], 0)
        stops = lengths.cumsum()
        data = np.empty(stops[-1] + SPARE_BYTES, np.uint8)
        data[stops[-1] :] = 0
        with self._path.open("rb") as file:
            for record, part in ((chosen[0], data[: stops[0]]), (first, data[stops[0] : stops[-1]])):
                file.seek(records.starts[record])
                if file.readinto(part.data) < len(part):
                    raise InputError(f"{self._path}: was cut off while it was being read")
        bases = np.maximum(records.bases[chosen] - first + 1, 0)
        return data, Records(records.types[chosen], stops - lengths, stops, bases)

    @staticmethod
    def window_end(records: Records, first: int, n_bytes: int) -> int:
        """Return the last record that `load` can take with `first`, in about `n_bytes`."""
        stops = records.stops[first : (first // _SECTION + 1) * _SECTION]
        return first + max(int(np.searchsorted(stops, records.starts[first] + n_bytes)) - 1, 0)
