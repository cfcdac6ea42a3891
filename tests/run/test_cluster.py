"""Against a real Dask cluster on loopback."""

import gzip
import json
import os
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from runs import Study, assert_same_files, make_study, names, wait_for
from saboteur import Saboteur, scan_with

import rarescan
from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.run.cluster import gpu_share
from rarescan.scan.variants.tester import VariantTester

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
    "memory_limit": 0,
}


def start_cluster(workers, processes, **scheduler):
    return distributed.LocalCluster(
        n_workers=workers, processes=processes, scheduler_kwargs={"dashboard": False, **scheduler}, **LOOPBACK
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    # Blocks so small that some are stored before the 60th variant is even submitted.
    return replace(make_study(tmp_path_factory.mktemp("study")), block_size=5)


@pytest.fixture(scope="module")
def reference(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    study.scan(folder / "r")
    return folder


@pytest.fixture(scope="module")
def light():
    """Workers on threads of this process, which start at once and still talk over TCP."""
    with start_cluster(2, processes=False) as cluster:
        yield cluster


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def test_a_worker_is_killed_mid_run(study, reference, tmp_path, out):
    with start_cluster(2, processes=True, allowed_failures=1) as cluster:
        scan_with(Saboteur("kill once", tmp_path), study, out / "r", scheduler=cluster.scheduler_address)
        assert_same_files(out, reference)
        workers = {path.name for path in tmp_path.glob("pid-*")}
        assert (tmp_path / "struck").exists() and len(workers) >= 2 and f"pid-{os.getpid()}" not in workers

        # A block that kills every worker ends the run, and what was done before it is kept.
        for path in out.iterdir():
            path.unlink()
        with pytest.raises(InputError, match="2 workers died on the same block"):
            scan_with(Saboteur("kill", tmp_path), study, out / "r", scheduler=cluster.scheduler_address)
    assert names(out) == ["r.level.checkpoint", "r.y.checkpoint"]
    study.scan(out / "r", resume=True)
    assert_same_files(out, reference)


def test_the_command_fits_once_and_leaves_the_cluster_clean(study, reference, light, out, monkeypatch):
    fits, fit = [], VariantTester.__init__

    def counted(self, design, *settings):
        fits.append(design.trait)
        fit(self, design, *settings)

    monkeypatch.setattr(VariantTester, "__init__", counted)
    run = CliRunner().invoke(cli, study.arguments(out / "r", "--scheduler", light.scheduler_address))
    assert run.exit_code == 0 and "2 workers" in run.stderr, run.output
    assert fits == ["y", "level"]
    assert_same_files(out, reference)
    wait_for(lambda: not light.scheduler.tasks)


def test_several_files_of_several_kinds(study, light, tmp_path):
    lines = study.vcf.read_bytes().splitlines(keepends=True)
    files = [tmp_path / "a.vcf", tmp_path / "b.vcf.gz"]
    files[0].write_bytes(b"".join(lines[:50]))
    files[1].write_bytes(gzip.compress(b"".join(lines[:4] + lines[50:])))
    (tmp_path / "cluster.json").write_text(json.dumps({"address": light.scheduler_address}))
    result = Study(files, study.pheno).scan(None, scheduler=tmp_path / "cluster.json")
    assert result.table("y").equals(study.scan(None).table("y"))


def test_a_bad_record_is_reported_from_the_worker(study, light, tmp_path, out):
    lines = study.vcf.read_text().splitlines(keepends=True)
    lines[-3] = lines[-3][:200] + "\n"
    (tmp_path / "bad.vcf").write_text("".join(lines))
    with pytest.raises(InputError, match=r"bad\.vcf"):
        study.scan(out / "r", genotypes=tmp_path / "bad.vcf", scheduler=light.scheduler_address)
    assert not names(out)


def test_a_worker_checks_its_version_and_files(study, tmp_path):
    from rarescan.run.cluster.worker import Parcel

    for version, files, words in [
        ("0.0", {}, "this run has 0.0"),
        (rarescan.__version__, {str(study.vcf): "1:2"}, "differs from"),
        (rarescan.__version__, {str(tmp_path / "absent"): "1:2"}, "same paths"),
    ]:
        with pytest.raises(InputError, match=f"the worker on .*{words}"):
            Parcel(b"", version, files, "cpu").job()


def test_a_run_waits_for_workers_and_notices_a_lost_scheduler(study, reference, tmp_path, out):
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "3s"})
    with impatient, ThreadPoolExecutor(1) as pool, start_cluster(0, processes=False) as cluster:
        saboteur, last = Saboteur("stall", tmp_path), out / "r.level.checkpoint"
        run = pool.submit(scan_with, saboteur, study, out / "r", scheduler=cluster.scheduler_address)
        wait_for(lambda: run.done() or cluster.scheduler.tasks)
        cluster.scale(2)
        wait_for(lambda: run.done() or b'"chunk":1,' in last.read_bytes())
        wait_for((tmp_path / "struck").exists)
        cluster.sync(cluster.scheduler.close)
        (tmp_path / "release").touch()
        with pytest.raises(InputError, match="lost the Dask scheduler"):
            run.result()
    study.scan(out / "r", resume=True)
    assert_same_files(out, reference)


