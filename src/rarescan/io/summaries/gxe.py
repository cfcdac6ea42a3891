"""The columns of a `gxe` result, which is also the summary that a cohort shares with `meta`.

Beside the columns for reading, each fit is stored whole: `est_FIT_TERM`, `cov_FIT_A_B` (model-based) and
`rcov_FIT_A_B` (robust). There the genetic main effect is `gc`, the effect at the cohort's `exposure_mean`.
At exposure zero it can be so nearly collinear with the interaction that seven digits would not do.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rarescan.array_types import Floats
from rarescan.io.results.columns import Kind, Schema

SUMMARY_VERSION = 1
GENETIC_MODELS = ("additive", "dominant", "recessive", "codominant")
RETROSPECTIVE_FITS = ("constrained", "unconstrained")


class Fit(NamedTuple):
    """Estimates (..., terms) and their covariance (..., terms, terms)."""

    beta: Floats
    covariance: Floats


def suffixes(genetic_model: str) -> tuple[str, ...]:
    """Return the endings of the genetic terms. Codominant terms without `_hom` are the heterozygotes'."""
    return ("", "_hom") if genetic_model == "codominant" else ("",)


def terms(fit: str, genetic_model: str) -> list[str]:
    """Return the terms of `marginal`, `full`, `constrained` or `unconstrained`, in their stored order."""
    endings = suffixes(genetic_model)
    if fit == "marginal":
        return [f"g{ending}" for ending in endings]
    shared = [*(f"gc{ending}" for ending in endings), "e", *(f"gxe{ending}" for ending in endings)]
    return [*shared, "theta"] if fit == "unconstrained" else shared


def estimate_columns(fit: str, genetic_model: str) -> list[str]:
    return [f"est_{fit}_{term}" for term in terms(fit, genetic_model)]


def covariance_columns(fit: str, genetic_model: str, robust: bool) -> Iterator[tuple[str, int, int]]:
    """Yield the name, row and column of each entry of the upper triangle."""
    names = terms(fit, genetic_model)
    for row, first in enumerate(names):
        for column in range(row, len(names)):
            yield f"{'rcov' if robust else 'cov'}_{fit}_{first}_{names[column]}", row, column


def cross_columns(genetic_model: str) -> Iterator[tuple[str, int, int]]:
    """Yield the entries of the sandwich covariance of the unconstrained (rows) with the constrained fit."""
    for row, first in enumerate(terms("unconstrained", genetic_model)):
        for column, second in enumerate(terms("constrained", genetic_model)):
            yield f"rcov_cross_{first}_{second}", row, column


def fit_columns(fit: str, genetic_model: str, *, robust: bool = False) -> list[str]:
    """Return the columns that `read_fit` needs."""
    covariances = covariance_columns(fit, genetic_model, robust)
    return [*estimate_columns(fit, genetic_model), *(name for name, _, _ in covariances)]


def read_fit(columns: Mapping[str, Any], fit: str, genetic_model: str, *, robust: bool = False) -> Fit:
    """Gather one fit from a DataFrame or a mapping of arrays. It is NaN where the fit failed."""
    beta = np.stack([np.asarray(columns[name], float) for name in estimate_columns(fit, genetic_model)], -1)
    covariance = np.empty((*beta.shape, beta.shape[-1]))
    for name, row, column in covariance_columns(fit, genetic_model, robust):
        covariance[..., row, column] = covariance[..., column, row] = columns[name]
    return Fit(beta, covariance)


def read_cross(columns: Mapping[str, Any], genetic_model: str, *, robust: bool = False) -> Floats:
    """Return cov(unconstrained, constrained), with theta in the last row.

    The two fits share their sufficient statistics, so under the model this is the constrained fit's own
    covariance, and zero for theta. The robust form is the sandwich of Li (2013, B.4).
    """
    if not robust:
        own = read_fit(columns, "constrained", genetic_model).covariance
        return np.concatenate([own, np.zeros_like(own[..., :1, :])], axis=-2)
    entries = np.stack([np.asarray(columns[name], float) for name, _, _ in cross_columns(genetic_model)], -1)
    size = len(terms("constrained", genetic_model))
    return entries.reshape(*entries.shape[:-1], size + 1, size)


def other_allele(fit: str, genetic_model: str) -> Floats:
    """Return A such that `A @ beta` and `A @ covariance @ A.T` are the fit on the other allele.

    A dominant fit becomes the other allele's recessive fit, and the reverse. Only additive and codominant
    fits keep their model.
    """
    codominant = genetic_model == "codominant"
    genetic = np.array([[1.0, -1.0], [0.0, -1.0]] if codominant else [[-1.0]])
    if fit == "marginal":
        return genetic
    width = len(genetic)
    matrix = -np.eye(len(terms(fit, genetic_model)))
    matrix[:width, :width] = matrix[width + 1 : 2 * width + 1, width + 1 : 2 * width + 1] = genetic
    matrix[width, width] = 1.0
    matrix[width, 2 * width] = 2.0 if genetic_model == "additive" else 1.0
    return matrix


def shift_exposure(fit: str, genetic_model: str, shift: float) -> Floats:
    """Return A such that `A @ beta` has its genetic main effect at `exposure_mean + shift`."""
    matrix, width = np.eye(len(terms(fit, genetic_model))), len(suffixes(genetic_model))
    if fit != "marginal":
        matrix[:width, width + 1 : 2 * width + 1] = shift * np.eye(width)
    return matrix


def summary_schema(genetic_model: str, *, retrospective: bool) -> Schema:
    """Return the columns after the site's. `retrospective` is true of a binary trait with all its fits."""
    endings = suffixes(genetic_model)

    def effects(*names: str) -> list[str]:
        return [f"{kind}_{name}{ending}" for name in names for ending in endings for kind in ("beta", "se")]

    schema: dict[str, Kind] = {"n": "integer", "af": "float"}
    schema |= dict.fromkeys([*effects("marginal", "g"), "beta_e", "se_e", *effects("gxe")], "float")
    schema |= dict.fromkeys((f"cov_g_gxe{ending}" for ending in endings), "float")
    schema |= {"p": "p_value", "neg_log10_p": "float"}
    for test in ("marginal", "joint"):
        schema |= {f"p_{test}": "p_value", f"neg_log10_p_{test}": "float"}
    if retrospective:
        for fit in (*RETROSPECTIVE_FITS, "eb"):
            schema |= dict.fromkeys([*effects(fit), f"neg_log10_p_{fit}"], "float")
        schema |= {"theta": "float", "se_theta": "float"}
    schema |= {"method": "label", "status": "label", "genetic_model": "label"}
    schema |= {"n_carriers_unexposed": "integer", "n_carriers_exposed": "integer"}
    schema |= {"exposure_mean": "float", "exposure_variance": "float"}
    fits = ["marginal", "full"]
    if retrospective:
        fits += RETROSPECTIVE_FITS
    for fit in fits:
        for robust in (False, True):
            schema |= dict.fromkeys(fit_columns(fit, genetic_model, robust=robust), "float")
    if retrospective:
        schema |= dict.fromkeys((name for name, _, _ in cross_columns(genetic_model)), "float")
    return schema
