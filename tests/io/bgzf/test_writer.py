import gzip
import threading
from concurrent.futures import ThreadPoolExecutor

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


def test_every_thread_writes_the_same_bytes():
    """At level 1, about one in 500 of these texts depends on the thread. Each repeats its first line."""
    rng = np.random.default_rng(1)
    texts = [(f"{rng.bytes(12).hex()}\n" * 3 + rng.bytes(200).hex()).encode() for _ in range(2000)]
    threads = 8
    all_started = threading.Barrier(threads)

    def compress_all(_):
        all_started.wait()
        return tuple(map(compress_bgzf, texts))

    with ThreadPoolExecutor(threads) as pool:
        assert len(set(pool.map(compress_all, range(threads)))) == 1