def test_ctrl_c_stops_long_work_on_the_workers(study, light, tmp_path, out, monkeypatch):
    from rarescan.run.cluster.client import Cluster

    def count_threads(self):
        if (tmp_path / "struck").exists():
            raise KeyboardInterrupt
        return 2

    monkeypatch.setattr(Cluster, "_count_threads", count_threads)
    with pytest.raises(KeyboardInterrupt):
        scan_with(Saboteur("stall", tmp_path), study, out / "r", scheduler=light.scheduler_address)
    wait_for(lambda: not any(worker.state.executing_count for worker in light.workers.values()), 60)


def test_an_unreachable_scheduler_and_a_missing_extra(study, out, monkeypatch):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            study.scan(out / "r", scheduler=address)
        with pytest.raises(InputError, match="no such file"):
            study.scan(out / "r", scheduler=out / "cluster.json")
        monkeypatch.setitem(sys.modules, "distributed", None)
        monkeypatch.delitem(sys.modules, "rarescan.run.cluster.client")
        with pytest.raises(InputError, match=r"rarescan\[cluster\]"):
            study.scan(out / "r", scheduler=address)
    assert not names(out)


@pytest.mark.skipif(sys.platform != "linux", reason="CUDA runs on Linux")
def test_workers_of_one_machine_take_different_gpus(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", f"test-{os.getpid()}-{threading.get_ident()}")

    def start_worker():
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5,7")
        return gpu_share.take_own_gpu.__wrapped__(), os.environ["CUDA_VISIBLE_DEVICES"]

    workers = [start_worker() for _ in range(4)]
    assert [order for _, order in workers] == ["2,5,7", "5,2,7", "7,2,5", "2,5,7"]
    workers[1][0].close()
    workers.append(start_worker())
    assert workers[-1][1] == "5,2,7"
    for claim, _ in workers:
        claim.close()


def test_each_pass_is_a_job_of_its_own(study, reference, light, out, monkeypatch, caplog):
    monkeypatch.setattr("rarescan.run.streaming.passes.PASS_BYTES", 1000)
    with caplog.at_level("INFO", "rarescan"):
        study.scan(out / "r", scheduler=light.scheduler_address)
    assert "pass 2 of 2" in caplog.text
    assert_same_files(out, reference)


def test_groups_of_chunks_give_the_same_files(study, light, tmp_path):
    traits = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 7))).add_prefix("t")
    many = {"pheno": pd.read_csv(study.pheno, sep="\t").join(traits), "trait": "t?", "test": "score"}
    for name, scheduler in {"here": None, "spread": light.scheduler_address}.items():
        (tmp_path / name).mkdir()
        study.scan(tmp_path / name / "r", scheduler=scheduler, **many)
    assert_same_files(tmp_path / "spread", tmp_path / "here")
