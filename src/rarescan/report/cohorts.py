"""One variant across cohorts: the forest plot and the meta-regression plot."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from rarescan.errors import InputError
from rarescan.report.canvas import new_plot, save

if TYPE_CHECKING:
    from rarescan.meta import PooledVariant

_Z = 1.959963984540054
_COHORT, _POOLED, _HEADLINE = "#27496d", "#7fa8c9", "#d55e00"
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
    "": {"_random": "Random effects", "": "Pooled"},
}
_TERMS = {"": "heterozygotes", "_hom": "homozygotes"}


def forest_plot(
    variant: "PooledVariant", path: str | os.PathLike[str] | None = None, *, force: bool = False
) -> Figure:
    """Plot each cohort's estimate and the pooled ones with 95% intervals, and save to `path` if given."""
    estimators, names = _ESTIMATORS[variant.headline], variant.cohorts["cohort"]
    endings = _endings(variant)
    labels = [*(name[:30] for name in names), "", *estimators.values()]
    figure, axes = new_plot((7.5, 1.5 + 0.28 * len(labels) * len(endings)), _title(variant))
    ticks, figures = [], []
    for index, ending in enumerate(endings):
        pooled = [[variant.pooled[f"{kind}{key}{ending}"] for key in estimators] for kind in ("beta", "se")]
        beta, se = (
            np.array([*variant.cohorts[kind + ending], np.nan, *values], float)
            for kind, values in zip(("beta", "se"), pooled, strict=True)
        )
        rows, own = np.arange(len(labels)) + 0.4 * index - 0.2 * (len(endings) - 1), slice(len(names))
        marker, weights = "so"[index], np.nan_to_num(se[own] ** -2)
        axes.hlines(rows[own], (beta - _Z * se)[own], (beta + _Z * se)[own], _COHORT, linewidth=1)
        sizes = 10 + 70 * weights / (weights.max() or 1)
        axes.scatter(beta[own], rows[own], sizes, _COHORT, marker=marker, label=_TERMS[ending])
        for row in range(len(names) + 1, len(labels)):
            x, y = _Z * se[row] * np.array([-1, 0, 1, 0]), np.array([0, 0.3, 0, -0.3]) / len(endings)
            axes.fill(beta[row] + x, rows[row] + y, color=_HEADLINE if row == len(labels) - 1 else _POOLED)
        ticks += rows.tolist()
        figures += [
            f"{b:.3g} ({b - _Z * s:.3g}, {b + _Z * s:.3g})"
            if np.isfinite(b + s)
            else "no estimate" * bool(label)
            for b, s, label in zip(beta, se, labels, strict=True)
        ]
    axes.axvline(0, color="0.3", linewidth=0.7, zorder=0)
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    right = axes.secondary_yaxis("right")
    right.set_yticks(ticks, figures, fontsize=8)
    for side, each in (("left", axes), ("right", right)):
        each.spines[side].set_visible(False)
        each.tick_params(axis="y", length=0)
    effect = "Interaction" if variant.headline else "Effect"
    axes.set_xlabel(f"{effect} of {variant.alt[:12]}, with 95% interval", parse_math=False)
    if len(endings) > 1:
        axes.legend(frameon=False, fontsize=8)
    if path is not None:
        save(figure, path, force)
    return figure


def meta_regression_plot(
    variant: "PooledVariant", path: str | os.PathLike[str] | None = None, *, force: bool = False
) -> Figure:
    """Plot each cohort's marginal effect against its mean exposure, and save to `path` if given.

    The fitted line's slope is meta-regression's estimate. The dashed line has the slope found within
    cohorts, so a gap between the two shows ecological bias.
    """
    from rarescan.meta.awe import meta_regression
    from rarescan.meta.estimate import scalar

    if not _has_means(variant):
        raise InputError(f"cannot plot {variant.name}: no cohort has an exposure mean and a marginal effect")
    means, endings = np.array(variant.cohorts["exposure_mean"]), _endings(variant)
    figure, axes = new_plot((6.5, 4.8), _title(variant))
    span = np.linspace(np.nanmin(means), np.nanmax(means), 50)
    for ending, colour in zip(endings, (_COHORT, _HEADLINE), strict=False):
        beta, se = (np.array(variant.cohorts[f"{kind}_marginal{ending}"]) for kind in ("beta", "se"))
        whose = f", {_TERMS[ending]}" * (len(endings) > 1)
        axes.errorbar(means, beta, _Z * se, fmt="o", color=colour, elinewidth=0.8)
        for name, mean, effect in zip(variant.cohorts["cohort"], means, beta, strict=True):
            if np.isfinite(mean + effect):
                place: dict[str, Any] = {"xytext": (5, 3), "textcoords": "offset points"}
                axes.annotate(name[:30], (mean, effect), fontsize=7, parse_math=False, **place)
        line = meta_regression(scalar(beta[:, None], se[:, None]), means[:, None])
        if line.slope.defined[0]:
            distance, level = span - line.centre[0], line.level.value[0, 0]
            slope = variant.pooled.get(f"beta_mr{ending}", line.slope.value[0, 0])
            within = variant.pooled[f"beta_uivw{ending}"]
            fitted, band = (
                level + slope * distance,
                _Z * np.hypot(line.level.se[0], line.slope.se[0] * distance),
            )
            axes.fill_between(span, fitted - band, fitted + band, color=colour, alpha=0.1, linewidth=0)
            axes.plot(span, fitted, color=colour, label=f"Between cohorts{whose}: slope {slope:.3g}")
            axes.plot(
                span,
                level + within * distance,
                "--",
                color=colour,
                label=f"Within cohorts{whose}: {within:.3g}",
            )
            axes.legend(frameon=False, fontsize=9)
    axes.axhline(0, color="0.3", linewidth=0.7, zorder=0)
    axes.margins(x=0.1)
    axes.set_xlabel("Mean exposure")
    axes.set_ylabel(f"Marginal effect of {variant.alt[:12]}, with 95% interval", parse_math=False)
    if path is not None:
        save(figure, path, force)
    return figure


def plot_cohorts(
    variant: "PooledVariant", prefix: str | os.PathLike[str], *, format: str = "png", force: bool = False
) -> list[Path]:
    """Write PREFIX.VARIANT.forest and, for an interaction with exposure means, PREFIX.VARIANT.regression."""
    stem = f"{os.fspath(prefix)}.{re.sub(r'[^A-Za-z0-9-]', '_', variant.name)}"
    plots = {"forest": forest_plot} | ({"regression": meta_regression_plot} if _has_means(variant) else {})
    paths = [Path(f"{stem}.{name}.{format}") for name in plots]
    for plot, path in zip(plots.values(), paths, strict=True):
        plot(variant, path, force=force)
    return paths


def _has_means(variant: "PooledVariant") -> bool:
    columns = [variant.cohorts.get(name, [np.nan]) for name in ("exposure_mean", "beta_marginal")]
    return bool(np.isfinite(columns).all(axis=0).any())


def _endings(variant: "PooledVariant") -> list[str]:
    return [ending for ending in _TERMS if f"beta{ending}" in variant.cohorts]


def _title(variant: "PooledVariant") -> str:
    return variant.name + (f" ({variant.id[:30]})" if variant.id != "." else "")
