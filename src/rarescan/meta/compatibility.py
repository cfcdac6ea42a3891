"""Choosing the analysis, once it is known that the cohorts' summaries can be pooled at all."""

import logging
import os
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rarescan.errors import InputError
from rarescan.io.results import read_sidecar
from rarescan.meta.analysis import Analysis
from rarescan.meta.association import AssociationAnalysis
from rarescan.meta.interaction import InteractionAnalysis
from rarescan.meta.store import StoredCohort
from rarescan.meta.weighted_z import residual_skewness

logger = logging.getLogger("rarescan")

_VARIANCE_RATIO = 25.0
"""Exposures whose variances differ more than this are likely to be in different units."""


def choose_analysis(
    cohorts: Sequence[StoredCohort], given_records: Sequence[dict[str, Any]], *, robust: bool, mid_p: bool
) -> Analysis:
    """Check that the cohorts can be pooled. Where a given record is empty, the one beside the file is read."""
    readers = [cohort.reader for cohort in cohorts]
    traits = {True: "a binary trait", False: "a quantitative trait", None: None}
    for describe in (
        lambda cohort: "interactions" if cohort.reader.interaction else "associations",
        lambda cohort: f"the {cohort.reader.genetic_model} model",
        lambda cohort: traits[cohort.reader.binary],
    ):
        if difference := _first_difference(cohorts, describe):
            raise InputError(f"{difference}, and the two cannot be pooled")
    _compare_records(cohorts, given_records)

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

    from_scan = np.array([[reader.program == "scan"] for reader in readers])
    binary = any(reader.binary for reader in readers)
    if binary and not from_scan.all():
        lacking = next(reader.source for reader in readers if reader.program != "scan")
        logger.warning("%s has no counts in cases, so p-values are pooled, which can inflate them", lacking)
    skewness = np.array([[residual_skewness(cohort.skewness_sums)] for cohort in cohorts])
    can_swap = readers[0].genetic_model == "additive"
    return AssociationAnalysis(binary and bool(from_scan.all()), from_scan, skewness, mid_p, can_swap)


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


def _compare_records(cohorts: Sequence[StoredCohort], given_records: Sequence[dict[str, Any]]) -> None:
    """Warn of what only the JSON records show. They need not have been shared."""
    records = {
        cohort.name: record or _record(cohort.reader.source)
        for cohort, record in zip(cohorts, given_records, strict=True)
    }

    def entry(cohort: StoredCohort, *keys: str) -> Any:
        value: Any = records[cohort.name]
        for key in keys:
            value = value.get(key) if isinstance(value, dict) else None
        return value

    for title, keys in {
        "trait": ("trait", "name"),
        "exposure": ("model", "exposure", "name"),
        "exposure levels": ("model", "exposure", "levels"),
    }.items():
        labels = {each.name: f"the {title} {value!r}" for each in cohorts if (value := entry(each, *keys))}
        if difference := _first_difference(cohorts, lambda cohort: labels.get(cohort.name)):  # noqa: B023
            logger.warning("%s: check that they mean the same", difference)
    for cohort in cohorts:
        if (strata := entry(cohort, "options", "strata")) not in (None, "risk", "none"):
            logger.warning(
                "%s was permuted within %s; pooling adjusts only for covariates", cohort.name, strata
            )


def _record(source: str) -> dict[str, Any]:
    if os.path.isfile(source):
        with suppress(InputError):
            return read_sidecar(source)
    return {}
