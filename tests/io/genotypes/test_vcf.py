"""The rules for calls, in VCF and BCF."""

import operator

import cyvcf2
import numpy as np
import pytest
from genotype_files import CONTIGS, read, read_with_cyvcf2, vcf_text, write
from hypothesis import given, settings
from hypothesis import strategies as st

from rarescan.errors import InputError
from rarescan.io import bgzf
from rarescan.io.genotypes import builder as block_builder
from rarescan.io.genotypes.bcf import reader as bcf
from rarescan.io.genotypes.opening import open_genotypes

FORMATS = ["GT", "GT", "GT:DP:GQ:PL", "DP", "GT:PL:GQ", "GT:DS", "GT:GQ:DS:DP", "DS"]


@st.composite
def records(draw, n_samples):
    n_alts = draw(st.sampled_from([0, 1, 1, 1, 2, 3, 12, 70]))
    allele = st.sampled_from([".", *map(str, range(n_alts + 1))])
    ploidy = draw(st.sampled_from([1, 2, 2, 2, 2, 3]))
    call = st.builds(str.join, st.sampled_from("/|"), st.lists(allele, min_size=1, max_size=ploidy))
    usual = draw(st.sampled_from(["0/0", "0|0", "0", *(["1/1", "1|1", "1|0"] if n_alts else [])]) | call)
    keys = draw(st.sampled_from(FORMATS if 0 < n_alts < 4 else FORMATS[:5])).split(":")
    quality = st.sampled_from([".", "0", "9", "10", "99", "300", "70000"])
    dosage = st.sampled_from(
        ["0", "0.000", "1", "0.05", ".5", "0.333333333333333333333", "9.5e-1", "1E-3", "."]
    )
    fields = {
        "DP": quality,
        "GQ": quality,
        "PL": st.sampled_from([".", "0,30,1200"]),
        "DS": st.lists(dosage, min_size=n_alts, max_size=n_alts).map(",".join) | dosage,
    }

    def column(genotype):
        whole = st.tuples(*(fields.get(key, genotype) for key in keys))
        return st.builds(lambda values, n: ":".join(values[:n]), whole, st.integers(1, 12))

    others = draw(st.dictionaries(st.integers(0, n_samples - 1), column(call), max_size=6))
    usual = draw(column(st.just(usual)))
    alts = ",".join("C" * (i + 1) for i in range(n_alts)) or "."
    position = draw(st.sampled_from([60_000, 60_001]) | st.integers(1, 10**9))
    return (
        draw(st.sampled_from(CONTIGS)),
        position,
        alts,
        ":".join(keys),
        [others.get(i, usual) for i in range(n_samples)],
    )


@settings(max_examples=80)
@given(
    body=st.sampled_from([1, 2, 15, 16, 17, 33, 100]).flatmap(
        lambda n: st.lists(records(n), min_size=1, max_size=5)
    ),
    block_bytes=st.integers(50, 2000),
    block_size=st.sampled_from([None, 1, 3]),
    newline=st.sampled_from([b"\n", b"\r\n"]),
    options=st.sampled_from([{}, {"hard_calls": True}, {"min_gq": 10}, {"min_gq": 100, "min_dp": 10}]),
)
def test_reads_as_cyvcf2_does(tmp_path_factory, body, block_bytes, block_size, newline, options):
    folder, text = tmp_path_factory.mktemp("vcf"), vcf_text(body)
    expected = read_with_cyvcf2(write(folder, "vcf", text), **options)
    for kind in ("vcf", "gzip", "bgzf", "bcf", "raw_bcf"):
        path = write(folder, kind, text.replace(b"\n", newline), block_bytes)
        assert read(path, block_size=block_size, **options) == expected


