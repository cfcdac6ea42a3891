"""The percentile bootstrap (Assmann et al. 1996), which sets aside resamples that have no estimate."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.interaction.fit import fit_study
from rarescan.epi.interaction.likelihood import Likelihood
from rarescan.epi.interaction.measures import Measure
from rarescan.epi.interaction.models import MODELS
from rarescan.epi.interaction.options import Options
from rarescan.epi.interaction.study import Study
from rarescan.epi.result import Row


@dataclass(frozen=True)
class Resamples:
    parameters: Floats
    """A row for each resample that has an estimate."""
    empty: int
    failed: int
    separated: int = 0
    """Resamples that are kept although some covariate's coefficient runs off."""


def resample(study: Study, options: Options, size: int) -> Resamples:
    """Draw clusters if there are any; else people, among cases and controls apart in a case-control study."""
    model, random = MODELS[options.model], np.random.default_rng(options.seed)
    if study.clusters is None and not study.covariates.shape[1]:
        # The model is saturated, so its estimates are the observed risks.
        cases, totals = _draw_people(*study.cell_counts, options.case_control, random, options.resamples)
        empty = model.has_empty_cell(cases, totals)
        return Resamples(model.predictor(cases[~empty] / totals[~empty]), int(empty.sum()), 0)

    kept, statuses = [], Counter[str]()
    for _ in range(options.resamples):
        try:
            parameters, status = _refit(_draw_study(study, options.case_control, random), options)
        except np.linalg.LinAlgError:  # A resample can lack a covariate's level altogether.
            parameters, status = np.empty(0), "not converged"
        statuses[status] += 1
        if status in ("converged", "boundary", "separation"):
            kept.append(parameters)
    counts = statuses["empty cell"], statuses["not converged"], statuses["separation"]
    return Resamples(np.reshape(kept, (-1, size)), *counts)


def percentile_row(measure: Measure, estimate: Floats, resamples: Floats, level: float) -> Row:
    """The limits are order statistics, chosen so that they exclude the null exactly when p <= 1 - level."""
    values = measure.values(resamples) if len(resamples) else np.empty(0)
    values = np.sort(values[~np.isnan(values)])
    row = Row(measure.term, float(measure.values(estimate)), scale=measure.scale)
    rank = math.floor((len(values) + 1) * (1 - level) / 2 + 1e-9)
    if rank < 1:
        return row
    null = float(measure.log)
    beyond = min(np.sum(values <= null), np.sum(values >= null))
    p = min(1.0, 2 * (int(beyond) + 1) / (len(values) + 1))
    return row._replace(se=spread(measure, values), lower=values[rank - 1], upper=values[-rank], p=p)


def spread(measure: Measure, values: Floats) -> float:
    """The standard deviation on the working scale, which does not exist if S is ever negative."""
    if not np.isfinite(values).all() or (measure.log and values.min() <= 0):
        return math.nan
    return float(np.std(np.log(values) if measure.log else values, ddof=1))


def _refit(study: Study, options: Options) -> tuple[Floats, str]:
    if study.clusters is not None:
        fit = fit_study(study, options)
        usable = fit.status in ("converged", "empty cell")
        return fit.parameters, fit.status if usable else "not converged"
    found = Likelihood(study, MODELS[options.model]).maximum()
    if found.separated is not None:
        # A rare covariate often loses its cases. The cells' ratios stay finite if the other rows fix them.
        rest = np.delete(study.matrix, found.separated, axis=0)
        contrasts = np.eye(rest.shape[1])[1:4] - np.eye(rest.shape[1])[0]
        if not len(rest) or np.linalg.matrix_rank(np.vstack([rest, contrasts])) > np.linalg.matrix_rank(rest):
            return found.parameters, "empty cell"
    return found.parameters, found.status


def _draw_study(study: Study, case_control: bool, random: np.random.Generator) -> Study:
    if study.clusters is None:
        (cases,), (totals,) = _draw_people(study.cases, study.totals, case_control, random, 1)
        return replace(study, cases=cases, totals=totals).take(np.flatnonzero(totals))
    starts = study.cluster_starts
    chosen = random.integers(len(starts), size=len(starts))
    sizes = np.diff(starts, append=len(study.cells))[chosen]
    rows = np.arange(sizes.sum()) + np.repeat(starts[chosen] - (np.cumsum(sizes) - sizes), sizes)
    return study.take(rows, np.repeat(np.arange(len(starts)), sizes))


def _draw_people(
    cases: Floats, totals: Floats, case_control: bool, random: np.random.Generator, times: int
) -> tuple[Floats, Floats]:
    groups = [cases, totals - cases] if case_control else [np.append(cases, totals - cases)]
    draws = [random.multinomial(round(group.sum()), group / group.sum(), times) for group in groups]
    new_cases, new_controls = np.hsplit(np.hstack(draws).astype(np.float64), 2)
    return new_cases, new_cases + new_controls
