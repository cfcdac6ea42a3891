"""Time whole `rarescan genes` processes against `rarescan scan` on the workload of speed.py, from BED.

The genes are runs of consecutive variants. Exits with 1 if a target is missed. Targets are judged by CPU
time, which other work on the machine disturbs less.
"""

# Only the standard library: a child's peak memory starts from that of its parent.
import argparse
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.scan.variants.speed import COVARIATES, Workload
from benchmarks.timing import RARESCAN, print_table


def measure(command):
    """Return CPU seconds, wall seconds and peak MiB."""
    words = [str(word) for word in command]
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(words, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            sys.exit(f"{shlex.join(words)} failed:\n{output.read()[-2000:]}")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return usage.ru_utime + usage.ru_stime, time.perf_counter() - start, peak


def write_groups(path, variants, size):
    path.write_text("".join(f"gene{index // size}\t{name}\n" for index, name in enumerate(variants)))
    return path


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="folder that keeps the simulated cohort")
    parser.add_argument("--samples", type=int, default=50_000)
    parser.add_argument("--variants", type=int, default=100_000)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    workload = Workload(arguments.work, arguments.samples, arguments.variants)
    bed = workload.simulated("bed")
    variants = [line.split()[1] for line in bed.with_suffix(".bim").read_text().splitlines()]
    with tempfile.TemporaryDirectory() as folder:
        shared = [
            bed,
            "--pheno",
            workload.path(".pheno.tsv"),
            "--trait",
            "disease",
            "--covariates",
            COVARIATES,
        ]
        shared += ["--threads", arguments.threads, "--device", "cpu", "--force", "--out", Path(folder, "out")]
        genes = [RARESCAN, "genes", *shared, "--groups"]
        large = [*genes, write_groups(Path(folder, "large"), variants[:10_000], 10_000)]
        commands = {
            "`scan`": [RARESCAN, "scan", *shared],
            "Genes of 50 variants": [*genes, write_groups(Path(folder, "small"), variants, 50)],
            "One gene of 10,000": large,
            "The same, `--collapse-mac 0 --max-maf 0.5`": [*large, "--collapse-mac", 0, "--max-maf", 0.5],
        }
        runs = [[measure(command) for command in commands.values()] for _ in range(arguments.repeats)]
    medians = [list(map(statistics.median, zip(*own, strict=True))) for own in zip(*runs, strict=True)]
    rows = [
        [name, f"{cpu:.1f}", f"{cpu / medians[0][0]:.2f}", f"{wall:.1f}", f"{peak:,.0f}"]
        for name, (cpu, wall, peak) in zip(commands, medians, strict=True)
    ]
    print_table("Gene tests", ["Command", "CPU seconds", "Ratio to scan", "Wall seconds", "Peak MiB"], rows)
    sys.exit(
        medians[1][0] > 4 * medians[0][0] or any(cpu > 60 or peak > 2048 for cpu, _, peak in medians[2:])
    )


if __name__ == "__main__":
    main()
