"""Other tools' group files, and telling them apart."""

import re
from collections import Counter, defaultdict

from rarescan.errors import InputError
from rarescan.io.groups.lines import Groups, Lines, is_number, is_position, parse_site
from rarescan.io.groups.table import column_roles, delimiter_of, header_roles, split_cells

_SAIGE_KINDS = ("var", "anno", "weight")
_CONTIG = re.compile(r"chr(\d\S*|Un\S*|EBV|[XYM]_\S+|[IVX]+)|(chr)?(\d{1,2}|X|Y|XY|MT?)", re.IGNORECASE)
"""Not any word after `chr`: CHRNA4 and CHRD are genes."""
_BED_PREAMBLE = ("track ", "track\t", "browser ")
_GENE_ID, _GENE_NAME = (re.compile(rf'\b{key}[ =]"?([^";]+)') for key in ("gene_id", "gene_name"))


def guess_format(name: str, head: list[tuple[int, str]]) -> str:
    """Judge by the first lines, and by the file's name only where they could be BED."""
    lines = [line for _, line in head if not line.startswith(("#", *_BED_PREAMBLE))]
    if not lines:
        raise InputError(f"{name} lists no genes")
    rows = [line.split() for line in lines]
    first, tabbed = rows[0], lines[0].split("\t")
    if (
        len(tabbed) >= 9
        and is_position(tabbed[3])
        and is_position(tabbed[4])
        and _GENE_ID.search(lines[-1] + lines[0])
    ):
        return "gtf"
    if all(len(row) > 1 and row[1] in _SAIGE_KINDS for row in rows) and len(rows) > 1:
        return "saige"
    if _has_span(rows[-1], 1) and (
        _CONTIG.fullmatch(rows[-1][0]) or name.removesuffix(".gz").endswith(".bed")
    ):
        return "bed"
    opening = [line for _, line in head[: len(head) - len(lines) + 1]]
    if any(header_roles(split_cells(line, delimiter_of(line))) for line in opening):
        return "table"
    if len(first) > 2 and first[1] == "var":
        return "saige"
    if len(first) > 4 and _has_span(first, 2):
        return "epacts"
    if len(first) == 4 and is_position(first[2]) and _CONTIG.fullmatch(first[1]):
        return "set-list"
    if any(len(row) > 2 and parse_site(row[1]) and parse_site(row[2].partition(";")[0]) for row in rows):
        return "epacts"
    # REGENIE puts the variant first. Genes repeat, and variants hardly do.
    if len(first) > 2 and all(len(row) > 2 for row in rows):
        distinct = [len({row[column] for row in rows}) for column in (0, 1)]
        if distinct[0] > distinct[1] and not _CONTIG.fullmatch(first[1]):
            return "annotations"
    return "table"


def _has_span(cells: list[str], at: int) -> bool:
    return len(cells) > at + 1 and is_position(cells[at]) and is_position(cells[at + 1])


def read_set_list(groups: Groups, lines: Lines) -> None:
    for number, line in lines:
        cells = line.split()
        if len(cells) != 4:
            groups.fail(number, f"{len(cells)} columns, where gene, chromosome, position and variants are 4")
        for variant in filter(None, cells[3].split(",")):
            groups.add(cells[0], variant)


def read_annotations(groups: Groups, lines: Lines) -> None:
    """Read variant, gene, perhaps a domain, annotation, and perhaps a weight. Domains are pooled."""
    width = weighted = None
    for number, line in lines:
        cells = line.split()
        if width is None:
            width, weighted = len(cells), len(cells) > 3 and is_number(cells[-1])
            n_labels = width - 1 if weighted else width
            if not 3 <= n_labels <= 4 or (weighted and width > 4 and is_number(cells[-2])):
                groups.fail(number, "expected variant, gene, annotation, and at most one weight")
        if len(cells) != width:
            groups.fail(number, f"{len(cells)} columns, where the first line has {width}")
        weight = groups.weight(number, cells.pop()) if weighted else None
        groups.add(cells[1], cells[0], cells[-1], weight)


