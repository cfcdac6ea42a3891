"""Time whole `rarescan scan` processes against `bgzip -t` and other tools, and print Markdown tables.

Sections:
  formats   VCF, BCF and BED, against the yardstick
  missing   the same with 1% of calls missing
  tools     plink2 and REGENIE, where they are on PATH
  samples   time and peak memory at a quarter, a half and twice the samples
  variants  time and peak memory at a tenth and ten times the variants

At full size the inputs take about 21 GB. They are made on first use and kept in --work; empty that folder
after changing the simulator.
"""

# Only the standard library: a child's peak memory starts from that of its parent.
import argparse
import os
import platform
import shutil
import statistics
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.timing import RARESCAN, Command, Timing, hardware, log, measure, print_table, run, version

SUFFIXES = {"vcf": ".vcf.gz", "bcf": ".bcf", "bed": ".bed"}
TEXT_COVARIATES = "sex,ancestry,smoker"
NUMERIC_COVARIATES = "age,bmi,pc1,pc2,pc3,pc4,pc5"
COVARIATES = f"{TEXT_COVARIATES},{NUMERIC_COVARIATES}"
GLM_SLICE = 500


@dataclass(frozen=True)
class Workload:
    """A simulated cohort, whose files are made when first asked for."""

    work: Path
    samples: int
    variants: int
    missing_rate: float = 0

    def path(self, suffix: str) -> Path:
        missing = f"-missing{self.missing_rate}" if self.missing_rate else ""
        return self.work / f"{self.samples}x{self.variants}{missing}{suffix}"

    def simulated(self, format: str) -> Path:
        """Return the genotypes as the simulator writes them."""
        path = self.path(SUFFIXES[format])
        if not path.exists():
            log(f"simulating {path}")
            size = ["--samples", self.samples, "--variants", self.variants]
            options = ["--missing-rate", self.missing_rate, "--format", format, "--seed", 0, "--force"]
            run([RARESCAN, "simulate", *size, *options, "--out", self.path("")])
        return path

    def recompressed(self, format: str) -> Path:
        """Return the genotypes as htslib compresses them, which is what users have."""
        if format == "bed":
            return self.simulated(format)
        path = self.path(f".bgzip{SUFFIXES[format]}")
        if not path.exists():
            source, part = self.simulated(format), path.with_suffix(".part")
            log(f"recompressing {source}")
            pipeline = 'bgzip -dc < "$0" | bgzip -@"$2" > "$1"'
            run(["bash", "-o", "pipefail", "-c", pipeline, source, part, os.cpu_count() or 1])
            part.replace(path)
        return path


