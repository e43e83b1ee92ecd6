"""`fit.extend_idata()`, through ArviZ's and PyMC's own functions."""

import pickle

import arviz as az
import maps
import matplotlib.pyplot as plt
import numpy as np
import panels
import pymc as pm
import pytest
import space_time
from maps import SIZE, adjacency, precision, quiet_fit, simulate
from scipy import stats

import tractwise as tw

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning", "ignore:In observed_data")
SHORT = {"method": "mcmc", "draws": 500, "max_iterations": 500, "chains": 2, "tune": 100}
GROUPS = ("posterior_predictive", "prior", "prior_predictive", "log_prior")
PYTHON = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
OWN = {"kappa": tw.Prior("Normal", mu=0.6, sigma=0.3), "sigma_e": tw.Prior("Gamma", alpha=2, beta=5)}
OWN |= {"beta": {"poverty": tw.Prior("StudentT", nu=5, mu=0.2, sigma=0.1)}}


def near(value):
    return tw.Prior("Uniform", lower=value - 1e-4, upper=value + 1e-4)


def with_gaps(rows):
    return rows.assign(count=rows["count"].mask(rows.index % 11 == 3))


def hidden():
    areas = simulate()
    return areas.assign(count=areas["count"].mask(areas["count"].between(1, 6)))


MODELS = {
    "bym2": lambda: maps.model(with_gaps(simulate()), "poisson", "bym2"),
    "lognormal": lambda: maps.model(simulate(), "poisson_lognormal", None, "poverty + (1 | zone)"),
    "binomial": lambda: maps.model(simulate(), "binomial", "leroux"),
    "suppressed": lambda: maps.model(hidden(), "poisson_gamma", "icar", suppressed=(1, 6)),
    "zeros": lambda: maps.model(with_gaps(simulate()).fillna(0), "poisson_lognormal", "car", zero_inflated=True),
    "space-time": lambda: space_time.model(space_time.simulate()),
    "panel": lambda: panels.model(panels.simulate(periods=6), "count ~ poverty"),
    "panel-gaps": lambda: panels.model(
        with_gaps(panels.simulate(periods=6)), family="poisson_gamma", period_effects=True, priors=OWN
    ),
    "panel-unconditional": lambda: panels.model(panels.simulate(periods=6), "count ~ 1", initial="unconditional"),
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_replicates_follow_the_law_that_the_likelihood_scores(kind):
    idata = quiet_fit(MODELS[kind](), **SHORT).extend_idata(prior_draws=20)
    chances = np.exp(idata["log_likelihood"]["y"])
    hits = idata["posterior_predictive"]["y"] == idata["observed_data"]["y"]
    assert hits.shape == chances.shape and idata["prior_predictive"]["y"].shape == (1, 20, *hits.shape[2:])
    excess, variance = (own.sum(["chain", "draw"]) for own in (hits - chances, chances * (1 - chances)))
    assert abs(excess.sum()) < 4 * np.sqrt(variance.sum()) and (abs(excess) < 5 * np.sqrt(variance) + 2).all()
    assert set(idata["prior"].data_vars) == set(idata["posterior"].data_vars)
    assert az.loo_pit(idata)["y"].shape == hits.shape[2:]


@pytest.mark.parametrize("spatial", ["car", "lag"])
def test_loo_pit_is_that_of_the_joint_normal(areas, spatial):
    C, X, beta = adjacency(), np.column_stack([np.ones(SIZE), areas["poverty"]]), np.array([9.4, 0.03])
    if spatial == "car":
        known = {"rho": 0.9, "tau": 2, "sigma": 0.3}
        mean, covariance = X @ beta, np.linalg.inv(precision(C, "car", 0.9, 2)) + 0.3**2 * np.eye(SIZE)
    else:
        C += np.diag(C.sum(1) == 0)
        known, spread = {"rho": 0.5, "sigma": 0.6}, np.linalg.inv(np.eye(SIZE) - 0.5 * C / C.sum(1, keepdims=True))
        mean, covariance = spread @ X @ (beta := beta / 2), 0.6**2 * spread @ spread.T
    priors = {name: near(value) for name, value in known.items()}
    terms = zip(("Intercept", "poverty"), beta, strict=True)
    priors["beta"] = {term: tw.Prior("Normal", mu=own, sigma=1e-6) for term, own in terms}
    fit = quiet_fit(maps.model(areas, "normal", spatial, "poverty", priors=priors), draws=2000, max_iterations=2000)
    inverse = np.linalg.inv(covariance)
    exact = stats.norm.cdf(inverse @ (areas["level"] - mean) / np.sqrt(np.diag(inverse)))
    np.testing.assert_allclose(az.loo_pit(fit.extend_idata(prior_draws=5))["y"], exact, atol=0.03)


@pytest.mark.parametrize("spatial", ["car", "lag"])
def test_the_log_prior_is_the_graphs_without_the_effects(areas, spatial):
    model = maps.model(areas, "normal", spatial)
    idata = quiet_fit(model, **SHORT).extend_idata(prior_draws=5).isel(draw=slice(5))
    theirs = pm.compute_log_prior(idata, model=model.pymc, extend_inferencedata=False, **PYTHON)
    theirs = theirs.drop_vars("phi") if spatial == "car" else theirs.rename(beta_unlagged="beta")
    assert idata["log_prior"].to_dataset().sum("term").keys() == theirs.keys()
    for name, own in idata["log_prior"].to_dataset().sum("term").items():
        np.testing.assert_allclose(own, theirs[name])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["panel-unconditional", "panel-gaps"])
