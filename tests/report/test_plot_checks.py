"""Coefficients, residuals, correlograms and predictive checks, each against another computation."""

import inspect

import esda
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from drawn import closed_figures, heights, line, ranges  # noqa: F401
from libpysal.weights import WSP
from maps import EDGES, OUTCOMES, SIZE, adjacency, model, precision, quiet_fit
from scipy import integrate, stats
from scipy.sparse.csgraph import shortest_path

import tractwise as tw
from tractwise.inference.densities import log_density
from tractwise.models.common.prior_laws import quantiles
from tractwise.models.common.priors import _DENSITIES, density
from tractwise.models.regression.summaries.prior_draws import plot_prior, prior_draws

pytestmark = pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")


def glm(areas):
    X = sm.add_constant(areas[["poverty", "income"]])
    return sm.GLM(areas["count"], X, sm.families.Poisson(), exposure=areas["people"]).fit()


def test_coefficients_and_residuals_are_those_of_statsmodels(areas):
    fit, expected = model(areas, "poisson", None).fit("ml"), glm(areas)
    for standardised, scale in ((False, 1), (True, areas[["poverty", "income"]].std(ddof=0))):
        ax = fit.plot_coefficients(standardised=standardised)
        assert [label.get_text() for label in ax.get_yticklabels()] == ["poverty", "income"]
        np.testing.assert_allclose(ax.lines[0].get_xdata(), expected.params[1:] * scale, 1e-5)
        np.testing.assert_allclose(ranges(ax.collections[0])[..., 0], expected.conf_int()[1:].mul(scale, axis=0), 1e-4)
    for kind, residuals in (("pearson", expected.resid_pearson), ("raw", expected.resid_response)):
        drawn = fit.plot_residuals(kind).collections[0].get_offsets()
        np.testing.assert_allclose(drawn.T, [expected.fittedvalues, residuals], 1e-5)


def test_correlograms_are_those_of_esda(areas):
    residuals = glm(areas).resid_pearson
    found = tw.diagnose("count ~ poverty", areas, weights=EDGES, ids="area", exposure="people", permutations=19)
    fit, steps = model(areas, "poisson", None).fit("ml"), shortest_path(adjacency())
    for ax, values in (
        (found.plot_correlogram(), areas["count"] / areas["people"]),
        (fit.plot_correlogram(EDGES), residuals),
    ):
        rings = (WSP(sp.csr_matrix(steps == k, dtype=float)).to_W(silence_warnings=True) for k in range(1, 7))
        tests = [esda.Moran(values, ring, permutations=0) for ring in rings]
        np.testing.assert_allclose(line(ax, "Moran").get_ydata(), [test.I for test in tests], atol=1e-6)
        tops = [test.EI + 1.96 * test.seI_rand for test in tests]
        np.testing.assert_allclose(ranges(ax.collections[0])[:, 1, 1], tops, atol=1e-6)
    for lacking in (fit, tw.diagnose("count ~ poverty", areas)):
        with pytest.raises(tw.InputError, match="weights="):
            lacking.plot_correlogram()


def test_one_wild_area_does_not_hide_the_residuals_pattern():
    level = np.sin(np.arange(200) / 20)
    level[50] = 1000
    chain = sp.csr_array(sp.eye_array(200, k=1) + sp.eye_array(200, k=-1))
    ax = tw.Regression("level ~ 1", pd.DataFrame({"level": level}), "normal").fit("ml").plot_correlogram(chain)
    assert line(ax, "Moran").get_ydata()[0] > 0.95


def test_a_smooth_covariate_of_rare_counts_is_no_pattern_in_the_residuals():
    x, chain = np.sin(np.arange(1500) / 20), sp.csr_array(sp.eye_array(1500, k=1) + sp.eye_array(1500, k=-1))
    data = pd.DataFrame({"x": x, "count": np.random.default_rng(0).poisson(np.exp(x - 1.5))})
    tests = tw.diagnose("count ~ x", data, weights=chain, permutations=19).autocorrelation
    drawn = line(tw.Regression("count ~ x", data, "poisson").fit("ml").plot_correlogram(chain), "Moran").get_ydata()
    assert np.abs([tests.loc[("residuals", "moran"), "value"], *drawn]).max() < 4 / np.sqrt(1500)


def test_the_rootogram_and_the_share_of_zeros_of_a_conjugate_model(areas):
    """Under a flat prior on its log, a Poisson mean's posterior is a gamma, and a new count negative binomial."""
    y = np.random.default_rng(0).poisson(1.5, SIZE)
    flat = {"beta": tw.Prior("Normal", mu=0, sigma=100)}
    left, right = quiet_fit(tw.Regression("y ~ 1", areas.assign(y=y), "poisson", priors=flat)).plot_predictive().axes
    new = stats.nbinom(y.sum(), SIZE / (SIZE + 1))
    np.testing.assert_array_equal(heights(left), [*np.bincount(y), 0])
    expected = SIZE * np.array([*new.pmf(np.arange(y.max() + 1)), new.sf(y.max())])
    np.testing.assert_allclose(line(left, "Simulated").get_ydata(), expected, atol=0.35)  # 4 standard errors
    assert line(right, "Observed").get_xdata()[0] == np.mean(y == 0)
    shares = [bar.get_center()[0] for bar in right.patches]
    assert np.average(shares, weights=heights(right)) == pytest.approx(new.pmf(0), abs=0.013)


