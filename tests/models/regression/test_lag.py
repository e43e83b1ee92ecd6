"""spatial="lag", against spreg and against dense algebra on the outcomes' joint normal law."""

import libpysal
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import spreg
from maps import EDGES, IDS, SIZE, adjacency, model, quiet_fit, simulate
from scipy import stats
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

import tractwise as tw
from tractwise.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Pareto k", "ignore:The inplace keyword")
BLANKS = [3, 4, 12, 25, 26]  # among them a whole component
RULE = tw.weights.Distance(alpha=-1, x="x", y="y", coordinates="km")


def standardised(C):
    C = C + np.diag(C.sum(1) == 0)
    return C / C.sum(1, keepdims=True)


W = standardised(adjacency())


def world(blanks=(), W=W, rho=0.5):
    data, rng = simulate(), np.random.default_rng(1)
    level = np.linalg.solve(np.eye(SIZE) - rho * W, 2 + 0.1 * data["poverty"] + rng.normal(0, 0.5, SIZE))
    level[list(blanks)] = np.nan
    return data.assign(level=level, x=rng.uniform(0, 9, SIZE), y=rng.uniform(0, 9, SIZE))


def lagged(data, terms="poverty", **options):
    return model(data, "normal", "lag", terms, **options)


def law(data, beta, rho, sigma, W=W):
    inverse = np.linalg.inv(np.eye(len(W)) - rho * W)
    return inverse @ (beta[0] + beta[1] * data["poverty"].to_numpy()), sigma**2 * inverse @ inverse.T


def log_likelihood(data, *arguments):
    (mean, covariance), seen = law(data, *arguments), data["level"].notna().to_numpy()
    return stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(data["level"][seen])


def given_others(data, row, *arguments):
    (mean, covariance), y = law(data, *arguments), data["level"].to_numpy()
    seen = ~np.isnan(y) & (np.arange(len(y)) != row)
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen, row])
    return mean[row] + gain @ (y - mean)[seen], np.sqrt(covariance[row, row] - gain @ covariance[seen, row])


def estimates(fit):
    return fit.coefficients["estimate"].to_numpy(), *fit.parameters["estimate"]


@pytest.fixture(scope="module")
def fits():
    return {method: quiet_fit(lagged(world(BLANKS)), method=method) for method in ("ml", "mcmc")}


@pytest.mark.parametrize("kind", ["rook", "nearest"])
def test_maximum_likelihood_is_spregs(kind):
    rng = np.random.default_rng(0)
    places = rng.random((225, 2))
    w = libpysal.weights.lat2W(15, 15) if kind == "rook" else libpysal.weights.KNN(places, 4, silence_warnings=True)
    links, w.transform, X = w.sparse.copy(), "r", rng.normal(size=(225, 2))
    y = np.linalg.solve(np.eye(225) - 0.5 * w.full()[0], 1 + X @ [1, -0.5] + rng.normal(size=225))
    theirs = spreg.ML_Lag(y[:, None], X, w, spat_impacts=None)
    data = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1]})
    fit = tw.Regression("y ~ a + b", data, "normal", spatial="lag", weights=links).fit("ml")
    ours = pd.concat([fit.coefficients, fit.parameters])
    np.testing.assert_allclose(ours["estimate"], [*theirs.betas.ravel(), np.sqrt(theirs.sig2).item()], rtol=1e-5)
    np.testing.assert_allclose(ours["se"][:4], theirs.std_err, rtol=1e-5)
    assert ours.loc["sigma", "se"] == pytest.approx(np.sqrt(theirs.vm1[-1, -1] / theirs.sig2 / 4).item(), rel=1e-5)
    assert fit.statistics["log_likelihood"] == pytest.approx(theirs.logll)
    np.testing.assert_allclose(fit.residuals, theirs.u.ravel(), atol=1e-5)
    spread = theirs.betas[1] * np.linalg.inv(np.eye(225) - theirs.rho * w.full()[0])
    expected = np.array([spread.trace(), spread.sum() - spread.trace(), spread.sum()]) / 225
    np.testing.assert_allclose(fit.impacts.loc["a", "estimate"], expected, rtol=1e-5)


