"""Several files in one run, and pipes."""

import io
import os
import pickle
import sys
import threading

import numpy as np
import pytest
from genotype_files import NO_CALL, random_cohort, read, rows_of, write, write_any

from rarescan.errors import InputError
from rarescan.io.genotypes import builder as block_builder
from rarescan.io.genotypes.opening import open_genotypes

SITES, COUNTS, TEXT = random_cohort(60, 50)


@pytest.fixture
def whole(tmp_path):
    return read(write(tmp_path, "vcf", TEXT))[0]


def test_files_of_any_formats_are_one_source(tmp_path, whole):
    kinds = ["bgzf", "bcf", "bed", "pgen", "bgen", "gzip"]
    parts = [slice(10 * i, 10 * i + 10) for i in range(6)]
    paths = [
        write_any(tmp_path / kind, kind, SITES[part], COUNTS[part])
        for kind, part in zip(kinds, parts, strict=True)
    ]
    source = open_genotypes(paths, block_size=4)
    copy, chunks = pickle.loads(pickle.dumps((source, list(source.chunks()))))
    assert [row for chunk in chunks for row in rows_of(copy.read(chunk), 50)] == whole
    assert set(paths) < set(source.paths)
    assert read(paths, region="2")[0] == whole[30:]
    with pytest.raises(InputError, match=r"5 more: no variants on contig 'X'; they have 1, chr2$"):
        open_genotypes(paths, region="X")
    with pytest.raises(InputError, match="named twice"):
        open_genotypes([*paths, paths[0]])


def test_samples_are_matched_by_id_across_files(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(block_builder, "BLOCK_ENTRIES", 100)
    first = write_any(tmp_path / "a", "vcf", SITES[:30], COUNTS[:30, :45])
    order, dosages = (
        np.random.default_rng(0).permutation(np.arange(10, 50)),
        np.where(COUNTS == 1, 0.75, COUNTS),
    )
    second = write_any(tmp_path / "b", "pgen", SITES[30:], dosages[30:, order].copy())
    second.with_suffix(".psam").write_text("#IID\n" + "".join(f"s{i}\n" for i in order))
    expected = np.vstack((COUNTS[:30], dosages[30:]))
    expected[:30, 45:] = expected[30:, :10] = NO_CALL
    columns = [int(name[1:]) for name in open_genotypes([first, second]).samples]
    assert [counts for _, counts in read([first, second])[0]] == expected[:, columns].tolist()
    assert [counts for _, counts in read([first, second], region="2")[0]] == expected[30:, columns].tolist()
    assert "x.pgen lacks 10 of the 50 samples" in caplog.text

    second.with_suffix(".psam").write_text("#IID\n" + "".join(f"t{i}\n" for i in order))
    with pytest.raises(InputError, match="shares no sample"):
        open_genotypes([first, second])


def piped(monkeypatch, data, **options):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    source = open_genotypes("-", **options)
    chunks, copy = list(source.chunks()), pickle.loads(pickle.dumps(source))
    return [row for chunk in chunks for row in rows_of(copy.read(pickle.loads(pickle.dumps(chunk))), 50)]


@pytest.mark.parametrize("kind", ["vcf", "gzip", "bgzf", "bcf", "raw_bcf"])
def test_standard_input(tmp_path, monkeypatch, whole, kind):
    data = write(tmp_path, kind, TEXT, 900).read_bytes()
    assert piped(monkeypatch, data) == piped(monkeypatch, data, block_size=1) == whole
    assert piped(monkeypatch, data, region="2", block_size=7) == whole[30:]
    with pytest.raises(InputError, match=r"^standard input: no variants on contig 'X'"):
        piped(monkeypatch, data, region="X")
    for n_lost in (1, 28):  # BGZF that stops between two blocks inflates without a fault.
        with pytest.raises(InputError, match=r"^standard input: cut off"):
            piped(monkeypatch, data[:-n_lost])


@pytest.mark.parametrize(("data", "message"), [(b"", "empty"), (b"\x6c\x1b\x01", "only VCF and BCF")])
def test_what_cannot_be_piped(monkeypatch, data, message):
    with pytest.raises(InputError, match=message):
        piped(monkeypatch, data)


def test_a_named_pipe_is_read_once(tmp_path, whole):
    os.mkfifo(fifo := tmp_path / "fifo")
    threading.Thread(target=fifo.write_bytes, args=[TEXT], daemon=True).start()
    with open_genotypes(fifo) as source:
        assert rows_of(source.blocks(), 50) == whole
        with pytest.raises(InputError, match="only once"):
            list(source.chunks())
