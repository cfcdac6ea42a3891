"""Which variants make up which gene, from any of the usual files. The formats are set out in docs/genes.md."""

import os
from itertools import chain, islice

from rarescan.errors import InputError
from rarescan.io.groups import formats
from rarescan.io.groups.lines import Groups, is_text, read_lines
from rarescan.io.groups.table import read_group_table, read_typed_table
from rarescan.io.tables.reader import TableSource

_READERS = {
    "table": read_group_table,
    "bed": formats.read_bed,
    "gtf": formats.read_gtf,
    "set-list": formats.read_set_list,
    "annotations": formats.read_annotations,
    "saige": formats.read_saige,
    "epacts": formats.read_epacts,
}
GROUP_FORMATS = ("auto", *_READERS)

_HEAD_LINES = 2000


def read_groups(
    source: TableSource, *, format: str = "auto", annotations: str | os.PathLike[str] | None = None
) -> Groups:
    """Read a group file or a DataFrame. `annotations` is REGENIE's file, to go with a list of variants."""
    if format not in GROUP_FORMATS:
        raise InputError(f"--group-format must be one of {', '.join(GROUP_FORMATS)}, not {format!r}")
    if not isinstance(source, str | os.PathLike) or not is_text(source):
        groups = read_typed_table(source)
    else:
        name, lines = os.fspath(source), read_lines(source)
        head = list(islice(lines, _HEAD_LINES))
        if format == "auto":
            format = formats.guess_format(name, head)
        groups = Groups(name, format)
        if format not in ("table", "bed"):  # Their headers may begin with #.
            head = [line for line in head if not line[1].startswith("#")]
        _READERS[format](groups, chain(head, (line for line in lines if not line[1].startswith("#"))))
    if not groups.genes:
        raise InputError(f"{groups.source} lists no genes")
    return groups if annotations is None else _annotate(groups, annotations)


def _annotate(sets: Groups, path: str | os.PathLike[str]) -> Groups:
    """Give each variant of a set its annotations for that gene; REGENIE calls the lack of one NULL."""
    if sets.contigs or sets.annotations.keys() - {""} or sets.weights:
        raise InputError(
            f"--annotations goes with a plain list of variants, such as REGENIE's set list, and {sets.source} "
            "has regions, annotations or weights"
        )
    known = read_groups(path, format="annotations")
    genes, labels = list(known.genes), list(known.annotations)
    entries: dict[tuple[str, str], list[int]] = {}
    for entry, (gene, variant) in enumerate(zip(known.gene, known.variants, strict=True)):
        entries.setdefault((genes[gene], variant), []).append(entry)
    joined, names = Groups(sets.source, sets.format), list(sets.genes)
    for gene, variant in zip(sets.gene, sets.variants, strict=True):
        for entry in entries.get((names[gene], variant), ()):
            weight = known.weights[entry] if known.weights else None
            joined.add(names[gene], variant, labels[known.annotation[entry]], weight)
        if (names[gene], variant) not in entries:
            joined.add(names[gene], variant, "NULL", 0.0 if known.weights else None)
    if list(joined.annotations) == ["NULL"]:
        raise InputError(f"{known.source} annotates no variant of any gene in {sets.source}")
    return joined
