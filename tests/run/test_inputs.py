"""Dosages, sex chromosomes and filters, from the file to the table, the log and the JSON record."""

import gzip
import json
import logging

import numpy as np
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from genotype_files import vcf_text, write, write_any
from pandas.testing import assert_frame_equal
from studies import phenotypes

from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.io.genotypes.opening import open_genotypes
from rarescan.io.results import read_results
from rarescan.kernels.variants.cpu import CpuKernels
from rarescan.scan import merge_shards, scan_variants

N = 300
RANDOM = np.random.default_rng(0)
MALE = np.arange(N) % 3 == 0
PHENO = phenotypes(
    y=(RANDOM.random(N) < 0.3).astype(int),
    level=RANDOM.normal(size=N),
    age=RANDOM.normal(50, 10, N),
    sex=np.where(MALE, "male", "female"),
)
COUNTS = RANDOM.binomial(2, np.array([[0.02], [0.1], [0.5], [0.97], [0.3]]), (5, N))
COUNTS[RANDOM.random(COUNTS.shape) < 0.02] = -1
SITES = [("1", 100 * (i + 1), "C") for i in range(len(COUNTS))]
KINDS = ["vcf", "bcf", "bed", "pgen", "bgen"]


def scan(genotypes, trait="y", pheno=PHENO, **options):
    return scan_variants(genotypes, pheno=pheno, trait=trait, covariates="age", device="cpu", **options)[
        trait
    ]


@pytest.fixture
def vcf(tmp_path):
    return write_any(tmp_path / "plain", "vcf", SITES, COUNTS)


def test_whole_number_dosages_are_hard_calls_in_every_format(tmp_path, vcf):
    expected = scan(vcf).table()
    assert expected["method"].str.startswith("perm").any() and (expected["info"] == 1).all()
    # A fractional variant in the same block, and fractions in a sample with no trait, change nothing.
    dosages = np.pad(COUNTS.astype(float), ((0, 1), (0, 1)), constant_values=0.25)
    for kind in ("vcf", "bcf", "pgen", "bgen"):
        table = scan(write_any(tmp_path / kind, kind, [*SITES, ("1", 900, "C")], dosages)).table()
        assert_frame_equal(table[:-1], expected, check_exact=True, check_dtype=False)


@pytest.mark.parametrize("kind", ["vcf", "pgen"])
def test_fractional_dosages_match_statsmodels(tmp_path, kind):
    dosages = np.where(
        COUNTS < 0, -1, abs(COUNTS - np.random.default_rng(1).choice([0, 1 / 64, 0.375], COUNTS.shape))
    )
    path = write_any(tmp_path, kind, SITES, dosages)
    linear, logistic = scan(path, "level").table(), scan(path, test="score").table()
    null = sm.GLM(PHENO["y"], sm.add_constant(PHENO["age"]), sm.families.Binomial()).fit(tol=1e-12)
    for row, values in enumerate(dosages):
        called = values[values >= 0]
        filled, frequency = np.where(values < 0, called.mean(), values), called.mean() / 2
        fit = sm.OLS(
            PHENO["level"].to_numpy(), sm.add_constant(np.column_stack((filled, PHENO["age"])))
        ).fit()
        assert linear.loc[row, ["beta", "neg_log10_p"]].tolist() == pytest.approx(
            [fit.params[1], -np.log10(fit.pvalues[1])], rel=1e-6
        )
        assert logistic["neg_log10_p"][row] == pytest.approx(
            -np.log10(null.score_test(exog_extra=filled[:, None])[1].item()), rel=1e-5
        )
        quality = min(called.var() / (2 * frequency * (1 - frequency)), 1)
        mac = min(called.sum(), (2 - called).sum())
        assert linear.loc[row, ["af", "mac", "info"]].tolist() == pytest.approx([frequency, mac, quality])

    assert set(scan(path).table()["method"]) <= {"score", "spa"}
    permuted = scan(path, test="perm").table()
    assert set(permuted["status"]) == {"fractional_dosages"} and permuted["p"].isna().all()
    filtered = scan(path, "level", min_info=0.5)
    assert filtered.table()["pos"].tolist() == linear["pos"][linear["info"] >= 0.5].tolist()
    assert 0 < filtered.record["dropped"]["min_info"] < len(SITES)


