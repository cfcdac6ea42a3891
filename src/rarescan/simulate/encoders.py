"""Turn simulated variants into the bytes of VCF, BCF and PLINK 1 files."""

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Bytes
from rarescan.simulate.genotypes import Batch, Site


class Header(NamedTuple):
    sample_ids: Sequence[str]
    chromosomes: int
    chromosome_length: int


class Encoder(NamedTuple):
    """How to write one file: its header once, then each batch."""

    suffix: str
    header: Callable[[Header], bytes]
    body: Callable[[Batch, int], bytes]
    """Takes a batch and the number of samples."""
    bgzf: bool = False


# Each table is indexed by the call: 0, 1 or 2 copies of ALT, then missing.
_VCF_CALLS = np.frombuffer(b"0/0\t0/1\t1/1\t./.\t", np.uint32)
_BCF_CALLS = np.frombuffer(bytes([2, 2, 2, 4, 4, 4, 0, 0]), np.uint16)
_BED_CALLS = np.array([0b11, 0b10, 0b00, 0b01], np.uint8)

_BCF_MISSING_FLOAT = 0x7F800001
# FILTER and FORMAT keys are numbered in the order of the header's lines: PASS is 0 and GT is 1.
_BCF_PASS = b"\x11\x00"
_BCF_GT_AS_TWO_INT8 = b"\x11\x01\x21"


def _vcf_header(header: Header) -> bytes:
    columns = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *header.sample_ids]
    return _lines(
        [
            "##fileformat=VCFv4.2",
            '##FILTER=<ID=PASS,Description="All filters passed">',
            "##source=rarescan simulate",
            *(f"##contig=<ID={i + 1},length={header.chromosome_length}>" for i in range(header.chromosomes)),
            '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
            "\t".join(columns),
        ]
    )


def _vcf_body(batch: Batch, samples: int) -> bytes:
    calls = _dense(batch, samples, _VCF_CALLS)
    calls[:, -1] = ord("\n")
    starts = ("{}\t{}\t{}\t{}\t{}\t.\tPASS\t.\tGT\t".format(*site).encode() for site in batch.sites)
    return _interleave(starts, calls)


def _bcf_header(header: Header) -> bytes:
    text = _vcf_header(header) + b"\0"
    return b"BCF\2\2" + struct.pack("<I", len(text)) + text


def _bcf_body(batch: Batch, samples: int) -> bytes:
    starts = (_bcf_record_start(site, samples) for site in batch.sites)
    return _interleave(starts, _dense(batch, samples, _BCF_CALLS))


def _bcf_record_start(site: Site, samples: int) -> bytes:
    """Return a record up to its first call (VCF 4.3 specification, section 6.3)."""
    alleles, formats = 2, 1
    shared = struct.pack(
        "<iiiIII", site.chrom - 1, site.pos - 1, 1, _BCF_MISSING_FLOAT, alleles << 16, formats << 24 | samples
    )
    for text in (site.id, site.ref, site.alt):  # All are under 15 bytes, so the length fits the type byte.
        shared += bytes([len(text) << 4 | 7]) + text.encode()
    shared += _BCF_PASS
    lengths = struct.pack("<II", len(shared), len(_BCF_GT_AS_TWO_INT8) + 2 * samples)
    return lengths + shared + _BCF_GT_AS_TWO_INT8


def _bed_body(batch: Batch, samples: int) -> bytes:
    packed = np.full((len(batch.sites), -(-samples // 4)), 0xFF, np.uint8)
    packed[:, -1] >>= 2 * (-samples % 4)  # PLINK pads with zeros.
    flips = (_BED_CALLS[0] ^ _BED_CALLS[batch.calls]) << (2 * (batch.samples % 4)).astype(np.uint8)
    np.bitwise_xor.at(packed, (batch.rows, batch.samples // 4), flips)
    return packed.tobytes()


def _bim_body(batch: Batch, samples: int) -> bytes:
    return _lines(f"{site.chrom}\t{site.id}\t0\t{site.pos}\t{site.alt}\t{site.ref}" for site in batch.sites)


def _fam(header: Header) -> bytes:
    return _lines(f"{sample}\t{sample}\t0\t0\t0\t-9" for sample in header.sample_ids)


def _dense(batch: Batch, samples: int, codes: NDArray[np.unsignedinteger]) -> Bytes:
    """Return the bytes of every call, a row a variant."""
    calls = np.full((len(batch.sites), samples), codes[0])
    calls[batch.rows, batch.samples] = codes[batch.calls]
    return calls.view(np.uint8)


def _interleave(starts: Iterable[bytes], calls: Bytes) -> bytes:
    return b"".join(part for start, row in zip(starts, calls, strict=True) for part in (start, row.data))


def _lines(lines: Iterable[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


ENCODERS = {
    "vcf": [Encoder(".vcf.gz", _vcf_header, _vcf_body, bgzf=True)],
    "bcf": [Encoder(".bcf", _bcf_header, _bcf_body, bgzf=True)],
    "bed": [
        Encoder(".bed", lambda header: b"\x6c\x1b\x01", _bed_body),
        Encoder(".bim", lambda header: b"", _bim_body),
        Encoder(".fam", _fam, lambda batch, samples: b""),
    ],
}
"""The files of each format. The first is the one that a scan is given."""
