import numpy as np
import pytest
from reports import Page, histogram, null_scan, save
from studies import phenotypes, write_vcf

from rarescan.errors import InputError
from rarescan.report import write_report
from rarescan.report.rarest import Rarest, read_rarest
from rarescan.report.source import open_sources
from rarescan.scan import scan_variants


def test_quantiles_and_counts_are_those_of_the_statistics_behind_the_histograms():
    rng = np.random.default_rng(0)
    observed, null = abs(rng.normal(0, 1.2, 20_000)), abs(rng.normal(size=320_000))
    rarest = Rarest(1, histogram(observed), histogram(null))
    x, y = rarest.quantiles()
    bulk = (x > 0.3) & (x < 3)
    np.testing.assert_allclose(y[bulk] / x[bulk], 1.2, rtol=0.04)

    tails = rarest.excess()
    for tail, share in zip(tails, (0.1, 0.05, 0.01, 0.001, 0.0001), strict=True):
        assert tail.observed == (observed >= tail.cut).sum()
        assert tail.expected == pytest.approx((null >= tail.cut).sum() / 16)
        assert share / 4 < tail.null_share < share * 4


def test_the_observed_statistics_do_not_move_the_cuts():
    null = histogram(abs(np.random.default_rng(0).normal(size=16_000)))
    cuts = [[tail.cut for tail in Rarest(1, histogram(np.full(1000, x)), null).excess()] for x in (0, 500)]
    assert cuts[0] == cuts[1] != []


def test_a_null_with_one_value_has_no_tail():
    rarest = Rarest(1, histogram(np.ones(50)), histogram(np.ones(800)))
    assert rarest.excess() == []
    np.testing.assert_allclose(*rarest.quantiles())


def test_a_scan_shows_singletons_that_gather_in_cases(tmp_path):
    rng = np.random.default_rng(0)
    y = np.arange(200) < 20
    genotypes = np.zeros((1100, 200), int)
    carriers = rng.choice(200, 1000, p=(1 + y) / (1 + y).sum())
    genotypes[np.arange(1000), carriers] = 1
    for row in genotypes[1000:]:
        row[rng.choice(200, 10, replace=False)] = 1
    vcf = write_vcf(tmp_path / "g.vcf", genotypes)
    scan = scan_variants(vcf, pheno=phenotypes(y=y.astype(int)), trait="y", out=tmp_path / "s", threads=1)
    page = Page(write_report(scan["y"].path, out=tmp_path / "r.html").path)

    # With no covariates, a singleton's statistic says only whether its carrier is a case.
    (observed,), (expected,) = (page.column("excess", name) for name in ("Observed", "Expected"))
    assert int(observed) == y[carriers].sum()
    assert float(expected) == pytest.approx(100, rel=0.08)
    assert page.plots == [f"s.y.{name}.png" for name in ("manhattan", "qq-association", "qq-singletons")]
    assert "against their permutation null" in page.text
    assert "5 singletons on average" in page.text
    assert ["cases", "20"] in page.tables["count"]
    assert ["options.test", "auto"] in page.tables["provenance"]
    assert not any(attributes.get("class") == "caution" for _, attributes in page.tags)


@pytest.mark.parametrize("observed", [None, [1] * 81, [-1] * 82, ["1"] * 82, [17] * 82])
def test_damaged_histograms_are_refused(observed, tmp_path):
    path = save(
        tmp_path / "r.tsv", null_scan(), histograms={"mac1_observed": observed, "mac1_null": [16] * 82}
    )
    with pytest.raises(InputError, match=r"r\.json: histograms\.mac1_observed"):
        read_rarest(open_sources(path)[0])
