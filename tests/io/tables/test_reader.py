import csv
import gzip
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rarescan.errors import InputError
from rarescan.io.tables import text as table_text
from rarescan.io.tables.reader import TableOptions, read_table

CLEAN = "IID\thdl\tsite\n00123\t1.25\tZürich\n1e5\t-0.5\tOslo\nS3\tNA\tOslo\n"
ROWS = [["IID", "hdl", "site"], ["00123", 1.25, "Zürich"], ["1e5", -0.5, "Oslo"], ["S3", None, "Oslo"]]
COMMAS = CLEAN.replace("\t", ",")

SPELLINGS = {
    "clean": CLEAN,
    "commas": COMMAS,
    "commas and spaces": CLEAN.replace("\t", ", "),
    "spaces": CLEAN.replace("\t", " "),
    "aligned": "  " + CLEAN.replace("\t", "   ").replace("\n", " \n  "),
    "header in spaces": CLEAN.replace("\t", " ", 2),
    "semicolons and decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace("\t", " ").replace(".", ","),
    "quoted decimal commas": COMMAS.replace("1.25", '"1,25"').replace("-0.5", '"-0,5"'),
    "declared delimiter": "sep=;\n" + CLEAN.replace("\t", ";"),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', COMMAS),
    "R row names": '"IID" "hdl" "site"\n"1" "00123" 1.25 "Zürich"\n"2" "1e5" -0.5 "Oslo"\n"3" "S3" NA "Oslo"',
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "empty rows": "\n" + COMMAS.replace("\n", "\n\n,,\n"),
    "trailing delimiters": COMMAS.replace("\n", ",\n"),
    "trailing delimiters under the header": CLEAN.replace("\n", "\t\n").replace("\t\n", "\n", 1),
    "title": "Cohort A, second visit, final\n\n" + COMMAS,
    "padded title": "Cohort A\t\t\n" + CLEAN,
    "comments": '## made by "a tool\n# IID is the sample\n' + CLEAN + "# end\n",
    "footnote": CLEAN + "\nExported from the registry\n",
    "totals": CLEAN + "Total\t0.75\t\n",
    "PLINK header": "#" + CLEAN,
    "retyped header": CLEAN.replace("IID\thdl", " iid \tHDL"),
    "Excel's text guard": COMMAS.replace("00123", '="00123"'),
    "typeset": CLEAN.replace("-", "\u2212").replace("ü", "u\u0308").replace("S3", "S3\xa0"),
    **{f"missing as {cell!r}": CLEAN.replace("NA", cell) for cell in ("", ".", "n/a", "NaN", "#N/A", "None")},
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "two encodings": CLEAN.encode() + b"# caf\xe9\n",
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}


@pytest.fixture(params=["row by row", "fast path"])
def read(request, tmp_path, monkeypatch):
    if request.param == "fast path":
        monkeypatch.setattr(table_text, "PLAIN_ROWS", 1)

    def read(content, **options):
        path = tmp_path / "t.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, TableOptions(**options))

    return read


def assert_clean(table):
    assert table.column("IID").text == ["00123", "1e5", "S3"]
    np.testing.assert_array_equal(table.column("hdl").numbers(), [1.25, -0.5, np.nan])
    codes, levels = table.column("site").values()
    assert (codes.tolist(), levels) == ([1, 0, 0], ("Oslo", "Zürich"))


def one_column(cells, delimiter="\t"):
    return "".join(f"{row}{delimiter}{cell}\n" for row, cell in [("IID", "x"), *enumerate(cells.split("|"))])


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_clean_table(read, name):
    assert_clean(read(SPELLINGS[name]))


def test_typed_sources_give_the_clean_table(read):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    for shape in (frame, frame.set_index("IID"), frame.convert_dtypes(), frame.astype({"site": "category"})):
        assert_clean(read_table(shape))
        assert_clean(read(shape.to_parquet()))
    assert_clean(read(workbook(data=[["Cohort A"], [], *ROWS]), decimal="comma"))


@pytest.mark.parametrize("dtype", ["Int8", "UInt16", "Int64", "UInt64", "Float32", "Float64"])
def test_stored_numbers_keep_their_values_and_gaps(read, dtype):
    largest = 100 if dtype.startswith("F") else int(np.iinfo(dtype.lower()).max)
    cells = [None, largest, *range(20), None, 3]
    frame = pd.DataFrame({"IID": [f"s{row}" for row in range(24)], "x": pd.array(cells, dtype)})
    for table in (read_table(frame), read(frame.to_parquet(row_group_size=5))):
        np.testing.assert_array_equal(table.column("x").numbers(), np.array(cells, float))
        assert table.column("x").text[:2] == ["", str(largest)]


