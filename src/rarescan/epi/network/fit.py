"""Fitting formation to the targets, and checking the fit on simulated networks."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rarescan.array_types import Floats
from rarescan.epi.network.kernels import Formation
from rarescan.epi.network.model import NetworkModel
from rarescan.epi.network.monte_carlo import Workers, divide, ratio_row, spread_over, stream_key
from rarescan.epi.network.partnerships import (
    BURN_IN,
    PAIRS,
    ceiling,
    census,
    equilibrium,
    evolve,
    expected_events,
    lifetimes,
    with_unit_durations,
)
from rarescan.epi.network.schema import STATUSES
from rarescan.epi.network.targets import Targets, initial_formation
from rarescan.epi.result import Row

_PAIR_NAMES = [f"{STATUSES[s]}-{STATUSES[t]}" for s, t in zip(*PAIRS, strict=True)]
_TERMS = 12
"""The statistics that have coefficients come first in a census."""
_NETWORKS = 50, 1000
"""The fewest and the most networks in a round of fitting.

Within these limits a round simulates a million people in all, or fewer if the networks are slow to simulate.
"""
_ROUNDS = 8
_CLOSE, _MISSED = 0.01, 0.03
"""Relative errors that call for another round, and for a warning, if chance does not explain them."""
_MOST_PROPOSALS = 10_000
"""For each person in one run. The built-in example makes about 40."""
_MOST_PARTNERSHIPS = 5e7


@dataclass(frozen=True)
class Fit:
    formation: Formation
    table: pd.DataFrame
    """A tidy row for each statistic, with its `target` and whether it is `missed`."""
    networks: int
    corrections: int

    def coefficients(self) -> pd.Series:
        """Logs of the daily rate for two people with no partner, and of the factors for having some."""
        rate, weight, _ = self.formation
        single = weight[:, 0]
        names = [f"rate, {pair}" for pair in _PAIR_NAMES]
        names += [f"{held}, {status}" for status in STATUSES for held in ("one partner", "more partners")]
        values = [*(rate * np.outer(single, single))[PAIRS], *(weight[:, 1:] / single[:, None]).ravel()]
        with np.errstate(divide="ignore"):
            return pd.Series(np.log(values), names)


def fit_formation(model: NetworkModel, workers: Workers) -> Fit:
    """Start from the large-network solution, and take Newton steps on simulated moments while it misses.

    The equilibrium is an exponential family, so the statistics' covariance is their derivative. The random
    numbers are the fit's own: a file has one fit, whatever the seed.
    """
    targets, formation = initial_formation(model)
    _check_work(model, formation)
    wanted = _wanted(model, targets)
    active = np.flatnonzero(wanted[:_TERMS] > 0)
    work = _proposals(model, formation)
    networks = int(np.clip(1e6 / model.sizes.sum() / max(1, work / 100), *_NETWORKS))
    fits: list[tuple[float, Fit]] = []
    for corrections in range(_ROUNDS):
        logging.getLogger("rarescan").info("fitting formation: round %d", corrections + 1)
        samples = _sample(model, formation, networks, corrections, workers)
        table = _compare(model, samples, wanted)
        fits.append((table.pop("miss").max(), Fit(formation, table, networks, corrections)))
        if fits[-1][0] <= _CLOSE:
            break
        step, counts = np.zeros(_TERMS), samples[:, active]
        inverse = np.linalg.pinv(np.atleast_2d(np.cov(counts.T)), rcond=1e-8, hermitian=True)
        step[active] = inverse @ (wanted[active] - counts.mean(axis=0))
        formation = _moved(formation, step / max(1, 2 * np.abs(step).max()))
        # Steps that lead this far are chasing a target that the network will not hold.
        if _proposals(model, formation) > 5 * work:
            break
    return min(fits, key=lambda each: each[0])[1]


def _proposals(model: NetworkModel, formation: Formation) -> float:
    each_pair = BURN_IN * ceiling(with_unit_durations(formation)) + model["simulation.days"] * ceiling(
        formation
    )
    return each_pair * model.sizes.sum() / 2


def _check_work(model: NetworkModel, formation: Formation) -> None:
    formed = expected_events(formation, np.repeat(np.arange(3), model.sizes), model["simulation.days"])
    if formed > _MOST_PARTNERSHIPS:
        model.fail(
            "network.duration_days",
            f"about {formed:.0e} partnerships would form in a run, too many to hold; lengthen them, "
            "or simulate fewer people or days",
        )
    if _proposals(model, formation) > _MOST_PROPOSALS:
        most = formation.weight.max(axis=1)
        status = STATUSES[int((formation.rate * np.outer(most, most)).max(axis=1).argmax())]
        model.fail(
            "network",
            f"some people of {status} status would have to pair up too fast to simulate; enlarge that group, "
            "lengthen its durations, or bring its isolated and concurrent shares nearer to Poisson's",
        )


def _moved(formation: Formation, step: Floats) -> Formation:
    mixing = np.zeros((3, 3))
    mixing[PAIRS] = mixing.T[PAIRS] = step[:6]
    # A first partner ends isolation, and a second begins concurrency.
    degree = np.column_stack([-step[6:9], step[9:12], np.zeros(3)])
    return Formation(formation.rate * np.exp(mixing), formation.weight * np.exp(degree), formation.duration)


def _wanted(model: NetworkModel, targets: Targets) -> Floats:
    """The census of a network that is on target."""
    sizes = model.sizes
    return np.concatenate(
        [targets.partnerships[PAIRS], sizes * targets.isolated, sizes * targets.concurrent, sizes]
    )


def _sample(model: NetworkModel, formation: Formation, count: int, stream: int, workers: Workers) -> Floats:
    """Independent networks, begun as epidemics begin and followed for as long, with statuses held fixed."""
    status, days = np.repeat(np.arange(3), model.sizes), model["simulation.days"]

    def one(index: int) -> Floats:
        random = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(stream, index)))
        start = equilibrium(status, formation, stream_key(random))
        network = evolve(start, status, formation, days, stream_key(random))
        return np.concatenate([census(network, status, days), lifetimes(network, status, days)])

    return np.array(workers.map(one, count, "fitting"))


def statistics(counts: Floats) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Yield the measure, group, numerator and denominator of each statistic, from a census a row."""
    mixing = np.zeros((len(counts), 3, 3))
    mixing[:, PAIRS[0], PAIRS[1]] = counts[:, :6]
    ends, people = mixing + mixing.transpose(0, 2, 1), counts[:, 12:15]
    for measure, top, bottom in (
        ("mean degree", ends.sum(axis=2), people),
        ("homophily", ends.diagonal(axis1=1, axis2=2), ends.sum(axis=2)),
        ("isolated", counts[:, 6:9], people),
        ("concurrent", counts[:, 9:12], people),
    ):
        for s, status in enumerate(STATUSES):
            yield measure, status, top[:, s], bottom[:, s]
    for index, pair in enumerate(_PAIR_NAMES):
        yield "partnerships", pair, counts[:, index], np.ones(len(counts))


