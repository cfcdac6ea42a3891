"""One interface to the five kinds of interval: a fitted study gives a row for any measure."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.interaction.bayes import sample_parameters
from rarescan.epi.interaction.bootstrap import Resamples, percentile_row, resample, spread
from rarescan.epi.interaction.fit import Fit, fit_study
from rarescan.epi.interaction.inputs import Labels
from rarescan.epi.interaction.intervals import delta_row, mover_row
from rarescan.epi.interaction.measures import Additive, Measure, with_lowest_as_reference
from rarescan.epi.interaction.models import MODELS
from rarescan.epi.interaction.options import SD_PRIORS, Options
from rarescan.epi.interaction.profile import profile_row
from rarescan.epi.interaction.study import Study
from rarescan.epi.result import Row
from rarescan.epi.sampler import Diagnostics, credible_interval, diagnose


@dataclass(kw_only=True)
class Inference:
    """A fitted study. Asking it for rows may add to its notes and warnings."""

    study: Study
    labels: Labels
    options: Options
    parameters: Floats
    """The estimate, or NaN."""
    converged: bool
    draws: Floats | None = None
    diagnostics: Diagnostics | None = None
    notes: list[str]
    warnings: list[str]
    withheld: dict[str, None] = field(default_factory=dict)
    """The terms that too few clusters decide, in order."""

    def row(self, measure: Measure) -> Row:
        raise NotImplementedError

    def coefficient_row(self, measure: Measure) -> Row:
        return self.row(measure)

    def additive_rows(self, measures: Additive) -> list[Row]:
        return [self.row(measure) for measure in measures]


@dataclass(kw_only=True)
class Frequentist(Inference):
    fit: Fit

    def row(self, measure: Measure) -> Row:
        if self._withheld(measure):
            return delta_row(measure, self.fit, self.options.level)
        if self.draws is not None:
            return percentile_row(measure, self.parameters, self.draws, self.options.level)
        if self.options.interval != "profile":
            return delta_row(measure, self.fit, self.options.level)
        row = profile_row(measure, self.fit, self.options.level)
        if not math.isnan(row.se) and np.isnan([row.lower, row.upper, row.p]).any():
            self.warnings.append(f"The profile of {measure.term} could not be followed to its end.")
        return row

    def coefficient_row(self, measure: Measure) -> Row:
        return delta_row(measure, self.fit, self.options.level)

    def additive_rows(self, measures: Additive) -> list[Row]:
        if self.options.interval != "mover":
            return super().additive_rows(measures)
        rows = [
            self.row(each)
            if self._withheld(each)
            else mover_row(each, self.fit, self.options.level, denominator=cell)
            for each, cell in ((measures.reri, 0), (measures.ap, 3))
        ]
        return [*rows, self.row(measures.s)]

    def _withheld(self, measure: Measure) -> bool:
        if self.fit.equations is None or not self.fit.rests_on_few_clusters(
            measure.working(self.parameters)[1]
        ):
            return False
        self.withheld[measure.term] = None
        return True


@dataclass(kw_only=True)
class Bayesian(Inference):
    draws: Floats

    def row(self, measure: Measure) -> Row:
        return self._summarize(measure, self.draws)

    def additive_rows(self, measures: Additive) -> list[Row]:
        draws = self.draws
        if self.options.recode:
            shares = np.bincount(draws[:, :4].argmin(axis=1), minlength=4) / len(draws)
            listed = "; ".join(
                f"{self.labels.cell(cell)} in {shares[cell]:.1%}" for cell in np.flatnonzero(shares).tolist()
            )
            self.notes.append(f"RERI, AP and S take each draw's lowest cell as the reference: {listed}.")
            draws = with_lowest_as_reference(draws)
        reri = measures.reri.values(draws)
        chances = f"P(RERI > 0) = {np.mean(reri > 0):.3f}; P(RERI > 1) = {np.mean(reri > 1):.3f}"
        self.notes.append(f"Posterior {chances}.")
        return [self._summarize(measure, draws) for measure in measures]

    def _summarize(self, measure: Measure, draws: Floats) -> Row:
        values = measure.values(draws)
        with np.errstate(invalid="ignore"):
            lower, upper = credible_interval(values, self.options.level, hpd=self.options.hpd)
        median = float(np.median(values))
        return Row(measure.term, median, spread(measure, values), lower, upper, math.nan, measure.scale)


def infer_frequentist(study: Study, labels: Labels, options: Options) -> Frequentist:
    """Fit the model, and resample it if the intervals are to be the bootstrap's."""
    notes, warnings = [], []
    fit = fit_study(study, options)
    if fit.status not in ("converged", "boundary"):
        size = study.matrix.shape[1]
        if options.mixed:
            size += 1  # The cluster SD.
        fit = replace(fit, parameters=np.full(size, np.nan))
    elif options.recode and (lowest := int(fit.parameters[:4].argmin())):
        study, labels, note = _recode(study, labels, lowest)
        notes.append(note)
        fit = fit_study(study, options)

    converged = fit.status == "converged"
    if not converged:
        warnings.append(_explain_failure(fit, study, labels, options))
    elif options.clustered and not options.mixed and options.working_correlation == "exchangeable":
        notes.append(f"Correlation within clusters: {fit.correlation:.3g}.")

    draws = None
    if converged and options.interval == "bootstrap":
        resamples = resample(study, options, len(fit.parameters))
        draws = resamples.parameters
        notes.append(f"{options.resamples:,} resamples of {_resampled_unit(options)}.")
        warnings += _resampling_warnings(resamples, options)
    return Frequentist(
        study=study,
        labels=labels,
        options=options,
        parameters=fit.parameters,
        converged=converged,
        draws=draws,
        notes=notes,
        warnings=warnings,
        fit=fit,
    )


