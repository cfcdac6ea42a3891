"""One variant against all traits."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rarescan.display.text import printable
from rarescan.errors import InputError
from rarescan.io.genotypes.region import canonical_contig
from rarescan.keywords import public
from rarescan.report.canvas import LOG_P_LABEL, compress, new_plot, save, scale_log_p
from rarescan.report.digest import survey
from rarescan.report.inputs import Plottable
from rarescan.report.manhattan import COLOURS, HIT_COLOUR
from rarescan.report.source import KINDS, TEXT_COLUMNS, Source, open_sources
from rarescan.report.threshold import GENOME_WIDE

_COLUMNS = KINDS["scan"].hit_columns.split()
_MOST_TICKS = 60
"""With more traits, only the strongest are named, beside their points."""
_MOST_LABELS = 12
_GREY = "#8a929b"

Found = Mapping[str, Any]


class Site(NamedTuple):
    chrom: str
    pos: int
    ref: str
    alt: str

    @classmethod
    def of(cls, row: Found) -> "Site":
        return cls(canonical_contig(str(row["chrom"])), int(row["pos"]), str(row["ref"]), str(row["alt"]))

    def __str__(self) -> str:
        return f"{printable(self.chrom, 30)}:{self.pos}:{printable(self.ref, 13)}:{printable(self.alt, 13)}"


class TraitRow(NamedTuple):
    trait: str
    row: Found | None
    """None if the trait's table does not have the variant."""
    max_p: float | None

    @property
    def neg_log10_p(self) -> float:
        return _number(self.row, "neg_log10_p")

    @property
    def is_cut(self) -> bool:
        return self.row is None and self.max_p is not None


@dataclass(frozen=True)
class AcrossTraits:
    """One variant's row for each trait."""

    name: str
    traits: list[TraitRow]


@public()
def phewas_plot(
    results: Plottable | Iterable[Plottable],
    path: str | os.PathLike[str] | None = None,
    *,
    variant: str | None = None,
    title: str = "",
    threshold: float = GENOME_WIDE,
    force: bool = False,
) -> Figure:
    """Plot one variant's -log10(p) for each trait, with the direction of its effect.

    A trait whose table was cut by `max_p`, and lacks the variant, gets a grey bar up to that cut.

    Parameters
    ----------
    results
        The result of `scan_variants`, the `out` of such a run, or several results or result files.
    path
        Where to save the figure, with a name that ends in `.png`, `.pdf` or `.svg`. None saves nothing.
    variant
        An ID, `CHROM:POS` or `CHROM:POS:REF:ALT`. By default, the variant with the smallest p-value of all.
    title
        The heading, in place of the variant's name.
    threshold
        The p-value that a line marks.
    force
        Replace an existing file.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is made without pyplot and so needs no closing.

    Examples
    --------
    >>> import rarescan
    >>> result = rarescan.scan_variants("cohort.vcf.gz", pheno="cohort.pheno.tsv", trait=["disease", "biomarker"])
    >>> figure = rarescan.phewas_plot(result, "strongest.png")
    """
    if not 0 < threshold <= 1:
        raise InputError(f"threshold must be a p-value above 0, not {threshold}")
    sources = open_sources(results)
    for source in sources:
        if source.command != "scan":
            raise InputError(f"{source.name} is a result of {source.command}; this plot takes those of scan")
    if variant is not None:
        across = find_variant(sources, variant)
    elif site := strongest_site(survey(source, threshold).top_hit for source in sources):
        across = at_site(sources, site)
    else:
        raise InputError("cannot plot the strongest hit: no row has a p-value")
    figure = draw_phewas(across, title or across.name, threshold)
    if path is not None:
        save(figure, path, force)
    return figure


def strongest_site(hits: Iterable[Found | None]) -> Site | None:
    strongest = max(filter(None, hits), key=lambda hit: hit["neg_log10_p"], default=None)
    return Site.of(strongest) if strongest else None


def trait_labels(sources: Sequence[Source]) -> list[str]:
    """Name results by their traits, or by their files where two share a trait."""
    uses = Counter(source.title for source in sources)
    return [source.title if uses[source.title] == 1 else printable(source.stem) for source in sources]


def find_variant(sources: Sequence[Source], name: str) -> AcrossTraits:
    """Find the one variant that an ID, CHROM:POS or CHROM:POS:REF:ALT means."""
    if not isinstance(name, str) or name in ("", "."):
        raise InputError(f"--variant must be an ID, CHROM:POS or CHROM:POS:REF:ALT, not {name!r}")
    positions = [int(part) for part in name.split(":")[1:] if part.isdecimal() and len(part) < 16]
    matches = [[row for row in _rows(source, positions, name) if _is_named(row, name)] for source in sources]
    sites = list(dict.fromkeys(Site.of(row) for rows in matches for row in rows))
    if len(sites) > 1:
        raise InputError(f"{printable(name)} could mean {sites[0]} or {sites[1]}; name one of them")
    if not sites:
        cause = ", and --max-p may have cut it from all" if any(each.max_p for each in sources) else ""
        raise InputError(
            f"no table has the variant {printable(name)}{cause}; give an ID, CHROM:POS or CHROM:POS:REF:ALT"
        )
    # Another run's genotypes may give it another ID.
    found = [rows or _rows_at(source, sites[0]) for source, rows in zip(sources, matches, strict=True)]
    return _across(sources, sites[0], found)


def at_site(sources: Sequence[Source], site: Site) -> AcrossTraits:
    return _across(sources, site, [_rows_at(source, site) for source in sources])


