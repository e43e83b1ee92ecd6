"""`fit(ess=)`: sampling until every estimate has so many effective draws."""

import arviz as az
import numpy as np
import panels
import pytest
from maps import model, quiet_fit

import tractwise as tw
from tractwise.cli.main import main
from tractwise.inference.whitened import sampler


def least_ess(fit, names):
    draws = fit.idata["posterior"].to_dataset()[names]
    found = az.ess(draws, method="bulk"), az.ess(draws, method="tail", prob=(0.05, 0.95))
    return min(float(own[name].min()) for own in found for name in names)


def test_an_easy_fit_stops_early_and_a_higher_aim_goes_on(areas):
    regression = model(areas, "poisson")
    short, long = (quiet_fit(regression, ess=ess) for ess in (400, 5000))
    assert short.converged and long.converged
    assert short.idata["posterior"].sizes["draw"] < 1000 < long.idata["posterior"].sizes["draw"]
    assert least_ess(short, ["beta", "rho", "tau"]) >= 400
    assert least_ess(long, ["beta", "rho", "tau"]) >= 5000
    assert quiet_fit(regression, ess=400).idata.equals(short.idata)


def test_a_limit_that_comes_first_is_warned_of_and_saved(areas, tmp_path):
    with pytest.warns(tw.ConvergenceWarning, match="below 20,000"):
        fit = quiet_fit(model(areas, "poisson"), ess=20_000, max_iterations=600)
    fit.save(tmp_path / "fit.nc")
    assert fit.idata["posterior"].sizes["draw"] == 600
    assert not tw.load(tmp_path / "fit.nc").converged


def test_a_lagged_outcome_takes_it(areas):
    fit = quiet_fit(model(areas, "normal", "lag"), ess=6000)
    assert least_ess(fit, ["beta", "rho", "sigma"]) >= 6000


def test_a_panel_takes_it():
    fit = quiet_fit(panels.model(panels.simulate(periods=8)), method="mcmc", ess=500)
    assert least_ess(fit, ["beta", "kappa", "rho"]) >= 500


@pytest.mark.parametrize(
    "options", [{"ess": 0}, {"ess": 400.5}, {"ess": "400"}, {"ess": np.nan}, {"ess": 400, "method": "nuts"}]
)
def test_a_bad_aim_is_refused(areas, options):
    with pytest.raises(tw.InputError, match="ess"):
        quiet_fit(model(areas), **options)


def test_the_command_takes_it(areas, tmp_path, monkeypatch):
    areas.to_csv(tmp_path / "areas.csv", index=False)
    monkeypatch.chdir(tmp_path)
    assert main(["fit", "areas.csv", "--formula", "count ~ poverty", "--ess", "6000", "--seed", "1", "--out", "."]) == 0
    assert least_ess(tw.load("fit.nc"), ["beta", "psi"]) >= 6000


def test_an_aim_beyond_any_memory_is_refused(areas):
    with pytest.raises(tw.InputError, match="draws"):
        quiet_fit(model(areas), ess=10**9)


def test_a_large_ess_keeps_to_the_budget_of_memory(areas, monkeypatch):
    monkeypatch.setattr(sampler, "_MOST_VALUES", len(areas))  # which the default fit just meets
    fit = quiet_fit(model(areas), ess=8000)
    assert fit.idata["posterior"].sizes["draw"] <= 1000
    assert fit.parameters["ess"].min() >= 8000
