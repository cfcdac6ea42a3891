"""One variant across cohorts: the forest plot and the meta-regression plot."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rarescan.display.colours import COLOURS
from rarescan.display.forest import Estimates, draw_forest
from rarescan.epi.result import EpiResult
from rarescan.errors import InputError
from rarescan.keywords import public
from rarescan.report.canvas import new_plot, save

if TYPE_CHECKING:
    from rarescan.meta.result import MetaResult, PooledVariant

_Z = 1.959963984540054
# For each headline estimator, the pooled estimates to draw: the suffix of their columns, and their label.
_ESTIMATORS = {
    "awe": {
        "_uivw": "UIVW",
        "_random": "Random effects",
        "_mivw": "MIVW",
        "_mr": "Meta-regression",
        "_awe": "AWE",
    },
    "eb1": {
        "_logistic": "Logistic",
        "_unconstrained": "Unconstrained",
        "_constrained": "Constrained",
        "_eb1": "EB1",
    },
    "uivw": {"_random": "Random effects", "_uivw": "UIVW"},
    "": {"_random": "Random effects", "": "Pooled"},
}
_TERMS = {"": "heterozygotes", "_hom": "homozygotes"}
"""By the suffix of their columns. Only the codominant model has the second."""


@public()
def forest_plot(
    variant: MetaResult | PooledVariant | EpiResult,
    path: str | os.PathLike[str] | None = None,
    *,
    name: str | None = None,
    force: bool = False,
) -> Figure:
    """Plot one variant's estimate in each cohort and its pooled estimates, with 95% intervals.

    Parameters
    ----------
    variant
        A meta-analysis's result, or one of its `top_hits` or `variants`.
        An epidemiologic result gives a forest plot of its terms.
    path
        Where to save the figure, with a name that ends in `.png`, `.pdf` or `.svg`. None saves nothing.
    name
        Which variant of a result: one that `meta_analyse` got in `variants`, or the ID, `CHROM:POS` or
        `CHROM:POS:REF:ALT` of a top hit. By default it is the top hit.
    force
        Replace an existing file.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is made without pyplot and so needs no closing.

    Examples
    --------
    >>> import rarescan
    >>> cohorts = [f"cohorts/{name}.hdl.tsv.gz" for name in ("north", "south", "east")]
    >>> result = rarescan.meta_analyse(cohorts, variants=["v100"])
    >>> top_hit = rarescan.forest_plot(result, "top-hit.png")
    >>> chosen = rarescan.forest_plot(result, "v100.pdf", name="v100")
    """
    if isinstance(variant, EpiResult) and name is None:
        return variant.forest_plot(path, force=force)
    variant = _choose_variant(variant, name)
    cohorts = [cohort[:30] for cohort in variant.cohorts["cohort"]]
    labels = [*cohorts, "", *_ESTIMATORS[variant.headline].values()]
    series = [_estimates(variant, term) for term in _terms(variant)]
    figure, axes = new_plot((7.5, 1.5 + 0.28 * len(labels) * len(series)), _title(variant))
    effect = "Interaction" if variant.headline else "Effect"
    axis_label = f"{effect} of {variant.alt[:12]}, with 95% interval"
    draw_forest(axes, labels, series, axis_label=axis_label, print_values=True)
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)
    if path is not None:
        save(figure, path, force)
    return figure


def _estimates(variant: PooledVariant, term: str) -> Estimates:
    """Return the cohorts' estimates of one term, and after an empty row the pooled ones."""
    estimators = _ESTIMATORS[variant.headline]
    pooled_beta = [variant.pooled[f"beta{estimator}{term}"] for estimator in estimators]
    pooled_se = [variant.pooled[f"se{estimator}{term}"] for estimator in estimators]
    beta = np.array([*variant.cohorts[f"beta{term}"], *pooled_beta], float)
    se = np.array([*variant.cohorts[f"se{term}"], *pooled_se], float)
    rows = np.arange(len(beta))
    pooled = rows >= len(variant.cohorts["cohort"])
    rows[pooled] += 1
    return Estimates(
        name=_TERMS[term] if len(_terms(variant)) > 1 else "",
        rows=rows,
        estimate=beta,
        lower=beta - _Z * se,
        upper=beta + _Z * se,
        weights=se**-2,
        pooled=pooled,
    )


