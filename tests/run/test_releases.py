"""Runs that span releases, which are made up here. tests/release has the files of the real ones."""

import json
from dataclasses import replace

import pytest
from release.stored import exact_rows, record_of
from reports import Page
from runs import assert_same_files, make_study, names, watch_tests

import rarescan
from rarescan.errors import InputError
from rarescan.io.genotypes.vcf.reader import VcfSource
from rarescan.io.results import Column
from rarescan.report import write_report
from rarescan.run import releases
from rarescan.run import study as study_module
from rarescan.run.fingerprint import COMMAND, VERSION, StudyFingerprint, differences
from rarescan.run.releases import Change, NewValue, release_number, upgraded
from rarescan.scan import merge_shards
from rarescan.scan.variants.tester import VariantTester

CHANGES = {
    "7.9.0": {"scan": Change(numbers="an earlier change")},
    "7.10.0": {
        "scan": Change(
            numbers="effects are larger",
            new_options={"--made-up-floor": 0.5},
            new_values=[NewValue("--made-up-ties", False, None)],
        ),
        "genes": Change(numbers="a change in another command"),
    },
    "7.11.0": {"scan": Change(new_options={"--made-up-model": "additive"})},
    "8.0.0": {"scan": Change(numbers="effects are larger still")},
}
OPTIONS = {
    "7.9.0": {"made_up_ties": False},
    "7.10.0": {"made_up_ties": None, "made_up_floor": 0.5},
    "7.11.0": {"made_up_ties": None, "made_up_floor": 0.5, "made_up_model": "additive"},
    "8.0.0": {"made_up_ties": None, "made_up_floor": 0.5, "made_up_model": "additive"},
}
"""The defaults of the options that each release adds to the fingerprint."""
EFFECT_SCALES = {"7.9.0": 1, "7.10.0": 2, "7.11.0": 2, "8.0.0": 3}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


@pytest.fixture
def scan(study, monkeypatch):
    """Return a function that scans as a made-up release, which stays installed afterwards."""
    monkeypatch.setattr(releases, "CHANGES", CHANGES)

    def scan_as(version, out, *, stop_at=None, options=(), **keywords):
        def fingerprint(data, source, settings):
            return StudyFingerprint(data, source, {**settings, **OPTIONS[version], **dict(options)})

        def test_block(self, block, test_block=VariantTester.test_block):
            rows = test_block(self, block)
            scaled = Column("float", rows.columns["beta"].values * EFFECT_SCALES[version])
            return replace(rows, columns={**rows.columns, "beta": scaled})

        monkeypatch.setattr(rarescan, "__version__", version)
        keywords = {"trait": "y", "threads": 1, **keywords}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(study_module, "StudyFingerprint", fingerprint)
            patch.setattr(VariantTester, "test_block", test_block)
            if stop_at is None:
                return study.scan(out, **keywords)["y"]
            watch_tests(patch, stop_at=stop_at)
            with pytest.raises(KeyboardInterrupt):
                study.scan(out, **keywords)

    return scan_as


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if "keeps rows from" in record.getMessage()]


def assert_rows_by(versions, result, scan, folder, **keywords):
    """Require the record to list `versions`, and each stretch to be that of its version's own whole run."""
    stretches, expected = result.record["written_by"], []
    assert [stretch["version"] for stretch in stretches] == versions
    for stretch in stretches:
        whole = exact_rows(scan(stretch["version"], folder / stretch["version"], **keywords).path)[1:]
        assert stretch["rows"] > 0
        expected += whole[len(expected) : len(expected) + stretch["rows"]]
    assert exact_rows(result.path)[1:] == expected and len(expected) == len(whole)


def test_the_real_table_names_only_streaming_commands_of_releases_that_exist():
    for release, commands in releases.CHANGES.items():
        assert release_number(release) <= release_number(rarescan.__version__), "raise __version__"
        assert set(commands) <= {"scan", "genes", "gxe"}


def test_versions_are_ordered_by_their_numbers():
    assert release_number("0.9.3") < release_number("0.10.0") < release_number("1.0")
    assert release_number("1.2.0rc1") == release_number("1.2.0.dev3+g1a") == release_number("1.2")


