"""A small cohort, in every genotype format that has a kernel of its own."""

import gzip
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
from numpy.typing import NDArray

from rarescan.simulate import simulate_cohort

SAMPLES = 5000
"""Enough rows for the table to go through the compiled parser."""

Dosages = NDArray[np.float32]
"""Copies of ALT, variants by samples."""


@dataclass(frozen=True)
class Inputs:
    folder: Path
    pheno: Path
    calls: list[Path]
    """Rare variants with missing calls, two of which have strong effects."""
    dosages: list[Path]
    """Rare and common variants."""
    groups: Path


def write_inputs(folder: Path) -> Inputs:
    """Write the cohort into `folder`."""
    formats = ("bed", "vcf", "bcf")
    cohort = simulate_cohort(
        folder / "calls",
        samples=SAMPLES,
        variants=60,
        format=formats,
        chromosomes=1,
        prevalence=0.2,
        missing_rate=0.002,
    )
    calls = [cohort.genotypes[name] for name in formats]
    groups = folder / "groups.bed"
    groups.write_text("1\t0\t200000000\tGENE\n")

    samples = pd.read_csv(cohort.pheno, sep="\t")["IID"].tolist()
    rng, frequencies = np.random.default_rng(0), np.array([[0.002], [0.005], [0.05], [0.3]])
    copies = rng.binomial(2, frequencies, (len(frequencies), SAMPLES))
    values = (copies * rng.choice([0.75, 1.0], copies.shape)).astype(np.float32)
    writers = (_write_vcf, _write_bcf, _write_bgen, _write_pgen)
    dosages = [write(folder / "dosages", samples, values) for write in writers]
    return Inputs(folder, cohort.pheno, calls, dosages, groups)


def _vcf_header(samples: list[str]) -> str:
    columns = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *samples]
    lines = [
        "##fileformat=VCFv4.2",
        '##FILTER=<ID=PASS,Description="All filters passed">',
        "##contig=<ID=1>",
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">',
        "\t".join(columns),
    ]
    return "\n".join(lines) + "\n"


def _write_vcf(prefix: Path, samples: list[str], values: Dosages) -> Path:
    text = _vcf_header(samples)
    for position, row in enumerate(values.tolist(), 1):
        text += f"1\t{position}\t.\tA\tC\t.\t.\t.\tDS\t" + "\t".join(map(str, row)) + "\n"
    path = prefix.with_suffix(".vcf.gz")
    path.write_bytes(gzip.compress(text.encode()))
    return path


def _write_bcf(prefix: Path, samples: list[str], values: Dosages) -> Path:
    """See the VCF 4.3 specification, section 6.3."""
    header = _vcf_header(samples).encode() + b"\0"
    data = b"BCF\2\2" + struct.pack("<I", len(header)) + header
    id_alleles_filter, one_float_of_ds = b"\x07\x17A\x17C\x00", b"\x11\x01\x15"
    for position, row in enumerate(values):
        site = struct.pack("<iiifII", 0, position, 1, 0, 2 << 16, 1 << 24 | len(samples)) + id_alleles_filter
        genotypes = one_float_of_ds + row.astype("<f4").tobytes()
        data += struct.pack("<II", len(site), len(genotypes)) + site + genotypes
    path = prefix.with_suffix(".bcf")
    path.write_bytes(data)
    return path


def _write_bgen(prefix: Path, samples: list[str], values: Dosages) -> Path:
    """Write layout 2, with zlib, sample IDs and 8-bit probabilities."""

    def texts(length_format: str, *strings: str) -> bytes:
        return b"".join(struct.pack(length_format, len(each)) + each.encode() for each in strings)

    count, names = len(samples), texts("<H", *samples)
    flags = 1 | 2 << 2 | 1 << 31
    header = struct.pack("<III4sIII", 20, len(values), count, b"bgen", flags, 8 + len(names), count) + names
    data = struct.pack("<I", len(header)) + header
    for position, row in enumerate(values, 1):
        chances = np.rint(255 * (1 - abs(row[:, None] - np.arange(2))).clip(0)).astype(np.uint8)
        plain = struct.pack("<IHBB", count, 2, 2, 2) + b"\2" * count + b"\0\x08" + chances.tobytes()
        packed = zlib.compress(plain)
        data += texts("<H", "", f"v{position}", "1") + struct.pack("<IH", position, 2) + texts("<I", "A", "C")
        data += struct.pack("<II", 4 + len(packed), len(plain)) + packed
    path = prefix.with_suffix(".bgen")
    path.write_bytes(data)
    return path


def _write_pgen(prefix: Path, samples: list[str], values: Dosages) -> Path:
    path = prefix.with_suffix(".pgen")
    with pgenlib.PgenWriter(bytes(path), len(samples), len(values), False, dosage_present=True) as file:
        file.append_dosages_batch(values)
    sites = "".join(f"1\t{position}\t.\tA\tC\n" for position in range(1, len(values) + 1))
    prefix.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + sites)
    prefix.with_suffix(".psam").write_text("\n".join(["#IID", *samples]) + "\n")
    return path
