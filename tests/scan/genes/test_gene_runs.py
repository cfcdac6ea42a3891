"""Reading genes from the genotypes: formats, order, masks, shards, resume and the log."""

import gzip
import logging
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from gene_oracles import scan_sets
from genotype_files import write_any
from pandas.testing import assert_frame_equal
from studies import confounded_study, phenotypes, variant, write_vcf

from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.io.results import read_results
from rarescan.run.streaming.job import Job
from rarescan.scan import merge_shards, scan_genes
from rarescan.scan.genes import source
from rarescan.scan.genes.tester import GeneTester

SAMPLES = 240
SITES = [("1" if row < 30 else "chr2", 10 * (row + 1), "C") for row in range(60)]
GENES = {"A": range(12), "inner": range(3, 6), "B": range(8, 25), "C": range(31, 50), "NA": range(55, 60)}


def listing(genes=GENES):
    rows = [(gene, f"chr{SITES[row][0][-1]}:{SITES[row][1]}:A:C") for gene in genes for row in genes[gene]]
    return pd.DataFrame(rows, columns=["gene", "variant"])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("genes")
    y, covariates = confounded_study(rng, SAMPLES, intercept=-1)
    calls = np.array([variant(rng, SAMPLES, rng.integers(1, 18), missing=rng.integers(0, 3)) for _ in SITES])
    level = np.where(np.arange(SAMPLES) % 9, rng.normal(size=SAMPLES), np.nan)
    settings = {"groups": listing(), "pheno": phenotypes(y=y, level=level, **covariates), "trait": "y"}
    settings |= {"genotypes": write_any(folder, "bed", SITES, calls), "covariates": ["age"], "device": "cpu"}

    def scan(**changes):
        return scan_genes(**{**settings, "max_maf": [0.01, 0.5], **changes})

    scan.calls, scan.table = calls, scan().table()
    return scan


