import warnings
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pytest
from bgen import BgenReader, BgenWriter
from genotype_files import random_cohort, read, write_bgen
from hypothesis import given, settings
from hypothesis import strategies as st

from rarescan.errors import InputError
from rarescan.io.genotypes.opening import open_genotypes

SITES, COUNTS, _ = random_cohort(20, 30)


def copies_by_column(n_alleles, ploidy, phased):
    """Return (probabilities, alleles): the copies of each allele that each probability stands for."""
    if phased:
        return np.tile(np.eye(n_alleles), (ploidy, 1))
    genotypes = sorted(combinations_with_replacement(range(n_alleles), ploidy), key=lambda pair: pair[::-1])
    return np.array([np.bincount(genotype, minlength=n_alleles) for genotype in genotypes])


@settings(max_examples=60)
@given(
    bits=st.sampled_from([8, 8, 16, 16, 1, 3, 10, 23, 32]),
    phased=st.booleans(),
    n_alleles=st.sampled_from([2, 2, 3, 4]),
    compression=st.sampled_from([None, "zlib", "zstd"]),
    haploid_share=st.sampled_from([0, 0, 0.5]),
    alt_first=st.booleans(),
)
def test_reads_as_the_bgen_package_does(
    tmp_path_factory, bits, phased, n_alleles, compression, haploid_share, alt_first
):
    path, random, n_samples = tmp_path_factory.mktemp("bgen") / "x.bgen", np.random.default_rng(bits), 37
    ploidies = np.where(random.random(n_samples) < haploid_share, 1, 2).astype(np.uint8)
    tables = {ploidy: copies_by_column(n_alleles, ploidy, phased) for ploidy in (1, 2)}
    chances = np.full((n_samples, len(tables[2])), np.nan)
    for sample, ploidy in list(enumerate(ploidies))[1:]:
        size, times = (n_alleles, ploidy) if phased else (len(tables[ploidy]), 1)
        chances[sample, : size * times] = random.dirichlet(np.full(size, 0.2), times).ravel()
    alleles = list("ACGT"[:n_alleles])
    with (
        warnings.catch_warnings(action="ignore"),
        BgenWriter(path, n_samples, list(map(str, range(n_samples))), compression) as file,
    ):
        file.add_variant("name", ".", "01", 7, alleles, chances, ploidies, phased, bits)
    with BgenReader(path) as file:
        stored = file[0].probabilities
    expected = np.array(
        [row[: len(tables[n])] @ tables[n] * 2 / n for row, n in zip(stored, ploidies, strict=True)]
    )

    rows, _ = read(path, alt_first=alt_first, region="chr1")
    ref = alleles.pop(-1 if alt_first else 0)
    assert [site for site, _ in rows] == [["01", "7", "name", ref, alt] for alt in alleles]
    expected = np.nan_to_num(expected.T[:-1] if alt_first else expected.T[1:], nan=-1)
    np.testing.assert_allclose([counts for _, counts in rows], expected, atol=2e-6)


def test_polyploid_variants_keep_their_row(tmp_path):
    with BgenWriter(tmp_path / "x.bgen", 2, ["a", "b"]) as file:
        file.add_variant("", "v", "1", 7, ["A", "C"], np.eye(4)[:2], 3)
    assert read(tmp_path / "x.bgen")[0] == [(["1", "7", "v", "A", "C"], "polyploid")]


@pytest.mark.parametrize(
    ("header", "line"), [("ID_1 ID_2 missing sex\n0 0 0 D", "f t{} 0 1"), ("ID sex\n0 D", "t{} 1")]
)
def test_either_sample_header(tmp_path, header, line):
    path = write_bgen(tmp_path, SITES, COUNTS)
    (tmp_path / "other").write_text("\r\n".join([header, *map(line.format, range(30))]))
    assert open_genotypes(path).samples[1] == "s1"
    assert open_genotypes(path, sample_file=tmp_path / "other").samples[1] == "t1"
    (tmp_path / "other").rename(tmp_path / "x.sample")
    assert (open_genotypes(path).samples[1], open_genotypes(path).recorded_sexes) == ("t1", b"\1" * 30)


@pytest.mark.parametrize("index", ["absent", "other data", "cannot be read"])
def test_regions_without_a_usable_index(tmp_path, caplog, index):
    bgi = Path(f"{write_bgen(tmp_path, SITES[5:], COUNTS[5:])}.bgi")
    other = bgi.read_bytes()
    path = write_bgen(tmp_path, SITES, COUNTS)
    bgi.unlink() if index == "absent" else bgi.write_bytes(other if index == "other data" else b"x" * 200)
    assert read(path, region="2:33001-39001")[0] == read(path)[0][11:14]
    assert index == "absent" or index in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:-1], "variant chr2:57001: cut off"),
        (lambda data: data[:30], "cut off within the header"),
        (lambda data: data[:8] + b"\x15" + data[9:], "20 variants, and its header says 21"),
        (lambda data: data[:20] + b"\x05" + data[21:], "only BGEN 1.2 and 1.3"),
        (lambda data: data[:23] + b"\0" + data[24:], "no sample IDs.*`sample_file`"),
        (lambda data: data[:-2] + b"xx", "variant chr2:57001: corrupt"),
    ],
)
def test_faults(tmp_path, change, message):
    path = write_bgen(tmp_path, SITES, COUNTS)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        read(path)


@pytest.mark.parametrize("name", ["example_3chr.bgen", "example_3chr_zstd.bgen"])
def test_public_files_equal_their_bed(shared, name):
    folder = shared / "data/formats/regenie"
    for region in (None, "2"):
        bgen = read(folder / name, alt_first=True, region=region, sample_file=folder / "example_3chr.sample")
        assert bgen == read(folder / "example_3chr.bed", region=region)
