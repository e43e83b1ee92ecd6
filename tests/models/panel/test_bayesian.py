"""What only a Bayesian panel has: negative binomial counts, priors, and maps beyond the direct solver."""

import numpy as np
import pandas as pd
import panels
import pytest
import statsmodels.formula.api as smf
from panels import edges, lattice, model, simulate
from paths import FIXTURES
from scipy import stats

import tractwise as tw
from tractwise.cli.main import main

SHORT = {"draws": 100, "max_iterations": 100, "chains": 2, "tune": 100, "seed": 1, "progress": False}
PSI = 3
pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")


@pytest.fixture(scope="module")
def rows():
    """A level for each area and no dynamics, so that the counts are known to be negative binomial about it."""
    data, rng = simulate(periods=25), np.random.default_rng(0)
    mean = 30 * np.exp(0.3 * data["poverty"])
    return data.assign(mean=mean, count=rng.negative_binomial(PSI, PSI / (PSI + mean)))


@pytest.fixture(scope="module")
def fit(rows):
    priors = {"sigma_e": tw.Prior("HalfNormal", sigma=0.02)}
    return model(rows, "count ~ poverty", family="poisson_gamma", priors=priors).fit("mcmc", **SHORT)


@pytest.fixture(scope="module")
def reference(rows):
    """The negative binomial regression's means by area, and its psi."""
    found = smf.negativebinomial("count ~ poverty", rows).fit(disp=0)
    return found.predict(rows[:17]).to_numpy(), 1 / found.params["alpha"]


def test_psi_is_found_and_reported(fit, reference):
    assert fit.parameters.loc["psi", "estimate"] == pytest.approx(reference[1], rel=0.05)
    assert fit.parameters.loc["sigma_e", "upper"] < 0.07
    assert np.isnan(fit.statistics["log_likelihood"])
    for words in ("Poisson-Gamma panel", "NegativeBinomial", "psi ~ LogNormal", "sigma_e ~ HalfNormal(sigma=0.02)"):
        assert words in str(fit)


def test_intervals_and_totals_have_the_negative_binomials_spread(fit, reference):
    mean, psi = reference
    upper = stats.nbinom.ppf(0.975, psi, psi / (psi + mean))  # a Poisson's is about half of it
    forecast = fit.forecast_distribution()
    for table in (forecast.table(), fit.predict()[-17:]):
        assert np.mean(table["upper"] / upper) == pytest.approx(1, abs=0.12)
    total = forecast.total().table().iloc[0]
    assert (total["upper"] - total["lower"]) / 3.92 == pytest.approx(np.sum(mean + mean**2 / psi) ** 0.5, rel=0.2)


def test_it_is_saved_and_updated_with_its_family_and_priors(fit, rows, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = tw.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.forecast(2), fit.forecast(2))
    later = loaded.update(rows[-17:].assign(period="2016-02"), progress=False)
    assert later.idata["posterior"]["psi"].shape == (2, 100)
    assert later.parameters.loc["sigma_e", "upper"] < 0.07


@pytest.mark.slow
def test_its_backtest_scores_as_the_true_law_does(fit, rows):
    test, last = fit.model.backtest(2, draws=60, seed=1, progress=False), rows[-34:]
    best = -stats.nbinom.logpmf(last["count"], PSI, PSI / (PSI + last["mean"])).mean()
    assert test.scores.loc["model", "log_score"] == pytest.approx(best, abs=0.1)
    assert "psi" in test.estimates


@pytest.mark.parametrize("use", [lambda m: m.fit(), lambda m: m.log_likelihood({}), tw.EISLikelihood])
def test_eis_refuses_it_by_name(fit, use):
    with pytest.raises(tw.InputError, match="family='poisson_gamma'.*method='mcmc'"):
        use(fit.model)


def test_narrow_priors_decide_the_posterior():
    priors = {
        "kappa": tw.Prior("Uniform", lower=0.8, upper=0.81),
        "rho": tw.Prior("Normal", mu=-0.1, sigma=0.001),
        "beta": {"poverty": tw.Prior("Normal", mu=0.05, sigma=0.0002)},
    }
    panel = model(simulate(periods=8), "count ~ poverty", priors=priors)
    fit = panel.fit("mcmc", **SHORT)
    found = pd.concat([fit.parameters, fit.coefficients]).loc[["kappa", "rho", "poverty"]]
    np.testing.assert_allclose(found["estimate"], [0.805, -0.1, 0.05], rtol=0.01)
    np.testing.assert_allclose(found["se"], [0.01 / 12**0.5, 0.001, 0.0002], rtol=0.3)
    with pytest.warns(UserWarning, match="does not use the priors"):
        panel.fit(seed=1, progress=False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "binomial"}, "poisson_gamma"),
        ({"priors": "crimestat"}, "must be a dict"),
        ({"priors": {"psi": tw.Prior("HalfNormal")}}, "psi"),
        ({"priors": {"beta": {"wealth": tw.Prior("Normal")}}}, "wealth"),
        ({"priors": {"kappa": 0.5}}, "must be a tw.Prior"),
        ({"priors": {"sigma_e": tw.Prior("Normal")}}, "sigma_e is positive"),
        ({"priors": dict.fromkeys(["kappa", "rho"], tw.Prior("Uniform", lower=0.5))}, "rules out"),
        ({"priors": {"beta": tw.Prior("HalfNormal")}}, "method='nuts'"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(tw.InputError, match=words):
        model(simulate(periods=8), **options).fit("mcmc", **SHORT)


@pytest.mark.slow
def test_a_map_beyond_the_direct_solver():
    C = lattice(18)
    data = simulate(C, periods=20).assign(area=lambda data: data["area"].astype(int))[-6 * len(C) :]
    panel = model(data, "count ~ lag(np.log1p(minor)) + poverty", weights=C)
    slope = panel.fit("mcmc", **SHORT | {"draws": 50, "max_iterations": 50}).coefficients.iloc[1]
    assert abs(slope["estimate"] - 0.2) < 3 * slope["se"] < 0.1


def test_a_tiny_panel_whose_sigmas_reach_zero_converges():
    fit = tw.load(FIXTURES / "panel-posterior-format-1.nc").model.fit("mcmc", seed=1, progress=False)
    assert fit.parameters.loc[["sigma_tau", "sigma_e"], "lower"].min() < 0.02
    assert fit.converged


def test_from_the_shell(rows, tmp_path, capsys):
    rows[:136].to_csv(tmp_path / "rows.csv", index=False)
    edges(lattice()).to_csv(tmp_path / "edges.csv", index=False)
    line = "--formula count~poverty --ids area --time period --family poisson_gamma --method mcmc --draws 20 --tune 20"
    priors = ["--priors", "poverty=Normal(mu=0.3, sigma=0.1)", "--priors", "psi=Gamma(alpha=2,beta=1)"]
    main(["panel", str(tmp_path / "rows.csv"), "--weights", str(tmp_path / "edges.csv"), *line.split(), *priors])
    printed = capsys.readouterr().out
    assert "poverty ~ Normal(mu=0.3, sigma=0.1)" in printed
    assert "psi ~ Gamma(alpha=2, beta=1)" in printed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_a_larger_panel_without_noise_explores_a_sigma_e_near_zero():
    """The data can hardly tell 0.01 from 0, so the half-normal prior's mass there must show."""
    data = panels.simulate(C := panels.lattice(7), periods=32, sigma_e=0.0)
    fit = panels.model(data, weights=panels.edges(C)).fit("mcmc", draws=200, max_iterations=200, seed=1, progress=False)
    assert fit.parameters.loc["sigma_e", "lower"] < 0.01
