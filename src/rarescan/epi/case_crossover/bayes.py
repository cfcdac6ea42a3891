"""Running the sampler that a model needs, and judging its draws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rarescan.epi.case_crossover.conditional import ConditionalFit
from rarescan.epi.case_crossover.full import sample_full
from rarescan.epi.case_crossover.options import Method
from rarescan.epi.case_crossover.posterior import sample_conditional, sample_log_linear
from rarescan.epi.case_crossover.priors import Beliefs
from rarescan.epi.case_crossover.terms import Study
from rarescan.epi.sampler import Diagnostics, diagnose
from rarescan.errors import InputError


@dataclass(frozen=True)
class Posterior:
    draws: pd.DataFrame
    """The log ratios, and then any other quantities, with one chain after another."""
    diagnostics: Diagnostics
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def draw_posterior(
    study: Study,
    fit: ConditionalFit,
    method: Method,
    beliefs: Beliefs,
    dispersion: float,
    seed: int,
    draws: int,
) -> Posterior:
    first, size = study.terms[0], len(study.terms)
    if beliefs and sum(term.predictor is first.predictor for term in study.terms) > 1:
        raise InputError(
            f"--prior and --history are for one ratio, but the first exposure, {first.predictor.name}, has several"
        )
    prior = beliefs.prior(study.to_log_ratio[0])
    notes = [beliefs.describe(first.name)]
    others: list[str] = []
    if method.full:
        values, others = sample_full(
            study.matrix, study.windows, method.model, prior, method.concentration_prior, seed, draws
        )
        divergences = 0
    else:
        sample = sample_log_linear if method.model == "log-linear" else sample_conditional
        chains = sample(study.matrix, study.windows, fit, prior, dispersion, seed, draws)
        values, divergences = chains.draws, chains.divergences
    diagnostics = diagnose(values[..., :size], study.names, divergences=divergences)
    notes.append(diagnostics.note)
    warnings = list(diagnostics.warnings)
    for index in range(size, values.shape[-1], 2):
        # The count of clusters is often constant, and then has no R-hat.
        mixing = diagnose(values[..., [index + 1]], [""])
        notes.append(
            f"{others[index - size].capitalize()}: {values[..., index].mean():.1f} on average; concentration"
            f" {np.median(values[..., index + 1]):.2g} (R-hat {mixing.r_hat:.2f},"
            f" {mixing.effective_draws:,.0f} effective draws)."
        )
        if mixing.r_hat > 1.1:
            warnings.append(f"The chains disagree on the {others[index - size + 1]}: raise --draws.")
    pooled = values.reshape(-1, values.shape[-1])
    columns = [pooled[:, :size] * study.to_log_ratio, pooled[:, size:]]
    if len(beliefs.weight) == 2:
        weights = prior.draw_weights(pooled[:, 0], np.random.default_rng(seed))
        columns, others = [*columns, weights], [*others, "history weight"]
        notes.append(f"The weight of the history has posterior mean {weights.mean():.2g}.")
    frame = pd.DataFrame(np.column_stack(columns), columns=[*study.names, *others])
    return Posterior(frame, diagnostics, tuple(notes), tuple(warnings))