@pytest.mark.parametrize(("kind", "suffix"), [("vcf", ""), ("vcf", ":3"), ("bcf", ""), ("bcf", ":3")])
def test_rules_for_calls(tmp_path, kind, suffix):
    body = [
        ("1", 1, "C,G", ["0/1", "1|2", "2/2", "./."]),
        ("1", 2, ".", ["0/0", "0/0", ".", "0"]),
        ("1", 3, "C", ["0", "1", "0/.", "./1"]),
        ("X", 4, "C", ["0", "1", "0/.", "./1"]),
        ("X", 5, "C", ["0/0", "0/0/1", "0/1", "0/0"]),
        ("X", 6, ".", ["0/0", "0/1", "0/0", "0/0"]),
    ]
    keys = "GT:DP" if suffix else "GT"
    text = vcf_text([(*site, keys, [call + suffix for call in calls]) for *site, calls in body])
    rows, half_calls = read(write(tmp_path, kind, text))
    assert [(site[1], site[4], counts) for site, counts in rows] == [
        ("1", "C", [1, 1, 0, -1]),
        ("1", "G", [0, 1, 2, -1]),
        ("2", ".", [0, 0, -1, 0]),
        ("3", "C", [0, 2, -1, -1]),
        ("4", "C", [0, 2, 0, 2]),
        ("5", "C", "polyploid"),
        ("6", ".", "unnamed_allele"),
    ]
    assert half_calls == 4


@pytest.mark.parametrize(
    ("keys", "calls", "expected"),
    [
        ("GT", ["|0|1", "/1"], [1, 2]),
        ("GT:XX", ["0/1:caf\xe9", "1/1"], [1, 2]),
        ("DP:GT", ["3:0/1", "3"], [1, -1]),
        ("DP:GT", ["3", "3"], "no_genotypes"),
        (".", [".", "."], "no_genotypes"),
    ],
)
def test_unusual_records_are_read_quietly(tmp_path, capfd, keys, calls, expected):
    rows, _ = read(write(tmp_path, "vcf", vcf_text([("unlisted", 5, "C", keys, calls)])))
    assert rows == [(["unlisted", "5", "v5", "A", "C"], expected)]
    assert capfd.readouterr().err == ""


def test_byte_order_mark_blank_lines_and_padded_positions(tmp_path):
    text = vcf_text([("chr2", pos, "C", "GT", ["0/1"]) for pos in ("007", "+8", "0")])
    rows, _ = read(write(tmp_path, "vcf", b"\xef\xbb\xbf" + text.replace(b"\n", b"\n\n")))
    assert [site[:2] for site, _ in rows] == [["chr2", "7"], ["chr2", "8"], ["chr2", "0"]]


@pytest.mark.parametrize("kind", ["vcf", "gzip", "bgzf", "bcf"])
def test_file_without_records(tmp_path, kind):
    text = vcf_text([("1", 1, "C", "GT", ["0/1"])] if kind == "bcf" else [], 1)
    assert read(write(tmp_path, kind, text), region="1:5-9" if kind == "bcf" else None) == ([], 0)


