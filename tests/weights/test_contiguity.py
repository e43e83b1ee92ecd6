"""Neighbours from outlines that are not tidy, and weights whose ids may be another numbering of the areas."""

from dataclasses import replace

import geopandas
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from libpysal.examples import get_path
from libpysal.graph import Graph
from shapely import box

import tractwise as tw
from tractwise.cli.main import main
from tractwise.models.common.new_rows import read_new_rows
from tractwise.weights import Contiguity
from tractwise.weights.align import align

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIDE = 6
ROW, COLUMN = np.divmod(np.arange(SIDE**2), SIDE)
UP, ACROSS = (np.abs(axis[:, None] - axis) for axis in (ROW, COLUMN))
LATTICE = {"rook": UP + ACROSS == 1, "queen": np.maximum(UP, ACROSS) == 1}


def squares(grown=0.0, shift=0.0):
    x, y = 440_000 + 1000 * (COLUMN + shift * (ROW % 2)), 4_630_000 + 1000 * ROW
    return box(x - grown, y - grown, x + 1000 + grown, y + 1000 + grown)


def mapped(shapes, crs=26916):
    rng, size = np.random.default_rng(0), len(shapes)
    columns = {"area": [f"a{k}" for k in range(size)], "count": rng.poisson(20, size), "x": rng.normal(size=size)}
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=crs)


def links(weights, table, ids=None):
    return align(weights, table.index if ids is None else pd.Index(table[ids]), table).matrix.toarray() > 0


def shaken(shapes, reach):
    rng = np.random.default_rng(1)
    rings = [shapely.get_coordinates(shape)[:-1] for shape in shapes]
    return [shapely.Polygon(ring + rng.uniform(-reach, reach, ring.shape)) for ring in rings]


FLAWS = {
    "overlaps": lambda: mapped(squares(0.5)),
    "wide overlaps": lambda: mapped(squares(10)),
    "gaps": lambda: mapped(squares(-0.01)),
    "gaps in degrees": lambda: mapped(squares(-0.01)).to_crs(4326),
    "gaps in feet": lambda: mapped(squares(-0.04)).to_crs(3435),
    "gaps with no CRS": lambda: mapped(squares(-1e-4), None),
    "digitised apart": lambda: mapped(shaken(shapely.segmentize(squares(), 90), 0.03)),
}


@pytest.mark.parametrize("rule", LATTICE)
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flawed_lattice_has_the_lattices_neighbours(flaw, rule):
    np.testing.assert_array_equal(links(rule, FLAWS[flaw]()), LATTICE[rule])


@pytest.mark.parametrize("rule", LATTICE)
@pytest.mark.parametrize("form", ["metres", "turned", "degrees to six decimals"])
def test_bricks_meet_with_no_shared_vertex(rule, form):
    table, middle = mapped(squares(shift=0.3)), COLUMN + 0.3 * (ROW % 2)
    if form != "metres":
        table.geometry = table.rotate(31, origin=(440_000, 4_630_000))
    if form.startswith("degrees"):
        table = table.to_crs(4326)
        table.geometry = shapely.transform(table.geometry.to_numpy(), lambda xy: xy.round(6))
    expected = ((UP == 0) & (ACROSS == 1)) | ((UP == 1) & (np.abs(middle[:, None] - middle) < 1))
    np.testing.assert_array_equal(links(rule, table), expected)


@pytest.mark.parametrize("rule", LATTICE)
@pytest.mark.parametrize("name", ["sids2.shp", "columbus.shp", "virginia.shp", "10740.shp"])
def test_a_clean_map_has_libpysals_neighbours(name, rule):
    table = geopandas.read_file(get_path(name))
    expected = Graph.build_contiguity(table, rook=rule == "rook").sparse.toarray() > 0
    np.testing.assert_array_equal(links(rule, table), expected)


