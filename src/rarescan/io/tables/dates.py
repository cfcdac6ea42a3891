"""A column of dates. The order of day, month and year is decided from all its cells, and never guessed.

pandas and dateutil decide from the first cell or cell by cell, which turns 01/02/2024 into either month silently.
"""

import datetime
import logging
import math
import re
import unicodedata
from collections import defaultdict
from functools import cache
from typing import Literal, NamedTuple, NoReturn, get_args

import numpy as np

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.io.tables.column import TableColumn
from rarescan.io.tables.names import examples

logger = logging.getLogger("rarescan")

DateFormat = Literal["dmy", "mdy", "ymd", "excel", "sas", "stata", "r"]

_ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_ORIGINS = {"excel": -25569, "sas": -3653, "stata": -3653, "r": 0}
"""Each program's day 0, in days from 1970."""
_YEARS = range(1700, 2200)
_LAST_SHORT_YEAR = 2049

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (  # English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLERS = frozenset({"st", "nd", "rd", "th", "er", "of", "de", "at"})

_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[ T]\d\d:\d\d:\d\d)?", re.ASCII)
_TIME = re.compile(
    r"(?:(?<=\d)[t:_]|\s)(?P<clock>(?:[01]?\d|2[0-4]):[0-5]\d(?::[0-6]\d(?:[.,]\d+)?)?)(?:\s*[ap]\.?m\b\.?)?"
    r"\s*(?P<zone>(?:z|utc|gmt|[a-z]{1,3}t)\b)?(?P<offset>\s*[-+]\d\d(?::?\d\d)?\b)?"
)
_PACKED = re.compile(r"(\d{8})(?:[t ]?(?:[01]\d|2[0-4])[0-5]\d(?:[0-5]\d)?z?)?")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_SEPARATORS = re.compile(r"[-/.,_'\s\u2010-\u2015\u5e74\u6708\u65e5]+")


class _Cell(NamedTuple):
    text: str
    shape: str
    """Cells of one shape share an order. 13.01.2024 proves nothing about 01/02/2024."""
    readings: dict[str, tuple[int, int, int]]
    """Year, month and day under each order that the shape allows. A two-digit year is below 100."""
    weekday: int | None = None
    timed_in_utc: bool = False
    """Whether it has a time in UTC other than midnight."""


