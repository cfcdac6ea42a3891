"""The statistics of singletons and doubletons beside their permutation null (Correia 2018, Figure 3.2)."""

import numpy as np

from rarescan.array_types import Floats
from rarescan.kernels.variants.draws import make_scratch
from rarescan.kernels.variants.layout import lay_out
from rarescan.kernels.variants.shuffles import null_statistics
from rarescan.scan.variants.variant_tests import VariantTests

EDGES = 0.01 * 10 ** (np.arange(81) / 20)
"""Between the bins, in residual standard deviations. The first and the last bin are open."""
NULL_DRAWS = 16
"""Permutations of each variant."""


def rarest_histograms(tests: VariantTests) -> dict[str, list[int]]:
    """Return `mac1_observed`, `mac1_null`, `mac2_observed` and `mac2_null`."""
    model, mac = tests.model, tests.selection.mac
    variants = np.flatnonzero(tests.permuted & (mac <= 2))
    layout = lay_out(model.strata, tests.selection.carriers, variants, tests.keys[variants])
    null = null_statistics(model.strata, layout, make_scratch(model.strata, layout, 0), NULL_DRAWS)
    unit = (model.residual_squares / len(model.design.outcome)) ** 0.5
    if model.design.binary and model.strata.variance_terms.size:
        unit = 1.0  # The standardized statistic is a z-score already.

    def histogram(statistics: Floats) -> list[int]:
        # Nudged, so that equal statistics do not straddle an edge by rounding.
        bins = np.searchsorted(EDGES, statistics.ravel() * (1 + 1e-9) / unit, side="right")
        return np.bincount(bins, minlength=len(EDGES) + 1).tolist()

    return {
        f"mac{count}_{name}": histogram(statistics[mac[variants] == count])
        for count in (1, 2)
        for name, statistics in (("observed", layout.observed), ("null", null))
    }
