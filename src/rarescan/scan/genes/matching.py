"""Find the groups' variants in the genotypes, in one pass over the variants' names."""

import functools
import logging
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rarescan.array_types import Flags, Ints
from rarescan.errors import InputError
from rarescan.io.genotypes.block import Sites
from rarescan.io.genotypes.region import canonical_contig
from rarescan.io.genotypes.source import Chunk, GenotypeSource
from rarescan.io.groups.lines import parse_site
from rarescan.io.groups.reader import Groups
from rarescan.io.tables.names import examples
from rarescan.threads import map_in_order

logger = logging.getLogger("rarescan")

_WAYS = ("alleles", "id", "swapped_alleles", "position")
"""A name is matched in the first of these ways that finds anything."""
_LOGGED_GENES = 200


@dataclass(frozen=True)
class Matches:
    """Runs of consecutive variants, numbered through all the genotypes, and the entry that each fits."""

    entry: Ints
    start: Ints
    stop: Ints
    chunk_bounds: Ints
    """Chunk `c` of the genotypes holds variants `chunk_bounds[c]:chunk_bounds[c + 1]`."""
    record: dict[str, Any]


class _Names(NamedTuple):
    contigs: list[str]
    positions: list[str]
    ids: list[str]
    refs: list[str]
    alts: list[str]


def expand(starts: Ints, stops: Ints) -> Ints:
    """Return the ranges end to end."""
    sizes = stops - starts
    return np.repeat(stops - np.cumsum(sizes), sizes) + np.arange(sizes.sum())


def match_groups(groups: Groups, genotypes: GenotypeSource, threads: int) -> Matches:
    """Log the match rate and the genes with no variant. Raise `InputError` if that is all of them."""
    finder = _RegionFinder(groups) if groups.contigs else _NameFinder(groups)

    def search(chunk: Chunk) -> tuple[int, set[str], list[str], Ints]:
        names = _split(list(genotypes.sites(chunk)))
        first_names = [
            f"{c}:{p}:{r}:{a} ({i})" for c, p, i, r, a in zip(*(each[:2] for each in names), strict=True)
        ]
        return len(names.ids), set(names.contigs), first_names, finder.find(names)

    bounds, contigs, first, found = [0], set[str](), list[str](), [np.empty((0, 3), np.int64)]
    with closing(map_in_order(search, genotypes.chunks(), threads)) as results:
        for size, own_contigs, first_names, hits in results:
            hits[:, finder.variant_columns] += bounds[-1]  # A chunk numbers its variants from 0.
            found.append(hits)
            bounds.append(bounds[-1] + size)
            contigs, first = contigs | own_contigs, first or first_names
    entry, start, stop, ways = finder.resolve(np.concatenate(found))

    matched = np.bincount(entry, minlength=len(groups.gene)) > 0
    what = "regions" if groups.contigs else "listed variants"
    if not matched.any():
        raise InputError(
            f"none of the {len(matched):,} {what} of {groups.source}, read as {groups.format}, matches a variant "
            f"of {genotypes.short_name}: it has {_examples(groups, np.flatnonzero(~matched))}, and the "
            f"genotypes have {examples(first)}"
        )
    left_out = _left_out(groups, matched, contigs)
    _log_rate(groups, what, matched, ways, left_out)
    record = {
        "format": groups.format,
        "genes": len(groups.genes),
        "entries": len(matched),
        "matched": int(matched.sum()),
        "matched_by": ways,
        "left_out": left_out,
    }
    return Matches(entry, start, stop, np.array(bounds), record)


def _split(runs: list[Sites]) -> _Names:
    cells: list[str] = []
    for sites in runs:
        text = np.insert(sites.text[: sites.offsets[-1]], sites.offsets[1:], ord("\t"))[sites.offsets[0] :]
        cells += text.tobytes().decode().split("\t")[:-1]
    contigs = list(map(functools.cache(canonical_contig), cells[0::5]))
    return _Names(contigs, cells[1::5], cells[2::5], cells[3::5], cells[4::5])


