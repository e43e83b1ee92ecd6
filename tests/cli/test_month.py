"""The analyst's month from the shell: count, fit, forecast, and take in the next month."""

import io
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import panels
import pytest
import shapely
from paths import FIXTURES

import tractwise as tw
from tractwise.analysis.recounting import counted_like
from tractwise.cli.main import main
from tractwise.data.periods.calendar import read_calendar
from tractwise.models.common.merging import History

LAST = "2016-06"
PANEL = "panel counts.csv --ids GEOID --time period --areas tracts.shp --weights queen --seed 1"


def run(command, *more):
    with warnings.catch_warnings(action="default"):
        return main([*command.split(), *more])


def table(path):
    return pd.read_csv(path, dtype={"GEOID": str}).set_index(["GEOID", "period"])


@pytest.fixture(scope="module")
def truth():
    return panels.simulate(panels.lattice()[:-1, :-1], periods=30, intercept=0.4)


@pytest.fixture(scope="module")
def folder(truth, tmp_path_factory):
    """With the files that a city's portal gives, and the first two commands run."""
    rng, each = np.random.default_rng(0), truth.loc[truth.index.repeat(truth["count"])]
    north, east = np.divmod(np.arange(16), 4)
    boxes = shapely.box(east / 100 - 88, north / 100 + 41, (east + 1) / 100 - 88, (north + 1) / 100 + 41)
    tracts = geopandas.GeoDataFrame({"GEOID": truth["area"].unique(), "people": truth["people"][:16]}, geometry=boxes)
    tracts["count"] = 1  # as a spatial join in a GIS leaves behind
    north, east = (np.divmod(each["area"].astype(int).to_numpy(), 4) + rng.uniform(0.01, 0.99, (2, len(each)))) / 100
    months = pd.to_datetime(each["period"])
    days = months + pd.to_timedelta(rng.integers(0, months.dt.days_in_month), "D")
    incidents = pd.DataFrame({"Date": days.dt.strftime("%m/%d/%Y"), "Longitude": east - 88, "Latitude": north + 41})
    incidents["Offence"] = rng.choice(["theft", "noise", "arson"], len(each), p=[0.6, 0.39, 0.01])
    is_new = each["period"] == LAST
    incidents.loc[is_new, "Offence"] = incidents["Offence"][is_new].replace("arson", "noise")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path := tmp_path_factory.mktemp("month"))
        tracts.set_crs(4326).to_crs(3435).to_file("tracts.shp")
        incidents[~is_new].to_csv("incidents.csv", index=False)
        pd.concat([incidents[~is_new][-3:], incidents[is_new]]).to_csv("june.csv", index=False)  # with late reports
        incidents.to_csv("all.csv", index=False)
        assert run("count incidents.csv tracts.shp --ids GEOID --time Date --by Offence --out counts.csv") == 0
        assert run(PANEL, "--formula", "count ~ 1", "--exposure", "people", "--steps", "1", "--out", "may") == 0
    return path


@pytest.fixture(autouse=True)
def _in_the_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.mark.slow
def test_one_command_takes_in_a_month_of_incidents(truth, capsys):
    assert run("update may/fit.nc june.csv --out june") == 0
    printed = capsys.readouterr()
    assert "Left out 3 of the incidents" in printed.err
    news, june = table("june/new_counts.csv"), truth[truth["period"] == LAST]
    assert news["observed"].tolist() == june["count"].tolist()
    pd.testing.assert_frame_equal(news[["mean", "lower", "upper"]], table("may/forecast.csv"))
    rows, tracts = truth.rename(columns={"area": "GEOID"}).drop(columns="people"), geopandas.read_file("tracts.shp")
    model = tw.Panel("count ~ 1", rows, ids="GEOID", time="period", areas=tracts, weights="queen", exposure="people")
    fresh = model.fit(seed=1, progress=False).forecast()["mean"]
    pd.testing.assert_series_equal(table("june/forecast.csv")["mean"], fresh, rtol=0.02)
    mapped = geopandas.read_file("june/by_area.gpkg").set_index("GEOID")
    assert mapped.area.gt(0).all()
    np.testing.assert_allclose(mapped["forecast"], table("june/forecast.csv")["mean"])
    for name, period in (("may", LAST), ("june", "2016-07")):
        assert f"Highest forecasts for {period}" in Path(name, "report.html").read_text("utf-8")
    for data in ("june/counts.csv", "all.csv --start 2016-04"):
        assert run(f"update may/fit.nc {data}") == 0
        assert capsys.readouterr().out.endswith(printed.out[printed.out.index("\nForecast\n") :])


