"""Referent windows: the days with which an event's day is compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.epi.case_crossover.days import Calendar

_FEW_EVENTS, _MANY_SERIES = 10, 20


@dataclass(frozen=True)
class Windows:
    """Arrays of shape (windows, longest window). Each window has an event, and at least two days."""

    members: Ints
    """Rows of the calendar, padded with -1."""
    cases: Floats
    """The events on that day which have this window."""
    around: Ints | None = None
    """Where windows overlap, that of every day of the calendar, with or without events. The day is first."""
    sparse: Flags | None = None
    """With `around`, the days of series that have few events each, as people do, if there are many such."""

    def __len__(self) -> int:
        return len(self.members)

    @property
    def overlapping(self) -> bool:
        return self.around is not None

    @cached_property
    def present(self) -> Flags:
        return self.members >= 0

    @cached_property
    def totals(self) -> Floats:
        return self.cases.sum(axis=1)

    @cached_property
    def days(self) -> Ints:
        """The rows of the calendar that are in any window."""
        return np.unique(self.members[self.present])

    def contrasts(self, matrix: Floats) -> Floats:
        """Return each member's row of `matrix` less that of its window's busiest day, and 0 for padding.

        Unlike centring, this leaves a column that is constant in a window exactly 0.
        """
        busiest = np.take_along_axis(self.members, self.cases.argmax(axis=1)[:, None], axis=1)
        return (matrix[self.members] - matrix[busiest]) * self.present[..., None]

    def by_day(self, values: Floats, days: int) -> Floats:
        """Add up a value of each member over the windows that hold its day."""
        return np.bincount(self.members[self.present], values[self.present], days).astype(np.float64)


def time_strata(calendar: Calendar, counts: Floats, *, by_weekday: bool = True) -> Windows:
    """Return a window for each series, year, month and weekday."""
    months = calendar.dates.astype("datetime64[D]").astype("datetime64[M]").astype(np.intp)
    keys = calendar.series * (1 << 16) + months
    if by_weekday:
        keys = keys * 7 + calendar.dates % 7
    order = np.argsort(keys, kind="stable")
    _, starts, strata, sizes = np.unique(
        keys[order], return_index=True, return_inverse=True, return_counts=True
    )
    members = np.full((len(sizes), sizes.max()), -1)
    members[strata, np.arange(len(order)) - starts[strata]] = order
    return _informative(members, np.where(members >= 0, counts[members], 0))


def bidirectional(calendar: Calendar, counts: Floats, offsets: Sequence[int]) -> Windows:
    """Return a window for each day: itself, and the days that are `offsets` before and after it."""
    shifts = [0, *(sign * offset for offset in offsets for sign in (-1, 1))]
    members = np.column_stack([calendar.later(shift) for shift in shifts])
    cases = np.zeros(members.shape)
    cases[:, 0] = counts
    events = np.bincount(calendar.series, counts)
    few = (events > 0) & (events < _FEW_EVENTS)
    sparse = few[calendar.series] & (few.sum() >= _MANY_SERIES)
    return replace(_informative(members, cases), around=members, sparse=sparse)


def _informative(members: Ints, cases: Floats) -> Windows:
    kept = ((members >= 0).sum(axis=1) > 1) & cases.any(axis=1)
    return Windows(members[kept], cases[kept])
