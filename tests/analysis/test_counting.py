"""Counts of incidents, against geopandas' spatial join and pandas' periods."""

import io
import pickle
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import tractwise as tw
from tractwise.cli.main import main
from tractwise.data.incidents import reading

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WEST, SOUTH, SIZE = -87.8, 41.7, 0.25


@pytest.fixture(scope="module")
def tracts():
    frame = shapely.box(WEST, SOUTH, WEST + SIZE, SOUTH + SIZE)
    seeds = shapely.multipoints(np.random.default_rng(0).uniform(0, SIZE, (12, 2)) + np.array([WEST, SOUTH]))
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=frame)), frame)
    return geopandas.GeoDataFrame(
        {"area": [f"{k:03}" for k in range(12)]}, geometry=shapely.segmentize(cells, 0.002), crs=4326
    )


@pytest.fixture(scope="module")
def incidents():
    rng, n = np.random.default_rng(1), 1500
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 182 * 86400, n), "s")
    lon, lat = (rng.uniform(0.001, SIZE - 0.001, n).round(6) + corner for corner in (WEST, SOUTH))
    kind = rng.choice(["theft", "assault", "arson"], n, p=[0.7, 0.28, 0.02])
    return pd.DataFrame({"Date": when, "Longitude": lon.round(6), "Latitude": lat.round(6), "kind": kind})


def as_points(table):
    return geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.Longitude, table.Latitude), crs=4326)


def joined(table, tracts, frequency="M"):
    found = geopandas.sjoin(as_points(table), tracts)
    return found.groupby(["area", found["Date"].dt.to_period(frequency).dt.start_time]).size().to_dict()


def cells(counts, column="count"):
    own = counts[counts[column] > 0]
    return dict(
        zip(
            zip(own["area"], (pd.Period(label).start_time for label in own["period"]), strict=True),
            own[column],
            strict=True,
        )
    )


def count(points, areas, **options):
    return tw.count_incidents(points, areas, "area", **{"time": "Date", "progress": False} | options)


@pytest.mark.parametrize(
    ("every", "frequency", "periods"), [("day", "D", 182), ("week", "W", 26), ("month", "M", 6), ("quarter", "Q", 2)]
)
def test_counts_are_the_joins_with_zeros_and_make_a_panel(incidents, tracts, every, frequency, periods):
    counts = count(incidents, tracts, x="Longitude", y="Latitude", every=every)
    assert list(counts) == ["area", "period", "count"]
    assert len(counts) == 12 * periods
    assert cells(counts) == joined(incidents, tracts, frequency)
    assert counts.unplaced.empty
    if periods > 2:
        tw.Panel("count ~ 1", counts, ids="area", time="period", areas=tracts, weights="queen")


def test_every_way_of_giving_a_place(incidents, tracts):
    points, expected = as_points(incidents), joined(incidents, tracts)
    feet, dates = points.to_crs(3435), incidents[["Date"]]
    grid = dates.assign(e=feet.geometry.x, n=feet.geometry.y)
    pairs = [f"1 Main St\n({lat}, {lon})" for lon, lat in zip(incidents.Longitude, incidents.Latitude, strict=True)]
    west = incidents.assign(Longitude=(-incidents.Longitude).astype("str").str.replace(".", ",") + "° W")
    for table, areas, options in [
        (incidents, tracts.to_crs(3435), {}),
        (incidents, tracts.set_crs(None, allow_override=True), {}),
        (west, tracts, {}),
        (incidents.set_index("Date"), tracts, {}),
        (incidents.assign(Longitude=(-incidents.Longitude).map("({})".format)), tracts, {}),
        (feet, tracts, {}),
        (grid, tracts, {"x": "e", "y": "n", "crs": "EPSG:3435"}),
        (grid, tracts.to_crs(3435), {"x": "e", "y": "n"}),
        (dates.assign(where=points.geometry.to_wkt()), tracts, {}),
        (dates.assign(where=pairs), tracts, {"location": "where"}),
        (geopandas.sjoin(points, tracts)[["Date", "area"]], tracts[["area"]], {}),
    ]:
        assert cells(count(table, areas, **options)) == expected
    with pytest.raises(tw.InputError, match="crs="):
        count(grid, tracts, x="e", y="n")
    with pytest.raises(tw.InputError, match="wrong sign"):
        count(incidents.assign(Longitude=-incidents.Longitude), tracts.to_crs(3435))
    with pytest.raises(tw.InputError, match="swapped"):
        count(incidents, tracts, x="Latitude", y="Longitude")
    with pytest.raises(tw.InputError, match="no polygon"):
        count(tracts.assign(Date="2024-01-01"), points.assign(area=range(len(points))))


