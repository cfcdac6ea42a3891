"""The whole path in one call: simulate cohorts, scan them, pool them, and plot the results."""

import os
from dataclasses import dataclass
from pathlib import Path

from rarescan.errors import InputError
from rarescan.io.atomic import refuse_overwrite
from rarescan.keywords import public
from rarescan.meta import MetaResult, meta_analyse
from rarescan.report import Report, forest_plot, manhattan_plot, meta_regression_plot, qq_plot, write_report
from rarescan.scan import ScanResult, scan_variants
from rarescan.scan.gxe import scan_gxe
from rarescan.simulate import Cohort, simulate_cohort
from rarescan.simulate.consortium import Consortium, simulate_consortium

SAMPLES = 5_000
VARIANTS = 20_000
TRAIT = "disease"
REPORT = "report.html"


@dataclass(frozen=True)
class Demo:
    """What the demo made, and which variant came first."""

    cohort: Cohort
    scan: ScanResult
    top_hit: str
    """ID of the variant with the smallest p-value."""
    manhattan: Path
    qq: Path

    @property
    def found(self) -> bool:
        """Whether the top hit is the planted variant."""
        return self.top_hit == self.cohort.planted[TRAIT].id

    def summary(self) -> str:
        """Return the cohort, the scan's summary and the verdict, as text for the terminal."""
        planted = self.cohort.planted[TRAIT]
        verdict = "is the top hit" if self.found else f"is not the top hit; {self.top_hit} is"
        return (
            f"{self.cohort.summary()}\n\n{self.scan.summary()}\n\n"
            f"Plots: {self.manhattan}, {self.qq}\n"
            f"The planted variant, {planted.chrom}:{planted.pos} ({planted.id}), {verdict}."
        )


@dataclass(frozen=True)
class ConsortiumDemo:
    """What the several-cohort demo made."""

    consortium: Consortium
    meta: MetaResult
    forest: Path
    regression: Path

    @property
    def found(self) -> bool:
        """Whether the top hit is the planted interaction."""
        return self.meta.top_hits[0].id == self.consortium.planted.id

    def summary(self) -> str:
        """Return the meta-analysis and the verdict, as text for the terminal."""
        planted = self.consortium.planted
        verdict = "is the top hit" if self.found else f"is not the top hit; {self.meta.top_hits[0].id} is"
        return (
            f"Interaction with bmi on hdl, scanned in each cohort and pooled:\n{self.meta.summary()}\n\n"
            f"Plots: {self.forest}, {self.regression}\n"
            f"The planted interaction, {planted.chrom}:{planted.pos} ({planted.id}), {verdict}."
        )


def _make_folder(out: str | os.PathLike[str]) -> Path:
    folder = Path(out)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"cannot write the demo to {folder}: it is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@public()
def run_demo(
    out: str | os.PathLike[str] = "rarescan-demo",
    *,
    seed: int = 0,
    threads: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Demo:
    """Simulate a cohort, scan it and plot the results: the first step of `rarescan demo`.

    Parameters
    ----------
    out
        The folder to write to.
    seed
        Seed of all random numbers.
    threads
        Number of CPU threads. By default, all available.
    force
        Overwrite existing output files.
    progress
        Show a progress bar when standard error is a terminal.

    Returns
    -------
    Demo
        The cohort, the scan and the plots. `found` tells whether the planted variant is the top hit.

    Examples
    --------
    >>> import rarescan
    >>> rarescan.run_demo("demo").found
    True
    """
    folder = _make_folder(out)
    manhattan, qq = folder / "manhattan.png", folder / "qq.png"
    refuse_overwrite([manhattan, qq, folder / REPORT], force)

    cohort = simulate_cohort(
        folder / "cohort", samples=SAMPLES, variants=VARIANTS, seed=seed, force=force, progress=progress
    )
    scan = scan_variants(
        cohort.genotypes["vcf"],
        pheno=cohort.pheno,
        trait=TRAIT,
        covariates=cohort.covariates,
        out=folder / "results",
        seed=seed,
        threads=threads,
        force=force,
        progress=progress,
    )
    table = scan.table()
    title = f"Simulated {TRAIT}, {SAMPLES:,} samples"
    manhattan_plot(table, manhattan, title=title, force=force)
    qq_plot(table, qq, title=title, force=force)
    return Demo(cohort, scan, str(table.at[table["neg_log10_p"].idxmax(), "id"]), manhattan, qq)


@public()
def run_consortium_demo(
    out: str | os.PathLike[str] = "rarescan-demo",
    *,
    seed: int = 0,
    threads: int | None = None,
    force: bool = False,
) -> ConsortiumDemo:
    """Simulate several cohorts, run `gxe` in each and pool them: the second step of `rarescan demo`.

    Parameters
    ----------
    out
        The folder to write to.
    seed
        Seed of all random numbers.
    threads
        Number of CPU threads. By default, all available.
    force
        Overwrite existing output files.

    Returns
    -------
    ConsortiumDemo
        The meta-analysis and its plots. `found` tells whether the planted interaction is the top hit.

    Examples
    --------
    >>> import rarescan
    >>> rarescan.run_consortium_demo("demo").found
    True
    """
    folder = _make_folder(out)
    forest, regression = folder / "forest.png", folder / "meta-regression.png"
    refuse_overwrite([forest, regression], force)

    consortium = simulate_consortium(_make_folder(folder / "cohorts"), seed=seed, force=force)
    summaries = {}
    for name, prefix in consortium.prefixes.items():
        path = scan_gxe(
            f"{prefix}.bed",
            pheno=f"{prefix}.pheno.tsv",
            trait="hdl",
            exposure="bmi",
            covariates=["age"],
            out=prefix,
            threads=threads,
            device="cpu",
            force=force,
        )["hdl"].path
        assert path is not None
        summaries[name] = path
    meta = meta_analyse(summaries, out=folder / "meta", threads=threads, force=force)
    forest_plot(meta, forest, force=force)
    meta_regression_plot(meta, regression, force=force)
    return ConsortiumDemo(consortium, meta, forest, regression)


@public()
def report_demo(demo: Demo, consortium: ConsortiumDemo, *, force: bool = False) -> Report:
    """Write the report of both demos beside the scan's plots: the last step of `rarescan demo`.

    Parameters
    ----------
    demo
        What `run_demo` returned.
    consortium
        What `run_consortium_demo` returned.
    force
        Overwrite existing output files.

    Returns
    -------
    Report
        The page that was written.

    Examples
    --------
    >>> import rarescan
    >>> demo, consortium = rarescan.run_demo("demo"), rarescan.run_consortium_demo("demo")
    >>> rarescan.report_demo(demo, consortium).path.name
    'report.html'
    """
    page = demo.qq.with_name(REPORT)
    return write_report([demo.scan, consortium.meta], out=page, title="rarescan demo", force=force)
