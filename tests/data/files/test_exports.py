"""Files as CDC WONDER, data.census.gov and surveillance systems give them, and our own as Excel opens them."""

import pickle
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tractwise as tw
from tractwise.cli.main import main
from tractwise.data.periods.calendar import read_calendar

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WONDER = """"Notes"\t"County"\t"County Code"\tDeaths\tPopulation\tCrude Rate
\t"Autauga County, AL"\t"01001"\t55\t25817\t213.0
\t"Baldwin County, AL"\t"01003"\t12\t19834\t60.5 (Unreliable)
"Total"\t\t\t71\t47651\t149.0
"---"
"Dataset: Invented deaths, 2018-2022"
"---"
Caveats:
1. Rates are per 100,000\tand made up
"""
CENSUS = """"GEO_ID","NAME","B01_001E","B19_001E",
"Geography","Geographic Area Name","Estimate!!Total:","Estimate!!Median income",
"0500000US01001","Autauga County, Alabama","55","62660",
"0500000US01003","Baldwin County, Alabama","50","-",
"0500000US01005","Barbour County, Alabama","31","36422",
"""


@pytest.mark.parametrize("name", ["a.txt", "a.xls"])
def test_a_wonder_export(tmp_path, name):
    (tmp_path / name).write_text(WONDER)
    with pytest.warns(UserWarning, match="skipped (lines 5, 6, 7, 8, 9 below|the totals on line 4)"):
        table = tw.read_table(tmp_path / name, "County Code")
    assert table[["County Code", "Deaths"]].to_numpy().tolist() == [["01001", 55], ["01003", 12]]