@pytest.mark.parametrize("kind", ["vcf", "gzip", "bcf", "pgen", "bgen"])
def test_format_block_size_and_order_change_nothing(study, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(source, "_CARRIED_BYTES", 1000)
    groups = pd.concat([listing(), listing()[:5]]).sample(frac=1, random_state=1)
    table = study(
        genotypes=write_any(tmp_path, kind, SITES, study.calls), groups=groups, block_size=4
    ).table()
    assert_frame_equal(table, study.table, check_exact=True)
    assert table.gene.unique().tolist() == list(GENES)


def test_ids_regions_and_swapped_alleles_name_the_same_variants(study, tmp_path):
    spans = [
        (gene, SITES[rows[0]][0][-1], SITES[rows[0]][1], SITES[rows[-1]][1]) for gene, rows in GENES.items()
    ]
    (tmp_path / "g.bed").write_text("".join(f"{c}\t{a - 1}\t{b}\t{gene}\n" for gene, c, a, b in spans))
    by_id = listing().assign(variant=lambda frame: "v" + frame.variant.str.split(":").str[1])
    swapped = listing().assign(variant=lambda frame: frame.variant.str.replace("A:C", "C:A"))
    for groups in (tmp_path / "g.bed", by_id, swapped):
        assert_frame_equal(study(groups=groups, block_size=7).table(), study.table, check_exact=True)


def test_regions_in_unsorted_genotypes_and_a_set_across_chromosomes(study, tmp_path):
    order = np.random.default_rng(0).permutation(60)
    genotypes = write_any(tmp_path, "bed", [SITES[row] for row in order], study.calls[order])
    (tmp_path / "g.txt").write_text("1 0 50 S\nchr2 550 600 S\n")
    table = study(genotypes=genotypes, groups=tmp_path / "g.txt", block_size=9).table()
    expected = study(groups=listing({"S": [*range(5), *range(55, 60)]})).table()
    assert_frame_equal(table.iloc[:, 5:], expected.iloc[:, 5:])


def test_a_rare_ref_allele_is_a_rare_variant(study, tmp_path):
    flipped = np.where(study.calls < 0, -1, 2 - study.calls)
    assert_frame_equal(study(genotypes=write_any(tmp_path, "bed", SITES, flipped)).table(), study.table)


def test_dosages_near_the_calls_give_nearly_their_results(study, tmp_path):
    dosages = np.where(study.calls > 0, study.calls * 0.99, study.calls)
    dosages[:20] = study.calls[:20]
    table = study(genotypes=write_any(tmp_path, "vcf", SITES, dosages), block_size=10, min_mac=0).table()
    np.testing.assert_allclose(table.neg_log10_p, study.table.neg_log10_p, atol=0.15)


def test_each_trait_and_each_test_equals_its_own_run(study):
    both = study(trait=["level", "y"], threads=2)
    assert_frame_equal(both.table("y"), study.table, check_exact=True)
    assert_frame_equal(both.table("level"), study(trait="level").table(), check_exact=True)
    for test in ("skat", "acat_o"):
        assert_frame_equal(
            study(tests=test).table(), study.table.query("test == @test").reset_index(drop=True)
        )


def test_shards_resume_and_pickled_jobs(study, tmp_path, monkeypatch):
    study(out=tmp_path / "whole", block_size=10)
    whole = (tmp_path / "whole.y.tsv.gz").read_bytes()
    assert read_results(tmp_path / "whole.y.tsv.gz").gene.tolist() == study.table.gene.tolist()
    start, run, test_block, tested = Job.start, Job.run, GeneTester.test_block, []

    def as_a_worker_starts(job, device):
        vars(job).update(vars(pickle.loads(pickle.dumps(job))))
        start(job, device)

    monkeypatch.setattr(Job, "start", as_a_worker_starts)
    monkeypatch.setattr(Job, "run", lambda job, task: run(job, pickle.loads(pickle.dumps(task))))
    for shard in ("1/2", "2/2"):
        assert len(study(out=tmp_path / "part", block_size=10, shard=shard).table())
    merge_shards(tmp_path / "part", out=tmp_path / "merged")
    assert gzip.decompress((tmp_path / "merged.y.tsv.gz").read_bytes()) == gzip.decompress(whole)

    def interrupted(tester, block):
        tested.extend(block.genes)
        if "C" in block.genes and tested.count("C") == 1:
            raise KeyboardInterrupt
        return test_block(tester, block)

    monkeypatch.setattr(GeneTester, "test_block", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study(out=tmp_path / "again", block_size=10, threads=1)
    with pytest.raises(InputError, match="a change in the groups"):
        study(out=tmp_path / "again", block_size=10, resume=True, groups=listing()[1:])
    study(out=tmp_path / "again", block_size=10, resume=True)
    assert (tmp_path / "again.y.tsv.gz").read_bytes() == whole
    assert tested.count("A") == 1


def test_masks_cutoffs_and_weights(tmp_path):
    rng = np.random.default_rng(1)
    calls, y = [variant(rng, 500, hets) for hets in (1, 10, 11, 30, 25)], rng.normal(size=500)
    (tmp_path / "saige").write_text(
        "G var 1:1:A:G 1:2:A:G 1:3:A:G 1:4:A:G 1:5:A:G\nG anno lof lof mis lof mis\nG weight 1 2 3 4 0"
    )
    table = scan_genes(
        write_vcf(tmp_path / "g.vcf", calls),
        groups=tmp_path / "saige",
        pheno=phenotypes(y=y),
        trait="y",
        masks={"mis": "mis", "both": ["lof", "mis"]},
        max_maf="0.05,singleton,0.01",
        tests="burden",
    ).table()
    assert table["mask"].tolist() == [f"{m}.{c}" for m in ("mis", "both") for c in ("singleton", 0.01, 0.05)]
    assert table.mac.tolist() == [0, 0, 11, 1, 11, 52]
    assert table.status.tolist() == ["no_variants"] * 2 + ["ok"] * 4
    assert table.statistic.iloc[-1] == pytest.approx(
        499 * np.corrcoef([1, 2, 3, 4, 0] @ np.array(calls), y)[0, 1] ** 2
    )


def test_each_chromosome_gets_its_own_prediction(study, tmp_path):
    rng = np.random.default_rng(2)
    first, second = (" ".join(map(str, row)) for row in rng.normal(size=(2, SAMPLES)))
    header = " ".join(f"f_s{i}" for i in range(SAMPLES))
    (tmp_path / "pred.list").write_text(f"y {tmp_path / 'y.loco'}\n")
    tables = []
    for rows in ((first, second), (first, first), (second, second)):
        (tmp_path / "y.loco").write_text("FID_IID {}\n1 {}\n2 {}\n".format(header, *rows))
        tables.append(study(pred=tmp_path / "pred.list").table())
    assert_frame_equal(tables[0], tables[1].where(tables[0].chrom == "1", tables[2]))
    assert not tables[1].equals(tables[2])


def test_the_log_gives_the_match_rate_and_why_genes_are_left_out(study, caplog):
    absent = pd.DataFrame({"gene": ["far", "typo"], "variant": ["7:10:A:C", "1:10:A:T"]})
    with caplog.at_level(logging.INFO, "rarescan"):
        record = study(groups=pd.concat([listing(), absent]), max_maf=0.001)["y"].record
    assert "matched 56 of 58 listed variants (96.5%" in caplog.text
    assert "gene far is left out: no variant of chromosome 7" in caplog.text
    assert "gene typo is left out: no match" in caplog.text
    assert "gene inner is not tested: no variant passes" in caplog.text
    assert list(record["groups"]["left_out"]) == ["far", "typo"]
    with pytest.raises(InputError, match=r"none of the 2 listed .* '7:10:A:C'.* have '1:10:A:C \(v10\)'"):
        study(groups=absent)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tests": "skit"}, "`tests` takes"),
        ({"max_maf": "0.7"}, "`max_maf` must be"),
        ({"beta": [1]}, "`beta` must be"),
        ({"weights": "groups"}, "has no weights"),
        ({"weights": "equal", "beta": [1, 1]}, "`beta` has no effect"),
        ({"format": "regenie"}, "cannot hold the results of genes"),
        (
            {"groups": pd.DataFrame({"gene": "A", "id": ["v10", "1:10:A:C"], "weight": [1, 2]})},
            "different weights",
        ),
    ],
)
def test_bad_options(study, changes, message):
    with pytest.raises(InputError, match=message):
        study(**changes)