@pytest.mark.parametrize("kind", ["vcf", "gzip", "bgzf", "bcf"])
def test_records_longer_than_the_buffers(tmp_path, kind):
    calls = ["0|0"] * 49_999 + ["1|0"]
    text = vcf_text([("1", pos, "C" * 1_100_000, "GT", calls) for pos in (1, 2, 3)])
    rows, _ = read(write(tmp_path, kind, text), block_size=1)
    assert [(site[1], len(site[4]), sum(counts), counts[-1]) for site, counts in rows] == [
        (pos, 1_100_000, 1, 1) for pos in "123"
    ]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (("1", 9, "C", "GT", ["0/0"] * 39), "record 1:9: 48 columns where the header has 49"),
        (("1", 9, "C", "GT", ["0/0"] * 90), "record 1:9: 99 columns"),
        (("1", 9, "C", "GT:DP", ["0/0:1"] * 41), "record 1:9: 50 columns"),
        (("1", 9, "C", "GT", ["0/2"] * 40), "record 1:9: .*past the ALT list"),
        (("1", 9, "C", "GT", ["0/4294967297"] * 40), "past the ALT list"),
        (("1", 9, "C", "GT:DP", ["2/0:1"] * 40), "past the ALT list"),
        (("1", 9, "C", "GT:DP", ["65537/0:1"] * 40), "allele index"),
        (("1", 9, "C", "GT", ["0/x"] * 40), "not a valid genotype"),
        (("1", "9x", "C", "GT", ["0/0"] * 40), "POS is not a whole number"),
        (("", 9, "C", "GT", ["0/0"] * 40), "CHROM is empty"),
    ],
)
def test_malformed_record(tmp_path, capfd, record, message):
    with pytest.raises(InputError, match=f"vcf.data: .*{message}"):
        read(write(tmp_path, "vcf", vcf_text([record], 40)))
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"\ts1", b"\ts0", "duplicate sample ID 's0'"),
        (b"\ts1", b"\t", "sample 2 has an empty ID"),
        (b"\tFORMAT\ts0\ts1", b"", "has no samples"),
        (b"#CHROM\t", b"#CHROM ", "line 13: expected the tab-separated header"),
        (b"v9", b"v\xe9", "not UTF-8"),
    ],
)
def test_malformed_text(tmp_path, old, new, message):
    text = vcf_text([("1", 9, "C", "GT", ["0/0", "0/1"])]).replace(old, new)
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "vcf", text))


@pytest.mark.parametrize("kind", ["vcf", "bcf"])
def test_rules_for_dosages(tmp_path, kind):
    body = [
        ("1", 1, "C", "GT:DS", ["0/0:0.25", "./.:1.5", "0/1", "./.:.", "1/1:2.001"]),
        ("1", 2, "C,G", "GT:DS", ["0/0:0,0.5", "1/2:1,0.75", "2/2:.", "0/1:0.5", "0/0:0,0"]),
        ("X", 3, "C", "GT:DS", ["0:0.25", "1:1", ".:0.5", "0/.:0.125", "0/1:0.75"]),
        ("X", 4, "C", "DS", ["0.0625", "1", "2", ".", "0.5"]),
    ]
    path = write(tmp_path, kind, vcf_text(body))
    assert [counts for _, counts in read(path)[0]] == [
        [0.25, 1.5, 1, -1, 2],
        [0, 1, 0, 1, 0],
        [0.5, 0.75, 2, 0, 0],
        [0.5, 2, 1, 0.25, 0.75],
        [0.0625, 1, 2, -1, 0.5],
    ]
    hard = [counts for _, counts in read(path, hard_calls=True)[0]]
    assert (hard[0], hard[-1]) == ([0, -1, 1, -1, 2], [0, 1, 2, -1, -1])
    assert next(open_genotypes(path).blocks()).tallies == {
        "records_without_ploidy": 1,
        "dosages_not_by_alt": 1,
    }


@pytest.mark.parametrize("kind", ["vcf", "bcf"])
@pytest.mark.parametrize(
    ("alts", "call"), [("C", "0/1:2.5"), ("C", "0/1:-1"), ("C", "1:2"), ("C,G", "0/1:1,3"), ("C", "0/1:1e99")]
)
def test_impossible_dosages(tmp_path, kind, alts, call):
    path = write(tmp_path, kind, vcf_text([("1", 9, alts, "GT:DS", ["0/0:.", call])]))
    with pytest.raises(InputError, match=r"record 1:9: DS must be from 0 to 2.*--hard-calls"):
        read(path)
    assert read(path, hard_calls=True)[0]


