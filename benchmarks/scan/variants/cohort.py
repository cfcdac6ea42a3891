"""Time whole `rarescan scan` processes on cohorts, beside release 0.2.0, and print Markdown tables.

Jobs:
  twenty    ten binary and ten quantitative traits, all rows written
  hundred   100 traits with --max-p 1e-4; a trait's time is set against that in 0.2.0's run of twenty
  one       one binary trait, and one quantitative trait
  large     one binary trait, at ten times the samples and a tenth of the variants
  dosages   one binary trait, on common dosages from BGEN
  clean     the workload of speed.py from VCF and BED; it needs bgzip on PATH
  memory    the peak of `hundred` at a tenth of the variants and at all, without 0.2.0
  tools     REGENIE and PLINK 2's t test, where they are on PATH, beside this version

The inputs take about 2 GB at full size. They are made on first use and kept in --work, with the release.
"""

# Only the standard library: a child's peak memory starts from that of its parent.
import argparse
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from benchmarks.scan.variants.speed import COVARIATES, NUMERIC_COVARIATES, TEXT_COVARIATES, Workload
from benchmarks.timing import Command, Timing, hardware, log, measure, print_table, run, version

CHECKOUT = Path(__file__).parents[3]
RELEASE_COMMIT = "e7cb026"
"""Release 0.2.0."""
JOBS = ("twenty", "hundred", "one", "large", "dosages", "clean", "memory", "tools")
DOSAGE_SHARE = 0.03
"""The dosage workload has this share of the cohort's number of variants."""

CURRENT, RELEASE, REGENIE, PLINK = "rarescan", "0.2.0", "REGENIE", "PLINK 2"
BINARY = tuple(f"b{number}" for number in range(50))
QUANTITATIVE = tuple(f"q{number}" for number in range(50))


@dataclass(frozen=True)
class Scan:
    """One process to time. Jobs that name the same one share its runs."""

    genotypes: Path
    pheno: Path
    traits: tuple[str, ...]
    max_p: float | None = None
    program: str = CURRENT


class Comparison(NamedTuple):
    title: str
    ours: Scan
    theirs: Scan


