"""The options that decide a single-variant scan's results."""

from dataclasses import dataclass
from numbers import Real

from rarescan.checks import check_whole
from rarescan.errors import InputError

TESTS = ("auto", "perm", "spa", "score", "firth")
STATISTICS = ("score", "standardized")
GENETIC_MODELS = ("additive", "dominant", "recessive")
AUTO_MAC = 200
"""`--test auto` permutes up to this minor allele count."""


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    test: str = "auto"
    strata: str = "risk"
    statistic: str = "score"
    mid_p: bool | None = None
    """None is True for the count of cases, and False for all else."""
    permutations: int | None = None
    family_wise: bool = False
    shuffles: int = 1000
    seed: int = 0
    genetic_model: str = "additive"
    max_p: float | None = None

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("test", self.test, TESTS),
            ("statistic", self.statistic, STATISTICS),
            ("genetic-model", self.genetic_model, GENETIC_MODELS),
        ):
            if value not in choices:
                raise InputError(f"--{flag} must be one of {', '.join(choices)}, not {value!r}")
        check_whole("--seed", self.seed, 0)
        if self.permutations is not None:
            check_whole("--permutations", self.permutations, 1, 10**12)
        if self.max_p is not None and not (isinstance(self.max_p, Real) and 0 < self.max_p <= 1):
            raise InputError(f"--max-p must be above 0 and at most 1, not {self.max_p!r}")
        given = {
            "--strata": self.strata != "risk",
            "--statistic": self.statistic != "score",
            "--mid-p": bool(self.mid_p),
            "--permutations": self.permutations is not None,
            "--family-wise": self.family_wise,
        }
        check_whole("--shuffles", self.shuffles, 100, 100_000)
        if self.shuffles != ScanOptions.shuffles and not self.family_wise:
            raise InputError("--shuffles needs --family-wise")
        for flag in ("--statistic", "--permutations"):
            if given[flag] and self.family_wise:
                raise InputError(f"--family-wise does not go with {flag}")
        for flag in given:
            if given[flag] and not self.permutes:
                raise InputError(f"{flag} applies to permutation tests, and --test {self.test} runs none")

    @property
    def permutes(self) -> bool:
        return self.test in ("auto", "perm")

    @property
    def is_default_test(self) -> bool:
        """Whether rarescan chooses the test. Any other choice gets that textbook test, as it is defined."""
        return self.test == "auto" and self.statistic == "score" and self.permutations is None

    def counts_cases(self, binary: bool) -> bool:
        """Tell whether the statistic is the copies in cases, in the place of a sum of residuals."""
        return binary and self.is_default_test

    def tie_weight(self, binary: bool) -> float:
        """Return what a permutation that ties with the data counts for."""
        mid_p = self.counts_cases(binary) if self.mid_p is None else self.mid_p
        return 0.5 if mid_p else 1.0

    @property
    def strata_column(self) -> str | None:
        return None if self.strata in ("risk", "none") else self.strata
