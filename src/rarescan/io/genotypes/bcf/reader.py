"""BCF 2, compressed or not."""

import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarescan.errors import InputError
from rarescan.io import bgzf
from rarescan.io.genotypes.bcf.kernel import (
    CHAR,
    FIXED_BYTES,
    KEY,
    parse_bcf,
    read_binary_dosages,
    typed_vector,
)
from rarescan.io.genotypes.bcf.skipper import SkippingInflater, wanted_bytes
from rarescan.io.genotypes.block import Block
from rarescan.io.genotypes.builder import BlockBuilder
from rarescan.io.genotypes.calls import AT, BAD_POSITION, DONE, FULL, HAS_DOSAGES, NEW_CONTIG
from rarescan.io.genotypes.ploidy import header_build
from rarescan.io.genotypes.records.source import CAUSES, RecordSource
from rarescan.io.genotypes.records.splitting import Run, Stream, Window
from rarescan.io.genotypes.vcf.reader import header_samples

MAGIC = b"BCF\2"

_LENGTHS = struct.Struct("<II")
_FIXED = struct.Struct("<IIIi8xHH")
_N_SAMPLES_AT = 28
_MOST_SHARED_BYTES = 1 << 26
_WORTH_SKIPPING = 2 * bgzf.MAX_BLOCK
_CAUSES = {**CAUSES, BAD_POSITION: "POS is negative"}


@dataclass(frozen=True)
class _Records:
    """BCF has no separators, so a reader that starts in mid-file knows a record by its shape.

    The shape is the file's number of samples, a known contig, and typed values that fill exactly the stated
    length. Neighbouring ranges apply the same test, and the first must arrive at the record that the second
    starts from. So a false match would give an error, never wrong genotypes.
    """

    n_samples: int
    contigs: Mapping[int, str]
    unfinished = "a record does not end where its length says"

    def boundary_after(self, data: bytearray, at: int, stop: int, final: bool) -> int:
        signature = self.n_samples.to_bytes(4, "little")[:3]
        while (at := data.find(signature, at + _N_SAMPLES_AT + 1, max(stop - 2, 0)) - _N_SAMPLES_AT) >= 0:
            n_shared, n_individual, contig, position, n_info, n_alleles = _FIXED.unpack_from(data, at)
            plausible = n_shared < _MOST_SHARED_BYTES and n_individual > self.n_samples and position >= -1
            if plausible and n_alleles and contig in self.contigs and data[at + FIXED_BYTES] & 15 == CHAR:
                end = at + 8 + n_shared
                if end > stop and not final:
                    return -1
                if end <= stop and _is_shared_part(data, at + FIXED_BYTES, end, n_alleles, n_info):
                    return at
        return -1

    def last_boundary(self, data: bytearray, start: int, stop: int) -> int:
        while start + 8 <= stop and (end := start + 8 + sum(_LENGTHS.unpack_from(data, start))) <= stop:
            start = end
        return start


def _is_shared_part(data: bytearray, at: int, stop: int, n_alleles: int, n_info: int) -> bool:
    array = np.frombuffer(data, np.uint8)
    for i in range(1 + n_alleles + 1 + 2 * n_info):  # ID, alleles, FILTER, and INFO keys and values.
        kind, count, width, at = typed_vector(array, at, stop)
        if at < 0 or (i <= n_alleles and count and kind != CHAR):
            return False
        at += count * width
    return at == stop


