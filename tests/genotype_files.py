"""Small genotype files for tests, written without rarescan, and a slow reader to compare with."""

import ctypes
import gzip
import struct
import zlib

import cyvcf2
import numpy as np

from rarescan.io.block import MISSING_CALL, PROBLEMS
from rarescan.io.genotypes import open_genotypes

CONTIGS = ("1", "chr2", "X", "chrY", "MT")
NO_CALL = -1


def vcf_text(records, n_samples=None):
    """Return a VCF of records given as (chrom, pos, alt, FORMAT, calls)."""
    n_samples = n_samples or len(records[0][4])
    lines = [
        "##fileformat=VCFv4.2",
        *(f"##contig=<ID={contig}>" for contig in CONTIGS),
        '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="Depth, not ID=GT">',
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT"
        + "".join(f"\ts{i}" for i in range(n_samples)),
    ]
    for chrom, pos, alt, keys, calls in records:
        lines.append("\t".join([chrom, str(pos), f"v{pos}", "A", alt, ".", ".", ".", keys, *calls]))
    return "".join(line + "\n" for line in lines).encode()


def bgzf_bytes(data, block_bytes=65280):
    blocks = []
    for piece in [*(data[i : i + block_bytes] for i in range(0, len(data), block_bytes)), b""]:
        deflated = zlib.compress(piece, wbits=-15)
        header = bytes.fromhex("1f8b08040000000000ff060042430200") + struct.pack("<H", len(deflated) + 25)
        blocks.append(header + deflated + struct.pack("<II", zlib.crc32(piece), len(piece)))
    return b"".join(blocks)


def write(folder, kind, text, block_bytes=65280):
    """Store VCF text as `vcf`, `gzip`, `bgzf`, `bcf` or `raw_bcf`, and return the path."""
    path = folder / f"{kind}.data"
    if kind.endswith("bcf"):
        reader = cyvcf2.VCF(str(write(folder, "vcf", text)))
        writer = cyvcf2.Writer(str(path), reader, mode="wb")
        for record in reader:
            writer.write_record(record)
        writer.close()
        text = gzip.decompress(path.read_bytes())
    if kind in ("bgzf", "bcf"):
        text = bgzf_bytes(text, block_bytes)
    path.write_bytes(gzip.compress(text) if kind == "gzip" else text)
    return path


def write_bed(folder, sites, dosages):
    """Store rows of ALT counts, for sites given as (chrom, pos, alt), and return the path of the .bed."""
    n_variants, n_samples = dosages.shape
    codes = np.zeros((n_variants, -(-n_samples // 4), 4), np.uint8)
    codes.reshape(n_variants, -1)[:, :n_samples] = np.array([3, 2, 0, 1])[dosages]
    (folder / "x.bed").write_bytes(b"\x6c\x1b\x01" + (codes @ np.uint8([1, 4, 16, 64])).tobytes())
    (folder / "x.bim").write_text(
        "".join(f"{chrom}\tv{pos}\t0\t{pos}\t{alt}\tA\n" for chrom, pos, alt in sites)
    )
    (folder / "x.fam").write_text("".join(f"f s{i} 0 0 0 -9\n" for i in range(n_samples)))
    return folder / "x.bed"


def build_index(path, min_shift):
    """Index a file with the htslib inside cyvcf2: a .tbi if `min_shift` is 0, else a .csi."""
    assert ctypes.CDLL(cyvcf2.cyvcf2.__file__).bcf_index_build(bytes(path), min_shift) == 0


def random_cohort(n_variants, n_samples, seed=0):
    """Return sites on two contigs, ALT counts with rare REFs and missing calls, and the same as VCF text."""
    random = np.random.default_rng(seed)
    frequencies = random.choice([0, 0.002, 0.05, 0.5, 0.97, 1], (n_variants, 1))
    dosages = random.binomial(2, frequencies, (n_variants, n_samples))
    dosages[random.random(dosages.shape) < 0.01] = NO_CALL
    sites = [("1" if i < n_variants // 2 else "chr2", 1 + 3000 * i, "C") for i in range(n_variants)]
    calls = np.array(["0/0", "0|1", "1/1", "./."])[dosages].tolist()
    return sites, dosages, vcf_text([(*site, "GT", row) for site, row in zip(sites, calls, strict=True)])


def rows_of(blocks, n_samples):
    """Return (site, ALT counts or the problem) for each row, checking the blocks' contract on the way."""
    rows = []
    for block in blocks:
        assert len(block) and block.indptr[0] == 0
        assert block.indptr[-1] == len(block.samples) == len(block.calls)
        assert np.isin(block.calls, (1, 2, MISSING_CALL)).all()
        for row in range(len(block)):
            entries = slice(*block.indptr[row : row + 2])
            samples, calls = block.samples[entries], block.calls[entries]
            assert (np.diff(samples, prepend=-1) > 0).all()
            assert not (block.problem[row] and len(samples))
            counts = np.zeros(n_samples, int)
            counts[samples] = calls
            counts = np.where(
                counts == MISSING_CALL, NO_CALL, 2 - counts if block.counts_ref[row] else counts
            )
            rows.append((block.sites.fields(row), PROBLEMS[block.problem[row]] or counts.tolist()))
    return rows


def read(path, **options):
    """Return the rows of a file and its number of half calls."""
    with open_genotypes(path, **options) as source:
        assert sum(chunk.size for chunk in source.chunks()) == source.size
        blocks = list(source.blocks())
        return rows_of(blocks, len(source.samples)), sum(block.half_calls for block in blocks)


def read_with_cyvcf2(path):
    """Return what `read` should, by applying the documented rules to cyvcf2's alleles."""
    rows, half_calls = [], 0
    for record in cyvcf2.VCF(str(path)):
        problem = "no_genotypes"
        if "GT" in record.FORMAT:
            alleles = record.genotype.array()[:, :-1]
            problem = "polyploid" if alleles.shape[1] > 2 else ""
        if not problem:
            n_known, ploidy = (alleles >= 0).sum(axis=1), (alleles != -2).sum(axis=1)
            half = (n_known == 1) & (ploidy == 2)
            half_calls += half.sum()
            called = (n_known > 0) & (~half | (record.CHROM.removeprefix("chr") in ("X", "Y", "MT")))
        for index, alt in enumerate(record.ALT or ["."], 1):
            site = [record.CHROM, str(record.POS), record.ID or ".", record.REF, alt]
            if problem:
                rows.append((site, problem))
            else:
                copies = (alleles == index).sum(axis=1) * 2 // np.maximum(n_known, 1)
                rows.append((site, np.where(called, copies, NO_CALL).tolist()))
    return rows, half_calls
