from pathlib import Path

import numpy as np
import pytest
from genotype_files import rows_of

from rarescan.io.genotypes import builder


@pytest.mark.parametrize("hard_calls", [False, True])
@pytest.mark.parametrize("n_samples", [1, 17, 1024, 2500])
def test_rare_and_common_rows_round_alike_and_outlive_the_builder(monkeypatch, n_samples, hard_calls):
    monkeypatch.setattr(builder, "BLOCK_ENTRIES", 3 * n_samples)
    random, shape = np.random.default_rng(n_samples), (60, n_samples)
    values = random.choice([-9, 0, 1e-9, 0.05, 0.3, 1, 1.09, 1.5, 1.95, 2], shape)
    values = np.where(random.random((60, 1)) < 0.3, values.round(), values)
    changed = random.random(shape) < random.choice([0, 0.01, 0.5, 1], (60, 1))
    values = np.where(changed, values, random.choice([0, 2], (60, 1))).astype(np.float32)

    rows = builder.BlockBuilder(Path(), n_samples, 60)
    blocks = [
        block for row in values for block in rows.add_dense(b"1\t1\t.\tA\tC", row, hard_calls=hard_calls)
    ]
    expected = np.floor(values.astype(float) * 2**22 + 0.5) / 2**22
    if hard_calls:
        expected = np.where(abs(expected - expected.round()) < 0.1, expected.round(), -1)
    found = [counts for _, counts in rows_of(blocks + rows.take(), n_samples)]
    np.testing.assert_array_equal(found, expected.clip(-1))
