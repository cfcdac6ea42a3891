"""Input that is very large or damaged."""

import gzip
import re
import struct
import subprocess
import sys

import fuzzing
import numpy as np
import pytest
from genotype_files import random_cohort, read, vcf_text, write, write_bed, write_bgen

from rarescan.errors import InputError
from rarescan.io.genotypes import sample_files, source
from rarescan.io.genotypes.opening import open_genotypes
from rarescan.io.genotypes.records import splitting as records

SITES, COUNTS, TEXT = random_cohort(4, 30)


def test_damaged_files_never_crash_hang_or_read_out_of_bounds(tmp_path):
    done = subprocess.run([sys.executable, fuzzing.__file__, tmp_path, "250"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    refused = list(map(int, re.findall(r"(\d+) of 250 refused", done.stdout)))
    assert len(refused) == len(fuzzing.KINDS)
    assert all(50 < count < 250 for count in refused)


def test_two_million_samples(tmp_path):
    calls = ["0/0:9"] * 1_999_999 + ["0/1:9"]
    with open_genotypes(write(tmp_path, "vcf", vcf_text([("1", 1, "C", "GT:DP", calls)]))) as genotypes:
        assert [block.samples.tolist() for block in genotypes.blocks()] == [[1_999_999]]


@pytest.mark.parametrize("kind", ["vcf", "bcf", "bed", "bgen"])
def test_too_many_samples(tmp_path, monkeypatch, kind):
    writer = {"bed": write_bed, "bgen": write_bgen}.get(kind)
    path = writer(tmp_path, SITES, COUNTS) if writer else write(tmp_path, kind, TEXT)
    monkeypatch.setattr(source, "MAX_SAMPLES", 30)
    open_genotypes(path)
    monkeypatch.setattr(source, "MAX_SAMPLES", 29)
    with pytest.raises(InputError, match="more samples than the limit of 29"):
        open_genotypes(path)


def test_alleles_at_a_site(tmp_path):
    def site(n_alts, position=1):
        return write(tmp_path, "vcf", vcf_text([("1", position, ",".join("C" * n_alts), "GT", ["0/65534"])]))

    assert sum(map(len, open_genotypes(site(65_534)).blocks())) == 65_534
    with pytest.raises(InputError, match="record 1:1: more alleles than the limit of 65,535"):
        read(site(65_535))
    path = site(65_534)
    path.write_bytes(path.read_bytes().replace(b"\tv1\t", b"\t" + b"v" * 10_000 + b"\t"))
    with pytest.raises(InputError, match="the names of its rows, one for each ALT, pass the limit"):
        read(path)


@pytest.mark.parametrize("start", [b"##", TEXT], ids=["header", "record"])
def test_a_line_that_never_ends(tmp_path, monkeypatch, start):
    monkeypatch.setattr(records, "MAX_RECORD", 1 << 20)
    (tmp_path / "x").write_bytes(gzip.compress(start + b"A" * (3 << 20), 1))
    with pytest.raises(InputError, match="longer than the limit of 1,048,576 bytes"):
        read(tmp_path / "x")


@pytest.mark.parametrize("suffix", [".bim", ".fam"])
def test_a_long_line_beside_the_genotypes(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(sample_files, "MAX_TEXT_LINE", 1 << 20)
    path = write_bed(tmp_path, SITES, COUNTS)
    path.with_suffix(suffix).write_bytes(b"A" * (3 << 20))
    with pytest.raises(InputError, match="longer than the limit"):
        open_genotypes(path)


def test_a_bgen_variant_that_claims_four_gigabytes(tmp_path):
    path = write_bgen(tmp_path, SITES, np.zeros_like(COUNTS))
    path.write_bytes(path.read_bytes().replace(struct.pack("<I", 10 + 3 * 30), b"\xff" * 4))
    with pytest.raises(InputError, match="4,294,967,295 bytes, and the limit is"):
        read(path)
