"""Where a result's line of significance lies."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rarescan.errors import InputError
from rarescan.report.source import Source

GENOME_WIDE = 5e-8


class Threshold(NamedTuple):
    p: float
    reason: str
    interval: tuple[float, float] | None = None


def choose_threshold(source: Source, given: float | None) -> Threshold:
    """Prefer the user's threshold, then the study's own, then the usual one."""
    if given is not None:
        return Threshold(given, "the threshold given to the report")
    if level := source.section("family_wise"):
        values = [level.get(name, 0) for name in ("alpha", "threshold", "lower", "upper")]
        if not all(isinstance(value, int | float) and 0 < value <= 1 for value in values):
            raise InputError(
                f"{source.record_name}: family_wise needs alpha, threshold, lower and upper "
                "above 0 and at most 1"
            )
        alpha, p, lower, upper = values
        reason = (
            f"this study's family-wise {100 * alpha:g}% threshold, from {level.get('shuffles')} shuffles; "
            f"its 95% interval, {lower:.2g} to {upper:.2g}, is shaded"
        )
        return Threshold(p, reason, (lower, upper))
    if source.command == "genes":
        batches = source.batches({"neg_log10_p": pa.float64()})
        tests = sum(int(np.isfinite(batch[0].to_numpy()).sum()) for batch in batches)
        reason = f"0.05 over the {tests:,} p-values (Bonferroni), which is strict for a gene's related tests"
        return Threshold(0.05 / max(tests, 1), reason)
    return Threshold(GENOME_WIDE, "the conventional genome-wide threshold")
