"""One replicate: a population and its network, followed under each scenario."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.network.kernels import NEVER, POSITIVE, Course, Formation, People, Ties, spread
from rarescan.epi.network.model import NetworkModel
from rarescan.epi.network.monte_carlo import stream_key
from rarescan.epi.network.partnerships import (
    Network,
    ceiling,
    census,
    equilibrium,
    expected_events,
    with_room,
)

YEAR = 365
GROUPS = ("diagnosed", "testers", "never_testers")
"""Of the infected. The last two are undiagnosed."""
OUTCOMES = (
    *("incidence", "infections", "person_years", "tests", "diagnoses", "days_to_diagnosis"),
    *(f"from_{group}" for group in GROUPS),
    *(f"load_{group}" for group in GROUPS),
)


class Start(NamedTuple):
    """All that a replicate's scenarios share."""

    status: Ints
    infected: Ints
    network: Network
    resistance: Floats
    reluctance: Ints
    """Never-testers are the lowest ranks."""
    quantiles: Floats
    """Uniform numbers that set each person's suppression, testing interval and place in that interval."""
    key: np.uint64


def draw_start(model: NetworkModel, formation: Formation, seed: int, replicate: int) -> Start:
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))
    status = np.repeat(np.arange(3), model.sizes)
    size, infected = len(status), np.full(len(status), NEVER)
    for first, count, (fewest, most) in zip(
        np.cumsum(model.sizes) - model.sizes,
        model.by_status("population.infected"),
        model.by_status("population.infected_days"),
        strict=True,
    ):
        steps = np.rint(random.uniform(fewest, most, count) / model["simulation.step_days"])
        infected[first : first + count] = -np.maximum(steps, 1)
    reluctance = np.empty(size, np.int64)
    reluctance[np.argsort(status + random.random(size))] = np.arange(size)
    network = equilibrium(status, formation, stream_key(random))
    resistance, quantiles = random.exponential(size=size), random.random((3, size))
    return Start(status, infected, network, resistance, reluctance, quantiles, stream_key(random))


@dataclass(frozen=True)
class Plan:
    """A scenario, with the tables that all its replicates use."""

    model: NetworkModel
    course: Course
    cumulative_load: Floats
    """Untreated copies/mL times years, over the steps since infection before each."""

    @classmethod
    def of(cls, model: NetworkModel) -> "Plan":
        step = model["simulation.step_days"]
        oldest = math.ceil(model.by_status("population.infected_days").max() / step) + model.steps + 2
        days, knots = step * np.arange(oldest), np.array(model["viral_load.curve"])
        log_load, alive = np.interp(days, *knots.T), (days > 0) & (days <= knots[-1, 0])
        untreated = alive * model["transmission.risk_ratio_per_log10"] ** (
            log_load - model["transmission.reference_log10"]
        )
        relative = np.array([untreated, np.full(oldest, model["treatment.residual_risk"])])
        per_act = np.minimum(model["transmission.per_act_probability"] * relative, 1)
        unprotected = 1 - model["transmission.condom_use"] * model["transmission.condom_efficacy"]
        # Each contact has two people in it.
        pairs = model.sizes.sum() / 2 * step / YEAR
        with np.errstate(divide="ignore"):
            course = Course(
                steps=model.steps,
                step_days=float(step),
                test_chance=1 - (1 - model["testing.daily_chance"]) ** step,
                window=max(1, math.ceil(model["testing.window_days"] / step)),
                contacts_unknown=float(pairs * model["one_time.contacts_per_year.unknown"]),
                contacts_known=float(pairs * model["one_time.contacts_per_year.known"]),
                partner_hazard=per_act * unprotected * model["transmission.acts_per_year"] * step / YEAR,
                contact_hazard=-np.log1p(-per_act),
            )
        return cls(model, course, np.cumsum(np.append(0, alive * 10**log_load)) * step / YEAR)

    def people(self, start: Start) -> People:
        """Each tester starts at a random point of the long-run cycle of waiting and being due."""
        model, chance = self.model, self.course.test_chance
        suppression, habit, phase = start.quantiles
        days, weights = np.array(model["testing.interval_days"]).T
        steps = np.maximum(np.ceil(days / model["simulation.step_days"]), 1).astype(np.int64)
        interval = steps[np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), habit, side="right")]
        diagnosed = start.status == POSITIVE
        never = start.reluctance < round(model["testing.never"] * np.sum(~diagnosed))
        due = np.full(len(interval), NEVER)
        if chance > 0:
            # A cycle has interval - 1 steps of waiting and, on average, 1 / chance of being due.
            waiting = np.ceil(np.maximum(phase * (interval - 1 + 1 / chance) - 1 / chance, 0))
            due = np.where(diagnosed | never, NEVER, waiting.astype(np.int64))
        return People(
            status=start.status.copy(),
            infected=start.infected.copy(),
            diagnosed=np.where(diagnosed, -1, NEVER),
            source=np.full(len(due), -1),
            resistance=start.resistance.copy(),
            suppressible=(suppression < model["treatment.suppressed"]).astype(np.int64),
            interval=interval,
            due=due,
        )

    def run(self, start: Start, formation: Formation) -> tuple[People, Network, int]:
        """Return the people and the network at the end, and the number of tests."""
        people, tests = None, 0

        def advance(ties: Ties) -> int:
            nonlocal people, tests
            people, used = self.people(start), start.network.used
            count, tests = spread(ties, used, people, formation, ceiling(formation), self.course, start.key)
            return count

        room = expected_events(formation, start.status, self.model["simulation.days"])
        network = with_room(start.network, room, advance)
        assert people is not None
        return people, network, tests

    def outcomes(self, people: People, tests: int) -> list[float]:
        """In the order of `OUTCOMES`. An infection happens, on average, in the middle of its step."""
        steps, step = self.course.steps, self.course.step_days
        cases = np.flatnonzero(people.infected < NEVER)
        infected, diagnosed = people.infected[cases], people.diagnosed[cases]
        new, found = infected >= 0, (diagnosed >= 0) & (diagnosed < NEVER)
        at_risk = (len(people.status) - len(cases)) * steps + np.sum(infected[new] + 0.5)
        person_years = at_risk * step / YEAR
        delays = (diagnosed - infected)[new & found] * step

        undiagnosed_group = np.where((people.due == NEVER) & (people.diagnosed == NEVER), 2, 1)
        sources = people.source[cases[new]]
        source_group = np.where(people.diagnosed[sources] <= infected[new], 0, undiagnosed_group[sources])

        first, last = np.maximum(infected, 0), steps
        begun, known, ended = (
            self.cumulative_load[at - infected] for at in (first, np.clip(diagnosed, first, last), last)
        )
        load = np.bincount(undiagnosed_group[cases], known - begun, 3).astype(float)
        load[0] = np.sum((ended - known) * (1 - people.suppressible[cases]))
        return [
            *(100 * new.sum() / person_years, new.sum(), person_years, tests, found.sum()),
            np.median(delays) if len(delays) else math.nan,
            *np.bincount(source_group, minlength=3),
            *load,
        ]


def run_replicate(
    plans: Sequence[Plan], formation: Formation, seed: int, index: int
) -> tuple[Floats, Floats]:
    """Return each plan's outcomes, and the census of the first plan's last day."""
    start = draw_start(plans[0].model, formation, seed, index)
    outcomes, last_day = [], []
    for plan in plans:
        people, network, tests = plan.run(start, formation)
        outcomes.append(plan.outcomes(people, tests))
        if plan is plans[0]:
            last_day.append(census(network, people.status, plan.model["simulation.days"]))
    return np.array(outcomes), last_day[0]
