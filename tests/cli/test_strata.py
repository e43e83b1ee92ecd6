"""Strata, a table of areas and suppressed counts on the command line."""

import pandas as pd
import pytest
from maps import EDGES
from stratified import STRATA, simulate_rows

import tractwise as tw
from tractwise.cli.main import main

DATA = ["rows.csv", "--formula", "count ~ age + poverty", "--ids", "area", "--exposure", "people"]
DATA += ["--weights", "edges.csv", "--areas", "areas.csv"]


@pytest.fixture
def rows(areas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = simulate_rows()[6:]
    rows["count"] = rows["count"].mask(rows["count"].between(1, 9))
    rows.to_csv("rows.csv", index=False, na_rep="Suppressed", float_format="%.0f")
    areas[["area", "poverty"]].to_csv("areas.csv", index=False)
    EDGES.to_csv("edges.csv", index=False)
    return rows


@pytest.mark.slow
def test_fit_and_predict(rows, areas, capsys):
    options = ["--strata", "age", "sex", "--suppressed", "1", "9", "--family", "poisson", "--spatial", "bym2"]
    assert main(["fit", *DATA, *options, "--seed", "1", "--out", "out"]) == 0
    given = {"ids": "area", "exposure": "people", "weights": EDGES, "areas": areas[["area", "poverty"]]}
    model = tw.Regression(DATA[2], rows, "poisson", spatial="bym2", strata=STRATA, suppressed=(1, 9), **given)
    fit = model.fit(seed=1, progress=False)
    pd.testing.assert_frame_equal(tw.load("out/fit.nc").coefficients, fit.coefficients, atol=0.02)
    assert main(["predict", "out/fit.nc", "rows.csv", "--out", "new"]) == 0
    predicted = pd.read_csv("new/predictions.csv")
    pd.testing.assert_series_equal(predicted["mean"], fit.fitted, check_names=False, check_index=False, rtol=0.05)


@pytest.mark.parametrize(
    "spelling",
    [["--strata", "age,sex", "--suppressed", "1-9"], ["--strata", "age", "--strata", "sex", "--suppressed", "1,9"]],
)
def test_diagnose(rows, spelling, capsys):
    assert main(["diagnose", *DATA, *spelling, "--permutations", "19"]) == 0
    out = capsys.readouterr().out
    assert "age (3) by sex (2)" in out
    assert f"{rows['count'].isna().sum()} counts, each from 1 to 9" in out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--suppressed", "1", "9"], "strata="),
        (["--strata", "age", "sex"], "--suppressed 1 9"),
        (["--strata", "age", "sex", "--suppressed", "<10"], "two whole numbers"),
        (["--strata", "age", "sex", "--suppressed", "1", "9", "--areas", "none.csv"], "no file none.csv"),
    ],
)
def test_refusals(rows, options, message, capsys):
    assert main(["fit", *DATA, *options]) == 2
    assert message in capsys.readouterr().err
