"""Changes to a trait's model that are not columns of a table."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarescan.array_types import Floats
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.phenotypes import Phenotypes, Trait
from rarescan.io.predictions import find_predictions, read_predictions
from rarescan.model.design import Design, build_design
from rarescan.run.fingerprint import ByTrait
from rarescan.run.inputs import DataOptions, names
from rarescan.run.protocol import Tester
from rarescan.run.traits import Fit, plan_fits
from rarescan.scan.conditioning import read_conditions

logger = logging.getLogger("rarescan")

_MODELS_WITH_PREDICTIONS = 4
"""The first chromosome's, and those of the last few."""


@dataclass(frozen=True, kw_only=True)
class Adjustments:
    rank_normalize: bool = False
    """Replace each quantitative trait by its normal scores."""
    pred: str | os.PathLike[str] | None = None
    """REGENIE step 1's `_pred.list`."""
    condition: str | Sequence[str] = ()
    """Variants to adjust for: CHR:POS, CHR:POS:REF:ALT or IDs."""

    def describe(self, data: DataOptions) -> dict[str, Any]:
        """Return the settings for the record, with the files that `pred` leads to."""
        files = None
        if self.pred:
            found = find_predictions(self.pred, data.traits)
            files = ByTrait({trait: [str(path)] for trait, path in found.items()})
        return {"rank_normalize": self.rank_normalize, "pred": files, "condition": names(self.condition)}

    def plan_fits(
        self,
        data: DataOptions,
        source: GenotypeSource,
        strata: str | None,
        tester_of: Callable[[Design], Tester],
        more_bytes: int = 0,
    ) -> list[Fit]:
        """Read the traits, and plan a tester for each. It holds `more_bytes` a sample beside its models."""
        phenotypes = data.load_phenotypes(source, strata=strata, compact=True)
        design_of = self.designer(data, source.samples, phenotypes)
        return plan_fits(
            phenotypes,
            lambda trait: tester_of(design_of(trait)),
            more_columns=len(names(self.condition)),
            models=_MODELS_WITH_PREDICTIONS if self.pred else 1,
            more_bytes=more_bytes,
        )

    def designer(
        self, data: DataOptions, samples: Sequence[str], phenotypes: Phenotypes
    ) -> Callable[[Trait], Design]:
        """Return the function that builds a trait's design."""
        files = find_predictions(self.pred, data.traits) if self.pred else {}
        conditions = read_conditions(data, names(self.condition)) if self.condition else []
        if self.rank_normalize and all(trait.binary for trait in phenotypes.traits):
            logger.warning("--rank-normalize leaves binary traits as they are")

        def design_of(trait: Trait) -> Design:
            predictions = read_predictions(files[trait.name], samples) if files else None
            lacking = np.zeros(len(samples), bool)
            if predictions:
                lacking = np.isnan(predictions.values).any(axis=0) & ~np.isnan(trait.values)
            if lacking.any():
                message = "trait %s: %s samples have no prediction and are left out"
                logger.warning(message, trait.name, f"{lacking.sum():,}")
            design = build_design(
                phenotypes.for_trait(trait.name),
                replace(trait, values=np.where(lacking, np.nan, trait.values)),
                conditions,
            )
            if predictions:
                counts = {"with_trait": design.counts["with_trait"] + int(lacking.sum())}
                counts = {**design.counts, **counts, "missing_prediction": int(lacking.sum())}
                values = predictions.values[:, design.analysed >= 0]
                design = replace(design, predictions=replace(predictions, values=values), counts=counts)
            return rank_normalized(design) if self.rank_normalize else design

        return design_of


def rank_normalized(design: Design) -> Design:
    if design.binary:
        return design
    return replace(design, outcome=normal_scores(design.outcome), coding="quantitative, rank-normalized")


def normal_scores(values: Floats) -> Floats:
    """Return Blom's scores, with tied values sharing their mean rank."""
    from scipy.special import ndtri

    _, level, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 0.375) / (len(values) + 0.25))[level]