def test_a_panels_log_prior_is_the_graphs_on_the_standard_scale(kind):
    graph = (model := MODELS[kind]()).pymc
    idata = quiet_fit(model, **SHORT).extend_idata(prior_draws=5).isel(chain=0, draw=slice(0, 480, 60))
    top = [own for own in graph.free_RVs if own.name not in ("tau", "lambda", "lambda_start")]
    terms = [*(pm.logp(own, own).sum() for own in top), *graph.potentials]
    values = [{own: idata["posterior"][own.name][k].to_numpy() for own in top} for k in range(8)]
    density = pm.compile(top, sum(terms), mode="FAST_COMPILE")
    ours = idata["log_prior"].to_dataset().sum("term").to_dataarray().sum("variable")
    kappa = idata["posterior"]["kappa"]
    ours -= np.log(1 - kappa) + np.log(1 - kappa**2) / 2  # the widths of sigma_tau, and of sigma_e or sigma_period
    assert ours.std() > 0.05 and np.ptp(ours.to_numpy() - [density(*own.values()) for own in values]) < 1e-8


def test_power_scaling_finds_a_prior_at_odds_with_the_data_and_no_other(areas):
    names, tight = ["beta", "rho", "tau"], {"beta": {"poverty": tw.Prior("Normal", mu=-0.05, sigma=0.01)}}
    usual, forced = (
        az.psense_summary(quiet_fit(maps.model(areas, "poisson", priors=own)).extend_idata(prior_draws=5), names)
        for own in (None, tight)
    )
    assert usual.loc["beta[poverty]", "prior"] < 0.05
    assert forced.loc["beta[poverty]", "diagnosis"] == "potential prior-data conflict"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zeros", "bym2", "panel"])
def test_the_prior_groups_are_distributed_as_the_graphs_own(kind):
    ours = quiet_fit(model := MODELS[kind](), **SHORT).extend_idata(prior_draws=400)
    theirs = pm.sample_prior_predictive(400, model.pymc, random_seed=1, compile_kwargs=PYTHON["compile_kwargs"])
    for group in ("prior", "prior_predictive"):
        for name, own in ours[group].items():
            last = [draws.to_numpy().reshape(400, -1)[:, -1] for draws in (own, theirs[group][name])]
            assert stats.ks_2samp(*last, method="asymp").pvalue > 1e-4, name


def test_priors_of_the_lags_are_cut_off_where_the_process_explodes():
    prior = quiet_fit(MODELS["panel-gaps"](), **SHORT).extend_idata(prior_draws=300)["prior"]
    grid = np.linspace(-1, 1, 2001)
    mass = np.cumsum(stats.norm.pdf(grid, 0.6, 0.3) * (1 - abs(grid)))
    assert (abs(prior["kappa"]) + abs(prior["rho"]) < 1).all()
    assert stats.kstest(prior["kappa"][0], lambda x: np.interp(x, grid, mass / mass[-1])).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["suppressed", "panel"])
def test_arviz_draws_its_plots(kind):
    idata = quiet_fit(MODELS[kind](), **SHORT).extend_idata(prior_draws=100)
    plots = [az.plot_ppc_rootogram(idata), az.plot_loo_pit(idata)]
    plots += [plot(idata, var_names="beta") for plot in (az.plot_prior_posterior, az.plot_psense_dist)]
    assert all(own.viz["figure"].item().axes[0].has_data() for own in plots)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["suppressed", "panel-gaps"])
def test_the_groups_are_saved_and_come_again_from_the_seed(kind, tmp_path):
    fit = quiet_fit(MODELS[kind](), **SHORT)
    fit.save(tmp_path / "before.nc")
    assert fit.extend_idata(prior_draws=10) is fit.idata
    fit.save(tmp_path / "after.nc")
    assert set(GROUPS) <= set(az.from_netcdf(tmp_path / "after.nc").children)
    remade = tw.load(tmp_path / "before.nc").extend_idata(prior_draws=10)
    for other in (tw.load(tmp_path / "after.nc").idata, remade, pickle.loads(pickle.dumps(fit)).idata):
        assert all(other[name].equals(fit.idata[name]) for name in (*GROUPS, "log_likelihood", "observed_data"))


