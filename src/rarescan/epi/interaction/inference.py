"""One interface to the five kinds of interval: each fits a study, then gives a row for any measure."""

import math
from dataclasses import replace

import numpy as np

from rarescan.epi.interaction.bayes import sample_parameters
from rarescan.epi.interaction.bootstrap import percentile_row, resample, spread
from rarescan.epi.interaction.fit import fit_study
from rarescan.epi.interaction.inputs import Labels
from rarescan.epi.interaction.intervals import delta_row, mover_row
from rarescan.epi.interaction.measures import Additive, Measure, with_lowest_as_reference
from rarescan.epi.interaction.models import MODELS, Floats
from rarescan.epi.interaction.options import SD_PRIORS, Options
from rarescan.epi.interaction.profile import profile_row
from rarescan.epi.interaction.study import Study
from rarescan.epi.result import Row
from rarescan.epi.sampler import Diagnostics, credible_interval, diagnose


class Inference:
    parameters: Floats
    """The estimate, or NaN."""
    converged: bool
    draws: Floats | None = None
    diagnostics: Diagnostics | None = None

    def __init__(self, study: Study, labels: Labels, options: Options) -> None:
        self.study, self.labels, self.options = study, labels, options
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.withheld: dict[str, None] = {}
        """The terms that too few clusters decide, in order."""

    def row(self, measure: Measure) -> Row:
        raise NotImplementedError

    def coefficient_row(self, measure: Measure) -> Row:
        return self.row(measure)

    def additive_rows(self, measures: Additive) -> list[Row]:
        return [self.row(measure) for measure in measures]

    def _recode(self, reference: int) -> None:
        self.study = self.study.with_reference(reference)
        self.labels = replace(self.labels, reference=reference)
        self.notes.append(f"Recoded: the reference is {self.labels.cell(0)}, which has the lowest risk.")


class Frequentist(Inference):
    def __init__(self, study: Study, labels: Labels, options: Options) -> None:
        super().__init__(study, labels, options)
        fit = fit_study(study, options)
        estimated = fit.status in ("converged", "boundary")
        if options.recode and estimated and (lowest := int(fit.parameters[:4].argmin())):
            self._recode(lowest)
            fit = fit_study(self.study, options)
        if not estimated:
            fit = replace(fit, parameters=np.full(study.matrix.shape[1] + options.mixed, np.nan))
        self.fit, self.parameters, self.converged = fit, fit.parameters, fit.status == "converged"
        if not self.converged:
            self.warnings.append(self._failure())
        elif options.clustered and not options.mixed and options.working_correlation == "exchangeable":
            self.notes.append(f"Correlation within clusters: {fit.correlation:.3g}.")
        if self.converged and options.interval == "bootstrap":
            self._resample()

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

    def _resample(self) -> None:
        options = self.options
        found = resample(self.study, options, len(self.parameters))
        self.draws = found.parameters
        unit = "clusters" if options.clustered else "cases and controls" if options.case_control else "people"
        self.notes.append(f"{options.resamples:,} resamples of {unit}.")
        if lost := found.empty + found.failed:
            causes = [(found.empty, "had an empty cell"), (found.failed, "did not converge")]
            told = " and ".join(f"{count:,} {cause}" for count, cause in causes if count)
            warning = f"Of {options.resamples:,} resamples, {told}; they are left out."
            if lost > options.resamples * (1 - options.level) / 2:
                warning += (
                    " They could fill a tail, so the limits are unreliable: use --interval profile or bayes."
                )
            self.warnings.append(warning)
        if found.separated:
            self.warnings.append(
                f"In {found.separated:,} resamples a covariate had no finite coefficient; its limits may be extreme."
            )

    def _failure(self) -> str:
        bayes = "--interval bayes" + (" with --model log-binomial" if self.options.model == "poisson" else "")
        if self.fit.status == "empty cell":
            cases, totals = self.study.cell_counts
            cell = int(np.argmax(cases == 0) if (cases == 0).any() else np.argmax(cases == totals))
            lacking = "controls" if cases[cell] else "cases"
            return f"{self.labels.cell(cell)} has no {lacking}, so there is no finite estimate. Use {bayes}."
        if self.fit.status == "separation":
            return f"The covariates and exposures predict the outcome perfectly: no finite estimate. Use {bayes}."
        if self.fit.status == "boundary":
            edge = "1" if MODELS[self.options.model].link == "log" else "0 or 1"
            return f"A fitted risk is {edge}, where standard errors fail. Use --model poisson or {bayes}."
        simpler = "GEE" if self.options.mixed else "fewer covariates"
        return f"No estimate was found. Try {simpler}, or {bayes}."


class Bayesian(Inference):
    draws: Floats

    def __init__(self, study: Study, labels: Labels, options: Options) -> None:
        super().__init__(study, labels, options)
        chains = sample_parameters(study, options)
        names = [*map(labels.cell, range(4)), *labels.covariates, "the cluster SD"]
        self.diagnostics = diagnose(chains.draws, names, divergences=chains.divergences)
        self.converged, self.draws = self.diagnostics.converged, chains.pooled.copy()
        self.warnings += self.diagnostics.warnings
        prior = f"Priors: normal(0, SD {options.prior_sd:g}) on the coefficients"
        if options.mixed:
            prior += f", and {SD_PRIORS[options.cluster_prior or 'half-cauchy']} on the cluster SD"
        self.notes += [f"{prior}.", self.diagnostics.note]
        if options.recode and (lowest := int(np.median(self.draws[:, :4], axis=0).argmin())):
            self._recode(lowest)
            self.draws[:, :4] = self.draws[:, np.arange(4) ^ lowest]
        self.parameters = np.median(self.draws, axis=0)
        cases, totals = self.study.cell_counts
        for cell in np.flatnonzero(
            MODELS[options.model].has_empty_cell(cases[:, None], totals[:, None])
        ).tolist():
            lacking = "controls" if cases[cell] else "cases"
            self.warnings.append(f"{self.labels.cell(cell)} has no {lacking}, so the prior sets some limits.")

    def row(self, measure: Measure) -> Row:
        return self._summarize(measure, self.draws)

    def additive_rows(self, measures: Additive) -> list[Row]:
        draws = self.draws
        if self.options.recode:
            shares = np.bincount(draws[:, :4].argmin(axis=1), minlength=4) / len(draws)
            told = "; ".join(
                f"{self.labels.cell(cell)} in {shares[cell]:.1%}" for cell in np.flatnonzero(shares).tolist()
            )
            self.notes.append(f"RERI, AP and S take each draw's lowest cell as the reference: {told}.")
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
