"""Fitting several traits, each when its pass comes, so that a bad one does not stop the rest."""

import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rarescan.errors import InputError
from rarescan.io.phenotypes import Phenotypes, Trait
from rarescan.run.logs import held_back
from rarescan.run.protocol import Tester
from rarescan.threads import map_in_order

logger = logging.getLogger("rarescan")

_MOST_THREADS = 4
"""A fit's scratch is about twice its model, and is not counted in the memory of a pass."""


class BadTrait(NamedTuple):
    trait: str
    cause: str


class PlannedFit(NamedTuple):
    """A trait that has not been fitted yet."""

    trait: str
    fit: Callable[[], Tester]
    model_bytes: int
    """About how much memory the tester will hold."""
    value_bytes: int
    """What the trait's values take, for the whole run."""


Fit = PlannedFit | BadTrait | Tester


def plan_fits(
    phenotypes: Phenotypes,
    fit: Callable[[Trait], Tester],
    *,
    more_columns: int = 0,
    models: int = 1,
    more_bytes: int = 0,
) -> list[Fit]:
    """Return each trait's fit, to be done later and on any thread, or why it can have none.

    The keywords say what a tester holds beyond one model of the covariates: further columns, several such
    models, and further bytes for each sample.
    """
    planned: list[Fit] = [BadTrait(*failure) for failure in phenotypes.failed.items()]
    for trait in phenotypes.traits:
        covariates = phenotypes.for_trait(trait.name).covariates
        columns = 1 + more_columns + sum(len(each.levels) - 1 if each.levels else 1 for each in covariates)
        numbers = (4 if trait.binary else 3) * columns + 16
        model_bytes = (8 * numbers * models + more_bytes) * len(trait.values)
        planned.append(
            PlannedFit(
                trait.name, partial(_fit_in_double_precision, fit, trait), model_bytes, trait.values.nbytes
            )
        )
    return planned


def _fit_in_double_precision(fit: Callable[[Trait], Tester], trait: Trait) -> Tester:
    return fit(replace(trait, values=np.asarray(trait.values, np.float64)))


def fit_each(phenotypes: Phenotypes, fit: Callable[[Trait], Tester]) -> list[Tester | BadTrait]:
    """Return a tester for each trait, or why it has none. Unlike `plan_fits`, this holds all at once."""
    return fit_planned(plan_fits(phenotypes, fit), threads=1)


def fit_planned(fits: Sequence[Fit], threads: int) -> list[Tester | BadTrait]:
    """Do the fits that are still to do. The log is that of one after another."""
    if threads == 1 or len(fits) == 1:
        return [_fit(each) for each in fits]
    fitted = []
    with closing(map_in_order(_fit_quietly, fits, min(threads, _MOST_THREADS))) as outcomes:
        for outcome, records in outcomes:
            for record in records:
                logger.handle(record)
            fitted.append(outcome)
    return fitted


def trait_of(fit: Fit) -> str:
    return fit.trait if isinstance(fit, PlannedFit | BadTrait) else fit.design.trait


def _fit(planned: Fit) -> Tester | BadTrait:
    if not isinstance(planned, PlannedFit):
        return planned
    try:
        return planned.fit()
    except InputError as error:
        return BadTrait(planned.trait, str(error))
    except np.linalg.LinAlgError as error:
        return BadTrait(planned.trait, f"trait {planned.trait}: the fit failed: {error}")


def _fit_quietly(planned: Fit) -> tuple[Tester | BadTrait, list[logging.LogRecord]]:
    with held_back() as records:
        return _fit(planned), records
