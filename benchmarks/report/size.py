"""Size, CPU time and peak memory of `rarescan report` on a made-up scan result.

python -m benchmarks.report.size --variants 1000000 10000000
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

BLOCK = 100_000
CHROMOSOMES = 20


def write_result(path: Path, variants: int) -> None:
    """Write every column of a scan, with null p-values and a tall peak in each million variants."""
    import numpy as np

    from rarescan.io.genotypes.block import Sites
    from rarescan.io.results import Column, result_format, write_sidecar
    from rarescan.scan.variants.tester import SCHEMA

    rng, form = np.random.default_rng(0), result_format("tsv")
    labels = {"method": "perm_count", "status": "ok", "estimator": "one_step"}
    each = variants // CHROMOSOMES
    with form.writer(path, SCHEMA) as writer:
        for first in range(0, variants, BLOCK):
            rows = range(first, min(first + BLOCK, variants))
            lines = [f"{i // each + 1}\t{i % each * 300 + 1}\trs{i}\tA\tG".encode() for i in rows]
            sites = Sites(np.frombuffer(b"".join(lines), np.uint8), np.cumsum([0, *map(len, lines)]))
            log_p = -np.log10(1 - rng.random(len(rows)))
            if first % 1_000_000 == 300_000:
                log_p[:400] += rng.random(400) ** 3 * 10 ** rng.uniform(1, 2.7)
            mac = np.floor(50_000 ** (rng.random(len(rows)) ** 3))
            values = {"n": np.full(len(rows), 50_000), "mac": mac, "af": mac / 1e5, "p": log_p}
            values |= {"neg_log10_p": log_p, "mac_cases": mac // 25, "mac_controls": mac - mac // 25}
            columns = {
                name: Column(kind, np.zeros(len(rows), np.uint8), (labels.get(name, ""),))
                if kind == "label"
                else Column(kind, values.get(name, rng.random(len(rows))))
                for name, kind in SCHEMA.items()
            }
            writer.write(form.encode(sites, columns))
    samples = {"analysed": 50_000, "cases": 2000, "controls": 48_000}
    write_sidecar(path, {"command": "scan", "samples": samples, "variants": {"written": variants}})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", type=int, nargs="+", default=[10_000_000])
    parser.add_argument("--work", type=Path, default=Path(__file__).parents[1] / "work")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    print("variants\tresult_MB\tpage_MB\tcpu_seconds\tpeak_MiB")
    for variants in options.variants:
        result, page = (options.work / f"report{variants}{end}" for end in (".tsv.gz", ".html"))
        if not result.exists():
            # A child's peak memory starts from its parent's, so this process must stay small.
            maker = multiprocessing.Process(target=write_result, args=(result, variants))
            maker.start()
            maker.join()
        command = [sys.executable, "-m", "rarescan", "report", str(result), "--out", str(page), "--force"]
        _, status, used = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        if status:
            sys.exit("the report failed")
        sizes = "\t".join(f"{each.stat().st_size / 1e6:.2f}" for each in (result, page))
        print(f"{variants}\t{sizes}\t{used.ru_utime + used.ru_stime:.1f}\t{used.ru_maxrss / 1024:.0f}")


if __name__ == "__main__":
    main()