def test_haploid_males_give_one_result_in_every_format(tmp_path):
    sites = [
        ("X", 70_000, "C"),
        ("X", 5_000_000, "C"),
        ("X", 6_000_000, "C"),
        ("chrY", 5_000_000, "C"),
        ("MT", 7, "C"),
    ]
    haploid = np.array([MALE & False, MALE, MALE, MALE | True, MALE | True])
    counts = np.where(haploid & (COUNTS == 1), 2, COUNTS)
    counts[3, ~MALE] = -1
    tables = [scan(write_any(tmp_path / kind, kind, sites, counts, haploid)).table() for kind in KINDS]
    autosomal = scan(write_any(tmp_path / "1", "vcf", [("1", *site[1:]) for site in sites], counts)).table()
    for table in tables:
        assert_frame_equal(table.iloc[:, 1:], autosomal.iloc[:, 1:], check_exact=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("build", "is_diploid"), [("hg19", [1, 0, 1, 0]), ("GRCh38", [1, 1, 0, 0])])
def test_sex_rules_out_calls_outside_the_pseudoautosomal_regions(tmp_path, kind, build, is_diploid):
    sites = [("X", 2_699_520, "C"), ("X", 2_699_521, "C"), ("X", 154_931_044, "C"), ("chrY", 9, "C")]
    counts = np.tile(COUNTS[2], (4, 1))
    ruled_out = ~np.array(is_diploid, bool)[:, None] & MALE & (counts == 1)
    cleaned = np.where(ruled_out, -1, counts)
    cleaned[3, ~MALE] = -1
    result = scan(
        write_any(tmp_path / "a", kind, sites, counts), sex="sex", build=build, test="score", max_missing=0.7
    )
    assert_frame_equal(
        result.table(), scan(write_any(tmp_path / "b", "vcf", sites, cleaned), test="score").table()
    )
    assert result.record["calls"]["male_heterozygous"] == ruled_out.sum()