def test_a_point_on_a_border_counts_once_and_overlaps_are_told():
    squares = geopandas.GeoDataFrame(
        {"area": list("abcd")}, geometry=shapely.box([0, 1, 0, 1], [0, 0, 1, 1], [1, 2, 1, 2], [1, 1, 2, 2])
    )
    points = pd.DataFrame({"x": [1, 1, 2, 1.5, 1.5, 0], "y": [1, 1.5, 2, 1, 1.5, 0]})
    assert count(points, squares, time=None)["count"].tolist() == [2, 1, 1, 2]
    squares.loc[0, "geometry"] = shapely.box(0, 0, 1.75, 1.75)
    with pytest.warns(UserWarning, match="overlap, and have 1 incident inside two or more: a with d"):
        assert count(points, squares, time=None)["count"].tolist() == [5, 0, 0, 1]


@pytest.mark.parametrize("crs", [4326, 3435])
def test_what_cannot_be_placed_is_told_and_kept(incidents, tracts, crs):
    table = incidents.astype(object)
    table.iloc[:5, 1:3] = [[None, 41.8], ["withheld", 41.8], [0, 0], [41.8, -87.7], [-80, 41.8]]
    table.iloc[5:7, 0] = [None, "30/30/2024"]
    with pytest.warns(UserWarning, match=r"7 of 1,500 incidents.*1 at \(0, 0\) \(data row 3\)"):
        counts = count(table, tracts.to_crs(crs))
    reasons = ["blank", "unreadable", "zero", "swapped", "outside", "blank date", "unreadable date"]
    assert pickle.loads(pickle.dumps(counts)).unplaced["reason"].to_dict() == dict(enumerate(reasons))
    assert cells(counts) == joined(incidents[7:], tracts)


def test_ids_that_lost_their_zeros_or_are_unknown(tracts):
    with pytest.warns(UserWarning, match="writes 1 id differently|2 of 6"):
        counts = count(pd.DataFrame({"beat": ["001", "1", "1.0", "002", "99", None]}), tracts, time=None, area="beat")
    assert counts["count"].tolist()[:4] == [0, 3, 1, 0]
    assert counts.unplaced["reason"].tolist() == ["unknown area", "blank"]


def test_kinds_are_columns_or_rows(incidents, tracts):
    wide, long = count(incidents, tracts, by="kind"), count(incidents, tracts, by="kind", long=True)
    assert list(wide) == ["area", "period", "count", "arson", "assault", "theft"]
    assert (len(wide), len(long)) == (72, 216)
    for kind, own in incidents.groupby("kind"):
        assert cells(wide, kind) == cells(long[long["kind"] == kind]) == joined(own, tracts)
    odd = count(incidents.assign(kind=np.resize(["count", None, "7"], 1500)), tracts, by="kind")
    assert odd.iloc[:, 2:].sum().to_dict() == {"count": 1500, "kind_7": 500, "blank": 500, "kind_count": 500}


FORMS = [
    "%m/%d/%Y %I:%M:%S %p",
    "%Y-%m-%dT%H:%M:%S.000",
    "%d/%m/%Y %H:%M",
    "%d.%m.%y",
    "%Y %b %d %I:%M:%S %p",
    "%Y%m%d",
]
FORMS += [
    "%A, %B %d, %Y at %I:%M %p",
    "%d-%b-%y",
    "%d%b%Y:%H:%M:%S",
    "%a %b %d %H:%M:%S CST %Y",
    "%Y-%m-%d %H:%M-06:00",
]