@pytest.mark.parametrize("case", ["islands", "blanks", "distances"])
def test_the_maximum_is_the_dense_one(case):
    data, weights, dense = world(BLANKS if case != "islands" else ()), EDGES, W
    if case == "distances":
        apart = np.hypot(*(np.subtract.outer(*[data[name].to_numpy()] * 2) for name in "xy"))
        weights, dense = RULE, standardised(np.exp(-apart / 1.609344) - np.eye(SIZE))
        data = world(BLANKS, dense)
    fit = lagged(data, weights=weights).fit("ml")

    def loss(at):
        return -log_likelihood(data, at[:2], np.tanh(at[2]), np.exp(at[3]), dense)

    best = minimize(loss, [2, 0.1, 0.5, -0.7], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    np.testing.assert_allclose(np.hstack(estimates(fit)), [*best.x[:2], np.tanh(best.x[2]), np.exp(best.x[3])], 1e-4)
    assert fit.statistics["log_likelihood"] == pytest.approx(-best.fun)
    if case != "islands":
        from statsmodels.tools.numdiff import approx_hess

        curvature = approx_hess(np.hstack(estimates(fit)), lambda at: -log_likelihood(data, at[:2], *at[2:], dense))
        se = pd.concat([fit.coefficients, fit.parameters])["se"]
        np.testing.assert_allclose(se, np.sqrt(np.diag(np.linalg.inv(curvature))), rtol=1e-3)


def test_impacts_are_the_means_of_the_dense_multipliers():
    fit = quiet_fit(lagged(world(), "poverty + spatial_lag(poverty) + income"), draws=200)
    beta, rho = np.concatenate(fit.idata["posterior"]["beta"].to_numpy()), fit.idata["posterior"]["rho"].to_numpy()
    inverses = np.linalg.inv(np.eye(SIZE) - rho.reshape(-1, 1, 1) * W)
    slope = dict(zip(fit.coefficients.index, beta.T[..., None, None], strict=True))
    lag = slope["spatial_lag(poverty)"] * (W - np.diag(W.diagonal()))
    for term, change in {
        "poverty": slope["poverty"] * np.eye(SIZE) + lag,
        "income": slope["income"] * np.eye(SIZE),
    }.items():
        direct, total = np.einsum("dii->d", inverses @ change) / SIZE, (inverses @ change).sum((1, 2)) / SIZE
        expected = np.quantile([direct, total - direct, total], [0.5, 0.025, 0.975], axis=1).T
        np.testing.assert_allclose(fit.impacts.loc[term][["estimate", "lower", "upper"]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "prior",
    [
        None,
        tw.Prior("Normal", mu=0, sigma=0.01),
        pytest.param(tw.Prior("StudentT", nu=30, mu=0, sigma=0.02), marks=pytest.mark.slow),
    ],
)
def test_the_posterior_is_that_of_importance_sampling_on_the_dense_law(prior):
    data, rng = world(BLANKS), np.random.default_rng(0)
    fit = quiet_fit(lagged(data, priors={"beta": {"poverty": prior}} if prior else None))
    table, seen = pd.concat([fit.coefficients, fit.parameters]), data.dropna()
    posterior = fit.idata["posterior"]
    draws = np.column_stack([posterior[name].to_numpy().reshape(4000, -1) for name in ("beta", "rho", "sigma")])
    wide = stats.multivariate_t(draws.mean(0), 1.5 * np.cov(draws.T), df=5, seed=rng)
    points = wide.rvs(20_000)
    a, b, rho, sigma = (points := points[(abs(points[:, 2]) < 1) & (points[:, 3] > 0)]).T
    inverses = np.linalg.inv(np.eye(SIZE) - rho[:, None, None] * W)[:, seen.index]
    errors = seen["level"].to_numpy()[:, None] - inverses @ (a[:, None] + np.outer(b, data["poverty"]))[..., None]
    root = sigma[:, None, None] * np.linalg.cholesky(inverses @ inverses.mT)
    density = -np.sum(np.linalg.solve(root, errors) ** 2, (1, 2)) / 2 - np.linalg.slogdet(root)[1]
    level, sd, line = (
        seen["level"].mean(),
        seen["level"].std(ddof=0),
        np.polyfit(seen["poverty"], seen["level"], 1, full=True),
    )
    slopes = {"Normal": stats.norm(0, 0.01), "StudentT": stats.t(30, 0, 0.02)}
    density += (slopes[prior.name] if prior else stats.norm(0, 2.5 * sd / seen["poverty"].std(ddof=0))).logpdf(b)
    density += stats.norm(level, 5 * sd).logpdf(a + b * seen["poverty"].mean() + rho * level)
    density += stats.halfnorm(0, 2 * np.sqrt(line[1][0] / (len(seen) - 2))).logpdf(sigma)
    weights = softmax(density - wide.logpdf(points))
    mean = weights @ points
    error = np.hypot(table["mcse"], table["se"] * np.sqrt(weights @ weights))
    assert (abs(table["estimate"] - mean) < 4 * error).all()
    np.testing.assert_allclose(table["se"], np.sqrt(weights @ (points - mean) ** 2), rtol=0.08)


@pytest.mark.slow
def test_nuts_finds_the_same_posterior_on_the_graph(fits):
    ours, theirs = fits["mcmc"], quiet_fit(lagged(world(BLANKS)), method="nuts")
    one, other = (pd.concat([fit.coefficients, fit.parameters]) for fit in (ours, theirs))
    assert (abs(one["estimate"] - other["estimate"]) < 4 * np.hypot(one["mcse"], other["mcse"])).all()
    np.testing.assert_allclose(one["se"], other["se"], rtol=0.1)
    assert "Impacts" in str(theirs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_graph_has_the_dense_density_and_draws_from_it():
    graph, beta = lagged(data := world()).pymc, np.array([2.0, 0.1])
    at = {"rho": 0.6, "sigma": 0.4, "beta_unlagged": beta + np.array([0.6 * data["level"].mean(), 0])}
    fixed = pm.do(graph, at)
    assert fixed.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(log_likelihood(data, beta, 0.6, 0.4))
    (mean, covariance), draws = law(data, beta, 0.6, 0.4), pm.draw(fixed["y"], 500, random_seed=0, mode="FAST_COMPILE")
    assert stats.kstest(np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T).ravel(), "norm").pvalue > 1e-3


def test_blank_and_new_areas_are_predicted_from_the_observed(fits):
    data, fit = world(BLANKS), fits["ml"]
    mean, sd = np.transpose([given_others(data, row, *estimates(fit)) for row in BLANKS])
    table = fit.predict().iloc[BLANKS]
    np.testing.assert_allclose(table["mean"], mean)
    widening = (table["upper"] - table["lower"]) / (
        2 * 1.96 * sd
    )  # by the estimates' errors, most of all far from data
    assert widening.min() > 0.95 and widening[:3].max() < 1.2
    pd.testing.assert_frame_equal(fit.predict(data), fit.predict())
    old = lagged(data[1:], weights=EDGES[EDGES["id_a"] != IDS[0]]).fit("ml")
    expected = given_others(data, 0, *estimates(old))[0]
    assert old.predict(data[:1], weights=EDGES)["mean"].item() == pytest.approx(expected)
    with pytest.raises(tw.InputError, match="neighbours of the new areas 000"):
        old.predict(data[:1])


def test_a_change_in_one_area_spreads_over_the_map():
    fit = lagged(data := world(BLANKS), "poverty + spatial_lag(poverty)").fit("ml")
    (_, own, near), rho, _ = estimates(fit)
    spread = np.linalg.solve(np.eye(SIZE) - rho * W, own * np.eye(SIZE)[7] + near * W[:, 7])
    changed = data.assign(poverty=data["poverty"] + (data.index == 7))
    np.testing.assert_allclose(fit.predict(changed)["mean"] - fit.fitted, spread, atol=1e-9)
    np.testing.assert_allclose(fit.predict(changed.loc[[9, 7]])["mean"], (fit.fitted + spread).iloc[[9, 7]])


def test_leave_one_out_conditions_on_the_other_outcomes(fits):
    data, fit = world(BLANKS), fits["mcmc"]
    for draw in range(3):
        at = [fit.idata["posterior"][name][1, draw].to_numpy() for name in ("beta", "rho", "sigma")]
        expected = [stats.norm(*given_others(data, row, *at)).logpdf(y) for row, y in data["level"].dropna().items()]
        np.testing.assert_allclose(fit.idata["log_likelihood"]["y"][1, draw], expected, rtol=1e-5)
    values = fit.idata["log_likelihood"]["y"].to_numpy().reshape(4000, -1)
    assert fit.loo().elpd == pytest.approx(-logsumexp(-values, 0, 1 / 4000).sum(), abs=0.5)


@pytest.mark.parametrize(("method", "measure"), [("ml", "cv"), ("mcmc", "cv"), ("mcmc", "loo")])
def test_it_wins_a_comparison_on_its_own_data(method, measure):
    data, options = world(rho=0.8), {"folds": 4, "fold_shape": "random"} if measure == "cv" else {}
    both = {spatial: quiet_fit(model(data, "normal", spatial, "poverty"), method=method) for spatial in ("lag", None)}
    table = tw.compare({"lag": both["lag"], "plain": both[None]}, measure, progress=False, **options)
    assert table.index[0] == "lag" and not table.loc["plain", "tie"]


def test_the_likelihood_ratio_and_selection():
    data = world()
    fit, plain = lagged(data).fit("ml"), model(data, "normal", None, "poverty").fit("ml")
    gain = 2 * (log_likelihood(data, *estimates(fit)) - plain.statistics["log_likelihood"])
    np.testing.assert_allclose(fit.likelihood_ratio(plain), [gain, 1, stats.chi2.sf(gain, 1)], rtol=1e-6)
    with pytest.raises(tw.InputError, match="not a special case"):
        model(data, "normal", None, "poverty + zone").fit("ml").likelihood_ratio(fit)
    with pytest.raises(tw.InputError, match="different weights"):
        lagged(data, "poverty + income", weights=EDGES[1:]).fit("ml").likelihood_ratio(fit)
    pd.testing.assert_frame_equal(lagged(data, "poverty + income").fit("ml", select="backward").impacts, fit.impacts)


@pytest.mark.parametrize("method", ["ml", "mcmc"])
@pytest.mark.parametrize("terms", ["poverty", "0 + zone + poverty"])
def test_the_outcomes_origin_and_unit_move_only_the_intercept(method, terms):
    data = world(BLANKS)
    one, other = (
        quiet_fit(lagged(own, terms), method=method) for own in (data, data.assign(level=1e3 * data["level"] + 1e8))
    )
    np.testing.assert_allclose(other.parameters["estimate"], one.parameters["estimate"] * [1, 1e3], rtol=1e-5)
    np.testing.assert_allclose(other.impacts.loc["poverty"], 1e3 * one.impacts.loc["poverty"], rtol=1e-5)
    np.testing.assert_allclose((other.predict() - 1e8) / 1e3, one.predict(), rtol=1e-4)


@pytest.mark.parametrize("method", ["ml", "mcmc"])
def test_it_is_saved_exported_and_drawn(fits, method, tmp_path):
    fit, data = fits[method], world(BLANKS)
    fit.save(tmp_path / "fit.nc")
    loaded = tw.load(tmp_path / "fit.nc")
    assert str(loaded.report()) == str(fit.report())
    pd.testing.assert_frame_equal(loaded.predict(data[:3]), fit.predict(data[:3]))
    loaded.export(tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "impacts.csv", index_col=[0, 1]), fit.impacts)
    for table in (tmp_path / "coefficients.csv", fit.coefficients, fit.coefficients["estimate"]):
        with pytest.raises(tw.InputError, match="spatial='lag'"):
            tw.predict(table, data, "normal")
    assert fit.model.plot_prior().axes


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    world().to_csv("areas.csv", index=False)
    EDGES.to_csv("edges.csv", index=False)
    options = "--family normal --spatial lag --weights edges.csv --ids area --method ml --out out"
    assert main(["fit", "areas.csv", "--formula", "level ~ poverty", *options.split()]) == 0
    assert "poverty, indirect" in capsys.readouterr().out
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.count("<img") >= 4
    assert "<svg" in page  # the map
    assert main(["predict", "out/fit.nc", "areas.csv"]) == 0
    options = "--family normal --spatial car --weights edges.csv --ids area --seed 1 --negative-rho"
    assert main(["fit", "areas.csv", "--formula", "level ~ poverty", *options.split()]) == 0
    assert "Uniform(lower=-1, upper=1)" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("method", "repeats"), [("ml", 100), ("mcmc", 60)])
