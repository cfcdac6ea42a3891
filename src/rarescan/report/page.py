"""The report: one HTML file that holds its own plots, style and script."""

import base64
import hashlib
import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import TypeAlias

import jinja2
import matplotlib.style
import pandas as pd

import rarescan
from rarescan.checks import check_whole
from rarescan.display.result import Result
from rarescan.display.text import printable
from rarescan.epi.result import EpiResult
from rarescan.errors import InputError
from rarescan.io.atomic import atomic_output, refuse_overwrite
from rarescan.keywords import public
from rarescan.report.inputs import Plottable
from rarescan.report.overview import (
    Overview,
    TraitLine,
    VariantSection,
    build_overview,
    build_variant_section,
    by_strength,
    read_lines,
)
from rarescan.report.section import EpiSection, Section, build_epi_section, build_section
from rarescan.report.source import Source, open_sources

logger = logging.getLogger("rarescan")

MOST_HITS = 2000

Reportable: TypeAlias = Plottable | EpiResult


@dataclass(frozen=True)
class Report:
    """The files that `write_report` made.

    Attributes
    ----------
    path
        The page.
    plots
        The PNG files, if a folder was named for them.
    """

    path: Path
    plots: tuple[Path, ...]

    def summary(self) -> str:
        """Return the names of the files, as text."""
        return "\n".join([*(f"Plot: {plot}" for plot in self.plots), f"Report: {self.path}"])