@pytest.mark.parametrize("kind", ["vcf", "bcf"])
def test_filter_column_and_counts_of_low_quality_calls(tmp_path, kind):
    calls = ["0/1:5", "./.:0", "0/0:.", "0/0:19", "0/0:20"]
    text = vcf_text(
        [*(("1", pos, "C", "GT:GQ", calls) for pos in (1, 2, 3)), ("1", 4, "C", "GT", ["0/1"] * 5)]
    )
    text = text.replace(b"v1\tA\tC\t.\t.", b"v1\tA\tC\t.\tPASS").replace(
        b"v2\tA\tC\t.\t.", b"v2\tA\tC\t.\tlow"
    )
    (block,) = open_genotypes(write(tmp_path, kind, text), min_gq=20).blocks()
    assert block.failed_filter.tolist() == [False, True, False, False]
    assert block.tallies == {"low_quality": 6, "records_without_quality": 1}


@pytest.mark.parametrize("options", [{}, {"min_gq": 20}])
def test_bcf_blocks_of_unwanted_fields_are_not_inflated(tmp_path, monkeypatch, options):
    random, body = np.random.default_rng(0), []
    for position in range(1, 30):
        keys = "GT" if position % 7 == 0 else "GT:GQ:PL"
        calls = random.choice(
            ["0/0:30:0,9,900", "0/1:10:900,0,9", "1/1:99:900,9,0"], 400, p=[0.9, 0.07, 0.03]
        )
        body.append(("1", position, "C", keys, [call[: 3 if keys == "GT" else None] for call in calls]))
    text = vcf_text(body).replace(b"##FORMAT=<ID=DS,", b"##INFO=<ID=DS,")
    expected, inflated, inflate = (
        read_with_cyvcf2(write(tmp_path, "vcf", text), **options),
        [],
        bgzf.inflate_block,
    )
    monkeypatch.setattr(bcf, "_WORTH_SKIPPING", 1000)
    monkeypatch.setattr(bgzf, "inflate_block", lambda *block: inflated.append(block) or inflate(*block))
    for block_bytes, block_size in [(37, 3), (3000, 1), (9000, 4), (200, None)]:
        inflated.clear()
        path = write(tmp_path, "bcf", text, block_bytes)
        assert read(path, block_size=block_size, **options) == expected
    assert 0 < len({start for _, start, _ in inflated}) < 0.5 * path.read_bytes().count(b"BC\2\0")


@pytest.mark.parametrize("kind", ["vcf", "bcf"])
def test_the_rows_of_one_site_may_span_blocks(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(block_builder, "BLOCK_ENTRIES", 50)
    alts = ",".join("C" * (i + 1) for i in range(300))
    path = write(tmp_path, kind, vcf_text([("1", 1, alts, "GT", ["./."] * 9 + ["0/.", "7/300"])] * 2))
    assert read(path) == read_with_cyvcf2(path)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (
            "1000g/chrX_males_half_called.vcf.gz",
            {"diploid_x": [(60_001, 2_699_520), (154_931_044, 155_260_560)]},
        ),
        ("gatk/sample.vcf.gz", {}),
        ("gatk/sample.vcf.gz", {"min_gq": 20, "min_dp": 10}),
        ("formats/dosages.vcf.gz", {}),
    ],
)
def test_public_files(shared, name, options):
    path = shared / "data" / name
    ours = read(path, **{name: value for name, value in options.items() if name != "diploid_x"})
    assert all(map(operator.eq, ours, read_with_cyvcf2(path, **options)))


def test_files_of_the_specification(shared):
    """Each reads as cyvcf2 reads it, or has no samples and is refused for that."""
    paths, compared = sorted((shared / "data/vcf-spec").glob("*/*.vcf")), 0
    for path in paths:
        if cyvcf2.VCF(str(path)).samples:
            assert read(path) == read_with_cyvcf2(path), path
            compared += 1
        else:
            with pytest.raises(InputError, match="has no samples"):
                read(path)
    assert compared > 20


def test_half_called_males_equal_haploid_males(shared):
    half, haploid = (read(shared / f"data/1000g/chrX_males_{x}.vcf.gz") for x in ("half_called", "haploid"))
    assert half[0] == haploid[0]
    assert half[1] > 0 == haploid[1]