def test_the_intervals_cover(method, repeats):
    """On a lattice with two islands, errors that are not normal, and a few blanks."""
    rng, C = np.random.default_rng(0), np.pad(libpysal.weights.lat2W(12, 12).full()[0], (0, 2))
    inverse, x, hits = np.linalg.inv(np.eye(146) - 0.5 * standardised(C)), rng.normal(size=146), []
    truth = [0.5, inverse.trace() / 146, 2 - inverse.trace() / 146]
    for seed in range(repeats):
        y = np.where(rng.random(146) < 0.05 * (seed % 2), np.nan, inverse @ (3 + x + rng.standard_t(6, 146)))
        regression = tw.Regression(
            "y ~ x", pd.DataFrame({"x": x, "y": y}), "normal", spatial="lag", weights=csr_array(C)
        )
        fit = quiet_fit(regression, method=method, seed=seed, chains=1)
        table = pd.concat([fit.parameters[:1], fit.impacts[:2]])
        hits.append((table["lower"] < truth) & (table["upper"] > truth))
    assert (abs(np.mean(hits, axis=0) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / repeats)).all()


def test_a_maximum_at_the_edge_is_not_called_converged():
    with pytest.warns(tw.ConvergenceWarning, match="inside rho's range"):
        assert not lagged(world(rho=1 - 1e-7)).fit("ml").converged


