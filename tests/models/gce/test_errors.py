"""The corrected errors, tests and bounds: against dense algebra, and on overdispersed counts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import lsq_linear
from scipy.spatial.distance import cdist

import tractwise as tw
from benchmarks.gce_study import FORMULA, NULLS, WORLDS, Map, World, simulate
from tractwise.models.gce.dispersion import count_bounds

RULE = tw.weights.Distance(alpha=1, units="km")
PLACE = Map(np.random.default_rng(0))


def draw(world, seed=0):
    return simulate(world, PLACE, np.random.default_rng(seed))


def words(fit):
    return " ".join(str(fit).split())


@pytest.fixture
def data():
    return draw(WORLDS["Overdispersed"])


def binomial_glm(data):
    """statsmodels' fit of errors="none", with each area's leave-one-out influence and smoothed variance."""
    X = sm.add_constant(np.column_stack([np.log(data["population"]), data[["poverty", "bars", *NULLS]]]))
    y, T = data["count"].to_numpy(), 3 * data["count"].max()
    glm = sm.GLM(np.column_stack([y, T - y]), X, sm.families.Binomial()).fit(tol=1e-13)
    w, r = T * glm.mu * (1 - glm.mu), y - T * glm.mu
    scale = np.sqrt(w) + w**2
    a, b = lsq_linear(np.column_stack([w, w**2]) / scale[:, None], (r**2 - w) / scale, (0, np.inf), "bvls").x
    influences = X @ glm.cov_params()
    return glm, influences, influences * (r / (1 - glm.get_hat_matrix_diag()))[:, None], w + a * w + b * w**2


def test_the_default_is_hc3_with_satterthwaites_freedom(data):
    model, (glm, influences, scores, variances) = tw.GCE(FORMULA, data, errors="none"), binomial_glm(data)
    fit, V, C = model.fit(), glm.cov_params(), scores.T @ scores
    np.testing.assert_allclose(fit.covariance, C, rtol=1e-5)
    shares = variances[:, None] * influences**2
    t = stats.t(shares.sum(0) ** 2 / (shares**2).sum(0), glm.params, np.sqrt(np.diag(C)))
    expected = [*t.interval(0.95), 2 * np.minimum(t.cdf(0), t.sf(0))]
    np.testing.assert_allclose(fit.coefficients[["lower", "upper", "p"]].T, expected, rtol=1e-5, atol=1e-12)

    ratio = model.fit("hessian").entropy_ratio_test(NULLS)["statistic"]
    M = np.linalg.solve(V[4:, 4:], C[4:, 4:])
    share = variances * np.diag(influences[:, 4:] @ np.linalg.solve(V[4:, 4:], influences[:, 4:].T))
    p = stats.f.sf(ratio / M.trace(), M.trace() ** 2 / (M @ M).trace(), share.sum() ** 2 / (share @ share))
    np.testing.assert_allclose(fit.entropy_ratio_test(NULLS), [2 * ratio / M.trace(), 2, p], rtol=1e-5)
    np.testing.assert_allclose(fit.statistics.filter(like="entropy_ratio"), fit.entropy_ratio_test())


def test_the_spatial_covariance_is_corrected_and_never_below_the_sandwich():
    data = draw(WORLDS["Correlated"])
    fit = tw.GCE(FORMULA, data, errors="none", distance=RULE).fit("spatial", bandwidth=3)
    K = np.maximum(1 - cdist(data[["x", "y"]], data[["x", "y"]]) / 3000, 0)
    _, influences, scores, variances = binomial_glm(data)
    root = np.linalg.cholesky(scores.T @ scores)
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, scores.T @ K @ scores).T))
    assert ratios.min() < 1 < ratios.max()
    np.testing.assert_allclose(fit.covariance, root @ axes * np.maximum(ratios, 1) @ (root @ axes).T, rtol=1e-5)
    shares, table = variances[:, None] * influences**2, fit.coefficients
    freedom = shares.sum(0) ** 2 / np.diag(shares.T @ K**2 @ shares)
    np.testing.assert_allclose((table["upper"] - table["estimate"]) / table["se"], stats.t.isf(0.025, freedom), 1e-5)


@pytest.mark.parametrize("errors", ["none", "noisy", "heteroskedastic"])
@pytest.mark.parametrize("size", [1, 3])
def test_a_few_areas_with_equal_counts_get_no_tiny_error(data, errors, size):
    data["few"] = 1 * (data.index < size)
    data.loc[data["few"] == 1, "count"] = 2
    model = tw.GCE("count ~ few", data, errors=errors)
    plain, bhati, default = (model.fit(**how) for how in ({"small_sample": False}, {"covariance": "hessian"}, {}))
    assert plain.coefficients.loc["few", "se"] < bhati.coefficients.loc["few", "se"] / 2
    assert default.coefficients.loc["few", "se"] > 0.999 * bhati.coefficients.loc["few", "se"]


@pytest.mark.parametrize("covariance", ["sandwich", "spatial"])
def test_separation_falls_back_on_bhatis_figures(data, covariance, tmp_path):
    data.loc[data["transit"] == 1, "count"] = 0
    model = tw.GCE(FORMULA, data, weights=PLACE.weights)
    with pytest.warns(tw.ConvergenceWarning, match="separation: transit .* falls back on the inverse Hessian"):
        model.fit(covariance).save(tmp_path / "fit.nc")
    fit, bhati = tw.load(tmp_path / "fit.nc"), model.fit("hessian")
    assert "falls back" in words(fit) and "Covariance inverse Hessian" in words(fit)
    for table in (lambda f: f.coefficients, lambda f: f.marginal_effects(), lambda f: f.predict()):
        pd.testing.assert_frame_equal(table(fit), table(bhati))
    pd.testing.assert_series_equal(fit.statistics, bhati.statistics)


@pytest.mark.slow
@pytest.mark.parametrize("near", [{"weights": PLACE.weights}, {"distance": RULE}], ids=["weights", "distance"])
def test_spatial_is_advised_only_for_correlated_residuals(near):
    def advised(world, covariance="sandwich"):
        fits = (tw.GCE(FORMULA, draw(world, seed), **near).fit(covariance) for seed in range(8))
        return sum("covariance='spatial'" in words(fit) for fit in fits)

    assert advised(World(5, 0.6, 10, 0.8)) >= 7
    assert advised(World(5, 0.6, 10, 0.8), "spatial") == 0
    assert advised(WORLDS["Overdispersed"]) <= 1


def test_the_report_gives_the_bias_of_the_error_term(data):
    fit, free = (tw.GCE(FORMULA, data, errors=errors).fit() for errors in ("heteroskedastic", "none"))
    pulls = (fit.coefficients["estimate"] - free.coefficients["estimate"]).abs() / fit.coefficients["se"]
    assert float(words(fit).split("by up to ")[1].split()[0]) == pytest.approx(pulls[1:].max(), rel=0.2)
    assert "biases" not in words(free)


def test_the_bounds_hold_new_overdispersed_counts():
    data = draw(WORLDS["Very uneven"])
    bounds = (tw.GCE(FORMULA, data).fit(covariance).predict() for covariance in ("sandwich", "hessian"))
    default, bhati = (data["again"].between(table["lower"], table["upper"]).mean() for table in bounds)
    assert bhati < 0.7 and 0.93 < default < 0.995


@pytest.mark.parametrize(
    ("trials", "share", "variance", "expected"),
    [
        (100, 0.04, 12, stats.nbinom(2, 1 / 3).interval(0.95)),
        (100, 0.96, 12, 100 - np.array(stats.nbinom(2, 1 / 3).interval(0.95))[::-1]),
        (100, 0.4, 40, stats.poisson(40).interval(0.95)),
        (100, 0.4, 36, stats.binom(400, 0.1).interval(0.95)),
        (100, 0.4, 1, stats.binom(100, 0.4).interval(0.95)),
        (1, 0.01, 5, (0, 0)),
        (1, 0.6, 5, (0, 1)),
        (9, 0.0, 0, (0, 0)),
        (0, 0.5, 0, (0, 0)),
    ],
)
def test_the_bounds_are_those_of_the_count_with_that_variance(trials, share, variance, expected):
    np.testing.assert_array_equal(count_bounds(*np.array([[trials], [share], [variance]], float))[:, 0], expected)


@pytest.mark.slow
def test_the_default_tests_keep_their_size_and_have_power_on_300_overdispersed_counts():
    rng, rows = np.random.default_rng(0), []
    for _ in range(400):
        fit = tw.GCE(FORMULA, simulate(WORLDS["Overdispersed"], PLACE, rng)).fit()
        tests = {"ratio": fit.entropy_ratio_test("vacancy")["p"], "both": fit.entropy_ratio_test(NULLS)["p"]}
        rows.append(fit.coefficients["p"].to_dict() | tests)
    rejected = (pd.DataFrame(rows) < 0.05).mean()
    assert rejected[[*NULLS, "ratio", "both"]].between(0.01, 0.09).all(), rejected
    assert rejected["poverty"] > 0.8
