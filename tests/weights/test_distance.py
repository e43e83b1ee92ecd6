import json

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest

import tractwise as tw
from tractwise.weights import Distance
from tractwise.weights.distance import apply_rule, rule_to_json

MILE = 1609.344


@pytest.fixture
def places():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(440e3, 450e3, 40), "y": rng.uniform(4630e3, 4640e3, 40)})
    table["lon"], table["lat"] = pyproj.Transformer.from_crs(26916, 4326, always_xy=True).transform(table.x, table.y)
    return table


def applied(table, *arguments, **options):
    return apply_rule(Distance(*arguments, **options), table, table.index)


def metres(table):
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    return np.hypot(x[:, None] - x, y[:, None] - y)


def as_map(table):
    return geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(table.x, table.y).buffer(50), crs=26916)


@pytest.mark.parametrize(("units", "length"), [("mi", MILE), ("km", 1000), ("m", 1), ("ft", 0.3048)])
@pytest.mark.parametrize("sign", [1, -1])
def test_negative_exponential_in_each_unit(places, units, length, sign):
    expected = np.exp(-metres(places) / 2000) - np.eye(40)
    np.testing.assert_allclose(applied(places, sign * length / 2000, units=units).weights(), expected, rtol=1e-9)
    np.testing.assert_allclose(applied(places / length, MILE / 2000, coordinates=units).weights(), expected, rtol=1e-9)


@pytest.mark.parametrize("alpha", [0, 0.7])
def test_every_form_of_the_weights_agrees_across_blocks(alpha):
    table = pd.DataFrame(np.random.default_rng(1).uniform(0, 3e4, (2100, 2)), columns=["x", "y"])
    d = metres(table) / 1000
    expected = np.exp(-alpha * d) * (d <= 2) - np.eye(len(d))
    decay = applied(table, alpha, 2, "km")
    blocks = [block for _, block in decay.blocks()]
    assert len(blocks) > 1
    assert np.abs(np.vstack(blocks) - expected).max() < 1e-12
    assert np.abs(decay.sparse().toarray() - expected).max() < 1e-12
    np.testing.assert_allclose(decay.between(np.zeros(2099, int), np.arange(1, 2100)), expected[0, 1:])
    np.testing.assert_allclose(decay.nearest(3), np.sort(d)[:, 3])


def test_a_pair_exactly_at_the_cutoff_is_within_it():
    line = pd.DataFrame({"x": 444_000 + 100.0 * np.arange(50), "y": 4.6e6})
    decay = applied(line, 0, 0.1, "km")
    assert decay.sparse().nnz == decay.weights().sum() == 2 * 49


def test_great_circles_match_geodesics_on_the_sphere():
    lon, lat = np.array([-87.6, 2.35, 179.9, -179.9, 92.4]), np.array([41.9, 48.9, -16, -16, -41])
    sphere = pyproj.Geod(a=6371008.8, f=0)
    expected = sphere.inv(*np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat))[2] / 1000
    decay = applied(pd.DataFrame({"x": lon, "y": lat}), 0, 6500, "km", coordinates="degrees")
    np.testing.assert_allclose(decay.distances(), expected, rtol=1e-9)
    # Chicago to Paris is 6,650 km, though the chord is under the cutoff.
    np.testing.assert_array_equal(decay.sparse().toarray(), (expected <= 6500) & (expected > 0))


def test_the_suggested_alphas_match_the_worked_example():
    line = pd.DataFrame({"x": 0.45 * MILE * np.array([0, 1, 2, 3, 3]), "y": 0.0})
    assert applied(line).suggested_alphas()["medium"] == pytest.approx(-0.64, abs=0.005)
    for name, weight in {"sharp": 0.5, "medium": 0.75, "shallow": 0.9}.items():
        assert applied(line, name).weights()[0, 1] == pytest.approx(weight)


@pytest.mark.parametrize(
    ("options", "apart"), [({}, 0.005), ({"units": "ft"}, 26.4), ({"same_place": 0}, 0), ({"same_place": 0.2}, 0.2)]
)
def test_records_that_share_a_place(places, options, apart):
    places.loc[1] = places.loc[0]
    decay = applied(places, 0.1, 30, **options)
    assert decay.distances()[0, :2] == pytest.approx([0, apart])
    assert [decay.weights()[0, 1], decay.sparse()[0, 1]] == pytest.approx([np.exp(-0.1 * apart)] * 2)
    assert "2 records share a place" in decay.notes[0]


@pytest.mark.parametrize("crs", [26916, 3435, 4326, 3857], ids=["metres", "feet", "degrees", "web mercator"])
def test_a_map_brings_its_own_coordinates(places, crs):
    # The sphere and the projections differ from each other by up to 0.3% here.
    np.testing.assert_allclose(applied(as_map(places).to_crs(crs)).distances(), metres(places) / MILE, rtol=4e-3)


def test_named_columns_come_before_a_maps_shapes(places):
    shapes = as_map(places).assign(east=2 * places.x, north=2 * places.y)
    np.testing.assert_allclose(applied(shapes, x="east", y="north").distances(), 2 * metres(places) / MILE)


def test_a_small_grid_is_not_mistaken_for_degrees():
    grid = pd.DataFrame({"x": [0.0, 3, 6], "y": [0.0, 4, 8]})
    for unit in ("m", "km"):
        assert applied(grid, units=unit, coordinates=unit).distances()[0, 1] == pytest.approx(5)


def test_a_rule_survives_json():
    rule = Distance(np.float32(0.5), np.int64(3), "km", "lon", "lat", "degrees", same_place=0)
    assert Distance(**json.loads(json.dumps(rule_to_json(rule)))) == rule


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"x": "lon", "y": "lat"}, "look like degrees.*coordinates='degrees'"),
        (None, {"x": "lon", "y": "lat", "coordinates": "km"}, "look like degrees"),
        (lambda t: t.assign(x=t.lon, y=t.lat), {"units": "m"}, "look like degrees"),
        (lambda t: as_map(t).to_crs(4326).set_crs(None, allow_override=True), {}, "look like degrees.*CRS"),
        (None, {"coordinates": "degrees"}, "not a longitude and a latitude in 40 rows"),
        (None, {"x": "lat", "y": "lon", "coordinates": "degrees"}, "wrong way round"),
        (as_map, {"coordinates": "ft"}, "contradicts the map's CRS"),
        (lambda t: as_map(t).iloc[1:].reindex(t.index), {}, "geometry is missing in 1 row: 0"),
        (lambda t: t.assign(y=t.y.mask(t.index == 7)), {}, "'y' is missing in 1 row: 7"),
        (lambda t: t.assign(x=5e5, y=4e6), {"alpha": "sharp"}, "at one place"),
        (None, {"x": "east"}, "column 'east'"),
        (None, {"x": "y"}, "two different columns"),
        (None, {"alpha": 0}, "needs a cutoff"),
        (None, {"alpha": "steep"}, "Unknown alpha"),
        (None, {"alpha": np.nan}, "finite number"),
        (None, {"cutoff": -1}, "positive distance"),
        (None, {"same_place": -1}, "zero or more"),
        (None, {"units": "miles"}, "Unknown units"),
    ],
)
def test_bad_input_names_its_cause(places, change, options, message):
    with pytest.raises(tw.InputError, match=message):
        applied(change(places) if change else places, **options)
