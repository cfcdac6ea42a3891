"""The public function behind `rarescan epi power`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import special

from rarescan.array_types import Floats
from rarescan.epi.checks import as_names, check_choice, check_count, check_fraction
from rarescan.epi.interaction.delaney import TESTS, InteractionTest
from rarescan.epi.keywords import OutputKeywords, estimator
from rarescan.epi.power.designs import SamplingDesign, are_valid, cell_risks, make_design, null_risks
from rarescan.epi.power.result import PowerResult
from rarescan.epi.power.statistics import p_values
from rarescan.epi.result import Row
from rarescan.errors import InputError

MAX_PEOPLE = 10**9
_FEWEST_PEOPLE = 8
_CHUNK = 50_000
_Z = 1.959964
"""Monte Carlo intervals are at 95%, whatever the level of the tests."""


@estimator
def simulate_power(
    *,
    baseline_risk: float,
    risk_ratios: Sequence[float],
    reri: float | Sequence[float] = (),
    kappa: float | Sequence[float] = (),
    n: int | Sequence[int] = (),
    power: float | None = None,
    design: str = "trial",
    prevalences: Sequence[float] = (),
    exposure_odds_ratio: float = 1.0,
    tests: Sequence[str] = (),
    alpha: float = 0.05,
    replicates: int = 10_000,
    seed: int = 0,
    **shared: Unpack[OutputKeywords],
) -> PowerResult:
    """Simulate the power and type I error of tests of interaction at sizes `n`, or find the size for `power`.

    This is `rarescan epi power`. See docs/epi/power.md.

    Parameters
    ----------
    baseline_risk
        The risk with neither exposure.
    risk_ratios
        The risk ratio of each exposure alone.
    reri
        The true relative excess risk due to interaction: one value or several.
    kappa
        In place of `reri`: the joint risk is 1 / `kappa` of the way from additive to multiplicative.
    n
        People in the whole study: one size or several.
    power
        In place of `n`: find the number of people that gives this power.
    design : {"trial", "cohort"}
        A trial has four equal arms.
    prevalences
        The share of a cohort with each exposure.
    exposure_odds_ratio
        The association of the two exposures in a cohort.
    tests
        The tests to simulate, as named in the result. By default, all 13.
    alpha
        The level of two-sided tests. One-sided tests use half of it.
    replicates
        Simulated studies for each figure.
    seed
        Seed of all random numbers.

    Returns
    -------
    PowerResult
        Each test's power or sample size, in `table`.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.simulate_power(baseline_risk=0.05, risk_ratios=(2.75, 2.25), reri=1.5, n=4000)
    >>> powers = result.table
    """
    check_fraction("--baseline-risk", baseline_risk)
    check_fraction("--alpha", alpha)
    check_count("--replicates", replicates, 100)
    check_count("--seed", seed, 0)
    sizes = _sizes(n, power, alpha)
    effects = _effects(baseline_risk, risk_ratios, reri, kappa)
    by_name = {test.name: test for test in TESTS}
    for name in as_names(tests):
        check_choice("--tests", name, by_name)
    chosen = [by_name[name] for name in dict.fromkeys(as_names(tests) or by_name)]
    simulator = _Simulator(make_design(design, prevalences, exposure_odds_ratio), alpha, replicates, seed)
    additive = cell_risks(baseline_risk, risk_ratios, 0)

    rows = []
    for effect in effects:
        risks = cell_risks(baseline_risk, risk_ratios, effect)
        for size in sizes:
            rows += [{**simulator.row(test, risks, additive, size, power), "reri": effect} for test in chosen]
    extra = ["n", "reri", "alternative", "power", "type1_additive", "type1_null", "undefined"]
    table = pd.DataFrame(rows, columns=[*Row._fields, *extra]).astype({"n": "Int64"})
    arms = "Trial with four equal arms"
    if simulator.design.shares is not None:
        shares = ", ".join(f"{100 * share:.3g}%" for share in simulator.design.shares)
        arms = f"Cohort with neither exposure, the first, the second and both in {shares}"
    return PowerResult(
        title="Power of tests of interaction" if power is None else f"Sample size for {100 * power:g}% power",
        table=table,
        notes=(
            f"{arms}; baseline risk {baseline_risk:g}; risk ratios {risk_ratios[0]:g} and {risk_ratios[1]:g}.",
            f"{replicates:,} replicates; tests at {alpha:g}, or at {alpha / 2:g} if one-sided (>).",
            "Type I error is given under additive risks, and at the edge of each test's own null hypothesis.",
        ),
        warnings=tuple(_warnings(table, alpha, replicates)),
    )


@dataclass(frozen=True)
class _Simulator:
    design: SamplingDesign
    alpha: float
    replicates: int
    seed: int

    def rates(self, test: InteractionTest, risks: Floats, people: int | None, stream: int = 0) -> Floats:
        """The shares of studies in which the test rejects, and in which it cannot be computed.

        Every test sees the same studies, so their differences carry little Monte Carlo error.
        """
        if people is None or not are_valid(risks):
            return np.full(2, np.nan)
        random, counts = np.random.default_rng([self.seed, stream]), np.zeros(2)
        for done in range(0, self.replicates, _CHUNK):
            p = p_values(test, *self.design.draw(people, risks, min(_CHUNK, self.replicates - done), random))
            counts += np.sum(p < test.threshold(self.alpha)), np.isnan(p).sum()
        return counts / self.replicates

    def size_for(self, test: InteractionTest, risks: Floats, power: float) -> int | None:
        """Bisect to within 0.5%, in whole arms for a trial."""
        null = null_risks(test, risks)[3]
        if math.isclose(risks[3], null, rel_tol=1e-9) or (risks[3] < null and not test.two_sided):
            return None
        unit = 4 if self.design.shares is None else 1

        def enough(units: int) -> bool:
            return bool(self.rates(test, risks, units * unit, stream=1)[0] >= power)

        low, high = _FEWEST_PEOPLE // unit - 1, 1024 // unit
        while not enough(high):
            if high * unit >= MAX_PEOPLE:
                return None
            low, high = high, min(8 * high, MAX_PEOPLE // unit)
        while high - low > max(1, 0.005 * high):
            middle = max(low + 1, math.isqrt(low * high))
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high * unit

    def row(
        self, test: InteractionTest, risks: Floats, additive: Floats, people: int | None, wanted: float | None
    ) -> dict[str, Any]:
        if wanted is not None:
            people = self.size_for(test, risks, wanted)
        # The search has its own random numbers, so this power is a check on it.
        power, undefined = self.rates(test, risks, people)
        row = self._power_row(test, power) if wanted is None else self._size_row(test, people, wanted)
        return {
            **row._asdict(),
            "n": people,
            "alternative": test.alternative,
            "power": power,
            "type1_additive": self.rates(test, additive, people)[0],
            "type1_null": self.rates(test, null_risks(test, risks), people)[0],
            "undefined": undefined,
        }

    def _power_row(self, test: InteractionTest, power: float) -> Row:
        """With Wilson's interval."""
        variance, prior = power * (1 - power) / self.replicates, _Z**2 / self.replicates
        centre, half_width = power + prior / 2, math.sqrt(_Z**2 * variance + prior**2 / 4)
        lower, upper = np.clip(np.array([centre - half_width, centre + half_width]) / (1 + prior), 0, 1)
        return Row(test.name, power, math.sqrt(variance), lower, upper, math.nan, "power")

    def _size_row(self, test: InteractionTest, people: int | None, power: float) -> Row:
        """The size goes as (z_alpha + z_power)^2, which carries the error of the power over to it."""
        if people is None:
            return Row(test.name, math.nan, scale="people")
        z = special.ndtri(power)
        z_error = math.sqrt(2 * math.pi * power * (1 - power) / self.replicates) * math.exp(z**2 / 2)
        se = 2 * people * z_error / (z - special.ndtri(self.alpha / 2))
        return Row(test.name, people, se, max(people - _Z * se, 0), people + _Z * se, math.nan, "people")


