"""The statistics of singletons and doubletons beside their permutation null (Correia 2018, Figure 3.2)."""

import numpy as np

from rarescan.array_types import Flags, Ints
from rarescan.kernels.variants.draws import make_scratch
from rarescan.kernels.variants.shuffles import statistic_histograms
from rarescan.scan.variants.batch import Batch
from rarescan.scan.variants.trait_model import TraitModel
from rarescan.scan.variants.variant_tests import Tests

EDGES = 0.01 * 10 ** (np.arange(81) / 20)
"""Between the bins, in residual standard deviations. The first and the last bin are open."""
NULL_DRAWS = 16
"""Permutations of each variant."""


NAMES = ("mac1_observed", "mac1_null", "mac2_observed", "mac2_null")


def rarest_histograms(model: TraitModel, batch: Batch, tests: Tests, counted: Flags) -> Ints:
    """Return a row of counts for each of `NAMES`, from the `counted` variants."""
    if tests.layout is None:
        return np.zeros((len(NAMES), len(EDGES) + 1), np.int64)
    unit = (model.residual_squares / len(model.design.outcome)) ** 0.5
    if model.design.binary and model.strata.variance_terms.size:
        unit = 1.0  # The standardized statistic is a z-score already.
    # Nudged, so that equal statistics do not straddle an edge by rounding.
    edges = EDGES * unit / (1 + 1e-9)
    mac, scratch = (
        np.where(counted, batch.mac, 0)[tests.permuted],
        make_scratch(model.strata, tests.layout, 0),
    )
    return np.vstack(
        [
            statistic_histograms(
                model.strata, tests.layout, np.flatnonzero(mac == count), scratch, NULL_DRAWS, edges
            )
            for count in (1, 2)
        ]
    )
