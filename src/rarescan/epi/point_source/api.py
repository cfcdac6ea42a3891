"""The distance-odds model from a table with a row a person."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Unpack, get_args

import numpy as np

from rarescan.epi.checks import as_names, check_choice, check_count, check_fraction
from rarescan.epi.columns import DEFAULT_OPTIONS, TableOptions, TableSource
from rarescan.epi.keywords import EstimatorKeywords, estimator
from rarescan.epi.point_source.data import Study, load_study
from rarescan.epi.point_source.frequentist import Fit, fit_frequentist, null_rows
from rarescan.epi.point_source.model import OutcomeModel
from rarescan.epi.point_source.monte_carlo import MonteCarloTest, monte_carlo_test
from rarescan.epi.point_source.priors import PriorFamily, check_prior, make_prior
from rarescan.epi.point_source.result import PointSourceResult
from rarescan.epi.point_source.search import fit_null, search
from rarescan.epi.result import Row, format_number, tidy_table
from rarescan.epi.sampler import require_sampler
from rarescan.errors import InputError

Method = Literal["profile", "ml", "irls", "mcmc"]

_MODELS = {
    "binary": "Distance-odds model",
    "polychotomous": "Polychotomous distance-odds model",
    "adjacent": "Adjacent-category distance-odds model",
    "homogeneous": "Homogeneous adjacent-category distance-odds model",
}
_METHODS = {
    "profile": ("maximum likelihood", "Intervals for alpha and beta are from the profile likelihood."),
    "ml": ("maximum likelihood", "Wald intervals for log(1 + alpha) and log(beta), transformed back."),
    "irls": (
        "reweighted least squares",
        "Sandwich intervals for log(1 + alpha) and log(beta), transformed back.",
    ),
}


@estimator
def fit_point_source(
    data: TableSource,
    *,
    outcome: str,
    distance: str | Sequence[str],
    strata: str | None = None,
    covariates: str | Sequence[str] = (),
    model: OutcomeModel = "binary",
    categories: Sequence[str | int] = (),
    method: Method = "profile",
    starts: int = 12,
    replicates: int = 999,
    prior: PriorFamily | None = None,
    alpha_prior: Sequence[float] | None = None,
    beta_prior: Sequence[float] | None = None,
    alpha_max: float | None = None,
    beta_max: float | None = None,
    draws: int = 1000,
    level: float = 0.95,
    seed: int = 0,
    table_options: TableOptions = DEFAULT_OPTIONS,
    **shared: Unpack[EstimatorKeywords],
) -> PointSourceResult:
    """Fit odds in proportion to 1 + alpha exp(-(distance / beta)^2) for each source (Li 2013, chapter 2).

    This is `rarescan epi point-source`. See docs/epi/point-source.md.

    Parameters
    ----------
    data
        A file or a DataFrame, with a row for each person.
    outcome
        The column that tells cases from controls, or gives the category of a case.
    distance
        A column for each source, in any unit, which beta then has.
    strata
        The column of matched sets.
    covariates
        Columns to adjust for.
    model : {"binary", "polychotomous", "adjacent", "homogeneous"}
        The last three take several kinds of case, and the last two take them as ordered.
    categories
        The outcome's values in order, controls first. Without it, numbers are in rising order.
    method : {"profile", "ml", "irls", "mcmc"}
        The first two maximise the likelihood, with profile or Wald intervals.
    starts
        Starting values of beta for each curve.
    replicates
        Size of the Monte Carlo test. 0 skips it.
    prior : {"lognormal", "uniform"}
        For "mcmc". By default, the first.
    alpha_prior, beta_prior
        The mean and standard deviation of each log-normal prior.
    alpha_max, beta_max
        The end of each uniform prior. By default, 10 and the greatest distance.
    draws
        Posterior draws in each of 4 chains.
    level
        Coverage of the intervals.
    seed
        Seed of all random numbers.
    table_options
        The table keywords as one object. A keyword overrides it.

    Returns
    -------
    PointSourceResult
        The parameters in `table`. `curves(distances)` gives the fitted odds ratios.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rarescan
    >>> rng = np.random.default_rng(1)
    >>> people = pd.DataFrame({"metres": rng.uniform(0, 2000, 1000)})
    >>> odds = 0.4 * (1 + 3 * np.exp(-((people["metres"] / 400) ** 2)))
    >>> people["ill"] = rng.binomial(1, odds / (1 + odds))
    >>> result = rarescan.fit_point_source(people, outcome="ill", distance="metres", method="ml", replicates=0)
    >>> ratios = result.curves([0, 250, 500])
    """
    distances = as_names(distance)
    order = as_names(categories) if isinstance(categories, str) else [str(each) for each in categories]
    prior_settings = alpha_prior, beta_prior, alpha_max, beta_max
    check_choice("--model", model, get_args(OutcomeModel))
    check_choice("--method", method, get_args(Method))
    check_choice("--prior", prior or "lognormal", get_args(PriorFamily))
    check_fraction("--level", level)
    check_count("--starts", starts, 4)
    check_count("--replicates", replicates, 0)
    check_count("--seed", seed, 0)
    if not distances:
        raise InputError("--distance must name at least one column")
    if model == "binary" and order:
        raise InputError("--categories needs --model polychotomous, adjacent or homogeneous; or use --case")
    if model != "binary" and table_options.case:
        raise InputError(f"--case is for a binary outcome; give --model {model} its order with --categories")
    if method == "mcmc":
        check_prior(prior or "lognormal", *prior_settings)
        check_count("--draws", draws, 100)
        require_sampler()
    elif any(setting is not None for setting in (prior, *prior_settings)):
        raise InputError("a prior needs --method mcmc")

    study = load_study(
        data,
        outcome=outcome,
        distances=distances,
        covariates=as_names(covariates),
        strata=strata,
        kind=model,
        categories=order,
        options=table_options,
    )
    null = fit_null(study.model)
    null_likelihood = float(null.value[0])
    if null_likelihood > -1e-4:
        raise InputError(f"the covariates predict {outcome} exactly, so distance has nothing left to explain")
    null_aic = 2 * (study.model.coefficients - null_likelihood)
    test = monte_carlo_test(study.model, null, replicates, seed) if replicates else None
    findings = [] if test is None else [_describe_test(test)]
    bayesian: dict[str, Any] = {}
    aic = math.nan
    if method == "mcmc":
        from rarescan.epi.point_source.bayes import fit_bayes  # SciPy's statistics are slow to load.

        chosen = make_prior(study, prior or "lognormal", *prior_settings)
        fit, posterior = fit_bayes(study, chosen, starts=starts, draws=draws, level=level, seed=seed)
        factor, how, notes = posterior.bayes_factor, "MCMC", fit.notes
        bayesian = {
            "dic": posterior.dic,
            "two_log_bayes_factor": factor.two_log,
            "two_log_bayes_factor_error": factor.error,
            "draws": posterior.draws,
        }
        findings += [
            f"Bayes factor B for the sources: 2 log B = {factor.two_log:.2f} (Monte Carlo error {factor.error:.2g}).",
            f"DIC {posterior.dic:.2f}, with {posterior.effective_parameters:.2f} effective parameters.",
        ]
    else:
        fit = fit_frequentist(study, search(study.model, null, starts), method, level)
        how, interval_note = _METHODS[method]
        notes = (interval_note,) if fit.converged else ()
        if fit.converged:
            aic = 2 * (study.model.size - fit.log_likelihood)
            findings.append(
                f"Log likelihood {fit.log_likelihood:.3f}, AIC {aic:.2f}."
                f" Without sources {null_likelihood:.3f}, AIC {null_aic:.2f}."
            )

    table = tidy_table(_with_test(study, fit.rows, test))
    if method == "mcmc":
        table["median"] = np.pad(
            posterior.draws.median(), (0, len(table) - len(fit.rows)), constant_values=np.nan
        )
    return PointSourceResult(
        title=f"{_MODELS[model]} for {outcome} by {how}",
        table=table,
        level=level,
        converged=fit.converged,
        notes=(*study.notes, *notes),
        warnings=(*study.warnings, *fit.warnings, *_cautions(study, fit, test, method, level)),
        method=method,
        model=model,
        n=len(study.model.labels),
        p=math.nan if test is None else test.p,
        exact=test is not None and test.exact,
        log_likelihood=fit.log_likelihood,
        null_log_likelihood=null_likelihood,
        null_table=tidy_table(null_rows(study, null, level)),
        aic=aic,
        null_aic=null_aic,
        _study=study,
        _bands=tuple(fit.bands),
        _findings=tuple(findings),
        **bayesian,
    )


def _with_test(study: Study, rows: list[Row], test: MonteCarloTest | None) -> list[Row]:
    """The test is that of alpha = 0 only if there is one alpha. Otherwise it gets a row of its own."""
    if test is None:
        return rows
    if len(study.curves) == 1:
        return [rows[0]._replace(p=test.p), *rows[1:]]
    return [*rows, Row("(Any source)", math.nan, p=test.p, scale="test")]


def _describe_test(test: MonteCarloTest) -> str:
    kind = "permutations" if test.exact else "draws from the fit without sources"
    return f"Monte Carlo test of no effect of distance: p = {format_number(test.p)}, from {test.replicates:,} {kind}."


def _cautions(study: Study, fit: Fit, test: MonteCarloTest | None, method: str, level: float) -> list[str]:
    cautions = []
    if method != "mcmc" and not fit.converged:
        holds = "" if test is None else "The Monte Carlo test holds all the same. "
        if method == "irls":
            holds += "Least squares may run off where --method profile does not. "
        cautions.append(f"{holds}For an estimate, --method mcmc adds a prior, on which it will then depend.")
    alphas = fit.rows[: 2 * len(study.curves) : 2]
    if test and 1 / (test.replicates + 1) > 1 - level + 1e-12:
        cautions.append(f"So few replicates cannot give a p-value of {1 - level:.2g}: raise --replicates.")
    elif (
        method != "mcmc"
        and test
        and test.p > 1 - level
        and any(row.lower > 0 or row.upper < 0 for row in alphas)
    ):
        cautions.append(
            "An interval for alpha leaves out 0, but the Monte Carlo test does not reject. Believe the test:"
            " intervals are too narrow when there is no effect, as beta is then free to chase noise."
        )
    for named, distances, alpha, beta in zip(
        study.curves, study.model.distances, alphas, fit.rows[1::2], strict=False
    ):
        if alpha.estimate > 1e4:
            cautions.append(
                f"{alpha.term} is at a peak, but so large that the curve is all but one of its limits: read the"
                " plot, and not alpha or beta."
            )
        nearest = distances.min() * named.unit
        if (left := math.exp(-((nearest / beta.estimate) ** 2))) < 0.5:
            cautions.append(
                f"{alpha.term} is an extrapolation: nobody is nearer than {format_number(nearest)}, where the"
                f" fitted odds ratio is {format_number(1 + alpha.estimate * left)}."
            )
    return cautions