def test_a_perfect_signal_does_not_underflow(tmp_path):
    y = (np.arange(6000) < 600).astype(int)
    calls = np.array([np.arange(6000) // 150 == row for row in range(4)], int)
    table = scan_sets(tmp_path, calls, {"A": range(4)}, y)
    assert np.isfinite(table.neg_log10_p).all()
    assert table.neg_log10_p["A", "burden"] > 800 and table.neg_log10_p["A", "skat"] > 400


def test_the_examples_of_regenie_and_saige(shared, tmp_path):
    def run(*words):
        arguments = [
            "genes",
            *words,
            "--max-maf",
            "0.1,0.5",
            "--device",
            "cpu",
            "--force",
            "--out",
            tmp_path / "r",
        ]
        outcome = CliRunner().invoke(cli, list(map(str, arguments)))
        assert outcome.exit_code == 0, outcome.output
        return read_results(tmp_path / f"r.{words[words.index('--trait') + 1]}.tsv.gz")

    folder = shared / "data" / "formats" / "regenie"
    files = [
        f"--{flag}={folder}/example_3chr.{kind}" for flag, kind in (("groups", "setlist"), ("masks",) * 2)
    ]
    files += ["--annotations", folder / "example_3chr.annotations", "--pheno", folder / "phenotype.txt"]
    table = run(folder / "example_3chr.bed", *files, "--trait", "Y1").set_index(["gene", "mask"]).sort_index()
    labels = pd.read_csv(folder / "example_3chr.annotations", sep=r"\s+", names=["id", "gene", "label"])
    listed = (folder / "example_3chr.setlist").read_text().split()[3].split(",")
    assert table.n_variants["SET1", "M1.0.5"].iloc[0] == len(
        labels[labels.id.isin(listed) & (labels.label == "pLof")]
    )

    folder = shared / "data" / "formats" / "saige"
    data = [
        folder / "genotype_100markers.vcf.gz",
        "--pheno",
        next(folder.glob("pheno*")),
        "--trait",
        "y_binary",
    ]
    data += ["--mask", "lof", "--mask", "coding=lof,missense", "--weights", "beta", "--groups"]
    by_id, by_site = (
        run(*data, folder / f"group_new_{name}.txt") for name in ("snpid", "chrposa1a2_withWeights")
    )
    assert_frame_equal(by_id, by_site)
    assert by_id["mask"].unique().tolist() == ["lof.0.1", "lof.0.5", "coding.0.1", "coding.0.5"]


@pytest.mark.gpu
def test_cuda_gives_the_results_of_the_cpu(tmp_path):
    calls = np.array([np.arange(40) // 2 == row for row in (1, 8)], int)
    y, options = np.arange(40) % 3 == 0, {"collapse_mac": 0}
    on_cpu, on_gpu = (
        scan_sets(tmp_path, calls, {"A": [0, 1]}, y.astype(int), device=device, **options)
        for device in ("cpu", "cuda")
    )
    assert_frame_equal(on_gpu, on_cpu)


def test_a_frequency_cut_off_leaves_the_singleton_mask_alone(study):
    alone, beside = study(max_maf="singleton").table(), study(max_maf="singleton,0.0001").table()
    assert alone.n_variants.max() > 0
    assert beside[beside["mask"] == "all.singleton"].n_variants.tolist() == alone.n_variants.tolist()


def test_one_haploid_carrier_is_a_singleton(study, tmp_path):
    calls = np.zeros((4, SAMPLES), int)
    calls[0, 0], calls[1, 1], calls[2, 2:4], calls[3, 4] = 1, 2, 1, 2
    sites = [("X", 10**7, "C"), ("X", 10**7 + 1, "C"), ("X", 10**7 + 2, "C"), ("1", 5, "C")]
    groups = pd.DataFrame({"gene": "G", "variant": [f"{chrom}:{pos}" for chrom, pos, _ in sites]})
    table = study(
        genotypes=write_any(tmp_path, "bed", sites, calls), groups=groups, max_maf="singleton"
    ).table()
    assert (table.n_variants[0], table.mac[0]) == (2, 3)


def test_overlapping_files_count_each_variant_once(study, tmp_path):
    files = [
        write_any(tmp_path, "bed", SITES, study.calls),
        write_any(tmp_path, "vcf", SITES[:9], study.calls[:9]),
    ]
    assert_frame_equal(study(genotypes=files).table(), study.table, check_exact=True)
