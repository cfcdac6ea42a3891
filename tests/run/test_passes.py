"""Many traits are taken in passes over the genotypes."""

import logging
import resource
import shlex
import subprocess
import sys
import threading
import weakref
from itertools import chain

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from runs import Study, assert_same_files, make_study, names, wait_for

from rarescan import TraitsFailed, scan_genes
from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.run.streaming import passes
from rarescan.run.streaming.passes import PASS_BYTES, plan_passes
from rarescan.run.study import run_study, split_settings
from rarescan.run.traits import fit_each
from rarescan.scan.adjustments import Adjustments
from rarescan.scan.genes import study as gene_study
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.tester import VariantTester

TRAITS = [f"t{number}" for number in range(8)]
QUICK = {"trait": "t?", "test": "score"}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = make_study(tmp_path_factory.mktemp("study"))
    table, rng = pd.read_csv(study.pheno, sep="\t"), np.random.default_rng(1)
    table = table.join(pd.DataFrame(rng.normal(size=(200, 60))).add_prefix("t")).assign(flat=1, same=1)
    table.to_csv(study.pheno, sep="\t", index=False)
    return Study(study.vcf, study.pheno, block_size=40)


@pytest.fixture(scope="module")
def reference(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    study.scan(folder / "r", **QUICK)
    return folder


@pytest.fixture
def small_passes(monkeypatch):
    """On two threads, a pass then has room for three traits."""
    monkeypatch.setattr(passes, "PASS_BYTES", 9 << 20)
    monkeypatch.setattr("rarescan.run.study.available_threads", lambda: 2)


def watch_fits(monkeypatch, visit):
    def make_tester(design, *settings):
        tester = VariantTester(design, *settings)
        visit(tester)
        return tester

    monkeypatch.setattr("rarescan.scan.variants.study.VariantTester", make_tester)


def test_a_hundred_binary_traits_of_a_cohort_take_two_equal_passes():
    model_bytes = dict.fromkeys(map(str, range(100)), (4 * 11 + 16) * 8 * 50_000)
    assert list(map(len, plan_passes(model_bytes, threads=2, on_cluster=False))) == [50, 50]


@given(st.lists(st.integers(0, 2 * PASS_BYTES) | st.integers(0, PASS_BYTES // 5), min_size=1, max_size=40))
def test_passes_keep_the_order_and_the_budget(sizes):
    model_bytes = {f"t{index}": size for index, size in enumerate(sizes)}
    planned = plan_passes(model_bytes, threads=1, on_cluster=False)
    assert list(chain(*planned)) == list(model_bytes) and all(planned)
    assert all(len(traits) == 1 or sum(map(model_bytes.get, traits)) <= PASS_BYTES for traits in planned)


def test_passes_change_no_file_and_free_their_models(study, reference, tmp_path, small_passes, monkeypatch):
    testers, alive = weakref.WeakSet(), []
    watch_fits(monkeypatch, lambda tester: (testers.add(tester), alive.append(len(testers))))
    study.scan(tmp_path / "r", **QUICK)
    assert len(alive) == 10 and max(alive) == 3
    assert_same_files(tmp_path, reference)


def test_passes_in_memory_and_with_bad_traits(study, small_passes):
    with pytest.raises(TraitsFailed) as caught:
        study.scan(None, trait=["flat", *TRAITS, "same"], test="score")
    assert list(caught.value.failures) == ["flat", "same"] and list(caught.value.result) == TRAITS
    assert caught.value.result.table("t7").equals(study.scan(None, trait="t7", test="score").table())


def test_a_run_stopped_in_a_later_pass_resumes(study, reference, tmp_path, small_passes, monkeypatch):
    tested, stop_at = set(), ["t4"]

    def test_block(self, block, test_block=VariantTester.test_block):
        if self.design.trait in stop_at and int(block.sites.fields(len(block) - 1)[1]) == 120:
            raise KeyboardInterrupt
        tested.add(self.design.trait)
        return test_block(self, block)

    monkeypatch.setattr(VariantTester, "test_block", test_block)
    with pytest.raises(KeyboardInterrupt):
        study.scan(tmp_path / "r", **QUICK)
    assert {"r.t2.tsv.gz", "r.t4.checkpoint"} <= set(names(tmp_path))
    tested.clear(), stop_at.clear()
    study.scan(tmp_path / "r", resume=True, **QUICK)
    assert min(tested) == "t3"
    assert_same_files(tmp_path, reference)


@pytest.mark.parametrize(("resume", "words"), [(False, "already exists"), (True, "change in `seed`")])
def test_a_file_of_the_last_pass_is_refused_before_any_fit(
    study, tmp_path, small_passes, monkeypatch, resume, words
):
    study.scan(tmp_path / "r", trait="t9", test="score", seed=1)
    watch_fits(monkeypatch, pytest.fail)
    with pytest.raises(InputError, match=rf"r\.t9\.tsv\.gz .*{words}"):
        study.scan(tmp_path / "r", resume=resume, **QUICK)
    assert names(tmp_path) == ["r.t9.json", "r.t9.tsv.gz"]


def test_genes_are_matched_once(study, small_passes, monkeypatch):
    calls, match_groups = [], gene_study.match_groups
    monkeypatch.setattr(gene_study, "match_groups", lambda *given: calls.append(1) or match_groups(*given))
    settings = study.settings(
        groups=pd.DataFrame({"gene": "A", "variant": [f"1:{pos}:A:G" for pos in range(1, 30)]}),
        tests="burden",
        max_maf=0.5,
    )
    result = scan_genes(**settings | {"trait": TRAITS[:4]})
    assert len(calls) == 1
    assert result.table("t3").equals(scan_genes(**settings | {"trait": "t3"}).table())


def test_the_log_keeps_the_order_of_the_traits(study, monkeypatch, caplog):
    second_is_fitted = threading.Event()

    def visit(tester):
        if tester.design.trait == "t0":
            wait_for(second_is_fitted.is_set, 60)
        logging.getLogger("rarescan").warning("fitted %s", tester.design.trait)
        second_is_fitted.set()

    watch_fits(monkeypatch, visit)
    study.scan(None, trait=["t0", "t1"], test="score", threads=2)
    assert [line for line in caplog.messages if "fitted" in line] == ["fitted t0", "fitted t1"]


def test_the_terminal_stays_short_and_loses_no_rare_warning(study, tmp_path):
    flags = ["--trait", "t*", "--test", "score", "--covariates", "same", "--trait-covariates", "t59=flat"]
    run = CliRunner().invoke(cli, study.arguments(tmp_path / "r", *flags))
    assert run.exit_code == 0 and len(run.stderr.splitlines()) < 45 and len(run.stdout.splitlines()) == 24
    assert "Warning: 51 more lines (for 't8', 't9'," in run.stderr
    assert "trait t59: dropped constant or collinear covariates: same, flat" in run.stderr
    assert run.stdout.startswith("62 traits, by smallest p-value") and "and 42 more" in run.stdout


def test_more_traits_than_open_files(study, tmp_path):
    def run(limit, *arguments):
        command = shlex.join([sys.executable, "-m", "rarescan", *map(str, arguments)])
        with study.vcf.open() as genotypes:
            script = f"ulimit {limit} 48 && {command}"
            return subprocess.run(["sh", "-c", script], stdin=genotypes, capture_output=True, text=True)

    flags = ["--trait", "t*", "--test", "score", "--threads", 2]
    sharded = run("-n", *study.arguments(tmp_path / "r", *flags, "--shard", "1/1", "--resume"))
    assert sharded.returncode == 0 and "pass 2 of" in sharded.stderr, sharded.stderr
    assert run("-n", "merge", tmp_path / "r", "--out", tmp_path / "merged").returncode == 0

    piped = ["scan", "-", *study.arguments(tmp_path / "piped", *flags)[2:]]
    refused = run("-n", *piped)
    assert refused.returncode == 1 and "62 traits in one pass need" in refused.stderr
    assert not list(tmp_path.glob("piped*"))
    assert resource.getrlimit(resource.RLIMIT_NOFILE)[1] > 100
    assert run("-S -n", *piped).returncode == 0
    merged, from_pipe = (
        pd.read_csv(tmp_path / f"{name}.t59.tsv.gz", sep="\t") for name in ("merged", "piped")
    )
    assert len(merged) > 50 and merged.equals(from_pipe)


def test_a_command_written_for_0_2_0_still_runs(study):
    class OldTester(VariantTester):
        shown = {"af": 2}  # noqa: RUF012

    data, run = split_settings(**study.settings())

    def fit(source):
        phenotypes = data.load_phenotypes(source)
        design_of = Adjustments().designer(data, source.samples, phenotypes)
        return fit_each(phenotypes, lambda trait: OldTester(design_of(trait), ScanOptions(), data.limits))

    result = run_study("scan", data, run, {}, fit)
    assert list(result["y"].top_hits[0].details) == ["af"]
    assert result.table("level").equals(study.scan(None).table("level"))
