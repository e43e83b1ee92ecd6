"""What a fit reports."""

import arviz as az
import matplotlib
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from maps import IDS, SIZE, model, quiet_fit, simulate
from scipy import integrate, stats

import tractwise as tw
from tractwise.models.families import FAMILIES


@pytest.fixture(scope="module")
def fit():
    data = simulate()
    data.loc[3, "count"] = np.nan
    data.loc[8, ["count", "people"]] = 0
    return quiet_fit(model(data))


def test_tables_agree_with_arviz(fit):
    summary = az.summary(
        fit.idata,
        var_names=["beta", "rho", "tau", "psi", "phi"],
        round_to="none",
        ci_prob=0.95,
        ci_kind="eti",
    )
    names = {
        "estimate": "mean",
        "se": "sd",
        "lower": "eti95_lb",
        "upper": "eti95_ub",
        "ess": "ess_bulk",
        "r_hat": "r_hat",
        "mcse": "mcse_mean",
    }
    for table, label in (
        (fit.coefficients, "beta[{}]"),
        (fit.parameters, "{}"),
        (fit.area_effects, "phi[{}]"),
    ):
        for ours in names.keys() & set(table):
            np.testing.assert_allclose(table[ours], summary.loc[table.index.map(label.format), names[ours]], rtol=1e-3)
    assert list(fit.coefficients.index) == ["Intercept", "poverty", "income"]
    assert list(fit.area_effects.index) == IDS


def test_arviz_plots_take_the_draws(fit):
    matplotlib.use("agg")
    for plot in (az.plot_trace_dist, az.plot_forest, az.plot_rank, az.plot_pair):
        assert set(plot(fit.idata, var_names=["beta", "rho"], backend="matplotlib").data.data_vars) == {
            "beta",
            "rho",
        }


def test_areas_without_a_count_are_predicted(fit):
    posterior, data = fit.idata["posterior"], simulate()
    x = [1, *data.loc[3, ["poverty", "income"]]]
    risk = np.exp(posterior["beta"].to_numpy() @ np.array(x, float) + posterior["phi"].sel(area="003").to_numpy())
    assert fit.fitted["003"] == pytest.approx(data.loc[3, "people"] * risk.mean())
    psi, upper = posterior["psi"].to_numpy(), fit.area_risks.loc["003", "upper"]
    assert stats.gamma.cdf(upper, psi, scale=risk / psi).mean() == pytest.approx(0.975, abs=0.01)  # 4 errors
    assert np.isnan(fit.residuals["003"])
    assert fit.residuals["004"] == data.loc[4, "count"] - fit.fitted["004"]
    assert (fit.predict().loc["008"] == 0).all()
    assert fit.statistics["observations"] == SIZE - 2


def test_predictions_and_dic_agree_with_pymc(fit):
    graph, options = fit.model.pymc, {"progressbar": False, "extend_inferencedata": False}
    drawn = pm.sample_posterior_predictive(fit.idata, graph, random_seed=1, **options)["posterior_predictive"]["y"]
    ours = fit.predict().loc[drawn["observed_area"].to_numpy()]
    np.testing.assert_allclose(ours["mean"], drawn.mean(("chain", "draw")), rtol=0.06)
    np.testing.assert_allclose(
        ours[["lower", "upper"]].T, drawn.quantile([0.025, 0.975], ("chain", "draw")), rtol=0.1, atol=1
    )
    mean = float(pm.compute_log_likelihood(fit.idata, model=graph, **options)["y"].sum("observed_area").mean())
    assert fit.statistics["dic"] == pytest.approx(-2 * mean + fit.statistics["effective_parameters"])