def test_tokyo_has_three_pairs_in_ten_that_share_no_vertex():
    table = geopandas.read_file(get_path("tokyomet262.shp"))
    found, shapes = align("queen", table.index, table), np.array(table.make_valid())
    np.testing.assert_array_equal(found.matrix.toarray() + np.eye(262), shapely.dwithin(shapes[:, None], shapes, 1))
    assert "10 invalid outlines had to be mended" in found.notes[0]


def test_a_short_border_of_two_areas_parts_the_other_two():
    table = mapped(
        [box(0, 0, 1000, 1000), box(1000.05, 1000, 2e3, 2e3), box(1000, 0, 2e3, 1000), box(0, 1000, 1000.05, 2e3)]
    )
    assert not links("queen", table)[0, 1]
    assert links(Contiguity("queen", 0.1), table)[0, 1]


def test_rook_takes_an_enclave_and_an_overlaid_area_but_not_a_sharp_corner():
    wedge = shapely.Polygon([(900, 0), (0, -1), (0, -500)])
    table = mapped([box(0, 0, 900, 900) - box(1, 1, 99, 99), box(1, 1, 99, 99), box(300, 300, 400, 400), wedge])
    assert links("rook", table)[0].tolist() == [False, True, True, False]
    assert links("queen", table)[0].tolist() == [False, True, True, True]


def test_invalid_outlines_are_mended_and_named_and_the_users_are_untouched():
    bow_tie = shapely.Polygon([(0, 0), (100, 100), (100, 0), (0, 100)])
    clipped = shapely.GeometryCollection([box(100, 20, 200, 80), shapely.LineString([(200, 80), (900, 80)])])
    table = mapped([bow_tie, box(-100, 20, 0, 80), clipped])
    before = table.copy().to_wkb()
    for rule in LATTICE:
        assert links(rule, table).sum(1).tolist() == [2, 1, 1]
    assert "1 invalid outline had to be mended: a0" in align("rook", pd.Index(table["area"]), table).notes[0]
    assert table.to_wkb().equals(before)


@pytest.mark.parametrize(
    ("shape", "message"),
    [(None, "not a polygon"), (shapely.Point(0, 0), "not a polygon"), (box(0, 0, 0, 5), "encloses nothing")],
)
def test_what_is_no_outline_is_refused(shape, message):
    with pytest.raises(tw.InputError, match=f"{message} in 1 row: 1"):
        links("queen", mapped([box(0, 0, 1, 1), shape]))


@pytest.mark.parametrize("arguments", [("bishop",), ("queen", -1), ("queen", np.nan), ("queen", "1 m")])
def test_a_bad_rule_is_refused(arguments):
    with pytest.raises(tw.InputError, match="Unknown rule|tolerance must be"):
        Contiguity(*arguments)


@pytest.mark.parametrize("rule", LATTICE)
@pytest.mark.parametrize("crs", [26916, 4326, 3435])
def test_wider_gaps_earn_a_warning_and_take_a_tolerance_in_metres(rule, crs):
    table = mapped(squares(-1.5)).to_crs(crs)
    with pytest.warns(UserWarning) as told:
        assert not links(rule, table).any()
        assert not links(Contiguity(rule, 2.9), table).any()
    assert told[0].message.args[0].startswith("About 100% of the pairs of areas that come within 10 m do not meet")
    assert ["every area is an island" in str(own.message) for own in told] == [False, True, True]
    np.testing.assert_array_equal(links(Contiguity(rule, 3.1), table), LATTICE["rook"])
    np.testing.assert_array_equal(links(Contiguity(rule, 4.4), table), LATTICE[rule])


def test_the_commands_tolerance_is_saved_and_places_new_areas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = mapped(squares(-1.5))
    table[:30].to_file("map.gpkg")
    command = ["fit", "map.gpkg", "--formula", "count ~ spatial_lag(x)", "--ids", "area", "--family", "poisson"]
    assert main([*command, "--method", "ml", "--weights", "rook", "--tolerance", "5", "--out", "."]) == 0
    assert main([*command, "--tolerance", "5"]) == 2
    fit, lag = tw.load("fit.nc"), LATTICE["rook"] @ table["x"] / LATTICE["rook"].sum(1)
    expected = np.exp(np.polyval(fit.coefficients["estimate"][::-1], lag[30:]))
    np.testing.assert_allclose(fit.predict(table[30:])["mean"], expected)


