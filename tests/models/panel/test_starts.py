"""The stationary start, islands, period effects and totals, on panels made as the world makes them."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from panels import TRUTH, lattice, model, simulate, spillover, stand_in
from paths import FIXTURES
from scipy import linalg

import tractwise as tw
from benchmarks import panel_world
from benchmarks.panel_world import World
from tractwise.cli.main import main

QUIET = {"seed": 1, "progress": False}
# The forecasts of the release that saved these fits.
RELEASED = {
    "panel-format-1.nc": [5.590504, 5.502302, 5.332291, 5.295943, 3.012791],
    "panel-posterior-format-1.nc": [5.513044, 5.443614, 5.32848, 5.075904, 3.241258],
}


def panel_of(world, seed=0, change=lambda data: data, **options):
    data, C = panel_world.simulate(world, seed)
    return tw.Panel(world.formula, change(data), ids="area", time="period", weights=C, exposure="people", **options)


def test_the_sparse_start_is_near_the_processs_own_law():
    W = spillover(lattice())
    D = np.linalg.inv(np.eye(17) - TRUTH["rho"] * W)
    exact = linalg.solve_discrete_lyapunov(TRUTH["kappa"] * D, TRUTH["sigma_e"] ** 2 * D @ D.T)
    np.testing.assert_allclose(np.sqrt(linalg.eigvalsh(stand_in(W, TRUTH), exact)), 1, atol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_kappa_is_unbiased_where_the_unconditional_start_is_not():
    world, truth = World(45, 12, 8), panel_world.TRUTH["kappa"]
    new, old = (
        np.array(
            [
                panel_of(world, seed, initial=initial).fit(draws=100, **QUIET).parameters["estimate"]["kappa"]
                for seed in range(20)
            ]
        )
        for initial in ("stationary", "unconditional")
    )
    assert abs(new.mean() - truth) < 3 * new.std() / np.sqrt(20)
    assert old.mean() < truth - 3 * old.std() / np.sqrt(20)


def test_a_strong_covariate_that_changes_is_not_taken_for_noise():
    noise = panel_of(World(45, 12, 10, slope=1, persistence=0)).fit(**QUIET).parameters.loc["sigma_e"]
    assert noise["estimate"] == pytest.approx(panel_world.TRUTH["sigma_e"], abs=3 * noise["se"])


def test_the_tables_keep_their_rows_and_the_first_counts_inform_the_fit():
    data = simulate()
    new, old = (model(data, initial=initial).fit(**QUIET) for initial in ("stationary", "conditional"))
    assert new.fitted.index.equals(old.fitted.index)
    assert new.statistics["observations"] == 17 * 20
    data.loc[3, "count"] += 15
    assert model(data).fit(**QUIET).area_effects["estimate"]["03"] > new.area_effects["estimate"]["03"]


def conclusions(fit, names):
    forecast = fit.forecast_distribution(2)
    slopes, estimates = fit.coefficients.drop("Intercept"), fit.parameters[["estimate", "se", "lower", "upper"]]
    numbers = {name: k for k, name in enumerate(names)}
    by_area = (cells.rename(numbers, level="area") for cells in (fit.fitted, forecast.mean))
    return [estimates, slopes["estimate"] / slopes["se"], *by_area, forecast.total().mean]


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize(
    ("options", "fitting"),
    [
        ({}, {}),
        ({"period_effects": True}, {"solver": "iterative"}),
        ({"initial": "conditional"}, {}),
        ({}, {"method": "mcmc", "draws": 30, "tune": 20, "chains": 2}),
    ],
)
def test_no_conclusion_moves_with_units_row_order_or_names(options, fitting):
    data, C = panel_world.simulate(World(20, 14, 20, sigma_period=0.1 * len(options)), 3)
    assert (C.sum(1) == 0).sum() == 2
    rng, (a, b) = np.random.default_rng(0), np.nonzero(np.triu(C))

    def fitted(table, names):
        edges = pd.DataFrame({"a": names[a], "b": names[b]})
        table = table.assign(area=names[table["area"]])
        panel = tw.Panel(
            "count ~ poverty", table, ids="area", time="period", weights=edges, exposure="people", **options
        )
        return conclusions(panel.fit(**fitting, **QUIET), names)

    other = data.assign(
        people=data["people"] / 10 ** rng.uniform(2, 5), poverty=data["poverty"] * 10 ** rng.uniform(-4, 4)
    )
    expected = fitted(data, np.arange(20))
    found = fitted(other.sample(frac=1, random_state=rng), np.array([f"tract {k:02}" for k in rng.permutation(20)]))
    for one, another in zip(expected, found, strict=True):
        np.testing.assert_allclose(another.sort_index(), one.sort_index(), rtol=2e-3, atol=2e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_no_kappa_is_more_likely_than_the_estimate(seed):
    panel = panel_of(World(30, 12, 2), seed)
    best = panel.fit(**QUIET).statistics["log_likelihood"]
    for kappa in (-0.6, 0, 0.4, 0.85):
        assert panel.fit(fixed={"kappa": kappa}, **QUIET).statistics["log_likelihood"] < best + 0.15


def test_a_loose_fit_has_profile_intervals_and_points_to_mcmc():
    panel = panel_of(World(45, 12, 1), 1)
    with pytest.warns(tw.ConvergenceWarning, match="too little about kappa.*method='mcmc'"):
        fit = panel.fit(**QUIET)
    assert "the interval for kappa and for rho is from its approximate profile" in " ".join(str(fit).split())
    at_end = panel.fit(fixed={"kappa": fit.parameters["lower"]["kappa"]}, **QUIET)
    assert fit.likelihood_ratio(at_end)["statistic"] == pytest.approx(3.84, abs=0.6)


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_a_process_that_is_not_stationary_falls_back_on_the_conditional_start():
    data = simulate(periods=14, kappa=0.75, rho=0.3, intercept=-0.42, sigma_tau=0.05, sigma_e=0.1)
    fit, conditional = (model(data, **own).fit(**QUIET) for own in ({}, {"initial": "conditional"}))
    assert "conditional start is used instead" in str(fit)
    assert not fit.converged
    np.testing.assert_allclose(fit.parameters["estimate"], conditional.parameters["estimate"], atol=0.003)
    assert (fit.parameters["lower"]["kappa"], fit.parameters["upper"]["kappa"]) == pytest.approx(
        fit.parameters["estimate"]["kappa"] + np.array([-2, 2]) * fit.parameters["se"]["kappa"], abs=0.05
    )
    held = [model(data, **own).fit(fixed={"kappa": 0}, **QUIET) for own in ({}, {"initial": "conditional"})]
    with pytest.warns(UserWarning, match="fitted again"):
        test = fit.likelihood_ratio(held[0])
    assert test["statistic"] == pytest.approx(conditional.likelihood_ratio(held[1])["statistic"], abs=0.05)


def test_the_likelihood_outside_the_stationary_region():
    data, at = simulate(periods=6), TRUTH | {"kappa": 0.8, "beta": [0.1]}
    with pytest.warns(UserWarning, match="conditional start is used"):
        value = model(data, "count ~ 1").log_likelihood(at)
    assert value == model(data, "count ~ 1", initial="conditional").log_likelihood(at)
    op = tw.EISLikelihood(model(data, "count ~ 1"), 20)
    beyond, inside = (
        op(**at | {"kappa": kappa, "beta": pt.as_tensor([0.1])}).eval(mode="FAST_COMPILE") for kappa in (0.8, 0.5)
    )
    assert -np.inf < beyond < inside


def test_a_lagged_logarithm_at_an_island_warns_and_its_advice_ends_the_dependence_on_units():
    data, at = simulate(periods=5), TRUTH | {"beta": [0.4, 0.2]}
    with pytest.warns(UserWarning, match=r"Write spatial_lag\(center\(np.log\(people\)\)\)"):
        model(data, "count ~ spatial_lag(np.log(people))")
    one, other = (
        model(data.assign(people=unit * data["people"]), "count ~ spatial_lag(center(np.log(people)))").log_likelihood(
            at
        )
        for unit in (1, 1000)
    )
    assert one == pytest.approx(other)


SHOCKED = World(40, 30, 20, sigma_period=0.15)


def with_districts(data):
    return data.assign(district=np.where(data["area"] < 15, "west", "east"))


@pytest.fixture(scope="module")
def shocked():
    return panel_of(SHOCKED, change=with_districts, period_effects=True).fit(**QUIET)


def test_shared_shocks_are_found_and_told_from_spillover(shocked):
    plain, calm = panel_of(SHOCKED).fit(**QUIET), panel_of(SHOCKED._replace(sigma_period=0)).fit(**QUIET)
    assert "period_effects=True" in str(plain)[:500]
    assert "period_effects=True" not in str(calm) + str(shocked)
    assert "Score test for shocks" in str(calm)
    assert plain.parameters["lower"]["rho"] > 0.35
    for name, truth in (panel_world.TRUTH | {"sigma_period": 0.15}).items():
        assert shocked.parameters["estimate"][name] == pytest.approx(truth, abs=3 * shocked.parameters["se"][name])
    assert plain.likelihood_ratio(shocked)["p"] < 1e-6


def test_a_totals_spread_is_that_of_the_shared_shock(shocked):
    total = shocked.forecast_distribution(1).total()
    _, rho, _, sigma_e, sigma_period = shocked.parameters["estimate"]
    width = np.log(total.quantile(0.975) / total.quantile(0.025)).item() / 3.92
    assert 1 < width / (np.hypot(sigma_period, sigma_e / np.sqrt(40)) / (1 - rho)) < 1.25


def test_totals_by_group(shocked, tmp_path):
    forecast = shocked.forecast_distribution(2)
    areas, periods = (forecast.mean.index.get_level_values(level) for level in (0, 1))
    expected = forecast.mean.groupby([np.where(areas < 15, "west", "east"), periods]).sum()
    found = forecast.total("district").mean
    assert found.index.names == ["district", "period"]
    np.testing.assert_allclose(found.sort_index(), expected, rtol=0.02)
    np.testing.assert_allclose(forecast.total(range(15)).mean, found["west"])
    np.testing.assert_allclose(forecast.total(dict.fromkeys(range(15), "w")).mean["w"], found["west"])
    shocked.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(tw.load(tmp_path / "fit.nc").forecast_distribution(2).total("district").mean, found)
    for by, message in (
        ("jobs", "changes over time"),
        ([99], "forecast lacks"),
        (3, "list of ids"),
        ({0: None}, "blank"),
    ):
        with pytest.raises(tw.InputError, match=message):
            forecast.total(by)


def test_a_total_carries_the_coefficients_uncertainty():
    """With no state it is a Poisson regression, whose log mean has the variance x' V x."""
    fixed = {"kappa": 0, "rho": 0, "sigma_tau": 0.001, "sigma_e": 0.001}
    fit = model(simulate(periods=5), "count ~ minor", initial="conditional").fit(fixed=fixed, draws=4000, **QUIET)
    forecast = fit.forecast_distribution(1, pd.DataFrame({"period": ["2014-06"], "minor": [40]}))
    x = np.array([1, 40])
    sd = np.sqrt(x @ fit.covariance.to_numpy()[4:, 4:] @ x)
    assert np.log(forecast.total(["00"])._paths.values[0]).std() == pytest.approx(sd, rel=0.1)


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_a_mean_that_rests_on_a_few_paths_gives_way_to_the_median():
    data = simulate()
    data.loc[data["area"] == "16", "count"] = np.nan  # the island
    with pytest.warns(UserWarning, match="16 in 2014-02.*median"):
        fit = model(data, "count ~ 1").fit(fixed={"kappa": 0.6, "rho": 0.35, "sigma_tau": 0.25}, **QUIET)
    assert fit.predict().groupby("area")["is_median"].max().to_dict() == {f"{k:02}": k == 16 for k in range(17)}
    with pytest.warns(UserWarning, match="16 in 2015-09.*median"):
        mean = fit.forecast()["mean"]["16"].item()
    level = fit.coefficients["estimate"].item() / 0.05
    assert np.log(mean) == pytest.approx(level, abs=0.5)


