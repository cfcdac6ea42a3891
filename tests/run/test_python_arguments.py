"""Arguments of the wrong kind are taken or refused in a line."""

import pytest
from runs import make_study

import rarescan
from rarescan import InputError, merge_shards, read_results


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


@pytest.mark.parametrize(
    "name", ["min_mac", "max_maf", "max_missing", "min_info", "hwe", "min_gq", "min_dp", "block_size"]
)
def test_text_is_not_a_number(study, name):
    with pytest.raises(InputError, match=f"`{name}` must be a number, not '2'"):
        study.scan(None, **{name: "2"})


def test_results_stand_for_their_shards(study, tmp_path):
    parts = [study.scan(tmp_path / "part", shard=shard, test="score") for shard in ("2/2", "1/2")]
    whole = study.scan(None, test="score")
    by_name = merge_shards(tmp_path / "part", out=tmp_path / "by_name")
    merged = merge_shards(parts, out=tmp_path / "all")
    assert all(merged[trait].path.read_bytes() == by_name[trait].path.read_bytes() for trait in whole)
    assert list(merge_shards([part["y"] for part in parts], out=tmp_path / "one")) == ["y"]
    for shards, words in [(parts[0], "lacks 1 of 2"), ([whole], "y is no shard"), ([3], "not of type int")]:
        with pytest.raises(InputError, match=words):
            merge_shards(shards, out=tmp_path / "refused")
    for result in (whole, whole["y"]):
        with pytest.raises(InputError, match=r"path of a result file.*to_frame\(\)"):
            read_results(result)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(AttributeError, match=r"'scan_variant'\. Did you mean 'scan_variants'\?"):
        _ = rarescan.scan_variant
    with pytest.raises(AttributeError, match=r"no attribute 'zzz'$"):
        _ = rarescan.zzz
