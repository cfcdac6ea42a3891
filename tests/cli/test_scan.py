import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from studies import phenotypes, variant, write_vcf

from rarescan.cli import cli
from rarescan.io.results import read_results


@pytest.fixture
def files(tmp_path):
    rng = np.random.default_rng(8)
    y = (np.arange(300) < 60).astype(int)
    write_vcf(tmp_path / "g.vcf", [variant(rng, 300, 12, weights=1 + odds * y) for odds in (0, 1e6, 0)])
    phenotypes(y=y, flat=1, age=rng.normal(size=300)).to_csv(tmp_path / "p.tsv", sep="\t", index=False)
    return tmp_path


def arguments(folder, *more):
    paths = [folder / "g.vcf", "--pheno", folder / "p.tsv", "--out", folder / "out"]
    return ["scan", *map(str, paths), *more]


def test_scan_writes_results_and_names_the_top_hit(files):
    run = CliRunner().invoke(
        cli, arguments(files, "--trait", "y", "--covariates", "age", "--permutations", "1e3")
    )
    assert run.exit_code == 0, run.output
    assert run.stdout.split("top hits")[1].splitlines()[1].split()[:2] == ["1:2:A:G", "0.000999"]
    assert "60 cases" in run.stderr
    assert read_results(files / "out.y.tsv.gz").mac_cases[1] == 12


@pytest.mark.parametrize(
    ("fault", "trait", "words"),
    [("cut", "y", "g.vcf"), ("strangers", "y", "p.tsv"), (None, "why", "'why'"), (None, "flat", "one value")],
)
def test_bad_input_gets_one_line_and_no_file(files, fault, trait, words):
    if fault == "cut":
        (files / "g.vcf").write_bytes((files / "g.vcf").read_bytes()[:-100])
    if fault == "strangers":
        (files / "p.tsv").write_text((files / "p.tsv").read_text().replace("\ns", "\nother"))
    run = CliRunner().invoke(cli, arguments(files, "--trait", trait))
    assert run.exit_code == 1 and isinstance(run.exception, SystemExit)
    last = run.stderr.splitlines()[-1]
    assert last.startswith("Error: ") and words in last
    assert sorted(path.name for path in files.iterdir()) == ["g.vcf", "p.tsv"]


def test_a_warm_start_loads_no_heavy_library(files):
    CliRunner().invoke(cli, arguments(files, "--trait", "y"))
    script = "import sys; from rarescan.cli import cli; cli(sys.argv[1:], standalone_mode=False); print(*sys.modules)"
    command = [sys.executable, "-c", script, *arguments(files, "--trait", "y", "--force")]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "rarescan.scan" in loaded
    assert not {"pandas", "pyarrow", "scipy.linalg", "matplotlib", "cyvcf2"} & set(loaded)
