"""Networks in equilibrium, and their statistics."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.network.kernels import FULL, Formation, Ties, form

BURN_IN = 12.0
"""Mean durations from an empty network to equilibrium."""
PAIRS = np.triu_indices(3)
"""The order in which the six pairs of statuses are listed."""


class Network(NamedTuple):
    ties: Ties
    used: int
    """How many partnerships `ties` holds."""


def ceiling(model: Formation) -> float:
    """The highest rate at which any two people pair up."""
    most = model.weight.max(axis=1)
    return float((model.rate * np.outer(most, most)).max())


def with_unit_durations(model: Formation) -> Formation:
    """The same equilibrium with every duration 1, so that long and short partnerships settle equally soon."""
    return Formation(model.rate * model.duration, model.weight, np.ones((3, 3)))


def with_room(network: Network, room: float, advance: Callable[[Ties], int]) -> Network:
    """Apply `advance` to a copy with room for more partnerships; start again with twice that if it runs out."""
    old, used = network
    size = used + int(room) + 16
    while True:
        ends = [np.empty(2 * size, np.int64) for _ in range(2)]
        ties = Ties(old.first.copy(), ends[0], ends[1], np.empty(size), np.empty(size))
        for new, given, length in zip(ties[1:], old[1:], (2 * used, 2 * used, used, used), strict=True):
            new[:length] = given[:length]
        count = advance(ties)
        if count != FULL:
            return Network(ties, count)
        size *= 2


def expected_events(model: Formation, status: Ints, days: float) -> float:
    """Return about 1.5 times the number of partnerships that will form, as room to allocate.

    The weights for people's degrees average 1, so they are ignored.
    """
    sizes = np.bincount(status, minlength=3)
    return float(0.75 * days * (sizes @ model.rate @ sizes))


def evolve(network: Network, status: Ints, model: Formation, days: float, key: np.uint64) -> Network:
    """Follow a network from day 0 while nobody's status changes."""
    return with_room(
        network,
        expected_events(model, status, days),
        lambda ties: form(ties, network.used, status, model, ceiling(model), 0.0, float(days), key),
    )


def equilibrium(status: Ints, model: Formation, key: np.uint64) -> Network:
    """Draw the network of day 0."""
    empty = _linked(len(status), np.empty((0, 2), np.int64), np.empty(0))
    pairs, left = ongoing(evolve(empty, status, with_unit_durations(model), BURN_IN, key), BURN_IN)
    return _linked(len(status), pairs, left * model.duration[status[pairs[:, 0]], status[pairs[:, 1]]])


def ongoing(network: Network, day: float) -> tuple[Ints, Floats]:
    """The two people of each partnership that outlasts the last day simulated, and the time that it has left."""
    ties, used = network
    kept = np.flatnonzero(ties.ends[:used] > day)
    return ties.person.reshape(-1, 2)[kept], ties.ends[kept] - day


def _linked(people: int, pairs: Ints, ends: Floats) -> Network:
    person = pairs.ravel()
    order = np.argsort(person, kind="stable")
    leads = np.diff(person[order], prepend=-1) > 0
    first, following = np.full(people, -1), np.full(len(person), -1)
    first[person[order[leads]]] = order[leads]
    following[order[:-1]] = np.where(leads[1:], -1, order[1:])
    return Network(Ties(first, following, person, np.zeros(len(ends)), ends), len(ends))


def census(network: Network, status: Ints, day: float) -> Floats:
    """The six counts of partnerships; then by status the isolated, the concurrent and all people."""
    pairs, _ = ongoing(network, day)
    kinds = np.sort(status[pairs], axis=1)
    mixing = np.bincount(3 * kinds[:, 0] + kinds[:, 1], minlength=9).reshape(3, 3)
    degree = np.minimum(np.bincount(pairs.ravel(), minlength=len(status)), 2)
    people = np.bincount(3 * degree + status, minlength=9).reshape(3, 3)
    return np.concatenate([mixing[PAIRS], people[0], people[2], people.sum(axis=0)], dtype=float)


def lifetimes(network: Network, status: Ints, days: float) -> Floats:
    """Days spent in partnerships, then partnerships that ended: of each status with itself, and discordant."""
    ties, used = network
    kinds = status[ties.person[: 2 * used]].reshape(-1, 2)
    kind = np.where(kinds[:, 0] == kinds[:, 1], kinds[:, 0], 3)
    lived = np.minimum(ties.ends[:used], days) - ties.begins[:used]
    return np.concatenate([np.bincount(kind, lived, 4), np.bincount(kind, ties.ends[:used] <= days, 4)])
