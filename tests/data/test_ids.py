"""Ids that a spreadsheet has changed, and the commands' reading options."""

from pathlib import Path

import numpy as np
import pandas as pd
import panels
import pytest
from forms import grouped, text
from libpysal.weights import W
from maps import EDGES, IDS, adjacency, model, quiet_fit

import tractwise as tw
from tractwise.cli.main import main
from tractwise.weights.align import align

DAMAGE = {
    "whole": lambda ids: ids.astype(int),
    "float": lambda ids: ids.astype(float),
    "float as text": lambda ids: ids.astype(float).astype(str),
    "spaces": lambda ids: ids + " ",
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_either_side_may_have_lost_its_zeros(areas, damage):
    for data, edges in ((areas, damage(EDGES)), (areas.assign(area=damage(areas["area"])), EDGES)):
        regression = model(data[::-1], weights=edges)
        np.testing.assert_array_equal(regression._spec.inputs.neighbours.matrix.toarray(), adjacency()[::-1, ::-1])
        assert list(regression._spec.design.ids) == list(data["area"][::-1])
        assert "writes 27 ids differently" in str(regression)


def test_a_graph_with_whole_number_ids():
    neighbours = align(W({1001: [1003], 1003: [1001]}), pd.Index(["01003", "01001"]))
    assert "1001 as 01001" in neighbours.notes[0]


@pytest.mark.parametrize(("written", "meant"), [("1e+05", "100000"), ("1005.1", "1005.10"), ("1,001", "01001")])
def test_other_spellings_that_lose_nothing(written, meant):
    neighbours = align(pd.DataFrame({"a": [written], "b": ["x"]}), pd.Index(["x", "1005.01", meant]))
    assert neighbours.matrix[0, 2] == 1


@pytest.mark.parametrize(
    ("edges", "ids", "message"),
    [
        (["1"], ["01", "001"], "could be 01 or 001"),
        (["1", "01"], ["01"], "could both be 01"),
        (["1.70318E+10"], ["17031800000", "17031800100"], "last digits are lost"),
        (["17031800100"], ["1.70318E+10"], "last digits are lost"),
        (["e09"], ["E09"], "letter case"),
    ],
)
def test_any_doubt_is_refused_with_its_cause(edges, ids, message):
    with pytest.raises(tw.InputError, match=message):
        align(pd.DataFrame({"a": edges, "b": "x"}), pd.Index(["x", *ids]))


def test_rounded_ids_are_named_as_the_cause_of_repeats(areas):
    with pytest.raises(tw.InputError, match="repeats.*spreadsheet has rounded"):
        model(areas.assign(area="1.70318E+10"))


def test_a_first_pair_is_not_lost_as_a_header(tmp_path):
    EDGES.astype(int).to_csv(tmp_path / "edges.csv", header=False, index=False)
    with pytest.raises(tw.InputError, match="Add a header"):
        align(tmp_path / "edges.csv", pd.Index(IDS))


def test_a_panel_and_its_table_of_areas():
    data = panels.simulate(periods=4)
    areas, clean = data[["area", "poverty"]][:17], panels.model(data)._spec
    data = data.drop(columns="poverty").assign(
        area=data["area"].mask(data.index >= 34, DAMAGE["whole"](data["area"]).astype(str))
    )
    damaged = panels.model(data, areas=areas[::-1].astype({"area": float}).rename(columns=str.upper))._spec
    np.testing.assert_array_equal(damaged.X, clean.X)
    assert list(damaged.grid.ids) == list(clean.grid.ids)
    assert sum("writes 10 ids differently" in note for note in damaged.notes) == 2


def test_an_exact_name_in_the_table_of_areas_comes_first():
    data = panels.simulate(periods=4)
    areas, other = data[["area", "poverty"]][:17], data.drop(columns="poverty").assign(Poverty=data["people"])
    np.testing.assert_array_equal(panels.model(other, areas=areas)._spec.X, panels.model(data)._spec.X)


def test_a_panels_ids_that_share_a_period_stay_apart():
    data = pd.DataFrame({"area": ["1", "01"] * 3, "t": [1, 1, 2, 2, 3, 3], "count": range(6)})
    panel = tw.Panel("count ~ 1", data, ids="area", time="t", weights=data[["area"]][:1].assign(other="01"))
    assert list(panel._spec.grid.ids) == ["1", "01"]


def test_new_data_keep_their_areas_effects_and_their_order(areas):
    fit, new = quiet_fit(model(areas)), areas[::-1].astype({"area": int}).rename(columns=str.upper)
    with pytest.warns(UserWarning, match="27 as 027"):
        predicted = fit.predict(new)
    np.testing.assert_allclose(predicted["mean"], fit.fitted[::-1])
    assert list(predicted.index) == list(new["AREA"])


def test_tables_of_estimates():
    data = pd.DataFrame({"AREA": [1003, 1001], "Poverty": [1.0, 2.0]})
    effects = pd.Series({"01001": 0.5, "01003": -0.5})
    with pytest.warns(UserWarning, match="1003 as 01003"):
        found = tw.predict({"poverty": 3.0}, data, "normal", area_effects=effects, ids="area")
    assert found["mean"].to_dict() == {1003: 2.5, 1001: 6.5}


def test_the_commands_options_reach_every_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tables = {
        "beta.csv": {"term": ["доход"], "estimate": [1.125]},
        "phi.csv": {"area": ["Тула", "Омск"], "estimate": [2.125, 4.125]},
        "new.csv": {"area": ["Омск", "Тула"], "доход": [1000, 2000]},
    }
    for name, columns in tables.items():
        Path(name).write_bytes(text(pd.DataFrame(columns), ";", grouped(".", ",")).encode("cp1251"))
    command = ["predict", "beta.csv", "new.csv", "--family", "normal", "--ids", "area", "--area-effects", "phi.csv"]
    for options, wanted in (([], "--encoding"), (["--encoding", "cp1251"], "--decimal")):
        assert main([*command, *options]) == 2
        assert wanted in capsys.readouterr().err
    assert main([*command, "--encoding", "cp1251", "--decimal", ","]) == 0
    assert capsys.readouterr().out.split() == ["area,mean", "Омск,1129.125", "Тула,2252.125"]
