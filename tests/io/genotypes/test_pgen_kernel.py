"""The compiled PGEN decoder, against pgenlib."""

import pickle
import shutil
import subprocess

import numpy as np
import pgenlib
import pytest
from genotype_files import every_pgen_form, rows_of, vcf_text, write, write_pgen

from rarescan.errors import InputError
from rarescan.io.genotypes import builder
from rarescan.io.genotypes.opening import open_genotypes
from rarescan.io.genotypes.pgen import reader
from rarescan.io.genotypes.pgen.fallback import PgenlibReader
from rarescan.io.genotypes.pgen.records import RecordTable

ALL_FORMS = {0, 1, 2, 3, 4, 6, 7}


def write_counts(folder, counts):
    return write_pgen(folder, [("1", 1 + i, "C") for i in range(len(counts))], counts)


def records(path, n_variants):
    return RecordTable(path, n_variants).records(np.arange(n_variants))[0]


def decoded(source):
    return np.array([counts for _, counts in rows_of(source.blocks(), len(source.samples))])


def without_pgenlib(path, monkeypatch, **options):
    source = pickle.loads(pickle.dumps(open_genotypes(path, **options)))
    with monkeypatch.context() as patch:
        patch.delattr(PgenlibReader, "read")
        return decoded(source)


def with_pgenlib(path):
    with pgenlib.PgenReader(bytes(path)) as file:
        counts = np.empty((file.get_variant_ct(), file.get_raw_sample_ct()), np.int8)
        file.read_range(0, len(counts), counts)
    return counts.clip(-1)


@pytest.mark.parametrize("n_samples", [1, 5, 32, 255, 256, 257, 3001, 65535, 65536, 65537])
def test_every_form_at_every_width_of_a_sample(tmp_path, monkeypatch, n_samples):
    counts = every_pgen_form(n_samples, seed=n_samples)
    path = write_counts(tmp_path, counts)
    assert n_samples < 255 or set(records(path, len(counts)).types) == ALL_FORMS
    np.testing.assert_array_equal(without_pgenlib(path, monkeypatch), with_pgenlib(path))


@pytest.mark.parametrize("seed", range(8))
def test_a_base_may_lie_in_another_chunk_window_or_block_or_be_excluded(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    counts = every_pgen_form(int(random.integers(300, 900)), seed)
    path, kept = write_counts(tmp_path, counts), random.random(len(counts)) < 0.6
    monkeypatch.setattr(reader, "_WINDOW_BYTES", int(random.choice([1, 200, 1000])))
    monkeypatch.setattr(builder, "BLOCK_ENTRIES", int(random.choice([1, 500])))
    options = {"block_size": int(random.choice([1, 4, 100]))}
    np.testing.assert_array_equal(without_pgenlib(path, monkeypatch, **options), counts)
    (tmp_path / "ids").write_text("".join(f"v{1 + i}\n" for i in np.flatnonzero(kept)))
    some = without_pgenlib(path, monkeypatch, extract=tmp_path / "ids", **options)
    np.testing.assert_array_equal(some[kept], counts[kept])
    assert not some[~kept].any()


def test_chunks_across_sections_of_the_header(tmp_path, monkeypatch):
    counts = np.resize(every_pgen_form(70, seed=0), (65_700, 70))
    path = write_counts(tmp_path, counts)
    some = without_pgenlib(path, monkeypatch, region="1:65401-65700", block_size=1000)
    np.testing.assert_array_equal(some, counts[65_400:])


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is absent")
@pytest.mark.parametrize("alts", [["C"], ["C", "C", "C,G"]])
def test_what_plink2_writes_of_phased_and_multiallelic_calls(tmp_path, monkeypatch, alts):
    counts, random = every_pgen_form(700, seed=1), np.random.default_rng(1)
    calls = np.array(["0|0", "1|0", "1|1", "./."])[counts]
    calls[(counts == 1) & (random.random(counts.shape) < 0.3)] = "0/1"
    sites, expected = random.choice(alts, len(counts)), []
    for alt, row, first_alt in zip(sites, calls, counts, strict=True):
        second_alt = (first_alt == 1) & (random.random(700) < random.choice([0, 0.2])) & ("," in alt)
        row[second_alt] = "0|2"
        expected += [first_alt - second_alt, np.where(first_alt < 0, -1, second_alt)][: 1 + ("," in alt)]
    text = vcf_text([("1", 1 + i, alt, "GT", calls[i]) for i, alt in enumerate(sites)])
    flags = [
        "--memory",
        "640",
        "--threads",
        "1",
        "--vcf",
        write(tmp_path, "vcf", text),
        "--make-pgen",
        "--out",
        "x",
    ]
    subprocess.run(["plink2", *flags], cwd=tmp_path, check=True, capture_output=True)
    path = tmp_path / "x.pgen"
    types = records(path, len(counts)).types
    assert set(types & 7) == ALL_FORMS and (types & 0x10).any() and (types & 8).any() == (len(alts) > 1)
    for limit in (300, 1 << 21):
        monkeypatch.setattr(builder, "BLOCK_ENTRIES", limit)
        found = decoded(open_genotypes(path)) if len(alts) > 1 else without_pgenlib(path, monkeypatch)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("at", "byte"),
    [(0, 2), (0, 4), (0, 0xFF), (1, 200), (3, 0), (4, 0x7F), (4, 0x81)],
    ids=["shorter", "longer", "huge", "first sample", "repeated sample", "last sample", "open varint"],
)
def test_a_damaged_difflist_is_refused(tmp_path, at, byte):
    counts = np.zeros((3, 200), int)
    counts[1, [100, 110, 120]] = 1
    path = write_counts(tmp_path, counts)
    data, start = bytearray(path.read_bytes()), records(path, 3).starts[1]
    assert data[start : start + 5] == bytes([3, 100, 0b010101, 10, 10])
    data[start + at] = byte
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"x\.pgen: cut off or corrupt at variant 2$"):
        decoded(open_genotypes(path))