class _NameFinder:
    """Names are compared by their 64-bit hashes, which for millions of variants take a tenth of the memory."""

    variant_columns = slice(2, 3)

    def __init__(self, groups: Groups) -> None:
        count, kinds = len(groups.variants), set()

        def site_hash(name: str) -> int:
            kinds.add(len(site := parse_site(name) or ()))
            return hash(":".join(map(str, site))) if site else 0

        self._ids = np.fromiter(map(hash, groups.variants), np.int64, count)
        self._sites = np.fromiter(map(site_hash, groups.variants), np.int64, count)
        self._known = np.sort(np.concatenate([self._ids, self._sites]))
        self._alleles, self._positions = 4 in kinds, 2 in kinds

    def find(self, names: _Names) -> Ints:
        """Return rows of hash, way and variant."""
        everyone = np.arange(len(names.ids))
        keys = {"id": (names.ids, everyone)}
        if ";" in "".join(names.ids):
            parts = [[whole, *whole.split(";")] for whole in names.ids]
            keys["id"] = [part for own in parts for part in own], np.repeat(everyone, list(map(len, parts)))
        places = list(map(":".join, zip(names.contigs, names.positions, strict=True)))
        if self._positions:
            keys["position"] = places, everyone
        if self._alleles:
            sites = list(zip(places, map(str.upper, names.refs), map(str.upper, names.alts), strict=True))
            keys["alleles"] = list(map(":".join, sites)), everyone
            # With its alleles swapped, an insertion would be a deletion.
            swapped = [f"{place}:{alt}:{ref}" if len(ref) == len(alt) else "." for place, ref, alt in sites]
            keys["swapped_alleles"] = swapped, everyone
        hits = []
        for way, (texts, rows) in keys.items():
            hashes = np.fromiter(map(hash, texts), np.int64, len(texts))
            known = self._known.take(np.searchsorted(self._known, hashes), mode="clip") == hashes
            known &= hashes != hash(".")
            hits.append(np.column_stack([hashes[known], np.full(known.sum(), _WAYS.index(way)), rows[known]]))
        return np.concatenate(hits)

    def resolve(self, hits: Ints) -> tuple[Ints, Ints, Ints, dict[str, int]]:
        waiting, entries, variants, ways = np.arange(len(self._ids)), [], [], {}
        for code, way in enumerate(_WAYS):
            own = hits[hits[:, 1] == code]
            own, wanted = own[np.argsort(own[:, 0])], (self._ids if way == "id" else self._sites)[waiting]
            starts, stops = np.searchsorted(own[:, 0], wanted), np.searchsorted(own[:, 0], wanted, "right")
            entries.append(np.repeat(waiting, stops - starts))
            variants.append(own[expand(starts, stops), 2])
            ways[way], waiting = int((stops > starts).sum()), waiting[stops == starts]
        start = np.concatenate(variants)
        return np.concatenate(entries), start, start + 1, {way: count for way, count in ways.items() if count}


class _RegionFinder:
    """A variant belongs to a region by its POS alone."""

    variant_columns = slice(1, 3)

    def __init__(self, groups: Groups) -> None:
        entries = defaultdict(list)
        for entry, contig in enumerate(groups.contigs):
            entries[contig].append(entry)
        spans = np.array(groups.spans)
        self._regions = {contig: (np.array(own), *spans[own].T) for contig, own in entries.items()}

    def find(self, names: _Names) -> Ints:
        """Return rows of entry, first variant and past-the-end variant."""
        positions, contigs = np.array(list(map(int, names.positions)), np.int64), np.array(names.contigs)
        hits = [np.empty((0, 3), np.int64)]
        for contig in self._regions.keys() & set(names.contigs):
            entries, firsts, lasts = self._regions[contig]
            rows = np.flatnonzero(contigs == contig)
            rows = rows[np.argsort(positions[rows], kind="stable")]
            starts, stops = (
                np.searchsorted(positions[rows], firsts),
                np.searchsorted(positions[rows], lasts, "right"),
            )
            entries, starts, stops = (each[stops > starts] for each in (entries, starts, stops))
            if (np.diff(rows) == 1).all():
                hits.append(np.column_stack([entries, rows[0] + starts, rows[0] + stops]))
            else:
                variants = rows[expand(starts, stops)]
                hits.append(np.column_stack([np.repeat(entries, stops - starts), variants, variants + 1]))
        return np.concatenate(hits)

    def resolve(self, hits: Ints) -> tuple[Ints, Ints, Ints, dict[str, int]]:
        return hits[:, 0], hits[:, 1], hits[:, 2], {}


def _examples(groups: Groups, entries: Ints) -> str:
    if groups.contigs:
        return examples(
            ["{}:{}-{}".format(groups.contigs[each], *groups.spans[each]) for each in entries[:4]]
        )
    return examples([groups.variants[each] for each in entries[:4]])


def _left_out(groups: Groups, matched: Flags, contigs: set[str]) -> dict[str, str]:
    """Return the reason for each gene with no variant in the genotypes."""
    gene = np.array(groups.gene)
    found, sizes = np.bincount(gene, matched), np.bincount(gene)
    first_entry, reasons = np.unique(gene, return_index=True)[1], {}
    for name, index in sorted(groups.genes.items()):
        if found[index]:
            continue
        entry = first_entry[index]
        site = (groups.contigs[entry],) if groups.contigs else parse_site(groups.variants[entry])
        if site and site[0] not in contigs:
            reasons[name] = f"no variant of chromosome {site[0]} was read"
        elif groups.contigs:
            reasons[name] = "no variant that was read lies in it"
        else:
            reasons[name] = f"no match for any of its variants ({sizes[index]:,} listed)"
    return reasons


def _log_rate(
    groups: Groups, what: str, matched: Flags, ways: dict[str, int], left_out: dict[str, str]
) -> None:
    how = ", ".join(f"{count:,} by {way.replace('_', ' ')}" for way, count in ways.items())
    logger.log(
        logging.INFO if matched.mean() >= 0.5 or groups.contigs else logging.WARNING,
        "%s (%s): matched %s of %s %s (%.1f%%%s), in %s of %s genes%s",
        groups.source,
        groups.format,
        f"{matched.sum():,}",
        f"{len(matched):,}",
        what,
        np.floor(1000 * matched.mean()) / 10,
        f"; {how}" if how else "",
        f"{len(groups.genes) - len(left_out):,}",
        f"{len(groups.genes):,}",
        "" if matched.all() else f"; not matched: {_examples(groups, np.flatnonzero(~matched))}",
    )
    for name, reason in list(left_out.items())[:_LOGGED_GENES]:
        logger.info("gene %s is left out: %s", name, reason)
    if len(left_out) > _LOGGED_GENES:
        logger.info(
            "%s more genes are left out; the JSON record has each reason",
            f"{len(left_out) - _LOGGED_GENES:,}",
        )