@pytest.mark.parametrize(
    ("stored", "later", "changed"),
    [
        ({"--tests": ["a"]}, {"--tests": ["a", "b", "c"], "--floor": 2}, ""),
        ({"--tests": ["a"]}, {"--tests": ["a", "b"], "--floor": 1}, ""),
        ({"--tests": ["a"]}, {"--tests": ["a"], "--floor": 1, "--unlisted": None}, ""),
        ({"--tests": ["b"]}, {"--tests": ["a", "b", "c"], "--floor": 2}, "--tests"),
        ({"--tests": ["a"]}, {"--tests": ["a"], "--floor": 3}, "--floor"),
        ({"--tests": ["a"], "--floor": 3}, {"--tests": ["a"], "--floor": 1}, "--floor"),
        ({"--tests": ["a"]}, {"--tests": ["a"], "--floor": 1, "--unlisted": 0}, "--unlisted"),
        ({"--tests": ["a"], VERSION: "2.0.0"}, {"--tests": ["a", "b"]}, "--tests"),
        ({"--tests": ["a"]}, {"--tests": ["a", "b", "c"], "--floor": 1, VERSION: "2.0.0"}, "--tests"),
        ({"--tests": ["a"], COMMAND: "gxe"}, {"--tests": ["a", "b"], COMMAND: "gxe"}, "--tests"),
    ],
)
def test_a_fingerprint_is_read_through_each_release_between(monkeypatch, stored, later, changed):
    second = Change(new_options={"--floor": 1}, new_values=[NewValue("--tests", ("a",), ("a", "b"))])
    third = Change(new_values=[NewValue("--tests", ("a", "b"), ("a", "b", "c")), NewValue("--floor", 1, 2)])
    monkeypatch.setattr(releases, "CHANGES", {"3.0.0": {"genes": third}, "2.0.0": {"genes": second}})
    stored = {VERSION: "1.0.0", COMMAND: "genes", **stored}
    later = {VERSION: "3.0.0", COMMAND: "genes", **later}
    assert differences(upgraded(stored, later), later).partition(" (")[0] == changed


@pytest.mark.parametrize("form", ["tsv", "parquet", "regenie"])
def test_the_record_says_which_version_wrote_which_rows(scan, tmp_path, caplog, form):
    for version, stop_at in [("7.9.0", 25), ("7.10.0", 50), ("7.10.0", 70), ("7.11.0", 95)]:
        scan(version, tmp_path / "r", stop_at=stop_at, resume=True, format=form)
    caplog.clear()
    result = scan("8.0.0", tmp_path / "r", resume=True, format=form)
    (warning,) = warnings(caplog)
    assert "r.y.checkpoint keeps rows from rarescan 7.9.0" in warning
    assert "(7.10.0: effects are larger; 8.0.0: effects are larger still)" in warning
    assert result.record["program_version"] == "8.0.0"
    assert_rows_by(["7.9.0", "7.10.0", "7.11.0", "8.0.0"], result, scan, tmp_path, format=form)


def test_a_release_that_changed_no_number_does_not_warn(scan, tmp_path, caplog):
    scan("7.10.0", tmp_path / "r", stop_at=60)
    result = scan("7.11.0", tmp_path / "r", resume=True)
    assert not warnings(caplog)
    assert_rows_by(["7.10.0", "7.11.0"], result, scan, tmp_path)


def test_the_report_names_each_version(scan, tmp_path):
    scan("7.9.0", tmp_path / "r", stop_at=60)
    result = scan("8.0.0", tmp_path / "r", resume=True)
    page = Page(write_report(result.path, out=tmp_path / "r.html").path)
    assert all(json.dumps(stretch) in page.text for stretch in result.record["written_by"])


