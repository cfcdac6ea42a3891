"""The study's own significance threshold, from each shuffle's smallest p-value.

A shuffle moves whole people within strata, and all variants share it, so linkage is kept. Its p-values
come from the scan's own tests. Only the strongest tenth or so of the shuffles bear on the threshold, so
a Chernoff exponent first rules out the variants that cannot be among them.
"""

import math
import threading

import numpy as np

from rarescan.array_types import Floats, Indices, Ints
from rarescan.errors import InputError
from rarescan.kernels.arrays import SCORE
from rarescan.kernels.split_calls import calls_of
from rarescan.kernels.variants.shuffles import shuffled_scores
from rarescan.run.minima import Minima
from rarescan.scan.variants.batch import Batch
from rarescan.scan.variants.trait_model import TraitModel
from rarescan.scan.variants.variant_tests import Tests, run_tests
from rarescan.threads import stop_if_cancelled

_MARGIN = math.log(50)
"""How far below its Chernoff bound a p-value may lie and still be found. A normal tail at 1e-12 is 18 below."""
_TILTS = 2.0 ** (np.arange(-48, 27) / 3)
"""In inverse standard deviations of the residuals. Three steps double it, which gives a homozygote's."""
_GAP_DEVIATIONS, _GAP_IN_MARGIN = 3.5, 0.2
"""A score may lie this many of its gap's deviations from the screened one. `_MARGIN` covers a gap of this share
of the score's own deviation."""
_MOST_CARRIERS = 1 << 21
_MOST_STRATA = 5000


