"""The lists of samples and variants behind --keep, --remove, --extract and --exclude."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Bytes
from rarescan.errors import InputError
from rarescan.io.genotypes.block import EXCLUSIONS, Sites
from rarescan.io.genotypes.region import canonical_contig
from rarescan.io.tables.names import ID_NAMES, name_key
from rarescan.io.tables.reader import read_lines

IdList = str | os.PathLike[str] | Collection[str]
"""A file with an entry a line, or the entries themselves."""

_SEPARATORS = re.compile(r"[\s,;]+")
_POSITIONAL = re.compile(r"(.+?)[:_-]0*(\d+)[:_-]([^:_/-]+)[:_/-]([^:_/-]+)", re.ASCII)
_VARIANT_HEADERS = frozenset({"id", "snp", "rsid", "variant", "variantid", "markerid", "markername"})


def read_sample_list(given: IdList, samples: Sequence[str]) -> list[str]:
    """Return the IIDs of lines that are `IID`, or `FID IID` and more, or lie under a header that says which.

    `samples` settles whether a line with a space or a comma in it is one ID.
    """
    if not isinstance(given, str | os.PathLike):
        return list(dict.fromkeys(map(str, given)))
    known, ids, column = set(samples), [], 1
    for number, line in enumerate(filter(str.strip, read_lines(given))):
        if (line := line.strip()) in known:
            ids.append(line)
            continue
        cells = [cell.strip(' "') for cell in (line.split("\t") if "\t" in line else _SEPARATORS.split(line))]
        keys = [] if number or not known.isdisjoint(cells) else list(map(name_key, cells))
        if named := [index for index, key in enumerate(keys) if key in ID_NAMES]:
            column = keys.index("iid") if "iid" in keys else named[0]
        elif not line.startswith("#"):
            ids.append(cells[min(column, len(cells) - 1)])
    return list(dict.fromkeys(ids))


@dataclass(frozen=True)
class VariantList:
    """Variants named by ID, or as CHROM:POS:REF:ALT."""

    ids: frozenset[str]
    sites: frozenset[tuple[str, str, str, str]]

    @classmethod
    def read(cls, given: IdList) -> "VariantList":
        names = set(map(str, given)) if not isinstance(given, str | os.PathLike) else _variant_names(given)
        matches = filter(None, map(_POSITIONAL.fullmatch, names))
        sites = ((canonical_contig(each[1]), each[2], each[3].upper(), each[4].upper()) for each in matches)
        return cls(frozenset(names - {"."}), frozenset(sites))

    def has(self, name: bytes) -> bool:
        chrom, pos, ids, ref, alt = name.decode(errors="replace").split("\t")
        if ids in self.ids or (";" in ids and not self.ids.isdisjoint(ids.split(";"))):
            return True
        return bool(self.sites) and (canonical_contig(chrom), pos, ref.upper(), alt.upper()) in self.sites


def exclusions(sites: Sites, extract: VariantList | None, exclude: VariantList | None) -> Bytes | None:
    """Return `Block.excluded`."""
    if extract is None and exclude is None:
        return None
    return np.array([exclusion(name, extract, exclude) for name in sites.names()], np.uint8)


def exclusion(name: bytes, extract: VariantList | None, exclude: VariantList | None) -> int:
    """Return the index into `EXCLUSIONS` of one row of `Sites`."""
    if extract and not extract.has(name):
        return EXCLUSIONS.index("extract")
    return EXCLUSIONS.index("exclude") if exclude and exclude.has(name) else 0


def _variant_names(path: str | os.PathLike[str]) -> set[str]:
    names: set[str] = set()
    for number, line in enumerate(read_lines(path), 1):
        words = line.replace('"', "").split()
        if not words or words[0].startswith("#") or (not names and name_key(words[0]) in _VARIANT_HEADERS):
            continue
        if len(words) > 1:
            raise InputError(
                f"{os.fspath(path)}, line {number:,}: {len(words)} columns; "
                "give one variant a line, as its ID or as CHROM:POS:REF:ALT"
            )
        names.update(words[0].split(";"))
    return names
