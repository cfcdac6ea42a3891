"""All tests of several sets of variants."""

from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Bytes, Floats, Ints
from rarescan.scan.genes.acat import cauchy_combination
from rarescan.scan.genes.burden import burden_effects, permute_burdens
from rarescan.scan.genes.columns import SetColumns
from rarescan.scan.genes.deviates import Deviates, normal_deviates, saddlepoint_deviates
from rarescan.scan.genes.options import TESTS, GeneOptions
from rarescan.scan.genes.own_risks import BurdenRisks
from rarescan.scan.genes.skat import covariance_of, skat, skat_o
from rarescan.scan.variants.case_counts import CHECKED_LOG_P
from rarescan.scan.variants.permutation import ROUTES, misses_promised_error
from rarescan.scan.variants.results import ESTIMATORS
from rarescan.threads import stop_if_cancelled

METHODS = ("", "score", "spa", "mixture", "spa_mixture", "cauchy", *ROUTES, "own_risks")
STATUSES = ("ok", "no_variants", "no_variance", "test_failed", "effect_failed", "imprecise")
LABELS = {"method": METHODS, "status": STATUSES, "estimator": ESTIMATORS}
NUMBERS = ("log_p", "p_rse", "beta", "se", "statistic", "rho")

_BURDEN, _SKAT, _SKAT_O, _ACAT_V, _ACAT_O = range(len(TESTS))


class SetTests(NamedTuple):
    """Each array has a row for each set and a column for each of `TESTS`. Only those asked for are valid."""

    log_p: Floats
    p_rse: Floats
    beta: Floats
    se: Floats
    statistic: Floats
    rho: Floats
    method: Bytes
    status: Bytes
    estimator: Bytes


def run_set_tests(columns: SetColumns, keys: NDArray[np.uint64], options: GeneOptions) -> SetTests:
    """Run the tests that `options` asks for. `keys` seed each set's permutations."""
    wanted, calibrated = set(options.tests), options.calibration != "none"
    shape = len(columns.sets), len(TESTS)
    tests = SetTests(*np.full((len(NUMBERS), *shape), np.nan), *np.zeros((len(LABELS), *shape), np.uint8))
    saddlepoints = cache(lambda: saddlepoint_deviates(columns))
    if calibrated:
        deviates, normal, mixture = saddlepoints(), "spa", "spa_mixture"
    else:
        deviates, normal, mixture = normal_deviates(columns), "score", "mixture"
    tests.method[:] = [METHODS.index(name) for name in (normal, mixture, mixture, "cauchy", "cauchy")]

    # With one column all tests are one test, and permutation gives its p-value best.
    single = (np.diff(columns.bounds) == 2) & calibrated
    informative = columns.informative[columns.burdens]
    tests.status[~informative, _BURDEN] = STATUSES.index("no_variance")
    tests.log_p[informative, _BURDEN] = deviates.log_p[columns.burdens[informative]]
    to_permute = np.flatnonzero(informative & (single | bool(wanted & {"burden", "acat_o"})))
    if columns.model.design.binary:
        _test_binary_burdens(tests, columns, to_permute, keys, BurdenRisks(columns, saddlepoints))
    else:
        _permute_burdens(tests, columns, to_permute, keys)
    if wanted - {"burden"}:
        scratch = np.zeros(len(columns.outcomes.stratum), np.int64)
        for index in range(len(columns.sets)):
            stop_if_cancelled()
            _test_components(tests, columns, deviates, index, set() if single[index] else wanted, scratch)
    for array in (tests.log_p, tests.p_rse, tests.method, tests.status):
        array[single] = array[single, :1]
    if "burden" in wanted:
        _estimate_effects(tests, columns)
    tests.status[np.isnan(tests.log_p) & (tests.status == 0)] = STATUSES.index("test_failed")
    return tests


def _permute_burdens(tests: SetTests, columns: SetColumns, sets: Ints, keys: NDArray[np.uint64]) -> Ints:
    """Return those of `sets` that could be permuted."""
    sets, log_p, error, route = permute_burdens(columns, sets, keys)
    tests.log_p[sets, _BURDEN], tests.p_rse[sets, _BURDEN] = log_p, error
    tests.method[sets, _BURDEN] = METHODS.index(ROUTES[0]) + route
    imprecise = (route == ROUTES.index("perm_tail")) & misses_promised_error(log_p, error)
    tests.status[sets[imprecise], _BURDEN] = STATUSES.index("imprecise")
    return sets


