"""The results of a batch of variants, and the words for how they came about."""

from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Bytes, Flags, Floats, Ints
from rarescan.io.genotypes.block import PROBLEMS
from rarescan.scan.variants.permutation import ROUTES

METHODS = ("", "score", "spa", "firth", *ROUTES, "own_risks", "within_strata")
ESTIMATORS = ("", "least_squares", "one_step", "firth", "weighted_least_squares")
STATUSES = (
    *("ok", *PROBLEMS[1:], "monomorphic", "no_variance", "collinear", "fractional_dosages"),
    *("test_failed", "effect_failed", "imprecise"),
)


@dataclass
class Results:
    """On the minor allele. Each step of the test fills in its own part, and the rest is NaN or the empty label."""

    status: Bytes
    method: Bytes
    estimator: Bytes
    log_p: Floats
    error: Floats
    """The relative standard error of the p-value."""
    beta: Floats
    se: Floats

    @classmethod
    def blank(cls, problem: Bytes) -> "Results":
        method, estimator = np.zeros((2, len(problem)), np.uint8)
        return cls(problem.copy(), method, estimator, *np.full((4, len(problem)), np.nan))

    def mark(self, where: Flags, status: str) -> None:
        """Give a status to those that have none yet."""
        self.status[where & (self.status == 0)] = STATUSES.index(status)

    def set_p(self, variants: Ints, log_p: Floats, method: str) -> None:
        """Set p-values that have no Monte Carlo error."""
        self.log_p[variants], self.error[variants], self.method[variants] = log_p, 0.0, METHODS.index(method)
