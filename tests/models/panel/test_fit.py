import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from panels import TRUTH, lattice, model, quadrature, simulate, spillover, standardised, state_prior, wide
from paths import FIXTURES
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import tractwise as tw

QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return model(simulate()).fit(**QUIET)


def table(fit):
    return pd.concat([fit.parameters, fit.coefficients])


@pytest.mark.parametrize("initial", ["stationary", "conditional", "unconditional"])
def test_the_fit_is_the_maximum_and_its_errors_are_from_the_observed_information(initial):
    data = simulate(periods=12, seed=2)
    panel = model(data, "count ~ poverty", initial=initial)
    fit = panel.fit(fixed={"sigma_xi": 0.3} if initial == "unconditional" else None, draws=200, **QUIET)
    free = table(fit).dropna()

    def log_likelihood(z):
        at = table(fit)["estimate"].add(z * free["se"], fill_value=0)
        return panel.log_likelihood({**at[fit.parameters.index], "beta": at[fit.coefficients.index]}, 200, 1)

    zero = np.zeros(len(free))
    assert fit.statistics["log_likelihood"] == pytest.approx(log_likelihood(zero), abs=1e-3)
    slope, covariance = (
        approx_fprime(zero, log_likelihood, 1e-3, centered=True),
        -np.linalg.inv(approx_hess3(zero, log_likelihood, 0.01)),
    )
    assert slope @ covariance @ slope < 0.06**2
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), 1, atol=0.05)


@pytest.mark.slow
def test_the_monte_carlo_errors_match_the_spread_over_seeds():
    panel = model(simulate(periods=10, sigma_e=0.5, intercept=-0.2), "count ~ poverty")
    fits = [panel.fit(seed=seed, progress=False) for seed in range(12)]
    statistics = pd.DataFrame([fit.statistics for fit in fits])
    assert 0.5 < statistics["log_likelihood"].std() / statistics["log_likelihood_mc_error"].mean() < 2
    spread = pd.DataFrame([table(fit)["estimate"] for fit in fits]).std()
    assert 1 / 3 < (spread / pd.DataFrame([table(fit)["mcse"] for fit in fits]).mean()).median() < 3


def test_without_a_latent_state_it_is_poisson_regression():
    data = simulate(kappa=0, rho=0, sigma_tau=0, sigma_e=0)
    fixed = {"kappa": 0, "rho": 0, "sigma_tau": 0.001, "sigma_e": 0.001}
    fit = model(data, "count ~ poverty + minor", exposure="people", initial="conditional").fit(fixed=fixed, **QUIET)
    later = data[data["period"] > "2014-01"]
    X = sm.add_constant(later[["poverty", "minor"]])
    glm = sm.GLM(later["count"], X, sm.families.Poisson(), exposure=later["people"]).fit()
    np.testing.assert_allclose(
        (fit.coefficients["estimate"] - glm.params.to_numpy()) / glm.bse.to_numpy(), 0, atol=0.05
    )
    np.testing.assert_allclose(fit.coefficients["se"], glm.bse, rtol=0.01)
    assert fit.statistics["aic"] == pytest.approx(glm.aic, abs=0.02)


