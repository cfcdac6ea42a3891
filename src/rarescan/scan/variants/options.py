"""The options that decide a single-variant scan's results."""

from dataclasses import dataclass

from rarescan.checks import check_whole
from rarescan.errors import InputError

TESTS = ("auto", "perm", "spa", "score", "firth")
STATISTICS = ("score", "standardized")
AUTO_MAC = 200
"""`--test auto` permutes up to this minor allele count."""


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    test: str = "auto"
    strata: str = "risk"
    statistic: str = "score"
    mid_p: bool = False
    permutations: int | None = None
    family_wise: bool = False
    shuffles: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        for flag, value, choices in (("test", self.test, TESTS), ("statistic", self.statistic, STATISTICS)):
            if value not in choices:
                raise InputError(f"--{flag} must be one of {', '.join(choices)}, not {value!r}")
        check_whole("--seed", self.seed, 0)
        if self.permutations is not None:
            check_whole("--permutations", self.permutations, 1, 10**12)
        given = {
            "--strata": self.strata != "risk",
            "--statistic": self.statistic != "score",
            "--mid-p": self.mid_p,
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
    def strata_column(self) -> str | None:
        return None if self.strata in ("risk", "none") else self.strata