@dataclass(frozen=True)
class Inputs:
    """The workloads, whose files are made when first asked for."""

    work: Path
    samples: int
    variants: int

    def cohort(self, traits: Sequence[str], *, variants: int | None = None) -> Scan:
        return self._scan("cohort", self.samples, variants or self.variants, 100, traits)

    def large(self) -> Scan:
        return self._scan("cohort", 10 * self.samples, self.variants // 10, 2, BINARY[:1])

    def dosages(self) -> Scan:
        return self._scan("dosages", self.samples, round(DOSAGE_SHARE * self.variants), 2, BINARY[:1])

    def clean(self, format: str) -> Scan:
        workload = Workload(self.work, self.samples, self.variants)
        return Scan(workload.recompressed(format), workload.path(".pheno.tsv"), ("disease",))

    def _scan(self, kind: str, samples: int, variants: int, columns: int, traits: Sequence[str]) -> Scan:
        name = f"{kind}-{samples}x{variants}-{columns}"
        genotypes = self.work / f"{name}{'.pgen' if kind == 'cohort' else '.bgen'}"
        if not genotypes.exists():
            log(f"simulating {genotypes}")
            with tempfile.TemporaryDirectory(dir=self.work) as folder:
                program = [sys.executable, "-m", "benchmarks.scan.variants.workloads"]
                run([*program, kind, Path(folder, name), samples, variants, columns])
                # The genotypes go last, so that an interrupted run leaves no workload that looks whole.
                for path in sorted(Path(folder).iterdir(), key=lambda path: path.name == genotypes.name):
                    path.replace(self.work / path.name)
        return Scan(genotypes, self._table(name, traits), tuple(traits))

    def _table(self, name: str, traits: Sequence[str]) -> Path:
        """Return a table without the other traits, so that no program is timed on skipping them."""
        path = self.work / f"{name}.{traits[0]}-{traits[-1]}.tsv"
        if not path.exists():
            wanted, part = {"FID", "IID", *COVARIATES.split(","), *traits}, path.with_suffix(".part")
            with (self.work / f"{name}.pheno.tsv").open() as whole, part.open("w") as table:
                kept = [index for index, column in enumerate(whole.readline().split()) if column in wanted]
                whole.seek(0)
                for cells in map(str.split, whole):
                    print(*(cells[index] for index in kept), sep="\t", file=table)
            part.replace(path)
        return path


def hundred_traits(inputs: Inputs, variants: int | None = None) -> Scan:
    return replace(inputs.cohort(BINARY + QUANTITATIVE, variants=variants), max_p=1e-4)


def against_release(inputs: Inputs, jobs: Sequence[str]) -> Iterator[Comparison]:
    def compare(title: str, scan: Scan) -> Comparison:
        return Comparison(title, scan, replace(scan, program=RELEASE))

    if "twenty" in jobs or "hundred" in jobs:
        scan = inputs.cohort(BINARY[:10] + QUANTITATIVE[:10])
        twenty = compare("Ten binary and ten quantitative traits, all rows", scan)
        if "twenty" in jobs:
            yield twenty
        if "hundred" in jobs:
            title = "100 traits with `--max-p 1e-4`, against 0.2.0's twenty"
            yield Comparison(title, hundred_traits(inputs), twenty.theirs)
    if "one" in jobs:
        yield compare("One binary trait", inputs.cohort(BINARY[:1]))
        yield compare("One quantitative trait", inputs.cohort(QUANTITATIVE[:1]))
    if "large" in jobs:
        yield compare(f"One binary trait, {10 * inputs.samples:,} samples", inputs.large())
    if "dosages" in jobs:
        yield compare("Common dosages from BGEN", inputs.dosages())
    if "clean" in jobs:
        for format in ("vcf", "bed"):
            yield compare(f"Clean workload, {format.upper()}", inputs.clean(format))


def against_tools(inputs: Inputs, tools: Sequence[str]) -> Iterator[Comparison]:
    """Neither tool takes both kinds of traits in one fast run. PLINK has no quick test for binary ones."""
    for tool in tools:
        scans = {"Ten quantitative traits": inputs.cohort(QUANTITATIVE[:10])}
        if tool == REGENIE:
            scans["Ten binary traits"] = inputs.cohort(BINARY[:10])
            scans["Common dosages from BGEN"] = inputs.dosages()
        for title, scan in scans.items():
            yield Comparison(f"{title}, {tool}", scan, replace(scan, program=tool))


def find_tools() -> list[str]:
    """Return the other tools that can be timed, and say what became of each."""
    usable = []
    for tool, program in {REGENIE: "regenie", PLINK: "plink2"}.items():
        if not shutil.which(program):
            print(f"- {tool}: not on PATH, so not timed")
        elif tool == PLINK and b"qt-residualize" not in _glm_help():
            print(f"- {tool}: {version(program)} is too old for `--glm qt-residualize`, so not timed")
        else:
            print(f"- {tool}: {version(program)}")
            usable.append(tool)
    return usable


def _glm_help() -> bytes:
    return subprocess.run(["plink2", "--help", "glm"], capture_output=True).stdout


def unpack_release(work: Path) -> Path:
    folder = work / f"rarescan-{RELEASE_COMMIT}"
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=work) as scratch:
            archive = Path(scratch, "release.tar")
            run(["git", "-C", CHECKOUT, "archive", "--output", archive, RELEASE_COMMIT, "src"])
            shutil.unpack_archive(archive, scratch)
            Path(scratch, "src").replace(folder)
    return folder


def from_source(folder: Path) -> Command:
    """Compile the bytecode of the package in a folder, as an install would, and return its command."""
    run([sys.executable, "-m", "compileall", "-q", folder / "rarescan"])
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-m", "rarescan"]


@dataclass(frozen=True)
class Commands:
    versions: dict[str, Command]
    """How to start each version of rarescan. Both use this Python and its libraries."""
    threads: int
    scratch: Path

    def of(self, scan: Scan) -> Command:
        common = ["--threads", self.threads, "--out", self.scratch / "out"]
        if scan.program == REGENIE:
            return [*regenie(scan), *common]
        if scan.program == PLINK:
            return [*plink(scan), *common]
        model = ["--pheno", scan.pheno, "--trait", ",".join(scan.traits), "--covariates", COVARIATES]
        if scan.max_p:
            model += ["--max-p", scan.max_p]
        return [*self.versions[scan.program], "scan", scan.genotypes, *model, *common, "--force"]

    def warm_ups(self, scans: Sequence[Scan]) -> Iterator[Command]:
        """Compile the kernels and fill the file cache. 0.2.0 is slow, and one trait of each kind does that."""
        for scan in scans:
            if scan.program == CURRENT:
                yield self.of(scan)
            elif scan.program == RELEASE:
                yield self.of(replace(scan, traits=tuple(dict.fromkeys((scan.traits[0], scan.traits[-1])))))


def regenie(scan: Scan) -> Command:
    genotypes: Command = ["--pgen", scan.genotypes.with_suffix("")]
    if scan.genotypes.suffix == ".bgen":
        genotypes = [
            "--bgen",
            scan.genotypes,
            "--sample",
            scan.genotypes.with_suffix(".sample"),
            "--ref-first",
        ]
    return [
        *("regenie", "--step", 2, *genotypes, "--bsize", 400, "--ignore-pred", "--minMAC", 0.5),
        *("--phenoFile", scan.pheno, "--phenoColList", ",".join(scan.traits)),
        *("--covarFile", scan.pheno, "--covarColList", NUMERIC_COVARIATES, "--catCovarList", TEXT_COVARIATES),
        *(("--bt", "--spa") if scan.traits[0] in BINARY else ("--qt",)),
    ]


