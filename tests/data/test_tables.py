import csv
import datetime
import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from pymc_sdemem.data import Panel, read_table
from pymc_sdemem.data.limits import MAX_COLUMNS, MAX_FILE_BYTES, MAX_ROWS

CLEAN = "mouse,day,size\n007,0,1.5\n007,3,\n7,0,1200.25\nZoé,2,-4\n"
EXPECTED = pd.DataFrame(
    {"mouse": ["007", "007", "7", "Zoé"], "day": [0, 3, 0, 2], "size": [1.5, np.nan, 1200.25, -4]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
MARKED = CLEAN.replace("3,", "3,NA")
XENOGRAFT = Path(__file__).parents[2].parent / "shared" / "data" / "tumorlong_nofollowup.txt"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "study.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return write_and_read


def workbook(formats=None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for address, number_format in (formats or {}).items():
            sheet[address].number_format = number_format
    book.save(file)
    return file.getvalue()


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": MARKED.replace(",", " \t  ").replace("\n", " \n  "),
    "stray spaces": CLEAN.replace(",", " , "),
    "dot": CLEAN.replace("3,", "3,."),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "separate accent": CLEAN.replace("é", "e\u0301"),
    "title": "Growth study, spring 2024\n\n" + CLEAN,
    "padded notes": "Growth;;\nPlate;3;\n;;\n" + EUROPEAN,
    "title as wide as the table": "A growth study\n\n" + MARKED.replace(",", " "),
    "title with a year": "Growth study 2024\n" + MARKED.replace(",", " "),
    "group names": "Design,,Result\n" + CLEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n7", "\n\n  \n,,\n7") + ",,\n\n",
    "empty column": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_reads_as_the_clean_one(read, name):
    assert_frame_equal(read(SAME[name]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.replace("size\n", "size\n,d,mm\n"), r"skip_lines=\[2\]", {"skip_lines": [2]}),
        (CLEAN + "Total,,1197.75\n", "Line 6 starts with 'Total'", {"skip_lines": 6}),
        (CLEAN + "end of export\n", "line 6 has 1,", {"skip_lines": {6}}),
    ],
)
def test_a_stray_row_is_named_and_can_be_skipped(read, content, message, options):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_frame_equal(read(content, **options), EXPECTED)


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Zoé", "cp1252"), ("Контрольная мышь", "cp1251"), ("対照群のマウス", "cp932")],
)
def test_a_code_page_is_guessed_aloud(read, label, encoding):
    content = CLEAN.replace("Zoé", label).encode(encoding)
    with pytest.warns(UserWarning, match="encoding="):
        assert read(content)["mouse"][3] == label
    assert read(content, encoding=encoding)["mouse"][3] == label


def test_a_mark_that_could_group_thousands_is_not_guessed(read):
    content = "id;y\n1;1,234\n2;12,500\n"
    with pytest.raises(ValueError, match=r"Line 2 has '1,234' in column 'y'.*decimal="):
        read(content)
    assert read(content, decimal=",")["y"].tolist() == [1.234, 12.5]
    assert read(content, decimal=".")["y"].tolist() == [1234, 12500]
    assert read("t;y\n0,5;1,234\n")["y"].tolist() == [1.234]
    assert read("t,y\n1,1.234\n")["y"].tolist() == [1.234]


def test_labels_that_are_equal_as_numbers_are_not_joined(read):
    content = "id,t,y\n1.1,0,2.5\n1.10,0,2.50\n"
    assert read(content)["y"].tolist() == [2.5, 2.5]
    with pytest.raises(ValueError, match=r"'1.1' and '1.10'.*text='id'"):
        Panel(read(content), "id", "t", "y")
    assert Panel(read(content, text="id"), "id", "t", "y").subjects.tolist() == ["1.1", "1.10"]
    assert read("id,t\n12345678901234567,0\n12345678901234568,0\n")["id"].nunique() == 2


def test_words_stay_text_unless_declared_missing(read):
    content = "id,t,y,ok\nNone,0,BLQ,TRUE\nNA,1,2.5,false\n"
    assert read(content)["y"].tolist() == ["BLQ", "2.5"]
    assert read(content)["ok"].tolist() == [True, False]
    assert read(content, text="id")["id"].tolist() == ["None", "NA"]
    np.testing.assert_array_equal(read(content, missing="BLQ")["y"], [np.nan, 2.5])


@pytest.mark.parametrize("date", ["2024-01-31", "31/01/2024", "1/31/2024", "31.01.2024"])
def test_dates_with_one_reading_are_dates(read, date):
    assert read(f"id,date\na,{date}\n")["date"][0] == pd.Timestamp("2024-01-31")


def test_dates_with_two_readings_stay_text(read):
    assert read("id,date\na,01/02/2024\n")["date"][0] == "01/02/2024"


def test_row_names_from_r_do_not_shift_the_columns(read):
    frame = read('"id" "y"\n"1" "a b" 2.5\n"2" "a b" 3\n')
    assert frame.to_dict("list") == {"Unnamed: 0": [1, 2], "id": ["a b"] * 2, "y": [2.5, 3]}


@pytest.mark.parametrize("content", ["id\n\na\n2\n", "id,y\n\na,NA\n2,1.5\n"])
def test_a_first_row_without_numbers_is_not_taken_for_the_header(read, content):
    with pytest.raises(ValueError, match="Lines 1 and 3 both look like headers"):
        read(content)
    assert read(content, text="id")["id"].tolist() == ["a", "2"]


def test_a_header_of_numbers_must_be_pointed_out(read):
    content = "mouse,0,7\na,1.5,2.5\n"
    with pytest.raises(ValueError, match="header_line="):
        read(content)
    assert read(content, header_line=1).columns.tolist() == ["mouse", "0", "7"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "study.dat: The file is empty"),
        ("id,t,y\n", "no rows of data"),
        ("id,t,y\n1,0,1.5\n1,1,2,5\n1,2,3.5\n", "3 cells but line 3 has 4"),
        ("id t y\n1 0 1.5\n1 2.5\n1 2 3.5\n", "3 cells but line 3 has 2"),
        ('id,t,note\n1,0,"open\n1,1,x\n', "Line 2 has a quote"),
        ("id,t\né,1\né,2\n".encode() + b"\xe9,3\n", "Line 4 has a byte"),
        (gzip.compress(CLEAN.encode(), mtime=0), "gzip"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old xls"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
    ],
)
def test_a_malformed_file_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_sizes_past_the_limits_are_refused(read, tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="limit"):
        read_table(tmp_path / "big.csv")
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        zipped.writestr("xl/worksheets/sheet1.xml", "")
        zipped.infolist()[0].file_size = MAX_FILE_BYTES + 1
    for content in (archive.getvalue(), "1\n" * (MAX_ROWS + 2), "a," * MAX_COLUMNS + "a\n"):
        with pytest.raises(ValueError, match="limit"):
            read(content)


