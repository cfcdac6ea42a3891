import json

import pytest
from click.testing import CliRunner

from rarescan.bench import run_bench
from rarescan.cli import cli


def test_bench_reports_only_what_it_ran(tmp_path, monkeypatch):
    monkeypatch.setattr("rarescan.bench.gpu_fault", lambda: "no GPU today")
    size = ["--samples", "1000", "--variants", "50", "--permutations", "1e5", "--threads", "3"]
    run = CliRunner().invoke(cli, ["bench", "--out", str(tmp_path / "node.json"), *size])
    assert run.exit_code == 0, run.output
    assert "variants/s" in run.stdout and "permutations/s" in run.stdout
    assert "cuda: not timed: no GPU today" in run.stdout
    record = json.loads((tmp_path / "node.json").read_text())
    assert (
        list(record["devices"]) == ["cpu"] and record["hardware"]["gpu"] is None and record["hardware"]["cpu"]
    )
    brute = record["devices"]["cpu"]["brute_force"]
    assert brute["permutations_per_second"] * brute["seconds"] == pytest.approx(1e5)
    # However the draws are divided among threads, they are the same draws.
    alone = run_bench(device="cpu", samples=1000, variants=50, permutations=100_000, threads=1)
    assert 0 < alone.record["devices"]["cpu"]["brute_force"]["hits"] == brute["hits"] < 100_000