def test_an_old_default_that_is_spelt_out_still_resumes(scan, tmp_path):
    scan("7.9.0", tmp_path / "r", stop_at=60)
    result = scan("7.10.0", tmp_path / "r", resume=True, options={"made_up_ties": False})
    assert [stretch["version"] for stretch in result.record["written_by"]] == ["7.9.0", "7.10.0"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"options": {"made_up_floor": 0.1}}, r"--made-up-floor \(0.5, then 0.1\);"),
        ({"options": {"made_up_ties": True}}, r"--made-up-ties \(null, then true\);"),
        ({"seed": 1}, r"`seed` \(0, then 1\);"),
    ],
)
@pytest.mark.parametrize("stop_at", [60, None])
def test_an_older_run_with_other_options_is_refused(scan, tmp_path, change, words, stop_at):
    scan("7.9.0", tmp_path / "r", stop_at=stop_at)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"because of a change in {words}"):
        scan("8.0.0", tmp_path / "r", resume=True, **change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("history", "name"),
    [
        ([("7.11.0", 60)], "r.y.checkpoint"),
        ([("7.10.0", 30), ("7.11.0", 60)], "r.y.checkpoint"),
        ([("7.11.0", None)], "r.y.tsv.gz"),
    ],
)
def test_a_newer_versions_files_are_refused(scan, tmp_path, history, name):
    for version, stop_at in history:
        scan(version, tmp_path / "r", stop_at=stop_at, resume=True)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=rf"{name} was written by rarescan 7.11.0, .* newer .*\(7.10.0\)"):
        scan("7.10.0", tmp_path / "r", resume=True)
    assert contents(tmp_path) == before
    result = scan("7.10.0", tmp_path / "r", force=True, resume=name != "r.y.checkpoint")
    assert [stretch["version"] for stretch in result.record["written_by"]] == ["7.10.0"]


def test_a_checkpoint_keeps_format_1_until_another_version_adds_to_it(scan, tmp_path):
    checkpoint = tmp_path / "r.y.checkpoint"
    scan("7.9.0", tmp_path / "r", stop_at=60)
    before = checkpoint.read_bytes()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(InputError, match="cut into other blocks"):
        patch.setattr(VcfSource, "_choose_chunk_bytes", lambda *_: 3000)
        scan("8.0.0", tmp_path / "r", resume=True)
    assert checkpoint.read_bytes() == before and before.startswith(b"rarescan checkpoint 1\n")
    scan("8.0.0", tmp_path / "r", resume=True, stop_at=90)
    assert checkpoint.read_bytes().startswith(before.replace(b"checkpoint 1\n", b"checkpoint 2\n", 1))


def test_a_crash_that_loses_a_versions_chunks_loses_its_stretch(scan, tmp_path):
    checkpoint = tmp_path / "r.y.checkpoint"
    scan("7.9.0", tmp_path / "r", stop_at=40)
    size = checkpoint.stat().st_size
    scan("7.10.0", tmp_path / "r", resume=True, stop_at=80)
    checkpoint.write_bytes(checkpoint.read_bytes()[: size + 100])
    assert_rows_by(["7.9.0", "8.0.0"], scan("8.0.0", tmp_path / "r", resume=True), scan, tmp_path)


def test_other_columns_stop_an_older_checkpoint_but_not_an_older_result(scan, tmp_path, monkeypatch):
    scan("7.9.0", tmp_path / "cut", stop_at=60)
    finished = scan("7.9.0", tmp_path / "whole")

    def with_a_new_column(self, tester, of_trait=StudyFingerprint.of_trait):
        fingerprint = of_trait(self, tester)
        return {**fingerprint, "the columns": [*fingerprint["the columns"], ["made_up", "float"]]}

    monkeypatch.setattr(StudyFingerprint, "of_trait", with_a_new_column)
    with pytest.raises(InputError, match=r"cut\.y\.checkpoint, because rarescan 7.9.0 wrote other columns"):
        scan("8.0.0", tmp_path / "cut", resume=True)
    assert scan("8.0.0", tmp_path / "whole", resume=True).record == finished.record


@pytest.mark.parametrize("force", [False, True])
def test_an_older_result_is_left_alone_with_a_warning(scan, tmp_path, caplog, force):
    scan("7.9.0", tmp_path / "r")
    before = contents(tmp_path)
    scan("7.10.0", tmp_path / "r", resume=True, force=force)
    assert contents(tmp_path) == before
    (warning,) = warnings(caplog)
    assert "r.y.tsv.gz keeps rows from rarescan 7.9.0" in warning and "effects are larger)" in warning


def test_a_forced_run_that_is_resumed_still_replaces_the_older_result(scan, tmp_path):
    scan("7.9.0", tmp_path / "r")
    scan("8.0.0", tmp_path / "r", force=True, stop_at=60)
    assert_rows_by(["8.0.0"], scan("8.0.0", tmp_path / "r", resume=True), scan, tmp_path)


