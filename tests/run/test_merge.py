import gzip
import shutil

import pytest
from click.testing import CliRunner
from runs import VARIANTS, Study, assert_same_files, make_study, names, watch_tests

from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.scan import merge_shards


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def three_shards(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    for number in (1, 2, 3):
        study.scan(folder / "r", shard=f"{number}/3")
    return folder


@pytest.fixture
def shards(three_shards, tmp_path):
    return shutil.copytree(three_shards, tmp_path / "shards")


def folders(parent, *titles):
    for title in titles:
        (parent / title).mkdir()
    return [parent / title for title in titles]


@pytest.mark.parametrize(
    ("form", "total", "block_size"),
    [
        ("tsv", 3, 20),
        ("parquet", 3, 20),
        ("gwas-ssf", 2, 20),
        ("regenie", 2, 20),
        ("tsv", 1, 20),
        ("parquet", 4, 70),
    ],
)
def test_merged_shards_are_the_whole_run(study, tmp_path, monkeypatch, form, total, block_size):
    whole, parts, merged = folders(tmp_path, "whole", "parts", "merged")
    expected = study.scan(whole / "r", format=form, block_size=block_size)
    tested = watch_tests(monkeypatch)
    for number in range(1, total + 1):
        study.scan(parts / "r", format=form, block_size=block_size, shard=f"{number}/{total}")
    assert sorted(tested["y"]) == list(range(1, VARIANTS + 1))
    result = merge_shards(parts / "r", out=merged / "r")
    assert_same_files(merged, whole)
    assert result["y"].top_hits == expected["y"].top_hits


def test_plain_gzip_is_sharded_too(study, tmp_path):
    zipped = Study(tmp_path / "g.vcf.gz", study.pheno)
    zipped.vcf.write_bytes(gzip.compress(study.vcf.read_bytes(), 0))
    for number in (1, 2):
        zipped.scan(tmp_path / "r", shard=f"{number}/2")
    merged = merge_shards(tmp_path / "r", out=tmp_path / "r")
    assert merged.table("y").equals(study.scan(tmp_path / "whole").table("y"))


def test_the_command_takes_files_in_any_order(study, shards):
    files = sorted(map(str, shards.iterdir()), reverse=True)
    run = CliRunner().invoke(cli, ["merge", *files, "--out", str(shards / "r")])
    assert run.exit_code == 0 and f"{VARIANTS} variants read" in run.stdout
    again = CliRunner().invoke(cli, ["merge", str(shards / "r"), "--out", str(shards / "r")])
    assert again.exit_code == 1 and "--force" in again.stderr
    assert "already finished" in CliRunner().invoke(cli, study.arguments(shards / "r", "--resume")).stderr


def test_a_shard_resumes(study, shards, three_shards, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        watch_tests(patch, stop_at=60)
        study.scan(shards / "r", shard="2/3", force=True)
    with pytest.raises(InputError, match=r"shard-2-of-3\.checkpoint: that shard has not finished"):
        merge_shards(shards / "r", out=shards / "all")
    for path in shards.glob("*2-of-3.*[nz]"):
        path.unlink()
    study.scan(shards / "r", shard="2/3", resume=True)
    assert_same_files(shards, three_shards)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("missing", "trait y lacks 2 of 3 shards: 2-3"),
        ("no table", "run shard 2/3 again"),
        ("cut", "has changed since it was written"),
        ("swapped", "has changed since it was written"),
        ("seed", r"differ in `seed` \(0, then 1\)"),
        ("genotypes", "differ in the content of genotypes"),
        ("total", "the number of shards"),
        ("twice", "are both shard 2/3"),
        ("whole", "not from a run with `shard`"),
    ],
)
def test_a_wrong_set_is_refused(study, shards, tmp_path, fault, words):
    second = shards / "r.y.shard-2-of-3.tsv.gz"
    if fault == "missing":
        for path in shards.glob("r.y.shard-[23]-*"):
            path.unlink()
    elif fault == "no table":
        second.unlink()
    elif fault == "cut":
        second.write_bytes(second.read_bytes()[:-100])
    elif fault == "swapped":
        shutil.copy(shards / "r.y.shard-1-of-3.tsv.gz", second)
    else:
        (tmp_path / "g.vcf").write_bytes(study.vcf.read_bytes().replace(b"0/0", b"0/1", 1))
        change = {
            "seed": {"seed": 1},
            "genotypes": {"genotypes": tmp_path / "g.vcf"},
            "total": {"shard": "2/4"},
            "twice": {"out": shards / "other"},
            "whole": {"shard": None},
        }[fault]
        study.scan(**{"out": shards / "r", "shard": "2/3", "force": True, **change})
    before = names(shards)
    with pytest.raises(InputError, match=words):
        merge_shards(list(shards.iterdir()), out=shards / "all")
    assert names(shards) == before


def test_a_prefix_takes_only_its_own_shards(study, shards):
    study.scan(shards / "r.old", shard="1/3", seed=9)
    assert set(merge_shards(shards / "r", out=shards / "r").traits) == {"y", "level"}
    with pytest.raises(InputError, match="neither a file nor"):
        merge_shards(shards / "s", out=shards / "s")


@pytest.mark.parametrize("shard", ["0/4", "5/4", "2", "1/0", "/4", "a/b", ""])
def test_a_bad_shard_number_is_refused(study, tmp_path, shard):
    with pytest.raises(InputError, match="I from 1 to N"):
        study.scan(tmp_path / "r", shard=shard)
