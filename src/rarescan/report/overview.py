"""The part of the page that compares traits: a row for each, and one variant against all of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rarescan.display.text import format_p, printable
from rarescan.report import accounting, tables
from rarescan.report.canvas import LOG_P_LABEL, new_plot, scale_log_p
from rarescan.report.digest import Survey, survey
from rarescan.report.distribution import FEWEST_TESTS
from rarescan.report.manhattan import COLOURS, HIT_COLOUR
from rarescan.report.phewas import (
    AcrossTraits,
    Site,
    at_site,
    draw_phewas,
    find_variant,
    label_traits,
    strongest_site,
    trait_labels,
)
from rarescan.report.section import Plot, picture
from rarescan.report.source import KINDS, TEXT_COLUMNS, Source
from rarescan.report.tables import MISSING, Cell, Row, Table
from rarescan.report.threshold import GENOME_WIDE, choose_threshold
from rarescan.run.fingerprint import file_digest
from rarescan.scan.variants.options import AUTO_MAC

_LAMBDA = "\N{GREEK SMALL LETTER LAMDA}"
_MOST_CAUTIONS = 10


class TraitLine(NamedTuple):
    source: Source
    label: str
    threshold: float
    survey: Survey
    cautions: list[str]

    @property
    def strongest(self) -> float:
        return self.survey.top_hit["neg_log10_p"] if self.survey.top_hit else math.nan


@dataclass(frozen=True)
class Overview:
    title: str
    cautions: list[str]
    figures: dict[str, str]
    plot: Plot
    table: Table
    notes: list[str]


@dataclass(frozen=True)
class VariantSection:
    name: str
    is_strongest: bool
    plot: Plot
    table: Table
    cut: int
    """The number of traits whose table was cut and lacks the variant."""
    untested: int
    bonferroni: float


def read_lines(sources: Sequence[Source], threshold: float | None) -> list[TraitLine]:
    """Read each table in turn, and keep a few numbers of it."""
    lines = []
    for source, label in zip(sources, trait_labels(sources), strict=True):
        significance = choose_threshold(source, threshold).p
        found = survey(source, significance)
        checksum = file_digest(source.path) if source.path else None
        cautions = accounting.cautions(source, found, checksum, significance)
        lines.append(TraitLine(source, label, significance, found, cautions))
    return lines


def by_strength(lines: Sequence[TraitLine]) -> list[TraitLine]:
    return sorted(lines, key=lambda line: math.inf if math.isnan(line.strongest) else -line.strongest)


def build_overview(lines: Sequence[TraitLine], anchors: Mapping[Source, str]) -> Overview:
    """Compare the results of one command. `anchors` has the ID of the section of each that gets one."""
    command, unlisted = lines[0].source.command, [line for line in lines if line.source not in anchors]
    cautions = [f"{line.label}: {caution}" for line in unlisted for caution in line.cautions]
    if len(cautions) > _MOST_CAUTIONS:
        cautions[_MOST_CAUTIONS:] = [f"The log has {len(cautions) - _MOST_CAUTIONS:,} more such warnings."]

    figures = {
        "traits": f"{len(lines):,}",
        "with a hit": f"{sum(line.survey.passing > 0 for line in lines):,}",
    }
    if inflations := [line.survey.inflation for line in lines if not math.isnan(line.survey.inflation)]:
        figures[f"median {_LAMBDA}"] = f"{np.median(inflations):.3f}"
    if variances := [each for line in lines if (each := line.source.variance)]:
        figures["with unequal variances"] = f"{sum(each.get('unequal') is True for each in variances):,}"
    plot = picture(_draw(lines), f"overview.{command}.png", "Each trait's smallest p-value and inflation")
    title = f"Overview of {len(lines):,} traits"
    if command != "scan":
        title += f": {KINDS[command].title.lower()}"
    return Overview(title, cautions, figures, plot, _table(lines, anchors), _notes(lines, len(unlisted)))


def _notes(lines: Sequence[TraitLine], unlisted: int) -> list[str]:
    thresholds = {line.threshold for line in lines}
    level = (
        f"p < {lines[0].threshold:.3g}"
        if len(thresholds) == 1
        else "a p-value under the trait's own threshold"
    )
    notes = [f"A hit is a row with {level}, which does not allow for the number of traits."]
    if lines[0].source.command != "genes":
        notes.append(
            f"{_LAMBDA} is over the variants common enough for it to mean something, "
            f"and is left out if they are under {FEWEST_TESTS:,}."
        )
    if any(line.source.max_p for line in lines):
        notes.append(f"Under --max-p, the tests and {_LAMBDA} include the variants that have no row.")
    if any(line.survey.cut and line.survey.cut.is_sampled for line in lines):
        notes.append(
            f"Where only a sample of the rare ones was tested, {_LAMBDA} starts at a MAC of {AUTO_MAC} or more."
        )
    if unlisted:
        notes.append(
            f"To keep the page small, only the {len(lines) - unlisted:,} traits with the smallest p-values have a "
            f"section below. For the other {unlisted:,}, raise --sections or report their files alone."
        )
    return notes


def _table(lines: Sequence[TraitLine], anchors: Mapping[Source, str]) -> Table:
    ordered = by_strength(lines)
    cells = [_cells(line, anchors.get(line.source, "")) for line in ordered]
    headings = [name for name in cells[0] if any(row[name].text != MISSING for row in cells)]
    rows = [
        Row([row[name] for name in headings], "hit" if line.survey.passing else "")
        for line, row in zip(ordered, cells, strict=True)
    ]
    texts = ("trait", "top hit", "variances", "model")
    return Table("", [(name, name not in texts) for name in headings], rows, sortable=True)


def _cells(line: TraitLine, anchor: str) -> dict[str, Cell]:
    source, found, samples = line.source, line.survey, line.source.counts("samples")
    hits, top_hit, p = _count(found.passing), Cell(MISSING), Cell(MISSING)
    if found.cut and found.cut.max_p < line.threshold:
        hits = Cell(f"\N{GREATER-THAN OR EQUAL TO} {found.passing:,}", found.passing)
    if hit := found.top_hit:
        top_hit = Cell(printable(hit["gene"], 30) if "gene" in hit else str(Site.of(hit)))
        p = Cell(format_p(line.strongest), -round(line.strongest, 6))
    elif found.cut and found.tested:
        p = Cell(f"> {found.cut.max_p:g}", 0)
    inflation = round(found.inflation, 3)
    return {
        "trait": Cell(line.label, anchor=anchor),
        "samples": _count(samples.get("analysed")),
        "cases": _count(samples.get("cases")),
        "tests": _count(None if found.cut and not found.cut.unwritten else found.tested),
        _LAMBDA: Cell(MISSING) if math.isnan(inflation) else Cell(f"{inflation:.3f}", inflation),
        "hits": hits,
        "top hit": top_hit,
        "p": p,
        "variances": Cell(printable(accounting.variance_finding(source), 70) or MISSING),
        "model": Cell(MISSING if source.genetic_model == "additive" else source.genetic_model),
    }


def _count(count: int | None) -> Cell:
    return Cell(MISSING) if count is None else Cell(f"{count:,}", count)


def _draw(lines: Sequence[TraitLine]) -> Figure:
    x, y = np.arange(len(lines)), np.array([line.strongest for line in lines])
    inflations = np.array([line.survey.inflation for line in lines])
    has_hit, size = np.array([line.survey.passing > 0 for line in lines]), 11 if len(lines) <= 100 else 5
    has_inflation = not np.isnan(inflations).all()
    figure, axes = new_plot((11, 4.8 if has_inflation else 3.6), "")
    if has_inflation:
        grid = figure.add_gridspec(2, height_ratios=(1, 2.2))
        axes.set_subplotspec(grid[1])
        upper = figure.add_subplot(grid[0], sharex=axes)
        upper.spines[["top", "right"]].set_visible(False)
        upper.plot(x, inflations, ".", color=COLOURS[0], markersize=size)
        upper.axhline(1, color="0.3", linewidth=0.7, zorder=1)
        upper.set_ylim(min(0.9, np.nanmin(inflations) - 0.03), max(1.1, np.nanmax(inflations) + 0.03))
        upper.set_ylabel(_LAMBDA)
        upper.tick_params(labelbottom=False)

    axes.plot(x[~has_hit], y[~has_hit], ".", color=COLOURS[0], markersize=size)
    axes.plot(x[has_hit], y[has_hit], ".", color=HIT_COLOUR, markersize=size + 2)
    cut_at = np.array(
        [-math.log10(line.source.max_p or 1) if math.isnan(line.strongest) else 0 for line in lines]
    )
    if (empty := cut_at > 0).any():
        label = "No p-value reaches --max-p"
        axes.plot(x[empty], cut_at[empty], "1", color="0.5", markersize=size, label=label)
        axes.legend(loc="lower right", frameon=False, fontsize=9)
    heights = -np.log10([line.threshold for line in lines])
    axes.stairs(
        heights, np.append(x, len(x)) - 0.5, baseline=None, color=HIT_COLOUR, linewidth=0.7, linestyle="--"
    )
    scale_log_p(axes, 1.12 * np.nanmax([*y, *heights, *cut_at, 1]), f"Largest {LOG_P_LABEL}")
    label_traits(axes, [line.label for line in lines], y)
    return figure


def build_variant_section(
    scans: Sequence[Source], lines: Sequence[TraitLine], variant: str | None, threshold: float | None
) -> VariantSection | None:
    """Show the named variant, or else the strongest hit of `lines`, if there is one."""
    if variant is not None:
        across = find_variant(scans, variant)
    elif site := strongest_site(line.survey.top_hit for line in lines):
        across = at_site(scans, site)
    else:
        return None
    threshold = threshold or GENOME_WIDE
    figure = draw_phewas(across, across.name, threshold)
    cut = sum(trait.is_cut for trait in across.traits)
    return VariantSection(
        name=across.name,
        is_strongest=variant is None,
        plot=picture(figure, "variant.png", f"{across.name} against each trait"),
        table=_variant_table(across, threshold),
        cut=cut,
        untested=sum(math.isnan(trait.neg_log10_p) for trait in across.traits) - cut,
        bonferroni=0.05 / len(scans),
    )


def _variant_table(across: AcrossTraits, threshold: float) -> Table:
    frame = pd.DataFrame([{"trait": trait.trait, **trait.row} for trait in across.traits if trait.row])
    frame = frame.drop(columns=["chrom", "pos", "id", "ref", "alt"], errors="ignore")
    frame = frame.astype({name: float for name in frame if name not in TEXT_COLUMNS})
    return tables.hits_table(frame.sort_values("neg_log10_p", ascending=False, kind="stable"), threshold)
