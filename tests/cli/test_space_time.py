"""`tractwise fit` with periods."""

import pandas as pd
import pytest
from space_time import AREAS, EDGES, model, simulate

from tractwise.cli.main import main

ROWS = simulate(7)
FIT = ["fit", "rows.csv", "--formula", "count ~ poverty", "--ids", "area", "--weights", "edges.csv", "--seed", "1"]
FIT += ["--family", "poisson", "--exposure", "people", "--spatial", "bym2", "--draws", "300", "--chains", "2"]
IN_TIME = ["--time", "month", "--temporal", "rw1", "--interaction", "IV"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS[:-AREAS].to_csv("rows.csv", index=False)
    ROWS[-AREAS:].to_csv("next.csv", index=False)
    EDGES.to_csv("edges.csv", index=False)


@pytest.mark.slow
def test_a_forecast_a_backtest_and_an_update(capsys):
    assert main([*FIT, *IN_TIME, "--forecast", "2", "--totals", "zone", "--backtest", "1", "--out", "out"]) == 0
    assert "Backtest" in capsys.readouterr().out
    fit = model(ROWS[:-AREAS]).fit(seed=1, draws=300, chains=2, progress=False)
    written = pd.read_csv("out/forecast.csv", dtype={"area": str}, index_col=["area", "month"])
    pd.testing.assert_frame_equal(written, fit.forecast(2), check_dtype=False, rtol=0.1)
    assert len(pd.read_csv("out/totals.csv")) == 3 * 2
    assert pd.read_csv("out/backtest.csv")["observed"].tolist() == ROWS["count"][-2 * AREAS : -AREAS].tolist()
    assert {"trend", "forecast", "forecast_2"} <= set(pd.read_csv("out/by_area.csv"))

    assert main(["update", "out/fit.nc", "next.csv", "--out", "later"]) == 0
    compared = pd.read_csv("later/new_counts.csv")
    assert compared["observed"].tolist() == ROWS["count"][-AREAS:].tolist()
    assert pd.read_csv("later/forecast.csv")["month"].unique().tolist() == ["2020-06"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--steps", "1"], "--steps needs the columns of periods"),
        ([*IN_TIME, "--known", "rain"], "--known is an option of --backtest"),
        (["--time", "month", "--method", "ml", "--backtest", "1"], "Leave out --method ml"),
        ([*IN_TIME, "--totals", "rain"], "'rain' changes within an area"),
        ([*IN_TIME, "--formula", "count ~ rain", "--steps", "1"], "needs values of 'rain'"),
    ],
)
def test_refusals_come_before_the_fit(more, message, capsys):
    assert main([*FIT, *more]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out
