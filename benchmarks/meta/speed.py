"""Time and memory of `rarescan meta` on ten cohorts' summaries.

python -m benchmarks.meta.speed [--variants 1000000] [--kinds quantitative case_control scan]

Each cohort's rows are those of a real run on a small simulated cohort, repeated along the genome. The cost of
reading and pooling a row does not depend on its position, and the repeats lie too far apart to compress.
The ten files are five copies each of two cohorts.
"""

import argparse
import gzip
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from rarescan.io.bgzf.writer import BGZF_END, compress_bgzf
from rarescan.scan import scan_variants
from rarescan.scan.gxe import scan_gxe
from rarescan.simulate import simulate_cohort
from rarescan.simulate.consortium import simulate_consortium

COHORTS = 10


def real_rows(folder, kind, seed):
    """Return the header, and each row from the column after ALT."""
    if kind == "scan":
        cohort = simulate_cohort(
            folder / "cohort", samples=5000, variants=1000, format="bed", seed=seed, force=True
        )
        settings = dict(pheno=cohort.pheno, trait="null_disease", covariates=cohort.covariates)
        result = scan_variants(cohort.genotypes["bed"], out=folder / "real", force=True, **settings)
    else:
        prefix = simulate_consortium(folder, seed=seed, force=True).prefixes[("west", "clinic")[seed % 2]]
        pheno = pd.read_csv(f"{prefix}.pheno.tsv", sep="\t")
        if kind == "case_control":
            pheno["hdl"] = np.random.default_rng(seed).integers(2, size=len(pheno))
        settings = dict(pheno=pheno, trait="hdl", exposure="bmi", covariates="age")
        result = scan_gxe(f"{prefix}.bed", out=folder / "real", force=True, **settings)
    [trait] = result.traits.values()
    header, *rows = gzip.decompress(trait.path.read_bytes()).splitlines(keepends=True)
    return header, [row.split(b"\t", 5)[5] for row in rows]


def write_cohort(path, header, rows, variants, seed):
    """A cohort lacks one site in twenty, and has the alleles of one in a hundred swapped."""
    rng = np.random.default_rng(seed)
    sites = np.sort(rng.choice(variants * 20 // 19, variants, replace=False))
    with open(path, "wb") as file:
        file.write(compress_bgzf(header))
        for block in np.array_split(sites, max(variants // 20_000, 1)):
            alleles = np.where(rng.random(len(block)) < 0.01, b"G\tA", b"A\tG").tolist()
            text = b"".join(
                b"%d\t%d\trs%d\t%b\t%b"
                % (1 + site * 20 // variants, 100 * site + 1, site, pair, rows[site % len(rows)])
                for site, pair in zip(block.tolist(), alleles, strict=True)
            )
            file.write(compress_bgzf(text))
        file.write(BGZF_END)


def main():
    kinds = ["quantitative", "case_control", "scan"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", type=int, default=1_000_000)
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--folder", type=Path, help="Keep the cohorts here, and use them if they are there.")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print(
        "| Summaries | Compressed, GB | Wall, s | CPU, s | Peak memory, MiB | Load |\n" + "| --- " * 6 + "|"
    )
    for kind in arguments.kinds:
        with tempfile.TemporaryDirectory() as temporary:
            folder = arguments.folder or Path(temporary)
            paths = [folder / f"{kind}{index}.tsv.gz" for index in range(COHORTS)]
            for seed, path in enumerate(paths):
                if seed > 1 and not path.exists():
                    shutil.copyfile(paths[seed % 2], path)
                elif not path.exists():
                    write_cohort(path, *real_rows(Path(temporary), kind, seed), arguments.variants, seed)
            command = [sys.executable, "-m", "rarescan", "meta", *paths, "--out", Path(temporary, "meta")]
            start = time.perf_counter()
            process = subprocess.Popen([*command, "--threads", "2"], stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            assert status == 0
            figures = [time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024]
            cells = [
                f"{sum(path.stat().st_size for path in paths) / 1e9:.1f}",
                *(f"{each:.0f}" for each in figures),
            ]
            print("| " + " | ".join([kind, *cells, f"{os.getloadavg()[0]:.1f}"]) + " |", flush=True)


if __name__ == "__main__":
    main()
