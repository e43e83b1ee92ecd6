"""The one table by area, and its GeoPackage."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from drawn import squares
from maps import IDS, model, quiet_fit, stratified
from paths import FIXTURES

import tractwise as tw
from tractwise.cli.main import main


def read(path):
    return pd.read_csv(path, dtype={"area": str, "period": str}).set_index("area")


def test_the_table_and_the_geopackage_hold_the_fits_own_figures(areas, tmp_path):
    shapes = squares(IDS).set_crs(3857).assign(name=[f"Tówn {id}" for id in IDS])[::-1]
    fit = quiet_fit(model(areas.assign(Risk=1, fid=7), areas=shapes, names="name"))
    with pytest.warns(UserWarning, match="has Risk as Risk_1, fid as fid_1"):
        fit.export(tmp_path)
    table, layer = read(tmp_path / "by_area.csv"), geopandas.read_file(tmp_path / "by_area.gpkg").set_index("area")
    for own in (table, layer):
        assert own["name"].to_dict() == {id: f"Tówn {id}" for id in IDS}
        np.testing.assert_allclose(
            own[["risk", "risk_lower", "risk_upper"]], fit.area_risks[["estimate", "lower", "upper"]]
        )
        np.testing.assert_allclose(
            own[["exceedance", "area_effect"]].T, [fit.exceedance(), fit.area_effects["estimate"]]
        )
        np.testing.assert_allclose(own[["observed", "poverty"]], areas[["count", "poverty"]])
        assert set(own.index[own["hot_spot"] == 1]) == set(fit.hot_spots().index)
    assert layer.crs == 3857 and layer.geometry.geom_equals(shapes.set_index("area").geometry[layer.index]).all()
    assert {"coefficients", "parameters", "area_effects", "predictions"} < {path.stem for path in tmp_path.iterdir()}


def test_with_strata_the_excess_allows_for_an_areas_mix(areas, tmp_path):
    rows = stratified(areas)
    old = rows["age"] == "age 1"
    rows["people"] *= np.where(old & (rows["area"] == IDS[0]), 5, 1)
    rows["count"] = np.random.default_rng(0).poisson(rows["people"] * np.where(old, 0.5, 0.05))
    fit = model(rows, "poisson", None, "age", strata=["age", "sex"]).fit("ml")
    fit.export(tmp_path)
    rates = rows.groupby("age")["count"].transform("sum") / rows.groupby("age")["people"].transform("sum")
    expected = (rows["count"] - rows["people"] * rates).groupby(rows["area"], sort=False).sum()
    np.testing.assert_allclose(read(tmp_path / "by_area.csv")["excess"], expected, atol=1)


def test_no_outline_is_written_as_text(areas, tmp_path):
    boxes = squares(IDS).geometry
    written = {"the_geom": boxes.to_wkt(), "wkb": boxes.to_wkb(), "hex": boxes.to_wkb(hex=True), "note": "Polygon Road"}
    written |= {"json": [json.dumps(shapely.geometry.mapping(box)) for box in boxes], "plain": boxes.astype(object)}
    model(squares(IDS).merge(areas).assign(**written), spatial=None).fit("ml").export(tmp_path)
    for name in ("by_area.csv", "predictions.csv"):
        assert {*written, "geometry"} & set(read(tmp_path / name).columns) == {"note"}


@pytest.mark.parametrize("write", [shapely.to_wkt, shapely.to_geojson, lambda boxes: shapely.to_wkb(boxes, hex=True)])
def test_outlines_that_came_as_text_leave_as_outlines(areas, tmp_path, write):
    boxes = squares(IDS).geometry
    areas.assign(the_geom=write(boxes.to_numpy())).to_csv(tmp_path / "portal.csv", index=False)
    model(tw.read_table(tmp_path / "portal.csv", "area"), spatial=None).fit("ml").export(tmp_path)
    assert geopandas.read_file(tmp_path / "by_area.gpkg").geometry.geom_equals(boxes).all()


def test_a_panels_table_has_its_forecast_and_its_periods(tmp_path):
    fit = tw.load(FIXTURES / "panel-stationary-format-1.nc")
    fit.export(tmp_path, shapes=squares(fit.area_effects.index))
    table, periods = read(tmp_path / "by_area.csv"), read(tmp_path / "by_period.csv").set_index("period", append=True)
    np.testing.assert_allclose(table[["forecast", "forecast_lower", "forecast_upper"]], fit.forecast())
    np.testing.assert_allclose(periods["risk"][fit.intensities.index], fit.intensities["estimate"])
    assert list(geopandas.read_file(tmp_path / "by_area.gpkg").columns) == ["area", *table.columns, "geometry"]


def test_the_command_writes_both_and_names_the_places(areas, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    areas.to_csv("areas.csv", index=False)
    squares(IDS).assign(town=[f"Town {id}" for id in IDS]).set_crs(3857).to_file("towns.shp")
    options = "--ids area --exposure people --areas towns.shp --names town --method ml --out ."
    assert main(["fit", "areas.csv", "--formula", "count ~ poverty", *options.split()]) == 0
    assert f"Highest risk: Town {IDS[areas['poverty'].argmax()]};" in capsys.readouterr().out
    assert list(geopandas.read_file("by_area.gpkg")["name"]) == list(read("by_area.csv")["name"])


@pytest.mark.filterwarnings("error:DBF names")
def test_our_own_columns_fit_in_dbf(areas, tmp_path):
    fit = model(areas, spatial=None).fit("ml")
    fit.export(tmp_path, "dbf")
    np.testing.assert_allclose(tw.read_table(tmp_path / "by_area.dbf")["risk_lo"], fit.area_risks["lower"])
