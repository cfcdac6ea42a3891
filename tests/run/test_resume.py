import errno
import fcntl
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import VARIANTS, Study, assert_same_files, make_study, names, start_stalling, wait_for, watch_tests

from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.io.genotypes.vcf.reader import VcfSource
from rarescan.run import fingerprint, outputs
from rarescan.run.streaming.checkpoint import Checkpoint
from rarescan.run.totals import Totals

CHECKPOINTS = ["r.level.checkpoint", "r.y.checkpoint"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def reference(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    study.scan(folder / "r")
    return folder


def interrupt(study, out, **changes):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        watch_tests(patch, stop_at=60)
        study.scan(out, **changes)


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 1), (signal.SIGTERM, 143)]
)
def test_a_signalled_run_resumes_without_redoing_blocks(
    study, reference, tmp_path, monkeypatch, number, code
):
    last = tmp_path / "r.level.checkpoint"
    with start_stalling(study.arguments(tmp_path / "r", "--threads", 2)) as process:
        try:
            wait_for(lambda: process.poll() or (last.exists() and b'"chunk":4,' in last.read_bytes()))
            for flags in ({}, {"resume": True}, {"force": True}):
                with pytest.raises(InputError, match="in use by another run"):
                    study.scan(tmp_path / "r", **flags)
            process.send_signal(number)
            log = process.communicate(timeout=300)[1]
        finally:
            process.kill()
    assert process.returncode == code and "Traceback" not in log
    assert ("add --resume" in log) == (number != signal.SIGKILL)
    assert names(tmp_path) == CHECKPOINTS

    tested = watch_tests(monkeypatch)
    study.scan(tmp_path / "r", resume=True, threads=1, device="auto")
    assert 45 < min(tested["y"]) <= 60 and max(tested["y"]) == VARIANTS
    assert_same_files(tmp_path, reference)


@pytest.mark.parametrize("limit", ["tmpfs", "ulimit"])
def test_a_full_disk_leaves_no_result_and_resumes(study, reference, tmp_path, monkeypatch, limit):
    disk, copy = tmp_path / "disk", tmp_path / "copy"
    disk.mkdir()
    scan = shlex.join([sys.executable, "-m", "rarescan", *study.arguments("r")])
    shell, setup, cause = ["sh", "-c"], "ulimit -S -f 14", "File too large"
    if limit == "tmpfs":
        # A small disk that only this child can see.
        shell, setup = ["unshare", "-rm", *shell], 'mount -t tmpfs -o size=24k none "$0"'
        cause = "No space left on device"
        if (
            not shutil.which("unshare")
            or subprocess.run([*shell, setup, disk], capture_output=True).returncode
        ):
            pytest.skip("cannot mount a private tmpfs")
    script = f'({setup} && cd "$0" && {scan}); code=$?; cp -R "$0" "$1"; exit $code'
    run = subprocess.run([*shell, script, disk, copy], capture_output=True, text=True)
    assert run.returncode == 1 and run.stderr.endswith(f".checkpoint: {cause}\n"), run.stderr
    assert names(copy) == CHECKPOINTS

    tested = watch_tests(monkeypatch)
    study.scan(copy / "r", resume=True)
    assert min(tested["y"]) > 5
    assert_same_files(copy, reference)


def test_a_disk_that_fills_at_the_very_end_costs_no_test(study, reference, tmp_path, monkeypatch):
    def write_sidecar(path, record, write=outputs.write_sidecar):
        if "level" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, record)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"r\.level\.tsv\.gz"):
        patch.setattr(outputs, "write_sidecar", write_sidecar)
        study.scan(tmp_path / "r")
    assert names(tmp_path) == ["r.level.checkpoint", "r.y.json", "r.y.tsv.gz"]
    tested = watch_tests(monkeypatch)
    study.scan(tmp_path / "r", resume=True)
    assert tested == {"y": [], "level": []}
    assert_same_files(tmp_path, reference)


