"""REGENIE step 1's leave-one-chromosome-out predictions."""

import gzip
import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.errors import InputError
from rarescan.io.genotypes.region import canonical_contig
from rarescan.io.tables.names import examples, suggest_name


@dataclass(frozen=True)
class Predictions:
    """One trait's predictions."""

    path: Path
    rows: dict[str, int]
    """By chromosome."""
    values: Floats
    """(chromosomes, samples), with NaN for a sample that has none."""

    def row_for(self, chromosome: str) -> int:
        """A contig with no row of its own, such as MT, takes that of X, which leaves out no autosome."""
        name = canonical_contig(chromosome)
        row = self.rows.get(name, None if name.isdigit() else self.rows.get("X"))
        if row is None:
            raise InputError(f"{self.path} has no predictions for chromosome {chromosome}")
        return row


def find_predictions(listing: str | os.PathLike[str], traits: Sequence[str]) -> dict[str, Path]:
    """Return each trait's .loco file from a `_pred.list`. A .loco file itself serves a single trait."""
    listing, found = Path(listing).absolute(), {}
    for number, line in _lines(listing):
        if line.startswith("FID_IID"):
            if len(traits) > 1:
                raise InputError(f"{listing} holds one trait's predictions; give --pred the _pred.list")
            return {traits[0]: listing}
        if len(parts := line.split(maxsplit=1)) != 2:
            raise InputError(f"{listing}, line {number}: expected a trait and the path of its .loco file")
        if parts[0] in found:
            raise InputError(f"{listing}, line {number}: trait {parts[0]!r} is listed twice")
        # REGENIE writes absolute paths, which break when its output is moved.
        places = [Path(parts[1]), listing.parent / parts[1], listing.parent / Path(parts[1]).name]
        found[parts[0]] = next((place for place in places if place.exists()), places[0]).absolute()
    for trait in traits:
        if trait not in found:
            raise InputError(
                f"{listing} does not list the trait {trait!r}; {suggest_name(trait, list(found))}"
            )
    return {trait: found[trait] for trait in traits}


def read_predictions(path: Path, samples: Sequence[str]) -> Predictions:
    """Read a .loco file, plain or gzipped, in the order of `samples`."""
    lines = _lines(path)
    header = next(lines, (0, ""))[1].split()
    if header[:1] != ["FID_IID"]:
        raise InputError(f"{path}, line 1: a .loco file starts with FID_IID")
    places = _match(path, header[1:], samples)
    rows: dict[str, int] = {}
    values: list[Floats] = []
    for number, line in lines:
        chromosome, *cells = line.split()
        if len(cells) != len(places):
            raise InputError(f"{path}, line {number}: {len(cells):,} values for {len(places):,} samples")
        try:
            numbers = np.array(["nan" if cell == "NA" else cell for cell in cells], np.float64)
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        if np.isinf(numbers).any() or canonical_contig(chromosome) in rows:
            raise InputError(f"{path}, line {number}: an infinite value, or chromosome {chromosome} again")
        rows[canonical_contig(chromosome)] = len(values)
        values.append(np.full(len(samples), np.nan))
        values[-1][places[places >= 0]] = numbers[places >= 0]
    if not values:
        raise InputError(f"{path} has no predictions")
    return Predictions(path, rows, np.array(values))


def _match(path: Path, joined: list[str], samples: Sequence[str]) -> Ints:
    """Find each FID_IID among the IIDs, though either part may itself hold underscores."""
    index = {name: place for place, name in enumerate(samples)}
    places = np.full(len(joined), -1)
    for column, name in enumerate(joined):
        half = name[len(name) // 2 + 1 :]
        if name in index or (name == f"{half}_{half}" and half in index):
            places[column] = index[name if name in index else half]
            continue
        ends = [name[at + 1 :] for at, letter in enumerate(name) if letter == "_" and name[at + 1 :] in index]
        if len(ends) > 1:
            raise InputError(f"{path}, line 1: {name!r} could be the sample {ends[0]!r} or {ends[1]!r}")
        places[column] = index[ends[0]] if ends else -1
    times = np.bincount(places[places >= 0])
    if not len(times):
        raise InputError(
            f"{path}: none of its samples ({examples(joined)}) is genotyped ({examples(samples)})"
        )
    if times.max() > 1:
        raise InputError(
            f"{path}, line 1: the sample {samples[int(times.argmax())]!r} appears more than once"
        )
    return places


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    try:
        with path.open("rb") as file:
            opener = gzip.open if file.read(2) == b"\x1f\x8b" else open
        with opener(path, "rt", encoding="utf-8-sig") as text:
            for number, line in enumerate(text, 1):
                if line.strip():
                    yield number, line.strip()
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
