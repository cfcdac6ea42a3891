"""The null distribution of each sample's residual, given its stratum."""

import numpy as np

from rarescan.array_types import Floats, Indices
from rarescan.kernels.genes.columns import Outcomes
from rarescan.kernels.genes.scores import NODES
from rarescan.scan.variants.trait_model import TraitModel


def describe_outcomes(model: TraitModel) -> Outcomes:
    """Condition on the strata as the permutation does, so that a poor fit of the covariates does no harm."""
    strata, outcome = model.strata, model.design.outcome
    stratum, sizes = strata.stratum, np.diff(strata.bounds).astype(float)
    if model.design.binary:
        cases = np.bincount(stratum, outcome).astype(float)
        risk = _refit_intercepts(model.null.fitted, stratum, cases, sizes)
        return Outcomes(stratum, outcome - risk, risk, sizes, cases, np.empty((0, 2)), np.empty((0, 0, 2)))
    ranked = strata.residuals / model.dispersion**0.5
    starts = strata.bounds[:-1]
    limits = np.column_stack([ranked[starts], ranked[strata.bounds[1:] - 1]])
    below = [ranked - np.repeat(limit, np.diff(strata.bounds)) for limit in limits.T]
    cumulants = np.empty((len(sizes), len(NODES), 2))
    for node, x in enumerate(NODES):
        side = int(x > 0)
        # The largest term in each stratum is 1. Tiny ones add nothing to it, and are slow to compute.
        tilt = np.exp(np.maximum(x * below[side], -100))
        mass = np.add.reduceat(tilt, starts)
        cumulants[:, node, 0] = np.log(mass / sizes) + x * limits[:, side]
        cumulants[:, node, 1] = np.add.reduceat(tilt * ranked, starts) / mass
    return Outcomes(stratum, ranked[strata.rank], np.empty(0), sizes, np.empty(0), limits, cumulants)


def _refit_intercepts(fitted: Floats, stratum: Indices, cases: Floats, sizes: Floats) -> Floats:
    """Scale the odds in each stratum until its risks add up to its cases."""
    mixed, odds = (cases > 0) & (cases < sizes), np.ones(len(sizes))
    risk = fitted
    for _ in range(200):
        scaled = fitted * odds[stratum]
        risk = scaled / (1 - fitted + scaled)
        gap = np.where(mixed, cases - np.bincount(stratum, risk), 0.0)
        if abs(gap).max() < 1e-9:
            break
        odds *= np.exp((gap / np.maximum(np.bincount(stratum, risk * (1 - risk)), 1e-300)).clip(-1, 1))
    return np.where(mixed[stratum], risk, (cases / sizes)[stratum])
