import gzip

import numpy as np
import pytest

from rarescan.io.bgzf.writer import BGZF_END, compress_bgzf


@pytest.mark.parametrize("level", [0, 1, 3])
@pytest.mark.parametrize("alphabet", [2, 256])
@pytest.mark.parametrize(("size", "blocks"), [(0, 0), (1, 1), (65280, 1), (65281, 2), (200_000, 4)])
def test_blocks_state_their_size_and_hold_the_data(size, blocks, alphabet, level):
    data = np.random.default_rng(1).integers(0, alphabet, size, np.uint8).tobytes()
    rest, parts = compress_bgzf(data, level), []
    while rest:
        assert rest[12:14] == b"BC"
        length = int.from_bytes(rest[16:18], "little") + 1
        parts.append(gzip.decompress(rest[:length]))
        rest = rest[length:]
    assert len(parts) == blocks
    assert b"".join(parts) == data


def test_the_end_marker_is_an_empty_block():
    assert len(BGZF_END) == 28
    assert gzip.decompress(BGZF_END) == b""
