"""What a reader decides, what it tells, and what it refuses. test_forms.py has the ordinary files."""

import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from forms import as_map, dbf, workbook
from paths import FIXTURES

import tractwise as tw
from tractwise.data.periods.calendar import read_calendar

CLEAN = "area,name,count,rate\n01001,Doña Ana,3,0.25\n01003,Baldwin,,12.5\n"
EXPECTED = pd.DataFrame(
    {"area": ["01001", "01003"], "name": ["Doña Ana", "Baldwin"], "count": [3, np.nan], "rate": [0.25, 12.5]}
)


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", ids="area", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tw.read_table(tmp_path / name, ids, **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("content", [CLEAN, CLEAN.replace(",", ";").replace(".", ","), CLEAN.replace("area", "AREA ")])
def test_a_file_that_leaves_no_doubt_is_read_without_a_word(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


def test_ids_stay_as_written_and_codes_keep_their_zeros(read):
    assert read("area,zip\nNA,02134\n7,90210\n").to_dict("list") == {"area": ["NA", "7"], "zip": ["02134", "90210"]}


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252. If 'Doña' is misspelt"),
        (f"Counts, by county\n{CLEAN}", "skipped line 1 above the header .'Counts by county'"),
        (f"Place,Place,Figures,Figures\n{CLEAN}", "skipped line 1 above"),
        (f"Place,,Figures,\n{CLEAN}", "skipped line 1 above"),
        (f"```csv\n{CLEAN}```\n", "skipped line (1 above|5 below)"),
        (f"{CLEAN}\nThese figures are still provisional,,,\n", "skipped line 5 below"),
        (CLEAN.replace(",,", ",#DIV/0!,"), "'#DIV/0!' in column 'count' was read as missing"),
        (CLEAN.replace("0.25", "0.25%").replace("12.5", "12.5 %"), "without their %"),
    ],
)
def test_what_is_assumed_or_skipped_is_told_at_once_and_in_the_report(read, content, told):
    with pytest.warns(UserWarning, match=told) as caught:
        table = read(content)
    pd.testing.assert_frame_equal(table, EXPECTED)
    assert caught[0].filename == __file__
    assert str(caught[0].message) in " ".join(str(tw.Regression("count ~ 1", table, "poisson")).split())


@pytest.mark.parametrize(("name", "encoding"), [("Москва", "cp1251"), ("東京都", "cp932"), ("Wrocław", "cp1250")])
def test_another_code_page_must_be_named(read, name, encoding):
    content = f"area,name\n1,x\n2,{name}\n".encode(encoding)
    with pytest.raises(tw.InputError, match="line 3.*encoding="):
        read(content)
    assert read(content, encoding=encoding)["name"][1] == name


def test_a_file_that_shows_its_encoding_overrules_the_option(read):
    pd.testing.assert_frame_equal(read(CLEAN.encode("utf-16"), encoding="cp1251"), EXPECTED)
    with pytest.warns(UserWarning, match="read as UTF-8"):
        pd.testing.assert_frame_equal(read(CLEAN, encoding="cp1251"), EXPECTED)


def test_a_dbf_in_another_code_page(tmp_path):
    dbf(pd.DataFrame({"name": ["Москва"]}), path := tmp_path / "a.dbf", "cp1251", cpg=False)
    with pytest.raises(tw.InputError, match="encoding="):
        tw.read_table(path)
    assert tw.read_table(path, encoding="cp1251")["name"][0] == "Москва"
    path.write_bytes(path.read_bytes()[:29] + b"\xc9" + path.read_bytes()[30:])  # the language byte for cp1251
    assert tw.read_table(path)["name"][0] == "Москва"


