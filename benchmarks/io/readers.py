"""Time the genotype readers: against cyvcf2 on sequencing files, and PGEN against BED.

    python -m benchmarks.io.readers --work DIR [--samples 50000] [--records 300] [--bed FILE]
    python -m benchmarks.io.readers --files FILE ...

The second form times opening, and reading on two threads, of any genotype files. In the first,
times are CPU seconds of one thread, with warm caches. cyvcf2 writes the BCF, and pgenlib the PGEN.
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import cyvcf2
import numpy as np
import pgenlib

from rarescan.io.genotypes.builder import dense_rows
from rarescan.io.genotypes.opening import open_genotypes
from rarescan.simulate import simulate_cohort

HEADER = """##fileformat=VCFv4.2
##contig=<ID=1>
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##FORMAT=<ID=AD,Number=R,Type=Integer,Description="">
##FORMAT=<ID=DP,Number=1,Type=Integer,Description="">
##FORMAT=<ID=GQ,Number=1,Type=Integer,Description="">
##FORMAT=<ID=PL,Number=G,Type=Integer,Description="">
#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"""


def column(copies: int, depth: int, noise: int) -> str:
    """Write a call as GATK would. Three copies stands for no call."""
    margin = max(3 * depth - 3 * (noise % 4), 0)
    far, quality = 12 * margin + 7 * noise, min(margin, 99)
    return (
        f"0/0:{depth},0:{depth}:{quality}:0,{margin},{far}",
        f"0/1:{depth // 2},{depth - depth // 2}:{depth}:99:{far // 2},0,{far // 3}",
        f"1/1:0,{depth}:{depth}:{quality}:{far},{margin},0",
        "./.:0,0:0:.:.",
    )[copies]


def write_sequencing(work: Path, n_samples: int, n_records: int) -> list[Path]:
    """Write mostly rare variants with a depth of about 30 and 0.5% of calls missing."""
    paths = [work / f"sequencing-{n_samples}x{n_records}{suffix}" for suffix in (".vcf.gz", ".bcf")]
    if all(path.exists() for path in paths):
        return paths
    random, shape = np.random.default_rng(0), (4, 100, 16)
    columns = np.array([column(*index) for index in np.ndindex(shape)], object).reshape(shape)
    header = HEADER + "\t".join(f"s{i}" for i in range(n_samples)) + "\n"
    modes = zip(paths, ("wz", "wb"), strict=True)
    writers = [cyvcf2.Writer.from_string(str(path), header, mode) for path, mode in modes]
    for position in range(1, n_records + 1):
        copies = random.binomial(2, 0.5 * n_samples ** -random.beta(3, 1), n_samples)
        copies[random.random(n_samples) < 0.005] = 3
        calls = columns[
            copies, random.poisson(30, n_samples).clip(0, 99), random.integers(16, size=n_samples)
        ]
        line = f"1\t{position}\t.\tA\tC\t.\tPASS\t.\tGT:AD:DP:GQ:PL\t" + "\t".join(calls)
        record = writers[0].variant_from_string(line)
        for writer in writers:
            writer.write_record(record)
    for writer in writers:
        writer.close()
    return paths


def write_pgen(bed: Path, work: Path) -> Path:
    path, source = work / f"{bed.stem}.pgen", open_genotypes(bed)
    if not path.exists():
        path.with_suffix(".psam").write_text("\n".join(["#IID", *source.samples, ""]))
        n_samples, names = len(source.samples), [b"#CHROM\tPOS\tID\tREF\tALT"]
        with pgenlib.PgenWriter(bytes(path), n_samples, source.size, False) as writer:
            for block in source.blocks():
                names += block.sites.names()
                for values in dense_rows(block, n_samples):
                    writer.append_biallelic(values.astype(np.int8))
        path.with_suffix(".pvar").write_bytes(b"\n".join([*names, b""]))
    return path


