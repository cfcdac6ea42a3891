"""The options that decide an interaction scan's results."""

from dataclasses import dataclass

from rarescan.checks import check_whole
from rarescan.errors import InputError
from rarescan.io.summaries.gxe import GENETIC_MODELS


@dataclass(frozen=True, kw_only=True)
class GxeOptions:
    genetic_model: str = "additive"
    robust: bool = False
    score_only: bool = False
    min_carriers: int = 5
    suppress_below: int | None = None

    def __post_init__(self) -> None:
        if self.genetic_model not in GENETIC_MODELS:
            raise InputError(
                f"--genetic-model must be one of {', '.join(GENETIC_MODELS)}, not {self.genetic_model!r}"
            )
        # With fewer, a group's own residuals say nothing about its variance.
        check_whole("--min-carriers", self.min_carriers, 3)
        if self.suppress_below is not None:
            check_whole("--suppress-below", self.suppress_below, 1)
