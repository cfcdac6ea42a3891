"""Fitting several traits, so that a bad one does not stop the rest."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rarescan.errors import InputError
from rarescan.io.phenotypes import Phenotypes, Trait
from rarescan.run.protocol import Tester

logger = logging.getLogger("rarescan")


class BadTrait(NamedTuple):
    trait: str
    cause: str


def fit_each(phenotypes: Phenotypes, fit: Callable[[Trait], Tester]) -> list[Tester | BadTrait]:
    """Return a tester for each trait, or why it has none."""
    fitted: list[Tester | BadTrait] = [BadTrait(*failure) for failure in phenotypes.failed.items()]
    for trait in phenotypes.traits:
        try:
            fitted.append(fit(trait))
        except InputError as error:
            fitted.append(BadTrait(trait.name, str(error)))
        except np.linalg.LinAlgError as error:
            fitted.append(BadTrait(trait.name, f"trait {trait.name}: the fit failed: {error}"))
    return fitted


def separate_failures(
    traits: Sequence[str], fitted: Sequence[Tester | BadTrait]
) -> tuple[dict[str, Tester], dict[str, str]]:
    """Return the testers, and the cause for each trait that has none. Raise if that is every trait."""
    testers = {each.design.trait: each for each in fitted if not isinstance(each, BadTrait)}
    causes = dict(each for each in fitted if isinstance(each, BadTrait))
    failures = {
        trait: causes.get(trait, f"trait {trait} cannot be tested")
        for trait in traits
        if trait not in testers
    }
    if not testers:
        raise InputError("; ".join(dict.fromkeys(failures.values())))
    for trait, cause in failures.items():
        logger.warning("going on without %s: %s", trait, cause)
    return testers, failures
