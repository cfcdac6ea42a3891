"""Choose and run each variant's test."""

import math
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.kernels.arrays import SCORE, VARIANCE, Carriers, Layout
from rarescan.kernels.distributions import log_two_sided_p
from rarescan.kernels.subsets import take_layout
from rarescan.kernels.variants.layout import lay_out_calls
from rarescan.kernels.variants.residual_tails import residual_tails
from rarescan.scan.variants.batch import Batch
from rarescan.scan.variants.case_counts import CHECKED_LOG_P
from rarescan.scan.variants.effects import estimate_from_score, refit_notable
from rarescan.scan.variants.options import AUTO_MAC
from rarescan.scan.variants.permutation import ROUTES, PermutationResult, misses_promised_error
from rarescan.scan.variants.results import METHODS, Results
from rarescan.scan.variants.scores import Scores, score_batch
from rarescan.scan.variants.trait_model import TraitModel

_SPA_FROM = 1.959963984540054
"""The normal tail serves while it gives p > 0.05, as in REGENIE."""
_PRINTED_DIGITS = 5e-7
"""A p-value that is printed as `--max-p` is at it."""


class Tests(NamedTuple):
    """A batch's results, and what the tests made on the way."""

    results: Results
    scores: Scores
    testable: Flags
    kept: Flags
    """The rows to write. Under `--max-p`, the others have a p-value and nothing more."""
    permuted: Ints
    layout: Layout | None
    """Of the `permuted`, if there are any."""


def run_tests(model: TraitModel, batch: Batch, *, max_p: float | None = None, effects: bool = True) -> Tests:
    """Find the p-values first, and then all else for the rows that are kept."""
    options, results, to_permute = model.options, Results.blank(batch.problem), are_permuted(model, batch)
    scores = score_batch(model, batch, ~to_permute)
    results.mark(batch.called == 0, "no_genotypes")
    results.mark(batch.mac == 0, "monomorphic")
    if model.design.conditioned:
        results.mark(scores.are_proxies(model.conditioned), "collinear")
    results.mark(scores.variance <= scores.least_variance, "no_variance")
    if options.test == "perm":
        results.mark(batch.fractional, "fractional_dosages")
    testable = results.status == 0

    permuted, unpermuted = np.flatnonzero(testable & to_permute), np.flatnonzero(testable & ~to_permute)
    layout = _permute(model, batch, scores, permuted, results, max_p or 1.0) if len(permuted) else None
    if options.counts_cases(model.design.binary) and model.own_risks.needed:
        _check_against_own_risks(model, batch, scores, permuted, results)
    estimate_from_score(model, scores, unpermuted, results)
    _test_by_score(model, batch, scores, unpermuted, results)
    if options.test == "firth" and model.design.binary:
        refit_notable(model, batch, scores, unpermuted, results)
    results.mark(np.isnan(results.log_p), "test_failed")

    kept = (
        np.ones(len(batch), np.bool_) if max_p is None else results.log_p <= math.log(max_p) + _PRINTED_DIGITS
    )
    if effects and kept.any():
        estimate_from_score(model, scores, permuted[kept[permuted]], results)
        if model.design.binary and options.test != "firth":
            refit_notable(model, batch, scores, np.flatnonzero(testable & kept), results)
        results.mark(kept & np.isnan(results.beta), "effect_failed")
    sampled = results.method == METHODS.index("perm_tail")
    results.mark(sampled & misses_promised_error(results.log_p, results.error), "imprecise")
    return Tests(results, scores, testable, kept, permuted, layout)


def are_permuted(model: TraitModel, batch: Batch) -> Flags:
    if not model.options.permutes:
        return np.zeros(len(batch), np.bool_)
    # The user's strata are no part of the model, so only permutation respects them.
    if model.options.test == "perm" or model.design.groups is not None:
        return np.ones(len(batch), np.bool_)
    return (batch.mac <= AUTO_MAC * model.coded_copies) & ~batch.fractional


def _permute(
    model: TraitModel, batch: Batch, scores: Scores, variants: Ints, results: Results, wanted_p: float
) -> Layout:
    own = batch.take(variants)
    layout = lay_out_calls(model.strata, model.places, own.calls, own.rows, own.mean, own.keys)
    if model.options.counts_cases(model.design.binary):
        _count_cases(model, batch, variants, layout, results)
        return layout
    found = model.permuter.test_layout(
        layout, scores.sums[variants, VARIANCE], scores.variance[variants], wanted_p
    )
    _set_permuted(results, variants, found)
    return layout


def _set_permuted(results: Results, variants: Ints, found: PermutationResult) -> None:
    results.log_p[variants], results.error[variants] = found.log_p, found.error
    results.method[variants] = METHODS.index(ROUTES[0]) + found.route


