"""Genomic regions, and the spellings of a chromosome that count as the same."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from rarescan.errors import InputError

LAST_POSITION = 2**62

_ALIASES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
_NUMBER = r"(\d[\d,]{0,22})"
_SPAN = re.compile(rf"{_NUMBER}(-{_NUMBER}?)?", re.ASCII)


class ContigAbsent(InputError):
    """A file has no variant on a region's contig, which is no fault while another file of the run has."""

    contigs: tuple[str, ...] = ()


@lru_cache(maxsize=4096)
def canonical_contig(name: str) -> str:
    """Return one spelling for `chr1`, `01` and `1`, for `X` and PLINK's `23`, and for `M` and `MT`."""
    bare = name[3:] if name[:3].lower() == "chr" else name
    bare = bare.removeprefix("0") if len(bare) == 2 else bare
    if bare.upper() in ("X", "Y", "XY", "M", "MT"):
        bare = bare.upper()
    return _ALIASES.get(bare, bare)


@dataclass(frozen=True)
class Region:
    """Positions `start` to `end` of a contig, both included. A variant belongs to it by its POS alone."""

    contig: str
    start: int = 0
    end: int = LAST_POSITION

    def is_on(self, contig: str) -> bool:
        """Tell whether the region lies on a contig, however either is spelled."""
        return canonical_contig(contig) == canonical_contig(self.contig)

    def holds(self, contig: str, position: int) -> bool:
        return self.start <= position <= self.end and self.is_on(contig)

    def absent_from(self, path: Path | str, contigs: Iterable[str]) -> ContigAbsent:
        """Return the error for a file that has variants only on the given other contigs."""
        names = list(dict.fromkeys(contigs))
        listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
        holder = "the file has" if isinstance(path, Path) else "they have"
        error = ContigAbsent(f"{path}: no variants on contig {self.contig!r}; {holder} {listed or 'none'}")
        error.contigs = tuple(names)
        return error


def parse_region(text: str) -> Region:
    """Parse `22`, `chr22:100-200`, `22:1,000-2,000`, `22:100-` (to the end) or `22:100` (one position).

    A contig with a colon in its name goes in braces, as in samtools: `{HLA-A*01:01}:100-200`.
    """
    parts = re.fullmatch(r"(?:\{(\S+)\}|([^\s:{}]+))(?::(.*))?", text.strip())
    span = _SPAN.fullmatch(parts[3]) if parts and parts[3] is not None else None
    if not parts or (parts[3] is not None and not span):
        raise InputError(f"region {text!r} is not of the form 22, 22:100, 22:100- or 22:100-200")
    contig = parts[1] or parts[2]
    if not span:
        return Region(contig)
    start = _position(span[1])
    if span[3]:
        end = _position(span[3])
    elif span[2]:  # A hyphen with nothing after it.
        end = LAST_POSITION
    else:
        end = start
    if end < start:
        raise InputError(f"region {text!r} ends before it starts")
    return Region(contig, start, end)


def _position(digits: str) -> int:
    return min(int(digits.replace(",", "")), LAST_POSITION)
