"""Have the installed rarescan write the files that every later version is tested on.

Run it once for each release, with that release installed:

    cd tests && python -m release.write_fixtures /data/study

It adds the folder tests/release/VERSION, which the tests find by themselves. The JSON records hold absolute
paths, so the commands run in the folder that is named, which must not exist and is removed afterwards.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from release.stored import checkpoint_entries
from release.surface import describe_surface

import rarescan

SAMPLES, VARIANTS = 240, 48
MODEL = "--covariates age --device cpu --block-size 8"
NORTH = f"inputs/north.bed --pheno inputs/north.tsv {MODEL}"
SOUTH = f"inputs/south.vcf --pheno inputs/south.tsv {MODEL}"

RUNS = {
    "scan-tsv": f"scan {SOUTH} --trait disease,level --family-wise --shuffles 100",
    "scan-parquet": f"scan {NORTH} --trait disease --format parquet",
    "scan-parquet-level": f"scan {NORTH} --trait level --format parquet",
    "genes": f"genes {NORTH} --trait disease --groups inputs/genes.tsv --max-maf 0.05",
    "gxe-north": f"gxe {NORTH} --trait disease,level --exposure smokes --min-mac 30",
    "gxe-south": f"gxe {SOUTH} --trait disease,level --exposure smokes --min-mac 30",
}
SHARDED = {"scan-tsv": 2, "scan-parquet": 2, "genes": 2}
INTERRUPTED = ["scan-tsv", "scan-parquet", "genes", "gxe-north"]
POOLED = {
    "meta-disease": "meta whole/gxe-north.disease.tsv.gz whole/gxe-south.disease.tsv.gz",
    "meta-level": "meta whole/gxe-north.level.tsv.gz whole/gxe-south.level.tsv.gz",
    "meta-scans": "meta whole/scan-tsv.level.tsv.gz whole/scan-parquet-level.level.parquet",
}


def write_inputs(folder: Path) -> None:
    """Make up two cohorts, in which every fourth variant is common and the others are rare."""
    rng = np.random.default_rng(1)
    samples = [f"s{number}" for number in range(SAMPLES)]
    sites = [(str(1 + row // 24), str(100 * (row + 1)), f"v{row}") for row in range(VARIANTS)]
    frequencies = np.where(np.arange(VARIANTS) % 4, rng.uniform(0.002, 0.015, VARIANTS), 0.3)
    for cohort, write_genotypes in {"north": _write_bed, "south": _write_vcf}.items():
        copies = rng.binomial(2, frequencies[:, None], (VARIANTS, SAMPLES))
        age, smokes = rng.integers(40, 70, SAMPLES), rng.binomial(1, 0.4, SAMPLES)
        level = 0.02 * age + 0.8 * copies[4] * smokes + rng.normal(size=SAMPLES)
        disease = rng.binomial(1, 0.25 + 0.15 * copies[8])
        columns = {"IID": samples, "disease": disease, "level": level.round(3), "age": age, "smokes": smokes}
        pd.DataFrame(columns).to_csv(folder / f"{cohort}.tsv", sep="\t", index=False)
        copies[rng.random(copies.shape) < 0.005] = -1
        write_genotypes(folder / cohort, samples, sites, copies)
    _write_lines(folder / "genes.tsv", [(f"GENE{row // 8}", f"v{row}") for row in range(VARIANTS)])


def _write_bed(prefix: Path, samples: list[str], sites: list[tuple[str, ...]], copies: np.ndarray) -> None:
    _write_lines(prefix.with_suffix(".fam"), [(sample, sample, "0", "0", "0", "-9") for sample in samples])
    _write_lines(
        prefix.with_suffix(".bim"), [(chrom, name, "0", pos, "G", "A") for chrom, pos, name in sites]
    )
    codes = np.array([0b11, 0b10, 0b00, 0b01])[copies].reshape(-1, 4)
    packed = (codes << np.array([0, 2, 4, 6])).sum(axis=1).astype(np.uint8)
    prefix.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())


def _write_vcf(prefix: Path, samples: list[str], sites: list[tuple[str, ...]], copies: np.ndarray) -> None:
    lines = [
        ("##fileformat=VCFv4.2",),
        ('##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',),
        ("#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *samples),
    ]
    for site, calls in zip(sites, np.array(["0/0", "0/1", "1/1", "./."])[copies], strict=True):
        lines.append((*site, "A", "G", ".", "PASS", ".", "GT", *calls))
    _write_lines(prefix.with_suffix(".vcf"), lines)


def _write_lines(path: Path, lines: list[tuple[str, ...]]) -> None:
    path.write_text("".join("\t".join(line) + "\n" for line in lines))


def run(folder: Path, arguments: str, *, most_bytes: int | None = None) -> None:
    """Run a command. With `most_bytes` no file may grow beyond that size, and the command must fail."""

    def limit_files() -> None:
        if most_bytes:
            resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    command = [sys.executable, "-m", "rarescan", *arguments.split()]
    done = subprocess.run(command, cwd=folder, preexec_fn=limit_files, capture_output=True, text=True)
    if done.returncode != (1 if most_bytes else 0):
        sys.exit(f"rarescan {arguments} exited with {done.returncode}:\n{done.stderr}")


def interrupt(folder: Path, name: str) -> None:
    """Stop a run as a full disk does, in the middle of a write, once each trait has two chunks."""
    most_bytes = 3000
    while True:
        run(folder, f"{RUNS[name]} --out checkpoints/{name} --force", most_bytes=most_bytes)
        left = list(folder.glob(f"checkpoints/{name}.*.checkpoint"))
        traits = list(folder.glob(f"whole/{name}.*.json"))
        if len(left) == len(traits) and all(len(checkpoint_entries(path)) > 2 for path in left):
            return
        most_bytes = most_bytes * 5 // 4


def write_release(folder: Path) -> None:
    for part in ("inputs", "whole", "shards", "checkpoints"):
        (folder / part).mkdir()
    write_inputs(folder / "inputs")
    for name, arguments in (RUNS | POOLED).items():
        run(folder, f"{arguments} --out whole/{name}")
    for name, total in SHARDED.items():
        for number in range(1, total + 1):
            run(folder, f"{RUNS[name]} --out shards/{name} --shard {number}/{total}")
    for name in INTERRUPTED:
        interrupt(folder, name)
    commands = {"runs": RUNS, "sharded": SHARDED, "interrupted": INTERRUPTED, "pooled": POOLED}
    (folder / "commands.json").write_text(json.dumps(commands, indent=2) + "\n")
    (folder / "surface.json").write_text(_one_entry_a_line(describe_surface()))


def _one_entry_a_line(surface: dict[str, dict]) -> str:
    sections = []
    for title, entries in surface.items():
        lines = [f"    {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
        sections.append(f'  "{title}": {{\n' + ",\n".join(lines) + "\n  }")
    return "{\n" + ",\n".join(sections) + "\n}\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder whose name tells nothing of this machine")
    folder, target = parser.parse_args().folder, Path(__file__).parent / rarescan.__version__
    for path in (target, folder):
        if path.exists():
            parser.error(f"{path} already exists")
    folder.mkdir(parents=True)
    try:
        write_release(folder)
        shutil.copytree(folder, target)
    finally:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
