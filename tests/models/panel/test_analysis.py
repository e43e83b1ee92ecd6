import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from panels import TRUTH, edges, lattice, model, simulate, spillover, standardised, wide
from scipy import stats
from statsmodels.tsa.stattools import acf

import tractwise as tw
from tractwise.cli.main import main

QUIET = {"seed": 1, "progress": False}
W, SPILL = standardised(lattice()), spillover(lattice())


@pytest.fixture(scope="module")
def fit():
    return model(simulate()).fit(**QUIET)


def test_exploration():
    data = simulate()
    found, y = model(data).explore(lags=3), wide(data, "count")
    z = y - y.mean(1, keepdims=True)
    np.testing.assert_allclose(found.moran["moran_i"], 17 / W.sum() * (z * (z @ W.T)).sum(1) / (z**2).sum(1))
    np.testing.assert_allclose(found.autocorrelation, np.mean([acf(area, nlags=3)[1:] for area in y.T], axis=0))
    assert "of 20 periods" in str(found)


def test_elasticities_match_simulation_of_the_model():
    data = simulate(weigh=standardised)
    formula = "count ~ lag(np.log1p(minor)) + lag(np.log1p(minor), 2) + area_mean(np.log1p(minor))"
    fixed = TRUTH | {"sigma_tau": 0.4}
    fit = model(data, f"{formula} + spatial_lag(lag(minor))", exposure="people").fit(fixed=fixed, **QUIET)
    beta, rng, area = fit.coefficients["estimate"].to_numpy(), np.random.default_rng(0), 5
    D, usual, people = np.linalg.inv(np.eye(17) - 0.3 * SPILL), wide(data, "minor").mean(0), wide(data, "people")[0]
    raised = usual * np.where(np.arange(17) == area, 1.0001, 1)
    tau, noise = rng.normal(0, 0.4, (40_000, 17)), rng.normal(0, 0.25, (25, 40_000, 17))

    def expected(last, earlier, periods):
        drift = beta[0] + beta[1] * np.log1p(last) + (beta[2] + beta[3]) * np.log1p(earlier) + beta[4] * W @ last
        state = np.log(wide(data, "count")[2:].mean(0) / people)
        for t in range(periods):
            state = (0.4 * state + drift + tau + noise[t]) @ D.T
        return people * np.exp(state).mean(0)

    found, spillovers = fit.elasticities("minor").iloc[area], fit.spillovers("minor", "05")
    for run, earlier, periods in (("short", usual, 1), ("long", raised, 25)):
        before, after = expected(usual, usual, periods), expected(raised, earlier, periods)
        np.testing.assert_allclose(spillovers[run], (after / before - 1) / 1e-4, rtol=1e-3, atol=1e-6)
        assert found[f"{run}_own"] == pytest.approx(spillovers[run].iloc[area])
        assert found[f"{run}_total"] == pytest.approx((after.sum() / before.sum() - 1) / 1e-4, rel=0.02)


def test_an_elasticity_counts_the_exposure_and_refuses_steps():
    fit = model(simulate(), "count ~ np.log(people) + lag(minor > 5)", exposure="people").fit(**QUIET)
    D = np.linalg.inv(np.eye(17) - fit.parameters.loc["rho", "estimate"] * SPILL)
    expected = 1 + np.diag(D) * fit.coefficients.loc["np.log(people)", "estimate"]
    np.testing.assert_allclose(fit.elasticities("people")["short_own"], expected, rtol=1e-6)
    with pytest.raises(tw.InputError, match="smoothly"):
        fit.elasticities("minor")


def test_the_effects_regression_takes_an_unbalanced_panel():
    fit = model(simulate().drop(index=[40, 90]), "count ~ 1").fit(**QUIET)
    assert fit.explain_effects("poverty").statistics["observations"] == 17


