"""A small study on disk, and ways to stop a run of it at a chosen variant."""

import json
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from studies import confounded_study, phenotypes, variant, write_vcf

from rarescan.scan import scan_variants
from rarescan.scan.variants.tester import VariantTester
from rarescan.threads import stop_if_cancelled

VARIANTS = 120
TRAITS = ("y", "level")


@dataclass(frozen=True)
class Study:
    vcf: Path
    pheno: Path
    block_size: int = 10

    def settings(self, **changes):
        model = {"trait": list(TRAITS), "covariates": ["age"], "block_size": self.block_size, "device": "cpu"}
        return {"genotypes": self.vcf, "pheno": self.pheno, **model, **changes}

    def scan(self, out, **changes):
        return scan_variants(**self.settings(out=out, **changes))

    def arguments(self, out, *more):
        model = ["--trait", ",".join(TRAITS), "--covariates", "age", "--device", "cpu"]
        model += ["--block-size", self.block_size]
        return [str(word) for word in ("scan", self.vcf, "--pheno", self.pheno, *model, "--out", out, *more)]


def make_study(folder):
    rng = np.random.default_rng(5)
    y, covariates = confounded_study(rng, 200, intercept=-1)
    calls = [variant(rng, 200, rng.integers(0, 9), missing=rng.integers(0, 3)) for _ in range(VARIANTS)]
    table = phenotypes(y=y, level=rng.normal(size=200), **covariates)
    table.to_csv(folder / "p.tsv", sep="\t", index=False)
    return Study(write_vcf(folder / "g.vcf", calls), folder / "p.tsv")


def positions(block):
    return [int(block.sites.fields(row)[1]) for row in range(len(block))]


def watch_tests(monkeypatch, stop_at=None):
    """Return the positions tested so far for each trait, and press Ctrl-C at the variant `stop_at`."""
    tested, test_block = {trait: [] for trait in TRAITS}, VariantTester.test_block

    def watched(self, block):
        if stop_at in positions(block):
            raise KeyboardInterrupt
        tested[self.design.trait] += positions(block)
        return test_block(self, block)

    monkeypatch.setattr(VariantTester, "test_block", watched)
    return tested


def start_stalling(arguments):
    """Start the real command, in a process that never gets past the 60th variant."""
    return subprocess.Popen([sys.executable, __file__, *arguments], stderr=subprocess.PIPE, text=True)


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def assert_same_files(folder, reference):
    """Require the same names, the same tables byte for byte, and the same records."""
    assert names(folder) == names(reference)
    for name in names(folder):
        ours, theirs = (folder / name).read_bytes(), (reference / name).read_bytes()
        if name.endswith(".json"):
            ours, theirs = ({**json.loads(text), "inputs": None} for text in (ours, theirs))
        assert ours == theirs, name


if __name__ == "__main__":
    import signal

    from rarescan.cli import main

    def stalling(self, block, test_block=VariantTester.test_block):
        while 60 in positions(block):
            stop_if_cancelled()
            time.sleep(0.02)
        return test_block(self, block)

    # A shell starts background jobs with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    VariantTester.test_block = stalling
    main()
