"""The permutation engine on carriers with any positive values, as a gene's burden has."""

import math

import numpy as np
import pytest

from rarescan.kernels.arrays import Carriers, Model
from rarescan.kernels.variants.counting import make_draw_table
from rarescan.kernels.variants.cpu import CpuKernels
from rarescan.kernels.variants.layout import rank_samples
from rarescan.scan.variants.permutation import Permuter

SAMPLES, CASES = 4000, 200


def exact_p(values, observed):
    """Count the subsets of carriers, by size and sum, that could be the cases among them."""
    ways = np.zeros((len(values) + 1, values.sum() + 1))
    ways[0, 0] = 1
    for value in values:
        ways[1:, value:] += ways[:-1, :-value].copy()
    rest = [math.comb(SAMPLES - len(values), CASES - k) / math.comb(SAMPLES, CASES) for k in range(len(ways))]
    distance = abs(np.arange(ways.shape[1]) - values.sum() * CASES / SAMPLES)
    return (rest @ ways)[distance >= distance[observed] - 1e-9].sum()


@pytest.mark.parametrize("unit", [1.0, 2.0**-30])
@pytest.mark.parametrize(("count", "low", "high"), [(2, 1, 9), (12, 1, 60), (70, 19, 26), (70, 1, 200)])
def test_weighted_carriers_match_the_exact_distribution(count, low, high, unit):
    rng = np.random.default_rng(count)
    y, values = (np.arange(SAMPLES) < CASES).astype(float), rng.integers(low, high, count)
    strata = rank_samples(
        np.zeros(SAMPLES, int), y, np.ones((SAMPLES, 1)), standardized=False, tie_weight=1.0
    )
    model = Model(np.empty((0, 0)), np.empty((0, 0)), np.empty(0), 0.0)
    permuter = Permuter(strata, CpuKernels(model, strata, make_draw_table(strata, 0, 200)), None)
    in_cases = np.unique(np.round(count * np.array([0, 0.06, 0.15, 0.3, 0.6, 1])).astype(int))
    samples = np.concatenate([CASES - k + np.arange(count) for k in in_cases]).astype(np.int32)
    rows = np.arange(len(in_cases))
    copies = np.tile(values * unit, len(rows)).astype(np.float32)
    carriers = Carriers(np.arange(len(rows) + 1) * count, samples, copies, np.zeros(len(rows)))
    log_p, error, _ = permuter.test(
        carriers, rows, rows.astype(np.uint64), np.ones(len(rows)), np.ones(len(rows))
    )
    truth = np.log([exact_p(values, values[:k].sum()) for k in in_cases])
    assert (error <= np.where(truth < np.log(1e-4), 0.03, 0.1)).all()
    assert (abs(log_p - truth) <= 4 * error + 1e-9).all()
