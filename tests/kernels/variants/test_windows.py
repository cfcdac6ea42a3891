"""Counting in windows, against every placement of the carriers."""

import itertools

import numpy as np
import pytest

from rarescan.kernels.arrays import Carriers
from rarescan.kernels.variants.counting import counted_p
from rarescan.kernels.variants.cpu import CpuKernels
from rarescan.kernels.variants.layout import lay_out, rank_samples
from rarescan.kernels.variants.windows import MAX_DRAWS, shuffle_strata

RESIDUALS = {
    "normal": lambda rng, size: rng.normal(size=size),
    "lattice": lambda rng, size: rng.integers(0, 3, size) * 0.1,
    "outlier": lambda rng, size: np.r_[rng.normal(size=size - 1), 300],
    "wild outlier": lambda rng, size: np.r_[rng.normal(size=size - 1), 1e6],
}
# Each stratum's size, its carriers' copies, and its missing calls.
SHAPES = {
    "one stratum": [(60, [2, 1, 1], 6)],
    "two strata": [(700, [1], 200), (30, [1, 1], 0)],
    "tiny strata": [(2, [1], 0), (3, [2, 1], 0), (3, [1], 1), (2, [1], 1), (5, [1, 1, 1], 1), (4, [2], 0)]
    * 2,
}


def exact_p(residuals, calls, stratum, tie_weight):
    scores, observed = np.zeros(1), 0.0
    for label in np.unique(stratum):
        called = (stratum == label) & (calls >= 0)
        values, copies = residuals[called] - residuals[called].mean(), calls[called]
        observed += copies @ values
        copies = copies[copies > 0]
        places = np.array(list(itertools.permutations(range(len(values)), len(copies))))
        if len(set(copies)) == 1:
            places = places[(np.diff(places) > 0).all(axis=1)]
        scores = np.add.outer(scores, values[places] @ copies).ravel()
    excess = abs(scores) - abs(observed)
    return np.mean((excess > 1e-8) + tie_weight * (abs(excess) <= 1e-8))


@pytest.mark.parametrize(("kind", "tie_weight"), [*((kind, 1.0) for kind in RESIDUALS), ("lattice", 0.5)])
@pytest.mark.parametrize("shape", SHAPES)
def test_counts_are_unbiased_and_their_errors_honest(shape, kind, tie_weight):
    rng = np.random.default_rng(3)
    stratum = np.repeat(np.arange(len(SHAPES[shape])), [size for size, _, _ in SHAPES[shape]])
    residuals, calls = RESIDUALS[kind](rng, len(stratum)), np.zeros(len(stratum), int)
    for label, (size, copies, missing) in enumerate(SHAPES[shape]):
        members = np.flatnonzero(stratum == label)
        falling = members[
            np.argsort(-residuals[members] + rng.normal(size=size) * (0.5 if size > 5 else 1e9))
        ]
        calls[falling[: len(copies)]] = copies
        calls[rng.choice(falling[len(copies) :], missing, replace=False)] = -1
        if size > 5:  # Exchange the first carrier for a middling sample, to stay out of the far tail.
            middling = falling[size // 3 :][calls[falling[size // 3 :]] == 0][0]
            calls[[falling[0], middling]] = 0, copies[0]
    truth = exact_p(residuals, calls, stratum, tie_weight)

    strata = rank_samples(
        stratum, residuals, np.ones((len(calls), 1)), standardized=False, tie_weight=tie_weight
    )
    listed, repeats = np.flatnonzero(calls).astype(np.int32), 40
    carriers = Carriers(np.array([0, len(listed)]), listed, calls[listed].astype(np.float32), np.zeros(1))
    kernels, counts = CpuKernels(None, strata, None), []
    for seed in range(10):
        keys = rng.integers(0, 2**63, repeats).astype(np.uint64)
        layout = lay_out(strata, carriers, np.zeros(repeats, np.int64), keys)
        counts.append(
            kernels.count_windows(shuffle_strata(strata, seed), layout, np.arange(repeats), 1.0, MAX_DRAWS)
        )
    hits, draws, settled = np.vstack(counts).T
    assert settled.all()
    assert abs(hits.sum() / draws.sum() - truth) <= 4 * np.sqrt(truth * (1 - truth) / draws.sum())
    p, error = counted_p(hits, draws)
    assert np.sqrt(np.mean(np.log(p / truth) ** 2)) <= 1.15 * np.sqrt(np.mean(error**2))
