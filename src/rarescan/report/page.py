"""The report: one HTML file that holds its own plots, style and script."""

import base64
import hashlib
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import jinja2
import matplotlib.style

import rarescan
from rarescan.checks import check_whole
from rarescan.errors import InputError
from rarescan.io.atomic import atomic_output, refuse_overwrite
from rarescan.report.section import Section, build_section
from rarescan.report.source import Paths, Source, open_sources
from rarescan.report.tables import plain

logger = logging.getLogger("rarescan")

MOST_HITS = 2000


@dataclass(frozen=True)
class Report:
    """The files that `write_report` made."""

    path: Path
    plots: tuple[Path, ...]

    def summary(self) -> str:
        return "\n".join([*(f"Plot: {plot}" for plot in self.plots), f"Report: {self.path}"])


def write_report(
    results: Paths,
    *,
    out: str | os.PathLike[str],
    title: str = "rarescan report",
    threshold: float | None = None,
    top: int = 100,
    plots: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Report:
    """Write one HTML page for results of `scan`, `genes`, `gxe` and `meta`. See docs/report.md.

    Args:
        results: One result file or several, each with its JSON file beside it.
        out: The page, whose name must end in `.html`.
        threshold: The p-value of significance. By default it is the study's family-wise threshold if it has
            one, Bonferroni's for genes, and otherwise 5e-8.
        top: How many hits to list for each result.
        plots: A folder that also gets each plot as a PNG file.

    Raises `rarescan.errors.InputError` for bad input, and then writes nothing.
    """
    path, folder = Path(out), None if plots is None else Path(plots)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: the name must end in .html")
    if threshold is not None and not 0 < threshold <= 1:
        raise InputError(f"--threshold must be a p-value above 0, not {threshold}")
    check_whole("--top", top, 1, MOST_HITS)
    if folder is not None and folder.exists() and not folder.is_dir():
        raise InputError(f"cannot write the plots to {folder}: it is not a folder")
    refuse_overwrite([path], force)

    sources, sections = open_sources(results), []
    # A user's own style could ask for TeX, which would run the names in the results as commands.
    with matplotlib.style.context("default"):
        for source, stem in zip(sources, _stems(sources), strict=True):
            sections.append(build_section(source, stem, threshold=threshold, top=top))
            for caution in sections[-1].cautions:
                logger.warning("%s: %s", source.path, caution)

    images = {}
    if folder is not None:
        images = {folder / plot.file_name: plot.png for section in sections for plot in section.plots}
        folder.mkdir(parents=True, exist_ok=True)
        refuse_overwrite(images, force)
    for target, content in {**images, path: _render(title, sections).encode()}.items():
        with atomic_output(target) as temporary:
            temporary.write_bytes(content)
    return Report(path, tuple(images))


def _stems(sources: Sequence[Source]) -> list[str]:
    """Name the plots after their results, with a number in front if two results share a name."""
    stems = [plain(source.stem, 150) for source in sources]
    distinct = len({stem.casefold() for stem in stems}) == len(stems)
    return stems if distinct else [f"{number}.{stem}" for number, stem in enumerate(stems, 1)]


def _render(title: str, sections: Sequence[Section]) -> str:
    def encode(content: bytes) -> str:
        return base64.b64encode(content).decode()

    folder = files(__package__) / "templates"
    page, style, script = (
        (folder / f"report.{end}").read_text(encoding="utf-8") for end in ("html", "css", "js")
    )
    # Should escaping ever fail, the browser still runs no other script and fetches nothing.
    allowed = (f"'sha256-{encode(hashlib.sha256(each.encode()).digest())}'" for each in (style, script))
    policy = "default-src 'none'; img-src data:; style-src {}; script-src {}; base-uri 'none'".format(
        *allowed
    )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = encode
    return environment.from_string(page).render(
        title=plain(title, 200),
        sections=sections,
        version=rarescan.__version__,
        policy=policy,
        style=style,
        script=script,
    )
