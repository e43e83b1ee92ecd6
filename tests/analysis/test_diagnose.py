"""`tw.diagnose`: its figures, and its advice on data whose model is known."""

import esda
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from libpysal.weights import higher_order, lat2W
from scipy import stats
from scipy.special import expit

import tractwise as tw
from tests.models.regression.test_report import as_w
from tractwise.cli.main import main
from tractwise.data import limits
from tractwise.diagnostics.skewness import from_cubes

SIDE = 15
LATTICE = lat2W(SIDE, SIDE)


@pytest.fixture(scope="module")
def data():
    rng, size = np.random.default_rng(0), SIDE**2
    (row, column), z = np.divmod(np.arange(size), SIDE), rng.normal(size=size)
    smooth, eta = np.sin(row / 2) * np.cos(column / 2), 0.3 * z
    outcomes = {
        "even": np.round(5 * np.exp(eta)),
        "clustered": rng.poisson(8 * np.exp(eta + smooth)),
        "level": eta + smooth + rng.uniform(-1, 1, size),
        "miles": rng.gamma(1, np.exp(eta)),
        "arrest": rng.binomial(1, expit(eta)),
        "cases": rng.binomial(50, expit(eta + rng.normal(size=size))),
        "rare": rng.negative_binomial(0.2, 0.3, size),
    }
    return pd.DataFrame(outcomes | {"z": z, "tested": 50, "x": 0.45 * column, "y": 0.45 * row})


def test_the_worked_skewness():
    assert from_cubes(898.391, 325) == (pytest.approx(2.79, abs=0.005), pytest.approx(0.136, abs=0.0005))


def test_the_figures(data):
    found, y = tw.diagnose("clustered ~ z", data, weights=LATTICE), data["clustered"]
    np.testing.assert_allclose(
        found.skewness[["g", "variance_over_mean"]], [stats.skew(y, bias=False), y.var() / y.mean()]
    )
    assert list(found.ranges.loc["z", ["min", "max"]]) == [data["z"].min(), data["z"].max()]
    assert found.autocorrelation.loc[("outcome", "getis_ord"), "value"] == pytest.approx(esda.G(y, LATTICE, 0).G)
    for steps in (1, 3):
        expected = esda.Moran(y, higher_order(LATTICE, steps), permutations=0)
        np.testing.assert_allclose(found.correlogram.loc[steps, ["value", "z"]], [expected.I, expected.z_rand])
    assert found.alphas.empty


def test_distances_give_the_worked_alpha_and_a_correlogram(data):
    found = tw.diagnose("clustered ~ z", data, weights=tw.weights.Distance(coordinates="mi"))
    assert found.alphas["medium"] == pytest.approx(-0.64, abs=0.005)
    distances = np.hypot(*(np.subtract.outer(data[axis].to_numpy(), data[axis].to_numpy()) for axis in "xy"))
    ring = sp.csr_array(
        (distances > found.correlogram.index[1]) & (distances <= found.correlogram.index[2]), dtype=float
    )
    assert found.correlogram["value"].iloc[2] == pytest.approx(
        esda.Moran(data["clustered"], as_w(ring), permutations=0).I
    )
    assert "Suggested alpha, by the mi" in str(found)
    assert "Recommended model" in found._repr_html_()


@pytest.mark.parametrize(
    ("outcome", "options", "expected"),
    [
        ("even", {}, {"family": "poisson", "spatial": None}),
        ("clustered", {"weights": LATTICE}, {"family": "poisson", "spatial": "bym2"}),
        ("level", {"weights": sp.tril(LATTICE.sparse)}, {"family": "normal", "spatial": "sar"}),
        ("miles", {}, {"family": "poisson_gamma", "continuous": True, "spatial": None}),
        ("arrest", {"weights": LATTICE}, {"family": "binomial", "spatial": None}),
        ("cases", {"trials": "tested"}, {"family": "binomial", "independent_error": True, "spatial": None}),
    ],
)
def test_the_recommendation_is_the_model_behind_the_data(data, outcome, options, expected):
    found = tw.diagnose(f"{outcome} ~ z", data, **options)
    assert found.recommendation == expected
    assert found.reason.split()[-1] in str(found).splitlines()[-1]
    tw.Regression(f"{outcome} ~ z", data, **options, **found.recommendation)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_smooth_covariate_of_a_rare_outcome_seldom_calls_for_area_effects(family):
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(SIDE**2), SIDE)
    x = np.sin(row / 3) + np.cos(column / 3)
    eta, shape = 0.7 * x - 1.5, (10, len(x))
    outcomes = rng.poisson(np.exp(eta), shape) if family == "poisson" else rng.binomial(1, expit(eta), shape)
    found = [tw.diagnose("y ~ x", pd.DataFrame({"x": x, "y": y}), weights=LATTICE, permutations=99) for y in outcomes]
    assert sum(checks.recommendation["spatial"] is not None for checks in found) <= 2


def test_too_few_permutations_to_reject_are_not_taken_for_evidence(data):
    few, enough = (tw.diagnose("clustered ~ z", data, weights=LATTICE, permutations=count) for count in (38, 39))
    assert "cannot reject" in few.reason
    assert "not alike" not in few.reason
    assert enough.recommendation["spatial"] == "bym2"


def test_too_many_areas_are_refused_before_their_ids_are_read(data, monkeypatch):
    monkeypatch.setattr(limits, "_AREA", 1e12)
    with pytest.raises(tw.InputError, match="225 areas would need"):
        tw.diagnose("even ~ z", data, ids="tested")


def test_a_cold_spot_raises_g_and_a_checkerboard_lowers_it(data):
    row, column = np.divmod(data.index.to_numpy(), SIDE)
    cold, checked = (abs(row - 7) > 3) | (abs(column - 7) > 3), (row + column) % 2
    for values, sign in ((cold, 1), (checked, -1)):
        found = tw.diagnose("y ~ z", data.assign(y=10 * values), weights=LATTICE, permutations=99)
        assert sign * found.autocorrelation.loc[("outcome", "getis_ord"), "z"] > 3
    assert "a cold spot brings about as well as a hot one" in " ".join(str(found).split())


def test_few_low_counts_get_the_lognormal(data):
    assert tw.diagnose("rare ~ 1", data[:80]).recommendation["family"] == "poisson_lognormal"


def test_a_constant_outcome_is_reported_without_tests(data):
    assert "no test of spatial" in tw.diagnose("I(0 * even) ~ 1", data, weights=LATTICE).reason


def test_the_command(data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "areas.csv", index=False)
    arguments = ["diagnose", str(path), "--formula", "clustered ~ z", "--coordinates", "mi", "--alpha", "-2"]
    assert main(arguments) == 0
    assert (
        capsys.readouterr().out
        == f"{tw.diagnose('clustered ~ z', data, weights=tw.weights.Distance(2, coordinates='mi'))}\n"
    )
    assert main([*arguments, "--weights", "queen"]) == main([*arguments, "--exposure", "z"]) == 2