def test_dates_as_they_are_written(incidents, tracts):
    when, expected = incidents["Date"], joined(incidents, tracts, "D")
    unpadded = when.map(lambda own: f"{own.month}/{own.day}/{own.year} {own.hour}:{own.minute:02}")
    serial = (when - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    mixed = when.dt.strftime(FORMS[0]).where(when.index % 2 == 0, when.dt.strftime(FORMS[1]))
    for dates in [*map(when.dt.strftime, FORMS), unpadded, serial, mixed, when.dt.date, when.dt.tz_localize("-06:00")]:
        assert cells(count(incidents.assign(Date=dates), tracts, every="day")) == expected, dates[0]


def test_times_in_utc_count_on_local_days_if_the_zone_is_named(incidents, tracts):
    utc = incidents["Date"].dt.tz_localize("America/Phoenix").dt.tz_convert("UTC")
    since = (utc - pd.Timestamp(0, tz="UTC")) // pd.Timedelta(milliseconds=1)
    for dates in (utc, since, utc.dt.strftime("%Y-%m-%dT%H:%M:%S.000Z"), utc.dt.strftime("%Y/%m/%d %H:%M:%S+00")):
        table = incidents.assign(Date=dates)
        assert cells(count(table, tracts, every="day", timezone="America/Phoenix")) == joined(incidents, tracts, "D")
        with pytest.warns(UserWarning, match="in UTC"):
            count(table, tracts, end="2024-06")


def test_the_order_of_day_and_month_is_never_guessed(incidents, tracts):
    when = incidents["Date"]
    early = incidents[when.dt.day <= 12]
    table = early.assign(Date=early["Date"].dt.strftime("%d/%m/%Y"))
    with pytest.raises(tw.InputError, match="day or the month first"):
        count(table, tracts)
    with pytest.warns(UserWarning, match="partly covered"):
        assert cells(count(table, tracts, dates="day-first")) == joined(early, tracts)
    day_first = when.dt.strftime("%d/%m/%Y")
    for dates, options, message in [
        (day_first, {"dates": "month-first"}, "no month-first date"),
        (day_first.where(when.dt.month < 4, when.dt.strftime("%m/%d/%Y")), {}, "and with the month first"),
        (day_first.where(when.dt.day > 12, when.dt.strftime("%Y-%d-%m")), {}, "takes days for months"),
        (when.dt.strftime("%y-%m-%d"), {}, "year first"),
        (when.dt.strftime("%Y-%m"), {"every": "week"}, "only the month"),
        (when.dt.strftime("%A"), {}, "no dates"),
    ]:
        with pytest.raises(tw.InputError, match=message):
            count(incidents.assign(Date=dates), tracts, **options)


def test_periods_that_the_incidents_do_not_cover(incidents, tracts):
    when = incidents["Date"]
    for table, message in [
        (incidents[when >= "2024-01-10"], "first period, 2024-01, is only partly.*start='2024-02'"),
        (incidents[when < "2024-06-25"], "last period, 2024-06, is only partly.*2024-06-24.*end='2024-05'"),
        (incidents[when.dt.month != 3], "no incident at all in 2024-03"),
        (incidents.assign(Date=when.mask(when.index == 0, pd.Timestamp("2014-01-01"))), "strays, pass start='2024-01'"),
    ]:
        with pytest.warns(UserWarning, match=message):
            count(table, tracts)
    with pytest.warns(UserWarning, match="first period, 2024-01, is only partly"):
        count(incidents[when >= "2024-01-10"], tracts, start="2024")
    with pytest.warns(UserWarning, match="end adds 6 periods of zeros.*end='2024-06'"):
        count(incidents, tracts, end="2024")
    assert cells(count(incidents, tracts, start="2024-02", end="2024-03")) == joined(
        incidents[when.dt.month.isin([2, 3])], tracts
    )
    with pytest.warns(UserWarning, match="period, (2023-12-31|2024-06-30), "):
        assert cells(count(incidents, tracts, every="epiweek")) == joined(incidents, tracts, "W-SAT")
    count(incidents[when.dt.day_of_week < 5], tracts, every="week")  # an office that is shut at weekends
    count(incidents[:15], tracts)  # rare events
    assert cells(count(incidents.assign(Date=when.dt.strftime("%Y-%m")), tracts)) == joined(incidents, tracts)


def test_one_address_with_a_great_share(incidents, tracts):
    table = incidents.copy()
    table.loc[:89, ["Longitude", "Latitude"]] = [-87.7, 41.8]
    with pytest.warns(UserWarning, match=r"One address, at \(-87.7, 41.8\).* 90 incidents: 6% of all"):
        assert cells(count(table, tracts)) == joined(table, tracts)
    snapped = incidents.assign(**{name: np.resize(incidents[name][:25], 1500) for name in ("Longitude", "Latitude")})
    count(snapped, tracts)


@pytest.mark.parametrize("large", [False, True])
def test_files_as_they_are_saved(incidents, tracts, tmp_path, monkeypatch, large):
    if large:
        monkeypatch.setattr(reading, "LARGE", 40_000)
        monkeypatch.setattr(reading, "_BLOCK", 10_000)
    warnings.filterwarnings("ignore", ".*skipped line")
    plain, european = incidents.to_csv(index=False), incidents.to_csv(index=False, sep=";", decimal=",")
    texts = [plain, "\ufeff" + european.replace("\n", "\r\n"), f"Incidents\n\n{plain},,,\n", f"{plain}\nSource: police"]
    for text in texts:
        (tmp_path / "points.csv").write_text(text, "utf-8", newline="")
        assert cells(count(tmp_path / "points.csv", tracts)) == joined(incidents, tracts)
    (tmp_path / "points.csv").write_text(plain[:-500] + plain[-500:].replace("theft", '"theft', 1))
    with pytest.raises(tw.InputError, match="quote"):
        count(tmp_path / "points.csv", tracts)


def test_a_large_file_keeps_only_the_columns_that_are_used(incidents, tracts, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "LARGE", 40_000)
    monkeypatch.setattr(reading, "_BLOCK", 10_000)
    monkeypatch.setattr(reading, "_read_any", None)
    lost = incidents.index % 700 == 5
    table = incidents.assign(
        Latitude=incidents.Latitude.mask(lost), address=[f"{k} Elm St\n(a, b)" for k in range(1500)]
    )
    table.to_csv(tmp_path / "points.csv", index=False)
    with pytest.warns(UserWarning, match="3 of 1,500"):
        counts = count(tmp_path / "points.csv", tracts, by="KIND")
    assert cells(counts, "theft") == joined(incidents[~lost].query("kind == 'theft'"), tracts)
    assert counts.unplaced["address"].to_dict() == {k + 1: f"{k} Elm St\n(a, b)" for k in (5, 705, 1405)}


def test_the_command(incidents, tracts, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tracts.to_crs(3435).to_file("tracts.shp")
    incidents[:300].assign(Latitude=incidents.Latitude.mask(incidents.index == 4)).to_excel("points.xlsx", index=False)
    command, expected = (
        ["count", "points.xlsx", "tracts.shp", "--ids", "area", "--time", "Date"],
        incidents[:300].drop(4),
    )
    with warnings.catch_warnings(action="default"):
        assert main(command) == main([*command, "--out", "counts.csv"]) == main([*command, "--out", "folder"]) == 0
    printed = capsys.readouterr().out.partition("Counted 299 incidents in 12 areas and 6 periods")[0]
    for file in (io.StringIO(printed), "counts.csv", "folder/counts.csv"):
        assert cells(pd.read_csv(file, dtype={"area": str})) == joined(expected, tracts)
    assert pd.read_csv("counts-unplaced.csv")[["row", "reason"]].to_numpy().tolist() == [[5, "blank"]]
    assert main(["count", "counts.csv", "tracts.shp", "--ids", "area", "--out", "counts.csv"]) == 2


def test_san_francisco(shared_data):
    path, groups = shared_data / "sf_incidents" / "areas.csv", shared_data / "sf_blockgroups" / "areas.geojson"
    with pytest.warns(UserWarning, match="outside the map|holds 202 incidents") as told:
        counts = count(path, groups, time=None)
    assert len(told) == 2
    table = pd.read_csv(path)
    points = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(table.lon, table.lat), crs=4326)
    found = geopandas.sjoin(points, geopandas.read_file(groups)).sort_values("index_right")
    expected = found[~found.index.duplicated()]["area"].value_counts().to_dict()
    assert counts.set_index("area")["count"].loc[lambda own: own > 0].to_dict() == expected