def test_a_census_download_joins_short_ids(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("ACS-Data.csv", CENSUS.encode("utf-8-sig"))
        archive.writestr("ACS-Column-Metadata.csv", "Column Name,Label\nGEO_ID,Geography\n")
    with pytest.warns(UserWarning, match="line 2 under the header|'-' in column|read the layer"):
        table = tw.read_table(path, "GEO_ID")
    np.testing.assert_array_equal(table["B19_001E"], [62660, np.nan, 36422])
    edges = pd.DataFrame({"a": [1005], "b": ["01001"]})
    inputs = tw.Regression("B01_001E ~ 1", table, ids="GEO_ID", weights=edges)._spec.inputs
    assert inputs.neighbours.matrix.toarray().tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
    assert list(inputs.design.ids) == ["0500000US01001", "0500000US01003", "0500000US01005"]


def test_a_matrix_under_a_row_of_group_names(tmp_path):
    (path := tmp_path / "a.csv").write_text("From,To,,,\narea,1,2,3,4\n" + "".join(f"{k},0,5,6,7\n" for k in "1234"))
    with pytest.warns(UserWarning, match="skipped line 1 above"):
        assert list(tw.read_table(path)) == ["area", "1", "2", "3", "4"]


@pytest.mark.parametrize("row", [",-,-", ",(persons),", "Name,Persons,Percent", "id,Estimate!!Total,"])
def test_units_or_labels_under_the_header_are_skipped(tmp_path, row):
    (path := tmp_path / "a.csv").write_text(f"area,count,x\n{row}\nEly,1,0.5\nHull,2,1.5\n")
    with pytest.warns(UserWarning, match="skipped line 2 under the header"):
        assert tw.read_table(path, "area").to_numpy().tolist() == [["Ely", 1, 0.5], ["Hull", 2, 1.5]]


@pytest.mark.parametrize(
    "row",
    ["York,Suppressed,Unreliable", "York,NA,", "York,-,..", "York,<5,3.5*", "York,low,low", "York,$3,\N{MINUS SIGN}2"],
)
def test_a_first_area_with_no_figures_is_kept(tmp_path, row, recwarn):
    (path := tmp_path / "a.csv").write_text(f"area,count,x\n{row}\nEly,1,0.5\nHull,2,1.5\n")
    assert list(tw.read_table(path, "area")["area"]) == ["York", "Ely", "Hull"]


# The CDC's calendars have a week 53 in 2014, 2020 and 2025, and ISO's in 2015, 2020 and 2026.
@pytest.mark.parametrize(
    ("name", "weeks"),
    [
        ("when", [202052, 202053, 202101, 202102]),
        ("when", [202050, 202051, 202052, 202053]),
        ("when", [202350, 202351, 202352, 202401]),
        ("when", ["202551", "202552", "202553", "202601"]),
        ("when", ["2025-W52", "2025-W53", "2026-W01", "2026-W02"]),
        ("when", ["2026W51", "2026W52", "2026W53", "2027W01"]),
        ("when", ["2014/52", "2014/53", "2015/01", "2015/02"]),
        ("when", ["2019-w52", "2020-w1", "2020-w2", "2020-w3"]),
        ("when", ["Week 51 2021", "Week 52 2021", "Week 01 2022", "Week 02 2022"]),
        ("when", [202049, 202051, 202053, 202102]),
        ("mmwr_week", ["2025-W50", "2025-W51", "2025-W52", "2025-W53"]),
        ("iso_week", [202550, 202551, 202552, 202601]),
        ("week", [202410, 202411, 202412, 202413]),
        ("week", [202411, 202412, 202501, 202502]),
        ("mmwr_week", ["2014-W51", "2014-W52", "2015-W01", "2015-W02"]),
        ("month", [202410, 202411, 202412, 202501]),
        ("when", [201913, 202013, 202113, 202213]),
    ],
)
def test_weeks_are_put_in_order_and_continued(name, weeks):
    calendar = read_calendar(pd.Series([weeks[k] for k in (2, 0, 1)], name=name))
    assert [*calendar.labels, *calendar.following(1)] == weeks
    assert list(calendar.positions(pd.Series(weeks))) == [0, 1, 2, 3]


def test_a_forecast_that_depends_on_the_system_of_weeks_says_so():
    calendar = read_calendar(pd.Series([202550, 202551], name="week"))
    assert list(calendar.following(1)) == [202552]
    with pytest.warns(UserWarning, match="MMWR, which has 202553 where ISO has 202601"):
        assert list(calendar.following(3)) == [202552, 202553, 202601]


def test_a_backtests_window_keeps_the_system_of_weeks():
    whole = read_calendar(pd.Series(["2025-W51", "2025-W52", "2025-W53"], name="week"))
    assert list(pickle.loads(pickle.dumps(replace(whole, labels=whole.labels[:2]))).following(1)) == ["2025-W53"]


@pytest.mark.parametrize(
    ("weeks", "message"),
    [([202051, 202052, 202101], "such as 202053"), (["2023-W52", "2023-W53", "2024-W01"], "week 53 must be")],
)
def test_a_week_too_few_or_too_many_is_named(weeks, message):
    with pytest.raises(tw.InputError, match=message):
        read_calendar(pd.Series(weeks, name="week"))


@pytest.mark.parametrize(
    "fitted", [["2014-12-29", "2015-01-05"], [42002, 42009], ["29.12.2014", "05.01.2015"], ["2015-W01", "2015-W02"]]
)
@pytest.mark.parametrize("new", ["2015-01-12", "12/01/2015", "1/12/2015", "12 Jan 2015", 42016])
def test_new_data_may_write_its_dates_another_way(fitted, new):
    assert list(read_calendar(pd.Series(fitted, name="week")).positions(pd.Series([new]))) == [2]


def test_new_dates_that_could_be_two_periods_are_refused():
    with pytest.raises(tw.InputError, match="day or the month first"):
        read_calendar(pd.Series(["2014-12", "2015-01"], name="month")).positions(pd.Series(["01/02/2015"]))


def test_exported_accents_are_marked_for_excel_and_read_back(areas, tmp_path, capsys):
    areas = areas.rename(columns={"poverty": "pobreza_año"}).assign(area="Doña " + areas["area"])
    fit = tw.Regression("count ~ pobreza_año", areas, "poisson", ids="area").fit("ml")
    fit.export(tmp_path)
    coefficients, predictions = (tmp_path / f"{name}.csv" for name in ("coefficients", "predictions"))
    assert predictions.read_bytes().startswith(b"\xef\xbb\xbfarea,")
    assert not (tmp_path / "parameters.csv").read_bytes().startswith(b"\xef")
    assert main(["predict", str(coefficients), str(predictions), "--family", "poisson", "--ids", "area"]) == 0
    rows = [line.split(",") for line in capsys.readouterr().out.splitlines()[1:]]
    assert [name for name, _ in rows] == list(areas["area"])
    np.testing.assert_allclose([float(mean) for _, mean in rows], fit.fitted)


def test_area_effects_are_joined_by_the_column_of_ids_wherever_it_is(tmp_path):
    (path := tmp_path / "a.csv").write_text("estimate,area\n0.5,02\n-1,01\n")
    found = tw.predict({"Intercept": 1}, pd.DataFrame({"area": ["01", "02"]}), "poisson", area_effects=path, ids="area")
    np.testing.assert_allclose(found["mean"], np.exp([0, 1.5]))