def test_the_effects_regression_matches_statsmodels_and_eliminates(fit):
    data = simulate()
    areas = data.assign(minor=np.log1p(data["minor"])).groupby("area")[["minor", "people"]].mean()
    areas["tau"] = fit.area_effects["estimate"]
    expected = smf.ols("tau ~ people + minor", areas).fit(cov_type="HC1")
    found = fit.explain_effects("people + area_mean(np.log1p(minor))")
    np.testing.assert_allclose(found.coefficients[["estimate", "se"]], np.c_[expected.params, expected.bse])
    reduced = fit.explain_effects("tau ~ people + area_mean(np.log1p(minor))", eliminate=0.05)
    assert reduced.removed.iloc[0] == pytest.approx(expected.pvalues[1:].max())
    assert (reduced.coefficients["p"][1:] <= 0.05).all()
    assert "Eliminated" in str(reduced)
    with pytest.raises(tw.InputError, match="area_mean"):
        fit.explain_effects("minor")


BACKTESTED = "count ~ lag(np.log1p(minor)) + area_mean(np.log1p(minor)) + scale(minor) + C(quarter) + city"
pytestmark = pytest.mark.filterwarnings("ignore:Forecasts use the last earlier value")


def with_city(data):
    return data.assign(city=data.groupby("period")["minor"].transform("mean"))


@pytest.fixture(scope="module")
def backtest():
    with pytest.warns(UserWarning, match="last earlier value of city, minor"):
        return model(with_city(simulate()), BACKTESTED).backtest(4, **QUIET)


def test_a_backtest_never_sees_the_future(backtest):
    data = simulate()
    later = data["period"] >= "2015-07"
    data.loc[later, ["count", "minor"]] += 9
    changed = model(with_city(data), BACKTESTED).backtest(4, **QUIET).forecasts
    columns, made_before = ["mean", "lower", "upper", "smoothing_0.7", "smoothing_0.8"], slice(0, 3 * 17)
    pd.testing.assert_frame_equal(
        changed[columns][made_before], backtest.forecasts[columns][made_before], check_exact=True
    )
    assert (changed["mean"][-17:] > backtest.forecasts["mean"][-17:]).all()
    assert "last earlier value of city, minor" in str(backtest)


def test_a_backtest_forecast_is_that_of_a_fit_to_the_earlier_periods():
    data = with_city(simulate(periods=22))  # the last period starts a quarter
    found = model(data, BACKTESTED).backtest(1, known=["minor", "city"], **QUIET).forecasts
    forecast = model(data[:-17], BACKTESTED).fit(**QUIET).forecast_distribution(1, data[-17:])
    np.testing.assert_allclose(found["mean"], forecast.mean, rtol=0.03)
    y = found["observed"]
    np.testing.assert_allclose(np.exp(-found["log_score"]), forecast.probability(y, y), atol=0.01)
    np.testing.assert_allclose(found["crps"], sum((forecast.cdf(k) - (y <= k)) ** 2 for k in range(120)), rtol=0.15)
    assert found["pit"].between(forecast.cdf(y - 1) - 0.03, forecast.cdf(y) + 0.03).all()


def test_the_exposure_may_be_named_as_known():
    panel = model(simulate(periods=10), "count ~ poverty", exposure="people")
    named, plain = (panel.backtest(1, known=known, **QUIET) for known in (["people"], []))
    pd.testing.assert_frame_equal(named.forecasts, plain.forecasts)
    assert "Taken as known in advance: people." in str(named)


def test_a_backtest_is_the_same_in_other_processes(backtest):
    panel = pickle.loads(pickle.dumps(model(with_city(simulate()), BACKTESTED)))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        pd.testing.assert_frame_equal(panel.backtest(4, executor=executor, **QUIET).forecasts, backtest.forecasts)


def test_backtest_scores(backtest):
    y, forecasts = wide(simulate(), "count"), backtest.forecasts
    level, errors = y[0], []
    for counts in y[1:]:
        errors.append(counts - level)
        level = 0.8 * level + 0.2 * counts
    assert backtest.scores.loc["smoothing_0.8", "msfe"] == pytest.approx(np.mean(np.square(errors[-4:])))
    assert backtest.scores_by_period.loc[("2015-08", "smoothing_0.8"), "mafe"] == pytest.approx(
        np.abs(errors[-1]).mean()
    )
    assert backtest.scores.loc["model", "msfe"] == pytest.approx(np.mean((forecasts["mean"] - y[-4:].ravel()) ** 2))
    assert backtest.pit["p"] == pytest.approx(stats.jarque_bera(stats.norm.ppf(forecasts["pit"])).pvalue)
    assert stats.kstest(forecasts["pit"], "uniform").pvalue > 0.001


