"""Intercepts drawn from a Dirichlet process, and the Gibbs steps that move them between clusters.

Given the clusters, the random distribution is their atoms with Dirichlet weights plus a fresh process for the
rest. Drawing it makes the units independent, so that all are allocated at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rarescan.array_types import Floats, Ints

Likelihood: TypeAlias = Callable[[Floats], Floats]
"""From atoms to the log likelihood of one unit of each kind at each: shape (atoms, kinds)."""

MEAN_VARIANCE = 10.0
PRECISION_SHAPE, PRECISION_RATE = 4.0, 1.0
"""Li's priors on the mean and the precision of the normal base distribution."""
_LEFT_OVER = 0.01
"""The stick is broken until this many units are expected in the rest, which is then one atom."""


@dataclass
class DirichletProcess:
    """Units of one kind have the same likelihood, so only their numbers in each cluster are kept."""

    atoms: Floats
    members: Ints
    """Shape (clusters, kinds)."""
    concentration_prior: tuple[float, float]
    """Shape and rate of a gamma distribution."""
    events: float
    """How many events inform the atoms, which sets the length of a split."""
    centred: bool = False
    """Whether the base distribution's mean is held at 0."""
    concentration: float = 1.0
    mean: float = 0.0
    precision: float = PRECISION_SHAPE / PRECISION_RATE

    def update(self, likelihood: Likelihood, rng: np.random.Generator) -> None:
        """Draw the hyperparameters, the random distribution, and then every unit's cluster."""
        units = self.members.sum(axis=0)
        total = int(units.sum())
        self._update_hyperparameters(total, rng)
        atoms, weights = self._draw_distribution(total, rng)
        atoms, weights, logs = self._split_or_merge(atoms, weights, units, likelihood, rng)
        chances = np.exp(logs - logs.max(axis=0)) * weights[:, None]
        if total == len(units):
            cumulative = chances.cumsum(axis=0)
            chosen = (cumulative < rng.random(total) * cumulative[-1]).sum(axis=0)
            members = (chosen == np.arange(len(atoms))[:, None]).astype(np.intp)
        else:
            members = rng.multinomial(units, (chances / chances.sum(axis=0)).T).T
        occupied = members.any(axis=1)
        self.atoms, self.members = atoms[occupied], members[occupied]

    def _update_hyperparameters(self, total: int, rng: np.random.Generator) -> None:
        clusters = len(self.atoms)
        if not self.centred:
            precision = 1 / MEAN_VARIANCE + clusters * self.precision
            self.mean = rng.normal(self.precision * self.atoms.sum() / precision, precision**-0.5)
        squares = float(((self.atoms - self.mean) ** 2).sum())
        self.precision = rng.gamma(PRECISION_SHAPE + clusters / 2, 1 / (PRECISION_RATE + squares / 2))
        # Escobar and West (1995).
        shape, rate = self.concentration_prior
        shape, rate = shape + clusters - 1, rate - math.log(rng.beta(self.concentration + 1, total))
        if rng.random() * (shape + total * rate) < shape:
            shape += 1
        self.concentration = max(rng.gamma(shape, 1 / rate), 1e-100)

    def _draw_distribution(self, total: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        masses = rng.standard_gamma(self.members.sum(axis=1))
        rest = max(rng.standard_gamma(self.concentration), 1e-100)
        whole = masses.sum() + rest
        # On the log scale, the breaks of the stick are a Poisson process whose rate is the concentration.
        depth = max(0.0, math.log(rest / whole * total / _LEFT_OVER))
        breaks = np.sort(rng.random(rng.poisson(self.concentration * depth))) * depth
        left = np.concatenate([[rest], rest * np.exp(-breaks), [0]])
        fresh = rng.normal(self.mean, self.precision**-0.5, len(breaks) + 1)
        return np.concatenate([self.atoms, fresh]), np.concatenate([masses, left[:-1] - left[1:]]) / whole

    def _split_or_merge(
        self, atoms: Floats, weights: Floats, units: Ints, likelihood: Likelihood, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Pick two atoms by weight; propose to merge them or, if they are one, to split it at a uniform point.

        One event says so little about its cluster that allocation alone moves large weights by a slow drift.
        This step sums over the allocations. Its prior ratio for a split is the concentration.
        """
        cumulative = weights.cumsum()
        first, second = np.searchsorted(cumulative, rng.random(2) * cumulative[-1])
        splitting = first == second
        moved = weights[first] * (1 - rng.random()) if splitting else weights[second]
        split_sd = (self.precision + self.events * moved / 4) ** -0.5
        if splitting:
            second = len(atoms)
            atoms, weights = np.append(atoms, rng.normal(atoms[first], split_sd)), np.append(weights, 0)
        proposed = weights.copy()
        proposed[first] += -moved if splitting else moved
        proposed[second] = moved if splitting else 0

        logs = likelihood(atoms)
        relative = np.exp(logs - logs.max(axis=0))
        gain = units @ np.log((proposed @ relative) / (weights @ relative))
        base = math.log(self.precision) / 2 - self.precision * (atoms[second] - self.mean) ** 2 / 2
        proposal = -math.log(split_sd) - ((atoms[second] - atoms[first]) / split_sd) ** 2 / 2
        for_split = math.log(self.concentration) + base - proposal
        if -rng.standard_exponential() < gain + (for_split if splitting else -for_split):
            weights = proposed
        kept = weights > 0
        return atoms[kept], weights[kept], logs[kept]
