import gzip

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rarescan.errors import InputError
from rarescan.io.groups.lines import parse_site
from rarescan.io.groups.masks import mask_members, read_masks
from rarescan.io.groups.reader import read_groups

SITES = [("A", ("1", 10, "A", "G")), ("A", ("1", 16000000, "C", "T")), ("B", ("X", 5, "AT", "A"))]


def read(folder, text, name="groups.txt", **options):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_groups(folder / name, **options)


def entries(groups):
    genes, labels = list(groups.genes), list(groups.annotations)
    what = groups.variants or list(zip(groups.contigs, groups.spans, strict=True))
    return [
        (genes[g], each, labels[a]) for g, each, a in zip(groups.gene, what, groups.annotation, strict=True)
    ]


PLAIN = "A\t1:10:A:G\nA\t1:16000000:C:T\nB\tX:5:AT:A\n"


@pytest.mark.parametrize(
    ("format", "text"),
    [
        ("table", PLAIN),
        ("table", gzip.compress(PLAIN.encode(), mtime=0)),
        ("table", PLAIN.encode("utf-16")),
        ("table", "\ufeff# a note\n\n#Gene\tSNP\n" + PLAIN.replace("\n", "\r\n")),
        ("table", "A chr1_10_A_G\nA  1-16000000-c-t\nB 23:5:AT:A"),
        ("table", '"variant","gene"\n"1:10:A:G","A"\n"1:16000000:C:T","A"\n"X:5:AT:A","B"\n'),
        ("table", "A 1 10 A G\nA 1 1.6e+07 C T\nB X 5 AT A\n"),
        ("table", "CHROM POS REF ALT GENE\n1 10 A G A\n1 16000000 C T A\nX 5 AT A B\n"),
        ("set-list", "A 1 10 1:10:A:G,1:16000000:C:T\nB 23 5 X:5:AT:A\n"),
        ("annotations", "1:10:A:G A lof\n1:16000000:C:T A lof\nX:5:AT:A B lof\n"),
        ("saige", "A anno x y\nB var X:5:AT:A\nA var 1:10:A:G 1:16000000:C:T\nB anno x\n"),
        ("epacts", "A\t1:10_A/G_rs1\t1:16000000_C/T\nB\tX:5_AT/A\n"),
        ("epacts", "A\t1\t10\t16000000\t1:10_A/G\t1:16000000_C/T\nB\tX\t5\t5\tX:5_AT/A\n"),
    ],
)
def test_every_spelling_gives_the_same_variants(tmp_path, format, text):
    groups = read(tmp_path, text)
    assert groups.format == format
    assert [(gene, parse_site(variant)) for gene, variant, _ in entries(groups)] == SITES


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("group gene variant\nx A 1:10:A:G\n", "1:10:A:G"),
        ("id gene variant\n1 A 1:10:A:G\n", "1:10:A:G"),
        ("gene chr pos ref_allele alt_allele\nA 1 10 A G\n", "1:10:A:G"),
        ("gene chr bp a1 a2\nA 1 10 G A\n", "1:10:A:G"),
        ("gene snp chr bp a1 a2\nA rs1 1 10 AT A\n", "rs1"),
        ("chrom start end strand gene\n1 9 20 + A\n", ("1", (10, 20))),
        ("#chrom\tstart\tend\tstrand\tgene\n1\t9\t20\t+\tA\n", ("1", (10, 20))),
    ],
)
def test_headers_decide_which_column_is_which(tmp_path, text, expected):
    assert entries(read(tmp_path, text)) == [("A", expected, "")]


@pytest.mark.parametrize(
    ("format", "text"),
    [
        ("set-list", "CHRNA4 20 100 20:100:A:G\n"),
        ("table", "CHRNA4 20 100 A G\n"),
        ("epacts", "CHRNA4 20 100 200 20:100_A/G\n"),
        ("annotations", "20:100:A:G CHRNA4 lof\n20:101:A:G CHRNA4 lof\n"),
    ],
)
def test_a_gene_may_begin_like_a_chromosome(tmp_path, format, text):
    groups = read(tmp_path, text)
    assert (groups.format, list(groups.genes)) == (format, ["CHRNA4"])


