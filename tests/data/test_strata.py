"""Several rows for an area, and a table of areas beside them."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from maps import IDS, SIDE, SIZE, adjacency
from stratified import STRATA, read, reopened, simulate_rows

import tractwise as tw
from tractwise.models.common.inputs import input_facts
from tractwise.models.common.new_rows import read_new_rows


@pytest.fixture
def rows():
    return simulate_rows().sample(frac=1, random_state=1)


@pytest.fixture
def outlines(areas):
    corners = [divmod(k, SIDE) for k in range(SIDE**2)] + [(9, 0), (9, 1), (12, 12)]
    shapes = [shapely.box(1e3 * x, 1e3 * y, 1e3 * (x + 1), 1e3 * (y + 1)) for x, y in corners]
    return geopandas.GeoDataFrame(areas[["area", "poverty", "zone"]], geometry=shapes, crs=32616)


def assert_on_the_map(inputs):
    order = [int(area) for area in inputs.areas]
    np.testing.assert_array_equal(inputs.neighbours.matrix.toarray(), adjacency()[np.ix_(order, order)])
    assert list(inputs.areas[inputs.design.places]) == list(inputs.table["area"])
    assert list(inputs.area_table["area"]) == list(inputs.areas)


def mean_of_neighbours(values):
    C = adjacency() * ~np.isnan(values)
    return pd.Series(C @ np.nan_to_num(values) / np.maximum(C.sum(1), 1), IDS)


def test_rows_keep_their_order(rows):
    inputs = read("count ~ age + sex", rows, strata=STRATA)
    assert inputs.design.ids.equals(pd.MultiIndex.from_frame(rows[["area", *STRATA]]))
    assert list(inputs.areas) == list(rows["area"].unique())
    assert not inputs.notes
    assert_on_the_map(inputs)
    assert input_facts(inputs).items() >= {"Areas": "28", "Rows": "168", "Strata": "age (3) by sex (2)"}.items()


def test_ids_and_strata_may_be_the_index(rows):
    assert_on_the_map(read("count ~ age", rows.groupby(["area", *STRATA]).sum(), strata=STRATA))


@pytest.mark.parametrize("weights", ["rook", adjacency(), tw.weights.Distance(0, cutoff=1100, units="m")], ids=type)
def test_an_area_without_rows_stays_on_the_map(rows, outlines, weights, tmp_path):
    rows = rows[~rows["area"].isin(["007", "003"])]
    inputs = read("count ~ age + poverty", rows, weights, strata=STRATA, areas=outlines)
    for own in (inputs, reopened(inputs, tmp_path)):
        assert list(own.areas) == [*rows["area"].unique(), "003", "007"]
        assert_on_the_map(own)
        assert own.design.ids.equals(inputs.design.ids)
        np.testing.assert_array_equal(own.design.X[:, -1], outlines.set_index("area")["poverty"][rows["area"]])
        assert own.area_table.crs == outlines.crs


def test_areas_from_a_file_without_strata(areas, outlines, tmp_path):
    outlines.to_file(tmp_path / "areas.gpkg")
    counts = areas[["area", "count", "people"]].astype({"area": int})[:2:-1]
    inputs = read("count ~ poverty", counts, "rook", areas=tmp_path / "areas.gpkg")
    assert list(inputs.areas) == [*range(SIZE - 1, 2, -1), 0, 1, 2]
    assert_on_the_map(inputs)


def test_outlines_on_every_row(rows, outlines):
    table = outlines.merge(rows)
    table["geometry"] = shapely.from_wkb(table.geometry.to_wkb())
    assert_on_the_map(read("count ~ poverty", table, "rook", strata=STRATA))
    table.loc[1, "geometry"] = shapely.box(0, 0, 1, 1)
    with pytest.raises(tw.InputError, match="another place"):
        read("count ~ poverty", table, "rook", strata=STRATA)


def test_lags_are_by_area_or_within_a_stratum(rows, outlines):
    rows = rows[rows["area"] != "007"][5:]
    inputs = read("count ~ spatial_lag(poverty) + spatial_lag(smokers)", rows, strata=STRATA, areas=outlines)
    X, wide = inputs.design.X, rows.pivot(index="area", columns=STRATA, values="smokers").reindex(IDS)
    np.testing.assert_allclose(X[:, 1], mean_of_neighbours(outlines["poverty"].to_numpy())[rows["area"]])
    lags = wide.apply(lambda column: mean_of_neighbours(column.to_numpy())).stack(STRATA)
    np.testing.assert_allclose(X[:, 2], lags[inputs.design.ids])
    np.testing.assert_allclose(read_new_rows(inputs, rows[9::-1], None, True).design.X, X[9::-1])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: rows, {"strata": None}, "repeats the ids.*strata="),
        (lambda rows: rows, {"strata": "age"}, "do not tell an area's rows apart.*'sex' would"),
        (lambda rows: pd.concat([rows, rows[:1]]), {}, "do not tell.*copies"),
        (lambda rows: rows, {"strata": ["age", "area"]}, "both name"),
        (lambda rows: rows, {"strata": ["age", "gender"]}, "strata names the column 'gender'"),
        (lambda rows: rows, {"strata": 3}, "name of a column"),
        (lambda rows: rows, {"ids": None}, "ids="),
        (lambda rows: rows.replace({"sex": {"f": " "}}), {}, "'sex' of the strata is blank"),
        (lambda rows: rows, {"weights": adjacency()}, "different order"),
        (lambda rows: rows, {"areas": pd.DataFrame({"area": IDS[1:]})}, "table of areas lacks.*000"),
        (lambda rows: rows, {"areas": pd.DataFrame({"area": IDS * 2})}, "table of areas.*repeats"),
        (lambda rows: rows, {"areas": pd.DataFrame({"area": IDS, "age": 40})}, "both have 'age'"),
        (lambda rows: rows, {"areas": IDS}, "not a list"),
    ],
)
def test_refusals(rows, change, options, message):
    with pytest.raises(tw.InputError, match=message):
        read("count ~ age", change(rows), **{"strata": STRATA} | options)


@pytest.mark.parametrize(("column", "name"), [("age", "All ages"), ("sex", "Both"), ("sex", "x"), ("area", "999")])
def test_totals_are_refused(rows, column, name):
    totals = rows.groupby([own for own in ("area", *STRATA) if own != column], as_index=False).sum(numeric_only=True)
    with pytest.raises(tw.InputError, match=f"{name}.* total|total.*{name}"):
        read("count ~ 1", pd.concat([rows, totals.assign(**{column: name})]), None, strata=STRATA)


def test_a_stratum_that_only_sounds_like_a_total(rows):
    assert not read("count ~ 1", rows.replace({"age": {"old": "All other ages"}}), strata=STRATA).notes


def test_absent_rows_are_told(rows):
    assert "3 pairs of area and stratum had no row" in read("count ~ 1", rows[3:], strata=STRATA).notes[0]
    with pytest.warns(UserWarning, match="No count is zero"):
        read("count ~ 1", rows[rows["count"] > 0], strata=STRATA)


@pytest.mark.parametrize("listed", [False, True])
def test_dropping_rows(rows, outlines, listed):
    rows["smokers"] = rows["smokers"].mask((rows["area"] == "006") | (np.arange(len(rows)) < 4))
    inputs = read("count ~ smokers", rows, strata=STRATA, missing="drop", areas=outlines if listed else None)
    assert list(inputs.areas) == [*rows.dropna()["area"].unique(), *["006"] * listed]
    assert_on_the_map(inputs)


def test_a_subset_keeps_its_own_areas(rows, outlines):
    inputs = read("count ~ age + (1 | zone)", rows, strata=STRATA, areas=outlines).subset(np.arange(len(rows)) > 150)
    assert set(inputs.areas) == set(rows["area"][151:])
    assert_on_the_map(inputs)
    assert_on_the_map(inputs.with_formula("count ~ poverty"))


def test_new_rows(rows, outlines):
    known = rows[~rows["area"].isin(["007", "012"])]
    inputs = read("count ~ sex + poverty", known, "rook", strata=STRATA, areas=outlines.drop(12))
    new = read_new_rows(inputs, rows[rows["area"] == "007"], None, True)
    assert set(new.places) == {SIZE - 2}
    assert set(new.design.X[:, -1]) == {outlines["poverty"][7]}
    with pytest.raises(tw.InputError, match="not fitted.*poverty"):
        read_new_rows(inputs, rows[rows["area"] == "012"], None, True)
    new = read_new_rows(inputs, outlines.iloc[[12, 7]].merge(rows), None, True)
    assert list(new.places) == [SIZE - 1] * 6 + [SIZE - 2] * 6
    assert set(inputs.areas[new.neighbours.matrix[[SIZE - 1]].indices]) == {"007", "011", "013", "017"}