@public()
def meta_regression_plot(
    variant: MetaResult | PooledVariant,
    path: str | os.PathLike[str] | None = None,
    *,
    name: str | None = None,
    force: bool = False,
) -> Figure:
    """Plot one variant's marginal effect in each cohort against the cohort's mean exposure.

    The fitted line's slope is meta-regression's estimate. The dashed line has the slope found within
    cohorts, so a gap between the two shows ecological bias.

    Parameters
    ----------
    variant
        A meta-analysis's result, or one of its `top_hits` or `variants`.
        It must be of an interaction, with the cohorts' exposure means.
    path
        Where to save the figure, with a name that ends in `.png`, `.pdf` or `.svg`. None saves nothing.
    name
        Which variant of a result: one that `meta_analyse` got in `variants`, or the ID, `CHROM:POS` or
        `CHROM:POS:REF:ALT` of a top hit. By default it is the top hit.
    force
        Replace an existing file.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is made without pyplot and so needs no closing.

    Examples
    --------
    >>> import rarescan
    >>> cohorts = [f"cohorts/{name}.hdl.tsv.gz" for name in ("north", "south", "east")]
    >>> result = rarescan.meta_analyse(cohorts)
    >>> figure = rarescan.meta_regression_plot(result, "regression.png")
    """
    variant = _choose_variant(variant, name)
    if not _has_means(variant):
        raise InputError(f"cannot plot {variant.name}: no cohort has an exposure mean and a marginal effect")
    figure, axes = new_plot((6.5, 4.8), _title(variant))
    for term, colour in zip(_terms(variant), COLOURS, strict=False):
        _draw_regression(axes, variant, term, colour)
    axes.axhline(0, color="0.3", linewidth=0.7, zorder=0)
    axes.margins(x=0.1)
    axes.set_xlabel("Mean exposure")
    axes.set_ylabel(f"Marginal effect of {variant.alt[:12]}, with 95% interval", parse_math=False)
    if path is not None:
        save(figure, path, force)
    return figure


def _draw_regression(axes: Axes, variant: PooledVariant, term: str, colour: str) -> None:
    from rarescan.meta.awe import meta_regression
    from rarescan.meta.estimate import scalar

    means = np.array(variant.cohorts["exposure_mean"])
    beta = np.array(variant.cohorts[f"beta_marginal{term}"])
    se = np.array(variant.cohorts[f"se_marginal{term}"])
    axes.errorbar(means, beta, _Z * se, fmt="o", color=colour, elinewidth=0.8)
    for cohort, mean, effect in zip(variant.cohorts["cohort"], means, beta, strict=True):
        if np.isfinite(mean + effect):
            axes.annotate(
                cohort[:30], (mean, effect), (5, 3), textcoords="offset points", fontsize=7, parse_math=False
            )

    line = meta_regression(scalar(beta[:, None], se[:, None]), means[:, None])
    if not line.slope.defined[0]:
        return
    exposures = np.linspace(np.nanmin(means), np.nanmax(means), 50)
    from_centre, level = exposures - line.centre[0], line.level.value[0, 0]
    between = variant.pooled.get(f"beta_mr{term}", line.slope.value[0, 0])
    within = variant.pooled[f"beta_uivw{term}"]
    fitted = level + between * from_centre
    half_width = _Z * np.hypot(line.level.se[0], line.slope.se[0] * from_centre)
    genotype = f", {_TERMS[term]}" if len(_terms(variant)) > 1 else ""
    axes.fill_between(
        exposures, fitted - half_width, fitted + half_width, color=colour, alpha=0.1, linewidth=0
    )
    axes.plot(exposures, fitted, color=colour, label=f"Between cohorts{genotype}: slope {between:.3g}")
    label = f"Within cohorts{genotype}: {within:.3g}"
    axes.plot(exposures, level + within * from_centre, "--", color=colour, label=label)
    axes.legend(frameon=False, fontsize=9)


