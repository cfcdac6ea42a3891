"""Timing whole processes, and printing the results as Markdown."""

# Only the standard library: a child's peak memory starts from that of its parent.
import os
import platform
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

RARESCAN = Path(sys.executable).with_name("rarescan")

Command = list[object]
Key = TypeVar("Key", bound=Hashable)


class Usage(NamedTuple):
    """What one process took."""

    seconds: float
    cpu_seconds: float
    peak_mib: float


@dataclass(frozen=True)
class Timing:
    """The repeats of one command."""

    runs: Sequence[Usage]

    @property
    def seconds(self) -> list[float]:
        return [each.seconds for each in self.runs]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    @property
    def median_cpu(self) -> float:
        return statistics.median(each.cpu_seconds for each in self.runs)

    @property
    def peak_mib(self) -> float:
        return max(each.peak_mib for each in self.runs)

    def __str__(self) -> str:
        return f"{self.median:.2f} ({min(self.seconds):.2f}-{max(self.seconds):.2f})"


def measure(
    commands: Mapping[Key, Command], repeats: int, warm_ups: Iterable[Command] | None = None
) -> dict[Key, Timing]:
    """Run the commands in turn, round after round, so that drift in the machine reaches all alike.

    The `warm_ups`, by default one more round, fill the JIT and file caches first and are not counted.
    """
    log("warming up")
    for command in commands.values() if warm_ups is None else warm_ups:
        run(command)
    rounds = []
    for number in range(1, repeats + 1):
        log(f"round {number} of {repeats}")
        rounds.append({key: run(command) for key, command in commands.items()})
    return {key: Timing([runs[key] for runs in rounds]) for key in commands}


def run(command: Command) -> Usage:
    """Run a process to its end. Stop the benchmark if it fails."""
    words = [str(word) for word in command]
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        start = time.perf_counter()
        process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            sys.exit(f"{shlex.join(words)} failed:\n{output.read()[-2000:]}")
    peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Usage(seconds, usage.ru_utime + usage.ru_stime, peak_mib)


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"## {title}\n")
    for cells in (columns, ["---"] + ["---:"] * (len(columns) - 1), *rows):
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{next(models, platform.machine())}, {os.cpu_count()} CPUs, {memory:.0f} GiB, {platform.system()}"


def version(*program: object) -> str:
    output = subprocess.run([*map(str, program), "--version"], capture_output=True, text=True).stdout
    return output.strip().partition("\n")[0]


def log(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
