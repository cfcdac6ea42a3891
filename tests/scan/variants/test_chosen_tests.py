"""A test that the user chooses gives the numbers of release 0.2.0, on inputs with missing calls.

chosen_tests.tsv holds what `scan` below returns under that release.
"""

from pathlib import Path

import pandas as pd
import pytest

from rarescan.scan import scan_variants

INPUTS = Path(__file__).parents[2] / "release" / "0.2.0" / "inputs"
CHOICES = {
    "perm": {"test": "perm"},
    "spa": {"test": "spa"},
    "score": {"test": "score"},
    "firth": {"test": "firth"},
    "standardized": {"statistic": "standardized"},
    "permutations": {"permutations": 500},
}
COLUMNS = ["trait", "n", "beta", "se", "neg_log10_p", "p_rse", "method", "estimator", "score_variance"]


def scan(choice):
    result = scan_variants(
        INPUTS / "south.vcf",
        pheno=INPUTS / "south.tsv",
        trait=["disease", "level"],
        covariates=["age"],
        **CHOICES[choice],
    )
    tables = [result.table(trait).head(8).assign(trait=trait) for trait in ("disease", "level")]
    return pd.concat(tables, ignore_index=True)[COLUMNS].astype({"method": str, "estimator": str})


@pytest.mark.parametrize("choice", CHOICES)
def test_a_chosen_test_keeps_its_numbers(choice):
    stored = pd.read_csv(Path(__file__).with_name("chosen_tests.tsv"), sep="\t", index_col="choice")
    expected = stored.loc[choice].reset_index(drop=True)
    pd.testing.assert_frame_equal(scan(choice), expected, check_dtype=False, rtol=1e-5, atol=1e-12)
