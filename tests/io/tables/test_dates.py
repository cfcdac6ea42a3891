import datetime
import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rarescan.errors import InputError
from rarescan.io.tables.dates import format_day, read_dates
from rarescan.io.tables.reader import read_table


def read(cells, date_format=None):
    source = pd.DataFrame({"day": cells, "n": 1}) if isinstance(cells, list | pd.Index) else cells
    days = read_dates(read_table(source).column("day"), date_format)
    return [None if np.isnan(day) else format_day(day) for day in days]


@pytest.mark.parametrize(
    "text",
    [
        *(
            "1987-01-23",
            "1987-1-23",
            "1987/01/23",
            "1987.01.23.",
            "19870123",
            "19870123T235900",
            "1987年1月23日",
        ),
        *("1987-01-23 23:59:59.5", "1987-01-23T23:30:00-06:00", "1987-01-23T00:00Z", "1/23/1987 11:05 PM"),
        *("23/01/1987", "1/23/87", "23.1.1987", "23. 1. 1987", "23-01-1987", "23011987", "1231987"),
        *("23JAN1987", "23jan1987 10:00:00", "23JAN87:10:00:00", "23-Jan-87", "1987-Jan-23", "Jan. 23, 1987"),
        *(
            "Friday, January 23rd, 1987",
            "Fri Jan 23 10:00:00 CST 1987",
            "23. Januar 1987",
            "23 de enero de 1987",
        ),
    ],
)
def test_spellings(text):
    assert read([text, "NA"]) == ["1987-01-23", None]


FORMATS = {
    "ymd": ["%Y-%m-%d", "%Y%m%d", "%y/%m/%d", "%y%m%d", "%y-%b-%d", "%Y-%m-%dT%H:%M:%S+01:00"],
    "dmy": ["%d/%m/%Y", "%d.%m.%y", "%d%b%Y", "%d-%b-%y", "%A %d %B %Y", "%d%m%Y", "%d-%m-%Y %H:%M"],
    "mdy": ["%m/%d/%Y", "%m/%d/%y", "%B %d, %Y", "%m-%d-%Y %I:%M:%S %p", "%m%d%Y"],
}


@settings(max_examples=80)
@given(
    st.datetimes(datetime.datetime(1950, 1, 1), datetime.datetime(2035, 1, 1)),
    st.lists(st.integers(0, 12) | st.integers(0, 5000), min_size=1, max_size=6),
    st.sampled_from([(order, form) for order, forms in FORMATS.items() for form in forms]),
)
def test_a_column_is_read_rightly_or_refused_with_the_flag_that_reads_it(first, steps, spelling):
    order, form = spelling
    dates = [first + datetime.timedelta(days=step) for step in steps]
    cells, truth = [date.strftime(form) for date in dates], [date.date().isoformat() for date in dates]
    assert read(cells, order) == truth
    try:
        assert read(cells) == truth
    except InputError as error:
        assert "--date-format" in str(error) and order in str(error)


def test_the_last_cell_can_decide_the_first():
    assert read(["01/02/2024", "03/02/2024", "13/02/2024"])[0] == "2024-02-01"
    assert read(["01/02/2024", "03/02/2024", "02/13/2024"])[0] == "2024-01-02"


@pytest.mark.parametrize("form", ["%d/%m/%y", "%y/%m/%d", "%d-%b-%y"])
def test_a_daily_series_shows_where_its_short_year_is(form):
    dates = pd.date_range("2004-01-01", "2004-03-31")
    assert read(dates.strftime(form)) == list(dates.strftime("%Y-%m-%d"))


def test_short_years_stay_in_one_span():
    assert read(["12/31/49", "01/13/50"]) == ["1949-12-31", "1950-01-13"]
    assert read(["12/31/99", "02/29/00"]) == ["1999-12-31", "2000-02-29"]


@pytest.mark.parametrize(
    ("program", "number"), [("excel", 31800.75), ("sas", 9884), ("stata", 9884), ("r", 6231)]
)
def test_numbered_days_need_their_program(program, number):
    assert read([number], program) == ["1987-01-23"]
    with pytest.raises(InputError, match="--date-format excel"):
        read([number])


@pytest.mark.parametrize(
    ("cells", "flag", "message"),
    [
        (["01/01/2024", "01/02/2024"], None, "row 2.*2024-02-01 or 2024-01-02.*--date-format dmy or"),
        (["13.01.2024", "01/02/2024"], None, "may be"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], None, "row 3.*order dmy, as most of the column is"),
        (["01/13/2024"], "dmy", "as --date-format says"),
        (["2024-01-01", "2024-02-01", "13/01/2024"], None, "swapped day and month"),
        (["2023-02-28", "2023-02-29"], None, "row 2.*not a date"),
        (["Monday 23 January 1987"], None, "not a date"),
        (["9999-12-31"], None, "--missing"),
        (["200101"], None, "not a date"),
        (["Jan 1987"], None, "not a date"),
        (["1987-01"], None, "not a date"),
        (["1987-01-23 to 1987-01-25"], None, "not a date"),
        (["1987-01-23"], "iso", "must be one of"),
    ],
)
def test_refusals(cells, flag, message):
    with pytest.raises(InputError, match=message):
        read(cells, flag)


def test_typed_dates(tmp_path):
    stamps = pd.to_datetime(["2024-01-02 23:30", None, "2024-02-01 00:00"])
    truth = ["2024-01-02", None, "2024-02-01"]
    frame = pd.DataFrame({"day": stamps, "n": 1})
    frame.to_excel(tmp_path / "days.xlsx", index=False)
    frame.to_parquet(tmp_path / "days.parquet")
    typed = [stamps, stamps.tz_localize("America/Chicago"), list(stamps.date), stamps.to_period("D")]
    for source in [*typed, frame.set_index("day"), tmp_path / "days.xlsx", tmp_path / "days.parquet"]:
        assert read(source) == truth


def test_times_in_utc_are_not_converted(caplog):
    with caplog.at_level(logging.WARNING, "rarescan"):
        assert read(["2024-01-01T23:00:00Z"]) == ["2024-01-01"]
    assert "in UTC" in caplog.text
