"""Draw covariates, and traits that depend on them and on the planted variants."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rarescan.array_types import Flags

COVARIATES = ("age", "sex", "ancestry", "bmi", "smoker", "pc1", "pc2", "pc3", "pc4", "pc5")
"""The text covariates have two levels each, so these make ten model columns."""

ANCESTRY_ODDS_RATIO = 4.0


def draw_phenotypes(
    in_b: Flags,
    *,
    prevalence: float,
    disease_shift: NDArray[np.floating],
    biomarker_shift: NDArray[np.floating],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return a row a sample: IDs, three traits and the covariates.

    The shifts are each sample's genetic effect, in log odds and in residual standard deviations.
    """
    samples = len(in_b)
    age = rng.integers(40, 71, samples)
    male = rng.random(samples) < 0.5
    bmi = rng.normal(27, 4, samples).round(1)
    smoker = rng.random(samples) < 0.2
    components = rng.normal(size=(5, samples))
    components[0] += 2 * in_b

    log_odds = np.log(ANCESTRY_ODDS_RATIO) * in_b + 0.03 * age + 0.3 * male + 0.04 * bmi + 0.5 * smoker
    biomarker = 0.5 * in_b + 0.01 * (age - 55) - 0.3 * male + 0.05 * (bmi - 27) + rng.normal(size=samples)
    ids = [f"S{number:06d}" for number in range(1, samples + 1)]
    return pd.DataFrame(
        {
            "FID": ids,
            "IID": ids,
            "disease": _draw_cases(log_odds + disease_shift, prevalence, rng),
            "biomarker": (biomarker + biomarker_shift).round(4),
            "null_disease": _draw_cases(log_odds, prevalence, rng),
            "age": age,
            "sex": np.where(male, "male", "female"),
            "ancestry": np.where(in_b, "B", "A"),
            "bmi": bmi,
            "smoker": np.where(smoker, "yes", "no"),
            **{f"pc{number}": values.round(4) for number, values in enumerate(components, start=1)},
        }
    )


def _draw_cases(
    log_odds: NDArray[np.floating], prevalence: float, rng: np.random.Generator
) -> NDArray[np.int8]:
    """Draw from a logistic model whose intercept makes a share `prevalence` of the samples cases.

    Thresholding the latent variable fixes the count, so that a small cohort still has both outcomes.
    """
    samples = len(log_odds)
    cases = int(np.clip(round(prevalence * samples), 1, samples - 1))
    liability = log_odds + rng.logistic(size=samples)
    outcome = np.zeros(samples, np.int8)
    outcome[np.argsort(liability)[-cases:]] = 1
    return outcome
