"""What the readers of group files share: numbered lines in, and entries out."""

import codecs
import gzip
import io
import math
import os
import re
import zlib
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from rarescan.errors import InputError
from rarescan.io.genotypes.region import canonical_contig

Lines = Iterable[tuple[int, str]]

_ALLELE = r"([A-Za-z*]+|<[^>]+>)"
_SITE = re.compile(rf"(\S+?)[:_-](\d{{1,18}})[:_-]{_ALLELE}[:_/>-]{_ALLELE}(?:_.*)?", re.ASCII)
_POSITION = re.compile(r"([^:\s]+):(\d{1,18})", re.ASCII)
_TYPED_STARTS = (b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass
class Groups:
    """Entries in file order. Each puts one variant, or one region, into one gene."""

    source: str
    format: str
    genes: dict[str, int] = field(default_factory=dict)
    annotations: dict[str, int] = field(default_factory=dict)
    """An entry without one has the empty annotation."""
    gene: "array[int]" = field(default_factory=lambda: array("i"))
    annotation: "array[int]" = field(default_factory=lambda: array("i"))
    variants: list[str] = field(default_factory=list)
    weights: "array[float]" = field(default_factory=lambda: array("d"))
    """Empty if the file has none."""
    contigs: list[str] = field(default_factory=list)
    spans: list[tuple[int, int]] = field(default_factory=list)
    """First and last position of each region, counted from 1."""

    def add(self, gene: str, variant: str, annotation: str = "", weight: float | None = None) -> None:
        self._add_entry(gene, annotation)
        self.variants.append(variant)
        if weight is not None:
            self.weights.append(weight)
        if self.weights and len(self.weights) != len(self.variants):
            raise InputError(
                f"{self.source}, gene {gene}: some variants of the file have weights and some have none"
            )

    def add_region(self, gene: str, contig: str, first: int, last: int, annotation: str = "") -> None:
        self._add_entry(gene, annotation)
        self.contigs.append(canonical_contig(contig))
        self.spans.append((first, last))

    def _add_entry(self, gene: str, annotation: str) -> None:
        if gene not in self.genes and not gene.isprintable():
            raise InputError(f"{self.source}: gene name {gene!r} holds a control character")
        self.gene.append(self.genes.setdefault(gene, len(self.genes)))
        self.annotation.append(self.annotations.setdefault(annotation, len(self.annotations)))

    def fail(self, line: int, cause: str) -> NoReturn:
        raise InputError(f"{self.source}, line {line}: {cause} (read as --group-format {self.format})")

    def weight(self, line: int, text: str) -> float:
        if not is_number(text) or not 0 <= float(text) < math.inf:
            self.fail(line, f"weight {text!r} is not a number from 0 up")
        return float(text)

    def position(self, line: int, text: str) -> int:
        # R writes 16000000 as 1.6e+07.
        if not is_position(text):
            self.fail(line, f"position {text!r} is not a whole number from 0 up")
        return int(float(text))


def is_number(text: str) -> bool:
    try:
        return "_" not in text and math.isfinite(float(text))
    except ValueError:
        return False


def is_position(text: str) -> bool:
    return is_number(text) and float(text).is_integer() and 0 <= float(text) < 2**53


def parse_site(name: str) -> tuple[str, int, str, str] | tuple[str, int] | None:
    """Return contig, position and alleles from `22:100:A:G`, `22:100_A/G` and the like, or from `22:100`."""
    if name.isalnum():
        return None
    if site := _SITE.fullmatch(name):
        return canonical_contig(site[1]), int(site[2]), site[3].upper(), site[4].upper()
    place = _POSITION.fullmatch(name)
    return (canonical_contig(place[1]), int(place[2])) if place else None


def is_text(path: str | os.PathLike[str]) -> bool:
    """Tell text from Parquet and workbooks. A pipe is taken for text, because a look would consume it."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return True
    with open(path, "rb") as file:
        start = file.read(64)
    return not (start.startswith(_TYPED_STARTS) and b"\0" in start)


def read_lines(path: str | os.PathLike[str]) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank. Lines are ragged and a GTF is huge, so this is no table."""
    name = os.fspath(path)
    try:
        with open(path, "rb") as file:
            data = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            start = data.peek(3)
            if start.startswith((b"\x6c\x1b\x01", b"BCF\x02", b"##fileformat=VCF")):
                raise InputError(f"{name} holds genotypes, where groups of variants are expected")
            wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            with io.TextIOWrapper(data, "utf-16" if wide else "utf-8-sig") as text:
                for number, line in enumerate(text, 1):
                    if line.strip():
                        yield number, line.strip(" \n")
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{name} is a damaged or cut-off gzip file") from None
    except UnicodeError:
        raise InputError(f"{name} is not UTF-8 text") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
