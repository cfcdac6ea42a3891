"""Tables that `--max-p` has cut, and what their records tell of the rows that are not there."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rarescan.array_types import Floats, Ints
from rarescan.errors import InputError
from rarescan.kernels.unwritten import BINS, COUNTED, SAMPLE, SAMPLED_FROM, SKIPPED, WORD_BITS, bin_edges
from rarescan.report.distribution import Tally
from rarescan.run.unwritten import Unwritten
from rarescan.scan.variants.options import AUTO_MAC

_EDGES = bin_edges()
_STEPS_IN_BIN = 1024
_HIGHEST_FILL = 1.5
"""In -log10(p). The screen computes nearly all p-values above this, so the skyline has the real ones."""
_COMMON_MAC = 500


@dataclass(frozen=True)
class Cut:
    """A table that holds only the smallest p-values."""

    max_p: float
    unwritten: Unwritten | None
    """None if nothing is known of the other tests."""
    recorded: bool = True
    """False where the table has no record, and `max_p` is the largest p-value in it."""

    @property
    def tests(self) -> int:
        """How many are known to have no row."""
        return self.unwritten.tests if self.unwritten else 0

    @property
    def is_sampled(self) -> bool:
        return self.unwritten is not None and self.unwritten.sampled_from > 0

    @property
    def warning(self) -> str:
        """What to say where the other tests are unknown."""
        if self.recorded:
            return f"Only the rows with p at or under {self.max_p:g} are here, and the record lacks the other tests."
        return (
            f"The largest p-value is {self.max_p:.2g}, so these rows seem to be chosen by p-value, as --max-p does. "
            "Without the run's record, the other tests are unknown."
        )

    @property
    def qq_note(self) -> str:
        if self.unwritten is None:
            return f"{self.warning} The expected values are therefore too low."
        note = f"P-values above {self.max_p:g} have no rows, and come from the record's histograms"
        if not self.is_sampled:
            return f"{note}."
        return (
            f"{note}; above {self.unwritten.complete_below:g}, a sample of 1 in "
            f"{self.unwritten.sampled_one_in} stands for the rare variants."
        )

    @property
    def manhattan_note(self) -> str:
        if self.unwritten is None:
            return self.warning
        note = f"P-values above {self.max_p:g} have no rows, and are drawn on the record's grid"
        if not self.is_sampled:
            return f"{note}."
        return (
            f"{note}; where the scan skipped rare variants, the base is filled in from a sample of 1 in "
            f"{self.unwritten.sampled_one_in}."
        )

    def headline_mac(self, reliable_mac: int) -> int:
        """Return where the one λ that sums up a trait starts: above the sampled bands, which only add noise."""
        return max(reliable_mac, AUTO_MAC) if self.is_sampled else reliable_mac

    def add_to(self, tally: Tally, low: float, high: float) -> None:
        """Add the unwritten tests with a minor allele count from `low` up to, but not including, `high`."""
        if self.unwritten is None:
            return
        top, complete_from = -math.log10(self.max_p), -math.log10(self.unwritten.complete_below)
        for least_mac, band in zip(self.unwritten.least_macs, self.unwritten.bands, strict=True):
            if not low <= least_mac < high:
                continue
            counted, sample = band[COUNTED:SAMPLE], band[SAMPLE:SAMPLED_FROM]
            tally.add(*_spread(counted, top))
            if not sample.any():  # So few were screened that none was sampled.
                sample = np.where(_EDGES[:-1] < complete_from, counted, 0)
            if sample.any():
                reached = np.rint(sample.cumsum() / sample.sum() * band[SAMPLED_FROM]).astype(np.int64)
                tally.add(*_spread(np.diff(reached, prepend=0), complete_from))
                tests = int(band[SAMPLED_FROM])
                tally.sampling_variance += max(tests**2 / int(sample.sum()) - tests, 0)
            else:
                tally.unknown += int(band[SAMPLED_FROM])

    def with_skyline(self, points: pd.DataFrame) -> pd.DataFrame:
        """Return the table's `chrom`, `pos` and `neg_log10_p`, followed by those of the unwritten tests."""
        parts = [part for part in (points, *self._skyline()) if len(part)]
        return pd.concat(parts, ignore_index=True) if parts else points

    def _skyline(self) -> Iterator[pd.DataFrame]:
        if self.unwritten is None:
            return
        skyline, bins = self.unwritten.skyline, np.arange(BINS)
        heights = (_EDGES[:-1] + np.minimum(_EDGES[1:], -math.log10(self.max_p))) / 2
        sample = self.unwritten.bands[:, SAMPLE:SAMPLED_FROM].sum(axis=0)
        share_reaching = np.where(
            heights < _HIGHEST_FILL, sample[::-1].cumsum()[::-1] / max(sample.sum(), 1), 0
        )
        share_reaching[0] = 1
        for name, (first, last, cells) in skyline.contigs.items():
            occupied = (cells[:, bins // WORD_BITS] >> bins % WORD_BITS) & 1 > 0
            # A cell is filled as far up as one of its skipped tests is expected to reach.
            occupied |= np.outer(cells[:, SKIPPED], share_reaching) >= 1
            centres = (np.arange(len(cells)) + (first >> skyline.shift) + 0.5) * 2.0**skyline.shift - 0.5
            centres = centres.clip(first, last)
            cell, level = occupied.nonzero()
            yield pd.DataFrame({"chrom": name, "pos": centres[cell], "neg_log10_p": heights[level]})


def _spread(counts: Ints, top: float) -> tuple[Floats, Ints]:
    """Spread each bin's count evenly over its p-values, up to a -log10(p) of `top`. Return values and counts."""
    bins = np.flatnonzero(counts)
    steps = np.minimum(counts[bins], _STEPS_IN_BIN)
    owner, parts = np.repeat(bins, steps), np.repeat(steps, steps)
    step = np.arange(len(owner)) - np.repeat(steps.cumsum() - steps, steps)
    low, high = np.minimum(_EDGES[owner], top), np.minimum(_EDGES[owner + 1], top)
    values = low - np.log10(1 - (step + 0.5) / parts * (1 - 10 ** (low - high)))
    return values, counts[owner] * (step + 1) // parts - counts[owner] * step // parts


def read_max_p(record: Mapping[str, Any], record_name: str) -> float | None:
    options = record.get("options")
    max_p = options.get("max_p") if isinstance(options, dict) else None
    if max_p is not None and not (isinstance(max_p, int | float) and 0 < max_p <= 1):
        raise InputError(f"{record_name}: options.max_p must be above 0 and at most 1")
    return max_p


def read_cut(record: Mapping[str, Any], record_name: str) -> Cut | None:
    """Return None unless the record is of a scan with `--max-p`."""
    if (max_p := read_max_p(record, record_name)) is None:
        return None
    if "unwritten" not in record:
        return Cut(max_p, None)
    try:
        return Cut(max_p, Unwritten.from_record(record["unwritten"]))
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{record_name}: unwritten is not as rarescan writes it: {cause}") from error


class CutDetector:
    """Tells whether a table that has no record lacks the large p-values that a whole one would have."""

    def __init__(self) -> None:
        self._weakest, self._tests, self._common = math.inf, 0, 0

    def add(self, neg_log10_p: Floats, mac: Floats) -> None:
        known = ~np.isnan(neg_log10_p)
        self._weakest = min(self._weakest, neg_log10_p[known].min(initial=math.inf))
        self._tests += int(known.sum())
        self._common += int((mac[known] >= _COMMON_MAC).sum())

    def cut(self) -> Cut | None:
        if not self._tests:
            return None
        largest_p = 10 ** -max(self._weakest, 0)
        # A rare variant's mid-p is seldom much above a half, so only common variants are sure to go higher.
        uniform = self._tests if largest_p < 0.45 else self._common
        if largest_p <= 0.1 or (largest_p < 0.95 and largest_p**uniform < 1e-6):
            return Cut(largest_p, None, recorded=False)
        return None