def test_new_areas_leave_the_fitted_links_as_they_were_saved():
    table = mapped(squares(shift=0.3))
    by_vertex = Graph.build_contiguity(table[:30], rook=False).sparse
    inputs = replace(tw.Regression("count ~ x", table[:30], weights=by_vertex, ids="area")._spec.inputs, rule="queen")
    joint = read_new_rows(inputs, table[30:], None, True).neighbours.matrix.toarray()
    np.testing.assert_array_equal(joint[:30, :30], by_vertex.toarray())
    assert joint[30:, :30].sum() == 11


ROOK, ORDER = LATTICE["rook"], np.random.default_rng(2).permutation(SIDE**2)


@pytest.fixture
def gal(tmp_path):
    def gal(field):
        lines = [f"{k + 1} {row.sum()}\n{' '.join(map(str, np.flatnonzero(row) + 1))}" for k, row in enumerate(ROOK)]
        (tmp_path / "w.gal").write_text("\n".join([f"0 36 map {field}", *lines]))
        return tmp_path / "w.gal"

    return gal


def plain(table):
    return pd.DataFrame(table.drop(columns="geometry"))


@pytest.mark.parametrize("source", ["POLY_ID", "unknown", "Graph", "W"])
def test_positions_that_pass_for_ids_are_put_right_by_the_map_or_else_earn_a_warning(gal, source):
    graph = Graph.from_sparse(sp.csr_array(ROOK.astype(float)))
    weights = graph if source == "Graph" else graph.to_W() if source == "W" else gal(source)
    table = mapped(squares()).assign(code=ORDER + (source not in ("Graph", "W")))
    with pytest.warns(UserWarning, match="joined by the order of the data's rows, which the outlines bear out"):
        np.testing.assert_array_equal(links(weights, table, "code"), ROOK)
    with pytest.warns(UserWarning, match="the neighbours are wrong"):
        links(weights, plain(table), "code")
    sorted_since = table.assign(code=np.sort(table["code"])).iloc[ORDER]
    np.testing.assert_array_equal(links(weights, sorted_since, "code"), ROOK[ORDER][:, ORDER])


def test_the_column_that_a_file_names_is_found_under_another_name(gal):
    table = mapped(squares()).assign(code=ORDER + 1, POLYID=np.arange(1, 37)).iloc[ORDER]
    np.testing.assert_array_equal(links(gal("POLY_ID"), plain(table), "code"), ROOK[ORDER][:, ORDER])
    with pytest.warns(UserWarning, match="joined by the column 'POLYID', which the outlines bear out"):
        np.testing.assert_array_equal(links(gal("OBJECTID"), table, "code"), ROOK[ORDER][:, ORDER])
    np.testing.assert_array_equal(links(gal("OBJECTID"), table, "area"), ROOK[ORDER][:, ORDER])


@pytest.mark.parametrize("source", ["file", "Graph", "matrix", "edges"])
def test_positions_on_a_map_that_was_sorted_since_earn_a_warning(gal, source):
    matrix, table = sp.csr_array(ROOK.astype(float)), mapped(squares())
    sources = {"file": gal("unknown"), "Graph": Graph.from_sparse(matrix), "edges": pd.DataFrame(np.argwhere(ROOK))}
    np.testing.assert_array_equal(links(sources.get(source, matrix), table), ROOK)
    with pytest.warns(UserWarning, match="does not fit the outlines"):
        links(sources.get(source, matrix), table.iloc[ORDER].reset_index(drop=True))


def test_nearest_neighbours_and_bands_fit_their_map():
    table = geopandas.read_file(get_path("sids2.shp"))
    for graph in (Graph.build_knn(table.centroid, 6), Graph.build_distance_band(table.centroid, 1.0)):
        assert not align(graph, table.index, table).notes