def test_the_command(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = simulate()
    data.drop(columns="poverty").to_csv("panel.csv", index=False)
    data[["area", "poverty"]][:17].to_csv("areas.csv", index=False)
    edges(lattice()).to_csv("edges.csv", index=False)
    command = [
        "panel",
        "panel.csv",
        "--formula",
        fit.model._spec.options.formula,
        "--ids",
        "area",
        "--time",
        "period",
    ]
    command += ["--weights", "edges.csv", "--areas", "areas.csv", "--seed", "1", "--out", "out"]
    assert main([*command, "--steps", "1", "--elasticities", "minor", "--backtest", "2"]) == 0
    assert capsys.readouterr().out.startswith(
        f"{fit.report(steps=1, elasticities='minor', backtest=fit.model.backtest(2, **QUIET))}\n"
    )
    np.testing.assert_allclose(pd.read_csv("out/forecast.csv")["mean"], fit.forecast()["mean"], rtol=1e-4)
    np.testing.assert_allclose(pd.read_csv("out/predictions.csv")["residual"], fit.residuals, atol=1e-4)
    assert len(pd.read_csv("out/backtest.csv")) == 34
    assert main([*command, "--steps", "2"]) == 2
    assert "needs values of 'minor'" in capsys.readouterr().err
    assert main([*command, "--fixed", "rho=0"]) == 0
    assert "Held fixed: rho = 0." in capsys.readouterr().out


@pytest.mark.parametrize("options", [{}, {"method": "mcmc", "draws": 300}])
def test_the_reports_season_is_the_swing_that_a_far_forecast_settles_into(options):
    data = simulate(periods=48)
    wave = np.exp(0.4 * np.sin(np.pi * data["period"].str[5:].astype(int) / 6))
    data["count"] = np.random.default_rng(0).binomial(data["count"], wave / wave.max())
    fit = model(data, "count ~ season(1)").fit(seed=1, progress=False, **options)
    totals = fit.forecast(36).groupby("period")["mean"].sum().iloc[-12:]
    said = re.search(r"season of \d+(-\d+), against \d+(-\d+) .*?: (\d+)% more", " ".join(str(fit).split()))
    assert (said[1], said[2]) == (totals.idxmax()[4:], totals.idxmin()[4:])
    assert 1 + int(said[3]) / 100 == pytest.approx(totals.max() / totals.min(), abs=0.05)


@pytest.mark.filterwarnings("error:.* is about", "ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["panel", "regression"])
def test_a_forecast_warns_of_new_data_in_another_unit(kind):
    data = simulate(periods=9).assign(share=lambda rows: 20 + rows["minor"])
    past, new = data[data["period"] < "2014-09"], data.loc[data["period"] == "2014-09", ["area", "period", "share"]]
    if kind == "panel":
        fit = model(past, "count ~ share").fit(**QUIET)
    else:
        fit = tw.Regression("count ~ share", past, ids="area", time="period").fit(draws=50, **QUIET)
    fit.forecast(1, new.assign(share=2 * new["share"]))
    with pytest.warns(UserWarning, match=r"share is about 0.2\d* in new_data.*unit"):
        fit.forecast(1, new.assign(share=new["share"] / 100))


def test_estimates_that_depend_on_the_seed_are_not_called_converged():
    fit = model(simulate(periods=30), "count ~ 1").fit(**QUIET)
    assert fit.converged
    noisy = replace(fit._estimates, noise=np.diag(fit.covariance) / 4)
    fit = type(fit)(noisy, fit._latent, 1)
    assert not fit.converged
    assert "Monte Carlo error is up to 50% of a standard error" in " ".join(str(fit).split())
