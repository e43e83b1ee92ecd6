"""Amounts under the Poisson-Gamma, and the logit's independent error."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from maps import model, quiet_fit
from scipy import integrate, stats
from scipy.special import expit

import tractwise as tw
from tests.models.regression.test_graph import assert_kernels_give_the_graphs_density
from tractwise.models.families import VARIANTS
from tractwise.models.regression.model import restore


def test_amounts_are_not_rounded_in_the_graph_the_kernels_or_the_fit(areas):
    areas["count"] /= 3.7
    regression = model(areas, continuous=True)
    assert_kernels_give_the_graphs_density(regression)
    fit = quiet_fit(regression)
    np.testing.assert_array_equal(fit.idata["observed_data"]["y"], areas["count"])
    assert "need not be whole" in str(fit)


def amounts(unit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    return pd.DataFrame({"x": x, "miles": rng.gamma(4, np.exp(0.3 * x) / 4) / unit})


@pytest.mark.parametrize("unit", [100, 1, 0.001])
def test_the_errors_of_a_maximum_hardly_depend_on_the_amounts_unit(unit):
    data = amounts(unit)
    gamma = sm.GLM(data["miles"], sm.add_constant(data["x"]), sm.families.Gamma(sm.families.links.Log())).fit()
    fit, smaller = (tw.Regression(f"miles ~ {terms}", data, continuous=True).fit("ml") for terms in "x1")
    np.testing.assert_allclose(fit.coefficients["se"], gamma.bse, rtol=0.15)
    assert fit.likelihood_ratio(smaller)["statistic"] == pytest.approx(gamma.tvalues["x"] ** 2, rel=0.3)
    record = fit._record()
    unscaled = record.arrays | {"ml_covariance": fit._maximum.covariance / fit._maximum.dispersion}
    del unscaled["ml_dispersion"]
    for saved in (record, replace(record, arrays=unscaled)):
        pd.testing.assert_frame_equal(restore(saved).coefficients, fit.coefficients)


def test_a_sampled_fit_of_small_amounts_asks_for_a_smaller_unit():
    with pytest.warns(UserWarning, match="Give miles in a smaller unit"):
        fit = quiet_fit(tw.Regression("miles ~ x", amounts(10), continuous=True), chains=2)
    assert "smaller unit" in " ".join(str(fit).split())
    fit = quiet_fit(tw.Regression("miles ~ x", amounts(0.001), continuous=True), chains=2)
    assert "smaller unit" not in " ".join(str(fit).split())


def test_the_logits_error_is_in_the_graph_and_the_kernels(areas):
    assert_kernels_give_the_graphs_density(model(areas, "binomial", independent_error=True))


@pytest.mark.parametrize(
    ("y", "trials", "eta", "sigma"), [(0, 5, -1, 1.5), (3, 9, 0, 1e-3), (40, 40, 1, 1.0), (900, 2000, -3, 0.6)]
)
def test_the_logits_error_is_integrated_out(y, trials, eta, sigma):
    family, z = VARIANTS["independent_error"][1], np.linspace(-9, 9, 20001)
    chance, arguments = expit(eta + sigma * z), [np.array([value], float) for value in (y, trials, eta)]

    def average(values):
        return integrate.simpson(values * stats.norm.pdf(z), x=z)

    exact, mean = np.log(average(stats.binom.pmf(y, trials, chance))), trials * average(chance)
    assert family.log_likelihood(*arguments, sigma)[0] == pytest.approx(exact, abs=1e-5)
    assert trials * family.rate(arguments[2], sigma)[0] == pytest.approx(mean, rel=1e-5)
    variance = average(trials * chance * (1 - chance) + (trials * chance - mean) ** 2)
    assert family.variance(np.array([mean]), arguments[1], sigma)[0] == pytest.approx(variance, rel=1e-4)
    best = family.log_likelihood(*arguments[:2], np.linspace(-25, 25, 50001), sigma).max()
    assert family.deviance(*arguments, sigma)[0] == pytest.approx(2 * (best - exact), abs=1e-3)


def test_the_logits_error_is_recovered(areas):
    rng = np.random.default_rng(0)
    data = areas.sample(400, replace=True, random_state=0).assign(area=range(400))
    data["cases"] = rng.binomial(data["tested"], expit(-1 + 0.02 * data["poverty"] + rng.normal(0, 0.7, 400)))
    fit = quiet_fit(model(data, "binomial", None, "poverty", independent_error=True))
    sigma = fit.parameters.loc["sigma"]
    assert abs(sigma["estimate"] - 0.7) < 3.5 * sigma["se"] < 0.2
    assert fit.statistics["adjusted_pearson_chi2"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("poverty ~ 1", {}, "not a whole number.*continuous=True"),
        ("I(20 - poverty) ~ 1", {"continuous": True}, "negative"),
        ("poverty ~ 1", {"family": "poisson", "continuous": True}, "option of family='poisson_gamma'"),
        ("poverty ~ 1", {"continuous": "no"}, "True or False"),
        ("I(poverty > 20) ~ 1", {"family": "binomial", "independent_error": True}, "0/1 outcome cannot identify"),
    ],
)
def test_a_variant_that_does_not_apply_is_refused(areas, formula, options, message):
    with pytest.raises(tw.InputError, match=message):
        tw.Regression(formula, areas, **options)