def test_smoothed_values_and_the_forecast_match_quadrature():
    W, at = np.array([[0, 1.0], [1, 0]]), TRUTH | {"sigma_e": 0.5}
    data = pd.DataFrame({"area": [0, 1] * 3, "period": [1, 1, 2, 2, 3, 3], "count": [3, 1, 6, 0, 2, 4]})
    fit = model(data, "count ~ 1", weights=W, initial="conditional").fit(fixed=at, draws=20_000, **QUIET)
    drift = np.full((3, 2), fit.coefficients["estimate"].item())
    mean, covariance, with_tau = state_prior(W, drift, at, np.log([3, 1]))
    _, points, weights = quadrature(np.array([6, 0, 2, 4, np.nan, np.nan]), np.ones(6), mean, covariance, 8)
    np.testing.assert_allclose(fit.fitted, weights @ np.exp(points[:, :4]), rtol=0.01)
    tau = (weights @ points - mean) @ np.linalg.solve(covariance, with_tau)
    np.testing.assert_allclose(fit.area_effects["estimate"], tau, atol=0.005)
    forecast, rates = fit.forecast_distribution(), np.exp(points[:, 4:])
    np.testing.assert_allclose(forecast.mean, weights @ rates, rtol=0.05)
    cdf = np.array([weights @ stats.poisson.cdf(count, rates) for count in range(5)])
    np.testing.assert_allclose(forecast.cdf(2), cdf[2], atol=0.02)
    np.testing.assert_allclose(forecast.probability(2, 4), cdf[4] - cdf[1], atol=0.02)


def test_a_forecasts_interval_is_where_its_cdf_crosses(fit):
    forecast = fit.forecast_distribution(2, pd.DataFrame({"period": ["2015-09"], "minor": 5}))
    for share, bound in ((0.025, forecast.table()["lower"]), (0.975, forecast.table()["upper"])):
        assert (forecast.cdf(bound) >= share).all()
        assert (forecast.cdf(bound - 1) < share).all()
    assert list(forecast.mean.index.unique("period")) == ["2015-09", "2015-10"]


def test_far_forecasts_reach_the_stationary_mean():
    fixed = {"kappa": 0.3, "rho": 0.3, "sigma_tau": 0.001, "sigma_e": 0.3}
    data = simulate(**fixed)
    fit = model(data, "count ~ 1", exposure="people").fit(fixed=fixed, **QUIET)
    mean, covariance, _ = state_prior(
        spillover(lattice()), np.full((25, 17), fit.coefficients["estimate"].item()), fixed, np.zeros(17)
    )
    expected = wide(data, "people")[0] * np.exp(mean + np.diag(covariance) / 2)[-17:]
    np.testing.assert_allclose(fit.forecast_distribution(25).mean[-17:], expected, rtol=0.015)


def test_row_order_and_units_change_nothing(fit):
    data = simulate().sample(frac=1, random_state=0)
    other = model(data.assign(poverty=1e6 * data["poverty"] + 1e8)).fit(**QUIET)
    np.testing.assert_allclose(other.parameters, fit.parameters, rtol=1e-3)
    pd.testing.assert_frame_equal(other.forecast().sort_index(), fit.forecast().sort_index(), rtol=1e-3)
    later = data[data["period"] > "2014-01"]
    assert list(other.fitted.index) == list(zip(later["area"], later["period"], strict=True))
    np.testing.assert_allclose(other.residuals + other.fitted, later["count"])


@pytest.mark.parametrize("options", [{"solver": "iterative"}, {"regressions": "simulated"}])
@pytest.mark.parametrize("initial", ["stationary", "conditional", "unconditional"])
@pytest.mark.slow
def test_the_other_engines_reach_the_same_estimates(options, initial):
    periods = 40 if initial == "stationary" else 20  # with no given state, 20 leave a flat ridge in sigma_tau
    panel = model(simulate(periods=periods), initial=initial)
    fixed = {"sigma_xi": 0.3} if initial == "unconditional" else None
    default, other = (panel.fit(fixed=fixed, **own, **QUIET) for own in ({}, options))
    expected, found = table(default).dropna(), table(other).dropna()
    np.testing.assert_allclose((found["estimate"] - expected["estimate"]) / expected["se"], 0, atol=0.5)
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.2)
    np.testing.assert_allclose(other.fitted, default.fitted, rtol=0.08)
    assert next(iter(options.values())) in str(other)
    assert ("approximations" in str(other)) == ("solver" in options)


