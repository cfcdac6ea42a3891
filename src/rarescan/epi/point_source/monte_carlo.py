"""The Monte Carlo test that no source matters.

Its statistic is the likelihood ratio maximised over a grid of alpha and beta that the distances alone decide,
summed over curves. The data are row 0 of the replicates, so all get the same search. And as the log likelihood
is linear in the outcomes, one matrix product scores every replicate at every point of the grid.
"""

from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.point_source.decay import decay, log_beta_at, radii
from rarescan.epi.point_source.model import DistanceOddsModel, batches
from rarescan.epi.point_source.newton import Peaks, maximize
from rarescan.epi.point_source.outcomes import Labels
from rarescan.errors import InputError

_RANGES = 24
_HEIGHTS = np.concatenate([-np.geomspace(0.05, 4, 11), np.geomspace(0.05, 30, 19)])
_BLOCK_CELLS = 4_000_000
_MAX_OUTCOMES = 2_000_000_000  # A byte each.


@dataclass(frozen=True)
class MonteCarloTest:
    statistic: float
    p: float
    replicates: int
    exact: bool
    """Whether the replicates are permutations. If not, they are drawn from the fit without sources."""


def monte_carlo_test(model: DistanceOddsModel, null: Peaks, replicates: int, seed: int) -> MonteCarloTest:
    if replicates > (most := _MAX_OUTCOMES // max(len(model.labels), 1000)):
        raise InputError(f"--replicates must be at most {most:,} for {len(model.labels):,} people")
    rng = np.random.default_rng(seed)
    cells = _exchangeable(model)
    labels = np.tile(model.labels.astype(np.int8), (replicates + 1, 1))
    for part in batches(replicates, len(model.labels), _BLOCK_CELLS):
        block = labels[1:][part]
        if cells is None:
            block[:] = model.outcomes.draw(model.linear_part(null.points)[0], len(block), rng)
        else:
            shuffled = np.argsort(cells + rng.random(block.shape), axis=1)
            block[:, np.argsort(cells, kind="stable")] = model.labels[shuffled]
    found = statistics(model, null, labels)
    as_large = int((found[1:] >= found[0] - 1e-6).sum())
    return MonteCarloTest(float(found[0]), (as_large + 1) / (replicates + 1), replicates, cells is not None)


def grid(distances: Floats) -> tuple[Floats, Floats]:
    """Return u and v."""
    u = np.tile(_HEIGHTS, _RANGES)
    return u, log_beta_at(np.repeat(radii(distances, _RANGES), len(_HEIGHTS)), u)


def statistics(model: DistanceOddsModel, null: Peaks, labels: Labels) -> Floats:
    """Return the statistic of each row of outcomes.

    The coefficients at a point of the grid depend on the outcomes only through their sums with the covariates.
    A permutation keeps those sums, so one fit serves all. Other replicates get a Newton step from it.
    """
    curvatures, axes = np.linalg.eigh(null.information[0])
    whiten = axes[:, curvatures > 1e-5] / np.sqrt(curvatures[curvatures > 1e-5])
    shifts = _sums(labels, model.linear) - _sums(model.labels[None].astype(np.int8), model.linear)
    total = np.zeros(len(labels))
    for curve, distances in enumerate(model.distances):
        u, v = grid(distances)
        best = np.zeros(len(labels))
        for part in batches(len(u), max(model.observed.size, len(labels)), _BLOCK_CELLS):
            logs = decay(np.append(distances, model.far[curve]) ** 2, u[part, None], v[part, None]).log
            offsets = model.loadings[curve, :, None] * (logs[:, None, :-1] - logs[:, None, -1:])
            fits = _refit(model, null, offsets)
            own = offsets.reshape(len(offsets), -1) @ model.observed.ravel()
            gains = fits.value - null.value + _sums(labels, offsets) - own
            if np.abs(shifts).max(initial=0) > 1e-6:
                gains += shifts @ (fits.points - null.points).T + _newton_gains(fits, whiten, shifts)
            best = np.maximum(best, gains.max(axis=1))
        total += 2 * best
    return total


def _refit(model: DistanceOddsModel, null: Peaks, offsets: Floats) -> Peaks:
    if not model.coefficients:
        parts = batches(len(offsets), model.outcomes.cells)
        value = np.concatenate([model.log_likelihood_of_odds(offsets[part]) for part in parts])
        none = np.empty((len(value), 0))
        return Peaks(none, value, none, none[..., None], np.ones(len(value), bool))
    # A point that needs more steps than these lies far from the null, and scores low in every replicate.
    return maximize(
        lambda points, rows: model.linear_derivatives(points, offsets[rows]),
        np.repeat(null.points, len(offsets), axis=0),
        tolerance=1e-3,
        iterations=5,
    )


def _newton_gains(fits: Peaks, whiten: Floats, shifts: Floats) -> Floats:
    """Return what refitting gains at each point of the grid, less what it gains under the null."""
    curvatures, axes = np.linalg.eigh(whiten.T @ fits.information @ whiten)
    shifts = shifts @ whiten
    # Where a curve has used up a covariate's information, a quadratic would promise gains that are not there.
    excess = 1 / np.maximum(curvatures, 0.5) - 1
    return np.column_stack(
        [(shifts @ each) ** 2 @ weights / 2 for each, weights in zip(axes, excess, strict=True)]
    )


def _sums(labels: Labels, values: Floats) -> Floats:
    """Sum each array (categories, people) of `values` over the cases in each row of `labels`."""
    sums = np.zeros((len(labels), len(values)))
    for part in batches(len(labels), labels.shape[1], _BLOCK_CELLS):
        for category in range(values.shape[1]):
            sums[part] += (labels[part] == category + 1).astype(np.float64) @ values[:, category].T
    return sums


def _exchangeable(model: DistanceOddsModel) -> Ints | None:
    """Number the groups alike in set and covariates, unless permuting within them would leave little to move."""
    people = len(model.labels)
    sets = np.zeros(people, np.intp) if model.sets is None else model.sets
    cells = np.unique(np.column_stack([sets, *model.covariates]), axis=0, return_inverse=True)[1].ravel()
    return cells if people - (cells.max() + 1) >= 0.95 * (people - (sets.max() + 1)) else None