def _across(sources: Sequence[Source], site: Site, found: Sequence[Sequence[Found]]) -> AcrossTraits:
    """Of several rows for one site, the strongest is taken."""
    rows = [max(own, key=lambda row: row["neg_log10_p"] or 0, default=None) for own in found]
    known_as = next((row["id"] for row in rows if row and row.get("id") not in (None, "", ".")), None)
    cuts = [source.max_p for source in sources]
    traits = [TraitRow(*each) for each in zip(trait_labels(sources), rows, cuts, strict=True)]
    return AcrossTraits(f"{site} ({printable(known_as, 30)})" if known_as else str(site), traits)


def _rows_at(source: Source, site: Site) -> list[Found]:
    return [row for row in _rows(source, [site.pos]) if Site.of(row) == site]


def _rows(source: Source, positions: Sequence[int], known_as: str | None = None) -> list[Found]:
    """Return the rows that have one of the positions, on any contig, or the ID."""
    types = {
        name: pa.string() if name in TEXT_COLUMNS else pa.float64()
        for name in _COLUMNS
        if name in source.columns
    }
    rows = []
    for table in source.batches(types):
        pos = table["pos"].to_numpy()
        wanted = np.isin(pos, positions)
        if known_as and "id" in types:
            same_id = pc.equal(table["id"], printable(known_as, len(known_as)))
            wanted |= same_id.fill_null(False).to_numpy() & np.isfinite(pos)
        if wanted.any():
            rows += table.filter(wanted).to_pylist()
    for row in rows:
        if (row["neg_log10_p"] or 0) < 0 or row["neg_log10_p"] == math.inf:
            raise InputError(f"{source.name}, variant {Site.of(row)}: neg_log10_p is negative or infinite")
    return rows


def _is_named(row: Found, name: str) -> bool:
    site = Site.of(row)
    for rest in (f":{site.pos}", f":{site.pos}:{site.ref}:{site.alt}"):
        if name.endswith(rest) and canonical_contig(name.removesuffix(rest)) == site.chrom:
            return True
    return row.get("id") == name


def _number(row: Found | None, column: str) -> float:
    return math.nan if row is None or row.get(column) is None else float(row[column])


def draw_phewas(across: AcrossTraits, title: str, threshold: float) -> Figure:
    traits, line_height = across.traits, -math.log10(threshold)
    x, is_few = np.arange(len(traits)), len(traits) <= _MOST_TICKS
    y = np.array([trait.neg_log10_p for trait in traits])
    beta = np.array([_number(trait.row, "beta") for trait in traits])
    cut_at = np.array([-math.log10(trait.max_p or 1) if trait.is_cut else np.nan for trait in traits])
    tested, cut = ~np.isnan(y), ~np.isnan(cut_at)

    figure, axes = new_plot((11, 4.4), title)
    style: dict[str, Any] = {"linestyle": "", "markersize": 8 if is_few else 4.5, "clip_on": False}
    for chosen, marker, colour, label in (
        (tested & (beta > 0), "^", HIT_COLOUR, "ALT raises the trait or risk"),
        (tested & (beta < 0), "v", COLOURS[0], "ALT lowers it"),
        (tested & ~(abs(beta) > 0), "o", "0.3", "No direction"),
    ):
        if chosen.any():
            axes.plot(x[chosen], y[chosen], marker=marker, color=colour, label=label, **style)
    if cut.any():
        # The bars of many traits merge into one band, with a gap wherever a trait has a row.
        half = min(0.35, 0.006 * (len(traits) + 1)) if is_few else 0.5
        edges = np.column_stack([x - half, x + half]).ravel()
        tops = np.column_stack([np.nan_to_num(cut_at), np.zeros(len(x))]).ravel()[:-1]
        label = "Row cut by --max-p: within the bar, if tested"
        axes.stairs(tops, edges, fill=True, color="#d5dae0", label=label, zorder=1)
    if (absent := ~tested & ~cut).any():
        axes.plot(x[absent], np.zeros(absent.sum()), marker="x", color=_GREY, label="No p-value", **style)
    axes.axhline(line_height, color=HIT_COLOUR, linewidth=0.7, linestyle="--", label=f"p = {threshold:.3g}")

    top = 1.12 * np.nanmax([*y, *cut_at, line_height, 1])
    scale_log_p(axes, top, LOG_P_LABEL)
    label_traits(axes, [trait.trait for trait in traits], y)
    figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    return figure


def label_traits(axes: Axes, names: Sequence[str], heights: Sequence[float] | np.ndarray) -> None:
    """Name a few traits along the axis. Of many, name the highest points whose labels do not collide."""
    margin = max(0.6, 0.01 * len(names))
    axes.set_xlim(-margin, len(names) - 1 + margin)
    labels = [printable(name, 24) for name in names]
    if len(names) <= _MOST_TICKS:
        slant: dict[str, Any] = {}
        if len(labels) * max(map(len, labels)) > 130:
            slant = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(len(names)), labels, fontsize=8, parse_math=False, **slant)
        return
    axes.set_xticks([])
    axes.set_xlabel(f"{len(names):,} traits, in the order given")
    y = np.asarray(heights, float)
    shares = compress(y) / compress(axes.get_ylim()[1])
    taken: list[tuple[float, float, float]] = []
    for trait in np.argsort(-y, kind="stable")[: min(_MOST_LABELS, np.count_nonzero(~np.isnan(y)))].tolist():
        place, width = trait / len(names), 0.0065 * (len(labels[trait]) + 2)
        side = 1 if place + width < 1 else -1
        left, right = sorted((place, place + side * width))
        if any(left < end and start < right and abs(shares[trait] - at) < 0.04 for start, end, at in taken):
            continue
        taken.append((left, right, shares[trait]))
        axes.annotate(
            labels[trait],
            (trait, y[trait]),
            xytext=(4 * side, 2),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            fontsize=8,
            parse_math=False,
        )
