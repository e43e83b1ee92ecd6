"""Every form in docs/files.md gives the model that the table in memory gives."""

import numpy as np
import pandas as pd
import pytest
from forms import FORMS, written

import tractwise as tw
from tractwise.weights.align import align

pytestmark = [pytest.mark.parametrize("form", FORMS), pytest.mark.filterwarnings("ignore::UserWarning")]

IDS = ["007", "001", "012", "003", "120"]
AREAS = pd.DataFrame(
    {
        "area": IDS,
        "count": [3, np.nan, 0, 1204, 17],
        "people": [1450, 980, 12000, 234567, 3000],
        "año rate": [0.25, -12.5, 1234.5, 7.125, 3.0],
        "zone": ["Doña Ana", "Côte", "Côte", "Doña Ana", "Côte"],
    }
)
EDGES = pd.DataFrame({"id_a": ["007", "001", "012"], "id_b": ["001", "012", "003"], "weight": [0.5, 1234.25, 2.0]})
WEIGHTS = np.diag([0.5, 1234.25, 2, 0], 1) + np.diag([0.5, 1234.25, 2, 0], -1)
PANEL = pd.DataFrame(
    {
        "area": IDS * 3,
        "period": np.repeat(["2014-12-01", "2015-01-01", "2015-02-01"], 5),
        "count": [*range(7), np.nan, *range(1000, 1007)],
        "año rate": np.arange(15) ** 3 / 2,
    }
)


def test_areas(form, tmp_path):
    areas = tw.read_table(written(AREAS, form, tmp_path / "areas"), ids="area")
    design = tw.Regression("count ~ `año rate` + zone", areas, "poisson", ids="area", exposure="people")._spec.design
    assert list(design.ids) == IDS
    assert design.terms == ("Intercept", "año rate", "zone[T.Doña Ana]")
    expected = [AREAS["count"], AREAS["people"], AREAS["año rate"], AREAS["zone"] == "Doña Ana"]
    np.testing.assert_array_equal([design.y, design.size, *design.X.T[1:]], expected)


def test_edges(form, tmp_path):
    neighbours = align(written(EDGES, form, tmp_path / "edges"), pd.Index(IDS))
    np.testing.assert_array_equal(neighbours.matrix.toarray(), WEIGHTS)


def test_panel(form, tmp_path):
    panel = tw.read_table(written(PANEL, form, tmp_path / "panel"), ids="area")
    inputs = tw.Panel("count ~ lag(`año rate`)", panel, ids="area", time="period", weights=EDGES)._spec
    assert list(inputs.grid.ids) == IDS
    assert pd.Timestamp(inputs.grid.calendar.following(1)[0]) == pd.Timestamp("2015-03-01")
    np.testing.assert_array_equal(inputs.y.ravel(), PANEL["count"])
    np.testing.assert_array_equal(inputs.X[..., 1].ravel(), PANEL["año rate"][:10])
