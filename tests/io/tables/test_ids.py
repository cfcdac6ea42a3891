"""Matching by hashes against a plain search."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rarescan.io.tables import ids as table_ids
from rarescan.io.tables.reader import read_table

IDS = st.lists(st.text("ab0", min_size=1, max_size=4), unique=True, max_size=6)


@given(IDS, IDS, st.sampled_from([hash, len]))
def test_each_sample_gets_its_row_even_if_hashes_collide(ids, samples, hash_function):
    ids, samples = [*ids, "in both"], [*samples, "in both"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table_ids, "hash", hash_function, raising=False)
        match = table_ids.match_samples(read_table(pd.DataFrame({"IID": ids})), samples, "the genotypes")
    assert match.rows.tolist() == [ids.index(sample) if sample in ids else -1 for sample in samples]