@dataclass(frozen=True)
class Bench:
    """The sections, and what they share."""

    base: Workload
    threads: int
    repeats: int
    scratch: Path

    def formats(self) -> None:
        self.compare_formats("Formats", self.base)

    def missing(self) -> None:
        base = self.base
        self.compare_formats("1% of calls missing", Workload(base.work, base.samples, base.variants, 0.01))

    def samples(self) -> None:
        sizes = [(round(self.base.samples * factor), self.base.variants) for factor in (0.25, 0.5, 1, 2)]
        self.compare_sizes("Scaling in samples", sizes)

    def variants(self) -> None:
        sizes = [(self.base.samples, round(self.base.variants * factor)) for factor in (0.1, 1, 10)]
        self.compare_sizes("Scaling in variants", sizes)

    def tools(self) -> None:
        vcf, bed = self.base.recompressed("vcf"), self.base.simulated("bed")
        commands = self.yardstick(self.base)
        commands["rarescan, VCF"] = self.scan(self.base, vcf)
        commands["rarescan, BED"] = self.scan(self.base, bed)
        common = ["--threads", self.threads, "--out", self.scratch / "tool"]
        count = min(GLM_SLICE, self.base.variants)
        glm = {size: f"plink2 `--glm`, BED, {size} of the variants" for size in (1, count)}
        if shutil.which("plink2"):
            commands["plink2, VCF import only"] = ["plink2", "--vcf", vcf, "--make-pgen", *common]
            commands |= {name: [*self.plink_glm(size), *common] for size, name in glm.items()}
        if shutil.which("regenie"):
            commands["REGENIE `--spa`, BED"] = [*self.regenie(), *common]
        timings = measure(commands, self.repeats)
        print_ratios("Other tools", timings)
        if shutil.which("plink2"):
            start_up = timings[glm[1]].median
            whole = start_up + (timings[glm[count]].median - start_up) * self.base.variants / (count - 1)
            print(f"At that rate, plink2 `--glm` would take {whole:,.0f} s for every variant.\n")
        for tool in ("plink2", "regenie"):
            print(f"- {tool}: {version(tool) if shutil.which(tool) else 'not on PATH, so not timed'}")
        print()

    def compare_formats(self, title: str, workload: Workload) -> None:
        commands = self.yardstick(workload)
        for format in SUFFIXES:
            commands[f"rarescan, {format.upper()}"] = self.scan(workload, workload.recompressed(format))
        print_ratios(title, measure(commands, self.repeats))

    def compare_sizes(self, title: str, sizes: list[tuple[int, int]]) -> None:
        # No ratio to the yardstick is taken here, so these VCFs are spared the slow recompression.
        commands = {}
        for format in ("vcf", "bed"):
            for size in sizes:
                workload = Workload(self.base.work, *size)
                commands[format, *size] = self.scan(workload, workload.simulated(format))
        timings = measure(commands, self.repeats)
        rows = []
        for (format, samples, variants), timing in timings.items():
            relative = timing.median / timings[format, self.base.samples, self.base.variants].median
            size_cells = [format.upper(), f"{samples:,}", f"{variants:,}"]
            rows.append([*size_cells, str(timing), f"{relative:.2f}", f"{timing.peak_mib:,.0f}"])
        print_table(title, ["Input", "Samples", "Variants", "Seconds", "Relative time", "Peak MiB"], rows)

    def yardstick(self, workload: Workload) -> dict[str, Command]:
        options = [f"-@{self.threads}", "-t"]
        return {f"`bgzip {' '.join(options)}`, VCF": ["bgzip", *options, workload.recompressed("vcf")]}

    def scan(self, workload: Workload, genotypes: Path) -> Command:
        model = ["--pheno", workload.path(".pheno.tsv"), "--trait", "disease", "--covariates", COVARIATES]
        output = ["--out", self.scratch / "scan", "--force"]
        return [RARESCAN, "scan", genotypes, *model, "--threads", self.threads, *output]

    def plink_glm(self, variants: int) -> Command:
        ids = self.scratch / f"first-{variants}.txt"
        ids.write_text("".join(f"v{number + 1}\n" for number in range(variants)))
        pheno = self.base.path(".pheno.tsv")
        return [
            *("plink2", "--bfile", self.base.path(""), "--extract", ids),
            *("--pheno", pheno, "--pheno-name", "disease", "--1"),
            *("--covar", pheno, "--covar-name", COVARIATES, "--covar-variance-standardize"),
            *("--glm", "hide-covar", "firth-fallback"),
        ]

    def regenie(self) -> Command:
        pheno = self.base.path(".pheno.tsv")
        return [
            *("regenie", "--step", 2, "--bed", self.base.path(""), "--bsize", 400),
            *("--phenoFile", pheno, "--phenoCol", "disease"),
            *("--covarFile", pheno, "--covarColList", NUMERIC_COVARIATES, "--catCovarList", TEXT_COVARIATES),
            *("--bt", "--spa", "--ignore-pred", "--minMAC", 0.5),
        ]


def print_ratios(title: str, timings: dict[str, Timing]) -> None:
    """Print each time with its ratio to the first command's time in the same round."""
    yardstick = next(iter(timings.values()))
    rows = []
    for name, timing in timings.items():
        ratio = statistics.median(a / b for a, b in zip(timing.seconds, yardstick.seconds, strict=True))
        rows.append([name, str(timing), f"{ratio:.2f}", f"{timing.peak_mib:,.0f}"])
    print_table(title, ["Command", "Seconds", "Ratio to yardstick", "Peak MiB"], rows)


SECTIONS = {
    section.__name__: section
    for section in (Bench.formats, Bench.missing, Bench.tools, Bench.samples, Bench.variants)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS, help="default: all")
    parser.add_argument(
        "--work", type=Path, default=Path(__file__).parents[2] / "work", help="default: benchmarks/work"
    )
    for name, default in {"samples": 50_000, "variants": 100_000, "threads": 2, "repeats": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    options = parser.parse_args()
    if min(options.threads, options.repeats) < 1:
        parser.error("--threads and --repeats must be at least 1")
    if not RARESCAN.exists():
        parser.error("run this with the Python that has rarescan installed, such as .venv/bin/python")
    if not shutil.which("bgzip"):
        parser.error("the yardstick, bgzip, is not on PATH; Debian has it in the package tabix")

    options.work.mkdir(parents=True, exist_ok=True)
    print(f"- Hardware: {hardware()}")
    print(f"- Software: {version(RARESCAN)}; Python {platform.python_version()}; {version('bgzip')}")
    print(f"- Workload: {options.samples:,} samples, {options.variants:,} variants, ten covariates, 4% cases")
    print(f"- Seconds: whole process, {options.threads} threads, median (range) of {options.repeats} runs\n")
    with tempfile.TemporaryDirectory(dir=options.work) as scratch:
        base = Workload(options.work, options.samples, options.variants)
        bench = Bench(base, options.threads, options.repeats, Path(scratch))
        for section in options.sections:
            SECTIONS[section](bench)


if __name__ == "__main__":
    main()