def _test_binary_burdens(
    tests: SetTests, columns: SetColumns, sets: Ints, keys: NDArray[np.uint64], risks: BurdenRisks
) -> None:
    """Permute the burdens, and let the carriers' own risks overrule what their strata cannot tell."""
    biased = np.array([risks.bias_permutation(index) for index in sets], np.bool_)
    overruled = {index: risks.saddlepoint_log_p(index) for index in sets[biased]}
    for index in _permute_burdens(tests, columns, sets[~biased], keys):
        log_p = tests.log_p[index, _BURDEN]
        if CHECKED_LOG_P[0] < log_p < CHECKED_LOG_P[1] and (least := risks.least_log_p(index)) > log_p:
            overruled[index] = least
    for index, log_p in overruled.items():
        tests.log_p[index, _BURDEN], tests.p_rse[index, _BURDEN] = log_p, 0.0
        tests.method[index, _BURDEN] = METHODS.index("own_risks")
        tests.status[index, _BURDEN] = STATUSES.index("ok")


def _test_components(
    tests: SetTests, columns: SetColumns, deviates: Deviates, index: int, wanted: set[str], scratch: Ints
) -> None:
    """Fill in one set's SKAT statistic and, if any test is `wanted`, its p-values other than the burden's."""
    log_p = tests.log_p[index]
    first, burden = columns.bounds[index], columns.burdens[index]
    variance, z = columns.variance[first:burden], deviates.z[first:burden]
    if not variance.any():
        tests.status[index] = STATUSES.index("no_variance")
        return
    # Mid-p deviates of sparse columns are small on average, which over many columns would cost power. So their
    # shortfall is added back: none of it for a single column, and nearly all of it for many.
    restored = 1 - (variance @ variance) / variance.sum() ** 2
    statistic = float(variance @ (z * z + restored * deviates.shortfall[first:burden]))
    tests.statistic[index, _SKAT] = statistic * columns.sets[index].unit * columns.sets[index].unit
    if not wanted:
        return
    with suppress(np.linalg.LinAlgError):
        if "skat_o" in wanted:
            covariance = covariance_of(columns, first, burden, scratch)
            log_p[_SKAT], log_p[_SKAT_O], tests.rho[index, _SKAT_O] = skat_o(
                covariance, statistic, deviates.z[burden]
            )
        elif wanted & {"skat", "acat_o"}:
            log_p[_SKAT] = skat(covariance_of(columns, first, burden, scratch), statistic)
    usable = first + np.flatnonzero(variance)
    log_p[_ACAT_V] = cauchy_combination(deviates.log_p[usable], columns.cauchy_weights[usable])
    parts = [_SKAT, _ACAT_V]
    if columns.informative[burden]:
        parts.append(_BURDEN)
    log_p[_ACAT_O] = cauchy_combination(log_p[parts], np.ones(len(parts)))


def _estimate_effects(tests: SetTests, columns: SetColumns) -> None:
    burdens = columns.burdens
    beta, se, refitted = burden_effects(columns, tests.log_p[:, _BURDEN])
    tests.beta[:, _BURDEN], tests.se[:, _BURDEN] = beta, se
    linear = "weighted_least_squares" if columns.model.weighted else "least_squares"
    closed_form = "one_step" if columns.model.design.binary else linear
    tests.estimator[~np.isnan(beta), _BURDEN] = ESTIMATORS.index(closed_form)
    tests.estimator[refitted, _BURDEN] = ESTIMATORS.index("firth")
    variance: Floats = np.where(columns.informative[burdens], columns.variance[burdens], np.nan)
    tests.statistic[:, _BURDEN] = columns.score[burdens] ** 2 / (columns.dispersion * variance)
    failed = np.isnan(beta) & ~np.isnan(tests.log_p[:, _BURDEN]) & (tests.status[:, _BURDEN] == 0)
    tests.status[failed, _BURDEN] = STATUSES.index("effect_failed")