def test_wide_bars_hold_the_counts_that_they_name(areas):
    areas["count"] *= 9
    ax = model(areas, "quasi_poisson", None).fit("ml").plot_predictive().axes[0]
    for name, height in zip(ax.get_xticklabels(), heights(ax), strict=True):
        ends = name.get_text().replace(",", "").replace("+", "\N{EN DASH}inf").split("\N{EN DASH}")
        assert height == areas["count"].between(float(ends[0]), float(ends[-1])).sum()
    assert line(ax, "Simulated").get_ydata().sum() == pytest.approx(SIZE) == heights(ax).sum()


def test_normal_and_binary_outcomes_get_checks_of_their_own(areas):
    fit = model(areas, "normal", None).fit("ml")
    assert line(fit.plot_predictive().axes[1], "Observed").get_xdata()[0] == pytest.approx(stats.skew(areas["level"]))
    with pytest.raises(tw.InputError, match="plot_prior"):
        fit.plot_predictive(prior=True)
    areas["high"] = (areas["level"] > 10).astype(int)
    fit = tw.Regression("high ~ poverty", areas, "binomial").fit("ml")
    halves = areas.assign(fitted=fit.fitted).groupby(fit.fitted > fit.fitted.median())[["fitted", "high"]].mean()
    np.testing.assert_allclose(line(fit.plot_predictive().axes[0], "Observed").get_xydata(), halves)


PARAMETERS = {"mu": 0.3, "sigma": 1.7, "nu": 3, "alpha": 2.5, "beta": 1.5, "b": 2, "lam": 3, "lower": -1, "upper": 2}


@pytest.mark.parametrize("name", _DENSITIES)
def test_every_priors_quantiles_agree_with_the_samplers_density(name):
    prior = tw.Prior(name, **{key: PARAMETERS[key] for key in inspect.signature(_DENSITIES[name]).parameters})
    row, (first, second) = np.array(density(prior), float), quantiles(prior, np.array([0.15, 0.7]))
    for start, end, mass in ((row[0], first, 0.15), (first, second, 0.55)):
        assert integrate.quad(lambda x: np.exp(log_density(row, x)), start, end)[0] == pytest.approx(mass, 1e-5)


def test_the_intercepts_prior_is_at_the_covariates_means(areas):
    beta = prior_draws(model(areas, "poisson", None)._spec, 20_000, np.random.default_rng(0)).beta
    centre = beta @ [1, *areas[["poverty", "income"]].mean()]
    level = np.log((areas["count"].sum() + 0.5) / areas["people"].sum())
    assert stats.kstest(centre, stats.norm(level, 5).cdf).pvalue > 1e-3
    assert stats.kstest(beta[:, 1], stats.norm(0, 2.5 / areas["poverty"].std(ddof=0)).cdf).pvalue > 1e-3


@pytest.mark.parametrize("spatial", ["car", "sar"])
@pytest.mark.parametrize("dense", [False, True])
def test_prior_effects_have_the_covariance_of_the_model(areas, spatial, dense):
    xy = np.random.default_rng(1).uniform(0, 6, (SIZE, 2))
    C = np.exp(-np.linalg.norm(xy[:, None] - xy, axis=-1)) - np.eye(SIZE) if dense else adjacency()
    weights = tw.weights.Distance(units="km", coordinates="km") if dense else EDGES
    priors = {"rho": tw.Prior("Uniform", lower=0.5, upper=0.9), "tau": tw.Prior("Gamma", alpha=20, beta=5)}
    spec = model(areas.assign(x=xy[:, 0], y=xy[:, 1]), "poisson", spatial, weights=weights, priors=priors)._spec
    phi = prior_draws(spec, 3000, np.random.default_rng(0)).phi(np.arange(SIZE))
    rhos = 0.5 + 0.4 * (np.arange(50) + 0.5) / 50
    expected = 5 / 19 * np.mean([np.linalg.inv(precision(C, spatial, rho, 1)) for rho in rhos], axis=0)
    white = np.linalg.solve(np.linalg.cholesky(expected), phi.T)
    np.testing.assert_allclose(np.cov(white), np.eye(SIZE), atol=0.13)  # 4 standard errors on the diagonal


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", OUTCOMES)
def test_the_vaguest_priors_can_be_drawn(areas, family):
    figure = plot_prior(model(areas, family, "sar", priors="crimestat")._spec, 0)
    figure.canvas.draw()
    assert line(figure.axes[0], "Simulated").get_ydata().sum() == pytest.approx(SIZE)
    assert heights(figure.axes[1]).sum() == heights(figure.axes[2]).sum() == 1000