def _sizes(n: int | Sequence[int], power: float | None, alpha: float) -> Sequence[int | None]:
    """A lone None stands for the size that is to be found."""
    sizes = list(dict.fromkeys(np.atleast_1d(n).tolist()))
    if bool(sizes) == (power is not None):
        raise InputError("give either --n, to get the power, or --power, to get the sample size")
    if power is not None and not alpha < power < 1:
        raise InputError(f"--power must lie between --alpha ({alpha:g}) and 1, not {power:g}")
    for size in sizes:
        if not _FEWEST_PEOPLE <= size <= MAX_PEOPLE or size % 1:
            raise InputError(
                f"--n must be a whole number from {_FEWEST_PEOPLE} to {MAX_PEOPLE:,}, not {size:g}"
            )
    return [int(size) for size in sizes] or [None]


def _effects(
    baseline_risk: float,
    risk_ratios: Sequence[float],
    reri: float | Sequence[float],
    kappa: float | Sequence[float],
) -> list[float]:
    if len(risk_ratios) != 2:
        raise InputError("--risk-ratios takes two numbers, one for each exposure alone, as in 2.75,2.25")
    effects, kappas = np.atleast_1d(reri).astype(float).tolist(), np.atleast_1d(kappa).tolist()
    if bool(effects) == bool(kappas):
        raise InputError("give the interaction as either --reri or --kappa")
    for each in kappas:
        if not each > 0:
            raise InputError(f"--kappa must be positive, not {each:g}")
        effects.append((risk_ratios[0] - 1) * (risk_ratios[1] - 1) / each)
    for effect in effects:
        risks = cell_risks(baseline_risk, risk_ratios, effect)
        if not are_valid(risks):
            listed = ", ".join(f"{risk:.3g}" for risk in risks)
            raise InputError(
                f"with a RERI of {effect:g} the four risks are {listed}; each must lie between 0 and 1"
            )
    return list(dict.fromkeys(effects))


def _warnings(table: pd.DataFrame, alpha: float, replicates: int) -> list[str]:
    warnings = []
    limits = table["term"].map({test.name: test.threshold(alpha) for test in TESTS})
    inflated = table["type1_additive"] > 1.25 * limits + 3 * np.sqrt(limits / replicates)
    if inflated.any():
        names = ", ".join(table.loc[inflated, "term"].unique())
        warnings.append(f"These reject too often under additive risks to show additive interaction: {names}.")
    if table["undefined"].max() > 0.01:
        warnings.append(
            f"Up to {table['undefined'].max():.0%} of studies had a cell without cases or without controls; "
            "they count as not rejecting."
        )
    if table["n"].isna().any():
        warnings.append(
            f"'never': the test's alternative does not hold, or needs more than {MAX_PEOPLE:,} people to show."
        )
    return warnings