def test_likelihood_ratio_tests(fit):
    tests, held = fit.dependence_tests(progress=False), fit.model.fit(fixed={"rho": 0}, **QUIET)
    assert held.parameters.loc["rho", "estimate"] == 0
    assert tests["df"].to_dict() == {"kappa = 0": 1, "rho = 0": 1, "kappa = rho = 0": 2}
    statistic = 2 * (fit.statistics["log_likelihood"] - held.statistics["log_likelihood"])
    assert tests.loc["rho = 0", "p"] == pytest.approx(stats.chi2.sf(statistic, 1))
    with pytest.raises(tw.InputError, match="nested"):
        fit.likelihood_ratio(model(simulate(), "count ~ quarter").fit(**QUIET))
    with pytest.raises(tw.InputError, match="differ in their counts"):
        fit.likelihood_ratio(model(simulate(seed=1)).fit(fixed={"rho": 0}, **QUIET))


def test_a_fit_that_is_not_stationary_says_so_and_has_no_long_run():
    with pytest.warns(tw.ConvergenceWarning, match="not stationary"):
        fit = model(simulate(periods=10)).fit(fixed={"kappa": 0.75, "rho": 0.3}, **QUIET)
    assert fit.statistics["max_eigenvalue"] == pytest.approx(0.75 / 0.7)
    assert "not stationary" in str(fit)[:200]
    with pytest.warns(tw.ConvergenceWarning, match="no long-run"):
        assert list(fit.elasticities("minor").isna().all()) == [False, False, True, True]


def test_a_vanishing_variance_is_reported_at_its_bound():
    data = simulate().assign(count=5)
    fit = model(data, "count ~ 1").fit(fixed={"kappa": 0, "rho": 0}, **QUIET)
    assert "sigma_tau, sigma_e is at its bound" in str(fit)
    assert fit.coefficients["estimate"].item() == pytest.approx(np.log(5), abs=1e-3)


