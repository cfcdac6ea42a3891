"""Time one pass for 20 traits against one for a single trait, from the VCF of speed.py."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.scan.variants.speed import COVARIATES, RARESCAN, Workload, print_table, run

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path(__file__).parents[2] / "work")
    work = parser.parse_args().work
    work.mkdir(parents=True, exist_ok=True)
    workload, rng = Workload(work, 50_000, 100_000), np.random.default_rng(0)
    vcf, table = workload.recompressed("vcf"), pd.read_csv(workload.path(".pheno.tsv"), sep="\t")
    # Shuffled within ancestry, each copy keeps its prevalence there and is a trait of its own.
    for number in range(10):
        for kind in ("disease", "biomarker"):
            table[f"{kind}{number}"] = table.groupby("ancestry")[kind].transform(rng.permutation)
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        table.to_csv(pheno := Path(scratch, "traits.tsv"), sep="\t", index=False)
        scan = [
            RARESCAN,
            "scan",
            vcf,
            "--pheno",
            pheno,
            "--covariates",
            COVARIATES,
            "--threads",
            2,
            "--force",
        ]
        scan += ["--out", Path(scratch, "scan"), "--trait"]
        run([*scan, "disease0"])  # Warms the caches.
        one, twenty = run([*scan, "disease0"]), run([*scan, ",".join(table.columns[-20:])])
    rows = [
        [name, f"{seconds:.1f}", f"{seconds / one[0]:.2f}", f"{peak:,.0f}"]
        for name, (seconds, peak) in {"1 binary": one, "10 binary, 10 quantitative": twenty}.items()
    ]
    print_table("Many traits", ["Traits", "Seconds", "Ratio", "Peak MiB"], rows)
