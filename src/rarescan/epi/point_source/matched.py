"""The exact conditional distribution within matched sets, given each set's count of every category.

Sets of like shape are padded to one size and handled together. Padding points to one extra person, who can
only be a control.
"""

from collections.abc import Iterator

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.point_source.outcomes import IMPOSSIBLE, Labels, Moments, choose, softmax, with_controls

_GROUP_CELLS = 200_000


def set_counts(labels: Ints, sets: Ints) -> Ints:
    """Return a row for each set and a column for each category, controls first."""
    width = labels.max() + 1
    return np.bincount(sets * width + labels, minlength=(sets.max() + 1) * width).reshape(-1, width)


def recursion_cells(counts: Ints) -> Floats:
    """Return the size of each set's recursion: its people times its partial counts of cases."""
    return counts.sum(axis=1) * np.prod(counts[:, 1:] + 1.0, axis=1)


class Matched:
    def __init__(self, labels: Ints, sets: Ints) -> None:
        counts = set_counts(labels, sets)
        sizes, cases, cells = counts.sum(axis=1), counts[:, 1:], recursion_cells(counts)
        order = np.append(np.argsort(sets, kind="stable"), len(sets))
        firsts = np.cumsum(sizes) - sizes
        shapes = np.column_stack([np.ceil(2 * np.log2(sizes)), np.ceil(2 * np.log2(cases + 1))])
        shape_of = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
        self._groups: list[_OneCase | _ManyCases] = []
        self.cells = cases.shape[1] * len(sets)
        for shape in range(shape_of.max() + 1):
            alike = np.flatnonzero(shape_of == shape)
            one_case = cases[alike[0]].sum() == 1
            parts = 1 if one_case else min(len(alike), 1 + int(cells[alike].sum() // _GROUP_CELLS))
            for chosen in np.array_split(alike, parts):
                places = np.arange(sizes[chosen].max())[:, None]
                members = order[np.where(places < sizes[chosen], firsts[chosen] + places, -1)]
                if one_case:
                    self._groups.append(_OneCase(members, int(cases[chosen[0]].argmax())))
                else:
                    self._groups.append(_ManyCases(members, cases[chosen]))
                    self.cells = max(self.cells, int(cells[chosen].sum()))

    def normalizer(self, log_odds: Floats) -> Floats:
        padded = _pad(log_odds, IMPOSSIBLE)
        return np.sum([group.normalizer(padded) for group in self._groups], axis=0)

    def moments(self, log_odds: Floats, directions: Floats) -> Moments:
        log_odds, directions = _pad(log_odds, IMPOSSIBLE), _pad(directions, 0)
        batch = len(log_odds)
        total = Moments(np.zeros(batch), np.zeros(log_odds.shape), np.zeros((batch, *directions.shape[1:])))
        for group in self._groups:
            group.add_moments(log_odds, directions, total)
        return Moments(total.normalizer, total.chances[..., :-1], total.changes[..., :-1])

    def draw(self, log_odds: Floats, count: int, rng: np.random.Generator) -> Labels:
        padded = _pad(log_odds, IMPOSSIBLE)
        labels = np.zeros((count, padded.shape[1]), np.int8)
        for group in self._groups:
            group.draw(padded, labels, rng)
        return labels[:, :-1]


def _pad(values: Floats, filler: float) -> Floats:
    return np.concatenate([values, np.full((*values.shape[:-1], 1), filler)], axis=-1)


class _OneCase:
    """Sets with one case, all of one category. `members` has shape (places, sets)."""

    def __init__(self, members: Ints, category: int) -> None:
        self.members, self.category = members, category

    def normalizer(self, log_odds: Floats) -> Floats:
        return softmax(log_odds[:, self.category].take(self.members, axis=-1), 1)[0].sum(axis=1)

    def add_moments(self, log_odds: Floats, directions: Floats, total: Moments) -> None:
        totals, shares = softmax(log_odds[:, self.category].take(self.members, axis=-1), 1)
        changes = shares[:, None] * directions[:, :, self.category].take(self.members, axis=-1)
        changes -= shares[:, None] * changes.sum(axis=2, keepdims=True)
        total.normalizer[:] += totals.sum(axis=1)
        total.chances[:, self.category, self.members] = shares
        total.changes[:, :, self.category, self.members] = changes

    def draw(self, log_odds: Floats, labels: Labels, rng: np.random.Generator) -> None:
        shares = softmax(log_odds[self.category, self.members], 0)[1]
        places = choose(shares, rng.random((len(labels), self.members.shape[1])))
        np.put_along_axis(labels, np.take_along_axis(self.members, places, 0), self.category + 1, 1)


class _ManyCases:
    """Any sets, by the recursion of Gail, Lubin and Rubinstein (1981) over a count for each category.

    A state is the counts of cases among the first so many members. Going forwards gives each state's total
    odds, and the chance that its last member is in each category. Going back from the observed counts with
    those chances gives the members' own chances, or a draw. One more state stands for those that cannot be.
    """

    def __init__(self, members: Ints, cases: Ints) -> None:
        self.members = members
        shape = tuple(cases.max(axis=0) + 1)
        self.states = int(np.prod(shape))
        self.observed = np.ravel_multi_index(tuple(cases.T), shape)
        self.sets = np.arange(len(cases))
        # By the category of one member, the state without that member and the state with one more.
        self.before = np.tile(np.arange(self.states + 1), (len(shape) + 1, 1))
        self.after = self.before.copy()
        for axis, count in enumerate(np.unravel_index(np.arange(self.states), shape)):
            stride = int(np.prod(shape[axis + 1 :]))
            before, after = self.before[axis + 1, :-1], self.after[axis + 1, :-1]
            before[:] = np.where(count > 0, before - stride, self.states)
            after[:] = np.where(count < shape[axis] - 1, after + stride, self.states)

    def _forwards(self, log_odds: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield for each place the log totals (batch, sets, states) and chances (category, batch, sets, states)."""
        totals = np.full((len(log_odds), len(self.sets), self.states + 1), IMPOSSIBLE)
        totals[..., 0] = 0
        for own in self._by_place(log_odds):
            totals, shares = softmax(self._without_member(totals) + own, 0)
            yield totals, shares

    def _by_place(self, values: Floats) -> Floats:
        """Turn (..., case categories, people) into (places, categories, ..., sets, 1)."""
        taken = with_controls(values[..., self.members.ravel()])
        return np.moveaxis(taken.reshape(*taken.shape[:-1], *self.members.shape, 1), (-3, -4), (0, 1))

    def _without_member(self, values: Floats) -> Floats:
        return np.stack([values, *(values.take(before, axis=-1) for before in self.before[1:])])

    def _step_back(self, flows: Floats) -> Floats:
        flows[..., -1] = 0
        return flows[0] + sum(flows[k].take(self.after[k], axis=-1) for k in range(1, len(flows)))

    def normalizer(self, log_odds: Floats) -> Floats:
        for totals, _ in self._forwards(log_odds):  # noqa: B007 (only the last is wanted)
            pass
        return totals[:, self.sets, self.observed].sum(axis=1)

    def add_moments(self, log_odds: Floats, directions: Floats, total: Moments) -> None:
        # Each array of slopes is the derivative of its partner's logarithm along the directions.
        slopes = np.zeros((len(log_odds), directions.shape[1], len(self.sets), self.states + 1))
        steps = []
        for (totals, shares), own in zip(self._forwards(log_odds), self._by_place(directions), strict=True):  # noqa: B007
            share_slopes = self._without_member(slopes) + own
            slopes = (shares[:, :, None] * share_slopes).sum(axis=0)
            share_slopes -= slopes
            steps.append((shares, share_slopes))
        total.normalizer[:] += totals[:, self.sets, self.observed].sum(axis=1)
        visits, visit_changes = np.zeros(totals.shape), np.zeros(slopes.shape)
        visits[:, self.sets, self.observed] = 1
        for members, (shares, share_slopes) in zip(self.members[::-1], steps[::-1], strict=True):
            flows = shares * visits
            flow_changes = shares[:, :, None] * visit_changes + flows[:, :, None] * share_slopes
            total.chances[..., members] = flows[1:].sum(axis=-1).transpose(1, 0, 2)
            total.changes[..., members] = flow_changes[1:].sum(axis=-1).transpose(1, 2, 0, 3)
            visits, visit_changes = self._step_back(flows), self._step_back(flow_changes)

    def draw(self, log_odds: Floats, labels: Labels, rng: np.random.Generator) -> None:
        steps = [shares[:, 0] for _, shares in self._forwards(log_odds[None])]
        states = np.tile(self.observed, (len(labels), 1))
        for members, shares in zip(self.members[::-1], steps[::-1], strict=True):
            labels[:, members] = drawn = choose(shares[:, self.sets, states], rng.random(states.shape))
            states = self.before[drawn, states]
