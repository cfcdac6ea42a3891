"""The tests whose rows `--max-p` leaves out, as far as QQ and Manhattan plots need them.

Summaries add up exactly and in any order, so the record depends on neither threads, blocks nor shards.
docs/results.md gives the stored form.
"""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from rarescan.array_types import Ints
from rarescan.kernels.unwritten import (
    BAND_WIDTH,
    BINS,
    CELL_WIDTH,
    COUNTED,
    SAMPLE,
    SAMPLED_FROM,
    SKIPPED,
    WORD_BITS,
    fold_cells,
    pack_counts,
    shift_for,
    unpack_counts,
)


class Contig(NamedTuple):
    """Its first and last tested position, and a row for each cell from the one to the other."""

    first: int
    last: int
    cells: Ints


@dataclass(frozen=True)
class Skyline:
    """Which bins of -log10(p) are occupied in each stretch of 2**shift bases."""

    shift: int
    contigs: Mapping[str, Contig]

    def widened(self, shift: int) -> "Skyline":
        """Return it with cells of at least 2**shift bases."""
        if shift <= self.shift:
            return self
        contigs = {name: _join([(contig, self.shift)], shift) for name, contig in self.contigs.items()}
        return Skyline(shift, contigs)

    def __add__(self, other: "Skyline") -> "Skyline":
        span = sum(contig.last - contig.first for contig in self.contigs.values())
        for name, new in other.contigs.items():
            old = self.contigs.get(name, Contig(new.first, new.first, new.cells))
            span += max(new.last - old.last, 0) + max(old.first - new.first, 0)
        shift = max(shift_for(span), self.shift, other.shift)
        contigs = dict(self.widened(shift).contigs)
        for name, new in other.contigs.items():
            earlier = [(contigs[name], shift)] if name in contigs else []
            contigs[name] = _join([*earlier, (new, other.shift)], shift)
        return Skyline(shift, contigs)


def _join(parts: Sequence[tuple[Contig, int]], shift: int) -> Contig:
    """Join stretches of one contig, each of which comes with its own shift."""
    first, last = min(part.first for part, _ in parts), max(part.last for part, _ in parts)
    cells = np.zeros(((last >> shift) - (first >> shift) + 1, CELL_WIDTH), np.int64)
    for part, own_shift in parts:
        fold_cells(cells, first >> shift, part.cells, part.first >> own_shift, shift - own_shift)
    return Contig(first, last, cells)