@public()
def plot_cohorts(
    variant: MetaResult | PooledVariant,
    prefix: str | os.PathLike[str],
    *,
    name: str | None = None,
    format: str = "png",
    force: bool = False,
) -> list[Path]:
    """Write a variant's forest plot and, for an interaction with exposure means, its meta-regression plot.

    Parameters
    ----------
    variant
        A meta-analysis's result, or one of its `top_hits` or `variants`.
    prefix
        The files are PREFIX.VARIANT.forest.FORMAT and PREFIX.VARIANT.regression.FORMAT.
    name
        Which variant of a result: one that `meta_analyse` got in `variants`, or the ID, `CHROM:POS` or
        `CHROM:POS:REF:ALT` of a top hit. By default it is the top hit.
    format : {"png", "pdf", "svg"}
        Format of the files.
    force
        Replace existing files.

    Returns
    -------
    list of pathlib.Path
        The files written.

    Examples
    --------
    >>> import rarescan
    >>> cohorts = [f"cohorts/{name}.hdl.tsv.gz" for name in ("north", "south", "east")]
    >>> result = rarescan.meta_analyse(cohorts)
    >>> for hit in result.top_hits[:3]:
    ...     paths = rarescan.plot_cohorts(hit, "hdl", format="pdf")
    """
    variant = _choose_variant(variant, name)
    stem = f"{os.fspath(prefix)}.{re.sub(r'[^A-Za-z0-9-]', '_', variant.name)}"
    paths = [Path(f"{stem}.forest.{format}")]
    forest_plot(variant, paths[0], force=force)
    if _has_means(variant):
        paths.append(Path(f"{stem}.regression.{format}"))
        meta_regression_plot(variant, paths[1], force=force)
    return paths


def _choose_variant(given: object, name: str | None) -> PooledVariant:
    # Imported here, so that a report starts without loading the estimators of `meta`.
    from rarescan.meta.result import MetaResult, PooledVariant

    if name is not None and not isinstance(given, MetaResult):
        raise InputError(f"name={name!r} chooses from a MetaResult, not from {type(given).__name__}")
    if isinstance(given, PooledVariant):
        return given
    if not isinstance(given, MetaResult):
        raise InputError(
            "a plot by cohort takes the result of meta_analyse, or one of its top_hits or variants, "
            f"not {type(given).__name__}"
        )
    if name is None:
        if not given.top_hits:
            raise InputError("cannot plot the top hit: no variant has a p-value")
        return given.top_hits[0]

    if name in given.variants:
        matches = given.variants[name]
        if not matches:
            raise InputError(f"cannot plot {name}: no cohort has it")
    else:
        kept = [*given.top_hits, *(each for found in given.variants.values() for each in found)]
        matches = list({_full_name(each): each for each in kept if name in _names_of(each)}.values())
        if not matches:
            raise InputError(
                f"cannot plot {name}: the cohorts' estimates are kept only for the top hits; "
                f"run meta_analyse with variants=[{name!r}]"
            )
    if len(matches) > 1:
        raise InputError(f"{name} could mean {matches[0].name} or {matches[1].name}; name one of them")
    return matches[0]


def _full_name(variant: PooledVariant) -> str:
    """Return CHROM:POS:REF:ALT with whole alleles, which `variant.name` shortens."""
    return f"{variant.chrom}:{variant.pos}:{variant.ref}:{variant.alt}"


def _names_of(variant: PooledVariant) -> set[str]:
    return {variant.id, variant.name, _full_name(variant), f"{variant.chrom}:{variant.pos}"}


def _has_means(variant: PooledVariant) -> bool:
    columns = [variant.cohorts.get(name, [np.nan]) for name in ("exposure_mean", "beta_marginal")]
    return bool(np.isfinite(columns).all(axis=0).any())


def _terms(variant: PooledVariant) -> list[str]:
    return [term for term in _TERMS if f"beta{term}" in variant.cohorts]


def _title(variant: PooledVariant) -> str:
    return variant.name if variant.id == "." else f"{variant.name} ({variant.id[:30]})"