def plink(scan: Scan) -> Command:
    return [
        *("plink2", "--pfile", scan.genotypes.with_suffix("")),
        *("--pheno", scan.pheno, "--pheno-name", ",".join(scan.traits)),
        *("--covar", scan.pheno, "--covar-name", COVARIATES, "--covar-variance-standardize"),
        *("--glm", "hide-covar", "qt-residualize"),
    ]


def print_comparisons(other: str, comparisons: Sequence[Comparison], timings: dict[Scan, Timing]) -> None:
    """A ratio is of the seconds for each trait, taken within each round, and then its median."""
    rows = []
    for title, ours, theirs in comparisons:
        rounds = list(zip(timings[ours].runs, timings[theirs].runs, strict=True))
        for_each_trait = len(ours.traits) / len(theirs.traits)
        wall = statistics.median(their.seconds / our.seconds for our, their in rounds) * for_each_trait
        cpu = statistics.median(their.cpu_seconds / our.cpu_seconds for our, their in rounds) * for_each_trait
        rows.append([title, f"{wall:.1f}", f"{cpu:.1f}", *cells(timings[ours]), *cells(timings[theirs])])
    own = ["Seconds", "CPU seconds", "Peak MiB"]
    columns = ["Job", "Times faster a trait", "In CPU time", *own, *(f"{name}, {other}" for name in own)]
    print_table(f"Beside {other}", columns, rows)


def cells(timing: Timing) -> list[str]:
    return [str(timing), f"{timing.median_cpu:.2f}", f"{timing.peak_mib:,.0f}"]


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS, help="default: all")
    parser.add_argument(
        "--work", type=Path, default=CHECKOUT / "benchmarks/work", help="default: benchmarks/work"
    )
    parser.add_argument(
        "--baseline", type=Path, help=f"a source folder of 0.2.0; default: commit {RELEASE_COMMIT}, from git"
    )
    for name, default in {"samples": 50_000, "variants": 100_000, "threads": 2, "repeats": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    options = parser.parse_args()
    if min(options.threads, options.repeats) < 1:
        parser.error("--threads and --repeats must be at least 1")
    if options.samples < 1000 or options.variants < 100:
        parser.error("the workloads need at least 1,000 samples and 100 variants")
    if "clean" in options.jobs and not shutil.which("bgzip"):
        parser.error("the job clean needs bgzip on PATH; Debian has it in the package tabix")
    if given := options.baseline:
        homes = [folder for folder in (given / "src", given) if (folder / "rarescan/__main__.py").exists()]
        if not homes:
            parser.error(f"--baseline: {given} holds neither rarescan nor src/rarescan")
        options.baseline = homes[0].resolve()
    options.work = options.work.resolve()
    return options


def main() -> None:
    options = parse_options()
    options.work.mkdir(parents=True, exist_ok=True)
    inputs, versions = Inputs(options.work, options.samples, options.variants), {}
    versions[CURRENT] = from_source(CHECKOUT / "src")
    print(f"- Hardware: {hardware()}")
    print(f"- Software: {version(*versions[CURRENT])}; Python {platform.python_version()}")
    print(f"- Workload: {options.samples:,} samples, {options.variants:,} variants, ten covariates")
    print(f"- Seconds: whole process, {options.threads} threads, median (range) of {options.repeats} runs")
    tables = {RELEASE: list(against_release(inputs, options.jobs))}
    if tables[RELEASE]:
        versions[RELEASE] = from_source(options.baseline or unpack_release(options.work))
        print(f"- Baseline: {version(*versions[RELEASE])}")
    if "tools" in options.jobs:
        tables["the other tool"] = list(against_tools(inputs, find_tools()))
    print(flush=True)

    sizes = (options.variants // 10, options.variants) if "memory" in options.jobs else ()
    by_size = {size: hundred_traits(inputs, size) for size in sizes}
    compared = [scan for table in tables.values() for each in table for scan in (each.ours, each.theirs)]
    if not (scans := list(dict.fromkeys([*compared, *by_size.values()]))):
        return
    with tempfile.TemporaryDirectory(dir=options.work) as scratch:
        commands = Commands(versions, options.threads, Path(scratch))
        timings = measure(
            {scan: commands.of(scan) for scan in scans}, options.repeats, commands.warm_ups(scans)
        )
    for other, comparisons in tables.items():
        if comparisons:
            print_comparisons(other, comparisons, timings)
    if by_size:
        rows = [[f"{size:,}", *cells(timings[scan])] for size, scan in by_size.items()]
        print_table(
            "Memory, 100 traits with `--max-p 1e-4`", ["Variants", "Seconds", "CPU seconds", "Peak MiB"], rows
        )


if __name__ == "__main__":
    main()
