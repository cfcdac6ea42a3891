"""Each command writes the CPU's tables on the emulated GPU: as usual, on many threads, and short of memory."""

import gc
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from emulator import build, gpu
from emulator.plugin import BUILDS_THE_KERNELS
from emulator.settings import Settings

from rarescan.cli import cli
from rarescan.io.results import read_results
from rarescan.kernels.device import gpu_fault
from rarescan.simulate import simulate_cohort

pytestmark = [pytest.mark.slow_gpu, BUILDS_THE_KERNELS]

VARIANTS = 160
# Each command's words, and the kernels that it must reach.
COMMANDS = {
    "scan": (
        "scan --trait disease,biomarker",
        {"score_calls", "score_missing", "count_cases", "count_windows", "saddlepoint_series", "tails"},
    ),
    "perm": ("scan --trait disease --test perm --max-maf 0.02", {"count", "tails"}),
    "genes": (
        "genes --trait null_disease,biomarker --groups genes.tsv --max-maf 0.02",
        {"score", "count_windows"},
    ),
    "gxe": ("gxe --trait biomarker --exposure smoker --robust", {"products", "meat"}),
}
DATA = ["cohort.bed", "--pheno", "cohort.pheno.tsv", "--covariates", "age,ancestry"]

WITHOUT_SELF_CHECK = """
from numba.cuda.dispatcher import _Kernel

from rarescan.cli import main
from rarescan.kernels.cuda import check

check.self_check = lambda: None  # It would load every kernel before the threads start.
_Kernel.__init__ = None  # A kernel from the cache is not made this way, so any compiling fails.
main()
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The working folder, with a cohort in it. The GPU passes its self-check before any limit is set."""
    folder = tmp_path_factory.mktemp("commands")
    simulate_cohort(
        folder / "cohort",
        samples=1000,
        variants=VARIANTS,
        format="bed",
        prevalence=0.1,
        missing_rate=0.003,
        planted_mac=16,
        biomarker_effect=2.0,
    )
    (folder / "genes.tsv").write_text("".join(f"G{index // 10} v{index + 1}\n" for index in range(VARIANTS)))
    gpu.start(Settings())
    assert gpu_fault() is None
    assert gpu.take_report().faults == []
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield folder


def arguments(command, out, device):
    return [*COMMANDS[command][0].split(), *DATA, "--out", str(out), "--device", device]


def run(words):
    result = CliRunner().invoke(cli, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def tables(out):
    files = sorted(out.parent.glob(f"{out.name}.*.tsv.gz"))
    return pd.concat({path.name.removeprefix(out.name): read_results(path) for path in files})


@pytest.fixture(scope="module", params=COMMANDS)
def command(request, folder):
    run(arguments(request.param, f"cpu-{request.param}", "cpu"))
    return request.param


def assert_cpus_tables(out, command):
    found, expected = tables(out), tables(Path(f"cpu-{command}"))
    p_values = expected.columns.intersection(["p", "p_marginal", "p_joint"])
    assert expected[p_values].notna().any(axis=None)
    for table in (found, expected):
        table[p_values] = np.log(table[p_values])
    # The files keep six digits, and the last may round the other way.
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-9)


def run_on_gpu(command, out, settings):
    """Run a command from empty memory pools, compare its tables, and return the emulator's report.

    Return None if it stops, as it must then, with a plain error about memory.
    """
    import cupy

    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    gpu.start(settings)
    words = [*arguments(command, out, "cuda"), "--threads", "1", "--force"]
    result = CliRunner().invoke(cli, words, catch_exceptions=False)
    report = gpu.take_report()
    assert report.faults == []
    if result.exit_code:
        assert re.match("Error: .* memory", result.stderr.splitlines()[-1])
        return None
    assert_cpus_tables(out, command)
    return report


def test_the_tables_are_the_cpus(command, tmp_path):
    report = run_on_gpu(command, tmp_path / "out", Settings())
    assert set(report.kernels) >= COMMANDS[command][1]
    assert report.totals["default_stream_operations"] == 0


def test_batches_shrink_when_device_memory_runs_out(command, tmp_path):
    """Bisect for a limit at which the null model fits and a whole batch does not."""
    ample = run_on_gpu(command, tmp_path / "out", Settings()).totals
    too_little, enough = 0, ample["peak_device_bytes"]
    for _ in range(8):
        limit = (too_little + enough) // 2
        report = run_on_gpu(command, tmp_path / "out", Settings(device_limit=limit))
        if report is None:
            too_little = limit
        elif report.totals["launches"] == ample["launches"]:
            enough = limit
        else:
            assert report.totals["refused_device_allocations"]
            return
    pytest.fail(f"no batch shrank: {enough} bytes were enough for all, and {too_little} for none")


def test_a_full_device_gives_a_plain_error(command, tmp_path):
    assert run_on_gpu(command, tmp_path / "out", Settings(device_limit=0)) is None


def test_pinned_memory_and_the_order_of_threads_do_not_matter(command, tmp_path):
    report = run_on_gpu(command, tmp_path / "out", Settings(pinned_limit=0, reverse=True))
    assert report.totals["refused_pinned_allocations"]


def test_many_threads_start_from_a_warm_cache(command, tmp_path):
    (tmp_path / "unchecked.py").write_text(WITHOUT_SELF_CHECK)
    words = [*arguments(command, tmp_path / "out", "cuda"), "--threads", "16", "--block-size", "5"]
    emulated = [sys.executable, "-m", "emulator", "--report", tmp_path / "report.json", "unchecked", *words]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(build.SOURCES.parent), str(tmp_path)])}
    result = subprocess.run(emulated, env=environment, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    assert_cpus_tables(tmp_path / "out", command)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["calls"]["cuLibraryLoadData"] >= len(report["kernels"]) > 0


def test_bench_counts_the_same_hits_on_both_devices(cupy, folder):
    run("bench --samples 200 --variants 40 --permutations 20000 --threads 4 --out bench.json")
    devices = json.loads((folder / "bench.json").read_text())["devices"]
    assert devices["cuda"]["name"] == "Emulated GPU"
    assert devices["cuda"]["brute_force"]["hits"] == devices["cpu"]["brute_force"]["hits"] > 0
    report = gpu.take_report()
    assert report.faults == [] and "count_fixed" in report.kernels
