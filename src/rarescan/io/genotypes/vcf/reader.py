"""VCF text: plain, gzip or BGZF."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from rarescan.errors import InputError
from rarescan.io.genotypes.block import Block
from rarescan.io.genotypes.builder import BlockBuilder
from rarescan.io.genotypes.calls import AT, BAD_CALL, BAD_POSITION, DONE, FULL, HAS_DOSAGES, NEW_CONTIG
from rarescan.io.genotypes.ploidy import header_build
from rarescan.io.genotypes.records.source import CAUSES, RecordSource
from rarescan.io.genotypes.records.splitting import Run, Stream, Window
from rarescan.io.genotypes.source import check_sample_count, decode_samples
from rarescan.io.genotypes.vcf.fields import read_text_dosages
from rarescan.io.genotypes.vcf.kernel import parse_vcf

_FIXED_COLUMNS = [b"#CHROM", b"POS", b"ID", b"REF", b"ALT", b"QUAL", b"FILTER", b"INFO", b"FORMAT"]
_CAUSES = {
    **CAUSES,
    BAD_POSITION: "POS is not a whole number",
    BAD_CALL: "a sample column is not a valid genotype, or has more fields than FORMAT",
}


class _Lines:
    unfinished = "the last line has no final newline"

    def boundary_after(self, data: bytearray, at: int, stop: int, final: bool) -> int:
        return data.find(b"\n", at, stop) + 1 or -1

    def last_boundary(self, data: bytearray, start: int, stop: int) -> int:
        return data.rfind(b"\n", start, stop) + 1 or start


class VcfSource(RecordSource):
    _framing = _Lines()
    _bytes_per_call = len("0/0\t")

    def _read_header(self, window: Window, stream: Stream) -> int:
        n_dropped = start = number = 0
        formats = set()
        while True:
            while not (stop := window.data.find(b"\n", start, window.stop) + 1):
                window.drop(start)
                n_dropped, start = n_dropped + start, 0
                if not window.fill(stream):
                    raise InputError(f"{self._path}: cut off in line {number + 1}, within the header")
            line = bytes(window.data[start:stop]).removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
            start, number = stop, number + 1
            self.build = self.build or header_build([line])
            if line.startswith(b"##FORMAT=<ID="):
                formats.add(line.partition(b"ID=")[2].partition(b",")[0])
            if line and not line.startswith(b"##"):
                self._check_formats(formats)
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
        state, contig = builder.state, np.empty(0, np.uint8)
        for data, state[AT], stop in runs:
            array = np.frombuffer(data, np.uint8)
            while (status := parse_vcf(array, stop, contig, state, builder.found, *builder.output)) != DONE:
                start = int(state[AT])
                if status == FULL:
                    yield from builder.make_room()
                elif status == NEW_CONTIG:
                    contig = array[start : data.index(b"\t", start)].copy()
                    self._enter_contig(contig.tobytes().decode(errors="replace"), builder)
                elif status == HAS_DOSAGES:
                    fill = partial(read_text_dosages, array, builder.found)
                    yield from self._add_dosages(builder, array, fill, partial(self._error, data, start))
                else:
                    raise self._error(data, start, status)

    def _error(self, data: bytearray, start: int, status: int) -> InputError:
        stop = data.index(b"\n", start)
        n_columns, expected = data.count(b"\t", start, stop) + 1, len(self.samples) + len(_FIXED_COLUMNS)
        cause = _CAUSES.get(status, "CHROM is empty")
        if data.startswith(b"#", start):
            cause = "a header line among the records"
        elif n_columns != expected:
            cause = f"{n_columns:,} columns where the header has {expected:,}"
        # A chunk does not know its line numbers, so the record is named by its position.
        place = repr(b":".join(data[start : min(start + 200, stop)].split(b"\t")[:2])[:60])[2:-1]
        return InputError(f"{self._path}: record {place}: {cause}")


def header_samples(line: bytes, path: Path, place: str) -> list[str]:
    """Return the samples that a #CHROM line names."""
    check_sample_count(line.count(b"\t") - 8, path)
    columns = line.split(b"\t")
    if len(columns) < 8 or columns[:9] != _FIXED_COLUMNS[: len(columns)]:
        raise InputError(
            f"{path}: {place}: expected the tab-separated header line, #CHROM POS ID REF ALT ..."
        )
    return decode_samples(columns[9:], path)