def _count_cases(model: TraitModel, batch: Batch, variants: Ints, layout: Layout, results: Results) -> None:
    fractional = batch.fractional[variants]
    if fractional.any():  # Only the user's strata send dosages here. Their sum in cases has no exact law.
        dosages, ones = np.flatnonzero(fractional), np.ones(np.count_nonzero(fractional))
        _set_permuted(
            results, variants[dosages], model.permuter.test_layout(take_layout(layout, dosages), ones, ones)
        )
        variants, layout = variants[~fractional], take_layout(layout, np.flatnonzero(~fractional))
    results.set_p(variants, model.kernels.count_cases(model.case_counts, layout), "perm_exact")


def _check_against_own_risks(
    model: TraitModel, batch: Batch, scores: Scores, permuted: Ints, results: Results
) -> None:
    """Raise the small p-values that the carriers' covariates explain, since a count knows only their strata."""
    small = permuted[results.log_p[permuted] < CHECKED_LOG_P[1]]
    if not len(small):
        return
    if model.options.strata == "risk":
        small = small[results.log_p[small] > CHECKED_LOG_P[0]]
        carriers = batch.carriers(model.design.analysed, small, with_missing=False)
        log_p, raised = model.own_risks.check(carriers, results.log_p[small])
        results.set_p(small[raised], log_p[raised], "own_risks")
        return
    # Within the user's strata, risks may differ widely by chance, and permutation allows for that.
    confounded = small[
        model.own_risks.are_confounded(batch.carriers(model.design.analysed, small, with_missing=False))
    ]
    by_score = Results.blank(batch.problem)
    estimate_from_score(model, scores, confounded, by_score)
    _test_by_score(model, batch, scores, confounded, by_score)
    raised_by_score = confounded[by_score.log_p[confounded] > results.log_p[confounded]]
    results.set_p(raised_by_score, by_score.log_p[raised_by_score], "own_risks")


def _test_by_score(model: TraitModel, batch: Batch, scores: Scores, variants: Ints, results: Results) -> None:
    """With normal residuals, a quantitative trait's score test is the t test of least squares."""
    statistic = results.beta[variants] / results.se[variants]
    freedom = math.inf if model.design.binary else float(model.freedom - 1)
    results.set_p(variants, log_two_sided_p(statistic, freedom), "score")
    if model.options.test not in ("auto", "spa"):
        return
    far = variants[abs(statistic) > _SPA_FROM]
    if not model.design.binary:
        _quantitative_tails(model, batch, scores, far, results)
        return
    if model.screen is not None:
        far = far[~model.screen.normal_tail_will_do(results.log_p[far], scores.variance[far])]
    for part, carriers in scores.carriers(batch, model.design.analysed, far):
        sums = scores.sums[part]
        sums[:, SCORE] /= np.sqrt(scores.inflation[part])
        results.set_p(part, _binary_tails(model, carriers, sums), "spa")


def _quantitative_tails(model: TraitModel, batch: Batch, scores: Scores, far: Ints, results: Results) -> None:
    """Replace the t test where the trait is curved in the covariates, or its residuals are far from normal."""
    variance, shrinkage = scores.variance * model.dispersion * scores.inflation, np.ones(len(batch))
    if model.options.is_default_test and model.options.strata == "risk":
        guarded = far if model.misfit.is_curved else far[scores.has_uneven_calls[far]]
        if len(guarded):
            carriers = batch.carriers(model.design.analysed, guarded)
            shrinkage[guarded] = model.misfit.shrinkage(carriers, scores.score[guarded], variance[guarded])
            shrunk = guarded[shrinkage[guarded] < 1]
            t = results.beta[shrunk] / results.se[shrunk] * shrinkage[shrunk]
            results.set_p(shrunk, log_two_sided_p(t, float(model.freedom - 1)), "within_strata")
            far = far[abs(results.beta[far] / results.se[far]) * shrinkage[far] > _SPA_FROM]
    for part, carriers in scores.carriers(batch, model.design.analysed, far):
        log_p = residual_tails(
            model.shapes, carriers, scores.score[part] / np.sqrt(variance[part]) * shrinkage[part]
        )
        results.set_p(part[~np.isnan(log_p)], log_p[~np.isnan(log_p)], "spa")


def _binary_tails(model: TraitModel, carriers: Carriers, sums: Floats) -> Floats:
    log_p = np.full(len(sums), np.nan)
    if model.options.is_default_test:
        log_p = model.kernels.saddlepoint_series(carriers, sums)
    if len(left := np.flatnonzero(np.isnan(log_p))):
        log_p[left] = model.kernels.saddlepoint(carriers, left, sums)
    return log_p
