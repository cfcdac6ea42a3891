"""Time the way from a phenotype file to `Phenotypes`, and the date parser, against pyarrow and pandas.

    python -m benchmarks.io.tables --work DIR [--rounds 2] [--readers rarescan pyarrow]

Each figure is the least CPU time of a whole new process, imports included, and its peak memory. A scan loads
numba whatever reads its table, so every process first runs one compiled kernel; `nothing` does only that.
The libraries only make arrays in the samples' order. rarescan also checks the cells and codes the traits.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

SHAPES = [(50_000, 30), (50_000, 1000), (500_000, 30)]
ROW_BY_ROW_CELLS = 20_000_000
"""Without the compiled parser, a larger table takes too long to be worth timing."""

START = """
import sys
import numpy as np
from rarescan.io.genotypes.dense import list_entries
values = np.zeros(4, np.float32)
list_entries(values, False, 0, np.zeros(5, np.int32), np.zeros(5, np.uint8), np.zeros(5, np.float32))
path, n_rows, n_columns = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
samples = [f"S{number}" for number in range(n_rows)]
names = [f"t{number}" for number in range(n_columns)]
"""
ALIGN = """
row_of = dict(zip(ids, range(n_rows)))
rows = np.fromiter(map(row_of.get, samples), np.intp, n_rows)
traits = [column[rows] for column in columns]
"""
RARESCAN = """
from rarescan.io.phenotypes import load_phenotypes
load_phenotypes(path, samples=samples, traits=names, genotypes_name="the genotypes")
"""
PYARROW = """
import pyarrow as pa
from pyarrow import csv
types = {"IID": pa.string(), **dict.fromkeys(names, pa.float64())}
table = csv.read_csv(
    path,
    csv.ReadOptions(use_threads=False, block_size=1 << 24),
    csv.ParseOptions(delimiter="\\t"),
    csv.ConvertOptions(column_types=types, include_columns=list(types)),
)
ids = table["IID"].to_pylist()

def to_numpy(chunk):  # The method of this name would import pandas.
    valid, data = chunk.buffers()
    values = np.frombuffer(data, np.float64, len(chunk))
    if valid is None:
        return values
    return np.where(np.unpackbits(np.frombuffer(valid, np.uint8), count=len(chunk), bitorder="little"), values, np.nan)

columns = (to_numpy(table[name].combine_chunks()) for name in names)
"""
PANDAS = """
import pandas as pd
frame = pd.read_csv(path, sep="\\t", usecols=["IID", *names], dtype={"IID": str}, float_precision="round_trip")
ids, columns = frame["IID"].tolist(), (frame[name].to_numpy(float) for name in names)
"""
READERS = {
    "nothing": "",
    "rarescan": RARESCAN,
    "row-by-row": "from rarescan.io.tables import text\ntext.PLAIN_ROWS = 10**9" + RARESCAN,
    "pyarrow": PYARROW + ALIGN,
    "pandas": PANDAS + ALIGN,
}
DATE_READERS = {
    "nothing": "",
    "rarescan": (
        "from rarescan.io.tables.dates import read_dates\n"
        "from rarescan.io.tables.reader import read_table\n"
        "read_dates(read_table(path).column('day'))"
    ),
    "pyarrow": (
        "from pyarrow import csv\n"
        "csv.read_csv(path, convert_options=csv.ConvertOptions(timestamp_parsers=['%d/%m/%Y']))"
    ),
    "pandas": "import pandas as pd\npd.to_datetime(pd.read_csv(path)['day'], format='%d/%m/%Y')",
}


def write_phenotypes(path: Path, n_rows: int, n_columns: int, form: str = ".6g") -> None:
    """Write shuffled samples, and binary and quantitative traits in turn, with 5% of the cells missing."""
    rng = np.random.default_rng(1)
    cases = np.array(["0"] * 9 + ["1"], object)
    numbers = np.array([format(value, form) for value in rng.normal(size=1 << 18)], object)
    with path.open("w") as file:
        print("IID", *(f"t{number}" for number in range(n_columns)), sep="\t", file=file)
        for samples in np.array_split(rng.permutation(n_rows), 100):
            cells = rng.choice(numbers, (len(samples), n_columns))
            cells[:, ::2] = rng.choice(cases, cells[:, ::2].shape)
            cells[rng.random(cells.shape) < 0.05] = "NA"
            for sample, row in zip(samples, cells.tolist(), strict=True):
                file.write("\t".join([f"S{sample}", *row]) + "\n")


def write_dates(path: Path, n_rows: int) -> None:
    days = pd.date_range("2000-01-01", "2019-12-31").strftime("%d/%m/%Y")
    pd.DataFrame({"day": np.random.default_rng(1).choice(days, n_rows)}).to_csv(path, index_label="id")


def measure(code: str, arguments: list[object], rounds: int) -> str:
    usages = []
    for _ in range(rounds):
        command = [sys.executable, "-W", "ignore", "-c", START + code, *map(str, arguments)]
        process = subprocess.Popen(command, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"})
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("a reader failed")
        usages.append((usage.ru_utime + usage.ru_stime, usage.ru_maxrss >> 10))
    return "{:.2f} s, {} MiB".format(*min(usages))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--readers", nargs="+", choices=READERS, default=list(READERS))
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)

    tables = [(n_rows, n_columns, ".6g") for n_rows, n_columns in SHAPES] + [(50_000, 30, ".17g")]
    for n_rows, n_columns, form in tables:
        path = options.work / f"{n_rows}x{n_columns}{form}.tsv"
        if not path.exists():
            write_phenotypes(path, n_rows, n_columns, form)
        for reader in options.readers:
            if reader == "row-by-row" and n_rows * n_columns > ROW_BY_ROW_CELLS:
                continue
            cost = measure(READERS[reader], [path, n_rows, n_columns], options.rounds)
            print(f"{n_rows:,} x {n_columns:,} as %{form}, {reader}: {cost}", flush=True)

    path = options.work / "dates.csv"
    write_dates(path, 50_000)
    for reader in options.readers:
        if reader in DATE_READERS:
            print(f"50,000 dates, {reader}: {measure(DATE_READERS[reader], [path, 0, 0], options.rounds)}")


if __name__ == "__main__":
    main()
