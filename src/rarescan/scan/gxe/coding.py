"""How each variant's minor-allele copies become genetic codes, and how many people the contrast rests on."""

from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.kernels.arrays import Carriers
from rarescan.kernels.gxe.cpu import tally_genotypes
from rarescan.scan.gxe.cohort import GxeCohort

CODES = {
    "additive": np.array([[0.0, 1.0, 2.0]]),
    "dominant": np.array([[0.0, 1.0, 1.0]]),
    "recessive": np.array([[0.0, 0.0, 1.0]]),
    "codominant": np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]),
}
"""The value of each code for 0, 1 and 2 copies."""

_ON_OTHER_ALLELE = {"dominant": "recessive", "recessive": "dominant"}


@dataclass(frozen=True)
class Coding:
    values: Floats
    """(variants, codes, 3): see `kernels.gxe.sums.genetic_code`. A missing call gets the code's mean."""
    fractional: Flags
    carriers: Floats
    """(variants, 2 exposure groups): people outside the commonest genotype; if codominant, in the rarest."""
    observed: Floats
    """The smallest such count in an exposure group, or for a binary trait among its cases or controls."""
    expected: Floats
    """The same with the cases and controls that the null model expects."""


class Coder:
    def __init__(self, cohort: GxeCohort, genetic_model: str) -> None:
        self._model, self._exposed, outcome = genetic_model, cohort.exposed, cohort.design.outcome
        measures = np.column_stack([np.ones(len(outcome)), outcome, cohort.fitted])
        measures = measures[:, : 3 if cohort.design.binary else 1]
        self._measures = np.ascontiguousarray(measures[:, 1:])
        self._totals = np.array([measures[cohort.exposed == group].sum(axis=0) for group in (0, 1)])

    def code(self, carriers: Carriers, alt_is_minor: Flags) -> Coding:
        count = len(alt_is_minor)
        tally, fractional = np.zeros((count, 2, 4, self._totals.shape[1])), np.empty(count, bool)
        tally_genotypes(carriers, self._exposed, self._measures, tally, fractional)
        tally[:, :, 0] = self._totals - tally[:, :, 1:].sum(axis=2)
        tally = tally[:, :, :3]

        other = CODES[_ON_OTHER_ALLELE.get(self._model, self._model)]
        codes = np.where(alt_is_minor[:, None, None], CODES[self._model], other)
        people = tally[..., 0].sum(axis=1)
        mean = (codes * people[:, None]).sum(axis=2) / np.maximum(people.sum(axis=1, keepdims=True), 1)
        if self._model == "additive":
            mean = carriers.mean[:, None]
        values = np.concatenate([np.diff(codes, axis=2), mean[..., None]], axis=2)

        in_groups = self._contrasted(tally[..., 0], codes)
        smallest = [in_groups.min(axis=1)] * 2
        for kind, cases in enumerate(np.moveaxis(tally[..., 1:], -1, 0)):
            either = np.minimum(
                self._contrasted(cases, codes), self._contrasted(tally[..., 0] - cases, codes)
            )
            smallest[kind] = either.min(axis=1)
        return Coding(values, fractional, in_groups, *smallest)

    def _contrasted(self, sizes: Floats, codes: Floats) -> Floats:
        """Reduce (variants, groups, 3 genotypes) to the number of people that each group's contrast rests on."""
        if self._model == "codominant":
            return sizes.min(axis=2)
        alike = codes[:, 0, :, None] == codes[:, 0, None, :]
        return sizes.sum(axis=2) - (sizes @ alike).max(axis=2)
