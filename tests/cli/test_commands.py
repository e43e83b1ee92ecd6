import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
from disks import full_disk
from maps import EDGES, model, quiet_fit
from paths import FIXTURES
from shapely import box

import tractwise as tw
from tractwise.cli.main import main

FIT = [
    "fit",
    "areas.csv",
    "--formula",
    "count ~ poverty + income",
    "--spatial",
    "car",
    "--weights",
    "edges.csv",
]
FIT += ["--ids", "area", "--exposure", "people", "--seed", "1"]


@pytest.fixture(autouse=True)
def files(areas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    areas.to_csv("areas.csv", index=False)
    EDGES.to_csv("edges.csv", index=False)


def test_fit_prints_the_report_and_writes_the_files(areas, tmp_path, capsys):
    assert main([*FIT, "--out", "results/first"]) == 0
    expected, folder = quiet_fit(model(areas)), tmp_path / "results/first"
    assert capsys.readouterr().out == f"{expected}\n"
    assert str(tw.load(folder / "fit.nc")) == str(expected)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "coefficients.csv", index_col="term"), expected.coefficients)
    predictions = tw.read_table(folder / "predictions.csv", ids="area").set_index("area")
    pd.testing.assert_series_equal(predictions["mean"], expected.fitted, check_names=False)
    assert "Converged." in (folder / "report.html").read_text()


def test_an_id_cannot_become_a_spreadsheet_formula(areas, tmp_path):
    areas.replace({"area": {"000": "=1+1", "001": "-5"}}).to_csv("areas.csv", index=False)
    assert main([*FIT[:4], "--ids", "area", "--out", "out"]) == 0
    assert list(pd.read_csv("out/predictions.csv", dtype=str)["area"][:2]) == ["'=1+1", "-5"]


@pytest.mark.filterwarnings("ignore:DBF names")
@pytest.mark.parametrize("suffix", ["csv", "dbf"])
def test_what_fit_writes_is_read_back_and_joined_by_id(areas, capsys, suffix):
    odd = {"000": "=1+1", "001": "-5", "002": "@home", "003": "+A1", "004": "'=1+1", "005": "-", "north": "-north"}
    areas.replace(odd).rename(columns={"area": "=id"}).replace("'=1+1", "''=1+1").to_csv("areas.csv", index=False)
    EDGES.replace(odd).replace("'=1+1", "''=1+1").to_csv("edges.csv", index=False)
    shared = ["--ids", "=id", "--exposure", "people"]
    assert main([*FIT[:3], "count ~ poverty + zone", *FIT[4:8], *shared, "--seed", "1", "--out", "out", "--dbf"]) == 0
    fit, _ = tw.load("out/fit.nc"), capsys.readouterr()
    assert list(fit.fitted.index) == list(areas["area"].replace(odd))

    def predicted(*arguments):
        assert main(["predict", *arguments]) == 0
        output = capsys.readouterr()
        assert "fitted" not in output.err  # as it would say of an id that found no area effect
        return pd.read_csv(io.StringIO(output.out))["mean"]

    np.testing.assert_allclose(predicted("out/fit.nc", f"out/predictions.{suffix}"), fit.fitted)
    beta = fit.coefficients["estimate"]
    eta = beta["Intercept"] + beta["poverty"] * areas["poverty"] + [beta.get(f"zone[T.{z}]", 0) for z in areas["zone"]]
    tables = [f"out/coefficients.{suffix}", "areas.csv", "--area-effects", f"out/area_effects.{suffix}"]
    expected = areas["people"] * np.exp(eta + fit.area_effects["estimate"].to_numpy())
    np.testing.assert_allclose(predicted(*tables, "--family", "poisson_gamma", *shared), expected)


def test_the_demo_converges(capsys):
    assert main(["demo"]) == 0
    assert "Poisson-Gamma-CAR regression\n============================\nConverged." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FIT, "--family", "gamma"], "Unknown family"),
        ([*FIT, "--formula", "poverty ~ income"], "not a whole number"),
        (["fit", "none.csv", *FIT[2:]], "no file none.csv"),
        (FIT[:8], "--ids"),
        ([*FIT, "--out", "areas.csv/results"], "Cannot write"),
    ],
)
def test_bad_input_is_one_message_and_status_2(capsys, arguments, message):
    assert main(arguments) == 2
    output = capsys.readouterr()
    assert (output.out, len(output.err.splitlines())) == ("", 1)
    assert message in output.err


