"""The record's account of the rows that `--max-p` leaves out, against the full run's table."""

import json
import math

import numpy as np
import pytest
import yaml
from studies import phenotypes, write_vcf

from rarescan import merge_shards, scan_variants
from rarescan.io.genotypes.block import Block, Sites
from rarescan.kernels.unwritten import pack_counts, unpack_counts
from rarescan.run.unwritten import Unwritten
from rarescan.scan.variants.unwritten import Fates, Summariser

MAX_P = 0.02
SAMPLES = {"analysed": 5000, "cases": 100, "controls": 4900}


def bin_of(neg_log10_p):
    """By the definition in docs/results.md."""
    if neg_log10_p <= 8:
        return max(math.ceil(16 * neg_log10_p) - 1, 0)
    return 127 + math.ceil(12 * math.log2(neg_log10_p / 8))


def series(values):
    return " ".join(map(str, np.bincount([bin_of(value) for value in values]))) if len(values) else ""


def occupied_bins(stored):
    return {
        (contig["name"], contig["first"] // stored["cell_bases"] + cell, place)
        for contig in stored["contigs"]
        for cell, mask in enumerate(contig["occupied"].split())
        for place in range(192)
        if int(mask, 16) >> place & 1
    }


def summarise(chrom, pos, mac, neg_log10_p, *fates):
    names = [f"{name}\t{place}\t.\tA\tG".encode() for name, place in zip(chrom, pos, strict=True)]
    sites = Sites(np.frombuffer(b"".join(names), np.uint8).copy(), np.cumsum([0, *map(len, names)]))
    block = Block(sites, *[None] * 5)
    summariser = Summariser(1e-40, SAMPLES, "additive")
    return summariser.summarise(block, np.arange(len(pos)), mac, neg_log10_p, Fates(*fates))


@pytest.mark.parametrize("seed", range(6))
def test_any_cut_into_blocks_and_any_order_give_the_summary_by_definition(seed):
    rng, count = np.random.default_rng(seed), 600
    chrom = rng.choice(["1", "11", "chrX", "\N{GREEK SMALL LETTER ALPHA}"], count)
    pos, mac = rng.integers(0, 10 ** (1 + 2 * seed), count), np.floor(2000 ** rng.random(count))
    if seed % 2:
        chrom, pos = np.sort(chrom), np.sort(pos)
    log_p = np.where(rng.random(count) < 0.1, np.nan, 60 ** rng.random(count) - 1)
    screened = (mac <= 200) & ~np.isnan(log_p)
    sampled = screened & (rng.random(count) < 0.3)
    skipped, tested = screened & ~sampled & (log_p < 2), ~np.isnan(log_p)
    log_p[skipped] = np.nan
    arrays = chrom, pos, mac, log_p, log_p >= 40, screened, skipped, sampled
    stored = summarise(*arrays).for_record()

    assert [band["least_mac"] for band in stored["bands"]] == [0, 3, 5, 20, 200, 500]
    for band, high in zip(stored["bands"], (3, 5, 20, 200, 500, np.inf), strict=True):
        own = tested & ~(log_p >= 40) & (band["least_mac"] <= mac) & (mac < high)
        rest = own & screened & ~(log_p >= -math.log10(0.005))
        assert band["counted"] == series(log_p[own & ~rest])
        assert (band["sample"], band["sampled_from"]) == (series(log_p[rest & sampled]), rest.sum())
    width, drawn = stored["cell_bases"], np.flatnonzero(log_p < 40)
    assert occupied_bins(stored) == {(chrom[row], pos[row] // width, bin_of(log_p[row])) for row in drawn}
    for contig in stored["contigs"]:
        own = tested & (chrom == contig["name"])
        assert (contig["first"], contig["last"]) == (pos[own].min(), pos[own].max())
        assert sum(map(int, contig["skipped"].split())) == skipped[own].sum()
    assert sum(len(contig["occupied"].split()) for contig in stored["contigs"]) <= 1024 + 2 * 4

    pieces = np.split(np.arange(count), np.sort(rng.choice(np.arange(1, count), 30, replace=False)))
    total, *parts = (summarise(*(each[pieces[at]] for each in arrays)) for at in rng.permutation(len(pieces)))
    for part in parts:
        total += Unwritten.unpack(json.loads(json.dumps(part.no_finer_than(total).pack())))
    assert total.for_record() == stored == Unwritten.from_record(stored).for_record()


@pytest.mark.parametrize("share", [0, 1e-4, 0.5, 1])
def test_packed_counts_come_back(share):
    rng = np.random.default_rng(0)
    counts = (rng.integers(2**62, size=(4000, 5)) >> rng.integers(62, size=(4000, 5))) * (
        rng.random((4000, 5)) < share
    )
    np.testing.assert_array_equal(unpack_counts(pack_counts(counts).tobytes()), counts.ravel())


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, np.geomspace(5e-4, 0.5, 1500)[:, None], (1500, 400))
    vcf = write_vcf(tmp_path_factory.mktemp("unwritten") / "g.vcf", rng.permutation(genotypes))
    pheno = phenotypes(y=rng.integers(2, size=400))
    return lambda **options: scan_variants(vcf, pheno=pheno, trait="y", min_mac=0, **options)["y"]


def test_every_variant_is_accounted_for_whatever_the_blocks_threads_and_shards(scan, tmp_path):
    full, record = scan().table(), scan(max_p=MAX_P, threads=1).record
    above, untestable = full[full.p > MAX_P], int(full.p.isna().sum())
    assert record["variants"] == {
        "read": 1500,
        "tested": 1500 - untestable,
        "written": (full.p <= MAX_P).sum(),
    }
    assert (record["dropped"]["max_p"], record["dropped"]["untestable"]) == (len(above), untestable)
    assert record["untestable"] == {"monomorphic": untestable} and untestable > 0
    assert record["unwritten"]["bands"][3]["counted"] == series(above.query("20 <= mac < 200").neg_log10_p)

    for shard in ("1/3", "2/3", "3/3"):
        scan(max_p=MAX_P, block_size=37, threads=2, shard=shard, out=tmp_path / "part")
    merged = merge_shards(tmp_path / "part", out=tmp_path / "whole")["y"].record
    for key in ("unwritten", "variants", "dropped", "untestable"):
        assert merged[key] == record[key]


def test_the_summary_says_when_no_row_is_kept(scan):
    result = scan(max_p=1e-12)
    assert f"p at or under 1e-12: none of {scan()['p'].count():,} tests" in result.summary()
    assert result.table().empty


def test_a_cut_export_does_not_pass_for_genome_wide(scan, tmp_path, caplog):
    scan(max_p=MAX_P, format="gwas-ssf", out=tmp_path / "r")
    metadata = yaml.safe_load((tmp_path / "r.y.ssf.tsv.gz-meta.yaml").read_text())
    assert metadata["author_notes"].startswith("Not genome-wide") and "not genome-wide" in caplog.text
