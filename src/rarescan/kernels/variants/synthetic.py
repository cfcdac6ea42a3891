"""A random problem in the form that the kernels take, for checking and timing a device."""

from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Indices
from rarescan.kernels.arrays import (
    CASES,
    MISSING,
    VARIANCE,
    Carriers,
    CaseCounts,
    DrawTable,
    Layout,
    Model,
    SplitCalls,
    Strata,
)
from rarescan.kernels.split_calls import calls_of
from rarescan.kernels.variants.case_counts import log_factorials
from rarescan.kernels.variants.counting import make_draw_table
from rarescan.kernels.variants.layout import lay_out, rank_samples


@dataclass(frozen=True)
class Problem:
    model: Model
    strata: Strata
    table: DrawTable
    carriers: Carriers
    layout: Layout

    def in_file(self) -> tuple[SplitCalls, Indices]:
        """Return the calls as a block has them, and each sample's row of the model. Every seventh has none."""
        analysed = np.arange(len(self.model.terms), dtype=np.int32)[::-1].copy()
        analysed[::7] = -1
        return calls_of(self.carriers), analysed

    def case_counts(self) -> tuple[CaseCounts, Layout]:
        """Return what the exact count takes, for mid-p-values."""
        outcome, stratum = self.model.terms[:, CASES].copy(), self.strata.stratum.astype(np.int64)
        ranked = rank_samples(
            stratum, outcome, self.model.terms[:, VARIANCE:], standardized=False, tie_weight=0.5
        )
        cases, largest = np.bincount(stratum, outcome).astype(np.int64), np.diff(ranked.bounds).max()
        layout = lay_out(ranked, self.carriers, np.arange(len(self.layout.key)), self.layout.key)
        return CaseCounts(ranked.bounds, cases, log_factorials(largest), ranked.tie_weight), layout


def make_problem(
    samples: int,
    carrier_counts: list[int],
    *,
    columns: int = 3,
    strata: int = 4,
    missing: int = 0,
    case_odds: float = 1.0,
    standardized: bool = False,
    seed: int = 0,
) -> Problem:
    """Every other variant has `missing` missing calls. Cases are `case_odds` times as likely to carry."""
    rng = np.random.default_rng(seed)
    risk = rng.uniform(0.05, 0.35, samples)
    outcome, weights = (rng.random(samples) < risk).astype(float), risk * (1 - risk)
    design = np.column_stack([np.ones(samples), rng.normal(size=(samples, columns - 1))])
    basis = np.ascontiguousarray(
        np.linalg.qr(design * np.sqrt(weights)[:, None])[0] / np.sqrt(weights)[:, None]
    )
    terms = np.column_stack([outcome - risk, outcome, weights, basis * weights[:, None]])
    ranked = rank_samples(
        np.arange(samples) % strata,
        outcome - risk,
        terms[:, VARIANCE:],
        standardized=standardized,
        tie_weight=1.0,
    )

    chance = 1 + (case_odds - 1) * outcome
    listed, copies, means = [], [], []
    for variant, count in enumerate(carrier_counts):
        calls = np.zeros(samples, np.float32)
        calls[rng.choice(samples, count, replace=False, p=chance / chance.sum())] = 1 + (
            np.arange(count) % 5 == 2
        )
        calls[rng.choice(np.flatnonzero(calls == 0), missing * (variant % 2), replace=False)] = MISSING
        listed.append(np.flatnonzero(calls).astype(np.int32))
        copies.append(calls[listed[-1]])
        means.append(calls[calls >= 0].mean(dtype=float))
    indptr = np.cumsum([0, *map(len, listed)])
    carriers = Carriers(indptr, np.concatenate(listed), np.concatenate(copies), np.array(means))
    keys = rng.integers(0, 2**64, len(means), np.uint64)
    return Problem(
        Model(terms, basis, risk, float(weights.sum())),
        ranked,
        make_draw_table(ranked, seed, 0 if standardized else 20),
        carriers,
        lay_out(ranked, carriers, np.arange(len(means)), keys),
    )
