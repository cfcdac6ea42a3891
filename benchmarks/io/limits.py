"""Scan two million samples, and time the refusal of input past the readers' limits.

    python -m benchmarks.io.limits --work DIR

Prints the CPU time and peak memory of each whole `rarescan scan` process, on two threads.
"""

# Only the standard library: a child's peak memory starts from that of its parent.
import argparse
import gzip
import os
import subprocess
import sys
from collections.abc import Iterable
from itertools import chain, repeat
from pathlib import Path

RARESCAN = Path(sys.executable).with_name("rarescan")
HEADER = b"##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ts0\ts1\ts2\ts3"


def write_gzip(path: Path, pieces: Iterable[bytes]) -> Path:
    members: dict[bytes, bytes] = {}
    with path.open("wb") as file:
        for piece in pieces:
            file.write(members.get(piece) or members.setdefault(piece, gzip.compress(piece, 1)))
    return path


def measure(title: str, genotypes: Path, pheno: Path, *flags: str) -> None:
    command = [RARESCAN, "scan", genotypes, "--pheno", pheno, "--trait", "disease", *flags]
    command += ["--out", genotypes.with_name("result"), "--force", "--threads", "2", "--device", "cpu"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        said = process.stderr.read().splitlines()[-1].replace(f"{genotypes.parent}/", "")
        usage = os.wait4(process.pid, 0)[2]
    print(
        f"{title}: {usage.ru_utime + usage.ru_stime:.1f} s, {usage.ru_maxrss >> 10} MiB; {said}", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--work", type=Path, required=True, help="Folder for the files, which are reused.")
    work = parser.parse_args().work.absolute()
    work.mkdir(parents=True, exist_ok=True)

    if not (work / "large.pheno.tsv").exists():
        sizes = ["--samples", "2000000", "--variants", "100", "--format", "vcf,bed"]
        subprocess.run(
            [RARESCAN, "simulate", *sizes, "--out", work / "large"], check=True, capture_output=True
        )
    for name in ("large.vcf.gz", "large.bed"):
        measure(name, work / name, work / "large.pheno.tsv", "--covariates", "age,sex")

    (pheno := work / "small.tsv").write_text("IID\tdisease\ns0\t0\ns1\t1\ns2\t0\ns3\t1\n")
    site = b"\n1\t1\t.\tA\tC"
    past = {
        "a line of 16 GiB": chain([HEADER, site], repeat(b"C" * 2**24, 1024)),
        "34 million samples": chain([HEADER], repeat(b"\tsample" * 2**20, 32), [b"\n"]),
        "a million alleles": [HEADER, site, b",C" * 2**20, b"\t.\t.\t.\tGT" + b"\t0/1" * 4 + b"\n"],
    }
    for title, pieces in past.items():
        measure(title, write_gzip(work / "past.vcf.gz", pieces), pheno)


if __name__ == "__main__":
    main()
