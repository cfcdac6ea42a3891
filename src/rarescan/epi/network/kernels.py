"""The compiled loops: partnerships in continuous time, and tests and transmission in steps.

Every random number is keyed by the replicate and by the step or the person, and is drawn whatever the state.
Scenarios therefore meet the same chances, and differ only where an intervention acts.
"""

import math
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel, portable
from rarescan.kernels.random import substream, uniform

UNKNOWN, NEGATIVE, POSITIVE = 0, 1, 2
NEVER = 10**9
"""The step of what does not happen."""
FULL = -1
"""Returned in place of the number of partnerships when their arrays are too short."""


class Formation(NamedTuple):
    """By perceived status; see `targets`. Time is in days."""

    rate: Floats
    weight: Floats
    duration: Floats


class Ties(NamedTuple):
    """Every partnership so far. Number k has the ends 2k and 2k + 1, and each person a linked list of ends."""

    first: Ints
    """A person's first end, or -1."""
    following: Ints
    """The same person's next end, or -1."""
    person: Ints
    begins: Floats
    ends: Floats


class People(NamedTuple):
    status: Ints
    infected: Ints
    diagnosed: Ints
    """The steps of infection and diagnosis; negative if before the start."""
    source: Ints
    resistance: Floats
    """The cumulative hazard that a person has yet to meet before infection (Sellke's construction)."""
    suppressible: Ints
    interval: Ints
    due: Ints
    """The step from which a person may test."""


class Course(NamedTuple):
    """A scenario, in steps."""

    steps: int
    step_days: float
    test_chance: float
    window: int
    contacts_unknown: float
    contacts_known: float
    """One-time contacts in a step in the whole population, if all pairs were of this kind."""
    partner_hazard: Floats
    contact_hazard: Floats
    """Of a step's partnership and of one contact, by suppression and steps since infection."""


@portable
def _degree(ties: Ties, person: int, now: float, other: int) -> int:
    """Unlink the partnerships that have ended and count the rest; -1 if one is with `other`."""
    degree, previous, end = 0, -1, ties.first[person]
    while end >= 0:
        following = ties.following[end]
        if ties.ends[end >> 1] > now:
            if ties.person[end ^ 1] == other:
                return -1
            degree, previous = degree + 1, end
        elif previous < 0:
            ties.first[person] = following
        else:
            ties.following[previous] = following
        end = following
    return degree


@portable
def _next_pair(state: np.uint64, people: int) -> tuple[float, int, int, float, np.uint64]:
    """Return an exponential wait, two different people, a uniform number and the next state."""
    wait, state = uniform(state)
    one, state = uniform(state)
    other, state = uniform(state)
    chance, state = uniform(state)
    i, j = int(one * people), int(other * (people - 1))
    if j >= i:  # j was drawn from everyone but i.
        j += 1
    return -math.log(1 - wait), i, j, chance, state


@cpu_kernel
def form(
    ties: Ties,
    count: int,
    status: Ints,
    model: Formation,
    ceiling: float,
    now: float,
    until: float,
    key: np.uint64,
) -> int:
    """Advance the network exactly, by thinning pairs proposed at the rate `ceiling` each. Return the new count."""
    people = len(status)
    mean_wait = 2 / (ceiling * people * (people - 1))
    state, weights = key, model.weight
    while True:
        wait, i, j, chance, state = _next_pair(state, people)
        life, state = uniform(state)
        now += wait * mean_wait
        if not now < until:
            return count
        s, t = status[i], status[j]
        most_i = max(weights[s, 0], weights[s, 1], weights[s, 2])
        most_j = max(weights[t, 0], weights[t, 1], weights[t, 2])
        # Most proposals fail whatever the degrees, which are the slow thing to look up.
        if chance * ceiling >= model.rate[s, t] * (most_i * most_j):
            continue
        degree = _degree(ties, i, now, j)
        if degree < 0:
            continue
        weight = weights[s, min(degree, 2)] * weights[t, min(_degree(ties, j, now, -1), 2)]
        if chance * ceiling < model.rate[s, t] * weight:
            if count == len(ties.ends):
                return FULL
            ties.begins[count] = now
            ties.ends[count] = now - math.log(1 - life) * model.duration[s, t]
            for end, person in ((2 * count, i), (2 * count + 1, j)):
                ties.person[end], ties.following[end], ties.first[person] = person, ties.first[person], end
            count += 1


@portable
def _expose(people: People, source: int, person: int, hazard: Floats, step: int) -> None:
    if people.infected[source] < step and people.infected[person] == NEVER:
        suppressed = people.suppressible[source] if people.status[source] == POSITIVE else 0
        people.resistance[person] -= hazard[suppressed, step - people.infected[source]]
        if people.resistance[person] < 0:
            people.infected[person], people.source[person] = step, source


@portable
def _learn(ties: Ties, status: Ints, duration: Floats, person: int, result: int, now: float) -> None:
    """Durations are memoryless, so stretching what remains gives each partnership the law of its new type."""
    end = ties.first[person]
    while end >= 0:
        left, partner = ties.ends[end >> 1] - now, status[ties.person[end ^ 1]]
        if left > 0:
            ties.ends[end >> 1] = now + left * duration[result, partner] / duration[status[person], partner]
        end = ties.following[end]
    status[person] = result


@cpu_kernel
def spread(
    ties: Ties, count: int, people: People, model: Formation, ceiling: float, course: Course, key: np.uint64
) -> tuple[int, int]:
    """Run one epidemic in place. Return the numbers of partnerships and of tests."""
    status, infected, due, tests = people.status, people.infected, people.due, 0
    contacts = max(course.contacts_unknown, course.contacts_known)
    for step in range(course.steps):
        now, test_key = step * course.step_days, substream(key, 3 * step)
        for person in range(len(status)):
            if due[person] <= step and uniform(substream(test_key, person))[0] < course.test_chance:
                tests += 1
                result, due[person] = NEGATIVE, step + people.interval[person]
                if step - infected[person] >= course.window:
                    result, due[person], people.diagnosed[person] = POSITIVE, NEVER, step
                if result != status[person]:
                    _learn(ties, status, model.duration, person, result, now)
            if infected[person] < step:
                _degree(ties, person, now, -1)
                end = ties.first[person]
                while end >= 0:
                    _expose(people, person, ties.person[end ^ 1], course.partner_hazard, step)
                    end = ties.following[end]

        elapsed, state = 0.0, substream(key, 3 * step + 1)
        while True:
            wait, i, j, chance, state = _next_pair(state, len(status))
            elapsed += wait
            if elapsed >= contacts:
                break
            unknown = status[i] == UNKNOWN or status[j] == UNKNOWN
            if chance * contacts < (course.contacts_unknown if unknown else course.contacts_known):
                if infected[j] < infected[i]:
                    i, j = j, i
                _expose(people, i, j, course.contact_hazard, step)

        count = form(
            ties, count, status, model, ceiling, now, now + course.step_days, substream(key, 3 * step + 2)
        )
        if count == FULL:
            break
    return count, tests
