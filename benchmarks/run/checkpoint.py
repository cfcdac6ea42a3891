"""Measure what checkpoints cost a scan of the speed benchmark's workload, and print a Markdown table.

The cost is smaller than the difference between two runs, so it is timed inside each run: the fingerprint,
every append, and writing the result from the checkpoint. A run without checkpoints would also write its
result, and the appends overlap with the tests, so the share is an upper bound.
"""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.scan.variants.speed import SUFFIXES, Bench, Workload
from benchmarks.timing import hardware, print_table


def timed_scan(arguments: list[str]) -> None:
    """Run the command in this process, and print the seconds spent on checkpoints."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from rarescan.cli import main
    from rarescan.run.fingerprint import StudyFingerprint
    from rarescan.run.outputs import Output
    from rarescan.run.streaming.checkpoint import Checkpoint

    spent = {"wall": 0.0, "cpu": 0.0}

    def timed(function):
        @functools.wraps(function)
        def wrapper(*args, **keywords):
            wall, cpu = time.perf_counter(), time.thread_time()
            try:
                return function(*args, **keywords)
            finally:
                spent["wall"] += time.perf_counter() - wall
                spent["cpu"] += time.thread_time() - cpu

        return wrapper

    for owner, methods in {
        StudyFingerprint: ["__init__", "of_trait"],
        Checkpoint: ["add"],
        Output: ["__enter__", "refuse_overwrite", "begin", "publish", "__exit__"],
    }.items():
        for name in methods:
            setattr(owner, name, timed(getattr(owner, name)))
    try:
        main(arguments)
    finally:
        print(json.dumps({**spent, "process_cpu": time.process_time()}))


def measure(arguments: list[object]) -> tuple[float, float, float, float]:
    start = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-m", __spec__.name, *map(str, arguments)], capture_output=True, text=True
    )
    seconds = time.perf_counter() - start
    if run.returncode:
        sys.exit(run.stderr)
    spent = json.loads(run.stdout.splitlines()[-1])
    return seconds, spent["wall"], 100 * spent["wall"] / seconds, 100 * spent["cpu"] / spent["process_cpu"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--inputs", nargs="+", choices=SUFFIXES, default=["bed", "vcf"])
    parser.add_argument("--formats", nargs="+", default=["tsv"], help="of the results; default: tsv")
    parser.add_argument("--work", type=Path, default=Path(__file__).parents[1] / "work")
    for name, default in {"samples": 50_000, "variants": 100_000, "threads": 2, "repeats": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    workload, rows = Workload(options.work, options.samples, options.variants), []
    with tempfile.TemporaryDirectory(dir=options.work) as scratch:
        bench = Bench(workload, options.threads, options.repeats, Path(scratch))
        for genotypes in options.inputs:
            for form in options.formats:
                arguments = [*bench.scan(workload, workload.recompressed(genotypes))[1:], "--format", form]
                # The first run warms the JIT and file caches.
                runs = [measure(arguments) for _ in range(options.repeats + 1)][1:]
                medians = map(statistics.median, zip(*runs, strict=True))
                rows.append([f"{genotypes.upper()} to {form}", *(f"{value:.2f}" for value in medians)])
    print(f"- Hardware: {hardware()}\n- {options.threads} threads, median of {options.repeats} runs\n")
    columns = ["Scan", "Seconds", "Checkpoint seconds", "% of wall time", "% of CPU time"]
    print_table("Cost of checkpoints", columns, rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["scan"]:
        timed_scan(sys.argv[1:])
    else:
        main()