@pytest.mark.parametrize("form", ["tsv", "parquet", "gwas-ssf"])
def test_traits_resume_from_different_places(study, tmp_path, monkeypatch, form):
    for name in ("whole", "cut"):
        (tmp_path / name).mkdir()
    study.scan(tmp_path / "whole/r", format=form)
    interrupt(study, tmp_path / "cut/r", format=form)
    torn = tmp_path / "cut/r.y.checkpoint"
    torn.write_bytes(torn.read_bytes()[: torn.stat().st_size // 2] + bytes(3000))
    tested = watch_tests(monkeypatch)
    study.scan(tmp_path / "cut/r", format=form, resume=True)
    assert 1 < min(tested["y"]) < min(tested["level"])
    assert_same_files(tmp_path / "cut", tmp_path / "whole")


@settings(max_examples=150)
@given(st.lists(st.binary(max_size=40), max_size=5), st.floats(0, 1), st.binary(max_size=60), st.booleans())
def test_damage_leaves_a_prefix_of_the_chunks(tmp_path_factory, pieces, where, junk, cut):
    path = tmp_path_factory.getbasetemp() / "damaged.checkpoint"
    checkpoint, ends = Checkpoint(path), []
    checkpoint.start({"seed": 1})
    for piece in pieces:
        checkpoint.add(1, [piece], Totals())
        ends.append(path.stat().st_size)
    checkpoint.close(keep=True)
    data = path.read_bytes()
    place = 22 + int(where * (len(data) - 22))
    path.write_bytes(data[:place] + junk + (b"" if cut else data[place + len(junk) :]))

    checkpoint = Checkpoint(path)
    if checkpoint.stored_fingerprint() is None:
        checkpoint.start({"seed": 1})
    else:
        checkpoint.resume()
    kept = checkpoint.chunks
    checkpoint.add(1, [b"next"], Totals())
    assert kept >= sum(end <= place for end in ends)
    assert list(checkpoint.pieces()) == [*pieces[:kept], b"next"]
    checkpoint.close(keep=False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, r"`seed` \(0, then 1\)"),
        ({"min_mac": 2}, "`min_mac`"),
        ({"covariates": ["age", "group"]}, "`covariates`"),
        ({"format": "parquet"}, "`format`"),
        ({"block_size": 6}, "`block_size`"),
        ({"region": "1:1-100"}, "`region`"),
        ({"seed": 1, "force": True}, "`seed`"),
    ],
)
def test_resume_refuses_other_options(study, tmp_path, change, words):
    interrupt(study, tmp_path / "r")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"cannot resume .*{words}"):
        study.scan(tmp_path / "r", resume=True, **change)
    assert contents(tmp_path) == before


def test_inputs_count_by_content(study, reference, tmp_path):
    moved, out = Study(tmp_path / "moved.vcf", tmp_path / "moved.tsv"), tmp_path / "out"
    out.mkdir()
    interrupt(study, out / "r")
    genotypes, pheno = study.vcf.read_bytes(), study.pheno.read_bytes()
    for vcf, table, words in [
        (genotypes.replace(b"0/0", b"0/1", 1), pheno, "genotypes"),
        (genotypes, pheno.replace(b"\t0\t", b"\t1\t", 1), "pheno"),
    ]:
        moved.vcf.write_bytes(vcf), moved.pheno.write_bytes(table)
        with pytest.raises(InputError, match=f"content of {words}"):
            moved.scan(out / "r", resume=True)
    moved.pheno.write_bytes(pheno)
    moved.scan(out / "r", resume=True)
    assert_same_files(out, reference)


def test_a_list_of_samples_counts_by_content(study, tmp_path):
    (tmp_path / "remove.txt").write_text("s1\ns2\n")
    interrupt(study, tmp_path / "r", remove=tmp_path / "remove.txt")
    (tmp_path / "remove.txt").write_text("s1\ns3\n")
    with pytest.raises(InputError, match="content of remove"):
        study.scan(tmp_path / "r", remove=tmp_path / "remove.txt", resume=True)


def test_a_dataframe_counts_by_content(study, tmp_path):
    frame = pd.read_csv(study.pheno, sep="\t")
    interrupt(study, tmp_path / "r", pheno=frame)
    with pytest.raises(InputError, match="content of pheno"):
        study.scan(tmp_path / "r", pheno=frame.assign(age=frame.age[::-1].to_numpy()), resume=True)
    study.scan(tmp_path / "r", pheno=frame.copy(), resume=True)