def with_rarescan(path: Path, min_gq: int = 0) -> int:
    """Return the number of calls that are not homozygous for REF."""
    with open_genotypes(path, min_gq=min_gq) as source:
        count = 0
        for block in source.blocks():
            count += len(block.calls)
            for row in np.flatnonzero(block.counts_ref):
                calls = block.calls[block.indptr[row] : block.indptr[row + 1]]
                count += len(source.samples) - len(calls) - np.count_nonzero(calls == 2)
        return int(count)


def with_cyvcf2(path: Path, min_gq: int = 0) -> int:
    count = 0
    for record in cyvcf2.VCF(str(path)):
        alleles = record.genotype.array()
        listed = alleles[:, 0] | alleles[:, 1]
        count += np.count_nonzero(listed | (record.format("GQ")[:, 0] < min_gq) if min_gq else listed)
    return int(count)


def compare(title: str, ours: Callable[[], int], theirs: Callable[[], int], repeats: int) -> None:
    """Print the best of some runs of each, taken in turns."""
    best, answers = [np.inf, np.inf], {ours()}
    for _ in range(repeats):
        for index, read in enumerate((ours, theirs)):
            start = time.process_time()
            answers.add(read())
            best[index] = min(best[index], time.process_time() - start)
    assert len(answers) == 1, f"{title}: the readers disagree: {answers}"
    print(f"{title:<46}{best[0]:8.3f} s{best[1]:8.3f} s{best[1] / best[0]:7.1f} times as fast", flush=True)


def open_and_read(path: Path) -> tuple[float, float, float]:
    """Return the CPU seconds of opening and of reading on two threads, and the wall seconds of reading."""
    start = time.process_time()
    with open_genotypes(path) as source, ThreadPoolExecutor(2) as pool:
        opened, wall = time.process_time(), time.perf_counter()
        sum(pool.map(lambda chunk: sum(map(len, source.read(chunk))), source.chunks()))
        return opened - start, time.process_time() - opened, time.perf_counter() - wall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    inputs = parser.add_mutually_exclusive_group(required=True)
    inputs.add_argument("--work", type=Path, help="Folder for the files, which are reused.")
    inputs.add_argument("--files", type=Path, nargs="+", help="Genotype files to time as they are.")
    parser.add_argument("--samples", type=int, default=50_000)
    parser.add_argument("--records", type=int, default=300, help="Of the sequencing files.")
    parser.add_argument("--bed", type=Path, help="A .bed to use; otherwise 100,000 variants are simulated.")
    parser.add_argument("--repeats", type=int, default=2)
    given = parser.parse_args()
    if given.files:
        for path in given.files:
            opening, reading, wall = np.min([open_and_read(path) for _ in range(given.repeats + 1)], axis=0)
            print(f"{path.name}: opening {opening:.2f} s, reading {reading:.2f} s of CPU in {wall:.2f} s")
        return
    given.work.mkdir(parents=True, exist_ok=True)

    for path in write_sequencing(given.work, given.samples, given.records):
        for min_gq in (0, 20):
            title = (
                f"{'BCF' if path.suffix == '.bcf' else 'VCF'}{', --min-gq 20' * bool(min_gq)}, against cyvcf2"
            )
            compare(
                title, partial(with_rarescan, path, min_gq), partial(with_cyvcf2, path, min_gq), given.repeats
            )

    plain = given.work / f"plain-{given.samples}x{5 * given.records}.bcf"
    if not plain.exists():
        simulate_cohort(
            plain.with_suffix(""), samples=given.samples, variants=5 * given.records, format="bcf"
        )
    compare(
        "BCF of GT alone, against cyvcf2",
        partial(with_rarescan, plain),
        partial(with_cyvcf2, plain),
        given.repeats,
    )

    bed = given.bed or given.work / f"cohort-{given.samples}.bed"
    if not bed.exists():
        simulate_cohort(samples=given.samples, variants=100_000, out=bed.with_suffix(""), format="bed")
    pgen = write_pgen(bed, given.work)
    compare("PGEN, against BED", partial(with_rarescan, pgen), partial(with_rarescan, bed), given.repeats + 1)


if __name__ == "__main__":
    main()
