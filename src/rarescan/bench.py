"""Time this node's devices on data made on the spot."""

import logging
import os
import platform
import tempfile
import time
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import rarescan
from rarescan.checks import check_whole
from rarescan.errors import InputError
from rarescan.io.atomic import refuse_overwrite
from rarescan.io.results.sidecar import sidecar_path, write_sidecar
from rarescan.kernels.device import choose_device, gpu_fault, make_kernels, simulating
from rarescan.kernels.variants.draws import BATCH
from rarescan.kernels.variants.synthetic import make_problem
from rarescan.keywords import public
from rarescan.scan import scan_variants
from rarescan.simulate import simulate_cohort
from rarescan.threads import available_threads, map_in_order

logger = logging.getLogger("rarescan")

PAPER_SAMPLES = 1794
"""The size of the study in Correia (2018)."""
_CARRIERS = 5


@dataclass(frozen=True)
class BenchResult:
    """The timings of `run_bench`."""

    record: dict[str, Any]
    """The content of the JSON file."""

    def summary(self) -> str:
        """Return each device's speeds, as text."""
        work = self.record["workload"]
        lines = []
        for name, timed in self.record["devices"].items():
            scan, brute = timed["scan"], timed["brute_force"]
            lines += [
                f"{name}: {timed['name']}, {work['threads']} host threads",
                f"  {scan['variants_per_second']:,.0f} variants/s: default scan of {work['variants']:,} variants "
                f"in {work['samples']:,} samples, from BED, in {scan['seconds']:.2f} s",
                f"  {brute['permutations_per_second']:,.0f} permutations/s: {work['permutations']:,} by brute force "
                f"for one variant of {_CARRIERS} carriers in {PAPER_SAMPLES:,} samples, in {brute['seconds']:.2f} s",
            ]
        lines += [f"{name}: not timed: {reason}" for name, reason in self.record["not_timed"].items()]
        return "\n".join(lines)


@public()
def run_bench(
    *,
    out: str | os.PathLike[str] | None = None,
    device: str = "auto",
    samples: int = 50_000,
    variants: int = 20_000,
    permutations: int = 10**9,
    threads: int | None = None,
    force: bool = False,
) -> BenchResult:
    """Time a scan and a brute-force count, compiling aside, as `rarescan bench` does. See docs/gpu.md.

    Parameters
    ----------
    out
        A JSON file for the figures and the hardware.
    device : {"auto", "cpu", "cuda"}
        "auto" times the CPU, and the GPU if there is one.
    samples, variants
        The size of the scan.
    permutations
        The size of the brute-force count.
    threads
        Number of CPU threads. By default, all available.
    force
        Overwrite existing output files.

    Returns
    -------
    BenchResult
        The figures. `summary()` gives them as text.

    Examples
    --------
    >>> import rarescan
    >>> timings = rarescan.run_bench(device="cpu", samples=2_000, variants=1_000, permutations=10**6)
    >>> speed = timings.record["devices"]["cpu"]["scan"]["variants_per_second"]
    """
    threads = available_threads() if threads is None else threads
    check_whole("--threads", threads, 1, 4096)
    check_whole("--permutations", permutations, 1, 10**12)
    refuse_overwrite([] if out is None else [sidecar_path(out)], force)
    if device == "cuda" and simulating():
        raise InputError("NUMBA_ENABLE_CUDASIM is set, and the simulator's speed says nothing about a GPU's")
    fault = None
    if device == "auto":
        fault = gpu_fault()
        devices = ["cpu"] if fault else ["cpu", "cuda"]
    else:
        devices = [choose_device(device)]

    timed = {}
    with tempfile.TemporaryDirectory() as folder:
        cohort = simulate_cohort(Path(folder, "cohort"), samples=samples, variants=variants, format="bed")
        for name in devices:
            settings: dict[str, Any] = {
                "pheno": cohort.pheno,
                "trait": "disease",
                "covariates": cohort.covariates,
                "out": Path(folder, "scan"),
                "force": True,
                "device": name,
                "threads": threads,
            }
            for _ in range(2):  # The first run compiles, and loads the file into the page cache.
                start = time.perf_counter()
                scan_variants(cohort.genotypes["bed"], **settings)
                seconds = time.perf_counter() - start
            logger.info("%s: counting %s permutations", name, f"{permutations:,}")
            timed[name] = {
                "name": _device_name(name),
                "scan": {"seconds": seconds, "variants_per_second": variants / seconds},
                "brute_force": _brute_force(name, permutations, threads),
            }
    record = {
        "program_version": rarescan.__version__,
        "command": "bench",
        "hardware": {
            "cpu": _device_name("cpu"),
            "logical_cpus": os.cpu_count(),
            "gpu": _device_name("cuda") if "cuda" in timed else None,
            "system": platform.platform(),
        },
        "software": {
            "python": platform.python_version(),
            **{name: version(name) for name in ("numpy", "numba")},
        },
        "workload": {
            "samples": samples,
            "variants": variants,
            "permutations": permutations,
            "threads": threads,
        },
        "devices": timed,
        "not_timed": {"cuda": fault} if fault else {},
    }
    if out is not None:
        write_sidecar(out, record)
    return BenchResult(record)


def _brute_force(device: str, permutations: int, threads: int) -> dict[str, float]:
    """Run the published test: one stratum, and every draw made afresh."""
    problem = make_problem(PAPER_SAMPLES, [_CARRIERS], strata=1)
    kernels = make_kernels(device, problem.model, problem.strata, problem.table)
    kernels.count_fixed(problem.layout, 0, BATCH)
    # A task is whole batches: at most one launch's work, and small enough for each thread to get eight.
    most_draws = min(kernels.fixed_work // _CARRIERS, permutations // (8 * threads))
    step = BATCH * max(1, most_draws // BATCH)

    def count(first: int) -> float:
        return kernels.count_fixed(problem.layout, first, min(first + step, permutations))[0]

    start = time.perf_counter()
    hits = sum(map_in_order(count, range(0, permutations, step), threads))
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "permutations_per_second": permutations / seconds, "hits": hits}


def _device_name(device: str) -> str:
    if device == "cuda":
        from rarescan.kernels.cuda.memory import device_memory

        return device_memory().name
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