def infer_bayesian(study: Study, labels: Labels, options: Options) -> Bayesian:
    """Sample the posterior. The estimate is its median."""
    chains = sample_parameters(study, options)
    names = [*map(labels.cell, range(4)), *labels.covariates, "the cluster SD"]
    diagnostics = diagnose(chains.draws, names, divergences=chains.divergences)
    draws = chains.pooled.copy()

    prior = f"Priors: normal(0, SD {options.prior_sd:g}) on the coefficients"
    if options.mixed:
        prior += f", and {SD_PRIORS[options.cluster_prior or 'half-cauchy']} on the cluster SD"
    notes, warnings = [f"{prior}.", diagnostics.note], list(diagnostics.warnings)
    if options.recode and (lowest := int(np.median(draws[:, :4], axis=0).argmin())):
        study, labels, note = _recode(study, labels, lowest)
        notes.append(note)
        draws[:, :4] = draws[:, np.arange(4) ^ lowest]

    cases, totals = study.cell_counts
    empty = MODELS[options.model].has_empty_cell(cases[:, None], totals[:, None])
    for cell in np.flatnonzero(empty).tolist():
        lacking = "controls" if cases[cell] else "cases"
        warnings.append(f"{labels.cell(cell)} has no {lacking}, so the prior sets some limits.")
    return Bayesian(
        study=study,
        labels=labels,
        options=options,
        parameters=np.median(draws, axis=0),
        converged=diagnostics.converged,
        draws=draws,
        diagnostics=diagnostics,
        notes=notes,
        warnings=warnings,
    )


def _recode(study: Study, labels: Labels, reference: int) -> tuple[Study, Labels, str]:
    """Make the cell `reference` cell 0, and return a note that says so."""
    labels = replace(labels, reference=reference)
    note = f"Recoded: the reference is {labels.cell(0)}, which has the lowest risk."
    return study.with_reference(reference), labels, note


def _resampled_unit(options: Options) -> str:
    if options.clustered:
        return "clusters"
    return "cases and controls" if options.case_control else "people"


def _resampling_warnings(resamples: Resamples, options: Options) -> list[str]:
    warnings = []
    if lost := resamples.empty + resamples.failed:
        causes = [(resamples.empty, "had an empty cell"), (resamples.failed, "did not converge")]
        listed = " and ".join(f"{count:,} {cause}" for count, cause in causes if count)
        warning = f"Of {options.resamples:,} resamples, {listed}; they are left out."
        if lost > options.resamples * (1 - options.level) / 2:
            warning += (
                " They could fill a tail, so the limits are unreliable: use --interval profile or bayes."
            )
        warnings.append(warning)
    if resamples.separated:
        warnings.append(
            f"In {resamples.separated:,} resamples a covariate had no finite coefficient; its limits may be extreme."
        )
    return warnings


def _explain_failure(fit: Fit, study: Study, labels: Labels, options: Options) -> str:
    bayes = "--interval bayes" + (" with --model log-binomial" if options.model == "poisson" else "")
    if fit.status == "empty cell":
        cases, totals = study.cell_counts
        cell = int(np.argmax(cases == 0) if (cases == 0).any() else np.argmax(cases == totals))
        lacking = "controls" if cases[cell] else "cases"
        return f"{labels.cell(cell)} has no {lacking}, so there is no finite estimate. Use {bayes}."
    if fit.status == "separation":
        return f"The covariates and exposures predict the outcome perfectly: no finite estimate. Use {bayes}."
    if fit.status == "boundary":
        edge = "1" if MODELS[options.model].link == "log" else "0 or 1"
        return f"A fitted risk is {edge}, where standard errors fail. Use --model poisson or {bayes}."
    simpler = "GEE" if options.mixed else "fewer covariates"
    return f"No estimate was found. Try {simpler}, or {bayes}."
