"""Everything that the page shows of one result file."""

import io
import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from rarescan.report import accounting, tables
from rarescan.report.digest import Digest, digest
from rarescan.report.manhattan import HIT_COLOUR, manhattan_plot
from rarescan.report.qq import MAC_BANDS, draw_qq
from rarescan.report.rarest import Rarest, read_rarest
from rarescan.report.source import Source
from rarescan.report.tables import Table, plain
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
    figures: dict[str, str]
    """The numbers at the top, by their labels."""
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
    singletons_each: float | None
    inflation: Table
    reliable_mac: int
    accounting: list[Table]
    cohorts: Table | None
    provenance: Table

    @property
    def plots(self) -> list[Plot]:
        return [*filter(None, [self.manhattan]), *self.qq, *self.rarest]


def build_section(source: Source, stem: str, *, threshold: float | None, top: int) -> Section:
    """Read a result file. The names of its plots start with `stem`."""
    line, rarest = choose_threshold(source, threshold), read_rarest(source)
    seen, checksum = digest(source, line.p, top), file_digest(source.path)
    name = _name(source)

    def picture(figure: Figure, kind: str, description: str) -> Plot:
        file_name = f"{stem}.{re.sub(r'[^a-z]+', '-', kind.lower())}.png"
        return Plot(file_name, f"{description} of {name}", _png(figure))

    manhattan = picture(_manhattan(seen, line, name), "manhattan", "Manhattan plot") if seen.tested else None
    low = sum(len(bands.get(MAC_BANDS[0], ())) for bands in seen.tests.values())
    apart = 0 < low == sum(map(len, rarest))
    qq = []
    for test, bands in seen.tests.items():
        if drawn := {band: bands[band] for band in MAC_BANDS[apart:] if band in bands}:
            figure = draw_qq(drawn, f"{test}: {plain(name, 30)}")
            qq.append(picture(figure, f"qq {test}", f"{test}: QQ plot"))
    samples = source.counts("samples").get("analysed")
    singletons = sum(len(each) for each in rarest if each.mac == 1)
    return Section(
        command=source.command,
        title=name,
        subtitle=f"{source.kind.title}, {plain(source.path.name, 200)}",
        cautions=accounting.cautions(source, seen, checksum),
        figures=_figures(source, seen, line),
        threshold=line,
        manhattan=manhattan,
        points=_describe_points(source),
        hits=tables.hits_table(seen.hits, line.p),
        qq=qq,
        has_rarest=low > 0,
        rarest_apart=apart,
        rarest=[picture(_rarest(each, name), f"qq {each.name}", f"{each.name}: QQ plot") for each in rarest],
        excess=tables.excess_table(rarest),
        singletons_each=singletons / samples if singletons and samples else None,
        inflation=tables.inflation_table(seen),
        reliable_mac=source.reliable_mac,
        accounting=accounting.accounting_tables(source, seen),
        cohorts=accounting.cohorts_table(source),
        provenance=accounting.provenance_table(source, checksum),
    )


def _name(source: Source) -> str:
    name = plain(source.section("trait").get("name", source.stem))
    exposure = source.section("options").get("exposure")
    return f"{name}, by {plain(exposure, 30)}" if exposure else name


def _describe_points(source: Source) -> str:
    if source.command == "meta" and (estimator := source.record.get("headline")):
        return f"The p-values are those of the pooled interaction, by {plain(estimator).upper()}."
    said = {"gxe": "The p-values are the interaction's.", "genes": "Each mask and test of a gene is a point."}
    return said.get(source.command, "")


def _figures(source: Source, seen: Digest, line: Threshold) -> dict[str, str]:
    samples = source.counts("samples")
    counts = {"samples": samples.get("analysed"), "cases": samples.get("cases")}
    if isinstance(cohorts := source.record.get("cohorts"), list):
        counts["cohorts"] = len(cohorts)
    counts["tests of genes" if source.command == "genes" else "variants tested"] = seen.tested
    counts[f"with p < {line.p:.3g}"] = seen.passing
    figures = {label: f"{count:,}" for label, count in counts.items() if count is not None}
    tests = seen.tests.get(source.kind.tests["neg_log10_p"], {}).get(seen.reliable)
    if tests and not tables.doubt_about(tests, seen.reliable, seen.reliable):
        figures[f"\N{GREEK SMALL LETTER LAMDA} at {seen.reliable.name}"] = f"{tests.inflation():.3f}"
    return figures


def _manhattan(seen: Digest, line: Threshold, name: str) -> Figure:
    labels = {contig: plain(contig, 30) for contig in seen.points["chrom"].cat.categories}
    points = seen.points.assign(chrom=seen.points["chrom"].map(labels))
    if "gene" in seen.hits:
        # Only the top point is named.
        points["gene"] = plain(seen.hits["gene"].iloc[0], 30)
    figure = manhattan_plot(points, title=name, threshold=line.p)
    if line.interval:
        figure.axes[0].axhspan(*-np.log10(line.interval), color=HIT_COLOUR, alpha=0.12, linewidth=0)
    return figure


def _rarest(rarest: Rarest, name: str) -> Figure:
    return rarest.plot(f"{rarest.name}: {plain(name, 30)}")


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
