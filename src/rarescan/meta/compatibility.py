"""Choosing the analysis, once it is known that the cohorts' summaries can be pooled at all."""

import logging
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rarescan.errors import InputError
from rarescan.io.results import read_sidecar
from rarescan.meta.analysis import Analysis
from rarescan.meta.association import AssociationAnalysis
from rarescan.meta.interaction import InteractionAnalysis
from rarescan.meta.scan_tests import ScanTest, entry, scan_test
from rarescan.meta.store import StoredCohort
from rarescan.meta.weighted_z import residual_skewness

logger = logging.getLogger("rarescan")

_VARIANCE_RATIO = 25.0
"""Exposures whose variances differ more than this are likely to be in different units."""
_CUT_ROWS, _CUT_P = 100, 0.1
"""A file with this many rows and no p-value above this was probably cut by p-value."""


def choose_analysis(
    cohorts: Sequence[StoredCohort],
    given_records: Sequence[dict[str, Any]],
    *,
    robust: bool,
    mid_p: bool | None,
) -> Analysis:
    """Check that the cohorts can be pooled. Where a given record is empty, the one beside the file is read."""
    readers = [cohort.reader for cohort in cohorts]
    records = {
        cohort.name: record or _record(cohort.reader.source)
        for cohort, record in zip(cohorts, given_records, strict=True)
    }
    tests = {cohort.name: scan_test(cohort.reader, records[cohort.name]) for cohort in cohorts}
    traits = {True: "a binary trait", False: "a quantitative trait", None: None}
    for describe in (
        lambda cohort: "interactions" if cohort.reader.interaction else "associations",
        lambda cohort: f"the {tests[cohort.name].genetic_model} model",
        lambda cohort: traits[cohort.reader.binary],
    ):
        if difference := _first_difference(cohorts, describe):
            raise InputError(f"{difference}, and the two cannot be pooled")
    _compare_records(cohorts, records)
    if len(cohorts) > 1:
        for cohort in cohorts:
            _check_is_whole(cohort, tests[cohort.name].max_p)

    if readers[0].interaction:
        retrospective = all(reader.retrospective for reader in readers)
        if any(reader.retrospective for reader in readers) and not retrospective:
            lacking = next(reader.source for reader in readers if not reader.retrospective)
            logger.warning("%s has no retrospective fits, so only the logistic fits are pooled", lacking)
        if robust and (foreign := [reader.source for reader in readers if reader.program != "gxe"]):
            logger.warning(
                "%s: no carrier counts, so robust errors are pooled as they are; they give far too small "
                "p-values where an exposure group has under 100 carriers",
                ", ".join(foreign),
            )
        _check_exposures(cohorts)
        return InteractionAnalysis(readers[0].genetic_model, retrospective, robust)

    return _association_analysis(cohorts, list(tests.values()), mid_p)


def _association_analysis(
    cohorts: Sequence[StoredCohort], tests: Sequence[ScanTest], mid_p: bool | None
) -> AssociationAnalysis:
    readers, genetic_model = [cohort.reader for cohort in cohorts], tests[0].genetic_model
    from_scan = np.array([[reader.program == "scan"] for reader in readers])
    binary, additive = any(reader.binary for reader in readers), genetic_model == "additive"
    if binary and not from_scan.all():
        lacking = next(reader.source for reader in readers if reader.program != "scan")
        logger.warning("%s has no counts in cases, so p-values are pooled, which can inflate them", lacking)
    elif binary and not additive:
        logger.warning(
            "%s scans have no counts of genotypes in cases, so p-values are pooled, which can inflate them",
            genetic_model,
        )
    for reader, test in zip(readers, tests, strict=True):
        if test.permuted_residuals and not additive:
            raise InputError(
                f"{reader.source} has {genetic_model} permutation p-values in which covariates break ties, "
                "and no counts to correct them with; scan that cohort with the default test"
            )
        if test.permuted_residuals:
            logger.info("%s: permutation p-values are computed again from the counts in cases", reader.source)

    if mid_p is None:
        mid_p = all(test.mid_p for test in tests)
    # The counts know nothing of strata that the user chose, so there they may only raise a p-value.
    replaced = [test.permuted_residuals and test.strata_column is None for test in tests]
    by_counts = binary and additive and bool(from_scan.all())
    raised = [test.permuted_residuals or (by_counts and test.mid_p and not mid_p) for test in tests]
    return AssociationAnalysis(
        by_counts=by_counts,
        from_scan=from_scan,
        skewness=np.array([[residual_skewness(cohort.skewness_sums)] for cohort in cohorts]),
        mid_p=mid_p,
        can_swap=additive,
        genetic_model=genetic_model,
        binary=binary,
        recounted=np.array(raised)[:, None],
        replaced=np.array(replaced)[:, None],
    )