class Shuffles:
    """One model's shuffles. Threads may share an instance."""

    def __init__(self, model: TraitModel, count: int) -> None:
        self.model, self._count, strata = model, count, model.strata
        if len(strata.bounds) - 1 > _MOST_STRATA:
            raise InputError(
                f"--family-wise takes at most {_MOST_STRATA:,} strata, not {len(strata.bounds) - 1:,}"
            )
        self._members = np.argsort(strata.stratum, kind="stable").astype(np.int32)
        residuals = strata.residuals[strata.rank]
        self._step = strata.scale / 32767  # Sixteen bits are enough to screen with.
        rounded = np.rint(residuals / self._step).astype(np.int16)
        self._residuals = np.empty((len(residuals), count), np.int16)
        for first in range(0, count, 32):
            shuffles = range(first, min(first + 32, count))
            self._residuals[:, first : first + 32] = np.transpose(
                [rounded[self._targets(each)] for each in shuffles]
            )

        self._tilts = _TILTS / (residuals.std() or 1.0)
        self._sizes = np.diff(strata.bounds)
        # A variant that is not permuted is tested on the null model's residuals, which differ from these by a
        # gap. It is wide where a count of cases ignores covariates that vary within the strata.
        terms = model.null.arrays.terms[:, SCORE]
        self._variances = np.minimum(self._moments(residuals)[1], self._moments(terms)[1])
        self._gap_means, self._gap_variances = self._moments(terms - residuals)
        sides = [_cumulants(side * strata.residuals, strata.bounds, self._tilts) for side in (1, -1)]
        self._cumulants = np.stack(sides, axis=1)

    def _moments(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each stratum's mean and variance of values that are in the samples' order."""
        stratum = self.model.strata.stratum
        means = np.bincount(stratum, values) / self._sizes
        return means, np.bincount(stratum, (values - means[stratum]) ** 2) / self._sizes

    def _targets(self, shuffle: int) -> Indices:
        """Return whose place each sample takes."""
        stratum, targets = self.model.strata.stratum, np.empty_like(self._members)
        mixed = np.random.default_rng([self.model.options.seed, shuffle]).permutation(len(stratum))
        targets[self._members] = mixed[np.argsort(stratum[mixed].astype(np.int16), kind="stable")]
        return targets

    def search(self, batch: Batch, tests: Tests, seen: "Seen") -> Minima:
        """Return what this block adds to the shuffles' minima, best candidates first."""
        tested = np.flatnonzero(tests.testable)
        permuted, batch, strata = np.isin(tested, tests.permuted), batch.take(tested), self.model.strata
        carriers = batch.carriers(self.model.design.analysed, np.arange(len(batch)))
        scores, counts, squares = shuffled_scores(carriers, self._residuals, strata.stratum, len(self._sizes))
        hets, homs = counts[:, 0], counts[:, 1]
        cumulants = np.tensordot(hets, self._cumulants[..., :-3], 1) + np.tensordot(
            homs, self._cumulants[..., 3:], 1
        )
        # Those are for whole genotypes drawn with replacement: scale down to the variant's true spread.
        within = np.maximum(squares - ((hets + 2 * homs) ** 2 / self._sizes).sum(axis=1), 0)
        shrink = np.sqrt(within / (hets + 4 * homs).sum(axis=1))[:, None]
        deviation = np.sqrt((hets + 4 * homs) @ self._variances)[:, None]
        gap = _GAP_DEVIATIONS * np.sqrt((hets + 4 * homs) @ self._gap_variances)[:, None] * shrink
        gap += abs((hets + 2 * homs) @ self._gap_means)[:, None]
        gap = np.maximum(gap - _GAP_IN_MARGIN * deviation * shrink, 0.0)

        found, done = Minima(self._count), np.zeros(scores.shape, bool)
        exponent = math.log(20 * len(tested) + 1)
        while len(tested):
            floor = seen.bar() * math.log(10) - _MARGIN
            exponent = max(exponent, floor, 0.0)
            reach = ((cumulants + exponent) / self._tilts[:-3]).min(axis=2)
            normal = np.minimum(reach, math.sqrt(2 * exponent) * deviation) * shrink - gap
            reach = np.where(permuted[:, None], reach * shrink, normal) / self._step * (exponent > 0)
            fresh = ((scores >= reach[:, :1]) | (-scores >= reach[:, 1:])) & ~done
            done |= fresh
            shuffles, variants = np.nonzero(fresh.T)
            work = np.cumsum(np.diff(carriers.indptr)[variants]) // _MOST_CARRIERS
            for part in np.split(np.arange(len(work)), np.flatnonzero(np.diff(work)) + 1):
                stop_if_cancelled()
                found.add(self._test(batch.take(variants[part]), shuffles[part]))
            seen.add(found)
            if exponent <= max(floor, 0.0):
                break
            exponent -= 1.0
        return found

    def _test(self, batch: Batch, shuffles: Ints) -> Minima:
        """Test each variant of the batch under its own shuffle. `shuffles` is in rising order."""
        analysed, distinct = self.model.design.analysed, np.unique(shuffles)
        carriers = batch.carriers(analysed, np.arange(len(batch)))
        ends = carriers.indptr[np.searchsorted(shuffles, [*distinct, self._count])]
        for shuffle, start, stop in zip(distinct, ends, ends[1:], strict=False):
            carriers.samples[start:stop] = self._targets(shuffle)[carriers.samples[start:stop]]
        moved = batch.with_calls(calls_of(carriers, np.flatnonzero(analysed >= 0).astype(np.int32)))
        strongest, log_p = np.zeros(self._count), run_tests(self.model, moved, effects=False).results.log_p
        np.fmax.at(strongest, shuffles, -log_p / math.log(10))
        return Minima(self._count, {int(shuffle): float(strongest[shuffle]) for shuffle in distinct})


class Seen:
    """The minima that this process has met. They only spare work, so the order of blocks changes no result."""

    def __init__(self, count: int) -> None:
        self._minima, self._lock = Minima(count), threading.Lock()

    def add(self, found: Minima) -> None:
        with self._lock:
            self._minima.add(found)

    def bar(self) -> float:
        with self._lock:
            return self._minima.bar()


def _cumulants(residuals: Floats, bounds: Ints, tilts: Floats) -> Floats:
    """Return (strata, tilts): log mean exp(tilt * residual)."""
    sizes, top = np.diff(bounds), np.maximum.reduceat(residuals, bounds[:-1])
    below = residuals - np.repeat(top, sizes)
    means = [np.add.reduceat(np.exp(tilt * below), bounds[:-1]) / sizes for tilt in tilts]
    return top[:, None] * tilts + np.log(means).T