def _compare(model: NetworkModel, samples: Floats, wanted: Floats) -> pd.DataFrame:
    targets = [float(divide(top, bottom)[0]) for *_, top, bottom in statistics(wanted[None])]
    measured = list(statistics(samples))
    for index, kind in enumerate((*STATUSES, "discordant")):
        measured.append(("duration", kind, samples[:, 15 + index], samples[:, 19 + index]))
        targets.append(model[f"network.duration_days.{kind}"])
    scales = {"mean degree": "partners", "partnerships": "partnerships", "duration": "days"}
    rows: list[dict[str, Any]] = []
    for (measure, group, top, bottom), target in zip(measured, targets, strict=True):
        if model.sizes[0] or "unknown" not in group:
            row = ratio_row(f"{measure}: {group}", top, bottom, scales.get(measure, "share"))
            miss = _miss(row, target, bottom.sum())
            more = {
                "measure": measure,
                "group": group,
                "target": target,
                "miss": miss,
                "missed": miss > _MISSED,
            }
            rows.append(row._asdict() | more | spread_over(divide(top, bottom)))
    return pd.DataFrame(rows)


def _miss(row: Row, target: float, total: float) -> float:
    """The error relative to the target, or 0 within four standard errors. `total` sums the denominator."""
    if not total:
        return 0.0
    # What is too rare to have been seen has an estimated error of 0, so Poisson's is the least allowed.
    poisson = (target if row.scale == "days" else math.sqrt(target)) / math.sqrt(total)
    error = abs(row.estimate - target)
    return error / max(target, 0.01) if error > 4 * max(row.se, poisson) else 0.0
