"""What the kinds of meta-analysis have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from rarescan.array_types import Bytes, Flags, Floats
from rarescan.io.results import Column
from rarescan.meta.awe import RandomEffects
from rarescan.meta.estimate import Estimate

ENDINGS = ("", "_hom")
STATUSES = ("ok", "no_studies", "test_failed", "approximate", "logistic_only")


@dataclass
class Pooled:
    """The results for a block of variants."""

    used: Flags
    """Which cohorts gave an estimate, with shape (cohorts, variants)."""
    cohorts: dict[str, Floats] = field(default_factory=dict)
    """Their estimates on the variant's ALT, in that shape: at least `beta` and `se`."""
    columns: dict[str, Column] = field(default_factory=dict)
    approximate: Flags | np.bool_ | bool = False
    logistic_only: Flags | bool = False
    """Where a cohort lacks its retrospective fits, so that `uivw` gives the headline."""

    def add(self, **values: Floats) -> None:
        self.columns |= {name: Column("float", each) for name, each in values.items()}

    def add_headline(self, neg_log10_p: Floats) -> None:
        self.columns["p"] = Column("p_value", neg_log10_p)
        self.add(neg_log10_p=neg_log10_p)

    def add_estimates(self, **estimates: Estimate) -> None:
        for name, estimate in estimates.items():
            self.add(
                **effect_columns(estimate, f"_{name}"), **{f"neg_log10_p_{name}": estimate.neg_log10_p()}
            )

    def add_heterogeneity(self, fit: RandomEffects) -> None:
        self.add(q=fit.q, neg_log10_p_q=fit.neg_log10_p_q, i2=fit.i2, tau2=fit.tau2)


class Analysis(Protocol):
    @property
    def kind(self) -> str: ...

    @property
    def headline(self) -> str:
        """The estimator that gives `p`."""

    @property
    def can_swap(self) -> bool:
        """Whether an estimate can be turned to the other allele."""

    def pool(self, rows: Mapping[str, Floats], swapped: Flags) -> Pooled:
        """Pool fields of shape (cohorts, variants), NaN where absent. `swapped` cells count REF."""


def effect_columns(estimate: Estimate, name: str = "") -> dict[str, Floats]:
    """Return `beta` and `se`, each followed by `name`, and for a second term by `_hom` too."""
    columns: dict[str, Floats] = {}
    for ending, beta, se in zip(ENDINGS, estimate.value, estimate.se, strict=False):
        columns |= {f"beta{name}{ending}": beta, f"se{name}{ending}": se}
    return columns


def directions(pooled: Pooled) -> Column:
    """Return a character a cohort: the sign of its estimate, or ? where it has none."""
    beta = pooled.cohorts["beta"]
    signs = np.where(pooled.used & ~np.isnan(beta), np.sign(beta), 2).astype(np.intp)
    characters: Bytes = np.frombuffer(b"0+?-", np.uint8)[signs.T]
    words, codes = np.unique(
        np.ascontiguousarray(characters).view(f"S{len(signs)}")[:, 0], return_inverse=True
    )
    return Column("label", codes, tuple(words.astype(str).tolist()))
