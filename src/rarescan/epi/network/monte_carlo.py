"""Running replicates, and the Monte Carlo error of their summaries."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import special
from tqdm import tqdm

from rarescan.array_types import Floats
from rarescan.epi.result import Row
from rarescan.threads import available_threads, map_in_order

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Workers:
    threads: int | None = 1
    progress: bool = False

    def map(self, task: Callable[[int], Outcome], count: int, title: str) -> list[Outcome]:
        """Return `task(0)`, `task(1)` and so on, in order."""
        with closing(map_in_order(task, range(count), self.threads or available_threads())) as outcomes:
            return list(tqdm(outcomes, title, count, leave=False, disable=None if self.progress else True))


def stream_key(random: np.random.Generator) -> np.uint64:
    return random.integers(2**64, dtype=np.uint64)


def divide(top: Floats | float, bottom: Floats | float) -> Floats:
    """NaN where the denominator is 0."""
    return top / np.where(bottom == 0, np.nan, bottom)


def linearised_row(term: str, estimate: float, influence: Floats, scale: str) -> Row:
    """A smooth function of means over replicates, with Student's interval from each replicate's influence."""
    count = len(influence)
    se = float(influence.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan
    half_width = special.stdtrit(count - 1, 0.975) * se
    return Row(term, float(estimate), se, estimate - half_width, estimate + half_width, math.nan, scale)


def ratio_row(term: str, top: Floats, bottom: Floats, scale: str) -> Row:
    """The ratio of two means over the same replicates."""
    ratio = float(divide(top.mean(), bottom.mean()))
    return linearised_row(term, ratio, divide(top - ratio * bottom, bottom.mean()), scale)


def median_row(term: str, values: Floats, scale: str) -> Row:
    """With the exact bootstrap's standard error, and the distribution-free interval if there are six values."""
    ordered = np.sort(values)
    count = len(ordered)
    if count < 2:
        return Row(term, float(ordered[0]), scale=scale)
    weights = np.diff(special.betainc((count + 1) / 2, (count + 1) / 2, np.arange(count + 1) / count))
    se = math.sqrt(weights @ (ordered - weights @ ordered) ** 2)
    beyond = int(np.sum(special.bdtr(np.arange(count), count, 0.5) <= 0.025))
    lower, upper = (ordered[beyond - 1], ordered[-beyond]) if beyond else (math.nan, math.nan)
    return Row(term, float(np.median(ordered)), se, lower, upper, math.nan, scale)


SPREAD = {"q025": 0.025, "q25": 0.25, "q75": 0.75, "q975": 0.975}


def spread_over(values: Floats) -> dict[str, float]:
    """Quantiles over replicates: how one population may differ from the next."""
    defined = values[~np.isnan(values)]
    if len(defined) < 2:
        return dict.fromkeys(SPREAD, math.nan)
    return dict(zip(SPREAD, np.quantile(defined, list(SPREAD.values())).tolist(), strict=True))
