"""Results that 0.2.0 pickled still find their classes.

The pickles themselves are not kept, because they hold DataFrames that only some versions of pandas can load.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from rarescan.epi import fit_point_source

PICKLED_NAMES = {
    "epi.case_crossover.result": "CaseCrossoverResult",
    "epi.density.geometry": "Grid Plane",
    "epi.density.result": "DensityResult",
    "epi.hierarchical.result": "HierarchicalResult",
    "epi.interaction.result": "InteractionResult",
    "epi.network.result": "NetworkResult",
    "epi.point_source.data": "Curve Study",
    "epi.point_source.frequentist": "_wald_band",
    "epi.point_source.model": "Model",
    "epi.point_source.outcomes": "Unmatched",
    "epi.point_source.result": "PointSourceResult",
    "epi.power.result": "PowerResult",
    "epi.risk_ratio.result": "RiskRatioResult",
    "io.table_options": "TableOptions",
    "meta.result": "MetaResult PooledVariant",
    "report.page": "Report",
    "scan.inputs": "DataOptions",
    "scan.result": "Hit ScanResult TraitResult TraitsFailed",
    "scan.study": "RunOptions",
    "simulate.cohort": "Cohort PlantedEffect",
}
"""Below `rarescan`: each module that the pickles of 0.2.0's results name, and what they take from it."""


@pytest.mark.parametrize("module", PICKLED_NAMES)
def test_what_a_pickle_names_still_loads(module):
    for name in PICKLED_NAMES[module].split():
        assert callable(pickle.loads(f"crarescan.{module}\n{name}\n.".encode()))


def test_a_point_source_fit_with_the_old_name_of_its_model_gives_its_curves():
    rng = np.random.default_rng(1)
    metres = rng.uniform(0, 2000, 300)
    people = pd.DataFrame({"metres": metres, "ill": rng.binomial(1, np.where(metres < 400, 0.7, 0.3))})
    result = fit_point_source(people, outcome="ill", distance="metres", method="ml", replicates=0)
    stored = pickle.dumps(result, protocol=2)
    as_released = stored.replace(b"\nDistanceOddsModel\n", b"\nModel\n")
    assert as_released != stored
    assert_frame_equal(pickle.loads(as_released).curves(), result.curves())
