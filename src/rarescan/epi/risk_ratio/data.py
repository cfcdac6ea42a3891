"""From a table to the arrays of a risk-ratio model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.epi.columns import Columns, TableOptions, TableSource, Variable, load_columns
from rarescan.epi.design import INTERCEPT, DesignMatrix, design_matrix
from rarescan.errors import InputError
from rarescan.io.tables.reader import TableColumn, read_table

_MAX_VISITS = 50
_MAX_BASELINES = 500


@dataclass(frozen=True)
class RiskData:
    """Complete rows, in the table's order."""

    columns: Columns
    outcome: Floats
    design: DesignMatrix
    cluster_of: Ints
    visit: Variable | None
    baseline_of: Ints
    baseline_terms: tuple[str, ...]
    """The design starts with the intercept and a dummy for each baseline but the first."""

    @property
    def terms(self) -> tuple[str, ...]:
        return self.baseline_terms + self.design.names[len(self.baseline_terms) :]

    @property
    def contrasts(self) -> Floats:
        """Each of `terms` as a combination of the design's coefficients."""
        contrasts = np.eye(len(self.terms))
        contrasts[: len(self.baseline_terms), 0] = 1
        return contrasts


def load_risk_data(
    source: TableSource,
    *,
    outcome: str,
    covariates: Sequence[str],
    cluster: str | None,
    visit: str | None,
    correlation: str,
    baseline_by_visit: bool,
    options: TableOptions,
) -> RiskData:
    table = read_table(source, options)
    # Time is often a covariate too, and the one column that may play two parts.
    taken = {table.column(name).name for name in covariates}
    columns = load_columns(
        table,
        outcome=outcome,
        covariates=covariates,
        labels=[] if cluster is None else [cluster],
        custom={} if visit is None or table.column(visit).name in taken else {visit: _read_visits},
    )
    rows = len(columns)
    cluster_of = np.arange(rows) if cluster is None else columns[cluster].codes
    visits = None
    if visit is not None:
        visits = columns.variables.get(visit) if table.column(visit).name not in taken else None
        visits = visits or _read_visits(table.column(visit)).take(columns.rows)
    if correlation in ("autoregressive", "unstructured"):
        _check_schedule(columns, cluster_of, visits, correlation)

    variables = [columns[name] for name in covariates]
    baseline_of = np.zeros(rows, np.intp)
    baseline_terms: tuple[str, ...] = (INTERCEPT,)
    if baseline_by_visit and visits is not None:
        times, baseline_of = np.unique(visits.values, return_inverse=True)
        if len(times) > _MAX_BASELINES:
            columns.fail(
                visits.name, None, f"{len(times):,} different visits are too many for a baseline each"
            )
        labels = visits.levels or tuple(f"{time:.15g}" for time in times)
        baseline_terms = tuple(f"{visits.name}={label}" for label in labels)
        if len(times) > 1:
            variables.insert(0, Variable(visits.name, baseline_of.astype(float), labels))
    design = design_matrix(variables, rows)
    if len(design.names) == len(baseline_terms):
        raise InputError(
            f"{table.source}: no covariate is left; constant or collinear: {', '.join(design.dropped)}"
        )
    return RiskData(columns, columns[outcome].values, design, cluster_of, visits, baseline_of, baseline_terms)


def _read_visits(column: TableColumn) -> Variable:
    return (
        Variable(column.name, column.numbers())
        if column.is_numeric
        else Variable(column.name, *column.categories())
    )


def _check_schedule(columns: Columns, cluster_of: Ints, visits: Variable | None, correlation: str) -> None:
    count = np.bincount(cluster_of).max() if visits is None else len(np.unique(visits.values))
    if correlation == "unstructured" and count > _MAX_VISITS:
        raise InputError(
            f"{columns.table.source}: unstructured correlation takes at most {_MAX_VISITS} visits, not {count:,};"
            " use --correlation exchangeable or autoregressive"
        )
    if visits is None:
        return
    if correlation == "autoregressive" and visits.levels is not None:
        columns.fail(
            visits.name, 0, "autoregressive correlation needs visits as numbers, to know their order"
        )
    order = np.lexsort((visits.values, cluster_of))
    same_as_next = (np.diff(cluster_of[order]) == 0) & (np.diff(visits.values[order]) == 0)
    if same_as_next.any():
        place = int(same_as_next.argmax())
        earlier = columns.table.place(int(columns.rows[order[place]]))
        cause = (
            f"the same cluster has this visit on {earlier}; {correlation} correlation needs one row a visit"
        )
        columns.fail(visits.name, int(order[place + 1]), cause)
