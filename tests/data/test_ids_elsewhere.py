"""Changed ids and names in a forecast's new data and in GCE, and reading options for a command's weights."""

from pathlib import Path

import numpy as np
import pandas as pd
import panels
import pytest
from maps import EDGES, adjacency

import tractwise as tw
from tests.models.gce.test_estimator import rare_events
from tests.models.gce.test_use import LAGGED, square
from tractwise.cli.main import main


def test_a_forecasts_new_data():
    covariates = panels.model(panels.simulate(periods=4))._spec.covariates
    new = pd.DataFrame({"AREA": range(16, -1, -1), "Period": "2014-05-01", "POVERTY": np.arange(17.0)})
    with pytest.warns(UserWarning, match="9 as 09"):
        X, *_ = covariates.future(1, new)
    np.testing.assert_array_equal(X[0, :, -1], new["POVERTY"][::-1])


def test_gces_distances_and_new_data():
    data, options = rare_events(), {"errors": "global_distance", "weights": EDGES, "ids": "area"}
    clean = tw.GCE(LAGGED, data, distance=square(data), **options).fit()
    with pytest.warns(UserWarning, match="distance matrix writes 28 ids"):
        fit = tw.GCE(LAGGED, data, distance=square(data).rename(columns=int), **options).fit()
    with pytest.warns(UserWarning, match="27 as 027"):
        predicted = fit.predict(data[::-1].astype({"area": int}).rename(columns=str.upper))
    np.testing.assert_allclose(predicted["mean"], clean.fitted[::-1])


def test_the_options_reach_the_weights_and_a_gal_file_needs_no_ids(areas, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    areas.to_csv("areas.csv", index=False)
    EDGES.assign(weight="1,125").to_csv("edges.csv", sep=";", index=False)
    lists = [areas["area"][row > 0] for row in adjacency()]
    entries = (f"{area} {len(own)}\n{' '.join(own)}\n" for area, own in zip(areas["area"], lists, strict=True))
    Path("w.gal").write_text("0 28 map AREA\n" + "".join(entries))
    command = ["diagnose", "areas.csv", "--formula", "count ~ poverty", "--permutations", "99"]
    assert main([*command, "--weights", "edges.csv", "--ids", "area"]) == 2
    assert "--decimal" in capsys.readouterr().err
    assert main([*command, "--weights", "edges.csv", "--ids", "area", "--decimal", ","]) == 0
    assert main([*command, "--weights", "w.gal"]) == 0
    assert "joined by the column 'area'" in capsys.readouterr().out
