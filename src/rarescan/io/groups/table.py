"""Groups as a table with a row a variant: gene, variant, and perhaps an annotation and a weight."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain

from rarescan.errors import InputError
from rarescan.io.groups.lines import Groups, Lines, is_number, is_position
from rarescan.io.tables.names import examples, name_key
from rarescan.io.tables.reader import TableSource, read_table

_SPELLINGS = {
    "gene": "gene genes genename geneid genesymbol symbol group groupid groupname set setid setname",
    "variant": "variant variants variantid varid var id snp snpid rsid marker markerid",
    "chrom": "chrom chr chromosome contig",
    "pos": "pos position bp",
    "ref": "ref refallele reference referenceallele otherallele a2 allele2",
    "alt": "alt altallele alternate alternateallele effectallele a1 allele1",
    "annotation": "annotation anno annot consequence category",
    "weight": "weight weights",
}
_ROLES = {name: role for role, names in _SPELLINGS.items() for name in names.split()}
_VAGUE = frozenset({"group", "groupid", "groupname", "set", "setid", "setname", "id", "category", "a1", "a2"})
"""These give way to any other spelling of their role."""
_EITHER_ALLELE = ("effectallele", "a1", "allele1")
"""Columns with these names may hold REF, and an indel with its alleles swapped would not match.

So a column of variants is used instead, if the table has one.
"""
_SITE = ("chrom", "pos", "ref", "alt")

Row = tuple[int, list[str]]


def split_cells(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter or " "))]
    return [cell.strip() for cell in line.split(delimiter)] if delimiter else line.split()


def delimiter_of(line: str) -> str | None:
    if "\t" in line:
        return "\t"
    return next((mark for mark in ",;" if mark in line.split()[0]), None)


def column_roles(cells: list[str]) -> dict[str, int]:
    roles: dict[str, int] = {}
    for column, name in sorted(enumerate(map(name_key, cells)), key=lambda each: each[1] in _VAGUE):
        roles.setdefault(_ROLES.get(name, ""), column)
    if "variant" in roles and "alt" in roles and name_key(cells[roles["alt"]]) in _EITHER_ALLELE:
        del roles["alt"]
    return roles


def header_roles(cells: list[str]) -> dict[str, int] | None:
    """Return the column of each role, if the cells are a header that names the genes and the variants."""
    roles = column_roles(cells)
    return roles if "gene" in roles and ("variant" in roles or roles.keys() >= {"chrom", "pos"}) else None


def read_group_table(groups: Groups, lines: Lines) -> None:
    rows = _rows(lines)
    if first := next(rows, None):
        roles = header_roles(first[1])
        _add_rows(
            groups,
            roles or _roles_by_place(groups, first),
            len(first[1]),
            chain([] if roles else [first], rows),
        )


def read_typed_table(source: TableSource) -> Groups:
    """Read a DataFrame, a Parquet file or a workbook, which must name its columns."""
    table = read_table(source, frame_name="the groups DataFrame")
    groups, roles = Groups(table.source, "table"), header_roles(list(table.names))
    if roles is None:
        raise InputError(
            f"{table.source} needs the columns gene and variant, or gene, chrom, pos, ref and alt; "
            f"it has {examples(table.names, 8)}"
        )
    roles.pop("", None)
    cells = zip(*(table.column_at(column).text for column in roles.values()), strict=True)
    _add_rows(groups, {role: at for at, role in enumerate(roles)}, len(roles), enumerate(map(list, cells), 2))
    return groups


def _rows(lines: Lines) -> Iterator[Row]:
    """Split the lines. One that starts with `#` is a comment, unless it is the header."""
    delimiter, started = None, False
    for number, line in lines:
        delimiter = delimiter if started else delimiter_of(line)
        cells = split_cells(line, delimiter)
        if not line.startswith("#") or (not started and header_roles(cells)):
            started = True
            yield number, cells


def _roles_by_place(groups: Groups, first: Row) -> dict[str, int]:
    number, cells = first
    if len(cells) < 2:
        groups.fail(number, "one column, where a gene and a variant are expected")
    by_site = len(cells) >= 5 and is_position(cells[2])
    roles = ["gene", *_SITE] if by_site else ["gene", "variant"]
    roles += ["weight" if is_number(cell) else "annotation" for cell in cells[len(roles) :]]
    # `GENE 22 100` would otherwise be the variant 22 with a weight of 100.
    if len(set(roles)) < len(roles) or (
        not by_site and len(cells) > 2 and len(cells[1]) < 3 and cells[1].isdigit()
    ):
        groups.fail(
            number, f"cannot tell what its {len(cells)} columns hold; add a header such as gene, variant"
        )
    return {role: column for column, role in enumerate(roles)}


def _add_rows(groups: Groups, roles: dict[str, int], width: int, rows: Iterable[Row]) -> None:
    gene, annotation, weight = roles["gene"], roles.get("annotation"), roles.get("weight")
    alleles = [roles["ref"], roles["alt"]] if roles.keys() >= set(_SITE) else []
    variant = None if alleles else roles.get("variant")
    for number, cells in rows:
        if len(cells) != width:
            groups.fail(number, f"{len(cells)} columns, where the first line has {width}")
        if variant is None:
            position = groups.position(number, cells[roles["pos"]])
            name = ":".join([cells[roles["chrom"]], str(position), *(cells[column] for column in alleles)])
        else:
            name = cells[variant]
        if not name or not cells[gene]:
            groups.fail(number, "the gene or the variant is empty")
        groups.add(
            cells[gene],
            name,
            "" if annotation is None else cells[annotation],
            None if weight is None else groups.weight(number, cells[weight]),
        )