@pytest.fixture
def no_fitting(monkeypatch):
    for owner, name in ((tw.Regression, "fit"), (tw.GCE, "fit"), (tw.Panel, "fit"), (tw.Panel, "backtest")):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("the fit began"))


def refusal(arguments, capsys):
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert main(arguments) == 2
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
    return capsys.readouterr().err


@pytest.mark.parametrize("name", ["predictions.csv", "area_effects.csv", "fit.nc"])
@pytest.mark.parametrize("source", ["areas.csv", "edges.csv"])
@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_output_never_replaces_an_input_behind_a_link(no_fitting, capsys, name, source, link):
    link(Path(name), source)
    assert f"would replace {name}" in refusal([*FIT, "--out", "."], capsys)


def test_output_never_replaces_an_input(no_fitting, capsys):
    Path("areas.csv").rename("predictions.csv")
    assert "would replace" in refusal(["fit", "predictions.csv", *FIT[2:], "--out", "."], capsys)
    shutil.copy(FIXTURES / "regression-format-1.nc", "predictions.dbf")
    assert "would replace" in refusal(["predict", "predictions.dbf", "edges.csv", "--dbf", "--out", "."], capsys)


@pytest.mark.parametrize(("data", "message"), [("predictions.shp", "is an input"), ("areas.csv", "the shapefile")])
def test_output_never_replaces_part_of_a_shapefile(no_fitting, areas, capsys, data, message):
    geopandas.GeoDataFrame(areas, geometry=[box(0, 0, 1, 1)] * len(areas), crs=3857).to_file("predictions.shp")
    assert message in refusal(["fit", data, *FIT[2:], "--dbf", "--out", "."], capsys)


COMMANDS = {
    "fit": (FIT, "area_effects.csv"),
    "demo": (["demo"], "area_effects.csv"),
    "gce": (["gce", *FIT[1:4]], "marginal_effects.csv"),
    "panel": (["panel", "panel.csv", *FIT[2:4], *FIT[6:10], "--time", "period"], "parameters.csv"),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_an_output_that_cannot_be_written_is_found_before_fitting(no_fitting, areas, capsys, command):
    pd.concat([areas.assign(period=period, count=areas["count"] + period) for period in range(4)]).to_csv("panel.csv")
    arguments, own_file = COMMANDS[command]
    Path("first", own_file).mkdir(parents=True)
    assert "it is a folder" in refusal([*arguments, "--out", "first"], capsys)
    Path("second").mkdir()
    Path("second/fit.nc").symlink_to("gone/fit.nc")
    assert "there is no folder" in refusal([*arguments, "--out", "second"], capsys)
    with full_disk(100):
        assert "Cannot write third" in refusal([*arguments, "--out", "third"], capsys)


def test_a_disk_that_fills_up_later_is_one_message(capsys):
    assert main(arguments := [*FIT[:4], "--method", "ml", "--out", "out"]) == 0
    before, _ = {path: path.read_bytes() for path in Path("out").iterdir()}, capsys.readouterr()
    with full_disk(10_000):
        assert main(arguments) == 1
    output = capsys.readouterr()
    assert "Coefficients" in output.out
    assert output.err.startswith("tractwise: error: Cannot write out/fit.nc: File too large.")
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_a_closed_pipe_costs_no_file(monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main([*FIT[:4], "--method", "ml", "--out", "out", "--dbf"]) == 0
    assert len(tw.read_table("out/predictions.dbf")) == len(tw.load("out/fit.nc").fitted)


def test_an_unknown_option_is_one_message_and_status_2():
    run = subprocess.run([sys.executable, "-m", "tractwise", *FIT, "--fast"], capture_output=True, text=True)
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1)


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tractwise", "fit", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--formula" in run.stdout
    assert not [name for name in ("pymc", "numpy", "pandas") if name in run.stderr]


def test_the_command_turns_the_garbage_collector_on_again():
    script = "import gc; from tractwise.cli.main import main; print(main(), gc.isenabled())"
    arguments = [*FIT[:4], "--method", "ml", "--out", "out"]
    run = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert run.stdout.splitlines()[-1] == "0 True"
