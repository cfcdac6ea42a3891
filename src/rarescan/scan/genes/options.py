"""The options that decide the gene tests' results."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rarescan.checks import parse_numbers, split_commas
from rarescan.errors import InputError
from rarescan.scan.variants.options import ScanOptions

TESTS = ("burden", "skat", "skat_o", "acat_v", "acat_o")
WEIGHTS = ("auto", "beta", "equal", "groups")
CALIBRATIONS = ("saddlepoint", "none")
SINGLETON = "singleton"

Cutoff = float | str
"""A minor allele frequency, or `SINGLETON`."""


@dataclass(frozen=True, kw_only=True)
class GeneOptions:
    tests: tuple[str, ...] = TESTS
    max_maf: tuple[Cutoff, ...] = (0.01,)
    weights: str = "beta"
    beta: tuple[float, ...] = (1.0, 25.0)
    collapse_mac: float = 10
    calibration: str = "saddlepoint"
    strata: str = "risk"
    mid_p: bool | None = None
    """None is True for a binary trait, and False for a quantitative one."""
    seed: int = 0

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("weights", self.weights, WEIGHTS),
            ("calibration", self.calibration, CALIBRATIONS),
        ):
            if value not in choices:
                raise InputError(f"--{flag} must be one of {', '.join(choices)}, not {value!r}")
        if len(self.beta) != 2 or not all(0 < shape <= 1000 for shape in self.beta):
            raise InputError(
                f"--beta must be two numbers above 0 and at most 1000, such as 1,25, not {self.beta}"
            )
        if not 0 <= self.collapse_mac < math.inf:
            raise InputError(f"--collapse-mac must not be negative, and is {self.collapse_mac}")
        _ = self.permutation

    @property
    def permutation(self) -> ScanOptions:
        return ScanOptions(strata=self.strata, mid_p=self.mid_p, seed=self.seed)

    def model_options(self, binary: bool) -> ScanOptions:
        """The textbook tests of a quantitative trait assume equal variances, so they get no model of them."""
        is_textbook = self.calibration == "none" and not binary
        return replace(self.permutation, test="perm") if is_textbook else self.permutation

    @property
    def widest_maf(self) -> float | None:
        """A singleton has no limit of frequency, because few samples may be called."""
        return None if SINGLETON in self.max_maf else max(map(float, self.max_maf))


def parse_tests(given: str | Sequence[str]) -> tuple[str, ...]:
    """Return the tests in their usual order. `SKAT-O` and `skato` are `skat_o`."""
    known, chosen = {name.replace("_", ""): name for name in TESTS}, set()
    for name in split_commas(given):
        if (key := name.lower().replace("-", "").replace("_", "")) not in known:
            raise InputError(f"--tests takes {', '.join(TESTS)}, not {name!r}")
        chosen.add(known[key])
    if not chosen:
        raise InputError("--tests names no test")
    return tuple(name for name in TESTS if name in chosen)


def parse_cutoffs(given: Cutoff | Sequence[Cutoff]) -> tuple[Cutoff, ...]:
    """Return the cut-offs from the lowest up, each once."""
    entries = split_commas(given)
    if not entries:
        raise InputError("--max-maf names no cut-off")
    frequencies = parse_numbers("--max-maf", [entry for entry in entries if entry != SINGLETON])
    for frequency in frequencies:
        if not 0 < frequency <= 0.5:
            raise InputError(f"--max-maf must be above 0 and at most 0.5, not {frequency:g}")
    cutoffs = tuple(sorted(set(frequencies)))
    if SINGLETON in entries:
        return (SINGLETON, *cutoffs)
    return cutoffs