@public()
def write_report(
    results: Reportable | Iterable[Reportable],
    *,
    out: str | os.PathLike[str],
    title: str = "rarescan report",
    threshold: float | None = None,
    top: int = 100,
    variant: str | None = None,
    sections: int = 10,
    plots: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Report:
    """Write one HTML page, with its plots inside it, that has a section for each result.

    Several traits also get an overview, and a plot of one variant against all of them.

    Parameters
    ----------
    results
        One or several of: the result of a scan, a meta-analysis or an epidemiologic estimator; a result file
        with its JSON file beside it; the `out` of a scan; a DataFrame with a result's columns. Epidemiologic
        results come after the others.
    out
        The page, whose name must end in `.html`.
    title
        The page's heading.
    threshold
        The p-value of significance. By default it is the study's family-wise threshold if it has one,
        Bonferroni's for genes, and otherwise 5e-8.
    top
        How many hits to list for each result, up to 2,000.
    variant
        The variant to plot against all traits: an ID, `CHROM:POS` or `CHROM:POS:REF:ALT`. By default, the one
        with the smallest p-value.
    sections
        How many traits of one kind of scan get a section, the smallest p-values first. All are in the overview.
    plots
        A folder that also gets each plot as a PNG file.
    force
        Replace existing files.

    Returns
    -------
    Report
        The paths of the page and of the PNG files.

    Raises
    ------
    InputError
        For bad input. Nothing is written then.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.scan_variants("cohort.vcf.gz", pheno="cohort.pheno.tsv", trait=["disease", "biomarker"])
    >>> rarescan.write_report([result, "meta.tsv.gz"], out="study.html").path.name
    'study.html'
    """
    path, folder = Path(out), None if plots is None else Path(plots)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: the name must end in .html")
    if threshold is not None and not 0 < threshold <= 1:
        raise InputError(f"--threshold must be a p-value above 0, not {threshold}")
    check_whole("--top", top, 1, MOST_HITS)
    check_whole("--sections", sections, 0)
    if folder is not None and folder.exists() and not folder.is_dir():
        raise InputError(f"cannot write the plots to {folder}: it is not a folder")
    refuse_overwrite([path], force)

    given = _as_list(results)
    epi_results = [each for each in given if isinstance(each, EpiResult)]
    sources = open_sources([each for each in given if not isinstance(each, EpiResult)])
    if not sources and not epi_results:
        raise InputError("there are no results to report")
    scans = [source for source in sources if source.command == "scan"]
    if variant is not None and not scans:
        raise InputError("--variant needs results of scan, and none of these is one")

    compared = _compared_traits(sources, threshold)
    unlisted = [line for lines in compared.values() for line in by_strength(lines)[sections:]]
    for line in unlisted:
        for caution in line.cautions:
            logger.warning("%s: %s", line.source.name, caution)
    left_out = {line.source for line in unlisted}
    sources = [source for source in sources if source not in left_out]
    anchors = {source: f"result-{number}" for number, source in enumerate(sources, 1)}
    stems = _distinct_stems([*(source.stem for source in sources), *("epi" for _ in epi_results)])

    built: list[Section | EpiSection] = []
    # A user's own style could ask for TeX, which would run the names in the results as commands.
    with matplotlib.style.context("default"):
        across = build_variant_section(scans, compared.get("scan", []), variant, threshold)
        overviews = [build_overview(lines, anchors) for lines in compared.values()]
        for source, stem in zip(sources, stems[: len(sources)], strict=True):
            built.append(build_section(source, stem, threshold=threshold, top=top))
            for caution in built[-1].cautions:
                logger.warning("%s: %s", source.name, caution)
        for result, stem in zip(epi_results, stems[len(sources) :], strict=True):
            built.append(build_epi_section(result, stem))

    images = {}
    if folder is not None:
        drawn = [overview.plot for overview in overviews] + ([across.plot] if across else [])
        drawn += [plot for section in built for plot in section.plots]
        images = {folder / plot.file_name: plot.png for plot in drawn}
        folder.mkdir(parents=True, exist_ok=True)
        refuse_overwrite(images, force)
    for target, content in {**images, path: _render(title, overviews, across, built).encode()}.items():
        with atomic_output(target) as temporary:
            temporary.write_bytes(content)
    return Report(path, tuple(images))


def _compared_traits(sources: Sequence[Source], threshold: float | None) -> dict[str, list[TraitLine]]:
    """Return the lines of an overview for each kind of scan that has several results."""
    by_command = {
        command: [source for source in sources if source.command == command]
        for command in ("scan", "genes", "gxe")
    }
    return {command: read_lines(own, threshold) for command, own in by_command.items() if len(own) > 1}


def _as_list(results: Reportable | Iterable[Reportable]) -> list[Reportable]:
    """A name, a result and a DataFrame can all be iterated over, but each is one thing to report."""
    if isinstance(results, str | os.PathLike | pd.DataFrame | Result) or not isinstance(results, Iterable):
        return [results]
    return list(results)


def _distinct_stems(stems: Sequence[str]) -> list[str]:
    """Name the plots after their results, with a number in front if two results share a name."""
    stems = [printable(stem, 150) for stem in stems]
    distinct = len({stem.casefold() for stem in stems}) == len(stems)
    return stems if distinct else [f"{number}.{stem}" for number, stem in enumerate(stems, 1)]


def _render(
    title: str,
    overviews: Sequence[Overview],
    variant: VariantSection | None,
    sections: Sequence[Section | EpiSection],
) -> str:
    def encode(content: bytes) -> str:
        return base64.b64encode(content).decode()

    def sha256(text: str) -> str:
        return f"sha256-{encode(hashlib.sha256(text.encode()).digest())}"

    folder = files(__package__) / "templates"
    page, style, script = (
        (folder / f"report.{end}").read_text(encoding="utf-8") for end in ("html", "css", "js")
    )
    # Should escaping ever fail, the browser still runs no other script and fetches nothing.
    policy = (
        f"default-src 'none'; img-src data:; style-src '{sha256(style)}'; script-src '{sha256(script)}'; "
        "base-uri 'none'"
    )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = encode
    return environment.from_string(page).render(
        title=printable(title, 200),
        overviews=overviews,
        variant=variant,
        sections=sections,
        version=rarescan.__version__,
        policy=policy,
        style=style,
        script=script,
    )