def test_half_calls_follow_the_build_of_the_flag_or_the_header(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    text = vcf_text([("X", 2_700_000, "C", "GT", ["1/."] * 10 + ["0/1"] * 10 + ["0/0"] * (N - 20))])
    assert scan(write(tmp_path, "vcf", text), build="GRCh37").table()["mac"][0] == 30
    assert scan(write(tmp_path, "vcf", text), build="GRCh38").table()["mac"][0] == 10
    path = write(tmp_path, "bcf", text.replace(b"<ID=X>", b"<ID=X,length=156040895>"))
    result = scan(path)
    assert (result.table()["mac"][0], result.record["calls"]["half_called"]) == (10, 10)
    assert "half calls, haploid on X, Y and MT whatever the sex, and missing elsewhere: 10" in caplog.text
    with pytest.raises(InputError, match=r"`build` is GRCh37, but the header .* GRCh38"):
        scan(path, build="hg19")


def test_hardy_weinberg_on_x_is_judged_in_females(tmp_path):
    counts = np.array([np.where(MALE & (COUNTS[2] == 1), 2, COUNTS[2]), np.where(MALE, 0, 1)])
    path = write_any(tmp_path, "bed", [("X", 5_000_000, "C"), ("X", 6_000_000, "C")], counts)
    assert scan(path, hwe=0.01).record["unfiltered"] == {"hwe": 2}
    path.with_suffix(".fam").write_text("".join(f"f s{i} 0 0 {2 - male} -9\n" for i, male in enumerate(MALE)))
    for sex, pheno in [
        ("sex", PHENO),
        ("sex", PHENO.drop(columns="sex")),
        ("sex=0", PHENO.assign(sex=1 - MALE)),
    ]:
        assert scan(path, pheno=pheno, hwe=0.01, sex=sex, build="38").table()["pos"].tolist() == [5_000_000]
    with pytest.raises(InputError, match=r"which of '0', '1' is male\? Say so with `sex` sex=VALUE"):
        scan(path, pheno=PHENO.assign(sex=1 - MALE), sex="sex", build="38")
    with pytest.raises(InputError, match="`sex` needs `build='GRCh37'`"):
        scan(path, sex="sex")


def test_every_sample_and_variant_is_accounted_for(tmp_path):
    def record(position, carriers, rest="0/0:30:30"):
        return "1", position, "C", "GT:DP:GQ", [rest] * (N - len(carriers)) + carriers

    hets = ["0/1:30:30"] * 5
    body = [record(position, hets) for position in (1, 2, 3, 16_000_000)]
    body += [
        record(5, hets, "0/0:3:30"),
        record(6, ["0/1:30:5"]),
        record(7, hets * 30),
        record(8, ["1/1:30:30"] * 9),
    ]
    path = write(tmp_path, "bgzf", vcf_text(body).replace(b"v3\tA\tC\t.\t.", b"v3\tA\tC\t.\tlow"))
    PHENO[3:].assign(y=PHENO["y"].mask(PHENO.index == 50)).to_csv(tmp_path / "pheno", index=False)
    lists = {
        "keep": "#FID IID\r\n" + "".join(f"f s{i}\r\n" for i in [*range(10), *range(20, N + 5)]),
        "remove": "s10\ns20\ns21\n",
        "extract": "v2\nv3\nchr1:16000000:A:C\nv5\nv6\nv7\nv8\n",
        "exclude": "ID\n1_2_a_c\n",
    }
    flags = ["--pass-only", "--max-missing=0.1", "--max-maf=0.2", "--hwe=1e-6", "--min-gq=20", "--min-dp=10"]
    flags += ["--trait=y", "--device=cpu"]
    for name, text in lists.items():
        (tmp_path / name).write_text(text, "utf-16" if name == "keep" else "utf-8")
        flags += [f"--{name}", str(tmp_path / name)]
    done = CliRunner().invoke(
        cli, ["scan", str(path), "--pheno", f"{tmp_path}/pheno", "--out", f"{tmp_path}/o", *flags]
    )
    assert done.exit_code == 0, done.output
    assert (
        "of 300 samples, 10 not in --keep, 2 in --remove, 3 not in the tables, "
        "1 lacking the trait or a covariate, 284 analysed" in done.stderr
    )
    filters = ["exclude", "extract", "hwe", "max-maf", "max-missing", "min-mac", "pass-only"]
    assert f"of 8 variants, {''.join(f'1 dropped by --{name}, ' for name in filters)}1 kept" in done.stderr
    assert "calls made missing by --min-gq or --min-dp: 296" in done.stderr
    stored = json.loads((tmp_path / "o.y.json").read_text())
    assert stored["dropped"] == {name.replace("-", "_"): 1 for name in filters}
    assert (stored["samples"]["not_in_keep"], stored["samples"]["in_remove"]) == (10, 2)
    assert set(lists) < set(stored["inputs"])
    assert (
        gzip.decompress((tmp_path / "o.y.tsv.gz").read_bytes()).split(b"\n")[1].startswith(b"1\t16000000\t")
    )


@pytest.mark.parametrize("kind", KINDS)
def test_lists_equal_a_smaller_study(tmp_path, kind):
    path = write_any(tmp_path, kind, SITES, COUNTS)
    lists = {
        "keep": PHENO["IID"][20:],
        "remove": {"s30"},
        "extract": ["v100", "v200", "v400"],
        "exclude": ["v200"],
    }
    expected = scan(path, pheno=PHENO[20:].drop(30)).table().iloc[[0, 3]].reset_index(drop=True)
    assert_frame_equal(scan(path, **lists).table(), expected, check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["nobody"]}, "`keep`: no sample IDs match; it has 'nobody' and .* has 's0'"),
        ({"keep": ["s1"], "remove": ["s1"]}, "leave no sample"),
        ({"extract": ["2:100:A:C"]}, "none of the 5 variants read is in it"),
        ({"hwe": 2}, "`hwe` must be from 0 to 1"),
        ({"build": "hg18"}, "`build` must be"),
        ({"min_gq": 20}, "BED holds no GQ or DP"),
    ],
)
def test_refusals_leave_no_file(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        scan(write_any(tmp_path / "in", "bed", SITES, COUNTS), out=tmp_path / "o", **options)
    assert not list(tmp_path.glob("o*"))


def test_variant_lists_that_match_nothing_are_noticed(tmp_path, caplog):
    bed = write_any(tmp_path / "in", "bed", SITES, COUNTS)
    scan(bed, exclude=["2:100:A:C"])
    assert "`exclude`" in caplog.text and "none of the 5 variants" in caplog.text
    for shard in ("1/2", "2/2"):
        scan(bed, extract=["2:100:A:C"], shard=shard, out=tmp_path / "part")
    with pytest.raises(InputError, match="none of the 5 variants"):
        merge_shards(tmp_path / "part", out=tmp_path / "o")
    assert not list(tmp_path.glob("o*"))


@pytest.mark.parametrize("kind", ["vcf", "bcf"])
def test_dosages_that_are_not_read_are_named(tmp_path, caplog, kind):
    text = vcf_text([("1", 1, "C", "GT", ["0/1", "0/0"])]).replace(b"ID=DS", b"ID=HDS")
    open_genotypes(write(tmp_path, kind, text)).close()
    assert "has HDS but no DS" in caplog.text


def test_several_files_and_standard_input_equal_one_file(tmp_path, vcf):
    PHENO.to_csv(tmp_path / "pheno", index=False)
    parts = [
        write_any(tmp_path / "a", "pgen", SITES[:2], COUNTS[:2]),
        write_any(tmp_path / "b", "bcf", SITES[2:], COUNTS[2:]),
    ]
    results = []
    for names, piped in [([vcf], None), (parts, None), (["-"], vcf.read_bytes())]:
        flags = [
            "--pheno",
            tmp_path / "pheno",
            "--trait",
            "y",
            "--out",
            tmp_path / "o",
            "--force",
            "--device",
            "cpu",
        ]
        done = CliRunner().invoke(cli, ["scan", *map(str, names + flags)], input=piped)
        assert done.exit_code == 0, done.output
        results.append(read_results(tmp_path / "o.y.tsv.gz"))
        assert_frame_equal(results[-1], results[0], check_exact=True)


def test_ids_that_look_like_numbers_are_text(tmp_path, vcf):
    ids = ["00123", "123", "1e5", "100000", "1.0", "1", *map(str, range(6, N))]
    ids[123] = "0123"
    bed = write_any(tmp_path, "bed", SITES, COUNTS)
    bed.with_suffix(".fam").write_text("".join(f"f {name} 0 0 0 -9\n" for name in ids))
    PHENO.assign(IID=ids)[::-1].to_csv(tmp_path / "pheno", index=False)
    assert_frame_equal(scan(bed, pheno=tmp_path / "pheno").table(), scan(vcf).table())


def test_a_text_covariate_equals_its_dummy_and_its_reference_is_logged(vcf, caplog):
    caplog.set_level(logging.INFO)
    text = scan(vcf, pheno=PHENO.assign(age=PHENO["sex"])).table()
    assert_frame_equal(text, scan(vcf, pheno=PHENO.assign(age=MALE * 1.0)).table())
    assert "covariate age: 2 levels, with reference female" in caplog.text


def test_carriers_are_counted_after_exclusions(vcf):
    result = scan(vcf, pheno=PHENO.assign(y=PHENO["y"].mask(COUNTS[0] > 0)))
    assert result.record["dropped"]["min_mac"] == 1
    assert 100 not in result.table()["pos"].tolist()


def test_a_failed_correction_gives_a_status_and_no_p_value(tmp_path, monkeypatch):
    path = write_any(tmp_path, "vcf", SITES[:2], np.array([PHENO["y"] * (np.arange(N) < 60), COUNTS[1]]))
    monkeypatch.setattr(CpuKernels, "saddlepoint", lambda _, carriers, variants, sums: variants * np.nan)
    table = scan(path, test="spa").table()
    assert table["status"].tolist() == ["test_failed", "ok"]
    assert table["p"].isna().tolist() == table["neg_log10_p"].isna().tolist() == [True, False]
