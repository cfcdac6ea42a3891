"""VCF text: plain, gzip or BGZF."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rarescan.errors import InputError
from rarescan.io.block import Block
from rarescan.io.block_builder import (
    AT,
    BAD_ALLELE,
    BAD_POSITION,
    DONE,
    FULL,
    N_SUPPLIED,
    NEW_CONTIG,
    NOT_PLAIN,
    SUPPLIED_PROBLEM,
    BlockBuilder,
)
from rarescan.io.htslib import CallParser
from rarescan.io.record_source import RecordSource
from rarescan.io.records import Run, Stream, Window
from rarescan.io.source import decode_samples
from rarescan.io.vcf_kernel import parse_vcf

_FIXED_COLUMNS = [b"#CHROM", b"POS", b"ID", b"REF", b"ALT", b"QUAL", b"FILTER", b"INFO", b"FORMAT"]


class _Lines:
    unfinished = "the last line has no final newline"

    def boundary_after(self, data: bytearray, at: int, stop: int, final: bool) -> int:
        return data.find(b"\n", at, stop) + 1 or -1

    def last_boundary(self, data: bytearray, start: int, stop: int) -> int:
        return data.rfind(b"\n", start, stop) + 1 or start


class VcfSource(RecordSource):
    """Plain-GT records go through a compiled parser, and the calls of all others through cyvcf2."""

    _framing = _Lines()
    _bytes_per_call = len("0/0\t")

    def _read_header(self, window: Window, stream: Stream) -> int:
        n_dropped = start = number = 0
        while True:
            while not (stop := window.data.find(b"\n", start, window.stop) + 1):
                window.drop(start)
                n_dropped, start = n_dropped + start, 0
                if not window.fill(stream):
                    raise InputError(f"{self._path}: cut off in line {number + 1}, within the header")
            line = bytes(window.data[start:stop]).removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
            start, number = stop, number + 1
            if line and not line.startswith(b"##"):
                self.samples = header_samples(line, self._path, f"line {number}")
                return n_dropped + stop

    def _check_last_byte(self, byte: int) -> None:
        if byte != ord("\n"):
            raise InputError(f"{self._path}: cut off at byte {self._file_size:,}: {_Lines.unfinished}")

    def _contigs(self, run: Run) -> Iterator[str]:
        data, start, stop = run
        while start < stop:
            end = data.index(b"\n", start, stop)
            if (tab := data.find(b"\t", start, end)) >= 0:
                yield data[start:tab].decode(errors="replace")
            start = end + 1

    def _parse(self, runs: Iterator[Run], builder: BlockBuilder) -> Iterator[Block]:
        state, contig, parser = builder.state, np.empty(0, np.uint8), CallParser(len(self.samples))
        for data, state[AT], stop in runs:
            array = np.frombuffer(data, np.uint8)
            while (status := parse_vcf(array, stop, contig, state, builder.found, *builder.output)) != DONE:
                start = int(state[AT])
                if status == FULL:
                    yield from builder.make_room()
                elif status == NEW_CONTIG:
                    contig = array[start : data.index(b"\t", start)].copy()
                    self._enter_contig(contig.tobytes().decode(errors="replace"), builder)
                else:
                    line = bytes(memoryview(data)[start : data.index(b"\n", start)]).removesuffix(b"\r")
                    if status != NOT_PLAIN or line.count(b"\t") != len(self.samples) + 8:
                        raise self._error(line, self._cause(line, status))
                    try:
                        state[N_SUPPLIED], state[SUPPLIED_PROBLEM] = parser.parse(line, builder.found)
                    except ValueError as error:
                        raise self._error(line, str(error)) from None

    def _cause(self, line: bytes, status: int) -> str:
        n_columns, expected = line.count(b"\t") + 1, len(self.samples) + len(_FIXED_COLUMNS)
        if line.startswith(b"#"):
            return "a header line among the records"
        if n_columns != expected:
            return f"{n_columns:,} columns where the header has {expected:,}"
        if status == BAD_ALLELE:
            return "a genotype has an allele index past the ALT list"
        return "POS is not a whole number" if status == BAD_POSITION else "CHROM is empty"

    def _error(self, line: bytes, cause: str) -> InputError:
        # A chunk does not know its line numbers, so the record is named by its position.
        place = repr(b":".join(line[:200].split(b"\t")[:2])[:60])[2:-1]
        return InputError(f"{self._path}: record {place}: {cause}")


def header_samples(line: bytes, path: Path, place: str) -> list[str]:
    """Return the samples that a #CHROM line names."""
    columns = line.split(b"\t")
    if len(columns) < 8 or columns[:9] != _FIXED_COLUMNS[: len(columns)]:
        raise InputError(
            f"{path}: {place}: expected the tab-separated header line, #CHROM POS ID REF ALT ..."
        )
    return decode_samples(columns[9:], path)