@pytest.mark.parametrize("family", ["normal", "poisson", "poisson_gamma", "binomial"])
def test_a_large_plain_fit_agrees_with_statsmodels(family):
    rng, size = np.random.default_rng(0), 1500
    data = simulate().sample(size, replace=True, random_state=0).assign(area=range(size))
    data["count"] = rng.negative_binomial(4, 4 / (4 + data["people"] / 300 * np.exp(0.02 * data["poverty"])))
    X = sm.add_constant(data[["poverty", "income"]])
    fit = quiet_fit(model(data, family, None))
    psi = fit.parameters["median"].get("psi", 1.0)
    outcome, options = {
        "normal": (data["level"], {}),
        "poisson": (data["count"], {"family": sm.families.Poisson(), "exposure": data["people"]}),
        "poisson_gamma": (
            data["count"],
            {"family": sm.families.NegativeBinomial(alpha=1 / psi), "exposure": data["people"]},
        ),
        "binomial": (
            np.column_stack([data["cases"], data["tested"] - data["cases"]]),
            {"family": sm.families.Binomial()},
        ),
    }[family]
    glm = sm.GLM(outcome, X, **options).fit(scale=None if family == "normal" else 1.0)
    assert np.abs((fit.coefficients["estimate"].to_numpy() - glm.params) / glm.bse).max() < 0.1
    np.testing.assert_allclose(fit.coefficients["se"], glm.bse, rtol=0.06)
    extra = len(fit.parameters)
    expected = {
        "log_likelihood": glm.llf,
        "aic": glm.aic + 2 * extra,
        "bic": glm.bic_llf + np.log(size) * extra,
    }
    for name, value in expected.items():
        assert fit.statistics[name] == pytest.approx(value, abs=0.1)
    assert fit.statistics["deviance"] == pytest.approx(glm.deviance, abs=0.1)
    assert fit.statistics["pearson_chi2"] == pytest.approx(glm.pearson_chi2, rel=1e-3)
    assert fit.statistics["effective_parameters"] == pytest.approx(3 + extra, abs=0.3)
    assert fit.area_effects.empty


@pytest.mark.parametrize(("y", "eta", "sigma"), [(0, -1, 1.5), (0, 2, 0.5), (3, 0, 1e-4), (7, 1, 1.0), (4000, 8, 0.3)])
def test_the_lognormal_likelihood_integrates_its_error_out(y, eta, sigma):
    def integrand(z):
        return stats.poisson.pmf(y, 2 * np.exp(eta + sigma * z)) * stats.norm.pdf(z)

    exact = integrate.simpson(integrand(z := np.linspace(-9, 9, 20001)), x=z)
    family, arguments = FAMILIES["poisson_lognormal"], (np.array([y], float), np.array([2.0]))
    assert family.log_likelihood(*arguments, np.array([eta], float), sigma)[0] == pytest.approx(np.log(exact), abs=1e-4)
    best = family.log_likelihood(*arguments, np.linspace(-25, 10, 70001), sigma).max()
    assert family.deviance(*arguments, np.array([eta], float), sigma)[0] == pytest.approx(
        2 * (best - np.log(exact)), abs=1e-3
    )


def test_the_report_leads_with_its_verdict_and_gives_rate_ratios(fit):
    text = str(fit)
    assert text.splitlines()[2].startswith("Converged.")
    ratio = text.split("Rate ratios")[1].split("poverty")[1].split()[0]
    assert float(ratio) == pytest.approx(np.exp(fit.coefficients.loc["poverty", "median"]), abs=1e-3)
    for fact in ("3 components, 1 island", "28, 26 of them fitted", "no count (003)", "zero people (008)"):
        assert fact in text


def test_html_keeps_a_users_text_as_text(areas):
    areas["zone"] = areas["zone"].replace("west", "west<b>")
    html = quiet_fit(model(areas, "binomial", None, "zone"))._repr_html_()
    assert "west&lt;b&gt;" in html
    assert "<b>" not in html
    assert "Odds ratio" in html


def test_separation_is_pointed_out(areas):
    fit = quiet_fit(tw.Regression("poor ~ poverty", areas.assign(poor=areas["poverty"] > 20), "binomial"))
    assert "The prior matters for poverty" in str(fit)


@pytest.mark.parametrize("family", ["poisson_gamma", "poisson_lognormal"])
def test_a_large_areas_risk_is_near_its_own_rate(areas, family):
    areas.loc[4, ["count", "people"]] = 600, 20_000
    risk = quiet_fit(model(areas, family, None)).area_risks.loc["004"]
    assert risk["estimate"] == pytest.approx(600 / 20_000, rel=0.03)
    assert risk["se"] == pytest.approx(600**0.5 / 20_000, rel=0.1)
