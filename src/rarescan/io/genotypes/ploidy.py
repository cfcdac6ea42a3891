"""Which variants are on X, Y or the mitochondrion, and where X is diploid in males."""

import re
from collections.abc import Iterable

import numpy as np

from rarescan.array_types import Bytes
from rarescan.errors import InputError
from rarescan.io.genotypes.block import DIPLOID, MITOCHONDRIAL, X_LINKED, Y_LINKED, Sites
from rarescan.io.genotypes.region import canonical_contig

_NOWHERE = (0, -1)
_PSEUDOAUTOSOMAL = {
    "GRCh37": ((60_001, 2_699_520), (154_931_044, 155_260_560)),
    "GRCh38": ((10_001, 2_781_479), (155_701_383, 156_030_895)),
    "none": (_NOWHERE, _NOWHERE),
    None: ((60_001, 2_699_520), _NOWHERE),  # What the two builds share.
}
_BUILD_NAMES = {
    **dict.fromkeys(("grch37", "hg19", "b37", "37"), "GRCh37"),
    **dict.fromkeys(("grch38", "hg38", "b38", "38"), "GRCh38"),
    "none": "none",
}
_X_LENGTHS = {155_270_560: "GRCh37", 156_040_895: "GRCh38"}
_KINDS = {"X": X_LINKED, "Y": Y_LINKED, "MT": MITOCHONDRIAL}

_X_CONTIG = re.compile(rb"##contig=<ID=(?:chr)?(?:X|23),.*?\blength=(\d{9})\b")
_LAST_LETTERS = np.isin(np.arange(256), list(b"XYMTxymt"))
_LAST_DIGITS = np.isin(np.arange(256), list(b"346"))


def parse_build(name: str) -> str:
    """Return the one spelling of a genome build."""
    if str(name).lower() not in _BUILD_NAMES:
        raise InputError(f"--build must be GRCh37 (or hg19), GRCh38 (or hg38) or none, not {name!r}")
    return _BUILD_NAMES[str(name).lower()]


def header_build(lines: Iterable[bytes]) -> str | None:
    """Tell the build by the length that VCF header lines give to X."""
    found = next(filter(None, map(_X_CONTIG.match, lines)), None)
    return _X_LENGTHS.get(int(found[1])) if found else None


def contig_inheritance(contig: str) -> int:
    return _KINDS.get(canonical_contig(contig), DIPLOID)


def diploid_spans(inheritance: int, build: str | None) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return two spans of a contig, ends included, outside which a sample may have a single copy."""
    if inheritance == X_LINKED:
        return _PSEUDOAUTOSOMAL[build]
    return (0, 2**63 - 1) if inheritance == DIPLOID else _NOWHERE, _NOWHERE


def site_inheritance(sites: Sites, build: str | None) -> Bytes | None:
    """Return `Block.inheritance`."""
    tabs = np.flatnonzero(sites.text == ord("\t"))
    # The end of a contig's name rules out the autosomes with no Python object a row.
    last, before = sites.text[tabs[::4] - 1], sites.text[tabs[::4] - 2]
    rows = np.flatnonzero(_LAST_LETTERS[last] | (_LAST_DIGITS[last] & (before == ord("2"))))
    if not len(rows):
        return None
    text = sites.text.tobytes()
    kinds: dict[bytes, int] = {}
    inheritance = np.zeros(len(sites), np.uint8)
    bounds = np.column_stack((rows, sites.offsets[rows], tabs[4 * rows], tabs[4 * rows + 1]))
    for row, start, middle, stop in bounds.tolist():
        if (contig := text[start:middle]) not in kinds:
            kinds[contig] = contig_inheritance(contig.decode())
        position = int(text[middle + 1 : stop])
        (first, final), (next_first, next_last) = diploid_spans(kinds[contig], build)
        if not (first <= position <= final or next_first <= position <= next_last):
            inheritance[row] = kinds[contig]
    return inheritance if inheritance.any() else None