@pytest.mark.slow
def test_kinds_of_incident(capsys):
    assert run(PANEL, "--formula", "theft ~ lag(np.log1p(arson))", "--out", "thefts") == 0
    assert run("update thefts/fit.nc june.csv") == 2
    assert "--by" in capsys.readouterr().err
    assert run("update thefts/fit.nc june.csv --by Offence --out more") == 0
    assert "No new incident is of the kind 'arson'" in capsys.readouterr().err
    assert table("more/new_counts.csv")["observed"].sum() == (pd.read_csv("june.csv")["Offence"][3:] == "theft").sum()


def test_what_an_update_refuses(capsys):
    pd.read_csv("june.csv").replace("^06/", "07/", regex=True).to_csv("july.csv", index=False)
    for command, message in [
        ("update may/fit.nc july.csv", "no incident in 2016-06"),
        ("update may/fit.nc june.csv --out may", "which is an input"),
        ("update may/fit.nc incidents.csv", "on or after 2016-06-01"),
        ("update may/fit.nc counts.csv --by Offence", "holds counts"),
        ("update may/fit.nc tracts.shp", "name the column of their dates"),
        (f"update {FIXTURES / 'gce-format-1.nc'} june.csv", "has no periods"),
    ]:
        assert run(command) == 2
        assert message in capsys.readouterr().err


def test_predict_forecasts_a_panel(capsys):
    fit = tw.load("may/fit.nc")
    assert run("predict may/fit.nc --steps 2") == 0
    pd.testing.assert_frame_equal(table(io.StringIO(capsys.readouterr().out)), fit.forecast(2))
    later = pd.DataFrame({"GEOID": range(16), "period": "2016-06-01", "people": np.arange(16) + 100})[::-1]
    later.to_csv("later.csv", index=False)
    assert run("predict may/fit.nc later.csv --out later") == 0
    written = table("later/predictions.csv")
    assert written.pop("people").tolist() == list(range(100, 116))
    np.testing.assert_allclose(written["mean"] / fit.forecast()["mean"], (np.arange(16) + 100) / fit._spec.size[0])


@pytest.mark.parametrize("kind", ["regression", "likelihood", "blocks-pooled", "gce", "panel", "panel-posterior"])
def test_predict_takes_every_kind_of_saved_fit(kind, capsys):
    path = FIXTURES / f"{kind}-format-1.nc"
    with warnings.catch_warnings(action="ignore"):
        fit = tw.load(path)
        if hasattr(fit, "forecast"):
            grid = fit._spec.grid
            new = grid.table[-len(grid.ids) :].assign(**{grid.calendar.name: grid.calendar.following(1)[0]})
        else:
            new = fit._spec.inputs.table
        new.to_parquet("new.parquet")
        for data, more in ((None, []), (new, ["new.parquet"])):
            assert main(["predict", str(path), *more]) == 0
            np.testing.assert_allclose(
                pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"], fit.predict(data)["mean"]
            )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("every", ["day", "week", "epiweek", "month", "quarter", "year"])
def test_new_incidents_are_counted_in_the_fits_own_periods(every):
    days = pd.date_range("2013-01-01", "2016-12-31")
    incidents, areas = pd.DataFrame({"When": days, "GEOID": "01"}), pd.DataFrame({"GEOID": ["01", "02"]})
    whole = tw.count_incidents(incidents, areas, "GEOID", time="When", every=every, progress=False)
    fitted = pd.read_csv(io.StringIO(whole[:-2].to_csv(index=False)), dtype={"GEOID": str})
    history = History(fitted, "GEOID", read_calendar(fitted["period"]), "count", [], areas=areas)
    rows = counted_like(history, incidents.columns, {"points": incidents, "progress": False})[1]
    assert history.merged(rows).table["count"].tolist() == whole["count"].tolist()