def test_suppressed_counts_stand_at_the_lower_end_and_the_user_is_told():
    with pytest.warns(UserWarning, match="1 stands for every count from 1 to 6"):
        idata = quiet_fit(MODELS["suppressed"](), **SHORT).extend_idata(prior_draws=5)
    np.testing.assert_array_equal(idata["observed_data"]["y"], hidden()["count"].fillna(1))
    assert not idata["posterior_predictive"]["y"].isin(range(2, 7)).any()


def test_a_panels_start_is_kept_among_the_constants():
    fit = quiet_fit(MODELS["panel"](), **SHORT | {"draws": 20})
    counts = panels.simulate(periods=6)["count"]
    for _ in range(2):
        idata = fit.extend_idata(prior_draws=1)
        np.testing.assert_array_equal(np.r_[idata["constant_data"]["y_start"], idata["observed_data"]["y"]], counts)


def test_pymc_does_not_replace_the_integrated_likelihood_without_a_word(areas, tmp_path):
    quiet_fit(maps.model(areas, "poisson"), **SHORT | {"draws": 100}).save(tmp_path / "fit.nc")
    fit, other = tw.load(tmp_path / "fit.nc"), quiet_fit(maps.model(areas, "poisson", None), **SHORT | {"draws": 100})
    ours, values = fit.loo().elpd, fit.idata["log_likelihood"]["y"].to_numpy()
    with pytest.warns(UserWarning, match="replaces the fit's own log_likelihood"):
        pm.compute_log_likelihood(fit.idata, model=fit.model.pymc, **PYTHON)
    assert fit.idata["log_likelihood"]["y"].mean() > values.mean() + 0.2
    assert fit.loo().elpd == ours == tw.compare({"car": fit, "plain": other}).loc["car", "elpd"]
    np.testing.assert_array_equal(fit.extend_idata(prior_draws=5)["log_likelihood"]["y"], values)
    with pytest.warns(UserWarning) as told:
        pm.sample_posterior_predictive(fit.idata, fit.model.pymc, extend_inferencedata=True, **PYTHON)
    assert any("replaces the fit's own posterior_predictive" in str(own.message) for own in told)


def test_pymc_leaves_a_panels_integrated_likelihood_alone():
    fit = quiet_fit(MODELS["panel"](), **SHORT | {"draws": 20})
    ours = fit.idata["log_likelihood"].to_dataset().copy(deep=True)
    with pytest.raises(KeyError, match="lambda"):
        pm.compute_log_likelihood(fit.idata, model=fit.model.pymc, **PYTHON)
    assert fit.idata["log_likelihood"].to_dataset().identical(ours)
    fit.idata["posterior"]["added"] = fit.idata["posterior"]["kappa"]
    with pytest.raises(tw.InputError, match=r"added\. Run pm\.sample on model\.pymc"):
        fit.loo()


@pytest.mark.slow
def test_pymc_gives_a_panels_plain_likelihood_from_its_own_draws():
    rows = panels.simulate(periods=6)
    with panels.model(rows, "count ~ 1", initial="conditional").pymc:
        idata = pm.sample(10, tune=10, chains=1, nuts_sampler="pymc", compute_convergence_checks=False, **PYTHON)
        found = pm.compute_log_likelihood(idata, **PYTHON)["log_likelihood"]["y"]
    expected = stats.poisson.logpmf(panels.wide(rows, "count")[1:], np.exp(idata["posterior"]["lambda"]))
    np.testing.assert_allclose(np.ravel(found), expected.ravel())


@pytest.mark.filterwarnings("error:This replaces")
def test_nothing_is_said_where_pymcs_likelihood_is_the_same(areas):
    fit = quiet_fit(maps.model(areas, "poisson", None), **SHORT | {"draws": 20})
    ours = fit.idata["log_likelihood"]["y"].to_numpy()
    pm.compute_log_likelihood(fit.idata, model=fit.model.pymc, **PYTHON)
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"], ours)


def test_bad_requests_leave_the_draws_as_they_were(areas):
    fit = quiet_fit(maps.model(areas), **SHORT)
    for options in ({"prior_draws": 0}, {"prior_draws": 2.5}, {"seed": -1}, {"prior_draws": 10**12}):
        with pytest.raises(tw.InputError):
            fit.extend_idata(**options)
    fit.idata = fit.idata.isel(area=slice(5))
    with pytest.raises(tw.InputError, match="lost some of its variables or areas"):
        fit.extend_idata()
    assert not set(GROUPS) & set(fit.idata.children)
