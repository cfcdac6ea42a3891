"""Time whole `rarescan gxe` processes, with plink2 `--glm interaction` as the peer, and print a Markdown table.

Genotypes are BED, with minor allele frequencies spread evenly from 1% to 50%. There are ten covariates besides
the exposure, and in the retrospective fits all ten model allele frequency. The time for a variant is the
difference between a long and a short file, so it leaves out start-up.
"""

import argparse
import resource
import shutil
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import RARESCAN, Command, hardware, print_table, run, version

COVARIATES = ",".join(f"c{number}" for number in range(10))
SHORT = 20


def simulate(folder: Path, samples: int, lengths: list[int]) -> None:
    """Write traits.tsv, and N.bed with the first N variants for each length."""
    rng, names = np.random.default_rng(0), [f"s{number}" for number in range(samples)]
    table = pd.DataFrame(rng.normal(size=(samples, 11)), columns=["e", *COVARIATES.split(",")])
    signal = 0.3 * table.e + 0.2 * table.c0
    table["level"] = signal + rng.normal(size=samples)
    table["disease"] = 1 + (rng.logistic(size=samples) < signal)
    table.insert(0, "IID", names)
    table.insert(0, "FID", names)
    table.to_csv(folder / "traits.tsv", sep="\t", index=False, float_format="%.4f")

    rows, bits = [], np.array([3, 2, 0], np.uint8)
    for frequency in rng.uniform(0.01, 0.5, max(lengths)):
        alleles = rng.integers(0, 2**16, (2, -(-samples // 4) * 4), np.uint16) < frequency * 2**16
        calls = bits[alleles.sum(axis=0, dtype=np.uint8)]
        calls[samples:] = 0
        rows.append((calls[::4] | calls[1::4] << 2 | calls[2::4] << 4 | calls[3::4] << 6).tobytes())
    for length in lengths:
        (folder / f"{length}.bed").write_bytes(b"\x6c\x1b\x01" + b"".join(rows[:length]))
        (folder / f"{length}.bim").write_text("".join(f"1\tv{i}\t0\t{i + 1}\tG\tA\n" for i in range(length)))
        (folder / f"{length}.fam").write_text("".join(f"{name} {name} 0 0 0 -9\n" for name in names))


def timed(command: Command) -> np.ndarray:
    """Return wall-clock and CPU seconds."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds = run(command).seconds
    return np.array([seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before])


def measure(command: Callable[[int], Command], length: int, repeats: int) -> list[str]:
    run(command(SHORT))
    rounds = [(timed(command(length)) - timed(command(SHORT))) / (length - SHORT) for _ in range(repeats)]
    return [f"{length:,}", *(f"{1000 * statistics.median(each):.2f}" for each in zip(*rounds, strict=True))]


def compare(
    folder: Path, trait: str, samples: int, variants: int, options: argparse.Namespace
) -> list[list[str]]:
    folder.mkdir()
    # The peer, and the full binary fits, are too slow to need every variant.
    fewer = max(variants // 8, 2 * SHORT)
    simulate(folder, samples, [SHORT, fewer, variants])
    shared = ["--pheno", folder / "traits.tsv", "--threads", options.threads, "--out", folder / "out"]

    def rarescan(*flags: str) -> Callable[[int], Command]:
        model = [
            "--trait",
            trait,
            "--exposure",
            "e",
            "--covariates",
            COVARIATES,
            "--device",
            "cpu",
            "--force",
        ]
        return lambda length: [RARESCAN, "gxe", folder / f"{length}.bed", *shared, *model, *flags]

    def plink(length: int) -> Command:
        model = ["--pheno-name", trait, "--covar", folder / "traits.tsv", "--covar-name", f"e,{COVARIATES}"]
        # Parameters are the genotype, eleven covariates, then the products; the exposure's comes first.
        return [
            "plink2",
            "--bfile",
            folder / str(length),
            *shared,
            *model,
            "--glm",
            "interaction",
            "--parameters",
            "1-13",
        ]

    commands = {"`--robust`": (rarescan("--robust"), variants)}
    if trait == "disease":
        commands = {"all fits": (rarescan(), fewer), "`--score-only`": (rarescan("--score-only"), variants)}
    if shutil.which("plink2"):
        commands["plink2, model-based errors"] = (plink, fewer)
    kind = "binary" if trait == "disease" else "quantitative"
    return [[name, kind, f"{samples:,}", *measure(*each, options.repeats)] for name, each in commands.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    defaults = {"samples": 50_000, "binary-samples": 5_000, "variants": 8_000, "threads": 2, "repeats": 3}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    options = parser.parse_args()
    if options.variants < 2 * SHORT:
        parser.error(f"--variants must be at least {2 * SHORT}")
    with tempfile.TemporaryDirectory() as work:
        rows = compare(Path(work, "quantitative"), "level", options.samples, options.variants, options)
        rows += compare(Path(work, "binary"), "disease", options.binary_samples, options.variants, options)
    peer = version("plink2") if shutil.which("plink2") else "plink2 is not on PATH"
    print(f"- {hardware()}; {version(RARESCAN)}; {peer}")
    print(f"- {options.threads} threads, median of {options.repeats} runs\n")
    print_table("Milliseconds a variant", ["Run", "Trait", "Samples", "Variants", "Wall clock", "CPU"], rows)


if __name__ == "__main__":
    main()
