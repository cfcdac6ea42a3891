"""Priors on the coefficients: vague, informative, and the power prior from earlier studies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from rarescan.array_types import Floats
from rarescan.epi.case_crossover.settings import read_numbers
from rarescan.errors import InputError

Numbers: TypeAlias = str | Sequence[float]
"""Numbers, or as on the command line the same joined by commas."""

VAGUE_SD = 10.0
_WIDTH = 2 * float(special.ndtri(0.975))


@dataclass(frozen=True)
class Prior:
    """The first coefficient is a mixture of normals, one for each weight of the history. The rest are vague."""

    log_masses: Floats
    means: Floats
    precisions: Floats
    weights: Floats

    def __call__(self, coefficients: Floats) -> tuple[float, Floats, Floats]:
        """Return the log density, its gradient, and precisions that approximate its curvature."""
        precisions = np.full(len(coefficients), VAGUE_SD**-2)
        gradient = -precisions * coefficients
        log_density, shares = self._shares(coefficients[0])
        gradient[0] = shares @ (self.precisions * (self.means - coefficients[0]))
        precisions[0] = shares @ self.precisions
        return log_density + float(gradient[1:] @ coefficients[1:]) / 2, gradient, precisions

    def draw_weights(self, firsts: Floats, rng: np.random.Generator) -> Floats:
        """Draw the weight of the history, given each draw of the first coefficient."""
        return np.array([rng.choice(self.weights, p=self._shares(first)[1]) for first in firsts])

    def _shares(self, first: float) -> tuple[float, Floats]:
        logs = self.log_masses + (np.log(self.precisions) - self.precisions * (first - self.means) ** 2) / 2
        top = logs.max()
        shares = np.exp(logs - top)
        return float(top + np.log(shares.sum())), shares / shares.sum()


@dataclass(frozen=True)
class Beliefs:
    """What the user knows of the exposure's log ratio, as means and standard deviations."""

    initial: tuple[float, float] | None = None
    studies: tuple[tuple[float, float], ...] = ()
    weight: tuple[float, ...] = (1.0,)
    """The power of the studies' likelihood, or the two shapes of its beta prior."""

    def __bool__(self) -> bool:
        return self.initial is not None or bool(self.studies)

    def prior(self, to_log_ratio: float) -> Prior:
        """Return the prior of coefficients of which the first, times `to_log_ratio`, is the exposure's log ratio.

        Each weight's prior is normalised (Duan, Ye and Smith 2006). Otherwise the arbitrary constant in the
        studies' likelihood would decide the posterior of a random weight.
        """
        mean, sd = self.initial or (0, VAGUE_SD * to_log_ratio)
        weights, masses = _beta_grid(*self.weight) if len(self.weight) == 2 else (np.array(self.weight), 1)
        precisions = sd**-2 + weights * sum(se**-2 for _, se in self.studies)
        means = (mean / sd**2 + weights * sum(each / se**2 for each, se in self.studies)) / precisions
        return Prior(
            np.log(masses * np.ones(len(weights))),
            means / to_log_ratio,
            precisions * to_log_ratio**2,
            weights,
        )

    def describe(self, term: str) -> str:
        parts = []
        if self.initial is not None:
            parts.append(f"N({self.initial[0]:.4g}, {self.initial[1]:.4g}^2) on the log ratio")
        if self.studies:
            count = f"{len(self.studies)} earlier {'study' if len(self.studies) == 1 else 'studies'}"
            weight = ", ".join(f"{each:g}" for each in self.weight)
            parts.append(f"{count} with weight {f'Beta({weight})' if len(self.weight) == 2 else weight}")
        vague = f"N(0, {VAGUE_SD:g}^2) for a standard deviation of each"
        return (
            f"Prior for {term}: {', and '.join(parts)}; {vague} other term."
            if parts
            else f"Prior: {vague} term."
        )


def read_beliefs(
    prior: Numbers | None, history: Sequence[Numbers], weight: float | Numbers | None
) -> Beliefs:
    """Turn ratios with 95% limits into normal distributions of the log ratio."""
    initial = None
    if prior is not None:
        form = "the 95% limits of a ratio, as LOWER,UPPER"
        lower, upper = read_numbers("--prior", prior, form, 2)
        if not 0 < lower < upper:
            raise InputError(f"--prior must be {form}, with 0 < LOWER < UPPER")
        initial = (float(np.log(lower * upper)) / 2, float(np.log(upper / lower)) / _WIDTH)
    studies = []
    if isinstance(history, str):
        history = [history]
    for study in history:
        form = "a ratio and its 95% limits, as RATIO,LOWER,UPPER"
        ratio, lower, upper = read_numbers("--history", study, form, 3)
        if not 0 < lower < ratio < upper:
            raise InputError(f"--history must be {form}, with 0 < LOWER < RATIO < UPPER")
        studies.append((float(np.log(ratio)), float(np.log(upper / lower)) / _WIDTH))
    if weight is None:
        return Beliefs(initial, tuple(studies))
    if not studies:
        raise InputError("--history-weight needs --history")
    form = "a number from 0 to 1, or the positive shapes A,B of a beta prior"
    numbers = read_numbers("--history-weight", weight, form, 1, 2)
    valid = numbers[0] <= 1 if len(numbers) == 1 else min(numbers) > 0
    if not valid:
        raise InputError(f"--history-weight must be {form}")
    return Beliefs(initial, tuple(studies), tuple(numbers))


def _beta_grid(a: float, b: float) -> tuple[Floats, Floats]:
    """Return the points and masses of a grid for the history's weight.

    The grid is fine in the prior's bulk. It is also fine near 0, where the posterior goes if the earlier
    studies conflict with the data.
    """
    quantiles = special.betaincinv(a, b, special.expit(np.linspace(-12, 12, 200)))
    edges = np.unique(np.r_[0, special.expit(np.arange(-25, 8, 0.1)), quantiles, 1])
    masses = np.diff(special.betainc(a, b, edges))
    return ((edges[1:] + edges[:-1]) / 2)[masses > 0], masses[masses > 0]
