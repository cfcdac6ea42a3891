"""One bad trait does not stop the rest."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from runs import Study, assert_same_files, make_study, names

from rarescan.cli import cli
from rarescan.errors import InputError
from rarescan.scan import TraitsFailed
from rarescan.scan.variants.tester import VariantTester

CAUSES = {
    "flat": "only one value",
    "lost": "no samples left",
    "twin": "predict it perfectly",
    "typo": "line 7",
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = make_study(tmp_path_factory.mktemp("study"))
    table = pd.read_csv(study.pheno, sep="\t")
    table.loc[:9, "age"] = np.nan
    table["flat"], table["twin"], table["lost"] = 1, 2 * table.age, table.level.where(table.age.isna())
    table["typo"] = table.level.astype(str).mask(table.index == 5, "high")
    table.to_csv(study.pheno, sep="\t", index=False)
    return Study(study.vcf, study.pheno)


def test_the_others_are_written_and_the_bad_are_named(study, tmp_path, tmp_path_factory):
    run = CliRunner().invoke(cli, study.arguments(tmp_path / "r", "--trait", ",".join(CAUSES)))
    assert run.exit_code == 1 and run.stdout.count("top hits") == 2
    last = run.stderr.splitlines()[-1]
    assert last.startswith("Error: no results for flat, lost, twin, typo (4 of 6 traits)")
    assert all(cause in last for cause in CAUSES.values())
    alone = tmp_path_factory.mktemp("alone")
    study.scan(alone / "r")
    assert_same_files(tmp_path, alone)


def test_a_failed_fit_leaves_the_rest_in_the_error(study, monkeypatch):
    def fit(design, *settings):
        if design.binary:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
        return VariantTester(design, *settings)

    monkeypatch.setattr("rarescan.scan.variants.study.VariantTester", fit)
    with pytest.raises(TraitsFailed, match="did not converge") as caught:
        study.scan(None)
    assert list(caught.value.failures) == ["y"]
    assert caught.value.result.table().equals(study.scan(None, trait="level").table())


@pytest.mark.parametrize(
    ("traits", "words"),
    [(["y", "flat", "why"], "no column 'why'"), (["flat", "twin"], "one value.*perfectly")],
)
def test_an_unknown_column_or_no_good_trait_stops_everything(study, tmp_path, traits, words):
    with pytest.raises(InputError, match=words) as caught:
        study.scan(tmp_path / "r", trait=traits)
    assert not isinstance(caught.value, TraitsFailed) and not names(tmp_path)
