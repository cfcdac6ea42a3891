"""Small genotype files for tests, written without rarescan, and a slow reader to compare with."""

import ctypes
import gzip
import struct
import zlib

import cyvcf2
import numpy as np
import pgenlib
from bgen import BgenWriter

from rarescan.io.genotypes.block import MISSING_CALL, PROBLEMS
from rarescan.io.genotypes.opening import open_genotypes

CONTIGS = ("1", "chr2", "X", "chrY", "MT")
NO_CALL = -1


def vcf_text(records, n_samples=None):
    """Return a VCF of records given as (chrom, pos, alt, FORMAT, calls)."""
    n_samples = n_samples or len(records[0][4])
    lines = [
        "##fileformat=VCFv4.2",
        *(f"##contig=<ID={contig}>" for contig in CONTIGS),
        '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="Depth, not ID=GT">',
        '##FILTER=<ID=low,Description="">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">',
        '##FORMAT=<ID=GQ,Number=1,Type=Integer,Description="">',
        '##FORMAT=<ID=PL,Number=.,Type=Integer,Description="">',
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


def write_pgen(folder, sites, dosages):
    """Like `write_bed`, through pgenlib. Fractional dosages are stored as such."""
    n_variants, n_samples = dosages.shape
    fractional = dosages.dtype.kind == "f"
    values = np.where(dosages < 0, -9, dosages).astype(np.float32 if fractional else np.int8)
    with pgenlib.PgenWriter(
        bytes(folder / "x.pgen"), n_samples, n_variants, False, dosage_present=fractional
    ) as file:
        (file.append_dosages_batch if fractional else file.append_biallelic_batch)(values)
    (folder / "x.pvar").write_text(
        "#CHROM\tPOS\tID\tREF\tALT\n"
        + "".join(f"{chrom}\t{pos}\tv{pos}\tA\t{alt}\n" for chrom, pos, alt in sites)
    )
    (folder / "x.psam").write_text("#IID\n" + "".join(f"s{i}\n" for i in range(n_samples)))
    return folder / "x.pgen"


def write_bgen(folder, sites, dosages, *, compression="zlib", bits=8, haploid=None):
    """Like `write_bed`, through the bgen package, with an index. `haploid` marks calls with one copy."""
    with BgenWriter(
        folder / "x.bgen", dosages.shape[1], [f"s{i}" for i in range(dosages.shape[1])], compression
    ) as file:
        for row, (chrom, pos, alt) in enumerate(sites):
            chances = (1 - abs(dosages[row, :, None] - np.arange(3.0))).clip(0)
            single = np.zeros(dosages.shape[1], bool) if haploid is None else haploid[row]
            chances[single] = dosages[row, single, None] * np.array([-0.5, 0.5, np.nan]) + [1, 0, 0]
            chances[dosages[row] < 0] = np.nan
            chances = chances[:, :2].copy() if single.all() else chances
            file.add_variant(
                "", f"v{pos}", chrom, pos, ["A", alt], chances, (2 - single).astype(np.uint8), bit_depth=bits
            )
    return folder / "x.bgen"


WRITERS = {"bed": write_bed, "pgen": write_pgen, "bgen": write_bgen}


def write_any(folder, kind, sites, dosages, haploid=None):
    """Store ALT counts or dosages in any format, in a new folder. Haploid calls are given as 0 or 2."""
    folder.mkdir(exist_ok=True)
    if kind in WRITERS:
        return WRITERS[kind](folder, sites, dosages, **({"haploid": haploid} if kind == "bgen" else {}))
    haploid = np.zeros(dosages.shape, bool) if haploid is None else haploid
    whole = np.rint(dosages).astype(int)
    calls = np.where(
        haploid, np.array(["0", "0", "1", "."])[whole], np.array(["0/0", "0/1", "1/1", "./."])[whole]
    )
    if dosages.dtype.kind == "f":
        calls = calls + ":" + np.where(dosages < 0, ".", (dosages / (1 + haploid)).astype(str))
    keys = "GT:DS" if dosages.dtype.kind == "f" else "GT"
    return write(
        folder, kind, vcf_text([(*site, keys, row) for site, row in zip(sites, calls.tolist(), strict=True)])
    )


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


def every_pgen_form(n_samples, seed=0):
    """Return ALT counts that a PGEN writer stores as difflists, in one and two bits, and against a base."""
    random, rows = np.random.default_rng(seed), []
    shares = [
        [1, 0, 0, 0],
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        [1, 1, 1, 1],
        [2, 1, 0, 0],
        [0, 1, 2, 0],
        [1, 0, 1, 0],
    ]
    shares += [[1, 0, 0, 0], [1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1]]
    for share, noise in zip(shares, [0.08] * 3 + [0.01] * 4 + [3 / n_samples] + [0] * 3, strict=True):
        base = random.choice(4, n_samples, p=np.divide(share, sum(share)))
        for rate, inverted in ((noise, False), (0.004, False), (0.004, True)):
            row = np.where(random.random(n_samples) < rate, random.integers(4, size=n_samples), base)
            base = row if rate == noise else base
            rows.append(np.array([2, 1, 0, NO_CALL] if inverted else [0, 1, 2, NO_CALL])[row])
    return np.array(rows)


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
            copies = calls if block.dosages is None else block.dosages[entries]
            assert (np.ceil(copies) == calls)[calls != MISSING_CALL].all()
            counts = np.zeros(n_samples)
            counts[samples] = copies
            counts = 2 - counts if block.counts_ref[row] else counts
            counts[samples[calls == MISSING_CALL]] = NO_CALL
            rows.append((block.sites.fields(row), PROBLEMS[block.problem[row]] or counts.tolist()))
    return rows


def read(path, **options):
    """Return the rows of a file and its number of half calls."""
    with open_genotypes(path, **options) as source:
        assert sum(chunk.size for chunk in source.chunks()) == source.size
        blocks = list(source.blocks())
        names = [name for chunk in source.chunks() for sites in source.sites(chunk) for name in sites.names()]
        assert names == [name for block in blocks for name in block.sites.names()]
        return rows_of(blocks, len(source.samples)), sum(block.half_calls for block in blocks)


def read_with_cyvcf2(path, *, hard_calls=False, min_gq=0, min_dp=0, diploid_x=((60_001, 2_699_520),)):
    """Return what `read` should, by applying the documented rules to cyvcf2's alleles and numbers."""
    rows, half_calls = [], 0
    file = cyvcf2.VCF(str(path))
    for record in file:
        has_gt = "GT" in record.FORMAT
        dosages = _numbers(record, "DS") if not (hard_calls and has_gt) else None
        alleles = record.genotype.array()[:, :-1] if has_gt else np.full((len(file.samples), 2), -1)
        problem = (
            "polyploid" if alleles.shape[1] > 2 else "" if has_gt or dosages is not None else "no_genotypes"
        )
        if not problem and not record.ALT and alleles.max() > 0:
            problem = "unnamed_allele"
        contig = record.CHROM.removeprefix("chr")
        single = contig in ("Y", "MT") or (
            contig == "X" and not any(a <= record.POS <= b for a, b in diploid_x)
        )
        low = np.zeros(len(alleles), bool)
        for key, least in (("GQ", min_gq), ("DP", min_dp)):
            if least and (values := _numbers(record, key)) is not None:
                low |= values[:, 0] < least
        n_known, ploidy = (alleles >= 0).sum(axis=1), (alleles != -2).sum(axis=1)
        half = (n_known == 1) & (ploidy == 2)
        half_calls += 0 if problem else (half & ~low).sum()
        haploid = ((ploidy == 1) & (n_known == 1)) | (single & (half | (ploidy == 1)))
        for index, alt in enumerate(record.ALT or ["."], 1):
            copies = (alleles == index).sum(axis=1) * 2 / np.maximum(n_known, 1)
            copies[(n_known == 0) | (half & ~haploid)] = np.nan
            if dosages is not None and dosages.shape[1] == len(record.ALT):
                written = np.floor(dosages[:, index - 1] * (1 + haploid) * 2**22 + 0.5) / 2**22
                written[np.isinf(dosages).any(axis=1)] = np.nan
                copies = np.where(np.isnan(written), copies, written)
            if hard_calls:
                copies = np.where(abs(copies - np.rint(copies)) < 0.10001, np.rint(copies), np.nan)
            site = [record.CHROM, str(record.POS), record.ID or ".", record.REF, alt]
            rows.append((site, problem or np.where(low | np.isnan(copies), NO_CALL, copies).tolist()))
    return rows, half_calls


def _numbers(record, key):
    """Return (samples, values), with NaN for a missing value and infinity past the end of a short list."""
    if key not in record.FORMAT:
        return None
    values = record.format(key)
    if values.dtype.kind in "US":  # The header does not declare it.
        return np.array([text.split(",") for text in values.astype(str)], np.float32).astype(float)
    with np.errstate(invalid="ignore"):
        numbers = np.where(values < -(2**30), np.nan, values.astype(float))
    return np.where((values.dtype.kind == "f") & (values.view(np.int32) == 0x7F800002), np.inf, numbers)
