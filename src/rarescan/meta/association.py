"""Pooling single-variant associations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.io.results import Column
from rarescan.meta import case_counts
from rarescan.meta.analysis import Pooled, effect_columns
from rarescan.meta.awe import random_effects
from rarescan.meta.estimate import chi_square_tail, scalar
from rarescan.meta.weighted_z import coded_counts, signed_z, skewness_scale

METHODS = ("", "one_study", "weighted_z", *case_counts.METHODS)

_RARE_MAC = 200
_LEAST_INFORMATION = 25.0
"""Under this variance of a binary trait's score, Wald tests are far from their nominal level."""
_AMPLE_IN_A_COHORT = 10.0


@dataclass(frozen=True)
class AssociationAnalysis:
    """Pools `scan` results for a binary trait by their counts, and all others by their p-values."""

    by_counts: bool
    from_scan: Flags
    skewness: Floats
    """Both have a row a cohort."""
    mid_p: bool
    can_swap: bool
    genetic_model: str = "additive"
    binary: bool = False
    recounted: Flags | bool = False
    """The cohorts whose permutation p-values may not be under those that their counts give."""
    replaced: Flags | bool = False
    """Those of them whose own permutation p-values are of no use."""
    kind = "association"
    headline = ""

    def pool(self, rows: Mapping[str, Floats], swapped: Flags) -> Pooled:
        sign = np.where(swapped, -1.0, 1.0)
        effects = scalar(sign * rows["beta"], np.where(rows["se"] > 0, rows["se"], np.nan))
        variance = np.where(self.from_scan, rows["score_variance"], 1 / effects.covariance[0, 0])
        score = np.where(self.from_scan, sign * rows["score"], effects.value[0] * variance)
        variance = np.where(variance > 0, variance, np.nan)
        z = score / np.sqrt(variance)
        own_p = np.where(rows["neg_log10_p"] == np.inf, chi_square_tail(z * z, 1), rows["neg_log10_p"])
        used = np.isfinite(z + own_p)
        in_doubt = self.recounted & (rows["permuted"] == 1)
        has_counts = (rows["mac"] > 0) & (rows["mac"] <= rows["n"]) & (rows["mac_cases"] <= rows["mac"])
        used &= has_counts | ~(self.by_counts | in_doubt)
        alone = used.sum(axis=0) == 1
        effects = effects.where(used)
        pooled, fit = Pooled(used, effect_columns(effects)), random_effects(effects)
        score, variance, own_p = (np.where(used, each, 0.0) for each in (score, variance, own_p))
        # Pooling by counts reads a cohort's own p-value only where that cohort is alone.
        in_doubt &= used & (alone | (not self.by_counts))
        own_p, own_method = self._recount(rows, in_doubt, sign, score, variance, own_p)
        mac = np.where(self.from_scan, rows["mac"], 2 * rows["n"] * np.minimum(rows["af"], 1 - rows["af"]))
        mac, frequency = coded_counts(rows, mac, self.genetic_model)
        rare = np.where(used, mac, 0.0).sum(axis=0) <= _RARE_MAC

        if self.by_counts:
            log_p, method, beta, se = self._pool_counts(rows, used, sign, score, variance)
            neg_log10_p, method = abs(log_p) / math.log(10), method + METHODS.index(case_counts.METHODS[0])
            rare |= variance.sum(axis=0) < _LEAST_INFORMATION
            # The counts hold the baseline risk fixed, which understates a common variant's large effect.
            ample = (~used | (variance >= _AMPLE_IN_A_COHORT) & effects.defined).all(axis=0)
            beta, se = np.where(ample, fit.fixed.value[0], beta), np.where(ample, fit.fixed.se[0], se)
        else:
            skewness = sign * self.skewness * skewness_scale(mac, frequency)
            deviates = signed_z(own_p, z, np.where(rows["permuted"] == 1, skewness, 0.0))
            total = np.where(used, np.sqrt(variance) * deviates, 0.0).sum(axis=0)
            neg_log10_p = chi_square_tail(
                total**2 / np.where(used.any(axis=0), variance.sum(axis=0), np.nan), 1
            )
            method = np.full(len(total), METHODS.index("weighted_z"))
            beta, se = fit.fixed.value[0], fit.fixed.se[0]
            lacks_counts = ~self.from_scan | (self.binary and self.genetic_model != "additive")
            pooled.approximate = (used & lacks_counts & (mac <= _RARE_MAC)).any(axis=0)

        own_effect = alone & fit.fixed.defined
        pooled.approximate &= ~alone
        pooled.add(
            beta=np.where(own_effect, fit.fixed.value[0], beta), se=np.where(own_effect, fit.fixed.se[0], se)
        )
        pooled.add_headline(np.where(alone, own_p.sum(axis=0), neg_log10_p))
        method = np.where(alone, own_method, np.where(np.isnan(neg_log10_p), 0, method))
        pooled.columns["method"] = Column("label", method.astype(np.uint8), METHODS)
        pooled.add_estimates(ivw=fit.fixed, random=fit.random)
        pooled.add_heterogeneity(fit)
        for name in ("neg_log10_p_ivw", "neg_log10_p_random", "neg_log10_p_q"):
            pooled.columns[name].values[rare] = np.nan
        return pooled

    def _recount(
        self,
        rows: Mapping[str, Floats],
        in_doubt: Flags,
        sign: Floats,
        score: Floats,
        variance: Floats,
        own_p: Floats,
    ) -> tuple[Floats, Floats]:
        """Return each cohort's own -log10 p, from its counts where needed, and a lone cohort's method."""
        own_p, method = own_p.copy(), np.full(own_p.shape[1], float(METHODS.index("one_study")))
        if not in_doubt.any():
            return own_p, method
        cohorts, variants = np.nonzero(in_doubt)
        cells = {name: rows[name][None, in_doubt] for name in ("n", "af", "mac", "mac_cases")}
        sums = (each[None, in_doubt] for each in (sign, score, variance))
        log_p, route, _, _ = self._pool_counts(cells, np.ones((1, len(cohorts)), np.bool_), *sums)
        counted_p = abs(log_p) / math.log(10)
        taken = np.broadcast_to(self.replaced, own_p.shape)[in_doubt] | (counted_p < own_p[in_doubt])
        own_p[cohorts[taken], variants[taken]] = counted_p[taken]
        method[variants[taken]] = route[taken] + METHODS.index(case_counts.METHODS[0])
        return own_p, method

    def _pool_counts(
        self, rows: Mapping[str, Floats], used: Flags, sign: Floats, score: Floats, variance: Floats
    ) -> Floats:
        minor = sign * np.where(rows["af"] > 0.5, -1.0, 1.0)
        mac, in_cases = np.where(used, rows["mac"], 1.0), np.where(used, rows["mac_cases"], 0.5)
        # Imputing missing calls can move the expected count to a risk too low for the variance.
        most = 4 * (mac // 2) + mac % 2
        least = np.maximum(0.5 - np.sqrt(np.maximum(0.25 - variance / most, 0.0)), 1e-12)
        risk = ((in_cases - minor * score) / mac).clip(least, 1 - least)
        total = (minor * (in_cases - mac * risk)).sum(axis=0)
        arrays = (rows["n"], np.where(used, mac, 0.0), np.where(minor > 0, risk, 1 - risk), variance)
        samples, mac, risk, variance = (np.ascontiguousarray(each.T) for each in arrays)
        return case_counts.pool_scores(total, samples, mac, risk, variance, self.mid_p).T
