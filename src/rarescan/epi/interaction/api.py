"""The public function behind `rarescan epi interaction`."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from rarescan.epi.checks import as_names
from rarescan.epi.columns import DEFAULT_OPTIONS, TableOptions, TableSource
from rarescan.epi.interaction import measures
from rarescan.epi.interaction.cautions import cautions
from rarescan.epi.interaction.delaney import run_tests
from rarescan.epi.interaction.inference import Inference, infer_bayesian, infer_frequentist
from rarescan.epi.interaction.inputs import Inputs, Prepared, prepare, read_inputs
from rarescan.epi.interaction.likelihood import Likelihood
from rarescan.epi.interaction.models import MODELS
from rarescan.epi.interaction.options import Options
from rarescan.epi.interaction.result import InteractionResult, cell_table, four_cell_table
from rarescan.epi.keywords import EstimatorKeywords, estimator
from rarescan.epi.result import Row, tidy_table
from rarescan.errors import InputError


@estimator
def fit_interaction(
    data: TableSource,
    *,
    outcome: str,
    exposures: Sequence[str],
    covariates: Sequence[str] = (),
    exposed: Sequence[str] = (),
    controls: str | None = None,
    total: str | None = None,
    count: str | None = None,
    case_control: bool = False,
    model: str = "logistic",
    interval: str = "delta",
    level: float = 0.95,
    recode: bool = False,
    tests: bool = False,
    cluster: str | None = None,
    correlation: str | None = None,
    small_sample: bool = False,
    random_intercepts: bool = False,
    resamples: int = 1000,
    draws: int = 1000,
    hpd: bool = False,
    prior_sd: float = 10.0,
    cluster_prior: str | None = None,
    seed: int = 0,
    table_options: TableOptions = DEFAULT_OPTIONS,
    **shared: Unpack[EstimatorKeywords],
) -> InteractionResult:
    """Estimate additive and multiplicative interaction between two binary exposures.

    This is `rarescan epi interaction`. See docs/epi/interaction.md.

    Parameters
    ----------
    data
        A file or a DataFrame, with a row for each person, or with counts.
    outcome
        A binary column or, with `controls` or `total`, the count of cases.
    exposures
        Two binary columns.
    covariates
        Columns to adjust for.
    exposed
        The values that mark the exposed, such as `["smoking=current"]`.
    controls
        The count of non-cases, where `outcome` counts cases.
    total
        The count of people, where `outcome` counts cases.
    count
        The count of people, where `outcome` is binary.
    case_control
        People were sampled by outcome, so risks are unknown.
    model : {"logistic", "log-binomial", "poisson", "linear-risk", "linear-odds"}
        The first and last give odds ratios, and the others risk ratios.
    interval : {"delta", "mover", "profile", "bootstrap", "bayes"}
        Method of the intervals and p-values.
    level
        Coverage of the intervals.
    recode
        Make the cell of lowest risk the reference.
    tests
        Add 13 tests, with those for sufficient-cause interaction.
    cluster
        The column of clusters. They are allowed for by GEE, unless by `random_intercepts`.
    correlation : {"exchangeable", "independence"}
        Working correlation of GEE. By default it is exchangeable, or independence for a profile.
    small_sample
        Correct GEE for few clusters.
    random_intercepts
        Fit an intercept for each cluster, in place of GEE.
    resamples
        Bootstrap resamples.
    draws
        Posterior draws in each of 4 chains.
    hpd
        Give the shortest posterior intervals, in place of equal-tailed ones.
    prior_sd
        Standard deviation of the normal prior on each coefficient.
    cluster_prior : {"half-cauchy", "gamma"}
        Prior on the standard deviation of the random intercepts. By default, the first.
    seed
        Seed of all random numbers.
    table_options
        The table keywords as one object. A keyword overrides it.

    Returns
    -------
    InteractionResult
        The product term, RERI, AP and S in `table`, and the four groups of exposure in `cells`.

    Examples
    --------
    >>> import pandas as pd
    >>> import rarescan
    >>> counts = pd.DataFrame({"smokes": [0, 1, 0, 1], "drinks": [0, 0, 1, 1], "ill": [10, 20, 15, 60], "n": 500})
    >>> result = rarescan.fit_interaction(counts, outcome="ill", total="n", exposures=["smokes", "drinks"])
    >>> reri = result.table.set_index("term").loc["RERI"]
    """
    options = Options(
        model=model,
        interval=interval,
        level=level,
        case_control=case_control,
        recode=recode,
        clustered=cluster is not None,
        correlation=correlation,
        small_sample=small_sample,
        random_intercepts=random_intercepts,
        resamples=resamples,
        draws=draws,
        hpd=hpd,
        prior_sd=prior_sd,
        cluster_prior=cluster_prior,
        seed=seed,
    )
    inputs = read_inputs(
        data,
        outcome=outcome,
        exposures=as_names(exposures),
        exposed=as_names(exposed),
        covariates=as_names(covariates),
        cluster=cluster,
        controls=controls,
        total=total,
        count=count,
        options=table_options,
    )
    prepared, warnings = _prepare_without_separation(inputs, options)
    _check_clusters(inputs, prepared, options, tests)
    infer = infer_bayesian if options.bayesian else infer_frequentist
    inference = infer(prepared.study, prepared.labels, options)
    notes = (*inputs.notes, *prepared.notes)
    return _report(inference, outcome, tests, notes, (*inputs.warnings, *warnings))


def _prepare_without_separation(inputs: Inputs, options: Options) -> tuple[Prepared, list[str]]:
    """Leave out people whose outcome the covariates give away: in the limit they add nothing to the likelihood."""
    whole = prepared = prepare(inputs)
    while not options.bayesian:
        separated = Likelihood(prepared.study, MODELS[options.model]).maximum().separated
        if separated is None:
            break
        inputs = inputs.take(np.flatnonzero(~np.isin(prepared.destinations, separated)))
        if len({*(inputs.exposures[0].codes + 2 * inputs.exposures[1].codes)}) < 4:
            return whole, list(whole.warnings)
        prepared = prepare(inputs)
    lost = whole.study.totals.sum() - prepared.study.totals.sum()
    if not lost:
        return whole, list(whole.warnings)
    gone = ", ".join(name for name in whole.labels.covariates if name not in prepared.labels.covariates)
    warning = f"{lost:,.0f} people are left out, as their covariates predict the outcome perfectly."
    return prepared, [*whole.warnings, warning + (f" No coefficient for: {gone}." if gone else "")]


def _check_clusters(inputs: Inputs, prepared: Prepared, options: Options, tests: bool) -> None:
    if inputs.cluster is None:
        return
    study, place = prepared.study, f"{inputs.source}, column {inputs.cluster.name!r}"
    clusters, coefficients = len(study.cluster_starts), study.matrix.shape[1]
    if options.mixed and options.model != "poisson" and not tests:
        if clusters < 2:
            raise InputError(f"{place}: there is only one cluster")
    elif clusters <= coefficients:
        raise InputError(
            f"{place}: {clusters} clusters are too few for a sandwich variance of {coefficients} coefficients; "
            "make the column a covariate, with --categorical"
        )
    if options.mixed and clusters == study.totals.sum():
        raise InputError(f"{place}: every cluster has one person, so intercepts cannot be estimated")


def _report(
    inference: Inference, outcome: str, tests: bool, notes: tuple[str, ...], warnings: tuple[str, ...]
) -> InteractionResult:
    study, labels, options = inference.study, inference.labels, inference.options
    model, size = MODELS[options.model], len(inference.parameters)
    additive = measures.additive_measures(model)
    ratios = [inference.row(measure) for measure in measures.ratio_measures(model, labels, size)]
    rows = [*ratios, *inference.additive_rows(additive)]
    risks = np.full(4, np.nan)
    if not options.case_control:
        standardized = measures.StandardizedRisks(study, model, options.mixed)
        risks = standardized(inference.parameters)[0]
        rows.append(inference.row(measures.RiskContrast("IC", "risk difference", False, standardized)))
    rows += [inference.row(measure) for measure in measures.covariate_measures(model, labels, size)]
    coefficients = tidy_table(
        map(inference.coefficient_row, measures.coefficient_measures(model, labels, size))
    )
    if options.mixed:
        rows.append(_cluster_sd_row(inference, coefficients["scale"].iloc[0]))

    table, tested = tidy_table(rows), run_tests(study, options) if tests else None
    cells = cell_table(labels, *study.cell_counts, risks, ratios)
    people = f"{study.totals.sum():,.0f} people, {study.cases.sum():,.0f} of them cases"
    people += f", in {len(study.cluster_starts):,} clusters" if options.clustered else ""
    return InteractionResult(
        title=f"Interaction of {' and '.join(labels.exposures)} on {outcome}",
        table=table if tested is None else pd.concat([table, tested], ignore_index=True),
        level=options.level,
        converged=inference.converged,
        notes=(_describe(options), f"{people}.", *notes, *inference.notes),
        warnings=(*warnings, *inference.warnings, *cautions(inference, tests)),
        model=options.model,
        cells=cells,
        four_cell_table=four_cell_table(labels, cells, ratios),
        coefficients=coefficients,
        tests=tested,
        draws=_additive_draws(inference, additive),
        diagnostics=inference.diagnostics,
    )


def _cluster_sd_row(inference: Inference, scale: str) -> Row:
    """Zero is the edge of its range, where a normal interval and any of these p-values would be wrong."""
    measure = measures.Linear("cluster SD", scale, False, np.eye(len(inference.parameters))[-1])
    if inference.draws is not None:
        return inference.row(measure)._replace(p=math.nan)
    return inference.coefficient_row(measure)._replace(lower=math.nan, upper=math.nan, p=math.nan)


def _additive_draws(inference: Inference, additive: measures.Additive) -> pd.DataFrame | None:
    draws = inference.draws
    if draws is None:
        return None
    if inference.options.bayesian and inference.options.recode:
        draws = measures.with_lowest_as_reference(draws)
    return pd.DataFrame({measure.term: measure.values(draws) for measure in additive})


def _describe(options: Options) -> str:
    parts = [
        "Modified Poisson model" if options.model == "poisson" else f"{options.model.capitalize()} model"
    ]
    if options.mixed:
        parts.append("with random intercepts")
    elif options.clustered:
        correction = ", small-sample correction" if options.small_sample else ""
        parts.append(f"by GEE ({options.working_correlation}{correction})")
    intervals = {
        "delta": "delta-method intervals",
        "mover": "MOVER intervals for RERI and AP, delta-method intervals for the rest",
        "profile": "profile likelihood intervals",
        "bootstrap": "percentile bootstrap intervals",
        "bayes": f"posterior medians with {'HPD' if options.hpd else 'equal-tailed'} intervals",
    }
    return f"{' '.join(parts)}; {intervals[options.interval]}."