def read_dates(column: TableColumn, date_format: DateFormat | None = None) -> Floats:
    """Return days since 1 January 1970, with NaN for missing. Times are dropped, and zones are not converted.

    `date_format` settles an order that the column leaves open, or names the program that numbered the days.
    """
    if date_format not in (None, *get_args(DateFormat)):
        choices = ", ".join(get_args(DateFormat))
        raise InputError(f"--date-format must be one of {choices}, not {date_format!r}")
    codes, levels = column.categories()
    days: dict[str, int] = {}
    shapes: dict[str, list[_Cell]] = defaultdict(list)
    codes_in_file_order = dict.fromkeys(codes[~np.isnan(codes)].tolist())
    for code in codes_in_file_order:
        text = levels[int(code)]
        if date_format in _ORIGINS and _NUMBER.fullmatch(text) and abs(float(text)) < 1e6:
            days[text] = math.floor(float(text)) + _ORIGINS[str(date_format)]
            if not _day(_YEARS[0], 1, 1) <= days[text] <= _day(_YEARS[-1], 12, 31):
                _refuse(column, text)
        else:
            cell = _split(text, date_format in _ORDERS) or _refuse(column, text)
            shapes[cell.shape].append(cell)
    for cells in shapes.values():
        days.update(
            zip((cell.text for cell in cells), _days_in_one_order(column, cells, date_format), strict=True)
        )
    _check_half_converted(column, shapes, days)
    in_utc = next((cell for cells in shapes.values() for cell in cells if cell.timed_in_utc), None)
    if in_utc is not None:
        logger.warning("column %r: %r is read as its day in UTC, not in local time", column.name, in_utc.text)
    by_level = np.array([*(days[text] for text in levels), np.nan])
    return by_level[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def format_day(day: float) -> str:
    return datetime.date.fromordinal(int(day) + _EPOCH).isoformat()


def _day(year: int, month: int, day: int) -> int:
    return datetime.date(year, month, day).toordinal() - _EPOCH


def _split(text: str, order_given: bool) -> _Cell | None:
    if iso := _ISO.fullmatch(text):
        return _Cell(text, "year first", {"ymd": (int(iso[1]), int(iso[2]), int(iso[3]))})
    rest = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    timed_in_utc = False
    if time := _TIME.search(rest):
        rest = f"{rest[: time.start()]} {rest[time.end() :]}".strip()
        offset = time["offset"] or ""
        in_utc = not offset.strip(" +-:0") and (bool(offset) or time["zone"] in ("z", "utc", "gmt"))
        timed_in_utc = in_utc and bool(time["clock"].strip("0:.,"))
    if packed := _PACKED.fullmatch(rest):
        rest = packed[1]
    # Six digits may as well be a year and a month, or a count of days.
    if re.fullmatch(r"[0-9]{7,8}", rest) or (order_given and re.fullmatch(r"[0-9]{5,6}", rest)):
        return _split_digits(text, rest.zfill(8 if len(rest) > 6 else 6))._replace(timed_in_utc=timed_in_utc)

    fields, weekday = [], None
    for token in re.findall(r"[0-9]+|[^0-9 ]+", _SEPARATORS.sub(" ", rest)):
        named = [index for index, name in enumerate(_WEEKDAYS) if len(token) > 2 and name.startswith(token)]
        if named:
            weekday = named[0]
        elif token not in _FILLERS:
            fields.append(token)
    readings = {order: read for order in _ORDERS if len(fields) == 3 and (read := _read(fields, order))}
    if not readings:
        return None
    if not all(map(str.isdigit, fields)):
        shape = f"named {' '.join(readings)}"
    elif len(fields[0]) == 4:
        shape = "year first"
    else:
        mark = re.search(r"\d(\D)", rest)
        shape = f"numbers {mark and mark[1]} {len(fields[2]) == 4}"
    return _Cell(text, shape, readings, weekday, timed_in_utc)


def _split_digits(text: str, digits: str) -> _Cell:
    year_first = [digits[:-4], digits[-4:-2], digits[-2:]]
    if len(digits) == 8 and int(digits[:4]) in _YEARS and int(digits[4:6]) <= 12:
        return _Cell(text, "year first", {"ymd": (int(digits[:4]), int(digits[4:6]), int(digits[6:]))})
    year_last = [digits[:2], digits[2:4], digits[4:]]
    readings = {order: _read(year_first if order == "ymd" else year_last, order) for order in _ORDERS}
    return _Cell(text, f"digits {len(digits)}", {order: read for order, read in readings.items() if read})


def _read(fields: list[str], order: str) -> tuple[int, int, int] | None:
    year, month, day = (fields[order.index(part)] for part in "ymd")
    number = int(month) if re.fullmatch(r"[0-9]{1,2}", month) else _month_number(month)
    if number is None or not re.fullmatch(r"[0-9]{1,2}", day):
        return None
    return (int(year), number, int(day)) if re.fullmatch(r"([1-9][0-9])?[0-9]{2}", year) else None


@cache
def _month_number(word: str) -> int | None:
    found = [n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(found) == 1 and len(word) > 2 else None


def _days_in_one_order(column: TableColumn, cells: list[_Cell], date_format: str | None) -> list[int]:
    """Return the days under the one order that fits every cell of a shape."""
    allowed = [order for order in _ORDERS if any(order in cell.readings for cell in cells)]
    attempts = {order: _days_under(cells, order) for order in allowed}
    forced = date_format in allowed and len(allowed) > 1
    orders = [str(date_format)] if forced else allowed
    fitting = {
        order: [day or 0 for day in attempts[order]] for order in orders if None not in attempts[order]
    }
    if not fitting:
        for cell, *readings in zip(cells, *attempts.values(), strict=True):
            if all(day is None for day in readings):
                _refuse(column, cell.text)
        best = min(orders, key=lambda order: attempts[order].count(None))
        example = cells[attempts[best].index(None)].text
        basis = "--date-format says" if forced else "most of the column is"
        _fail(column, example, f"{example!r} is not a date in the order {best}, as {basis}")

    fitting = _without_scattered_years(fitting)
    (order, days), *others = fitting.items()
    for _, other_days in others:
        for cell, one, other in zip(cells, days, other_days, strict=True):
            if one != other:
                flags = " or ".join(f"--date-format {each}" for each in fitting)
                both_dates = f"{format_day(one)} or {format_day(other)}"
                _fail(column, cell.text, f"{cell.text!r} may be {both_dates}; say which with {flags}")
    if len(allowed) > 1 or cells[0].readings[order][0] < 100:
        span = f"{format_day(min(days))} to {format_day(max(days))}"
        logger.info("column %r: dates are read in the order %s, from %s", column.name, order, span)
    return days


def _days_under(cells: list[_Cell], order: str) -> list[int | None]:
    readings = [cell.readings.get(order, (9999, 0, 0)) for cell in cells]
    last = _last_year({year for year, _, _ in readings if year < 100})
    days: list[int | None] = []
    for cell, (year, month, day) in zip(cells, readings, strict=True):
        year = last - (last - year) % 100 if year < 100 else year
        try:
            date = datetime.date(year, month, day)
        except ValueError:
            days.append(None)
        else:
            real = year in _YEARS and cell.weekday in (None, date.weekday())
            days.append(date.toordinal() - _EPOCH if real else None)
    return days


def _last_year(short_years: set[int]) -> int:
    """The series ends before its longest gap, so that no fixed pivot can cut it into two centuries."""
    years = sorted(short_years) or [0]
    gaps = np.diff([*years, years[0] + 100])
    return _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - years[int(gaps.argmax())]) % 100


def _without_scattered_years(fitting: dict[str, list[int]]) -> dict[str, list[int]]:
    """Every 15/01/04 is also 4 January 2015, but a month or more of daily rows then scatters over decades.

    This settles only where the year is. Twelve days in a row and the first of twelve months are both likely.
    """
    if "ymd" not in fitting or len(set(fitting["ymd"])) < 28:
        return fitting
    density = {order: len(set(days)) / (max(days) - min(days) + 1) for order, days in fitting.items()}
    best = max(density, key=density.__getitem__)
    if density[best] < 0.25:
        return fitting
    kept = {}
    for order, days in fitting.items():
        year_in_same_place = (order == "ymd") == (best == "ymd")
        if year_in_same_place or density[order] > density[best] / 2:
            kept[order] = days
    return kept


def _check_half_converted(column: TableColumn, shapes: dict[str, list[_Cell]], days: dict[str, int]) -> None:
    """A spreadsheet of another locale swaps day and month where it can, and leaves the other cells as text."""

    def swappable(text: str) -> bool:
        return int(format_day(days[text])[8:]) <= 12

    for shape, unconverted in shapes.items():
        if shape.startswith("numbers") and not any(swappable(cell.text) for cell in unconverted):
            converted = days.keys() - {cell.text for cell in unconverted}
            if converted and all(map(swappable, converted)):
                example = min(converted)
                _fail(
                    column,
                    example,
                    f"days up to the 12th are written like {example!r} and later ones like"
                    f" {unconverted[0].text!r}, so a spreadsheet may have swapped day and month;"
                    " write all the dates in one way",
                )


def _refuse(column: TableColumn, text: str) -> NoReturn:
    advice = f"write it as 2024-01-31, or use --missing={text[:40]!r} if it means missing"
    if _NUMBER.fullmatch(text) and len(text.partition(".")[0]) <= 6:
        advice = (
            "use --date-format excel, sas, stata or r if it counts days, or ymd, dmy or mdy for six digits"
        )
    _fail(column, text, f"{examples([text])} is not a date; {advice}")


def _fail(column: TableColumn, text: str, cause: str) -> NoReturn:
    column.fail(column.text.index(text), cause)
