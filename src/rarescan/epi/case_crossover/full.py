"""Li's three full likelihoods (3.4, 3.5), with Dirichlet-process intercepts.

Each event gives a logistic regression over its window, with a 1 on its own day. Its intercept belongs to that day
(`full-day`) or to itself (`full-person`); `full-both` adds to the latter an effect of each day in the window.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from rarescan.array_types import Floats, Ints
from rarescan.epi.case_crossover.dirichlet import DirichletProcess
from rarescan.epi.case_crossover.priors import Prior
from rarescan.epi.case_crossover.windows import Windows


@dataclass(frozen=True)
class _Point:
    """A log density at one place, with Newton's step from it and the Cholesky factor of its curvature."""

    position: Floats
    log_density: float
    step: Floats
    factor: Floats

    def log_proposal(self, target: Floats, fraction: float) -> float:
        deviation = (target - self.position - fraction * self.step) @ self.factor
        return np.log(self.factor.diagonal()).sum() - deviation @ deviation / (2 * fraction * (2 - fraction))


class FullChain:
    """One Markov chain. It starts with about `clusters` clusters, at the mode given those."""

    def __init__(
        self,
        matrix: Floats,
        windows: Windows,
        model: str,
        prior: Prior,
        concentration_prior: tuple[float, float],
        clusters: int,
        rng: np.random.Generator,
    ) -> None:
        self._matrix, self._prior, self._rng = matrix[windows.days], prior, rng
        self._counts = windows.by_day(windows.cases, len(matrix))[windows.days]
        if model == "full-day":
            window = np.nonzero(windows.cases)[0]
            self._power, units = windows.cases[windows.cases > 0], np.ones(len(window), np.intp)
        else:
            window = np.arange(len(windows))
            self._power, units = np.ones(len(window)), windows.totals.astype(np.intp)
        kind, place = np.nonzero(windows.present[window])
        day = np.searchsorted(windows.days, windows.members[window[kind], place])
        self._trials_by_kind = sparse.csr_array((self._power[kind], (kind, day)))
        self._trials_by_day = self._trials_by_kind.T.tocsr()

        def process(units: Ints, *, centred: bool) -> DirichletProcess:
            members = rng.multinomial(units, np.full(clusters, 1 / clusters)).T
            members = members[members.any(axis=1)]
            events = float(self._counts.sum())
            return DirichletProcess(np.zeros(len(members)), members, concentration_prior, events, centred)

        self.coefficients = np.zeros(matrix.shape[1])
        self.intercepts = process(units, centred=False)
        self.intercepts.mean = -np.log(windows.present.sum(axis=1).mean() - 1)
        self.intercepts.atoms += self.intercepts.mean
        # Only the sum of the two base means would be identified.
        self.day_effects = (
            process(np.ones(len(self._counts), np.intp), centred=True) if model == "full-both" else None
        )
        self._processes = [each for each in (self.intercepts, self.day_effects) if each is not None]
        self._climb()

    def advance(self) -> None:
        self._update_coefficients()
        linear = self._matrix @ self.coefficients
        predictor = linear
        if self.day_effects is not None:
            day, cluster, trials = self._cells()
            starts = np.searchsorted(day, np.arange(len(linear)))
            odds = np.exp(linear[day] + self.intercepts.atoms[cluster])

            def of_days(atoms: Floats) -> Floats:
                terms = trials * np.log1p(np.exp(atoms)[:, None] * odds)
                return atoms[:, None] * self._counts - np.add.reduceat(terms, starts, axis=1)

            self.day_effects.update(of_days, self._rng)
            predictor = linear + self.day_effects.atoms @ self.day_effects.members

        def of_events(atoms: Floats) -> Floats:
            terms = np.log1p(np.exp(predictor)[:, None] * np.exp(atoms))
            return atoms[:, None] * self._power - (self._trials_by_kind @ terms).T

        self.intercepts.update(of_events, self._rng)

    def _cells(self) -> tuple[Ints, Ints, Floats]:
        """Return each day and cluster of intercepts that meet, in order of day, and in how many events' windows."""
        trials = self._trials_by_day @ self.intercepts.members.T
        day, cluster = np.nonzero(trials)
        return day, cluster, trials[day, cluster]

    def _regression(self) -> tuple[Callable[[Floats], _Point], Floats]:
        """Given the clusters, coefficients and atoms are one logistic regression. Return it, and their values."""
        day, cluster, trials = self._cells()
        blocks = [self._matrix[day], np.eye(len(self.intercepts.atoms))[cluster]]
        sums = [self._counts @ self._matrix, self.intercepts.members @ self._power]
        if self.day_effects is not None:
            blocks.append(self.day_effects.members.T[day].astype(float))
            sums.append(self.day_effects.members @ self._counts)
        design, successes, size = np.hstack(blocks), np.concatenate(sums), len(self.coefficients)
        means, precisions = np.array([(p.mean, p.precision) for p in self._processes for _ in p.atoms]).T

        def evaluate(position: Floats) -> _Point:
            predictor, apart = design @ position, position[size:] - means
            log_prior, slope, curvature = self._prior(position[:size])
            chances = special.expit(predictor)
            log_density = (
                successes @ position + trials @ np.log1p(-chances) + log_prior - precisions @ apart**2 / 2
            )
            score = successes - (trials * chances) @ design + np.concatenate([slope, -precisions * apart])
            information = (design.T * (trials * chances * (1 - chances))) @ design
            information.flat[:: len(position) + 1] += np.concatenate([curvature, precisions])
            factor = lapack.dpotrf(information, lower=True)[0]
            return _Point(position, log_density, lapack.dpotrs(factor, score, lower=True)[0], factor)

        return evaluate, np.concatenate([self.coefficients, *(each.atoms for each in self._processes)])

    def _update_coefficients(self) -> None:
        """Metropolis-Hastings, with a proposal centred on Newton's step (Gamerman 1997).

        In a tail of the posterior full steps are always rejected, so one proposal in five takes a short one.
        """
        evaluate, position = self._regression()
        here = evaluate(position)
        fraction = 1.0 if self._rng.random() < 0.8 else 0.2
        noise = lapack.dtrtrs(here.factor, self._rng.standard_normal(len(position)), lower=True, trans=1)[0]
        there = evaluate(position + fraction * here.step + (fraction * (2 - fraction)) ** 0.5 * noise)
        hastings = there.log_proposal(position, fraction) - here.log_proposal(there.position, fraction)
        if -self._rng.standard_exponential() < there.log_density - here.log_density + hastings:
            self._move(there.position)

    def _climb(self) -> None:
        evaluate, position = self._regression()
        here, fraction = evaluate(position), 1.0
        for _ in range(20):
            there = evaluate(here.position + fraction * here.step)
            here, fraction = (there, 1.0) if there.log_density > here.log_density else (here, fraction / 2)
        self._move(here.position)

    def _move(self, position: Floats) -> None:
        self.coefficients, rest = position[: len(self.coefficients)], position[len(self.coefficients) :]
        for process in self._processes:
            process.atoms, rest = rest[: len(process.atoms)], rest[len(process.atoms) :]

    def run(self, draws: int, warm_up: int) -> Floats:
        """Return, for each draw, the coefficients and then each process's clusters and concentration."""
        kept = np.empty((draws, len(self.coefficients) + 2 * len(self._processes)))
        with np.errstate(all="ignore"):  # A proposal may overflow, and is then rejected.
            for index in range(-warm_up, draws):
                self.advance()
                if index >= 0:
                    state = [value for p in self._processes for value in (len(p.atoms), p.concentration)]
                    kept[index] = [*self.coefficients, *state]
        return kept


def sample_full(
    matrix: Floats,
    windows: Windows,
    model: str,
    prior: Prior,
    concentration_prior: tuple[float, float],
    seed: int,
    draws: int,
) -> tuple[Floats, list[str]]:
    """Return draws of shape (4, draws, quantities), and the names of the quantities after the coefficients."""
    chains = [
        FullChain(matrix, windows, model, prior, concentration_prior, clusters, rng).run(draws, draws // 2)
        for clusters, rng in zip((1, 2, 4, 8), np.random.default_rng(seed).spawn(4), strict=True)
    ]
    owners = {"full-day": ["day"], "full-person": ["person"], "full-both": ["person", "day"]}[model]
    return np.array(chains), [f"{owner} {part}" for owner in owners for part in ("clusters", "concentration")]
