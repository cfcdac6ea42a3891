"""The results of scans, meta-analyses and estimators behave alike."""

import dataclasses
import pickle
import subprocess
import sys
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytest
from reports import MARKUP, Page
from small_results import small_fit, small_meta, small_scan

from rarescan.scan import ScanResult

ONE_TABLE = ["trait", "trait file", "regenie", "gwas-ssf", "meta", "meta file", "epi"]
every_result = pytest.mark.parametrize("kind", ["scan", *ONE_TABLE])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    scan = small_scan(folder)
    return {
        "scan": scan,
        "trait": scan[MARKUP],
        "trait file": small_scan(folder, out=folder / "s")[MARKUP],
        "regenie": small_scan(folder, out=folder / "r", format="regenie")[MARKUP],
        "gwas-ssf": small_scan(folder, out=folder / "g", format="gwas-ssf")[MARKUP],
        "meta": small_meta(),
        "meta file": small_meta(out=folder / "m"),
        "epi": small_fit(notes=(MARKUP,), warnings=(MARKUP,)),
    }


def read_html(result, tmp_path):
    path = tmp_path / "cell.html"
    path.write_text(f'<div class="table cell">{result._repr_html_()}</div>', encoding="utf-8")
    return Page(path)


@pytest.mark.parametrize("kind", ONE_TABLE)
def test_a_table_maps_names_to_copies_of_its_columns(results, kind):
    result = results[kind]
    table = (result.table if kind == "epi" else result.table()).copy()
    assert isinstance(result, Mapping) and len(result) == table.shape[1]
    pd.testing.assert_frame_equal(pd.DataFrame(dict(result)), table)
    backwards = list(table)[:2:-1]
    pd.testing.assert_frame_equal(result.to_frame(backwards), table[backwards])

    changed = result.to_frame()
    changed.iloc[0, 1] = 99
    pd.testing.assert_frame_equal(result.to_frame(), table)


def test_a_scan_maps_traits_and_stacks_their_rows(results):
    scan = results["scan"]
    assert list(scan) == ["ill", MARKUP] and dict(scan) == scan.traits
    stacked = scan.to_frame()
    assert stacked["trait"].tolist() == ["ill"] * 30 + [MARKUP] * 30
    assert stacked["beta"].tolist() == [*scan.table("ill")["beta"], *scan.table(MARKUP)["beta"]]
    cases = scan.to_frame(["mac_cases"])
    assert list(cases) == ["trait", "mac_cases"]
    assert cases["mac_cases"].notna().tolist() == [True] * 30 + [False] * 30
    with pytest.raises(KeyError, match="did you mean 'beta'"):
        scan.to_frame(["betta"])


@every_result
def test_an_unknown_key_gets_the_nearest_name(results, kind):
    result = results[kind]
    key = next(iter(result))
    assert key in result and key + "x" not in result and 0 not in result
    assert result.get(key + "x") is None
    with pytest.raises(KeyError, match=f"did you mean '{key}'") as caught:
        result[key + "x"]
    assert caught.value.args == (key + "x",)


@every_result
def test_the_repr_is_a_line_and_print_gives_the_summary(results, kind):
    result = results[kind]
    assert len(repr(result)) < 130 and "\n" not in repr(result)
    assert str(result) == result.summary()


@every_result
def test_names_stay_text_in_html(results, kind, tmp_path):
    page = read_html(results[kind], tmp_path)
    assert MARKUP in page.text
    assert not {"img", "script"} & {tag for tag, _ in page.tags}


def test_html_lists_the_top_hits(results, tmp_path):
    assert read_html(results["trait"], tmp_path).column("cell", "top hits")[0] == "1:8:A:G"
    assert read_html(results["meta"], tmp_path).column("cell", "beta")[:2] == ["0.45", "0.225"]


def test_a_thousand_traits_stay_short_with_the_strongest_first(results, tmp_path):
    scan = results["scan"]
    traits = {f"t{number}": dataclasses.replace(scan["ill"], trait=f"t{number}") for number in range(998)}
    traits["empty"] = dataclasses.replace(scan["ill"], trait="empty", top_hits=[])
    traits["x" * 9000] = dataclasses.replace(scan[MARKUP], trait="x" * 9000)
    many = ScanResult(traits)
    assert repr(many) == "<ScanResult of 1,000 traits: t0, t1, t2, t3, ...>"
    assert len(many._repr_html_()) < 8000
    page = read_html(many, tmp_path)
    assert page.column("cell", "trait")[0].startswith("xxx") and "980 more rows" in page.text


def test_a_failed_fit_says_so_everywhere(tmp_path):
    fit = small_fit(converged=False, warnings=("Separation.",))
    assert repr(fit).endswith("2 rows, DID NOT CONVERGE, 1 warning>")
    text = read_html(fit, tmp_path).text
    assert "DID NOT CONVERGE" in text and "Separation." in text


def test_showing_a_result_needs_no_file(results, tmp_path):
    for kind in ("trait file", "meta file"):
        moved = dataclasses.replace(results[kind], path=tmp_path / "gone.tsv.gz")
        assert moved and repr(moved) == repr(results[kind]) and "gone.tsv.gz" in moved._repr_html_()


@every_result
def test_a_result_is_pickled_and_is_one_element_of_an_array(results, kind):
    result = results[kind]
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.to_frame(), result.to_frame())
    array = np.array([result, copy])
    assert array.shape == (2,) and array[0] is result
    assert pd.Series([result, copy])[1] is copy


def test_truth_equality_and_hashing_are_not_those_of_a_dict(results):
    empty = ScanResult({})
    assert empty and len(empty) == 0 and empty != {} and empty.to_frame().empty
    assert "0 traits" in repr(empty) and "0 traits" in empty._repr_html_()
    scan, fit = results["scan"], results["epi"]
    assert scan == pickle.loads(pickle.dumps(scan)) and scan["ill"] != scan[MARKUP]
    assert len({fit, fit, dataclasses.replace(fit)}) == 2


def test_showing_a_scan_imports_no_heavy_library(results):
    code = (
        "import pickle, sys; result = pickle.load(sys.stdin.buffer);"
        "repr(result), str(result), result._repr_html_();"
        "assert not {'pandas', 'pyarrow', 'matplotlib'} & set(sys.modules)"
    )
    scan = ScanResult({"a": results["trait file"]})
    subprocess.run([sys.executable, "-c", code], input=pickle.dumps(scan), check=True)
