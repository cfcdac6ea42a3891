"""Design matrices, built from arrays: no column name ever reaches a formula evaluator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.columns import Variable
from rarescan.errors import InputError

INTERCEPT = "(Intercept)"

_COLLINEAR = 1e-7
_MAX_LEVELS = 500


@dataclass(frozen=True)
class DesignMatrix:
    """Columns of full rank, in the user's units and order, after the intercept if there is one."""

    matrix: Floats
    names: tuple[str, ...]
    """`age` for numbers, and `race=black` for a level set against the first."""
    sources: tuple[str, ...]
    """The variable behind each column."""
    intercept: bool
    dropped: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def standardized(self) -> tuple[Floats, Floats]:
        """Return the matrix with centred columns of unit variance, and the matrix T that undoes this in a fit.

        Coefficients `b` of the first are `T @ b` in the user's units, with covariance `T @ V @ T.T`.
        Without an intercept the columns are scaled only.
        """
        centre = np.zeros(self.matrix.shape[1])
        if self.intercept:
            centre[1:] = self.matrix.mean(axis=0)[1:]
        spread = np.sqrt(np.mean((self.matrix - centre) ** 2, axis=0))
        to_user_units = np.diag(1 / spread)
        to_user_units[:1] -= centre / spread
        return (self.matrix - centre) / spread, to_user_units


def design_matrix(
    variables: Sequence[Variable],
    rows: int,
    *,
    intercept: bool = True,
    cases: Floats | None = None,
) -> DesignMatrix:
    """Dummy-code categories, and drop by name each column that a constant and those before it span.

    That holds without `intercept` too, as conditional likelihoods need. With `cases`, the share of cases in each
    row, a level that has no cases or no controls is named in a warning.
    """
    notes: list[str] = []
    warnings: list[str] = []
    kept = [(INTERCEPT, INTERCEPT, np.ones(rows))] if intercept else []
    dropped = []
    basis = np.full((1, rows), rows**-0.5)
    for variable in variables:
        if variable.levels is not None and len(variable.levels) > 1:
            notes.append(
                f"{variable.name}: {len(variable.levels)} levels, with reference {variable.levels[0]}."
            )
            if cases is not None:
                warnings += _one_sided_levels(variable, cases)
        for name, values in _columns_of(variable):
            direction = _new_direction(values, basis)
            if direction is None:
                dropped.append(name)
            else:
                kept.append((name, variable.name, values))
                basis = np.vstack([basis, direction])
    if dropped:
        warnings.append(f"Dropped as constant or collinear: {', '.join(dropped)}.")
    return DesignMatrix(
        matrix=np.column_stack([values for _, _, values in kept]) if kept else np.empty((rows, 0)),
        names=tuple(name for name, _, _ in kept),
        sources=tuple(source for _, source, _ in kept),
        intercept=intercept,
        dropped=tuple(dropped),
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _columns_of(variable: Variable) -> list[tuple[str, Floats]]:
    if variable.levels is None or len(variable.levels) == 1:
        return [(variable.name, variable.values)]
    if len(variable.levels) > _MAX_LEVELS:
        raise InputError(
            f"covariate {variable.name} has {len(variable.levels):,} levels, too many to dummy-code"
        )
    return [
        (f"{variable.name}={level}", (variable.values == code).astype(np.float64))
        for code, level in enumerate(variable.levels[1:], 1)
    ]


def _one_sided_levels(variable: Variable, cases: Floats) -> list[str]:
    shares = np.bincount(variable.codes, cases) / np.bincount(variable.codes)
    return [
        f"{variable.name}={level} has no {'controls' if share else 'cases'}."
        for level, share in zip(variable.levels or (), shares, strict=True)
        if share in (0, 1)
    ]


def _new_direction(values: Floats, basis: Floats) -> Floats | None:
    """Return the unit vector that `values` adds to the orthonormal rows of `basis`, if it adds one."""
    if np.ptp(values) == 0:
        return None
    rest = (values - values.mean()) / np.ptp(values)
    rest /= np.linalg.norm(rest)
    rest -= (basis @ rest) @ basis
    rest -= (basis @ rest) @ basis  # Rounding survives one pass when the column is nearly spanned.
    length = np.linalg.norm(rest)
    return rest / length if length > _COLLINEAR else None