@pytest.mark.parametrize("name", ["panel-format-1.nc", "panel-posterior-format-1.nc"])
def test_a_saved_fit_keeps_its_start_islands_and_priors(name):
    fit = tw.load(FIXTURES / name)
    np.testing.assert_allclose(fit.forecast()["mean"], RELEASED[name], rtol=1e-5)
    assert "In this saved fit, islands (04)" in str(fit)
    assert "(1 - kappa)" not in str(fit)


def test_a_saved_fit_keeps_its_stationary_start_and_period_effects():
    fit = tw.load(FIXTURES / "panel-stationary-format-1.nc")
    assert "stationary; modelled from" in str(fit)
    assert "sigma_period" in fit.parameters.index
    assert fit.forecast_distribution().total().mean.item() == pytest.approx(37.550001)  # as it was before saving


def test_the_command_takes_period_effects_and_totals(tmp_path, monkeypatch, shocked):
    monkeypatch.chdir(tmp_path)
    data, C = panel_world.simulate(SHOCKED, 0)
    with_districts(data).assign(area=data["area"].map("{:02}".format)).to_csv("panel.csv", index=False)
    pd.DataFrame(np.argwhere(np.triu(C)), columns=["a", "b"]).map("{:02}".format).to_csv("edges.csv", index=False)
    options = "--ids area --time period --exposure people --weights edges.csv --seed 1 --out out --period-effects"
    assert main(["panel", "panel.csv", "--formula", SHOCKED.formula, *options.split(), "--totals", "district"]) == 0
    expected = shocked.forecast_distribution().total("district").mean
    np.testing.assert_allclose(pd.read_csv("out/totals.csv")["mean"], expected, rtol=0.02)


def test_chicagos_seasons_are_not_called_spillover(shared_data):
    folder = shared_data / "chicago_assault"
    data, areas = (tw.read_table(folder / f"{name}.csv", ids="area") for name in ("panel", "areas"))
    options = {"weights": folder / "edges.csv", "areas": areas, "exposure": "population"}
    with pytest.warns(tw.ConvergenceWarning, match="period_effects=True"):
        model(data[data["period"].between("2012", "2015")], "count ~ 1", **options).fit(**QUIET)
