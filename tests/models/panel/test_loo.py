"""Leave-one-out of a Bayesian panel, against dense algebra and against refits."""

from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from maps import quiet_fit
from panels import edges, model, simulate, spillover, state_prior, wide
from paths import FIXTURES
from scipy import stats
from scipy.special import logsumexp

import tractwise as tw

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
SHORT = {"method": "mcmc", "draws": 100, "max_iterations": 100, "chains": 2, "tune": 100}
LINKS = np.zeros((6, 6))  # a triangle with a tail, and an island
LINKS[[0, 0, 1, 2, 3], [1, 2, 2, 3, 4]] = 1
LINKS += LINKS.T


def small(data, formula="count ~ minor", **options):
    return model(data, formula, weights=edges(LINKS), **options)


@pytest.mark.parametrize("initial", ["stationary", "conditional", "unconditional"])
@pytest.mark.parametrize("shocks", [False, True])
def test_each_cells_likelihood_is_the_integral_over_its_own_state(initial, shocks):
    data = simulate(LINKS, periods=5)
    data.loc[[8, 27], "count"] = np.nan
    panel = small(data, initial=initial, period_effects=shocks, exposure="people")
    fit, first = quiet_fit(panel, **SHORT), int(initial != "unconditional")
    at = {name: own.to_numpy() for name, own in fit.idata["posterior"].isel(chain=1, draw=7).items()}
    states, y, size = fit._paths.at(1, 7), wide(data, "count")[first:], wide(data, "people")[first:]
    drift = (at["beta"][0] + at["beta"][1] * wide(data, "minor") + at["tau"])[1:]
    given = {"unconditional": states[0], "conditional": np.log(wide(data, "count")[0].clip(0.5) / size[0])}
    before = given.get(initial, at.get("lambda_start"))
    mean, covariance, _ = state_prior(spillover(LINKS), drift, at | {"sigma_tau": 0}, before)
    precision, later = np.linalg.inv(covariance), states[-4:].ravel()
    centres = later - precision @ (later - mean) / np.diag(precision)
    z = np.linspace(-9, 9, 2001)[:, None]
    rates = size[-4:].ravel() * np.exp(centres + z / np.sqrt(np.diag(precision)))
    exact = logsumexp(stats.poisson.logpmf(y[-4:].ravel(), rates) + stats.norm.logpdf(z), 0) + np.log(18 / 2000)
    if not first:
        exact = np.r_[stats.poisson.logpmf(y[0], size[0] * np.exp(states[0])), exact]
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"][1, 7], exact[~np.isnan(exact)], atol=1e-4)


def test_the_kept_states_are_the_draws_own():
    fit = quiet_fit(small(simulate(LINKS, periods=5)), **SHORT)
    states = fit._paths.at(*np.divmod(np.arange(200), 100))
    np.testing.assert_allclose(np.exp(states).mean(0).ravel(), fit.intensities["estimate"], rtol=2e-3)
    last = fit._latent.origins.last
    np.testing.assert_allclose(states[:, -1].T, last[:, :: last.shape[1] // 200], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "poisson_gamma"])
def test_arviz_gets_what_refits_without_each_cell_give(family):
    data = simulate(LINKS, periods=10, intercept=0.5, sigma_e=0.4)
    fit = quiet_fit(small(data, family=family), method="mcmc", draws=2000)
    loo = az.loo(fit.idata, pointwise=True)
    assert loo.elpd == pytest.approx(fit.loo().elpd, abs=0.05) and loo.n_data_points == 54
    for row in (6, 59) if family == "poisson" else (32,):
        refit = quiet_fit(
            small(data.assign(count=data["count"].mask(data.index == row)), family=family), method="mcmc", draws=2000
        )
        means = np.exp(refit._paths.at(*np.divmod(np.arange(8000), 2000)).reshape(4, 2000, -1)[..., row - 6])
        psi, count = refit.idata["posterior"].get("psi"), data["count"][row]
        law = stats.poisson(means) if psi is None else stats.nbinom(psi, psi / (psi + means))
        error = az.mcse(chances := law.pmf(count)) / chances.mean()
        assert abs(loo.elpd_i[row - 6] - np.log(chances.mean())) < 4 * np.sqrt(2) * error < 0.3


def test_arviz_compares_panels_whatever_their_start():
    data = simulate(periods=8)
    data["count"] = np.random.default_rng(0).poisson(np.exp(1 + 0.2 * data["minor"]))
    fits = {
        "right": quiet_fit(model(data, "count ~ minor", initial="conditional"), **SHORT),
        "wrong": quiet_fit(model(data, "count ~ 1"), **SHORT),
    }
    table = az.compare({name: fit.idata for name, fit in fits.items()})
    assert list(table.index) == ["right", "wrong"] and table["weight"]["right"] > 0.9


def test_a_thinned_fit_keeps_each_draws_own_state():
    fit = quiet_fit(small(simulate(LINKS, periods=5)), **SHORT)
    fit.idata = fit.idata.isel(chain=[1], draw=slice(3, None, 5))
    expected = fit.idata["log_likelihood"]["y"].to_numpy()
    np.testing.assert_array_equal(fit.extend_idata(prior_draws=2)["log_likelihood"]["y"], expected)


def test_terms_that_were_added_to_the_graph_are_not_passed_over(tmp_path):
    fit = quiet_fit(small(simulate(LINKS, periods=5)), **SHORT)
    fit._run = replace(fit._run, added_terms=["penalty"])  # as a fit by NUTS records them
    fit.save(tmp_path / "fit.nc")
    fit = tw.load(tmp_path / "fit.nc")
    assert "log_likelihood" not in fit.idata.children
    for measure in (fit.loo, fit.extend_idata):
        with pytest.raises(tw.InputError, match="terms added to the graph: penalty"):
            measure()


def test_what_cannot_be_left_out_is_refused():
    leaking = quiet_fit(small(simulate(LINKS, periods=6), "count ~ lag(np.log1p(count))"), **SHORT)
    with pytest.raises(tw.InputError, match="its lag among the covariates"):
        leaking.loo()
    assert "log_likelihood" not in leaking.extend_idata(prior_draws=2).children
    saved = tw.load(FIXTURES / "panel-posterior-format-1.nc")
    with pytest.raises(tw.InputError, match="Fit the model again"):
        saved.loo()
    with pytest.warns(UserWarning, match="posterior_predictive needs the state"):
        assert {"prior", "log_prior"} <= set(saved.extend_idata(prior_draws=2).children)


def test_a_cell_that_the_model_does_not_expect_goes_by_its_areas_name():
    data = simulate(LINKS, periods=5).assign(town=lambda rows: "Town " + rows["area"])
    fit = quiet_fit(small(data, names="town"), **SHORT)
    assert "1 cell (Town 03 in 2014-03)" in fit._doubt(np.arange(24) == 9)
