"""Each variant's score and its variance, with missing calls at the variant's mean."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Flags, Floats, Indices, Ints
from rarescan.kernels.arrays import CASES, PROJECTION, SCORE, VARIANCE, Carriers
from rarescan.kernels.subsets import take_carriers
from rarescan.scan.variants import missing_calls
from rarescan.scan.variants.batch import Batch
from rarescan.scan.variants.trait_model import TraitModel

PROXY_R2 = 0.9
"""A variant that the conditioned ones explain better than this is not tested."""
SMALL_MEAN = 0.01
"""Under this mean genotype, missing calls add so little to the sums that single precision will do for them."""
_SINGLE_DISPERSIONS = (1e-24, 1e24)
"""Beyond these, a trait's squared residuals leave the range of single precision."""


@dataclass
class Scores:
    """A batch's sums of `Model.terms`."""

    sums: Floats
    uncalled: Floats
    """The plain sums over the samples with no call."""
    variance: Floats
    inflation: Floats
    """The score's true variance over `variance`, where missing calls make them differ."""
    imputed: tuple[Ints, Carriers] | None = None
    """The variants whose missing calls do not count as the mean, and what they count as."""

    @property
    def score(self) -> Floats:
        return self.sums[:, SCORE]

    @property
    def has_uneven_calls(self) -> Flags:
        """Tell which variants' missing calls were found to depend on the trait."""
        uneven = self.inflation != 1
        if self.imputed is not None:
            uneven[self.imputed[0]] = True
        return uneven

    @property
    def least_variance(self) -> Floats:
        """What rounding may leave of a genotype that the covariates explain."""
        return 1e-7 * np.maximum(self.sums[:, VARIANCE], 1e-2)

    def are_proxies(self, conditioned: Floats) -> Flags:
        """Tell which variants the conditioned ones explain, given the directions that only those span."""
        explained = ((self.sums[:, PROJECTION:] @ conditioned) ** 2).sum(axis=1)
        return explained > np.maximum(PROXY_R2 * (explained + self.variance), self.least_variance)

    def carriers(self, batch: Batch, analysed: Indices, variants: Ints) -> Iterator[tuple[Ints, Carriers]]:
        """Yield `variants` in parts, with their carriers, and their missing calls as the sums have them."""
        if self.imputed is not None:
            uneven, imputed = self.imputed
            among = np.isin(variants, uneven)
            if among.any():
                yield variants[among], take_carriers(imputed, np.searchsorted(uneven, variants[among]))
            variants = variants[~among]
        if len(variants):
            yield variants, batch.carriers(analysed, variants)


def score_batch(model: TraitModel, batch: Batch, unpermuted: Flags) -> Scores:
    analysed, mean = model.design.analysed, batch.mean
    singles_will_do = _SINGLE_DISPERSIONS[0] < model.dispersion < _SINGLE_DISPERSIONS[1]
    in_singles = (mean < SMALL_MEAN) & model.options.is_default_test & singles_will_do
    sums, uncalled = model.kernels.score_calls(batch.calls, analysed, batch.rows, ~in_singles)
    if not len(batch.calls.missing):
        return Scores(sums, uncalled, _adjusted_variance(sums), np.ones(len(batch)))
    if in_singles.any():
        uncalled[in_singles] = model.kernels.score_missing(batch.calls, analysed, batch.rows[in_singles])
    imputed = uncalled * mean[:, None]
    imputed[:, CASES], imputed[:, VARIANCE] = 0.0, imputed[:, VARIANCE] * mean
    imputed += sums
    scores = Scores(imputed, uncalled, _adjusted_variance(imputed), np.ones(len(batch)))
    if model.options.test == "auto":
        _allow_for_uneven_calls(model, batch, np.flatnonzero(unpermuted & (batch.mac > 0)), sums, scores)
    return scores


def _adjusted_variance(sums: Floats) -> Floats:
    return sums[:, VARIANCE] - np.einsum("ij,ij->i", sums[:, PROJECTION:], sums[:, PROJECTION:])


def _allow_for_uneven_calls(
    model: TraitModel, batch: Batch, variants: Ints, carried: Floats, scores: Scores
) -> None:
    """Mend the scores of those of `variants` whose missing calls depend on the trait."""
    uncalled, adjusts_variance = scores.uncalled[variants], model.options.is_default_test
    if adjusts_variance and not model.design.binary:
        n_uncalled = len(model.design.outcome) - batch.called[variants]
        scores.inflation[variants] = missing_calls.spread_among_called(
            model.square_moments, uncalled, n_uncalled
        )
    uneven = variants[missing_calls.is_uneven(uncalled, model.dispersion) | (scores.inflation[variants] != 1)]
    if not len(uneven):
        return
    carriers = batch.carriers(model.design.analysed, uneven)
    sums, shifts = missing_calls.impute_from_covariates(model.null.arrays, carriers, carried[uneven])
    scores.sums[uneven], scores.variance[uneven] = sums, _adjusted_variance(sums)
    scores.imputed = uneven, carriers
    if adjusts_variance and model.design.binary:
        scores.inflation[uneven] = missing_calls.weight_among_called(
            carried[uneven], batch.mac[uneven], shifts
        )
