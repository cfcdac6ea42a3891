"""What holds for every genotype format: chunks, regions, indexes and damaged files."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from genotype_files import WRITERS, bgzf_bytes, build_index, random_cohort, read, rows_of, write

from rarescan.errors import InputError
from rarescan.io.genotypes import builder as block_builder
from rarescan.io.genotypes.bed import reader as bed
from rarescan.io.genotypes.opening import open_genotypes

N_SAMPLES = 203
SITES, DOSAGES, TEXT = random_cohort(120, N_SAMPLES)
ROWS = [
    ([chrom, str(pos), f"v{pos}", "A", alt], counts)
    for (chrom, pos, alt), counts in zip(SITES, DOSAGES.tolist(), strict=True)
]
KINDS = ["vcf", "gzip", "bgzf", "bcf", "raw_bcf", "bed", "pgen", "bgen"]
INDEXED = ["bgzf+tbi", "bgzf+csi", "bcf+csi"]


def cohort(folder, kind):
    kind, _, index = kind.partition("+")
    path = WRITERS[kind](folder, SITES, DOSAGES) if kind in WRITERS else write(folder, kind, TEXT, 1500)
    if index:
        build_index(path, 14 if index == "csi" else 0)
    return path


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("block_size", [None, 1, 7])
def test_pickled_chunks_on_threads_give_the_cohort(tmp_path, kind, block_size):
    source = open_genotypes(cohort(tmp_path, kind), block_size=block_size)
    assert source.samples == [f"s{i}" for i in range(N_SAMPLES)]
    copy, chunks = pickle.loads(pickle.dumps((source, list(source.chunks()))))
    assert chunks == list(copy.chunks())
    assert len(chunks) >= 40 // (block_size or 40)
    assert kind in ("gzip", "pgen") or max(len(pickle.dumps(chunk)) for chunk in chunks) < 200
    with ThreadPoolExecutor(3) as pool:
        parts = pool.map(lambda chunk: rows_of(copy.read(chunk), N_SAMPLES), chunks)
        assert [row for part in parts for row in part] == ROWS


@pytest.mark.parametrize("kind", ["vcf", "bcf", "bed", "pgen", "bgen"])
def test_blocks_are_bounded_and_count_the_rarer_allele(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(block_builder, "BLOCK_ENTRIES", 300)
    monkeypatch.setattr(bed, "BLOCK_ENTRIES", 300)
    blocks = list(open_genotypes(cohort(tmp_path, kind), block_size=1000).blocks())
    assert rows_of(blocks, N_SAMPLES) == ROWS
    assert max(len(block.calls) for block in blocks) <= 300 + 3 * N_SAMPLES
    frequencies = DOSAGES.clip(0).mean(axis=1) / 2
    clear = abs(frequencies - 0.5) > 0.2
    assert (np.concatenate([block.counts_ref for block in blocks]) == (frequencies > 0.5))[clear].all()


@pytest.mark.parametrize("kind", KINDS + INDEXED)
def test_regions(tmp_path, caplog, kind):
    path = cohort(tmp_path, kind)
    spans = [(1, 10**9), (3001, 3001), (3002, 6000), (15001, 66001), (16384, 16385), (177001, 240001)]
    for block_size, (start, end) in zip([None, 2, 5] * 3, [*spans, (10**8, 10**9)], strict=False):
        for asked, stored in [("chr1", "1"), ("2", "chr2")]:
            expected = [row for row in ROWS if row[0][0] == stored and start <= int(row[0][1]) <= end]
            assert read(path, region=f"{asked}:{start}-{end}", block_size=block_size)[0] == expected
    assert not caplog.records
    with pytest.raises(InputError, match=r"no variants on contig 'X'; the file has 1, chr2$"):
        open_genotypes(path, region="X", block_size=9)


@pytest.mark.parametrize("kind", INDEXED)
def test_index_spares_most_of_the_file(tmp_path, kind):
    path = cohort(tmp_path, kind)
    assert open_genotypes(path, region="1:90000-99000").size < 0.55 * open_genotypes(path).size


@pytest.mark.parametrize("fault", ["older", "other data", "cannot be read"])
def test_untrustworthy_index_is_ignored(tmp_path, caplog, fault):
    path = write(tmp_path, "bgzf", random_cohort(20, N_SAMPLES)[2] if fault == "other data" else TEXT, 1500)
    build_index(path, 0)
    write(tmp_path, "bgzf", TEXT, 1500)
    index = Path(f"{path}.tbi")
    index.write_bytes(index.read_bytes()[: 50 if fault == "cannot be read" else None])
    if fault == "older":
        os.utime(index, (0, 0))
    assert read(path, region="2")[0] == ROWS[60:]
    assert fault in caplog.text


def test_index_made_by_tabix(shared):
    path = shared / "data/1000g/chr22_snps.vcf.gz"
    source = open_genotypes(path, region="chr22:50,605,815-50,606,348")
    positions = [site[1] for site, _ in rows_of(source.blocks(), 2504)]
    assert (positions[0], positions[-1]) == ("50605815", "50606348")
    assert source.size < path.stat().st_size / 20


def test_concatenated_bgzf_files(tmp_path):
    path = tmp_path / "joined.vcf.gz"
    path.write_bytes(b"".join(map(bgzf_bytes, TEXT.splitlines(keepends=True))))
    assert read(path, block_size=1)[0] == ROWS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (bgzf_bytes(TEXT, 1500)[:-28], "BGZF end marker is missing"),
        (bgzf_bytes(TEXT, 1500)[:5000], "BGZF end marker is missing"),
        (bgzf_bytes(TEXT[:-1]), "no final newline"),
        (TEXT[:-1], "no final newline"),
        (TEXT[:100], "within the header"),
        (b"", "empty"),
        (b"IID\tage\n", "not a VCF, BCF, PLINK or BGEN"),
    ],
    ids=range(7),
)
def test_refused_on_opening(tmp_path, data, message):
    (tmp_path / "x.vcf").write_bytes(data)
    with pytest.raises(InputError, match=f"x.vcf: .*{message}"):
        open_genotypes(tmp_path / "x.vcf")


def test_missing_file_and_folder(tmp_path):
    cohort(tmp_path, "bed")
    with pytest.raises(InputError, match=r"no such file; did you mean x\.bed"):
        open_genotypes(tmp_path / "x")
    with pytest.raises(InputError, match="not a regular file"):
        open_genotypes(tmp_path)


@pytest.mark.parametrize("kind", ["gzip", "raw_bcf"])
@pytest.mark.parametrize("n_lost", [1, 8, 1000])
def test_cut_off_stream(tmp_path, kind, n_lost):
    path = cohort(tmp_path, kind)
    path.write_bytes(path.read_bytes()[:-n_lost])
    with pytest.raises(InputError, match="cut off"):
        read(path, block_size=10)


@pytest.mark.parametrize("kind", ["gzip", "bgzf", "bcf"])
def test_damaged_compression_is_refused_or_harmless(tmp_path, kind):
    path = cohort(tmp_path, kind)
    whole, refused = path.read_bytes(), 0
    for at in np.random.default_rng(0).integers(len(whole), size=40):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert read(path, block_size=20)[0] == ROWS
        except InputError as error:
            refused += str(error).startswith(str(path)) and "\n" not in str(error)
    assert refused > 30


def test_wrong_checksum(tmp_path):
    first = bgzf_bytes(TEXT[:70000])[:-28]
    (tmp_path / "x").write_bytes(first[:-8] + b"\0\0\0\0" + first[-4:] + bgzf_bytes(TEXT[70000:]))
    with pytest.raises(InputError, match=r"corrupt gzip data .*CRC"):
        read(tmp_path / "x")


def test_fast_paths_import_no_heavy_library(tmp_path):
    paths = [str(cohort(tmp_path, kind)) for kind in ("bgzf", "bcf", "bed")]
    script = (
        "import sys; from rarescan.io.genotypes import open_genotypes\n"
        "for path in sys.argv[1:]: list(open_genotypes(path).blocks())\n"
        "print(*{'pandas', 'pyarrow', 'cyvcf2', 'scipy.linalg', 'pgenlib', 'zstandard', 'sqlite3'} & set(sys.modules))"
    )
    for path in paths:
        read(path)  # Compiling, as opposed to loading from the cache, does import scipy.
    assert subprocess.check_output([sys.executable, "-c", script, *paths]).strip() == b""
