"""A study as counts of cases and people, for each distinct cluster, cell and set of covariates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rarescan.array_types import Floats, Ints


@dataclass(frozen=True)
class Study:
    cells: Ints
    covariates: Floats
    """Centred and scaled, so that no fit depends on their units."""
    cases: Floats
    totals: Floats
    clusters: Ints | None = None
    """Numbered from 0 without gaps, in rising order."""

    @cached_property
    def matrix(self) -> Floats:
        """An indicator for each cell, then the covariates."""
        return np.asfortranarray(np.column_stack([np.eye(4)[self.cells], self.covariates]))

    @cached_property
    def cell_counts(self) -> tuple[Floats, Floats]:
        """The cases and the people in each cell."""
        cases, totals = (np.bincount(self.cells, counts, 4) for counts in (self.cases, self.totals))
        return cases.astype(np.float64), totals.astype(np.float64)

    @cached_property
    def cluster_starts(self) -> Ints:
        assert self.clusters is not None
        return np.flatnonzero(np.diff(self.clusters, prepend=-1))

    def take(self, rows: Ints, clusters: Ints | None = None) -> "Study":
        return Study(self.cells[rows], self.covariates[rows], self.cases[rows], self.totals[rows], clusters)

    def with_reference(self, cell: int) -> "Study":
        """Swap the levels of one exposure or both, so that `cell` becomes cell 0."""
        return replace(self, cells=self.cells ^ cell)

    def smoothed(self) -> "Study":
        """Add half a case and half a control to each cell. Every model then has a finite, valid estimate."""
        extra = self.totals / self.cell_counts[1][self.cells]
        return replace(self, cases=self.cases + extra / 2, totals=self.totals + extra)


def collapse(
    cells: Ints, covariates: Floats, cases: Floats, totals: Floats, clusters: Ints | None = None
) -> tuple[Study, Ints]:
    """Add up rows that differ only in outcome. Also return the row of the study that each went into."""
    keys = np.column_stack([covariates, cells, np.zeros(len(cells)) if clusters is None else clusters])
    order = np.lexsort(keys.T)
    is_first = np.r_[True, np.diff(keys[order], axis=0).any(axis=1)]
    destinations = np.empty(len(order), np.intp)
    destinations[order] = np.cumsum(is_first) - 1
    first = order[is_first]
    sums = [np.bincount(destinations, counts).astype(np.float64) for counts in (cases, totals)]
    numbered = None if clusters is None else np.unique(clusters[first], return_inverse=True)[1]
    return Study(cells[first], covariates[first], sums[0], sums[1], numbered), destinations
