"""The rules for calls, in VCF and BCF."""

import pytest
from genotype_files import CONTIGS, read, read_with_cyvcf2, vcf_text, write
from hypothesis import given, settings
from hypothesis import strategies as st

from rarescan.errors import InputError


@st.composite
def records(draw, n_samples):
    n_alts = draw(st.sampled_from([0, 1, 1, 1, 2, 3, 12, 70]))
    allele = st.sampled_from([".", *map(str, range(n_alts + 1))])
    ploidy = draw(st.sampled_from([1, 2, 2, 2, 2, 3]))
    call = st.builds(str.join, st.sampled_from("/|"), st.lists(allele, min_size=1, max_size=ploidy))
    usual = draw(st.sampled_from(["0/0", "0|0", "0", *(["1/1", "1|1", "1|0"] if n_alts else [])]) | call)
    others = draw(st.dictionaries(st.integers(0, n_samples - 1), call, max_size=6))
    keys = draw(st.sampled_from(["GT", "GT", "GT", "GT:DP", "DP"]))
    calls = [keys.replace("GT", others.get(i, usual)).replace("DP", "7") for i in range(n_samples)]
    alts = ",".join("C" * (i + 1) for i in range(n_alts)) or "."
    return draw(st.sampled_from(CONTIGS)), draw(st.integers(1, 10**9)), alts, keys, calls


@pytest.mark.parametrize("kind", ["vcf", "gzip", "bgzf", "bcf", "raw_bcf"])
@settings(max_examples=25)
@given(
    body=st.sampled_from([1, 2, 15, 16, 17, 33, 100]).flatmap(
        lambda n: st.lists(records(n), min_size=1, max_size=8)
    ),
    block_bytes=st.integers(20, 2000),
    block_size=st.sampled_from([None, 1, 3]),
    newline=st.sampled_from([b"\n", b"\r\n"]),
)
def test_reads_as_cyvcf2_does(tmp_path_factory, kind, body, block_bytes, block_size, newline):
    folder, text = tmp_path_factory.mktemp(kind), vcf_text(body)
    expected = read_with_cyvcf2(write(folder, "vcf", text))
    assert (
        read(write(folder, kind, text.replace(b"\n", newline), block_bytes), block_size=block_size)
        == expected
    )


@pytest.mark.parametrize(("kind", "suffix"), [("vcf", ""), ("vcf", ":3"), ("bcf", ""), ("bcf", ":3")])
def test_rules_for_calls(tmp_path, kind, suffix):
    body = [
        ("1", 1, "C,G", ["0/1", "1|2", "2/2", "./."]),
        ("1", 2, ".", ["0/0", "0/0", ".", "0"]),
        ("1", 3, "C", ["0", "1", "0/.", "./1"]),
        ("X", 4, "C", ["0", "1", "0/.", "./1"]),
        ("X", 5, "C", ["0/0", "0/0/1", "0/1", "0/0"]),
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
        (("1", 9, ".", "GT", ["1/1"] * 40), "past the ALT list"),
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
        (b"#CHROM\t", b"#CHROM ", "line 9: expected the tab-separated header"),
        (b"v9", b"v\xe9", "not UTF-8"),
    ],
)
def test_malformed_text(tmp_path, old, new, message):
    text = vcf_text([("1", 9, "C", "GT", ["0/0", "0/1"])]).replace(old, new)
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "vcf", text))


@pytest.mark.parametrize(
    "name", ["1000g/chrX_males_half_called.vcf.gz", "gatk/sample.vcf.gz", "formats/dosages.vcf.gz"]
)
def test_public_files(shared, name):
    assert read(shared / "data" / name) == read_with_cyvcf2(shared / "data" / name)


def test_half_called_males_equal_haploid_males(shared):
    half, haploid = (read(shared / f"data/1000g/chrX_males_{x}.vcf.gz") for x in ("half_called", "haploid"))
    assert half[0] == haploid[0]
    assert half[1] > 0 == haploid[1]
