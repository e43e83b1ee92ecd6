"""The outlines of the interactive map, read back from their SVG paths."""

import re
from itertools import pairwise

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

from tractwise.report.findings.layers import atlas_of
from tractwise.report.findings.values import AreaValues, Outlook
from tractwise.report.page import outlines
from tractwise.report.page.map import map_html
from tractwise.report.plots.places import locate


def drawn(shapes):
    table = geopandas.GeoDataFrame(geometry=list(shapes))
    return outlines.drawing(locate(pd.RangeIndex(len(table)), table, None, "", None))


def read(path):
    rings = (np.array(re.findall(r"-?\d+", ring), int).reshape(-1, 2).cumsum(0) for ring in path.split("M")[1:])
    return shapely.make_valid(shapely.MultiPolygon([shapely.Polygon(ring) for ring in rings]))


def test_simplified_neighbours_leave_no_gap(monkeypatch):
    monkeypatch.setattr(outlines, "MOST_VERTICES", 5000)
    rng, along = np.random.default_rng(0), np.linspace(0, 10, 5000)
    wiggles = 0.3 * np.sin(along * rng.uniform(1, 5, (11, 1))) + rng.normal(0, 0.001, (11, 5000))
    wiggles[[0, -1]] = 0
    borders = [np.column_stack([along, k + wiggle]) for k, wiggle in enumerate(wiggles)]
    strips = [shapely.Polygon(np.vstack([below, above[::-1]])) for below, above in pairwise(borders)]
    found = drawn(strips)
    shapes = [read(path) for path in found.paths]
    assert shapely.get_num_coordinates(shapes).sum() < shapely.get_num_coordinates(strips).sum() / 4
    whole = found.width * found.height
    np.testing.assert_allclose([shapely.union_all(shapes).area, shapely.area(shapes).sum()], whole, rtol=1e-9)
    np.testing.assert_allclose(shapely.area(shapes) / whole, shapely.area(strips) / 100, rtol=0.02)


def test_a_speck_and_a_hole_are_kept():
    ring = shapely.box(0, 0, 10, 10) - shapely.box(4, 4, 6, 6)
    found = drawn([ring, shapely.box(5, 5, 5.00001, 5.00001), None])
    assert [path.count("M") for path in found.paths] == [2, 1, 0]
    assert found.centres[1].tolist() == [found.width // 2, found.height // 2]


@pytest.mark.slow
def test_the_largest_map_of_3085_areas_leaves_room_in_5_mb():
    """Ragged outlines of a million vertices, ten years of months with changing exposures, and a year's forecast."""
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(3085), 70)
    boxes = shapely.segmentize(shapely.box(column, row, column + 1, row + 1), 1 / 80)
    ragged = shapely.transform(
        boxes, lambda xy: xy + 0.05 * np.sin(37 * xy[:, ::-1]) * np.sin(xy.sum(1, keepdims=True))
    )
    ids, months = pd.Index(np.arange(3085)), pd.period_range("2010-01", periods=132, freq="M")
    size, risk = rng.integers(1e4, 1e6, (120, 3085)) * 1.0, rng.lognormal(-7, 1, (120, 3085))
    cells = rng.poisson(size * risk) * 1.0, size, size * risk, risk, risk / 2, risk * 2
    ahead = Outlook(months[120:], *(size * risk * factor for factor in (1, 0.5, 2)), size)
    names, chances = pd.Series([f"Saint Somebody's County {k}" for k in ids]), rng.random(3085)
    about = ids, names, months[:120], "count", "people", 1e5, "count per 100,000 people"
    values = AreaValues(*about, *cells, 1e-3, chances, chances > 0.9, forecast=ahead)
    page = map_html(atlas_of(values, locate(ids, geopandas.GeoDataFrame(geometry=ragged), None, "", None)))
    assert len(page) < 4.2e6  # the plots take up to 0.8
    assert "The map has the last 19 of the 120 periods." in page