def test_several_sheets_need_a_choice(read):
    content = workbook(old=ROWS[:2], new=ROWS)
    with pytest.raises(InputError, match=r"'old', 'new'.*--sheet"):
        read(content)
    assert_clean(read(content, sheet="new"))


def test_error_cells_of_a_workbook_are_missing_with_a_warning(read, caplog):
    table = read(workbook(data=[["IID", "y"], ["a", 0.5], ["b", "#DIV/0!"]]))
    np.testing.assert_array_equal(table.column("y").numbers(), [0.5, np.nan])
    assert "read as missing: 'B3'" in caplog.text


def test_one_and_one_point_zero_are_one_stratum(read):
    assert read(one_column("1|1.0|2|1.1|1.10")).column("x").categories()[1] == ("1", "1.1", "1.10", "2")


def test_whole_numbers_in_a_workbook_are_ids_without_a_point(read):
    assert read(workbook(data=[["IID", "y"], [1000001, 0.5]])).column("IID").text == ["1000001"]


def test_flags_override_detection(read):
    table = read("x\n1:2\nЖ:3\n".encode("cp1251"), encoding="cp1251", delimiter=":", header_line=2)
    assert (table.names, table.column("1").text) == (["1", "2"], ["Ж"])


def test_names_differ_by_what_matters(read):
    table = read("IID,bmi,BMI,pm2.5\na,1,2,3\n")
    assert table.column("BMI").text == ["2"]
    assert "PM2_5" in table
    assert "pm25" not in table


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("1,234.5|2,000", {}, [1234.5, 2000]),
        ("1.234,5|2.000", {}, [1234.5, 2000]),
        ("1 234,5|2'000", {}, [1234.5, 2000]),
        ("1.234|2.000", {}, [1.234, 2]),
        ("1,234|2,000", {"decimal": "comma"}, [1.234, 2]),
        ("1,234|2,000", {"decimal": "point"}, [1234, 2000]),
        ("1e-05|2.5E+03|+3|.5", {}, [1e-5, 2500, 3, 0.5]),
        ("40|-9|51|-9.0|-999", {}, [40, np.nan, 51, np.nan, np.nan]),
        ("-12|-9|-4|3|20", {}, [-12, -9, -4, 3, 20]),
        ("40|-9", {"not_missing": "x=-9"}, [40, -9]),
        ("-1|-9|1", {"missing": -9}, [-1, np.nan, 1]),
        ("1|refused|99.0", {"missing": ["Refused", "x=99", "other=1"]}, [1, np.nan, np.nan]),
    ],
)
def test_numbers(read, cells, options, expected):
    values, levels = read(one_column(cells), **options).column("x").values()
    np.testing.assert_array_equal(values, expected)
    assert levels is None


def test_minus_nine_is_logged(read, caplog):
    read(one_column("1|2|-9")).column("x").numbers()
    assert "-9 is read as missing in 1 rows" in caplog.text


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("Male|male|Male|female|-9|NA", {}, ["Male", "Male", "Male", "female", None, None]),
        ("AA|Aa|aa", {}, ["AA", "Aa", "aa"]),
        ("None|Mild|-", {}, ["None", "Mild", None]),
        ("+|-", {}, ["+", "-"]),
        ("EU|NA", {"not_missing": "NA"}, ["EU", "NA"]),
        ("1|2|3+", {"categorical": "x"}, ["1", "2", "3+"]),
    ],
)
def test_categories(read, cells, options, expected):
    codes, levels = read(one_column(cells), **options).column("x").values()
    assert [None if np.isnan(code) else levels[int(code)] for code in codes] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (one_column("1|2|tall|4"), "line 4, column 'x': 'tall' is not a number.*--missing.*--categorical"),
        ("Title\n\nIID,x\n\na,1\nb,1_0\n", "line 6, column 'x': '1_0' is not a number"),
        (one_column("1|-inf"), "line 3, column 'x': '-inf' is infinite"),
        (one_column("1|1e999"), "line 3, column 'x': '1e999' is infinite"),
        (one_column("7|1,234"), "line 3, column 'x': '1,234' may be 1234 or 1.234.*--decimal"),
        (one_column("7|1.234", ";"), "line 3.*--decimal"),
        ("IID\tx\tvisits\na\t1.234\t1,2\n", "line 2.*--decimal"),
        (one_column("1.5|2,5"), "line 3.*different decimal marks"),
        (one_column("-1.2|0.3|-9|1.1"), "line 4.*--missing=x=-9 or --not-missing=x=-9"),
        (one_column("-10.2|-8.5|4.4" + "|-9" * 9), "line 5.*--missing=x=-9"),
        (one_column("1.5 kg|2.5 kg|3.5 kg"), "not numbers.*--categorical=x"),
        (one_column("|".join(f"2024-01-{day:02}" for day in range(1, 30))), "not numbers"),
        ("IID,x,y\na,1,2\nb,1\nc,1,2\n", "line 3: 2 cells under 3 column names"),
        ("IID,x\na,1,5\nb,2,5\n", "line 2: 3 cells under 2 column names"),
        ("IID,x\na,1\nb", "line 3: 1 cells under 2"),
        ('IID,x,y\na,1,2\nb,"1,2\nc,1,2\nd,1",2\n', "line 3: a quotation mark is never closed"),
        ("a,1\nb,2\n", "no column names.*--header-line"),
        ("IID,x,x\na,1,2\n", "columns 2 and 3 are both named 'x'"),
        ("IID,xx\na,1\n", "no column 'x'; did you mean 'xx'"),
        ("IID,x\n", "no rows"),
        ("", "is empty"),
        ("##fileformat=VCFv4.2\n", "holds genotypes"),
        (b"IID,x\na,\0\n", "line 2: a NUL byte"),
        (SPELLINGS["gzip"][:-9], "cut-off gzip"),
        (b"PAR1\0\0\0", "cut-off Parquet"),
        (b"PK\3\4\0\0", "not a readable workbook"),
    ],
)
def test_errors_name_the_file_the_place_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"t\.txt.*{message}") as error:
        read(content).column("x").values()
    assert "\n" not in str(error.value)


