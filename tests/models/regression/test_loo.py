"""Integrated leave-one-out, against dense algebra, numerical integration and real refits."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from maps import COMBINATIONS, SIZE, adjacency, model, precision, quiet_fit, simulate
from scipy import stats
from scipy.special import expit, logsumexp

import tractwise as tw
from tractwise.data.design import Design
from tractwise.models.effects import SPATIAL_PRIORS
from tractwise.models.families import FAMILIES, VARIANTS
from tractwise.models.regression.fits import groups
from tractwise.models.regression.summaries.own_effects import OwnEffects
from tractwise.weights.align import align

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
LAWS = {
    "normal": lambda y, n, u, extra: stats.norm.logpdf(y, u, extra),
    "poisson": lambda y, n, u, extra: stats.poisson.logpmf(y, n * np.exp(u)),
    "poisson_gamma": lambda y, n, u, extra: stats.nbinom.logpmf(y, extra, extra / (extra + n * np.exp(u))),
    "binomial": lambda y, n, u, extra: stats.binom.logpmf(y, n, expit(u)),
}
WITH_ERROR = {"poisson_lognormal": "poisson", "independent_error": "binomial"}


@pytest.mark.parametrize("name", [*LAWS, *WITH_ERROR])
def test_the_integral_over_an_effect_matches_a_fine_grid(name):
    family = FAMILIES.get(name) or VARIANTS[name][1]
    cases = [(0, 50, -3, 0.01), (0, 50, -3, 2), (7, 50, -3, 0.3), (50, 50, 2, 1), (4000, 9000, -4, 0.2), (1, 1, -2, 1)]
    extra = 3.5 if name == "poisson_gamma" else 0.4
    for y, n, eta, variance in cases[: 4 if name == "normal" else None]:
        sd = np.sqrt(variance + (extra**2 if name in WITH_ERROR else 0))
        u, step = np.linspace(-30, 55 if name == "normal" else 15, 40_001, retstep=True)
        terms = LAWS[WITH_ERROR.get(name, name)](y, n, u, extra) + stats.norm.logpdf(u, eta, sd)
        found = family.integrated(*(np.array([float(v)]) for v in (y, n, eta, variance)), extra)
        assert found[0] == pytest.approx(logsumexp(terms) + np.log(step), abs=1e-4)


@pytest.mark.parametrize(
    ("spatial", "kind"), [("car", "graph"), ("sar", "directed"), ("car", "dense"), ("sar", "dense")]
)
def test_an_effect_given_the_others_matches_the_covariance_matrix(spatial, kind):
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 4, (SIZE, 2)), columns=["x", "y"])
    C = adjacency() * (rng.uniform(0.5, 2, (SIZE, SIZE)) if kind == "directed" else 1)
    weights = sp.csr_array(C)
    if kind == "dense":
        C = np.exp(-np.linalg.norm(places.to_numpy()[:, None] - places.to_numpy(), axis=2)) - np.eye(SIZE)
        weights = tw.weights.Distance(alpha=1, units="km", coordinates="km")
    phi, covariance = rng.normal(size=SIZE), np.linalg.inv(precision(C, spatial, 0.8, 3))
    effect = SPATIAL_PRIORS[spatial](align(weights, places.index, places), places.index)
    own = OwnEffects([effect.block(Design(places.index, "y", phi, phi, phi[:, None], ("x",)))], np.arange(SIZE))
    shift, variance = own.moments({"phi": phi[None], "rho": np.array([[0.8]]), "tau": np.array([[3.0]])})
    mean = phi + shift
    for i, others in enumerate(~np.eye(SIZE, dtype=bool)):
        slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, i])
        assert mean[0, i] == pytest.approx(slopes @ phi[others], abs=1e-10)
        assert variance[0, i] == pytest.approx(covariance[i, i] - slopes @ covariance[others, i])


def test_loo_matches_the_exact_density_of_a_normal_car_model(areas):
    """beta and phi integrate out in closed form, and rho, tau and sigma on a grid."""
    ranges = {"rho": (0, 0.95), "tau": (0.5, 8), "sigma": (0.15, 0.8)}
    priors = {name: tw.Prior("Uniform", lower=low, upper=high) for name, (low, high) in ranges.items()}
    priors["beta"] = tw.Prior("Normal", mu=0, sigma=10)
    loo = quiet_fit(model(areas, "normal", terms="poverty", priors=priors), draws=4000).loo()
    y, X = areas["level"].to_numpy(), np.c_[np.ones(SIZE), areas["poverty"]]
    joint, conditional = [], []
    rhos, taus, sigmas = (low + (high - low) * (np.arange(16) + 0.5) / 16 for low, high in ranges.values())
    for rho in rhos:
        shape = np.linalg.inv(precision(adjacency(), "car", rho, 1))
        for tau in taus:
            for sigma in sigmas:
                inverse = np.linalg.inv(100 * X @ X.T + shape / tau + sigma**2 * np.eye(SIZE))
                joint.append((np.linalg.slogdet(inverse)[1] - y @ inverse @ y) / 2)
                d = np.diag(inverse)
                conditional.append((np.log(d / (2 * np.pi)) - (inverse @ y) ** 2 / d) / 2)
    exact = logsumexp(joint) - logsumexp(np.array(joint)[:, None] - conditional, axis=0)
    np.testing.assert_allclose(loo.elpd_i, exact, atol=0.06)
    assert loo.elpd == pytest.approx(exact.sum(), abs=0.2)


@pytest.mark.parametrize(("family", "spatial"), [("poisson_gamma", "car"), ("poisson", "sar")])
@pytest.mark.slow
def test_loo_matches_refits_that_leave_one_area_out(areas, family, spatial):
    priors = {"beta": tw.Prior("Normal", mu=0, sigma=10)}
    loo = quiet_fit(model(areas, family, spatial, "poverty", priors=priors), draws=2500).loo()
    for i in (0, 7, 12, 25, 27):  # a corner, two inner areas, one of a pair, and the island
        without = areas.assign(count=areas["count"].mask(areas.index == i))
        draws = quiet_fit(model(without, family, spatial, "poverty", priors=priors), draws=2500).idata["posterior"]
        eta = draws["beta"].to_numpy() @ [1, areas["poverty"][i]] + draws["phi"].to_numpy()[..., i]
        terms = LAWS[family](areas["count"][i], areas["people"][i], eta, draws.get("psi"))
        error = az.mcse(np.exp(terms)) / np.exp(terms).mean()
        assert abs(loo.elpd_i[i] - np.log(np.exp(terms).mean())) < 4 * np.sqrt(2) * error < 0.25


@pytest.mark.parametrize(("family", "spatial"), [pair for pair in COMBINATIONS if pair[1] != "sar"])
def test_arviz_gets_the_same_from_idata(family, spatial):
    areas = simulate()
    areas.loc[3, ["count", "cases", "level"]] = np.nan
    fit = quiet_fit(model(areas, family, spatial), draws=250, tune=100, max_iterations=250)
    ours = fit.loo()
    efficiency = min(pd.concat([fit.coefficients, fit.parameters])["ess"].mean() / 1000, 1)
    theirs = az.loo(fit.idata, pointwise=True, reff=efficiency)
    assert ours.n_data_points == SIZE - 1
    assert (ours.elpd, ours.se, ours.p) == pytest.approx((theirs.elpd, theirs.se, theirs.p))
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k)
    assert list(ours.elpd_i["observed_area"]) == list(areas["area"].drop(3))


def test_the_likelihood_is_not_saved_but_comes_back(areas, tmp_path):
    fit = quiet_fit(model(areas), draws=100, tune=50, max_iterations=100)
    fit.save(tmp_path / "fit.nc")
    assert "log_likelihood" not in az.from_netcdf(tmp_path / "fit.nc").children
    for idata in (tw.load(tmp_path / "fit.nc").idata, pickle.loads(pickle.dumps(fit.idata))):
        np.testing.assert_array_equal(idata["log_likelihood"]["y"], fit.idata["log_likelihood"]["y"])
    for name in ("mine", "y"):
        changed = tw.load(tmp_path / "fit.nc")
        changed.idata["log_likelihood"][name] = fit.idata["log_likelihood"]["y"] + 1
        changed.save(tmp_path / "changed.nc")
        assert tw.load(tmp_path / "changed.nc").idata["log_likelihood"].equals(changed.idata["log_likelihood"])
    fit.idata = fit.idata.isel(area=slice(5)).drop_nodes("observed_data")
    fit.save(tmp_path / "cut.nc")
    assert tw.load(tmp_path / "cut.nc").idata["posterior"].equals(fit.idata["posterior"])


def test_an_area_that_the_model_does_not_expect_is_named(areas):
    areas.loc[5, "count"] = 400
    fit = quiet_fit(model(areas, "poisson", None))
    with pytest.warns(tw.ConvergenceWarning, match="Pareto k is above 0.70 in .*005.*try an overdispersed family"):
        assert fit.loo().warning
    advice = quiet_fit(model(areas, "poisson_gamma", None))._doubt(np.arange(SIZE) == 5)
    assert "Check those rows, or use tw.cross_validate" in advice


def test_a_row_that_the_model_does_not_expect_goes_by_its_areas_name_and_its_stratum(areas):
    rows = pd.concat([areas.assign(sex=sex, town="Town " + areas["area"]) for sex in "FM"], ignore_index=True)
    rows.loc[SIZE + 5, "count"] = 400
    fit = quiet_fit(model(rows, "poisson", None, strata="sex", names="town"))
    with pytest.warns(tw.ConvergenceWarning, match=r"Pareto k .*[( ]Town 005 / M[,)]"):
        fit.loo()


def test_loo_refuses_what_it_cannot_measure(areas):
    with pytest.raises(tw.InputError, match="cross_validate"):
        model(areas, spatial=None).fit("ml").loo()
    leaking = quiet_fit(model(areas, terms="spatial_lag(count)"), draws=50, tune=50, max_iterations=50)
    assert "log_likelihood" not in leaking.idata.children
    with pytest.raises(tw.InputError, match="among the covariates"):
        leaking.loo()
    with pytest.raises(tw.InputError, match="at least 100 draws"):
        quiet_fit(model(areas), draws=10, tune=50, max_iterations=10).loo()


def test_psislw_takes_the_log_likelihood_and_weights_by_its_reciprocal():
    from arviz_stats.base import array_stats

    log_likelihood = np.random.default_rng(0).normal(0, 0.3, 1000)
    log_weights = array_stats.psislw(log_likelihood.copy(), r_eff=1.0)[0]
    unsmoothed = np.argsort(log_likelihood)[200:]
    assert np.ptp((log_weights + log_likelihood)[unsmoothed]) < 1e-12
    assert np.exp(log_weights).sum() == pytest.approx(1)


def test_the_likelihood_waits_until_it_is_read_and_is_then_like_any_array(areas, tmp_path, monkeypatch):
    calls, compute = [], groups.integrated_likelihood
    monkeypatch.setattr(groups, "integrated_likelihood", lambda *given: calls.append(1) or compute(*given))
    fit = quiet_fit(model(areas), draws=100, tune=50, max_iterations=100)
    fit.save(tmp_path / "fit.nc")
    assert "log_likelihood" in repr(tw.load(tmp_path / "fit.nc").idata.copy(deep=True)) and str(fit)
    assert not calls
    y = fit.idata["log_likelihood"]["y"]
    plain = y.copy(data=y.to_numpy())
    uses = [np.exp, abs, lambda a: a.sum("draw"), lambda a: a.stack(s=["chain", "draw"]), lambda a: a.where(a > -3)]
    uses += [lambda a: a.isel(draw=[3, 1], chain=0), lambda a: a.quantile(0.1, "draw"), lambda a: a.astype("f4")]
    assert all(use(y).identical(use(plain)) for use in uses)
    fit.idata.to_netcdf(tmp_path / "idata.nc")
    assert az.from_netcdf(tmp_path / "idata.nc")["log_likelihood"]["y"].equals(plain)
    assert len(calls) == 1