def test_tables_with_annotations_and_weights(tmp_path):
    frame = pd.DataFrame({"weight": [0.5, 2], "gene": "007", "id": ["rs1", "rs2"], "consequence": ["a", "b"]})
    frame.to_parquet(tmp_path / "groups.parquet")
    for groups in (
        read_groups(frame),
        read_groups(tmp_path / "groups.parquet"),
        read(tmp_path, "007 rs1 a .5\n007 rs2 b 2"),
    ):
        assert entries(groups) == [("007", "rs1", "a"), ("007", "rs2", "b")]
        assert list(groups.weights) == [0.5, 2]


def test_bed_counts_from_zero_and_gtf_from_one(tmp_path):
    bed = read(tmp_path, "track name=x\nchr1\t9\t20\tA\t0\t+\n2\t0\t5\n")
    assert entries(bed) == [("A", ("1", (10, 20)), ""), ("2:1-5", ("2", (1, 5)), "")]
    rows = [("gene", 10, 90, "E1", "A"), ("exon", 10, 20, "E1", "A"), ("exon", 15, 30, "E1", "A")]
    rows += [("gene", 1, 2, "E2", "Y_RNA"), ("gene", 7, 8, "E3", "Y_RNA")]
    text = "".join(
        'chr1\tx\t{}\t{}\t{}\t.\t+\t.\tgene_id "{}"; gene_name "{}";\n'.format(*row) for row in rows
    )
    assert entries(read(tmp_path, "#!genome-build GRCh38\n" + text)) == [
        ("A", ("1", (10, 90)), "gene"),
        ("A", ("1", (10, 30)), "exon"),
        ("Y_RNA_E2", ("1", (1, 2)), "gene"),
        ("Y_RNA_E3", ("1", (7, 8)), "gene"),
    ]


def test_regenie_files_join_on_variant_and_gene(tmp_path):
    (tmp_path / "anno").write_text("v1 A domain lof\nv2 B domain lof\n")
    (tmp_path / "masks").write_text("M1\tlof\nM2 lof,NULL\n")
    groups = read(tmp_path, "A 1 1 v1,v2\n", annotations=tmp_path / "anno")
    assert entries(groups) == [("A", "v1", "lof"), ("A", "v2", "NULL")]
    assert mask_members(read_masks(tmp_path / "masks"), groups).tolist() == [[True, True], [False, True]]
    with pytest.raises(
        InputError, match="no mask names an annotation of the groups, which have 'NULL', 'lof'"
    ):
        mask_members(read_masks({"M": "LoF"}), groups)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no genes"),
        ("gene\tvariant\n", "lists no genes"),
        ("A\nB\n", "line 1: one column"),
        ("A rs1\nA rs2 rs3\n", "line 2: 3 columns"),
        ("A 22 100\nA 22 200\n", "line 1: cannot tell"),
        ("A rs1 1\nA rs2 -1\n", "line 2: weight '-1'"),
        ("A var a b\nA anno x\n", "line 2: gene A has 2 variants and 1 of anno"),
        ("A var a\nA weight 1\nB var b\n", "some have none"),
        ("1\t30\t20\tA\n", "line 1: the region ends before"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "cut-off gzip"),
        (b"\x6c\x1b\x01\xff", "holds genotypes"),
        (b"G\xe8ne rs1\n", "not UTF-8"),
    ],
)
def test_bad_files_are_refused_by_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


WORDS = [
    "A",
    "var",
    "anno",
    "weight",
    "gene",
    "id",
    "1",
    "20",
    "1:5:A:G",
    "1:5_A/G;2",
    '"',
    "#",
    ",",
    "\t",
    "\n",
    "nan",
]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(WORDS), max_size=14))
def test_any_text_is_read_or_refused(tmp_path_factory, words):
    try:
        groups = read(tmp_path_factory.getbasetemp(), " ".join(words))
    except InputError:
        return
    assert len(groups.gene) == len(groups.variants) + len(groups.spans) > 0