def test_older_shards_merge_into_the_older_run(scan, tmp_path, monkeypatch, caplog):
    for folder in ("whole", "merged"):
        (tmp_path / folder).mkdir()
    scan("7.9.0", tmp_path / "whole/r")
    for number in (1, 2):
        scan("7.9.0", tmp_path / "r", shard=f"{number}/2")
    monkeypatch.setattr(rarescan, "__version__", "8.0.0")
    merge_shards(tmp_path / "r", out=tmp_path / "merged/r")
    assert_same_files(tmp_path / "merged", tmp_path / "whole")
    (warning,) = warnings(caplog)
    assert "merged/r.y.tsv.gz keeps rows from rarescan 7.9.0" in warning


@pytest.mark.parametrize(
    ("first", "third", "versions"),
    [("7.9.0", "7.9.0", ["7.9.0", "8.0.0", "7.9.0"]), ("8.0.0", "8.0.0", ["8.0.0", "7.9.0", "8.0.0"])],
)
def test_a_shard_that_two_versions_wrote_merges_with_those_of_either(scan, tmp_path, first, third, versions):
    scan(first, tmp_path / "r", shard="1/3")
    scan(third, tmp_path / "r", shard="3/3")
    scan("7.9.0", tmp_path / "r", shard="2/3", stop_at=65)
    scan("8.0.0", tmp_path / "r", shard="2/3", resume=True)
    merged = merge_shards(tmp_path / "r", out=tmp_path / "r")["y"]
    assert merged.record["program_version"] == merged.record["fingerprint"][VERSION] == "8.0.0"
    assert scan("8.0.0", tmp_path / "r", resume=True).record == merged.record
    (tmp_path / "whole").mkdir()
    assert_rows_by(versions, merged, scan, tmp_path / "whole", force=True)


def test_shards_of_different_versions_do_not_mix(scan, tmp_path):
    for number, version in enumerate(["7.10.0", "7.11.0", "7.10.0", "7.10.0"], 1):
        scan(version, tmp_path / "r", shard=f"{number}/4")
    scan("7.11.0", tmp_path / "r", shard="2/4", resume=True)
    before = names(tmp_path)
    with pytest.raises(InputError, match=r"different versions of rarescan \(7.10.0 and 7.11.0\).*: 1,3-4$"):
        merge_shards(tmp_path / "r", out=tmp_path / "r")
    assert names(tmp_path) == before


def test_a_resumed_shard_must_still_agree_in_its_options(scan, tmp_path):
    scan("7.9.0", tmp_path / "r", shard="1/2", seed=1)
    scan("7.9.0", tmp_path / "r", shard="2/2", stop_at=100)
    scan("8.0.0", tmp_path / "r", shard="2/2", resume=True)
    with pytest.raises(InputError, match=r"they differ in `seed` \(0, then 1\)$"):
        merge_shards(tmp_path / "r", out=tmp_path / "r")


def test_newer_shards_are_refused(scan, tmp_path, monkeypatch):
    scan("8.0.0", tmp_path / "r", shard="1/1")
    monkeypatch.setattr(rarescan, "__version__", "7.11.0")
    with pytest.raises(InputError, match=r"1-of-1\.json was written by rarescan 8.0.0, which is newer"):
        merge_shards(tmp_path / "r", out=tmp_path / "r")


@pytest.mark.parametrize(
    "edit", [{"program_version": "latest"}, {"program_version": 2}, {"written_by": [{"version": "8.0.0"}]}]
)
def test_a_record_with_unreadable_versions_is_refused(scan, tmp_path, edit):
    table = scan("8.0.0", tmp_path / "r", shard="1/1").path
    (tmp_path / "r.y.shard-1-of-1.json").write_text(json.dumps(record_of(table) | edit))
    with pytest.raises(InputError, match=r"1-of-1\.json is not a shard's record"):
        merge_shards(tmp_path / "r", out=tmp_path / "r")
    with pytest.raises(InputError, match=r"1-of-1\.tsv\.gz already exists"):
        scan("8.0.0", tmp_path / "r", shard="1/1", resume=True)
