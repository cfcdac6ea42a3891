"""The text files beside PLINK and BGEN genotypes: their lines, and the samples of a .fam, .psam or .sample."""

from collections.abc import Iterator
from itertools import repeat
from pathlib import Path
from typing import BinaryIO, NamedTuple

from rarescan.errors import InputError
from rarescan.io.genotypes.block import FEMALE, MALE, UNKNOWN_SEX
from rarescan.io.genotypes.columns import pick_columns
from rarescan.io.genotypes.limits import MAX_TEXT_LINE
from rarescan.io.genotypes.source import check_sample_count, decode_sample_lines

_SEXES = {
    **dict.fromkeys((b"1", b"M", b"m", b"male", b"Male"), MALE),
    **dict.fromkeys((b"2", b"F", b"f", b"female", b"Female"), FEMALE),
}

Line = tuple[int, list[bytes]]
"""The number and the fields of a line."""


class Samples(NamedTuple):
    ids: list[str]
    sexes: bytes | None


def whole_lines(file: BinaryIO, path: Path) -> Iterator[bytes]:
    """Yield a text in pieces that end where a line does."""
    rest = b""
    while data := file.read(max(1 << 20, len(rest))):
        line_end = data.find(b"\n")
        if len(rest) + (len(data) if line_end < 0 else line_end) > MAX_TEXT_LINE:
            raise InputError(f"{path}: a line is longer than the limit of {MAX_TEXT_LINE:,} bytes")
        lines, newline, rest = (rest + data).rpartition(b"\n")
        if newline:
            yield lines + newline
    if rest:
        yield rest


def even_fields(text: bytes) -> tuple[list[bytes], int] | None:
    """Split lines that all have the same number of fields, in one step. Field `i` is `fields[i::step]`."""
    lines = text.strip()
    fields = (lines + b"\n").replace(b"\n", b" \0 ").split()
    n_lines, step = lines.count(b"\n") + 1, fields.index(b"\0") + 1
    if (
        len(fields) == n_lines * step
        and b"\0" not in lines
        and fields[step - 1 :: step].count(b"\0") == n_lines
    ):
        return fields, step
    return None


def read_plink_samples(path: Path) -> Samples:
    """Read a .psam, or a .fam, which is a .psam with no header."""
    with path.open("rb") as file:
        number, first = next(
            (line for line in _lines(file, path) if not line[1][0].startswith(b"##")), (1, [b""])
        )
        if first[0] not in (b"#FID", b"#IID"):
            return _columns(_rewound(file), path, 0, 1, 4, 6, "PLINK")
        names = [name.lstrip(b"#").upper() for name in first]
        if b"IID" not in names:
            raise InputError(f"{path}: line {number}: the header has no IID")
        sex = names.index(b"SEX") if b"SEX" in names else None
        return _columns(file, path, number, names.index(b"IID"), sex, len(names), "the header")


def read_oxford_samples(path: Path) -> Samples:
    """Read a .sample, whose header starts with `ID_1 ID_2` or with a single ID column."""
    with path.open("rb") as file:
        lines = _lines(file, path)
        header, types = next(lines, None), next(lines, None)
        if not header or not types or types[1][0] != b"0" or not set(b"".join(types[1])) <= set(b"0BCDP"):
            raise InputError(
                f"{path}: not a .sample file: its second line must give column types, as in 0 0 0"
            )
        names = [name.lower() for name in header[1]]
        iid = int(len(names) > 1 and names[1] in (b"id_2", b"id2", b"iid"))
        sex = names.index(b"sex") if b"sex" in names else None
        return _columns(file, path, types[0], iid, sex, len(names), "the header")


def _rewound(file: BinaryIO) -> BinaryIO:
    file.seek(0)
    file.seek(3 if file.read(3) == b"\xef\xbb\xbf" else 0)
    return file


def _lines(file: BinaryIO, path: Path) -> Iterator[Line]:
    """Check the limits, and then yield the lines that are not blank."""
    check_sample_count(sum(piece.count(b"\n") for piece in whole_lines(file, path)) - 2, path)
    return (line for line in enumerate(map(bytes.split, _rewound(file)), 1) if line[1])


def _columns(
    file: BinaryIO, path: Path, n_read: int, iid: int, sex: int | None, width: int, standard: str
) -> Samples:
    """Read the rest of a file, of which `n_read` lines are read."""
    ids, sexes = bytearray(), bytearray()
    for piece in whole_lines(file, path):
        if (picked := pick_columns(piece, [iid], width)) is None:
            rows = enumerate(map(bytes.split, piece.split(b"\n")), n_read + 1)
            number, row = next((number, row) for number, row in rows if 0 < len(row) < width)
            raise InputError(f"{path}: line {number:,}: {len(row)} columns where {standard} has {width}")
        ids += picked
        if sex is not None:
            sexes += _sex_codes(pick_columns(piece, [sex], width) or b"")
        n_read += piece.count(b"\n")
    return Samples(decode_sample_lines(bytes(ids), path), None if sex is None else bytes(sexes))


def _sex_codes(lines: bytes) -> bytes:
    """Return the code of the sex on each line."""
    # The usual spellings have one letter, of which Python keeps a single object each.
    return bytes(map(_SEXES.get, lines.replace(b"NA\n", b"0\n").split(), repeat(UNKNOWN_SEX)))


def companion(path: Path, *suffixes: str) -> Path:
    """Return the first file that exists with the name of `path` and one of the suffixes."""
    for suffix in suffixes:
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
    raise InputError(
        f"{path.with_suffix(suffixes[0])}: no such file, and {path.name} cannot be read without it"
    )
