"""Everything that the page shows of one result."""

import io
import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from rarescan.display.text import counted, printable
from rarescan.epi.result import EpiResult
from rarescan.report import accounting, tables
from rarescan.report.canvas import add_note
from rarescan.report.cut import Cut
from rarescan.report.digest import Digest, digest
from rarescan.report.manhattan import HIT_COLOUR, draw_manhattan
from rarescan.report.qq import MAC_BANDS, draw_qq
from rarescan.report.rarest import Rarest, read_rarest
from rarescan.report.source import Source
from rarescan.report.tables import Table
from rarescan.report.threshold import Threshold, choose_threshold
from rarescan.run.fingerprint import file_digest


class Plot(NamedTuple):
    file_name: str
    description: str
    png: bytes


@dataclass(frozen=True)
class Section:
    command: str
    title: str
    subtitle: str
    cautions: list[str]
    notes: list[str]
    figures: dict[str, str]
    """The numbers at the top, by their labels."""
    cut: Cut | None
    bonferroni: str
    """A sentence that gives a scan's Bonferroni threshold."""
    threshold: Threshold
    manhattan: Plot | None
    points: str
    """What the Manhattan plot's p-values test."""
    hits: Table
    qq: list[Plot]
    has_rarest: bool
    """Whether some variant with a MAC below 3 has a p-value."""
    rarest_apart: bool
    """Whether `rarest` shows all of those, so that `qq` does not."""
    rarest: list[Plot]
    excess: Table
    rarest_one_in: int
    """Above 1 where `rarest` comes from a sample of the variants."""
    counts_cases: bool
    """Whether their statistic is the count of copies in cases."""
    singletons_each: float | None
    inflation: Table
    reliable_mac: int
    accounting: list[Table]
    cohorts: Table | None
    provenance: Table

    @property
    def plots(self) -> list[Plot]:
        manhattan = [] if self.manhattan is None else [self.manhattan]
        return [*manhattan, *self.qq, *self.rarest]


@dataclass(frozen=True)
class EpiSection:
    """An epidemiologic result: the parts of its summary, and its figure."""

    title: str
    cautions: list[str]
    notes: list[str]
    blocks: list[Table | str]
    """Tables, and paragraphs between them."""
    plots: list[Plot]
    command: str = "epi"
    subtitle: str = "Epidemiologic analysis"


def build_epi_section(result: EpiResult, stem: str) -> EpiSection:
    """Lay out a result. The name of its plot starts with `stem`."""
    overview, figure = result.overview(), result.plot()
    title = printable(overview.title, 200)
    blocks: list[Table | str] = []
    for section in overview.sections:
        if isinstance(section, str):
            blocks += [printable(line, 2000) for line in section.splitlines()]
        else:
            blocks.append(tables.page_table(section))
    return EpiSection(
        title=title,
        cautions=[printable(warning, 2000) for warning in overview.warnings],
        notes=[printable(note, 2000) for note in overview.notes],
        blocks=blocks,
        plots=[picture(figure, f"{stem}.png", title)] if figure.axes else [],
    )


def build_section(source: Source, stem: str, *, threshold: float | None, top: int) -> Section:
    """Read a table of results. The names of its plots start with `stem`."""
    significance = choose_threshold(source, threshold)
    rarest = read_rarest(source)
    contents = digest(source, significance.p, top)
    checksum = file_digest(source.path) if source.path else None
    name, cut = source.title, contents.cut

    def plot(figure: Figure, kind: str, description: str) -> Plot:
        file_name = f"{stem}.{re.sub(r'[^a-z]+', '-', kind.lower())}.png"
        return picture(figure, file_name, f"{description} of {name}")

    manhattan = None
    if contents.tested:
        manhattan = plot(_manhattan(contents, significance, name), "manhattan", "Manhattan plot")
    rarest_tested = sum(len(bands.get(MAC_BANDS[0], ())) for bands in contents.tests.values())
    one_in = cut.unwritten.sampled_one_in if cut and cut.unwritten and cut.is_sampled else 1
    rarest_apart = one_in == 1 and 0 < rarest_tested == sum(map(len, rarest))
    qq_bands = MAC_BANDS[1:] if rarest_apart else MAC_BANDS
    qq = []
    for test, bands in contents.tests.items():
        if drawn := {band: bands[band] for band in qq_bands if band in bands}:
            figure = draw_qq(drawn, f"{test}: {printable(name, 30)}", cut)
            qq.append(plot(figure, f"qq {test}", f"{test}: QQ plot"))
    samples = source.counts("samples").get("analysed")
    singletons = one_in * sum(len(each) for each in rarest if each.mac == 1)
    counts_cases = _counts_cases(source)
    return Section(
        command=source.command,
        title=name,
        subtitle=f"{source.kind.title}, {printable(source.path.name, 200) if source.path else 'in memory'}",
        cautions=accounting.cautions(source, contents, checksum, significance.p),
        notes=accounting.model_notes(source),
        cut=cut,
        bonferroni=_bonferroni(source, contents),
        figures=_figures(source, contents, significance),
        threshold=significance,
        manhattan=manhattan,
        points=_describe_points(source),
        hits=tables.hits_table(contents.hits, significance.p),
        qq=qq,
        has_rarest=rarest_tested > 0,
        rarest_apart=rarest_apart,
        rarest=[
            plot(_rarest(each, name, one_in, counts_cases), f"qq {each.name}", f"{each.name}: QQ plot")
            for each in rarest
        ],
        excess=tables.excess_table(rarest),
        rarest_one_in=one_in,
        counts_cases=counts_cases,
        singletons_each=singletons / samples if singletons and samples else None,
        inflation=tables.inflation_table(contents),
        reliable_mac=source.reliable_mac,
        accounting=accounting.accounting_tables(source, contents),
        cohorts=accounting.cohorts_table(source),
        provenance=accounting.provenance_table(source, checksum),
    )