def test_what_cannot_fit_it_says_so(areas):
    for family in ("poisson", "quasi_poisson", "poisson_gamma", "poisson_lognormal", "binomial"):
        with pytest.raises(tw.InputError, match=f"cannot fit family='{family}'.*'sar'"):
            model(areas, family, "lag")
    for method in ("slice", "block"):
        with pytest.raises(tw.InputError, match=f"method='{method}' cannot fit spatial='lag'"):
            lagged(areas).fit(method)
    with pytest.raises(tw.InputError, match=r"Remove spatial_lag\(level\)"):
        lagged(areas, "spatial_lag(level)")
    with pytest.raises(tw.InputError, match="no area with an outcome has one"):
        lagged(areas, weights=tw.weights.Distance(alpha=0, cutoff=1e-6, x="poverty", y="tested", coordinates="km"))


@pytest.mark.parametrize(
    ("family", "term", "advice"),
    [("normal", "spatial_lag(level)", "spatial='lag'"), ("poisson", "spatial_lag(np.log1p(count))", "'sar'.*tw.Panel")],
)
def test_a_lag_of_the_outcome_among_the_terms_is_called_biased(areas, family, term, advice):
    with pytest.warns(UserWarning, match=f"is biased.*{advice}"):
        fit = model(areas, family, None, term, weights=EDGES).fit("ml")
    assert "is biased" in " ".join(str(fit).split())
    tw.Regression("I(count / people) ~ spatial_lag(people)", areas, "normal", weights=EDGES, ids="area")
