"""From daily series to the model's columns: lags by calendar date, splines, and what the windows identify."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.case_crossover.days import Calendar, Days
from rarescan.epi.case_crossover.settings import Predictor
from rarescan.epi.case_crossover.windows import Windows
from rarescan.epi.columns import Variable
from rarescan.epi.design import design_matrix
from rarescan.errors import InputError


@dataclass(frozen=True)
class Spline:
    """A natural cubic spline whose coefficients are its heights at the knots, over that at `reference`."""

    name: str
    knots: Floats
    reference: int

    @property
    def terms(self) -> list[str]:
        digits = next(
            (n for n in range(4, 17) if len({f"{k:.{n}g}" for k in self.knots}) == len(self.knots)), 17
        )
        against = f"{self.knots[self.reference]:.{digits}g}"
        return [
            f"{self.name}: {knot:.{digits}g} vs {against}" for knot in np.delete(self.knots, self.reference)
        ]

    def basis(self, values: Floats) -> Floats:
        from scipy.interpolate import CubicSpline

        heights = np.delete(np.eye(len(self.knots)), self.reference, axis=1)
        return CubicSpline(self.knots, heights, bc_type="natural")(values)


@dataclass(frozen=True)
class Term:
    name: str
    predictor: Predictor
    per: float
    """The increment that its ratio is for; NaN for a category or a knot."""
    aliased: bool = False
    """Whether it has absorbed a dropped column, and so does not mean what its name says."""


@dataclass(frozen=True)
class Study:
    """The complete days, with the columns that vary within their windows."""

    calendar: Calendar
    counts: Floats
    windows: Windows
    matrix: Floats
    """Centred, with unit variance, so that fits and vague priors are blind to units."""
    to_log_ratio: Floats
    """A coefficient of `matrix` times this is the log ratio of the term."""
    terms: tuple[Term, ...]
    splines: tuple[Spline, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]


def build_study(
    days: Days,
    predictors: Sequence[Predictor],
    windows_of: Callable[[Calendar, Floats], Windows],
    period: tuple[float, float] = (-np.inf, np.inf),
) -> Study:
    """Days outside `period`, like days without a count, only give their values to later lags."""
    followed = (days.calendar.dates >= period[0]) & (days.calendar.dates <= period[1])
    if not followed.any():
        raise InputError(f"{days.source} has no day from --start to --end")
    lagged = [
        (predictor, _lagged(days, predictor, lags)) for predictor in predictors for lags in predictor.lags
    ]
    needed = [Variable("a count", days.counts), *(variable for _, variable in lagged)]
    missing = np.isnan([variable.values for variable in needed]) & followed
    rows = np.flatnonzero(followed & ~missing.any(axis=0))
    absent = zip(needed, missing.sum(axis=1), strict=True)
    lacking = ", ".join(f"{count:,} lack {variable.name}" for variable, count in absent if count)
    if not len(rows):
        raise InputError(f"{days.source}: no day is complete ({lacking})")
    total = followed.sum()
    warnings = []
    if lacking:
        warnings.append(f"{total - len(rows):,} of {total:,} days are incomplete and left out ({lacking}).")
    calendar, counts = days.calendar.take(rows), days.counts[rows]
    windows = windows_of(calendar, counts)
    if not len(windows):
        cause = (
            "no event has a referent day; the table needs a row a day" if counts.any() else "every count is 0"
        )
        raise InputError(f"{days.source}: {cause}")

    notes: list[str] = []
    terms: list[Term] = []
    dropped: list[str] = []
    blocks, splines = [], []
    for predictor, variable in lagged:
        variable = variable.take(rows)
        if predictor.spline is not None:
            splines.append(spline := _place_knots(variable.take(windows.days), predictor.spline))
            names, block = spline.terms, spline.basis(variable.values.clip(*spline.knots[[0, -1]]))
            notes.append(f"{variable.name}: natural cubic spline with {len(names)} degrees of freedom.")
        else:
            variable, uncompared = _compared_levels(variable, windows)
            dropped += uncompared
            design = design_matrix([variable], len(rows), intercept=False)
            names, block = list(design.names), design.matrix
            notes += design.notes
            dropped += design.dropped
        linear = predictor.spline is None and variable.levels is None
        terms += [Term(name, predictor, predictor.per if linear else np.nan) for name in names]
        blocks.append(block)
    matrix = np.hstack(blocks)

    contrasts = windows.contrasts(matrix)[windows.present]
    columns = [Variable(str(index), values) for index, values in enumerate(contrasts.T)]
    kept = [int(name) for name in design_matrix(columns, len(contrasts), intercept=False).names]
    dropped += [term.name for index, term in enumerate(terms) if index not in kept]
    owners = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    aliased = _aliased(contrasts, kept, owners, [term.predictor.exposure for term in terms])
    terms, matrix = [replace(terms[index], aliased=index in aliased) for index in kept], matrix[:, kept]
    for predictor in predictors:
        if predictor.exposure and not any(term.predictor is predictor and not term.aliased for term in terms):
            raise InputError(
                f"{days.source}: the exposure {predictor.name} is constant within the referent windows, or"
                " collinear with another column, so its effect cannot be estimated"
            )
    if dropped:
        warnings.append(
            f"Dropped as constant within the referent windows, or collinear: {', '.join(dropped)}."
        )
    if unknown := [term.name for term in terms if term.aliased]:
        warnings.append(
            f"No estimate for {', '.join(unknown)}: the windows cannot tell it from what was dropped."
        )
    spread = matrix.std(axis=0)
    to_log_ratio = np.nan_to_num([term.per for term in terms], nan=1) / spread
    matrix = (matrix - matrix.mean(axis=0)) / spread
    return Study(
        calendar,
        counts,
        windows,
        matrix,
        to_log_ratio,
        tuple(terms),
        tuple(splines),
        tuple(notes),
        tuple(warnings),
    )


def _lagged(days: Days, predictor: Predictor, lags: range) -> Variable:
    """Return the mean over `lags`, which is missing unless every one of those dates has a value."""
    variable = days.variables[predictor.name]
    if variable.levels is not None and (len(lags) > 1 or predictor.spline):
        wanted = "spline" if predictor.spline else "moving average"
        raise InputError(f"{days.source}: {predictor.name} holds categories, which have no {wanted}")
    padded = np.append(variable.values, np.nan)
    values = sum((padded[days.calendar.later(-lag)] for lag in lags), np.zeros(len(days.counts))) / len(lags)
    name = variable.name
    if predictor.lags != (range(1),):
        name += f" lag {lags[0]}" if len(lags) == 1 else f" lag {lags[0]}-{lags[-1]}"
    return replace(variable, name=name, values=values)


def _compared_levels(variable: Variable, windows: Windows) -> tuple[Variable, list[str]]:
    """Keep the levels that share a window with another, so that the reference is one of them. Name the rest."""
    if variable.levels is None:
        return variable, []
    mixed = windows.contrasts(variable.values[:, None]).any(axis=(1, 2))
    compared = np.unique(variable.codes[windows.members[mixed][windows.present[mixed]]])
    if not len(compared):
        return variable, []
    codes = np.zeros(len(variable.levels))
    codes[compared] = np.arange(len(compared))
    uncompared = [
        f"{variable.name}={level}" for code, level in enumerate(variable.levels) if code not in compared
    ]
    levels = tuple(variable.levels[code] for code in compared)
    return replace(variable, values=codes[variable.codes], levels=levels), uncompared


def _aliased(contrasts: Floats, kept: list[int], owners: Ints, exposures: list[bool]) -> set[int]:
    """Return the kept columns that help span a dropped one, if they are exposures or of the same variable."""
    lengths, found = np.linalg.norm(contrasts, axis=0), set[int]()
    for index in np.flatnonzero(lengths):
        if index in kept:
            continue
        weights = np.linalg.lstsq(contrasts[:, kept] / lengths[kept], contrasts[:, index] / lengths[index])[0]
        touched = np.array(kept)[abs(weights) > 1e-5].tolist()
        found |= {other for other in touched if exposures[other] or owners[other] == owners[index]}
    return found


def _place_knots(variable: Variable, freedom: int) -> Spline:
    """Knots at the extremes and at equally spaced quantiles, where R's `ns` puts them."""
    knots = np.unique(np.quantile(variable.values, np.linspace(0, 1, freedom + 1)))
    if min(len(knots), len(np.unique(variable.values))) < 3:
        raise InputError(f"--spline: {variable.name} has too few different values for a spline")
    return Spline(variable.name, knots, int(np.abs(knots - np.median(variable.values)).argmin()))