def _check_is_whole(cohort: StoredCohort, max_p: float | None) -> None:
    """A variant that a cohort lacks is taken to be untested there, and not to have been unremarkable."""
    if max_p is not None:
        raise InputError(
            f"{cohort.reader.source} was written with --max-p {max_p:g}, and pooling only a cohort's strongest "
            "results gives false hits; scan that cohort without --max-p"
        )
    if cohort.counts["read"] >= _CUT_ROWS and -np.log10(_CUT_P) <= cohort.weakest < np.inf:
        logger.warning(
            "%s has no p-value above %.2g. If its rows were chosen by p-value, as by --max-p, pooling them "
            "gives false hits and overstates effects; use the whole results",
            cohort.reader.source,
            10**-cohort.weakest,
        )


def _first_difference(cohorts: Sequence[StoredCohort], describe: Callable[[StoredCohort], Hashable]) -> str:
    sources = {describe(cohort): cohort.reader.source for cohort in reversed(cohorts)}
    known = [f"{source} has {value}" for value, source in sources.items() if value is not None]
    return f"{known[-1]} but {known[0]}" if len(known) > 1 else ""


def _check_exposures(cohorts: Sequence[StoredCohort]) -> None:
    means, variances = np.array([cohort.exposure for cohort in cohorts]).T
    if lacking := [cohort.name for cohort, mean in zip(cohorts, means, strict=True) if np.isnan(mean)]:
        logger.warning("meta-regression leaves out %s: --exposure-mean is not given", ", ".join(lacking))
    if np.fmax.reduce(variances) > _VARIANCE_RATIO * np.fmin.reduce(variances):
        low, high = (cohorts[int(pick(variances))] for pick in (np.nanargmin, np.nanargmax))
        logger.warning(
            "the exposure's variance is %.3g in %s and %.3g in %s: check that its units are the same",
            low.exposure[1],
            low.name,
            high.exposure[1],
            high.name,
        )


def _compare_records(cohorts: Sequence[StoredCohort], records: Mapping[str, dict[str, Any]]) -> None:
    """Warn of what only the JSON records show. They need not have been shared."""
    for title, keys in {
        "trait": ("trait", "name"),
        "exposure": ("model", "exposure", "name"),
        "exposure levels": ("model", "exposure", "levels"),
    }.items():
        labels = {
            name: f"the {title} {value!r}" for name in records if (value := entry(records[name], *keys))
        }
        if difference := _first_difference(cohorts, lambda cohort: labels.get(cohort.name)):  # noqa: B023
            logger.warning("%s: check that they mean the same", difference)
    for cohort in cohorts:
        if (strata := entry(records[cohort.name], "options", "strata")) not in (None, "risk", "none"):
            logger.warning(
                "%s was permuted within %s; pooling adjusts only for covariates", cohort.name, strata
            )


def _record(source: str) -> dict[str, Any]:
    if os.path.isfile(source):
        with suppress(InputError):
            return read_sidecar(source)
    return {}