def test_a_large_file_counts_by_its_time_too(tmp_path):
    path = tmp_path / "large.bed"
    with path.open("wb") as file:
        file.truncate(100 << 20)
    os.utime(path, (1000, 1000))
    digests = {fingerprint.input_digest(path)}
    os.utime(path, (2000, 2000))
    digests.add(fingerprint.input_digest(path))
    with path.open("r+b") as file:
        file.seek(-1, os.SEEK_END), file.write(b"x")
    os.utime(path, (2000, 2000))
    assert len({*digests, fingerprint.input_digest(path)}) == 3


def test_chunks_that_moved_are_refused(study, tmp_path, monkeypatch):
    interrupt(study, tmp_path / "r")
    monkeypatch.setattr(VcfSource, "_choose_chunk_bytes", lambda *_: 3000)
    with pytest.raises(InputError, match="cut into other blocks"):
        study.scan(tmp_path / "r", resume=True)
    assert names(tmp_path) == CHECKPOINTS


def test_resume_starts_afresh_and_leaves_a_finished_run_alone(study, reference, tmp_path, monkeypatch):
    first = CliRunner().invoke(cli, study.arguments(tmp_path / "r", "--resume"))
    assert_same_files(tmp_path, reference)
    before, tested = contents(tmp_path), watch_tests(monkeypatch)
    again = CliRunner().invoke(cli, study.arguments(tmp_path / "r", "--resume"))
    assert (again.exit_code, again.stdout) == (0, first.stdout) and "already finished" in again.stderr
    with pytest.raises(InputError, match=r"`seed`.*`force=True`"):
        study.scan(tmp_path / "r", resume=True, seed=1)
    assert contents(tmp_path) == before and not tested["y"]

    (tmp_path / "r.y.tsv.gz").write_text("edited")
    with pytest.raises(InputError, match="the table itself"):
        study.scan(tmp_path / "r", resume=True)
    (tmp_path / "r.y.tsv.gz").unlink()
    study.scan(tmp_path / "r", resume=True)
    assert not tested["level"]
    assert_same_files(tmp_path, reference)


def test_only_force_discards_a_checkpoint(study, reference, tmp_path):
    interrupt(study, tmp_path / "r", seed=3)
    with pytest.raises(InputError, match=r"`resume=True` .* `force=True`"):
        study.scan(tmp_path / "r")
    (tmp_path / "r.y.checkpoint").write_text("rarescan checkpoint 3\n")
    with pytest.raises(InputError, match="another checkpoint format"):
        study.scan(tmp_path / "r", resume=True)
    assert names(tmp_path) == CHECKPOINTS
    study.scan(tmp_path / "r", force=True)
    assert_same_files(tmp_path, reference)


def test_runs_of_other_traits_share_a_prefix(study, reference, tmp_path):
    held = Checkpoint(tmp_path / "r.level.checkpoint")
    study.scan(tmp_path / "r", trait="y")
    held.close(keep=False)
    study.scan(tmp_path / "r", trait="level")
    assert_same_files(tmp_path, reference)


def test_without_locks_a_second_run_is_noticed(tmp_path, monkeypatch, caplog):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    first, second = (Checkpoint(tmp_path / "r.y.checkpoint") for _ in range(2))
    assert "cannot lock" in caplog.text
    first.start({"seed": 1}), second.start({"seed": 2})
    second.add(1, [b"theirs"], Totals()), first.add(1, [b"ours.."], Totals())
    for checkpoint in (first, second):
        with pytest.raises(OSError, match="damaged"):
            list(checkpoint.pieces())
    first.close(keep=False), second.close(keep=False)


def test_a_fault_late_in_the_genotypes_leaves_nothing(study, tmp_path):
    lines = study.vcf.read_text().splitlines(keepends=True)
    lines[-3] = lines[-3][:200] + "\n"
    (tmp_path / "bad.vcf").write_text("".join(lines))
    with pytest.raises(InputError, match=r"bad\.vcf"):
        study.scan(tmp_path / "r", genotypes=tmp_path / "bad.vcf")
    assert names(tmp_path) == ["bad.vcf"]


@pytest.mark.parametrize("flag", [{"resume": True}, {"shard": "1/2"}, {"scheduler": Path("cluster.json")}])
def test_standard_input_is_refused(study, tmp_path, flag):
    with pytest.raises(InputError, match=f"`{next(iter(flag))}.* standard input"):
        study.scan(tmp_path / "r", genotypes="-", **flag)
    assert not names(tmp_path)
