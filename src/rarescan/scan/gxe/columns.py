"""A block's fits as the numeric columns of `io.summaries.gxe`."""

import math
from typing import Any

import numpy as np

from rarescan.array_types import Floats
from rarescan.io.summaries import gxe as summary
from rarescan.kernels.gxe.inference import empirical_bayes, wald_log_p, wald_statistic
from rarescan.scan.gxe.cohort import GxeCohort
from rarescan.scan.gxe.fitter import BlockFits
from rarescan.scan.gxe.options import GxeOptions


def fit_values(block: BlockFits, cohort: GxeCohort, options: GxeOptions) -> dict[str, Any]:
    model, robust, count = options.genetic_model, options.robust, len(block.status)
    endings = summary.suffixes(model)
    width = len(endings)
    values: dict[str, Any] = {
        "n_carriers_unexposed": block.coding.carriers[:, 0],
        "n_carriers_exposed": block.coding.carriers[:, 1],
        "exposure_mean": np.full(count, cohort.exposure_mean),
        "exposure_variance": np.full(count, cohort.exposure_sd**2),
    }
    for name, fit in block.fits.items():
        values.update(zip(summary.estimate_columns(name, model), fit.beta.T, strict=True))
        for kind in (False, True):
            for column, i, j in summary.covariance_columns(name, model, kind):
                values[column] = fit.covariance(kind)[:, i, j]
    for test, ending in (("interaction", ""), ("marginal", "_marginal"), ("joint", "_joint")):
        values[f"p{ending}"] = values[f"neg_log10_p{ending}"] = _neg_log10(block.log_p[test])

    def add_effects(
        name: str, beta: Floats, covariance: Floats, first: int, own: tuple[str, ...] = endings
    ) -> None:
        for term, ending in enumerate(own, first):
            variance = covariance[:, term, term]
            values[f"beta_{name}{ending}"] = beta[:, term]
            values[f"se_{name}{ending}"] = np.sqrt(np.where(variance > 0, variance, np.nan))

    marginal = block.fits["marginal"]
    add_effects("marginal", marginal.beta, marginal.covariance(robust), 0)
    at_zero = block.fits["full"].transformed(summary.shift_exposure("full", model, -cohort.exposure_mean))
    covariance = at_zero.covariance(robust)
    add_effects("g", at_zero.beta, covariance, 0)
    add_effects("e", at_zero.beta, covariance, width, ("",))
    add_effects("gxe", at_zero.beta, covariance, width + 1)
    for term, ending in enumerate(endings):
        values[f"cov_g_gxe{ending}"] = covariance[:, term, width + 1 + term]
    if "unconstrained" not in block.fits:
        return values

    values.update((column, block.cross[:, i, j]) for column, i, j in summary.cross_columns(model))
    with_theta, constrained = block.fits["unconstrained"], block.fits["constrained"]
    values["theta"] = with_theta.beta[:, -1]
    values["se_theta"] = np.sqrt(with_theta.covariance(robust)[:, -1, -1])
    unconstrained, cross = (
        with_theta.part(slice(-1)),
        summary.read_cross(values, model, robust=robust)[:, :-1],
    )
    joint = (unconstrained.covariance(robust), constrained.covariance(robust), cross)
    retrospective = {
        "unconstrained": (unconstrained.beta, joint[0]),
        "constrained": (constrained.beta, joint[1]),
        "eb": empirical_bayes(unconstrained.beta, constrained.beta, unconstrained.model_based, joint),
    }
    products = slice(width + 1, None)
    for name, (beta, covariance) in retrospective.items():
        add_effects(name, beta, covariance, width + 1)
        statistic = wald_statistic(beta[:, products], covariance[:, products, products])
        values[f"neg_log10_p_{name}"] = _neg_log10(wald_log_p(statistic, width, math.inf))
    return values


def _neg_log10(log_p: Floats) -> Floats:
    return abs(log_p) / math.log(10)
