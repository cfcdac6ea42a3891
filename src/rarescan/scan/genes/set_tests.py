"""All tests of several sets of variants."""

import math
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Ints
from rarescan.scan.genes.acat import cauchy_combination
from rarescan.scan.genes.burden import burden_effects, permute_burdens
from rarescan.scan.genes.columns import SetColumns
from rarescan.scan.genes.options import TESTS, GeneOptions
from rarescan.scan.genes.skat import covariance_of, skat, skat_o
from rarescan.scan.variants.permutation import ROUTES
from rarescan.threads import stop_if_cancelled

METHODS = ("", "score", "spa", "mixture", "spa_mixture", "cauchy", *ROUTES)
STATUSES = ("ok", "no_variants", "no_variance", "test_failed", "effect_failed", "imprecise")
ESTIMATORS = ("", "least_squares", "one_step", "firth")
LABELS = {"method": METHODS, "status": STATUSES, "estimator": ESTIMATORS}
NUMBERS = ("log_p", "p_rse", "beta", "se", "statistic", "rho")

_BURDEN, _SKAT, _SKAT_O, _ACAT_V, _ACAT_O = range(len(TESTS))


class SetTests:
    """Each array has a row for each set and a column for each of `TESTS`. Only those asked for are valid."""

    def __init__(self, columns: SetColumns, keys: NDArray[np.uint64], options: GeneOptions) -> None:
        self._columns, self._wanted = columns, set(options.tests)
        shape, calibrated = (len(columns.sets), len(TESTS)), options.calibration != "none"
        self.log_p, self.p_rse, self.beta, self.se, self.statistic, self.rho = np.full((6, *shape), np.nan)
        self.method, self.status, self.estimator = np.zeros((3, *shape), np.uint8)
        columns.calibrate() if calibrated else columns.standardize()
        normal, mixture = ("spa", "spa_mixture") if calibrated else ("score", "mixture")
        self.method[:] = [METHODS.index(name) for name in (normal, mixture, mixture, "cauchy", "cauchy")]

        # With one column all tests are one test, and permutation gives its p-value best.
        single = (np.diff(columns.bounds) == 2) & calibrated
        self._test_burdens(single | bool(self._wanted & {"burden", "acat_o"}), keys)
        scratch = np.zeros(len(columns.outcomes.stratum), np.int64)
        for index in range(shape[0]) if self._wanted - {"burden"} else ():
            stop_if_cancelled()
            self._test_components(index, scratch, single[index])
        for array in (self.log_p, self.p_rse, self.method, self.status):
            array[single] = array[single, :1]
        if "burden" in self._wanted:
            self._estimate_effects()
        self.status[np.isnan(self.log_p) & (self.status == 0)] = STATUSES.index("test_failed")

    def _test_burdens(self, permuted: NDArray[np.bool_], keys: NDArray[np.uint64]) -> None:
        columns = self._columns
        informative = columns.informative[columns.burdens]
        self.status[~informative, _BURDEN] = STATUSES.index("no_variance")
        self.log_p[informative, _BURDEN] = columns.log_p[columns.burdens[informative]]
        sets, log_p, error, route = permute_burdens(columns, np.flatnonzero(permuted & informative), keys)
        self.log_p[sets, _BURDEN], self.p_rse[sets, _BURDEN] = log_p, error
        self.method[sets, _BURDEN] = METHODS.index(ROUTES[0]) + route
        promised = np.where(log_p < math.log(1e-4), 0.03, 0.1)
        self.status[sets[(route == ROUTES.index("perm_tail")) & (error > promised)], _BURDEN] = (
            STATUSES.index("imprecise")
        )

    def _test_components(self, index: int, scratch: Ints, single: bool) -> None:
        columns, log_p = self._columns, self.log_p[index]
        first, burden = columns.bounds[index], columns.burdens[index]
        variance, z = columns.variance[first:burden], columns.z[first:burden]
        if not variance.any():
            self.status[index] = STATUSES.index("no_variance")
            return
        # Mid-p deviates of sparse columns are small on average. Over many columns that would cost power.
        many = 1 - (variance @ variance) / variance.sum() ** 2
        statistic = float(variance @ (z * z + many * columns.shortfall[first:burden]))
        self.statistic[index, _SKAT] = statistic * columns.sets[index].unit * columns.sets[index].unit
        if single:
            return
        with suppress(np.linalg.LinAlgError):
            if "skat_o" in self._wanted:
                covariance = covariance_of(columns, first, burden, scratch)
                log_p[_SKAT], log_p[_SKAT_O], self.rho[index, _SKAT_O] = skat_o(
                    covariance, statistic, columns.z[burden]
                )
            elif self._wanted & {"skat", "acat_o"}:
                log_p[_SKAT] = skat(covariance_of(columns, first, burden, scratch), statistic)
        usable = first + np.flatnonzero(variance)
        log_p[_ACAT_V] = cauchy_combination(columns.log_p[usable], columns.cauchy_weights[usable])
        parts = [_SKAT, _ACAT_V] + [_BURDEN] * bool(columns.informative[burden])
        log_p[_ACAT_O] = cauchy_combination(log_p[parts], np.ones(len(parts)))

    def _estimate_effects(self) -> None:
        columns, burdens = self._columns, self._columns.burdens
        beta, se, refitted = burden_effects(columns, self.log_p[:, _BURDEN])
        self.beta[:, _BURDEN], self.se[:, _BURDEN] = beta, se
        first_guess = ESTIMATORS.index("one_step" if columns.model.design.binary else "least_squares")
        self.estimator[:, _BURDEN] = np.where(
            refitted, ESTIMATORS.index("firth"), first_guess * ~np.isnan(beta)
        )
        variance: Floats = np.where(columns.informative[burdens], columns.variance[burdens], np.nan)
        self.statistic[:, _BURDEN] = columns.score[burdens] ** 2 / (columns.dispersion * variance)
        failed = np.isnan(beta) & ~np.isnan(self.log_p[:, _BURDEN]) & (self.status[:, _BURDEN] == 0)
        self.status[failed, _BURDEN] = STATUSES.index("effect_failed")