class BcfSource(RecordSource):
    """Fields are read in place by a compiled parser."""

    _bytes_per_call = 2
    _skips_blocks = False

    def _read_header(self, window: Window, stream: Stream) -> int:
        size = 9
        while window.stop < size:
            if not window.fill(stream):
                raise InputError(f"{self._path}: cut off within the header")
            if window.stop >= 9:
                size = 9 + int.from_bytes(window.data[5:9], "little")
        *lines, last = bytes(window.data[9:size]).rstrip(b"\0\r\n").split(b"\n")
        self.samples = header_samples(last, self._path, "end of the header")
        contigs = _dictionary(lines, b"contig", {})
        self._numbered_contigs = {number: name.decode(errors="replace") for name, number in contigs.items()}
        # INFO and FORMAT share their numbers, and GATK declares an INFO flag named DS.
        numbers, formats = (
            _dictionary(lines, b"FILTER|INFO|FORMAT", {b"PASS": 0}),
            _dictionary(lines, b"FORMAT", {}),
        )
        self._check_formats(formats)
        wanted = {b"GT": 1, b"DS": 1, b"GQ": self._options.min_gq, b"DP": self._options.min_dp}
        self._keys = [numbers[key] if key in formats and wanted[key] else -1 for key in wanted]
        self.build = header_build(lines)
        self._framing = _Records(len(self.samples), self._numbered_contigs)
        return size

    def _study(self, record: bytearray) -> None:
        wanted, size = wanted_bytes(record, len(self.samples), set(self._keys) - {-1})
        if self._compressed and size - wanted >= _WORTH_SKIPPING:
            # The record that a range does not own is inflated whole, and so costs as much as several.
            self._skips_blocks, self._fewest_records = True, 128

    def _own_stream(self, compressed: bgzf.FileRange, skip: int | None) -> Stream:
        if not self._skips_blocks:
            return super()._own_stream(compressed, skip)
        return SkippingInflater(compressed, skip, self._framing, len(self.samples), set(self._keys) - {-1})

    def _contigs(self, run: Run) -> Iterator[str]:
        data, start, stop = run
        while start < stop:
            yield self._contig_at(data, start, stop)[1]
            start += 8 + sum(_LENGTHS.unpack_from(data, start))

    def _contig_at(self, data: bytearray, start: int, stop: int) -> tuple[int, str]:
        number = _FIXED.unpack_from(data, start)[2] if start + FIXED_BYTES <= stop else -1
        if number not in self._numbered_contigs:
            raise InputError(
                f"{self._path}: corrupt record: its contig, number {number}, is not in the header"
            )
        return number, self._numbered_contigs[number]

    def _parse(self, runs: Iterator[Run], builder: BlockBuilder) -> Iterator[Block]:
        state, contig, name, site = builder.state, -1, b"", np.empty(0, np.uint8)
        fields = np.zeros((len(self._keys), 5), np.int64)
        fields[:, KEY] = self._keys
        for data, state[AT], stop in runs:
            array = np.frombuffer(data, np.uint8)
            while True:
                # An empty string takes one byte in a record and two in a site.
                if len(site) < len(name) + 2 * len(data):
                    site = np.empty(len(name) + 2 * len(data), np.uint8)
                site[: len(name)] = np.frombuffer(name, np.uint8)
                arguments = (contig, site, len(name), state, builder.found, *builder.output)
                status = parse_bcf(array, stop, fields, self._skips_blocks, *arguments)
                if status == DONE:
                    break
                error = partial(self._error, data, int(state[AT]), stop)
                if status == FULL:
                    yield from builder.make_room()
                elif status == HAS_DOSAGES:
                    fill = partial(read_binary_dosages, array, fields, builder.found)
                    yield from self._add_dosages(builder, site, fill, error)
                elif status == NEW_CONTIG:
                    contig, text = self._contig_at(data, int(state[AT]), stop)
                    name = text.encode()
                    self._enter_contig(text, builder)
                else:
                    raise error(status)

    def _error(self, data: bytearray, start: int, stop: int, status: int) -> InputError:
        contig, position = self._contig_at(data, start, stop)[1], _FIXED.unpack_from(data, start)[3] + 1
        cause = _CAUSES.get(status, "corrupt: its fields do not fit its length or the samples")
        return InputError(f"{self._path}: record {contig}:{position}: {cause}")


def _dictionary(lines: list[bytes], kinds: bytes, numbers: dict[bytes, int]) -> dict[bytes, int]:
    """Number the IDs of some kinds of header line: by their IDX, or else in order of first appearance."""
    next_number = len(numbers)
    for line in lines:
        if re.match(rb"##(%s)=<" % kinds, line):
            unquoted = re.sub(rb'"(\\.|[^"\\])*"', b"", line)
            name = re.search(rb"[<,] *ID=([^,>\t]+)", unquoted)
            index = re.search(rb"[<,] *IDX=(\d{1,10})", unquoted)
            if name and name[1] not in numbers:
                numbers[name[1]] = int(index[1]) if index else next_number
                next_number = max(next_number, numbers[name[1]] + 1)
    return numbers