@dataclass(frozen=True, eq=False)
class Unwritten:
    """`kernels.unwritten` defines the bins, and the rows of `bands` and of the skyline's cells."""

    least_macs: tuple[int, ...]
    """Where each band of minor allele count starts."""
    complete_below: float
    """Every p-value at or under this is counted. Of the larger ones that were screened, a sample is."""
    sampled_one_in: int
    bands: Ints
    skyline: Skyline

    def __add__(self, other: "Unwritten") -> "Unwritten":
        return self._with(self.bands + other.bands, self.skyline + other.skyline)

    def no_finer_than(self, other: "Unwritten") -> "Unwritten":
        """Drop the detail that would be lost in adding it to `other`, which keeps a checkpoint small."""
        return self._with(self.bands, self.skyline.widened(other.skyline.shift))

    def _with(self, bands: Ints, skyline: Skyline) -> "Unwritten":
        return Unwritten(self.least_macs, self.complete_below, self.sampled_one_in, bands, skyline)

    @property
    def tests(self) -> int:
        return int(self.bands[:, COUNTED:SAMPLE].sum()) + self.sampled_from

    @property
    def sampled_from(self) -> int:
        """The number of tests that are known only through the sample."""
        return int(self.bands[:, SAMPLED_FROM].sum())

    def pack(self) -> list[Any]:
        """Return JSON for a checkpoint, where a summary is stored for every chunk and has to be quick and small."""
        contigs = self.skyline.contigs
        tables = (self.bands, *(contig.cells for contig in contigs.values()))
        numbers = b"".join([pack_counts(table).tobytes() for table in tables])
        return [
            self.least_macs,
            self.complete_below,
            self.sampled_one_in,
            self.skyline.shift,
            [(name, contig.first, contig.last) for name, contig in contigs.items()],
            base64.b64encode(numbers).decode(),
        ]

    @classmethod
    def unpack(cls, packed: Sequence[Any]) -> Self:
        """Raise a TypeError or ValueError unless `pack` could have written this."""
        least_macs, complete_below, sampled_one_in, shift, extents, text = packed
        numbers, size, contigs = unpack_counts(base64.b64decode(text)), len(least_macs) * BAND_WIDTH, {}
        bands, cells = (
            numbers[:size].reshape(len(least_macs), BAND_WIDTH),
            numbers[size:].reshape(-1, CELL_WIDTH),
        )
        for name, first, last in extents:
            length = (last >> shift) - (first >> shift) + 1
            if not 0 < length <= len(cells):
                raise ValueError("unwritten lacks some of a contig's cells")
            contigs[name], cells = Contig(first, last, cells[:length]), cells[length:]
        return cls(tuple(least_macs), complete_below, sampled_one_in, bands, Skyline(shift, contigs))

    def for_record(self) -> dict[str, Any]:
        """Series are texts, since a list would take a line of the record for each number."""
        histograms = self.bands[:, :SAMPLED_FROM].reshape(-1, BINS)
        occupied = np.flatnonzero(histograms.any(axis=0))
        texts = [_spaced(counts) for counts in histograms[:, : occupied.max(initial=-1) + 1].tolist()]
        sampled_from, contigs = self.bands[:, SAMPLED_FROM].tolist(), self.skyline.contigs
        return {
            "complete_below": self.complete_below,
            "sampled_one_in": self.sampled_one_in,
            "bands": [
                {"least_mac": least, "counted": counted, "sample": sample, "sampled_from": tests}
                for least, counted, sample, tests in zip(
                    self.least_macs, texts[::2], texts[1::2], sampled_from, strict=True
                )
            ],
            "cell_bases": 1 << self.skyline.shift,
            "contigs": [_store_contig(name, contigs[name]) for name in sorted(contigs)],
        }

    @classmethod
    def from_record(cls, stored: Mapping[str, Any]) -> Self:
        """Raise a KeyError, TypeError or ValueError unless `for_record` could have written this."""
        try:
            shift = int(stored["cell_bases"]).bit_length() - 1
            if stored["cell_bases"] != 1 << shift:
                raise ValueError("cell_bases is not a power of two")
            least_macs = tuple(int(band["least_mac"]) for band in stored["bands"])
            if least_macs[:1] != (0,) or list(least_macs) != sorted(set(least_macs)):
                raise ValueError("the bands must rise from a least_mac of 0")
            if not 0 < stored["complete_below"] <= 1:
                raise ValueError("complete_below is not a p-value")
            bands = np.array([_read_band(band) for band in stored["bands"]])
            contigs = {str(each["name"]): _read_contig(each, shift) for each in stored["contigs"]}
        except (AttributeError, OverflowError) as error:
            raise ValueError(str(error)) from error
        sampled_one_in = int(stored["sampled_one_in"])
        return cls(least_macs, stored["complete_below"], sampled_one_in, bands, Skyline(shift, contigs))


def _spaced(counts: list[int]) -> str:
    """Join counts with spaces, without the zeros at the end."""
    while counts and not counts[-1]:
        counts.pop()
    return " ".join(map(str, counts))


def _counts(text: str, length: int) -> Ints:
    counts = np.array(text.split(), np.int64)
    if len(counts) > length or (counts < 0).any():
        raise ValueError(f"a series must have at most {length} counts, and none negative")
    return np.append(counts, np.zeros(length - len(counts), np.int64))


def _read_band(stored: Mapping[str, Any]) -> Ints:
    row = np.empty(BAND_WIDTH, np.int64)
    row[COUNTED:SAMPLE] = _counts(stored["counted"], BINS)
    row[SAMPLE:SAMPLED_FROM] = _counts(stored["sample"], BINS)
    row[SAMPLED_FROM] = stored["sampled_from"]
    if row[SAMPLED_FROM] < row[SAMPLE:SAMPLED_FROM].sum():
        raise ValueError("a sample is larger than its sampled_from")
    return row


def _store_contig(name: str, contig: Contig) -> dict[str, Any]:
    *words, skipped = contig.cells.T.tolist()
    masks = words[0]
    for place, word in enumerate(words[1:], 1):
        if any(word):
            masks = [mask | bits << place * WORD_BITS for mask, bits in zip(masks, word, strict=True)]
    return {
        "name": name,
        "first": contig.first,
        "last": contig.last,
        "occupied": " ".join([f"{mask:x}" for mask in masks]),
        "skipped": _spaced(skipped),
    }


def _read_contig(stored: Mapping[str, Any], shift: int) -> Contig:
    first, last = int(stored["first"]), int(stored["last"])
    masks = [int(mask, 16) for mask in stored["occupied"].split()]
    if not 0 <= first <= last < 1 << 62 or len(masks) != (last >> shift) - (first >> shift) + 1:
        raise ValueError("a contig's cells do not reach from its first position to its last")
    cells = np.empty((len(masks), CELL_WIDTH), np.int64)
    for place in range(SKIPPED):
        cells[:, place] = [mask >> place * WORD_BITS & (1 << WORD_BITS) - 1 for mask in masks]
    cells[:, SKIPPED] = _counts(stored["skipped"], len(masks))
    return Contig(first, last, cells)
