"""The shared keywords do what their flags do."""

import dataclasses
import inspect

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from runs import make_study

import rarescan
from rarescan import InputError, TableOptions
from rarescan.cli import cli

COUNTS = pd.DataFrame({"a": [0, 1, 0, 1], "b": [0, 0, 1, 1], "ill": [10, 20, 15, 60], "n": 500})


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


@pytest.mark.parametrize("function", ["scan_variants", "scan_genes", "scan_gxe"])
def test_the_scans_show_each_option_with_its_default(function):
    parameters = inspect.signature(getattr(rarescan, function)).parameters
    for options in (rarescan.DataOptions, rarescan.RunOptions, TableOptions):
        for field in dataclasses.fields(options):
            if (function, field.name) != ("scan_genes", "max_maf"):
                required = field.default is dataclasses.MISSING
                assert parameters[field.name].default == (
                    inspect.Parameter.empty if required else field.default
                )


def test_table_keywords_in_each_form(study):
    pheno = pd.read_csv(study.pheno, sep="\t")
    expected = study.scan(None, trait="y").table()
    coded = pheno.assign(y=pheno["y"].map({0: "z", 1: "a"}), twin=pheno["IID"]).rename(columns={"IID": "who"})
    for keywords in (
        {"id_column": "who", "case": "a"},
        {"id_column": "who", "case": ["y=a"]},
        {"id_column": "who", "case": {"y": "a"}},
        {"table_options": TableOptions(id_column="who", case=["a"])},
        {"table_options": TableOptions(id_column="who", case=["z"]), "case": "a"},
    ):
        pd.testing.assert_frame_equal(study.scan(None, pheno=coded, trait="y", **keywords).table(), expected)


def test_mask_is_another_way_to_give_masks(study):
    sites = study.scan(None, trait="y").table().head(12)
    names = sites["chrom"] + ":" + sites["pos"].astype(str) + ":" + sites["ref"] + ":" + sites["alt"]
    groups = pd.DataFrame({"gene": "G", "variant": names, "annotation": ["stop", "shift", "silent"] * 4})
    settings = study.settings(trait="y", groups=groups, max_maf=0.5, tests="burden")
    expected = rarescan.scan_genes(**settings, masks={"lof": ["stop", "shift"]}).table()
    for mask in ("lof=stop,shift", ["lof=stop,shift"], {"lof": ["stop", "shift"]}):
        pd.testing.assert_frame_equal(rarescan.scan_genes(**settings, mask=mask).table(), expected)
    with pytest.raises(InputError, match="give `mask` or `masks`, not both"):
        rarescan.scan_genes(**settings, mask="a", masks={"b": "stop"})
    with pytest.raises(InputError, match="two masks have the same name"):
        rarescan.scan_genes(**settings, mask=["a=stop", "a=shift"])


def test_meta_takes_table_keywords(tmp_path):
    row = {"chrom": "1", "pos": 5, "ref": "A", "alt": "G", "se": 0.5, "n": 1000, "af": 0.3}
    for name, beta in (("a", 1.0), ("b", 2.0)):
        table = pd.DataFrame([{**row, "beta": beta}])
        (tmp_path / f"{name}.txt").write_text(table.to_csv(sep="!", index=False))
    result = rarescan.meta_analyse([tmp_path / "a.txt", tmp_path / "b.txt"], delimiter="!")
    assert result.table()["beta"].tolist() == pytest.approx([1.5])


def test_an_estimator_reads_and_writes_as_its_command_does(tmp_path):
    data, ours, theirs = tmp_path / "counts.txt", tmp_path / "ours.tsv", tmp_path / "theirs.tsv"
    COUNTS.to_csv(data, sep="!", index=False)
    flags = f"--outcome ill --total n --exposures a,b --delimiter ! --out {theirs}".split()
    assert CliRunner().invoke(cli, ["epi", "interaction", str(data), *flags]).exit_code == 0
    settings = {"outcome": "ill", "total": "n", "exposures": ["a", "b"], "delimiter": "!", "out": ours}
    rarescan.fit_interaction(data, **settings, plot=tmp_path / "plot.svg")
    assert ours.read_bytes() == theirs.read_bytes()
    assert "<svg" in (tmp_path / "plot.svg").read_text()
    with pytest.raises(InputError, match="already exists; use `force=True`"):
        rarescan.fit_interaction(data, **settings)
    rarescan.fit_interaction(data, **settings, level=0.9, force=True)
    assert ours.read_bytes() != theirs.read_bytes()


def test_density_writes_points_and_grids(tmp_path):
    sites = pd.DataFrame({"x": np.arange(9) % 3, "y": np.arange(9) // 3, "people": 30})
    settings = {"counts": "people", "xy": ["x", "y"], "radius": 1, "unit": "km", "points": tmp_path / "p.tsv"}
    with pytest.raises(InputError, match="two outputs"):
        rarescan.estimate_density(sites, **settings, out=tmp_path / "p.tsv")
    assert not list(tmp_path.iterdir())
    result = rarescan.estimate_density(sites, **settings, grids=tmp_path / "g")
    assert set(tmp_path.iterdir()) == {tmp_path / "p.tsv", *result.grid_files(tmp_path / "g")}


@pytest.mark.parametrize(
    ("function", "typo", "nearest"),
    [
        ("scan_variants", "minmac", "min_mac"),
        ("scan_variants", "phenos", "pheno"),
        ("scan_genes", "set_list", "groups"),
        ("scan_gxe", "ID_column", "id_column"),
        ("meta_analyse", "column", "columns"),
        ("fit_risk_ratio", "clusters", "cluster"),
        ("TableOptions", "delimeter", "delimiter"),
    ],
)
def test_a_typo_gets_the_nearest_name(function, typo, nearest):
    with pytest.raises(TypeError, match=rf"{function}\(\) .* '{typo}'\. Did you mean '{nearest}'\?"):
        getattr(rarescan, function)(**{typo: 1})


def test_a_missing_keyword_is_named_with_the_function():
    with pytest.raises(TypeError, match=r"scan_variants\(\): missing .*'pheno'"):
        rarescan.scan_variants("g.vcf", trait="y")