@pytest.mark.parametrize(
    ("initial", "shocks"), [("stationary", True), ("conditional", False), ("unconditional", False)]
)
@pytest.mark.slow
def test_the_sampler_agrees_with_nuts_on_the_graph(initial, shocks):
    data = simulate(lattice(3), periods=10, intercept=0.3, sigma_e=0.4, sigma_tau=0.4)
    data.loc[25, "count"] = np.nan
    panel = model(data, "count ~ poverty", weights=lattice(3), initial=initial, period_effects=shocks)
    ours = panel.fit("mcmc", draws=1500, tune=500, **QUIET)
    with warnings.catch_warnings(action="ignore", category=tw.ConvergenceWarning):  # its own errors allow for that
        nuts = panel.fit("nuts", draws=1500, tune=500, **QUIET)
    assert ours.converged
    names = ["beta", "tau", *ours.parameters.index]
    one, other = (az.summary(fit.idata, var_names=names, round_to="none") for fit in (ours, nuts))
    for column in ("mean", "sd"):
        assert (
            (one[column] - other[column]).abs() / np.hypot(one[f"mcse_{column}"], other[f"mcse_{column}"])
        ).max() < 4.5
    np.testing.assert_allclose(ours.fitted, nuts.fitted, rtol=0.08)
    first, second = (np.exp(own.idata["log_likelihood"]["y"]).mean(["chain", "draw"]) for own in (ours, nuts))
    assert np.median(np.abs(np.log(first / second))) < 0.02


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_the_same_seed_gives_the_same_draws_on_any_executor(fit):
    options = {"draws": 20, "tune": 20, "chains": 2} | QUIET
    with ThreadPoolExecutor(1) as executor:
        one, other = (fit.model.fit("mcmc", executor=own, **options) for own in (None, executor))
    pd.testing.assert_frame_equal(one.parameters, other.parameters)


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_predictive_sampling_on_the_graph():
    data = simulate().drop(index=40)
    panel, options = model(data, "count ~ poverty"), {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    idata = panel.fit("mcmc", draws=50, chains=2, **QUIET).idata
    replicates = pm.sample_posterior_predictive(idata, panel.pymc, progressbar=False, **options)["posterior_predictive"]
    np.testing.assert_allclose(replicates["y"].mean(), idata["observed_data"]["y"].mean(), rtol=0.1)
    draws, rng, paths = idata["posterior"].to_dataset().stack(sample=("chain", "draw")), np.random.default_rng(0), []
    for own in (draws.isel(sample=k) for k in range(100)):  # the same process, run forwards by hand
        kappa, rho, sigma_e, beta, tau, state = (
            own[name].to_numpy() for name in ("kappa", "rho", "sigma_e", "beta", "tau", "lambda_start")
        )
        D, drift = np.linalg.inv(np.eye(17) - rho * spillover(lattice())), beta[0] + beta[1] * wide(data, "poverty")[0]
        paths.append([np.exp(state := D @ (kappa * state + drift + rng.normal(tau, sigma_e))) for _ in range(19)])
    expected = np.mean(paths, axis=0)[~np.isnan(wide(data, "count")[1:])]
    assert np.corrcoef(replicates["y"].mean(("chain", "draw")), expected)[0, 1] > 0.9
    assert pm.sample_prior_predictive(200, panel.pymc, **options)["prior_predictive"]["y"].shape == (1, 200, 322)


def test_a_term_with_nothing_but_zeros_warns():
    data = simulate()
    with pytest.warns(tw.ConvergenceWarning, match="quarter == 3.* drives some expected counts to zero"):
        model(data.assign(count=data["count"] * (data["quarter"] != 3)), "count ~ I(quarter == 3)").fit(**QUIET)


def test_a_term_added_to_the_graph_is_never_ignored():
    panel = model(simulate())
    with panel.pymc:
        pm.Potential("extra", -(panel.pymc["rho"] ** 2))
    with pytest.raises(tw.InputError, match="extra"):
        panel.fit("mcmc")


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"method": "mcmc", "draws": 20, "tune": 20}])
def test_a_saved_fit_loads_whole(options, tmp_path):
    data = simulate().drop(index=40).assign(period=lambda data: pd.to_datetime(data["period"]))
    areas = data.groupby("area", as_index=False)[["poverty", "people"]].first()
    panel = model(
        data.drop(columns=["poverty", "people"]), "count ~ poverty + C(quarter)", areas=areas, initial="unconditional"
    )
    fit = panel.fit(**options, **QUIET)
    fit.save(tmp_path / "fit.nc")
    loaded, new = tw.load(tmp_path / "fit.nc"), pd.DataFrame({"period": ["2015-09-01"], "quarter": 3})
    assert str(loaded) == str(fit)
    for view in (
        table,
        lambda f: f.predict(),
        lambda f: f.predict(new),
        lambda f: f.area_effects,
        lambda f: f.elasticities("poverty"),
    ):
        pd.testing.assert_frame_equal(view(loaded), view(fit))


@pytest.mark.parametrize("name", ["panel-format-1.nc", "panel-posterior-format-1.nc"])
def test_a_file_of_format_1_still_opens(name):
    fit = tw.load(FIXTURES / name)
    assert list(fit.coefficients.index) == ["Intercept", "lag(np.log1p(minor))"]
    assert fit.forecast().shape == (5, 3)
    np.testing.assert_allclose(fit.residuals + fit.fitted, simulate(lattice(2), 8, weigh=standardised)["count"][5:])
    assert "5 areas by 8 periods" in str(fit)


def test_the_fit_does_not_depend_on_the_number_of_cores(fit, monkeypatch):
    monkeypatch.setattr("tractwise.models.panel.fits.maximum.cores", lambda: 1)
    alone = fit.model.fit(**QUIET)
    pd.testing.assert_frame_equal(table(alone), table(fit), check_exact=True)
    pd.testing.assert_frame_equal(alone.forecast(1), fit.forecast(1), check_exact=True)