def picture(figure: Figure, file_name: str, description: str) -> Plot:
    return Plot(file_name, description, _png(figure))


def _counts_cases(source: Source) -> bool:
    """A record of 0.2.0, whose default test summed residuals, has no `model.mid_p`."""
    options = source.section("options")
    is_default = [options.get(name) for name in ("test", "statistic", "permutations")] == [
        "auto",
        "score",
        None,
    ]
    return is_default and "cases" in source.counts("samples") and "mid_p" in source.section("model")


def _bonferroni(source: Source, contents: Digest) -> str:
    if source.command != "scan" or not contents.tested or (contents.cut and not contents.cut.unwritten):
        return ""
    return f"Bonferroni's threshold for {counted(contents.tested, 'test')} is {0.05 / contents.tested:.3g}."


def _describe_points(source: Source) -> str:
    if source.command == "meta" and (estimator := source.record.get("headline")):
        return f"The p-values are those of the pooled interaction, by {printable(estimator).upper()}."
    descriptions = {
        "gxe": "The p-values are the interaction's.",
        "genes": "Each mask and test of a gene is a point.",
    }
    return descriptions.get(source.command, "")


def _figures(source: Source, contents: Digest, significance: Threshold) -> dict[str, str]:
    samples = source.counts("samples")
    counts = {"samples": samples.get("analysed"), "cases": samples.get("cases")}
    if isinstance(cohorts := source.record.get("cohorts"), list):
        counts["cohorts"] = len(cohorts)
    cut = contents.cut
    if not cut or cut.unwritten:
        counts["tests of genes" if source.command == "genes" else "variants tested"] = contents.tested
    if cut:
        counts[f"rows, cut at p = {cut.max_p:g}" if cut.recorded else "rows"] = contents.rows
    if not cut or not cut.recorded or significance.p <= cut.max_p:
        counts[f"with p < {significance.p:.3g}"] = contents.passing
    figures = {label: f"{count:,}" for label, count in counts.items() if count is not None}
    band = contents.reliable._replace(low=cut.headline_mac(source.reliable_mac)) if cut else contents.reliable
    tests = contents.tests.get(source.kind.tests["neg_log10_p"], {}).get(band)
    if tests and not tables.inflation_caveat(tests, band, contents.reliable):
        figures[f"\N{GREEK SMALL LETTER LAMDA} at {band.name}"] = f"{tests.inflation():.3f}"
    return figures


def _manhattan(contents: Digest, significance: Threshold, name: str) -> Figure:
    points = contents.points.copy()
    if "gene" in contents.hits and len(contents.hits):
        # Only the top point is named.
        points["gene"] = printable(contents.hits["gene"].iloc[0], 30)
    figure = draw_manhattan(points, name, significance.p, contents.cut)
    if significance.interval:
        figure.axes[0].axhspan(*-np.log10(significance.interval), color=HIT_COLOUR, alpha=0.12, linewidth=0)
    return figure


def _rarest(rarest: Rarest, name: str, one_in: int, counts_cases: bool) -> Figure:
    figure = rarest.plot(f"{rarest.name}: {printable(name, 30)}")
    notes = []
    if counts_cases:
        notes.append(
            "The statistic is how far the copies in cases are from their expectation, in residual SDs."
        )
    if one_in > 1:
        notes.append(f"These are a sample of 1 in {one_in} of the {rarest.name.lower()}.")
    if notes:
        add_note(figure, " ".join(notes), is_warning=False)
    return figure


def _png(figure: Figure) -> bytes:
    """Draw in 256 colours, which looks the same in a third of the bytes."""
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    with warnings.catch_warnings():
        # The plots' font lacks many scripts. The browser shows the same names in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(buffer, "png", dpi=(figure.dpi, figure.dpi))
    return buffer.getvalue()
