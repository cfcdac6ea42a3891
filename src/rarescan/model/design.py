"""One trait's samples and covariate matrix."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Floats, Indices
from rarescan.errors import InputError
from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.io.predictions import Predictions
from rarescan.kernels.variants.draws import MAX_SAMPLES

logger = logging.getLogger("rarescan")

_COLLINEAR = 1e-7
"""A column goes if less than this share of its length is new."""
_MAX_LEVELS = 500


@dataclass(frozen=True)
class Design:
    """The samples that have the trait, every covariate and a stratum, in the genotype file's order."""

    trait: str
    binary: bool
    coding: str
    analysed: Indices
    """For each sample of the genotype file, its row here, or -1."""
    outcome: Floats
    basis: Floats
    """Orthonormal columns that span the intercept and the covariates, whatever their units."""
    columns: tuple[str, ...]
    dropped_columns: tuple[str, ...]
    groups: Floats | None
    """The user's strata."""
    counts: dict[str, int]
    conditioned: int = 0
    """How many of the last columns are variants that `--condition` named."""
    predictions: Predictions | None = None
    loadings: Floats | None = None
    """`basis @ loadings` gives the covariates of `columns` again, each centred and with a variance of one."""


def build_design(phenotypes: Phenotypes, trait: Trait, conditions: Sequence[Covariate] = ()) -> Design:
    """Leave out incomplete samples, dummy-code text, and drop constant or collinear columns by name."""
    complete = has_trait = ~np.isnan(trait.values)
    for covariate in [*phenotypes.covariates, *filter(None, [phenotypes.strata])]:
        lost = int((has_trait & np.isnan(covariate.values)).sum())
        if lost:
            logger.warning(
                "trait %s: %s samples lack %s and are left out", trait.name, f"{lost:,}", covariate.name
            )
        complete = complete & ~np.isnan(covariate.values)
    outcome = trait.values[complete]
    if len(outcome) > MAX_SAMPLES:
        raise InputError(f"trait {trait.name}: {len(outcome):,} samples, and the limit is {MAX_SAMPLES:,}")
    if not len(outcome) or outcome.min() == outcome.max():
        what = "has only one value" if len(outcome) else "has no samples left"
        raise InputError(f"trait {trait.name} {what} once samples that lack a covariate are left out")

    candidates = []
    for covariate in phenotypes.covariates:
        candidates += _columns_of(covariate, covariate.values[complete], trait, outcome)
    for variant in conditions:
        copies = variant.values[complete]
        called = copies[~np.isnan(copies)]
        candidates.append((variant.name, np.nan_to_num(copies, nan=called.mean() if len(called) else 0.0)))
    basis, loadings, kept, dropped = _orthonormalise(candidates, len(outcome))
    if dropped:
        logger.warning(
            "trait %s: dropped constant or collinear covariates: %s", trait.name, ", ".join(dropped)
        )
    if len(outcome) < basis.shape[1] + 2:
        raise InputError(
            f"trait {trait.name}: {len(outcome)} samples are too few for {len(kept)} covariate columns"
        )

    counts = {
        **phenotypes.counts,
        "with_trait": int(has_trait.sum()),
        "missing_covariate": int((has_trait & ~complete).sum()),
        "analysed": len(outcome),
    }
    if trait.binary:
        counts |= {"cases": int(outcome.sum()), "controls": int((outcome == 0).sum())}
    return Design(
        trait=trait.name,
        binary=trait.binary,
        coding=trait.coding,
        analysed=np.where(complete, np.cumsum(complete) - 1, -1).astype(np.int32),
        outcome=outcome,
        basis=basis,
        columns=kept,
        dropped_columns=dropped,
        groups=None if phenotypes.strata is None else phenotypes.strata.values[complete],
        counts=counts,
        conditioned=sum(variant.name in kept for variant in conditions),
        loadings=loadings,
    )


def _columns_of(
    covariate: Covariate, values: Floats, trait: Trait, outcome: Floats
) -> list[tuple[str, Floats]]:
    if covariate.levels is None:
        return [(covariate.name, values)]
    codes = values.astype(np.intp)
    sizes, cases = np.bincount(codes), np.bincount(codes, outcome)
    used = np.flatnonzero(sizes)
    if len(used) > min(_MAX_LEVELS, len(codes) // 2):
        raise InputError(
            f"covariate {covariate.name} is text with {len(used):,} different values among "
            f"{len(codes):,} samples, too many to dummy-code"
        )
    if len(used) == 1:
        return [(covariate.name, values)]
    names = [f"{covariate.name}={level}" for level in covariate.levels]
    logger.info(
        "covariate %s: %s levels, with reference %s", covariate.name, len(used), covariate.levels[used[0]]
    )
    for level in used if trait.binary else ():
        if cases[level] in (0, sizes[level]):
            lacking = "controls" if cases[level] else "cases"
            logger.warning("trait %s: %s has no %s", trait.name, names[level], lacking)
    return [(names[level], (codes == level).astype(float)) for level in used[1:]]


def _orthonormalise(
    candidates: list[tuple[str, Floats]], samples: int
) -> tuple[Floats, Floats, tuple[str, ...], tuple[str, ...]]:
    """Gram-Schmidt in the user's order, so that of two collinear columns the later one goes.

    Return the basis, the kept columns' loadings on it, and the names of the kept and the dropped.
    """
    rows, loadings = (
        np.empty((len(candidates) + 1, samples)),
        np.zeros((len(candidates) + 1, len(candidates))),
    )
    rows[0] = samples**-0.5
    kept: list[str] = []
    dropped = []
    for name, values in candidates:
        column, done = values - values[0], rows[: len(kept) + 1]
        column /= abs(column).max() or 1.0
        length, overlaps = np.linalg.norm(column - column.mean()), np.zeros(len(done))
        for _ in range(2):  # One pass loses orthogonality on nearly collinear columns.
            overlap = done @ column
            column -= overlap @ done
            overlaps += overlap
        new_length = np.linalg.norm(column)
        if new_length <= _COLLINEAR * length or length == 0.0:
            dropped.append(name)
            continue
        loadings[1 : len(done) + 1, len(kept)] = np.append(overlaps[1:], new_length) * samples**0.5 / length
        kept.append(name)
        rows[len(kept)] = column / new_length
    size = len(kept) + 1
    return np.ascontiguousarray(rows[:size].T), loadings[:size, : len(kept)], tuple(kept), tuple(dropped)
