"""Making a `gxe` summary's sandwich covariances safe to pool where few carriers decide them."""

import numpy as np

from rarescan.array_types import Floats
from rarescan.io.summaries import gxe as gxe_summary

FEW_CARRIERS = 100
CARRIER_COLUMNS = ("n_carriers_unexposed", "n_carriers_exposed")
MODEL_BASED = "model_"
"""The prefix of the fields that hold the model-based covariances while `cov_` holds the sandwich."""


def replace_noisy_sandwiches(numbers: dict[str, Floats], genetic_model: str) -> None:
    """Where carriers are few, replace the sandwich by the model-based covariance, scaled up.

    The factor is the least, from 1, that makes each genetic variance as large as the sandwich's.
    Pooling would otherwise give the most weight to the cohort whose sandwich is by chance the smallest.
    """
    carriers = np.minimum(*(numbers.pop(name) for name in CARRIER_COLUMNS))
    few = ~(carriers >= FEW_CARRIERS)
    # The variance of Student's t, which allows for the noise in the sandwich itself.
    allowance = 1 + 2 / np.fmax(carriers - 2, 1)
    fields = [name for name in numbers if name.startswith(MODEL_BASED)]
    model = {name.removeprefix(MODEL_BASED): numbers.pop(name) for name in fields}
    retrospective = gxe_summary.RETROSPECTIVE_FITS if "est_constrained_gxe" in numbers else ()
    # The retrospective fits share one factor, because their difference has a covariance too.
    for fits in filter(None, (("marginal",), ("full",), retrospective)):
        factor = np.ones(len(few))
        for fit in fits:
            for term in set(gxe_summary.terms(fit, genetic_model)) - {"e", "theta"}:
                name = f"cov_{fit}_{term}_{term}"
                ratio = numbers[name] / np.where(model[name] > 0, model[name], np.nan)
                factor = np.fmax(factor, allowance * ratio)
        for fit in fits:
            for name, _, _ in gxe_summary.covariance_columns(fit, genetic_model, robust=False):
                numbers[name] = np.where(few, factor * model[name], numbers[name])
    if retrospective:
        tied = gxe_summary.read_cross(numbers, genetic_model)
        for name, row, column in gxe_summary.cross_columns(genetic_model):
            numbers[name] = np.where(few, tied[:, row, column], numbers[name])