@pytest.mark.parametrize(
    ("content", "point", "comma"), [("area;x\na;7\nb;1.234", 1.234, 1234), ("area\tx\na\t7\nb\t1,234", 1234, 1.234)]
)
def test_a_number_that_could_be_either_stops_until_the_mark_is_named(read, content, point, comma):
    with pytest.raises(tw.InputError, match=r"1[.,]234 in column 'x' \(line 3\).*decimal="):
        read(content)
    assert [read(content, decimal=mark)["x"][1] for mark in ".,"] == [point, comma]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("area,x\na,1.234\n", [1.234]),
        ("area;x;y\na;1.234;0,5\n", [1234]),
        ("area;x;y\na;1.234;0.5\n", [1.234]),
        ("area;x;y\na;1,234;0,5\n", [1.234]),
        ('area,x\na,"12,34,567"\n', [1234567]),
        ('area,x\na,"$1,200.50"\nb,-$3\n', [1200.5, -3]),
        ("area,x\na,\N{MINUS SIGN}1.5e3\n", [-1500]),
        ("area,x\na,\uff11\uff0e5\nb,3\n", [1.5, 3]),
        ("area;x\na;1,5\nb;2.5\n", ["1,5", "2.5"]),
        ("area,x\na,-\nb,2\n", ["-", "2"]),  # with no 0 among small counts, a dash may be one
        ("area,x\na,none\nb,some\n", ["none", "some"]),
        ("area,x\na,<5\nb,8\n", ["<5", "8"]),
        ('area,x\na,"two\nlines"\n', ["two\nlines"]),
        (",area,x\nr,a,u\ns,b,v\nt,c,w\n", ["u", "v", "w"]),
        ("area,x\n\na,u\nb,2\n", ["u", "2"]),
    ],
)
def test_a_column_is_read_as_its_own_cells_and_the_others_show(read, content, expected):
    assert read(content)["x"].tolist() == expected


def test_a_stand_in_for_missing_is_kept_and_told(read):
    with pytest.warns(UserWarning, match="-9999 in column 'x'"):
        assert read("area,x\na,-9999\nb,4\n")["x"].tolist() == [-9999, 4]


def test_the_order_of_day_and_month_can_be_named(read):
    content = "area,when\na,01/02/2024\nb,1/3/2024\n"
    with pytest.raises(tw.InputError, match="01/02/2024.*dates="):
        read_calendar(read(content)["when"])
    assert read(content, dates="day-first")["when"].tolist() == ["2024-02-01", "2024-03-01"]
    assert read(content, dates="month-first")["when"].tolist() == ["2024-01-02", "2024-01-03"]


@pytest.mark.parametrize(
    "periods",
    [
        ["Nov-14", "Dec-14", "Jan-15", "Feb-15"],
        ["11/30/14", "12/31/14", "01/31/15", "02/28/15"],
        ["01.11.2014", "01.12.2014", "01.01.2015", "01.02.2015"],
        ["22 Dec 2014", "29 Dec 2014", "05 Jan 2015", "12 Jan 2015"],
        ["Dec 22, 2014", "Dec 29, 2014", "Jan 05, 2015", "Jan 12, 2015"],
        [f"{day}/2015 12:00:00 AM" for day in ("01/30", "01/31", "02/01", "02/02")],
        [f"{day}T00:00:00.000" for day in ("2014-11-01", "2014-12-01", "2015-01-01", "2015-02-01")],
        ["Q3 2014", "Q4 2014", "Q1 2015", "Q2 2015"],
        ["2010/11", "2011/12", "2012/13", "2013/14"],
        [41944, 41974, 42005, 42036],  # a spreadsheet's numbers for the firsts of November 2014 to February 2015
    ],
)
def test_spellings_of_periods_are_put_in_order_and_continued(periods):
    calendar = read_calendar(pd.Series([periods[k] for k in (2, 0, 1)], name="when"))
    assert [*calendar.labels, *calendar.following(1)] == periods


def test_a_sheet_or_a_layer_is_found_by_its_ids_or_named(tmp_path):
    with pd.ExcelWriter(book := tmp_path / "a.xlsx") as writer, zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, table in {"old": EXPECTED[:1], "new": EXPECTED.rename(columns={"area": "tract"})}.items():
            table.to_excel(writer, sheet_name=name, index=False)
            as_map(table).to_file(tmp_path / "a.gpkg", layer=name)
            archive.writestr(f"{name}.csv", table.to_csv(index=False))
    for path, option in ((book, "sheet"), (tmp_path / "a.gpkg", "layer"), (tmp_path / "a.zip", "layer")):
        with pytest.raises(tw.InputError, match=f"several {option}s.*{path.name}:(old|new)"):
            tw.read_table(path)
        with pytest.raises(tw.InputError, match=f"no {option} 'neww'. Did you mean 'new'"):
            tw.read_table(f"{path}:neww")
        assert [len(tw.read_table(f"{path}:old")), len(tw.read_table(path, **{option: "new"}))] == [1, 2]
    for path in (book, tmp_path / "a.gpkg"):
        with pytest.warns(UserWarning, match="'new', and not 'old'"):
            assert len(tw.read_table(path, ids="tract")) == 2