def test_a_workbook_reads_as_it_is_shown(read):
    rows = [["Growth"], [], [None, "mouse", "day", "size "], [None, 7, 0, 1.5], [None, "007", 3]]
    rows += [[None, 7, "0", 1200.25], [], [None, "Zoé", 2.0, -4]]
    content = workbook({"B4": "000"}, notes=[["About this file"]], data=rows)
    assert_frame_equal(read(content), EXPECTED)


def test_a_workbook_keeps_its_numbers_dates_and_durations(read):
    date, duration = datetime.datetime(2024, 1, 2, 8, 30), datetime.timedelta(hours=36)
    frame = read(workbook(data=[list("abcd"), [1.234, "0,5", date, duration]]))
    assert frame.iloc[0].tolist() == [1.234, 0.5, date, "36:00:00"]


def test_a_workbook_with_two_tables_needs_a_choice(read):
    content = workbook(a=[["id", "y"], [1, 2]], b=[["id", "y"], [3, 4]])
    with pytest.raises(ValueError, match=r"'a', 'b'.*sheet="):
        read(content)
    assert read(content, sheet="b")["y"].tolist() == [4]


def test_a_formula_without_a_result_is_not_a_missing_value(read):
    with pytest.raises(ValueError, match="Cell B2 has a formula"):
        read(workbook(data=[["id", "y"], [1, "=A2*2"]]))


@pytest.mark.skipif(not XENOGRAFT.exists(), reason="the xenograft file is not in ../shared/data")
def test_the_xenograft_file():
    assert_frame_equal(read_table(XENOGRAFT), pd.read_csv(XENOGRAFT, sep=" "))


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from(["007", "7", "a b", 'x"y', "p,q", "r;s", "#1", "鼠"]),
            st.integers(-5, 2000),
            st.none() | st.floats(-1e9, 1e9),
            st.sampled_from([None, "ok", "cage 2 of 3", "two\nlines"]),
        ),
        max_size=6,
    ),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "Study 12\n", "Tumours, by day; draft\n\n"]),
)
def test_a_written_table_reads_back(tmp_path_factory, rows, dialect, encoding, title):
    (separator, decimal), rows = dialect, [*rows, ("m1", 0, 0.25, "ok")]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerow(names := ["id", "t", "y", "note"])
    absent = "NA" if separator == " " else ""
    for label, time, y, note in rows:
        value = absent if y is None else repr(y).replace(".", decimal)
        writer.writerow([label, time, value, note or absent])
    path = tmp_path_factory.getbasetemp() / "written.txt"
    path.write_bytes((title + text.getvalue()).encode(encoding))
    expected = pd.DataFrame(rows, columns=names).fillna(np.nan)
    assert_frame_equal(read_table(path), expected, check_exact=True)
