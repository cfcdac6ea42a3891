"""The files that each release wrote still read, pool, merge and resume."""

import gzip
import io
import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from release.stored import RELEASES, cases, checkpoint_entries, commands, exact_rows, record_of, stem, tables
from reports import Page

import rarescan
from rarescan.cli import cli
from rarescan.io.results import read_results, read_sidecar
from rarescan.run.releases import CHANGES, release_number

TABLES = [
    pytest.param(table, id=f"{version}-{table.name}")
    for version, folder in RELEASES.items()
    for table in tables(folder / "whole")
]


@pytest.fixture
def folder(version, tmp_path, monkeypatch):
    """A copy of the release's files, as the working directory."""
    copy = shutil.copytree(RELEASES[version], tmp_path / version)
    (copy / "now").mkdir()
    monkeypatch.chdir(copy)
    return copy


@pytest.fixture(params=["this version", "a later version"])
def any_later_version(request, monkeypatch):
    """Just after a release the version is still the files' own, so a later one is tried as well."""
    if request.param == "a later version":
        monkeypatch.setattr(rarescan, "__version__", "999.0.0")


def run(arguments):
    """Run a command, and return its log."""
    done = CliRunner().invoke(cli, arguments.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done.stderr


def plainly_read(table):
    if table.suffix == ".parquet":
        return pd.read_parquet(table)
    text = io.BytesIO(gzip.decompress(table.read_bytes()))
    return pd.read_csv(text, sep="\t", dtype={"chrom": str}, na_values=["NA"], keep_default_na=False)


def assert_same_cells(found, expected, rtol):
    assert len(found) == len(expected)
    for name, column in expected.items():
        if pd.api.types.is_numeric_dtype(column):
            values = found[name].to_numpy(float, na_value=np.nan)
            np.testing.assert_allclose(values, column.to_numpy(float, na_value=np.nan), rtol, err_msg=name)
        else:
            assert found[name].astype(object).fillna("").tolist() == column.fillna("").tolist(), name


def numbers_changed(version, command):
    later = [each for release, each in CHANGES.items() if release_number(release) > release_number(version)]
    return any(changes[command].numbers for changes in later if command in changes)


def stretches(*pairs):
    """Return `written_by` for versions and their numbers of rows."""
    rows = {version: sum(count for each, count in pairs if each == version) for version, _ in pairs}
    return [{"version": version, "rows": count} for version, count in rows.items()]


@pytest.mark.parametrize("table", TABLES)
def test_a_table_reads_whole(table):
    found, expected = read_results(table), plainly_read(table)
    assert list(found) == list(expected)
    assert_same_cells(found, expected, rtol=1e-12)
    if not stem(table).endswith(".changes"):
        assert read_sidecar(table) == record_of(table)
        assert len(found) == record_of(table)["variants"]["written"] > 0
        assert (found["pos"].dtype, found["neg_log10_p"].dtype) == (np.int64, np.float64)


@pytest.mark.parametrize("version", RELEASES)
def test_a_gxe_summary_gives_its_fits(version):
    from rarescan.io.gxe_summary import read_fit

    for table in tables(RELEASES[version] / "whole", "gxe-*"):
        stored = plainly_read(table)
        fit = read_fit(read_results(table), "full", "additive")
        terms = ["gc", "e", "gxe"]
        np.testing.assert_allclose(fit.beta, stored[[f"est_full_{term}" for term in terms]], 1e-12)
        for row, column in zip(*np.triu_indices(len(terms)), strict=True):
            expected = stored[f"cov_full_{terms[row]}_{terms[column]}"]
            np.testing.assert_allclose(fit.covariance[:, column, row], expected, 1e-12)


@pytest.mark.parametrize(("version", "name"), cases("runs") + cases("pooled"))
def test_a_result_is_reported(version, name, folder):
    for table in tables(folder / "whole", name):
        if stem(table).endswith(".changes"):
            continue
        log = run(f"report whole/{table.name} --out now/{stem(table)}.html --threshold 1")
        page, stored = Page(folder / f"now/{stem(table)}.html"), plainly_read(table)
        assert "checksum" not in log and "is missing" not in log
        assert f"program_version {version}" in {
            " ".join(row) for rows in page.tables.values() for row in rows
        }
        shown = stored[stored["neg_log10_p"] > 0]
        cells = {cell for row in page.tables["hits"] for cell in row}
        assert set(shown["gene" if "gene" in stored else "id"]) <= cells


@pytest.mark.parametrize(("version", "name"), cases("pooled"))
def test_summaries_pool_to_the_same_result(version, name, folder):
    run(f"{commands(version)['pooled'][name]} --out now/{name}")
    for table in tables(folder / "whole", name):
        # Seven digits are stored, and other processors may round the last differently.
        assert_same_cells(plainly_read(folder / "now" / table.name), plainly_read(table), rtol=2e-6)


@pytest.mark.parametrize(("version", "name"), cases("sharded"))
def test_shards_merge_into_the_releases_whole_run(version, name, folder, any_later_version):
    log = run(f"merge shards/{name} --out now/{name}")
    for table in tables(folder / "whole", name):
        merged, expected = folder / "now" / table.name, record_of(table)
        assert exact_rows(merged) == exact_rows(table)
        written_by = stretches((version, expected["variants"]["written"]))
        # The checksum depends on the compressor's version.
        expected |= {"written_by": written_by, "checksum": record_of(merged)["checksum"]}
        assert {key: record_of(merged)[key] for key in expected} == expected
        assert ("have changed since" in log) == numbers_changed(version, expected["command"])


@pytest.mark.parametrize(("version", "name"), cases("interrupted"))
def test_a_checkpoint_keeps_its_rows_and_is_finished(version, name, folder, any_later_version):
    arguments = commands(version)["runs"][name]
    run(f"{arguments} --out now/{name}")
    stored = {
        table: checkpoint_entries(folder / f"checkpoints/{stem(table)}.checkpoint")[1:]
        for table in tables(folder / "whole", name)
    }
    log = run(f"{arguments} --out checkpoints/{name} --resume")
    assert ("have changed since" in log) == numbers_changed(version, arguments.split()[0])

    for table, chunks in stored.items():
        resumed, current = folder / "checkpoints" / table.name, folder / "now" / table.name
        assert f"{stem(table)}.checkpoint: resuming after {len(chunks)} blocks" in log
        kept = sum(chunk["counts"]["variants.written"] for chunk in chunks)
        remaining = exact_rows(current)[1 + kept :]
        assert kept and remaining
        assert exact_rows(resumed) == exact_rows(table)[: 1 + kept] + remaining
        record = record_of(resumed)
        assert record["written_by"] == stretches((version, kept), (rarescan.__version__, len(remaining)))
        assert record["variants"] == record_of(current)["variants"]
    assert not list(folder.glob(f"checkpoints/{name}.*.checkpoint"))


@pytest.mark.parametrize(("version", "name"), cases("runs"))
def test_resume_leaves_a_finished_result_alone(version, name, folder, any_later_version):
    def contents():
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in (folder / "whole").iterdir()}

    arguments, before = commands(version)["runs"][name], contents()
    log = run(f"{arguments} --out whole/{name} --resume")
    assert log.count("is already finished") == len(tables(folder / "whole", name))
    assert ("have changed since" in log) == numbers_changed(version, arguments.split()[0])
    assert contents() == before
