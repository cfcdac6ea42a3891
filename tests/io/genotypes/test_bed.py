import numpy as np
import pytest
from genotype_files import random_cohort, read, write_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rarescan.errors import InputError
from rarescan.io.genotypes.opening import open_genotypes


@pytest.fixture
def bed(tmp_path):
    return write_bed(tmp_path, *random_cohort(4, 5)[:2])


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


@settings(max_examples=40)
@given(
    dosages=arrays(int, st.tuples(st.integers(1, 6), st.integers(1, 600)), elements=st.integers(-1, 2)),
    block_size=st.sampled_from([None, 1, 4]),
)
def test_round_trip(tmp_path_factory, dosages, block_size):
    sites = [("1", pos, "C") for pos in range(len(dosages))]
    rows, _ = read(write_bed(tmp_path_factory.mktemp("bed"), sites, dosages), block_size=block_size)
    assert np.array_equal([counts for _, counts in rows], dosages)


def test_known_bytes(tmp_path):
    (tmp_path / "x.bed").write_bytes(bytes.fromhex("6c1b01 dc0f e70f 6b01"))
    (tmp_path / "x.bim").write_text("1 snp1 0 1 G A\n1 snp2 0 2 1 2\n1 snp3 0 3 A C\n")
    (tmp_path / "x.fam").write_text("".join(f"1 {i} 0 0 1 0\n" for i in range(6)))
    rows, _ = read(tmp_path / "x.bed")
    assert rows[0] == (["1", "1", "snp1", "A", "G"], [2, 0, -1, 0, 0, 0])
    assert rows[2] == (["1", "3", "snp3", "C", "A"], [0, 1, 1, -1, -1, 2])


def test_crlf_blank_lines_and_no_final_newline(bed):
    expected = read(bed)
    for suffix in (".bim", ".fam"):
        path = bed.with_suffix(suffix)
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n\r\n").rstrip())
    assert read(bed, block_size=1) == expected


def test_sites_are_spelled_as_in_vcf(bed):
    edit(bed.with_suffix(".bim"), b"\t3001\tC", b"\t1.6e+07\t0")
    assert read(bed)[0][1][0] == ["1", "16000000", "v3001", "A", "."]


def test_paths(bed):
    assert [path.name for path in open_genotypes(bed).paths] == ["x.bed", "x.bim", "x.fam"]


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".bed", lambda data: data[:-1], "x.bed: cut off.* 10 bytes.* 4 variants .* 5 samples .* 11"),
        (".bed", lambda data: data + b"\0", "x.bed: too long"),
        (".bed", lambda data: b"chr1\t1\t2\n", "x.bed: not a PLINK BED"),
        (".bed", lambda data: b"\x6c\x1b\x00" + data[3:], "sample-major"),
        (".bim", None, "x.bim: no such file"),
        (".fam", None, "x.fam: no such file"),
        (".fam", lambda data: b"", "x.fam: has no samples"),
        (".fam", lambda data: data.replace(b"s3", b"s1"), "x.fam: duplicate sample ID 's1'"),
        (".fam", lambda data: data.replace(b"s3 0", b"s3"), "x.fam: line 4: 5 columns"),
    ],
)
def test_refused_on_opening(bed, suffix, change, message):
    path = bed.with_suffix(suffix)
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(InputError, match=message):
        open_genotypes(bed)


@pytest.mark.parametrize(
    ("new", "message"), [(b"\t", "x.bim: line 3: 5 columns"), (b"\t6.5\t", "x.bim: variant v6001: position")]
)
def test_malformed_bim(bed, new, message):
    edit(bed.with_suffix(".bim"), b"\t6001\t", new)
    with pytest.raises(InputError, match=message):
        read(bed, block_size=2)
