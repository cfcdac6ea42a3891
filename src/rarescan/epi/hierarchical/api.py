"""Many exposures at once, each shrunk toward the mean of its class."""

import math
import numbers
from collections.abc import Sequence
from typing import Literal, Unpack

import numpy as np
import pandas as pd
from scipy import special

from rarescan.epi.checks import as_names, check_fraction
from rarescan.epi.columns import DEFAULT_OPTIONS, TableOptions, TableSource, Variable, load_columns
from rarescan.epi.design import design_matrix
from rarescan.epi.hierarchical.classes import Classes, read_classes
from rarescan.epi.hierarchical.estimators import Effects, ExposureModels
from rarescan.epi.hierarchical.result import HierarchicalResult
from rarescan.epi.keywords import EstimatorKeywords, estimator
from rarescan.errors import InputError
from rarescan.io.tables.reader import TableColumn

Tau2 = float | Literal["estimate"]

# Correia's: 95% of effects lie within a factor of 2 of their class's, or within one standard deviation.
_BINARY_TAU2 = 0.125
_STANDARDIZED_TAU2 = 0.26
_LARGEST_TAU2 = 1e4
_YES_NO = (("no", "yes"), ("n", "y"), ("false", "true"), ("unexposed", "exposed"), ("never", "ever"))


@estimator
def fit_hierarchical(
    data: TableSource,
    *,
    outcome: str,
    classes: Classes,
    covariates: str | Sequence[str] = (),
    tau2: Tau2 | Sequence[Tau2] | None = None,
    level: float = 0.95,
    table_options: TableOptions = DEFAULT_OPTIONS,
    **shared: Unpack[EstimatorKeywords],
) -> HierarchicalResult:
    """Fit the semi-Bayes model of Correia (2018, chapter 1), with the full and the separate models beside it.

    This is `rarescan epi hierarchical`. See docs/epi/hierarchical.md.

    Parameters
    ----------
    data
        A file or a DataFrame, with a row for each person.
    outcome
        A binary or continuous column.
    classes
        A mapping from each class to the columns of its exposures, or a table with the columns `exposure` and `class`.
    covariates
        Columns to adjust for.
    tau2
        The prior variance of effects within a class: a number, "estimate", or a list of these. By default it is
        0.125 for a binary outcome, and 0.26 times the variance of a continuous one.
    level
        Coverage of the intervals.
    table_options
        The table keywords as one object. A keyword overrides it.

    Returns
    -------
    HierarchicalResult
        Each exposure's effect under each model, in `table`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rarescan
    >>> rng = np.random.default_rng(1)
    >>> births = pd.DataFrame(rng.binomial(1, 0.3, (500, 5)), columns=["ZDV", "TDF", "LPV", "ATV", "preterm"])
    >>> classes = {"NRTI": ["ZDV", "TDF"], "PI": ["LPV", "ATV"]}
    >>> result = rarescan.fit_hierarchical(births, outcome="preterm", classes=classes)
    >>> shrunk = result.table.query("model == 'hierarchical'")
    """
    check_fraction("--level", level)
    asked, covariates, members = _check_tau2(tau2), as_names(covariates), read_classes(classes)
    names = [exposure for listed in members.values() for exposure in listed]
    class_of = [name for name, listed in members.items() for _ in listed]
    columns = load_columns(
        data,
        outcome=outcome,
        binary=False,
        covariates=covariates,
        custom=dict.fromkeys(names, _read_exposure),
        options=table_options,
    )
    values, binary = columns[outcome].values, columns[outcome].binary
    design = design_matrix(
        [columns[name] for name in covariates], len(columns), cases=values if binary else None
    )
    exposures = np.column_stack([columns[name].values for name in names])
    membership = np.equal.outer(class_of, list(members)).astype(float)
    models = ExposureModels(values, design.standardized()[0], exposures, membership, binary=binary)

    notes = [f"{len(columns):,} rows; {len(names)} exposures in {len(members)} classes.", *columns.notes]
    if covariates:
        notes.append(f"Adjusted for {', '.join(covariates)}.")
    notes += design.notes
    warnings = [*columns.warnings, *design.warnings, *_exposure_warnings(names, exposures, members)]
    if binary:
        warnings += _one_sided_exposures(names, exposures, values)
    used, interval = [], None
    for each in asked or [_BINARY_TAU2 if binary else _STANDARDIZED_TAU2 * float(values.var(ddof=1))]:
        if isinstance(each, str):
            each, interval = _estimate_tau2(models, level, columns.table.source, notes, warnings)
        elif each > _LARGEST_TAU2 * models.tau2_unit:
            raise InputError(
                f"--tau2 {each:g} shrinks nothing; the full model, which is always shown, is that limit"
            )
        if each not in used:
            used.append(each)
            notes.append(_describe_prior(each, binary))

    fits = [("hierarchical", each, models.hierarchical(each)) for each in used]
    fits += [("full", math.nan, models.full()), ("separate", math.nan, models.separate())]
    parts = []
    for model, each, effects in fits:
        means = list(members) if model == "hierarchical" else []
        part = _table(names + means, effects, binary, level)
        part["model"] = [model] * len(names) + ["class"] * len(means)
        part["class"], part["tau2"] = class_of + means, each
        parts.append(part)
        warnings += _fit_warnings(model, names, effects, binary)
    return HierarchicalResult(
        title=f"Hierarchical {'logistic' if binary else 'linear'} regression of {outcome}",
        table=pd.concat(parts, ignore_index=True),
        level=level,
        converged=all(effects.converged for model, _, effects in fits if model == "hierarchical"),
        notes=tuple(notes),
        warnings=tuple(dict.fromkeys(warnings)),
        n=len(columns),
        tau2=tuple(used),
        tau2_interval=interval,
    )


