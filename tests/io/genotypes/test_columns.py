import numpy as np

from rarescan.io.genotypes.columns import pick_columns


def test_columns_are_those_of_split():
    random, n_refused = np.random.default_rng(0), 0
    for _ in range(2000):
        text = bytes(random.choice(list(b"abcde\0\x1c\xa0 \t\t\r\v\f\n"), random.integers(40)).tolist())
        width = int(random.integers(1, 4))
        columns = random.permutation(width)[: random.integers(1, width + 1)].tolist()
        rows = [row for row in map(bytes.split, text.split(b"\n")) if row]
        expected = None
        if all(len(row) >= width for row in rows):
            expected = b"".join(b"\t".join(row[column] for column in columns) + b"\n" for row in rows)
        n_refused += expected is None
        assert pick_columns(text, columns, width) == expected
    assert 200 < n_refused < 1800
