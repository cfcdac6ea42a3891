"""The risks of the four cells, and how many people a trial or a cohort puts in each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from rarescan.array_types import Floats
from rarescan.epi.checks import check_choice, check_fraction
from rarescan.epi.interaction.delaney import InteractionTest
from rarescan.epi.interaction.models import CONTRAST, MODELS
from rarescan.errors import InputError

DESIGNS = ("trial", "cohort")


@dataclass(frozen=True)
class SamplingDesign:
    shares: Floats | None
    """Of the population in each cell; None for a trial with four equal arms."""

    def draw(
        self, people: int, risks: Floats, tables: int, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return cases and people, each of shape (tables, 4)."""
        if self.shares is None:
            arms = np.full(4, people // 4)
            arms[: people % 4] += 1
            totals = np.tile(arms, (tables, 1))
        else:
            totals = random.multinomial(people, self.shares, tables)
        return random.binomial(totals, risks).astype(np.float64), totals.astype(np.float64)


def make_design(design: str, prevalences: Sequence[float], odds_ratio: float) -> SamplingDesign:
    check_choice("--design", design, DESIGNS)
    if design == "trial":
        if len(prevalences) or odds_ratio != 1:
            raise InputError("--prevalences and --exposure-odds-ratio need --design cohort")
        return SamplingDesign(None)
    if len(prevalences) != 2:
        raise InputError(
            "--design cohort needs --prevalences, the share of people with each exposure: 0.3,0.1"
        )
    a, b = prevalences
    for prevalence in prevalences:
        check_fraction("--prevalences", prevalence)
    if not 0 < odds_ratio < math.inf:
        raise InputError(f"--exposure-odds-ratio must be a positive number, not {odds_ratio:g}")

    def shares(both: float) -> Floats:
        return np.maximum(np.array([1 - a - b, a, b, 0]) + both * CONTRAST, 0)

    def imbalance(both: float) -> float:
        neither, only_a, only_b, _ = shares(both)
        return neither * both - odds_ratio * only_a * only_b

    return SamplingDesign(shares(optimize.brentq(imbalance, max(0, a + b - 1), min(a, b), xtol=1e-15)))


def cell_risks(baseline_risk: float, risk_ratios: Sequence[float], reri: float) -> Floats:
    a, b = risk_ratios
    return baseline_risk * np.array([1, a, b, a + b - 1 + reri])


def are_valid(risks: Floats) -> bool:
    return bool(((risks > 0) & (risks < 1)).all())


def null_risks(test: InteractionTest, risks: Floats) -> Floats:
    """Move the risk with both exposures to the edge of the test's own null hypothesis. It may not be valid."""
    odds = MODELS[test.model].link == "logit"
    neither, a, b = risks[:3] / (1 - risks[:3]) if odds else risks[:3]
    both = {
        "product": a * b / neither,
        "IC": a + b - neither,
        "RERI": a + b + (test.null - 1) * neither,
        "IC - R00": a + b,
        "both ratios": test.null * max(a, b),
    }[test.quantity]
    return np.append(risks[:3], both / (1 + both) if odds and both > 0 else both)