def _check_tau2(tau2: Tau2 | Sequence[Tau2] | None) -> list[Tau2]:
    if tau2 is None:
        return []
    asked: list[Tau2] = []
    for each in np.ravel(np.array(tau2, dtype=object)):
        if each != "estimate" and not (isinstance(each, numbers.Real) and 0 <= float(each) < math.inf):
            raise InputError(f"--tau2 takes finite numbers from 0, or the word estimate, not {each!r}")
        asked.append("estimate" if each == "estimate" else float(each))
    return list(dict.fromkeys(asked))


def _read_exposure(column: TableColumn) -> Variable:
    if column.is_numeric:
        return Variable("", column.numbers())
    codes, levels = column.categories()
    for unexposed, exposed in _YES_NO:
        if {level.casefold() for level in levels} <= {unexposed, exposed}:
            meanings = np.array([level.casefold() == exposed for level in levels] + [np.nan])
            return Variable("", meanings[np.nan_to_num(codes, nan=-1).astype(np.intp)])
    # Exposures share a mean, so a guess at which level is the exposed one could bias a whole class.
    column.fail(None, f"an exposure must be numbers, yes/no or true/false, not {', '.join(levels[:4])}")


def _exposure_warnings(names: list[str], exposures: np.ndarray, members: dict[str, list[str]]) -> list[str]:
    warnings = []
    ranges = dict(zip(names, np.ptp(exposures, axis=0), strict=True))
    if constant := [name for name in names if ranges[name] == 0]:
        warnings.append(f"Constant, so that an estimate comes from the class alone: {', '.join(constant)}.")
    if alone := [listed[0] for listed in members.values() if len(listed) == 1]:
        warnings.append(f"Alone in a class, and so not shrunk: {', '.join(alone)}.")
    if doses := [name for name in names if ranges[name] not in (0, 1)]:
        warnings.append(
            f"Not coded 0/1: {', '.join(doses)}. Effects and tau^2 are per unit, so units must be comparable."
        )
    return warnings


def _one_sided_exposures(names: list[str], exposures: np.ndarray, outcome: np.ndarray) -> list[str]:
    outcomes = {name: outcome[column != 0] for name, column in zip(names, exposures.T, strict=True)}
    return [
        f"There are no {'controls' if seen[0] else 'cases'} among the {len(seen):,} exposed to {name}."
        for name, seen in outcomes.items()
        if len(seen) and np.ptp(seen) == 0
    ]


def _estimate_tau2(
    models: ExposureModels, level: float, source: str, notes: list[str], warnings: list[str]
) -> tuple[float, tuple[float, float]]:
    tau2, lower, upper = models.estimate_tau2(level)
    if not math.isfinite(tau2):
        cause = (
            "no two exposures of a class can be compared"
            if math.isnan(tau2)
            else "its likelihood has no maximum"
        )
        raise InputError(f"{source}: tau^2 cannot be estimated, as {cause}; give --tau2 a number")
    notes.append(
        f"Estimated tau^2: {tau2:.4g} ({100 * level:g}% profile interval {lower:.3g} to {upper:.3g})."
    )
    if tau2 == 0:
        warnings.append("tau^2 is estimated as 0, so each exposure gets the effect of its class.")
    warnings.append(
        "Intervals take the estimated tau^2 as known and may be too narrow; compare them at its upper limit."
    )
    return tau2, (lower, upper)


def _describe_prior(tau2: float, binary: bool) -> str:
    half_width = 1.96 * math.sqrt(tau2)
    within = f"a factor of {math.exp(min(half_width, 700)):.3g}" if binary else f"{half_width:.3g}"
    return f"tau^2 = {tau2:.4g} puts 95% of effects within {within} of their class's mean."


def _table(terms: list[str], effects: Effects, binary: bool, level: float) -> pd.DataFrame:
    estimates, errors = effects.estimates, effects.errors
    half_width = special.stdtrit(effects.freedom, (1 + level) / 2) * errors
    linear_scale = np.array([estimates, estimates - half_width, estimates + half_width])
    with np.errstate(over="ignore"):
        estimate, lower, upper = np.exp(linear_scale) if binary else linear_scale
    p = 2 * special.stdtr(effects.freedom, -np.abs(estimates) / errors)
    scale = "odds ratio" if binary else "mean difference"
    return pd.DataFrame(
        {
            "term": terms,
            "estimate": estimate,
            "se": errors,
            "lower": lower,
            "upper": upper,
            "p": p,
            "scale": scale,
        }
    )


def _fit_warnings(model: str, names: list[str], effects: Effects, binary: bool) -> list[str]:
    lacking = ", ".join(
        name for name, value in zip(names, effects.estimates, strict=False) if np.isnan(value)
    )
    which = "A separate model" if model == "separate" else f"The {model} model"
    if not effects.converged:
        cause = "" if binary else ", as it fits the outcome exactly"
        return [f"{which} did not converge{cause}: no estimate for {lacking}."]
    if not lacking:
        return []
    cause = "separation or collinearity" if binary else "collinearity"
    whose = " of the class as a whole" if model == "hierarchical" else ""
    return [f"{which} has no finite estimate for {lacking}, owing to {cause}{whose}."]
