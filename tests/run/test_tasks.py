"""A pass of many traits tests groups of chunks, which changes no file."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs import VARIANTS, Study, assert_same_files, make_study, positions

from rarescan.io.genotypes.source import Chunk
from rarescan.run.streaming import job, tasks
from rarescan.run.streaming.tasks import GROUP_VARIANTS, Task, grouped
from rarescan.scan.variants.tester import VariantTester
from rarescan.threads import map_in_order

TRAITS = ["y", *(f"t{number}" for number in range(7))]
QUICK = {"trait": TRAITS, "test": "score"}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = make_study(tmp_path_factory.mktemp("study"))
    traits = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 7))).add_prefix("t")
    pd.read_csv(study.pheno, sep="\t").join(traits).to_csv(study.pheno, sep="\t", index=False)
    return Study(study.vcf, study.pheno, block_size=3)


def scan_ungrouped(study, out, **changes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tasks, "GROUP_VARIANTS", 1)
        study.scan(out, **changes)


def watch_blocks(monkeypatch, stop_at=None):
    """Return the positions in each block that `y` is tested on, and press Ctrl-C at the variant `stop_at`."""
    blocks, test_block = [], VariantTester.test_block

    def watched(self, block):
        if stop_at in positions(block):
            raise KeyboardInterrupt
        if self.design.trait == "y":
            blocks.append(positions(block))
        return test_block(self, block)

    monkeypatch.setattr(VariantTester, "test_block", watched)
    return blocks


def single_chunks(sizes, traits):
    return [
        Task((Chunk(size),), dict.fromkeys(TRAITS[:count], 0.0))
        for size, count in zip(sizes, traits, strict=True)
    ]


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(6, 8)), max_size=80), st.integers(1, 20_000))
def test_groups_keep_each_chunk_with_its_traits(chunks, chunk_variants):
    sizes = [size for size, _ in chunks]
    singles = single_chunks(sizes, sorted(traits for _, traits in chunks))
    groups = list(grouped(singles, chunk_variants, sum(sizes)))
    assert [Task((chunk,), group.hit_floors) for group in groups for chunk in group.chunks] == singles
    for group in groups:
        if len(group.chunks) > 1:
            assert len(group.hit_floors) > 6 and len(group.chunks) * chunk_variants <= GROUP_VARIANTS


def test_groups_shrink_towards_the_end():
    singles = single_chunks([3000] * 37, [8] * 37)
    lengths = [len(group.chunks) for group in grouped(singles, 3000, 37 * 3000)]
    assert lengths == [3] * 4 + [2] * 4 + [1] * 17
    assert list(grouped(singles, None, 37 * 3000)) == singles


def test_heavy_tasks_are_taken_less_far_ahead():
    for weight, ahead in ((1, 9), (2, 5)):
        items = iter(range(100))
        outcomes = map_in_order(abs, items, 2, lambda item, weight=weight: weight)
        assert (next(outcomes), next(items)) == (0, ahead)
        outcomes.close()


@pytest.mark.parametrize(
    "options",
    [
        {"trait": TRAITS},
        {"trait": TRAITS, "max_p": 0.1, "shard": "1/2"},
        {**QUICK, "format": "parquet", "min_mac": 6},
        {**QUICK, "format": "gwas-ssf", "min_mac": 0},
    ],
)
def test_groups_change_no_byte(study, tmp_path, monkeypatch, options):
    for name in ("single", "grouped"):
        (tmp_path / name).mkdir()
    scan_ungrouped(study, tmp_path / "single/r", **options)
    blocks = watch_blocks(monkeypatch)
    study.scan(tmp_path / "grouped/r", **options)
    assert max(map(len, blocks)) >= 6
    assert_same_files(tmp_path / "grouped", tmp_path / "single")


def test_few_traits_and_full_blocks_are_not_joined(study, monkeypatch):
    blocks = watch_blocks(monkeypatch)
    study.scan(None, trait=TRAITS[:6], test="score")
    monkeypatch.setattr(job, "_JOINED_ENTRIES", 0)
    study.scan(None, **QUICK)
    assert sum(map(len, blocks)) == 2 * VARIANTS and max(map(len, blocks)) <= 4


@pytest.mark.parametrize(("first", "number"), [(TRAITS[:7], b"2"), (TRAITS[:2], b"1")])
def test_other_traits_resume_from_any_frames(study, tmp_path, monkeypatch, first, number):
    for name in ("whole", "cut"):
        (tmp_path / name).mkdir()
    scan_ungrouped(study, tmp_path / "whole/r", **QUICK)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        watch_blocks(patch, stop_at=40)
        study.scan(tmp_path / "cut/r", trait=first, test="score")
    torn = tmp_path / "cut/r.t0.checkpoint"
    assert torn.read_bytes().startswith(b"rarescan checkpoint %s\n" % number)
    torn.write_bytes(torn.read_bytes()[:-1])

    blocks = watch_blocks(monkeypatch)
    study.scan(tmp_path / "cut/r", **QUICK, resume=True)
    assert 25 < min(map(min, blocks)) <= 40 and max(map(len, blocks)) >= 6
    assert_same_files(tmp_path / "cut", tmp_path / "whole")
