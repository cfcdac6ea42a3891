"""A matrix gives the results of a file with the same genotypes, bit for bit."""

import gzip

import numpy as np
import pandas as pd
import pytest
from genotype_files import write_any
from scipy import sparse

from rarescan.errors import InputError
from rarescan.io.genotypes import GenotypeMatrix
from rarescan.scan import merge_shards, scan_genes, scan_gxe, scan_variants

N_SAMPLES, N_VARIANTS = 400, 36
IDS = [f"s{number}" for number in range(N_SAMPLES)]
SITES = [(("1", "X", "chrY")[row // 12], 3_000_000 + row, "C") for row in range(N_VARIANTS)]
VARIANTS = pd.DataFrame(SITES, columns=["chrom", "pos", "alt"]).assign(
    ref="A", id=[f"v{pos}" for _, pos, _ in SITES]
)

rng = np.random.default_rng(5)
CALLS = rng.binomial(2, np.tile([0.004, 0.01, 0.03, 0.5, 0.98, 0.2], 6), (N_SAMPLES, N_VARIANTS))
CALLS[rng.random(CALLS.shape) < 0.02] = -1
blurred = (rng.random(CALLS.shape) < 0.2) & (CALLS >= 0) & (np.arange(N_VARIANTS) % 4 > 0)
DOSAGES = np.where(blurred, abs(CALLS - rng.random(CALLS.shape) / 4).round(3), CALLS)
PHENO = pd.DataFrame(
    {
        "IID": IDS,
        "case": rng.binomial(1, 0.3, N_SAMPLES),
        "ldl": rng.normal(size=N_SAMPLES),
        "age": rng.normal(size=N_SAMPLES),
        "sex": rng.choice(["male", "female"], N_SAMPLES),
    }
)
STUDY = {"pheno": PHENO, "trait": ["case", "ldl"], "covariates": ["age"], "threads": 2}


def matrix_of(values, variants=VARIANTS):
    return GenotypeMatrix(values, samples=IDS, variants=variants)


def assert_same(run, file, values, **options):
    expected = run(file, **STUDY, **options)
    for form in (np.asarray, sparse.csr_array):
        result = run(matrix_of(form(values)), **STUDY, **options)
        for trait in STUDY["trait"]:
            assert len(expected[trait].table()) > 1
            pd.testing.assert_frame_equal(result[trait].table(), expected[trait].table(), check_exact=True)


@pytest.fixture(params=["vcf calls", "bed calls", "vcf dosages"])
def cohort(request, tmp_path):
    kind, content = request.param.split()
    values = CALLS if content == "calls" else DOSAGES
    return write_any(tmp_path, kind, SITES, values.T), values


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sex": "sex", "build": "GRCh38", "hwe": 1e-9},
        {"region": "chr1:3000002-3000009", "block_size": 3, "condition": ["v3000015", "1:3000011"]},
        {"keep": IDS[50:], "extract": [*VARIANTS["id"][3:20], "Y:3000027:A:C"], "exclude": ["v3000005"]},
    ],
)
def test_variants(cohort, options):
    assert_same(scan_variants, *cohort, **options)


def test_hard_calls_round_dosages_near_a_whole_number(tmp_path):
    whole = np.rint(DOSAGES)
    calls = np.where(abs(DOSAGES - whole) < 0.1005, whole, -1).astype(int)
    assert_same(scan_variants, write_any(tmp_path, "bed", SITES, calls.T), DOSAGES, hard_calls=True)


def test_genes(cohort, tmp_path):
    groups = tmp_path / "genes.tsv"
    VARIANTS[["chrom", "pos", "ref", "alt"]].assign(gene=[f"G{row // 12}" for row in range(36)]).to_csv(
        groups, sep="\t", index=False
    )
    assert_same(scan_genes, *cohort, groups=groups, max_maf=0.05)


def test_gxe_with_the_exposure_in_another_table(cohort):
    assert_same(scan_gxe, *cohort, exposure="sex", covar=PHENO[["IID", "age"]])


def test_matrices_and_files_are_read_in_turn(tmp_path):
    whole = scan_variants(matrix_of(CALLS), **STUDY)["case"].table()
    file = write_any(tmp_path, "bed", SITES[12:], CALLS.T[12:])
    shuffled = GenotypeMatrix(CALLS[::-1, 6:12], samples=IDS[::-1], variants=VARIANTS[6:12])
    joined = scan_variants([matrix_of(CALLS[:, :6], VARIANTS[:6]), shuffled, file], **STUDY)
    pd.testing.assert_frame_equal(joined["case"].table(), whole, check_exact=True)


def test_variants_may_be_left_out():
    named, numbered = (
        scan_variants(matrix_of(CALLS[:, :12], variants), **STUDY)["ldl"].table()
        for variants in (VARIANTS[:12], None)
    )
    assert numbered["id"].tolist() == [f"v{pos - 2_999_999}" for pos in named["pos"]]
    pd.testing.assert_series_equal(numbered["beta"], named["beta"], check_exact=True)


def test_shards_merge_into_the_files_table(tmp_path):
    study = {**STUDY, "trait": "case", "block_size": 5}
    scan_variants(write_any(tmp_path, "bed", SITES, CALLS.T), **study, out=tmp_path / "file")
    for shard in ("1/2", "2/2"):
        scan_variants(matrix_of(CALLS.copy()), **study, out=tmp_path / "matrix", shard=shard)
    merge_shards(tmp_path / "matrix", out=tmp_path / "matrix")
    file, matrix = ((tmp_path / f"{name}.case.tsv.gz").read_bytes() for name in ("file", "matrix"))
    assert gzip.decompress(matrix) == gzip.decompress(file)


@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
def test_resume_knows_a_matrix_by_its_content(tmp_path, form):
    study = {**STUDY, "trait": "case", "out": tmp_path / "scan", "resume": True}
    values = form(CALLS)
    genotypes = matrix_of(values)
    table = scan_variants(genotypes, **study)["case"].path
    written = table.stat().st_mtime_ns
    scan_variants(matrix_of(form(CALLS)), **study)
    assert table.stat().st_mtime_ns == written

    renamed = matrix_of(form(CALLS), VARIANTS.assign(alt="T"))
    values[np.argmax(CALLS[:, -1] == 1), N_VARIANTS - 1] = 2
    for other in (renamed, genotypes):
        with pytest.raises(InputError, match="content of genotypes"):
            scan_variants(other, **study)


def test_a_scheduler_is_refused_before_it_is_looked_for(tmp_path):
    with pytest.raises(InputError, match=r"scheduler.*not a GenotypeMatrix"):
        scan_variants(matrix_of(CALLS), **STUDY, scheduler=tmp_path / "absent.json")


@pytest.mark.parametrize("bare", [CALLS, CALLS.tolist(), sparse.csr_array(CALLS), pd.DataFrame(CALLS), None])
def test_a_bare_array_is_told_to_be_wrapped(bare):
    for options in ({}, {"condition": ["v3000001"]}):
        with pytest.raises(InputError, match=r"GenotypeMatrix\(matrix, samples=ids"):
            scan_variants(bare, **STUDY, **options)
