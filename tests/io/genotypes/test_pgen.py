import shutil
import subprocess

import numpy as np
import pgenlib
import pytest
import zstandard
from genotype_files import random_cohort, read, vcf_text, write, write_pgen

from rarescan.errors import InputError
from rarescan.io.genotypes.opening import open_genotypes

SITES, COUNTS, _ = random_cohort(40, 700)


def matrix(path, **options):
    return np.array([counts for _, counts in read(path, **options)[0]])


def test_dosages_sparse_and_dense_with_either_allele_rare(tmp_path):
    random = np.random.default_rng(0)
    changed = random.random(COUNTS.shape) < random.choice([0, 0.005, 0.9], (len(COUNTS), 1))
    dosages = np.where(changed, abs(COUNTS.clip(0) - random.choice([1, 3, 30], COUNTS.shape) / 64), COUNTS)
    path = write_pgen(tmp_path, SITES, dosages)
    assert 0 < sum(map(pgenlib.PgenReader(bytes(path)).has_sparse_dosages, range(40))) < 40
    assert (matrix(path, block_size=7) == dosages).all()
    assert (
        matrix(path, hard_calls=True) == np.where(abs(dosages - dosages.round()) < 0.1, dosages.round(), -1)
    ).all()


def test_multiallelic_sites_and_filter(tmp_path):
    alleles = np.zeros((3, 200), np.int32)
    alleles[0, :8], alleles[1, :2], alleles[2] = [0, 1, 1, 2, 2, 2, -9, -9], [0, 1], 1
    path = write_pgen(tmp_path, SITES[:3], COUNTS[:3, :100])
    with pgenlib.PgenWriter(bytes(path), 100, 3, False, allele_ct_limit=3) as file:
        file.append_alleles_batch(alleles, allele_cts=np.full(3, 3, np.uint32))
    lines = ["1 1 a A C,G 9 PASS x=1,2 y", "1 2 b A C,T . low .", "1 3 c A C,T . . ."]
    path.with_suffix(".pvar").write_text(
        "\r\n".join(["##x=1", "#CHROM POS ID REF ALT QUAL FILTER INFO", *lines, ""])
    )
    assert [(site[4], counts[:5]) for site, counts in read(path)[0]] == [
        ("C", [1, 1, 0, -1, 0]),
        ("G", [0, 1, 2, -1, 0]),
        ("C", [1, 0, 0, 0, 0]),
        ("T", [0] * 5),
        ("C", [2] * 5),
        ("T", [0] * 5),
    ]
    assert next(open_genotypes(path, block_size=3).blocks()).failed_filter.tolist() == [0, 0, 1, 1, 0, 0]


def test_compressed_pvar_and_plink_1_companions(tmp_path):
    path = write_pgen(tmp_path, SITES, COUNTS)
    expected, pvar = read(path), tmp_path / "x.pvar"
    (tmp_path / "x.pvar.zst").write_bytes(zstandard.compress(pvar.read_bytes()))
    pvar.unlink()
    assert read(path) == expected
    (tmp_path / "x.pvar.zst").unlink()
    (tmp_path / "x.psam").unlink()
    (tmp_path / "x.bim").write_text("".join(f"{chrom} v{pos} 0 {pos} {alt} A\n" for chrom, pos, alt in SITES))
    (tmp_path / "x.fam").write_text("".join(f"f s{i} 0 0 2 -9\n" for i in range(700)))
    assert read(path) == expected
    assert open_genotypes(path).recorded_sexes == b"\2" * 700


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".pgen", lambda data: data[:-1], "cut off or corrupt at variant 40"),
        (".pgen", lambda data: data[:20], "damaged, or not made for"),
        (".psam", lambda data: data + b"extra\n", "not made for the 40 variants of x.pvar and 701 samples"),
        (".pvar", lambda data: data + b"1\t1\t.\tA\tC\n", "not made for the 41 variants"),
        (".pvar", lambda data: data.replace(b"\tREF", b""), "no column REF"),
        (".pvar", lambda data: data.replace(b"\tv1\t", b"\t"), "variant 1 has 4 columns of 5"),
        (".pvar", None, "x.pvar: no such file, and x.pgen cannot be read without it"),
    ],
)
def test_faults(tmp_path, suffix, change, message):
    path = write_pgen(tmp_path, SITES, COUNTS)
    file = path.with_suffix(suffix)
    file.write_bytes(change(file.read_bytes())) if change else file.unlink()
    with pytest.raises(InputError, match=message):
        read(path)


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is absent")
def test_what_plink2_writes_of_haploid_dosages(tmp_path):
    """Its PGEN, BGEN and VCF of one X chromosome all hold the dosages of the VCF that it read."""
    calls = [
        ["0:0.25", "1:1", "0/1:0.75", "./.:.", "0/0:0"],
        ["0:0", "1:0.875", "1/1:2", "0/1:1", "0/0:0.125"],
    ]
    text = vcf_text([("X", 5_000_000 + i, "C", "GT:DS", row) for i, row in enumerate(calls)])
    (tmp_path / "sex").write_text("#IID SEX\n" + "".join(f"s{i} {1 + (i > 1)}\n" for i in range(5)))
    vcf, plink2 = write(tmp_path, "vcf", text), ["plink2", "--memory", "640", "--threads", "1", "--out", "x"]
    for flags in (
        ["--vcf", vcf, "dosage=DS", "--update-sex", "sex", "--make-pgen", "vzs"],
        ["--pfile", "x", "vzs", "--export", "bgen-1.3", "bits=16"],
        ["--pfile", "x", "vzs", "--export", "vcf", "vcf-dosage=DS"],
    ):
        subprocess.run([*plink2, *flags], cwd=tmp_path, check=True, capture_output=True)
    for name, options in {"x.pgen": {}, "x.bgen": {"alt_first": True}, "x.vcf": {}}.items():
        np.testing.assert_allclose(matrix(tmp_path / name, **options), matrix(vcf), atol=1e-4)


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is absent")
def test_phased_calls_with_dosages(tmp_path):
    rng, records = np.random.default_rng(2), []
    for position in range(1, 41):
        row = ["0|0:0"] * 600
        for sample in rng.choice(600, 12, replace=False):
            row[sample] = rng.choice(["0|1:0.9375", "1|0:1", "0|0:0.0625"])
        records.append(("1", position, "C", "GT:DS", row))
    vcf = write(tmp_path, "vcf", vcf_text(records))
    plink2 = [
        "plink2",
        "--memory",
        "640",
        "--threads",
        "1",
        "--vcf",
        vcf,
        "dosage=DS",
        "--make-pgen",
        "--out",
        "x",
    ]
    subprocess.run(plink2, cwd=tmp_path, check=True, capture_output=True)
    for hard_calls in (False, True):
        np.testing.assert_array_equal(
            matrix(tmp_path / "x.pgen", hard_calls=hard_calls), matrix(vcf, hard_calls=hard_calls)
        )
