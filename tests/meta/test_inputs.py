"""Results of scans as cohorts."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from studies import phenotypes, write_vcf

from rarescan.errors import InputError
from rarescan.meta import meta_analyse
from rarescan.scan import scan_gxe, scan_variants


def scan_cohort(folder, seed, scan=scan_variants, **options):
    rng = np.random.default_rng(seed)
    genotypes = rng.binomial(2, np.linspace(0.01, 0.3, 12)[:, None], (12, 300))
    level, other, smokes = rng.normal(size=(3, 300))
    pheno = phenotypes(ill=rng.integers(0, 2, 300), level=level + genotypes[9], other=other, smokes=smokes)
    return scan(write_vcf(folder / f"{seed}.vcf", genotypes), pheno=pheno, **options)


@pytest.mark.parametrize("trait", ["ill", "level"])
@pytest.mark.parametrize("options", [{}, {"scan": scan_gxe, "exposure": "smokes"}], ids=["scan", "gxe"])
def test_results_pool_as_their_files_do(tmp_path, trait, options):
    seeds = {"north": 1, "south": 2}
    on_disk = [
        scan_cohort(tmp_path, seed, trait=trait, out=tmp_path / name, format="parquet", **options)
        for name, seed in seeds.items()
    ]
    north, south = (scan_cohort(tmp_path, seed, trait=trait, **options) for seed in seeds.values())
    expected = meta_analyse([tmp_path / f"{name}.{trait}.parquet" for name in seeds]).table()
    assert expected["p"].notna().sum() > 6

    for cohorts in (on_disk, {"north": north, "south": south[trait]}):
        pooled = meta_analyse(cohorts)
        assert_frame_equal(pooled.table(), expected)
        assert [cohort["name"] for cohort in pooled.record["cohorts"]] == list(seeds)


def test_results_in_memory_are_compared_by_their_records(tmp_path, caplog):
    meta_analyse([scan_cohort(tmp_path, 1, trait="level"), scan_cohort(tmp_path, 2, trait="other")])
    assert "cohort1 has the trait 'level' but cohort2 has the trait 'other'" in caplog.text


def test_what_is_not_one_result_for_each_cohort_is_refused(tmp_path):
    scan = scan_cohort(tmp_path, 1, trait=["level", "other"])
    level = scan["level"]
    for results, message in [
        (scan, "an entry for each cohort, not one ScanResult"),
        (level, "not one TraitResult"),
        (level.table(), "not one DataFrame"),
        ([scan, level], "scan has 2 traits .*level.*other"),
        ([level, level], "the same result twice"),
        ([level, None], "the result of a scan, not NoneType"),
    ]:
        with pytest.raises(InputError, match=message):
            meta_analyse(results)