def test_absent_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="No such file"):
        read_table(tmp_path / "absent.tsv")
    monkeypatch.setattr("rarescan.io.tables.reader.MAX_TABLE_BYTES", 10)
    with pytest.raises(InputError, match="GiB"):
        read(CLEAN)


@pytest.mark.parametrize("flag", ["encoding", "delimiter", "decimal", "trait_type"])
def test_bad_options_name_their_keyword(flag):
    with pytest.raises(InputError, match=f"^`{flag}`"):
        TableOptions(**{flag: "nonsense"})


def test_public_tables_read_as_pandas_reads_them(shared):
    for path in [*shared.glob("data/epi/*.csv"), shared / "data/1000g/traits.tsv"]:
        frame = pd.read_csv(path, sep="," if path.suffix == ".csv" else "\t")
        table = read_table(path)
        assert table.names == list(frame)
        for name in frame.select_dtypes("number"):
            np.testing.assert_allclose(table.column(name).numbers(), frame[name], rtol=1e-12)


def grid_of(text, plain_rows, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table_text, "PLAIN_ROWS", plain_rows)
        patch.setattr(table_text, "_CHUNK_CELLS", 4)
        return table_text.read_text("t", text.encode(), TableOptions(**options))


@given(
    st.lists(st.tuples(st.text('abé ,;\t"', max_size=5), st.floats(allow_nan=False)), min_size=1, max_size=8),
    st.sampled_from("\t,;"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([1, 99]),
)
def test_what_the_csv_module_writes_is_read_back(rows, delimiter, quoting, plain_rows):
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, quoting=quoting)
    writer.writerows([("IID", "note", "x"), *((f"S{index}", *row) for index, row in enumerate(rows))])
    grid = grid_of(buffer.getvalue(), plain_rows)
    assert [cell.strip() for cell in grid.cells(1)] == [note.strip() for note, _ in rows]
    assert list(map(float, grid.cells(2))) == [number for _, number in rows]


@given(
    st.builds(format, st.floats(-1e9, 1e9), st.sampled_from([".0f", ".5f", ".3e", ".15g", ".16g", ".17g"]))
    | st.text("019.-+eNA", max_size=8)
)
def test_the_compiled_parser_equals_float_or_declines(cell):
    values = grid_of(f"IID,x\na,{cell}\n", 1).numbers(1)
    if values is not None:
        np.testing.assert_array_equal(values, [np.nan if cell in ("", ".", "NA") else float(cell)])


@given(st.text('a1 ,"#\n', max_size=14), st.sampled_from(", "))
def test_the_fast_path_equals_the_row_reader(body, delimiter):
    def outcome(plain_rows):
        try:
            grid = grid_of(f"IID{delimiter}x\na{delimiter}1\n{body}", plain_rows, delimiter=delimiter)
        except InputError as error:
            return str(error)
        return list(grid.lines), [[cell.strip() for cell in grid.cells(index)] for index in range(2)]

    assert outcome(1) == outcome(99)
