import subprocess
import sys

import pandas as pd
import pytest
from maps import EDGES, model, quiet_fit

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


def test_output_never_replaces_an_input(tmp_path, capsys):
    (tmp_path / "areas.csv").rename("predictions.csv")
    assert main(["fit", "predictions.csv", *FIT[2:], "--out", "."]) == 2
    assert "would replace" in capsys.readouterr().err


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