def read_saige(groups: Groups, lines: Lines) -> None:
    """A gene's `var`, `anno` and `weight` lines may come in any order, and apart."""
    genes: dict[str, dict[str, tuple[int, str]]] = defaultdict(dict)
    for number, line in lines:
        gene, kind, rest = [*line.split(maxsplit=2), "", ""][:3]
        if kind not in _SAIGE_KINDS:
            groups.fail(number, f"the second column is {kind!r}, not var, anno or weight")
        if kind in genes[gene]:
            groups.fail(number, f"gene {gene} has a second {kind} line")
        genes[gene][kind] = number, rest
    for gene, own in genes.items():
        cells = {kind: rest.split() for kind, (_, rest) in own.items()}
        for kind, (number, _) in own.items():
            if not cells.get("var"):
                groups.fail(number, f"gene {gene} has no variants on a var line")
            if len(cells[kind]) != len(cells["var"]):
                groups.fail(
                    number, f"gene {gene} has {len(cells['var'])} variants and {len(cells[kind])} of {kind}"
                )
        for index, variant in enumerate(cells["var"]):
            weight = groups.weight(own["weight"][0], cells["weight"][index]) if "weight" in own else None
            groups.add(gene, variant, cells["anno"][index] if "anno" in own else "", weight)


def read_epacts(groups: Groups, lines: Lines) -> None:
    """Read a gene, perhaps its chromosome, start and end, and its variants, each perhaps with `;weight`."""
    for number, line in lines:
        cells = line.split()
        variants = cells[4:] if _has_span(cells, 2) else cells[1:]
        if not variants:
            groups.fail(number, f"gene {cells[0]} has no variants")
        for cell in variants:
            variant, _, weight = cell.partition(";")
            groups.add(cells[0], variant, "", groups.weight(number, weight) if weight else None)


def read_bed(groups: Groups, lines: Lines) -> None:
    """A region starts after its first number and ends on its second. Regions of one name make one gene."""
    name_column = 3
    for number, line in lines:
        cells = split_cells(line, "\t" if "\t" in line else None)
        if not groups.gene and len(cells) > 2 and cells[0] != "#" and "start" in cells[1].lower():
            name_column = column_roles(cells).get("gene", name_column)
            continue
        if line.startswith((*_BED_PREAMBLE, "#")):
            continue
        if len(cells) < 3:
            groups.fail(number, f"{len(cells)} columns, where chromosome, start and end are 3")
        first, last = groups.position(number, cells[1]) + 1, groups.position(number, cells[2])
        if last < first - 1:
            groups.fail(number, "the region ends before it starts")
        name = cells[name_column] if len(cells) > name_column else ""
        if name in ("+", "-"):
            groups.fail(
                number, f"the gene's name is the strand {name!r}; add a header that names the gene column"
            )
        groups.add_region(f"{cells[0]}:{first}-{last}" if name in ("", ".") else name, cells[0], first, last)


def read_gtf(groups: Groups, lines: Lines) -> None:
    """Each feature type, such as exon or CDS, is an annotation."""
    regions: dict[tuple[str, str, str], set[tuple[int, int]]] = defaultdict(set)
    names: dict[str, str] = {}
    for number, line in lines:
        cells = line.split("\t", 8)
        if len(cells) < 9 or not (gene := _GENE_ID.search(cells[8])):
            groups.fail(number, "expected nine columns with tabs between them, and a gene_id in the last")
        first, last = groups.position(number, cells[3]), groups.position(number, cells[4])
        if last < first:
            groups.fail(number, "the feature ends before it starts")
        regions[gene[1], cells[0], cells[2]].add((first, last))
        if gene[1] not in names and (name := _GENE_NAME.search(cells[8])):
            names[gene[1]] = name[1]
    # Hundreds of genes all over the genome are called Y_RNA.
    uses = Counter(names.values())
    for (gene_id, contig, feature), spans in regions.items():
        label = names.get(gene_id, gene_id)
        for first, last in _merged(spans):
            groups.add_region(
                f"{label}_{gene_id}" if uses[label] > 1 else label, contig, first, last, feature
            )


def _merged(spans: set[tuple[int, int]]) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for first, last in sorted(spans):
        if merged and first <= merged[-1][1] + 1:
            merged[-1] = merged[-1][0], max(last, merged[-1][1])
        else:
            merged.append((first, last))
    return merged