def test_a_workbook_of_excel_97(read):
    content = (FIXTURES / "areas.xls").read_bytes()
    pd.testing.assert_frame_equal(read(content, "a.xls"), EXPECTED)
    with pytest.raises(tw.InputError, match="cannot be read"):
        read(content[:900], "a.xls")


def test_a_workbooks_numbers_are_never_in_doubt(tmp_path):
    workbook(pd.DataFrame({"area": [17031010100], "x": [1.234], "y": ["0,5"]}), path := tmp_path / "a.xlsx")
    assert tw.read_table(path, ids="area", decimal=",").iloc[0].tolist() == ["17031010100", 1.234, 0.5]


def test_a_workbooks_text_can_have_points_between_thousands(tmp_path):
    workbook(pd.DataFrame({"x": ["1.234"], "y": ["0,5"]}), path := tmp_path / "a.xlsx")
    with pytest.warns(UserWarning, match="1.234 in column 'x' was read as 1234"):
        assert tw.read_table(path)["x"][0] == 1234


@pytest.mark.parametrize("cells", ["0.5-,1.5-,2", "-,-,3", "(4),(5),6", "1.5+,2,3"])
def test_numbers_that_were_not_read_never_become_categories(read, cells):
    rows = "".join(f"{k},{k},{cell}\n" for k, cell in enumerate(cells.split(",") * 2))
    with pytest.raises(tw.InputError, match="'x' is not a number"):
        tw.Regression("count ~ x", read(f"area,count,x\n{rows}"))


def test_categories_that_look_alike_are_told(areas):
    areas.loc[0, "zone"] = "North."
    with pytest.warns(UserWarning, match="'North.' and 'north'"):
        assert "different categories" in str(tw.Regression("count ~ zone", areas))


def test_a_formula_with_no_result_is_not_taken_as_blank(tmp_path):
    book = openpyxl.Workbook()
    for row in (["area", "x"], ["a", 1], ["b", "=B2*2"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(tw.InputError, match="no result in cell B3"):
        tw.read_table(tmp_path / "a.xlsx")


def test_a_databases_decimals_and_keys(tmp_path):
    pd.DataFrame({"x": [Decimal("1.25"), None]}).to_parquet(tmp_path / "a.parquet")
    np.testing.assert_array_equal(tw.read_table(tmp_path / "a.parquet")["x"], [1.25, np.nan])
    as_map(pd.DataFrame({"fid": [4, 9], "x": [1, 2]})).to_file(tmp_path / "a.gpkg")
    assert tw.read_table(tmp_path / "a.gpkg", ids="fid")["fid"].tolist() == ["4", "9"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "is empty"),
        ("a.csv", "area,count\n1,2,3\n", "3 cells on line 2"),
        ("a.csv", "area,count,x\n1,2,3\n2,5\n", "2 cells on line 3"),
        ("a.csv", "area,count\n1,2\n01", "1 cells on line 3"),
        ("a.csv", 'area,name\n1,"Ely\n2,Hull\n3,York\n', "quote on line 2"),
        ("a.csv", "area,x,x\n1,2,3\n", "several columns named x"),
        ("a.csv", "Area,AREA\n1,2\n", "any of the columns 'Area', 'AREA'"),
        ("a.csv", "tract,count\n1,2\n", "'area'.*tract, count"),
        ("a.csv", "area,name\n1,Doña\n2,Cura".encode() + b"\xe7ao\n", "neither UTF-8 nor"),
        ("a.csv", b"PK\x03\x04", "a workbook"),
        ("a.xlsx", "not a workbook", "cannot be read"),
        ("a.shp", "not a map", "cannot be read"),
    ],
)
def test_bad_files_are_named(read, name, content, message):
    with pytest.raises(tw.InputError, match=message):
        read(content, name)


def test_a_row_of_totals_is_found_without_ids(read):
    with pytest.raises(tw.InputError, match="total of all the others in 1 row: Total"):
        tw.Regression("count ~ x", read("name,count,x\nEly,2,1\nHull,5,2\nTotal,7,\n", ids=None))
