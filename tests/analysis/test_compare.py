"""Cross-validation and the ranking of fits."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import panels
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from maps import EDGES, SIZE, adjacency, model, precision, quiet_fit, simulate
from scipy import optimize, stats
from scipy.sparse.csgraph import connected_components

import tractwise as tw
from tractwise.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
QUIET = {"progress": False}
SHORT = {"draws": 250, "tune": 100, "max_iterations": 250}


def gce(data, **options):
    return tw.GCE("count ~ poverty + np.log(people)", data, ids="area", **options).fit()


@pytest.fixture(scope="module")
def fits():
    kinds = {"car": ("poisson_gamma", "car"), "plain": ("poisson", None), "lognormal": ("poisson_lognormal", "sar")}
    return {name: quiet_fit(model(simulate(), *kind), **SHORT) for name, kind in kinds.items()}


@pytest.mark.slow
def test_the_table_agrees_with_arviz(fits):
    ours = tw.compare(fits)
    theirs = az.compare({name: fit.loo() for name, fit in fits.items()}, round_to="none")
    assert list(ours.index) == list(theirs.index)
    columns = ["rank", "elpd", "se", "p", "elpd_diff"]
    np.testing.assert_allclose(ours[columns], theirs[columns].astype(float))
    np.testing.assert_allclose(ours["dse"], theirs["dse"] * np.sqrt(SIZE / (SIZE - 1)))
    np.testing.assert_allclose(ours["weight"], theirs["weight"], atol=0.02)
    with warnings.catch_warnings():  # whether the plain fit has a high k depends on the machine's draws
        warnings.filterwarnings("ignore", ".*Pareto")
        from_draws = az.compare({name: fit.idata for name, fit in fits.items()}, round_to="none")
    np.testing.assert_allclose(from_draws["elpd"][["car", "lognormal"]], ours["elpd"][["car", "lognormal"]], atol=0.3)


def lattice_counts(seed, spatial):
    rng, C = np.random.default_rng(seed), panels.lattice(12)[:-1, :-1]
    x = rng.normal(size=len(C))
    phi = np.linalg.solve(np.linalg.cholesky(precision(C, "car", 0.99, 2)).T, rng.normal(size=len(C))) * spatial
    return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(2 + 0.3 * x + phi) * rng.gamma(20, 1 / 20, len(C)))}), C


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spatial", [True, False])
@pytest.mark.slow
def test_the_true_model_wins_or_ties(seed, spatial):
    data, C = lattice_counts(seed, spatial)
    models = {"car": {"spatial": "car", "weights": sp.csr_array(C)}, "plain": {}}
    table = tw.compare({name: quiet_fit(tw.Regression("y ~ x", data, **own), **SHORT) for name, own in models.items()})
    assert table.index[0] == "car" if spatial else table["tie"]["plain"]


def test_rows_are_matched_by_id(fits):
    shuffled = quiet_fit(model(simulate().sample(frac=1, random_state=0)), **SHORT)
    table = tw.compare({"car": fits["car"], "shuffled": shuffled})
    assert table["dse"].max() < 0.01 * table["se"].min()


def test_different_data_and_unlike_measures_are_refused(fits, areas):
    ml = {name: model(areas, name, None).fit("ml") for name in ("poisson", "quasi_poisson")}
    normal = quiet_fit(tw.Regression("count ~ poverty", areas, "normal", ids="area"), **SHORT)
    cases = [
        ("only one has an outcome for 000", model(areas[1:], spatial=None).fit("ml"), {"measure": "cv"}),
        ("outcome differs for", quiet_fit(model(simulate(1)), **SHORT), {}),
        ("a Normal density", normal, {}),
        ("measure='cv'", ml["poisson"], {}),
        ("no likelihood", ml["quasi_poisson"], {"measure": "cv", "score": "log"}),
        ("no likelihood", gce(areas), {"measure": "cv", "score": "log"}),
        ("not a fit", fits["car"].idata, {}),
        ("takes no folds", fits["plain"], {"folds": 5}),
        ("is for panels", fits["plain"], {"measure": "backtest"}),
    ]
    for message, other, options in cases:
        with pytest.raises(tw.InputError, match=message):
            tw.compare({"car": fits["car"], "other": other}, **options)
    with pytest.raises(tw.InputError, match="two or more"):
        tw.compare({"car": fits["car"]})


@pytest.mark.parametrize("weights", ["graph", "distance"])
def test_folds_are_compact_equal_and_ignore_the_order_of_rows(weights):
    data, C = lattice_counts(0, False)
    data = data.assign(area=[f"{k:02}" for k in range(144)], east=np.arange(144) % 12, north=np.arange(144) // 12 * 1.1)
    rule = panels.edges(C) if weights == "graph" else tw.weights.Distance(x="east", y="north", coordinates="mi")
    folds = [
        tw.cross_validate(tw.Regression("y ~ x", rows, ids="area").fit("ml"), 6, weights=rule, **QUIET).predictions
        for rows in (data, data[::-1])
    ]
    assert folds[0]["fold"].equals(folds[1]["fold"][::-1])
    assert list(folds[0]["fold"].value_counts()) == [24] * 6
    together = C * (folds[0]["fold"].to_numpy()[:, None] == folds[0]["fold"].to_numpy())
    assert together.sum() / C.sum() > 0.7  # random folds would keep a sixth of the links
    assert connected_components(together)[0] <= 7


def test_held_out_means_match_statsmodels(areas):
    areas.loc[4, "count"] = np.nan
    result = tw.cross_validate(model(areas, "poisson", None, "poverty").fit("ml"), "zone", **QUIET)
    known = areas.dropna().set_index("area")
    assert result.predictions.index.equals(known.index)
    for zone, hidden in known.groupby("zone"):
        rest = known.drop(hidden.index)
        glm = sm.Poisson(rest["count"], sm.add_constant(rest["poverty"]), exposure=rest["people"]).fit(disp=0)
        expected = glm.predict(sm.add_constant(hidden["poverty"]), exposure=hidden["people"])
        np.testing.assert_allclose(result.predictions["mean"][hidden.index], expected, rtol=1e-6)
        assert result.scores_by_fold["mae"][zone] == pytest.approx((hidden["count"] - expected).abs().mean())
    assert "Fold north" in repr(result)


def test_held_out_densities_match_a_normal_car_models_closed_form(areas, monkeypatch):
    monkeypatch.setattr(
        "tractwise.models.regression.refitting._DRAWS", 8000
    )  # one outcome lies far in its density's tail
    known = {"rho": 0.9, "tau": 2.0, "sigma": 0.3}
    priors = {name: tw.Prior("Uniform", lower=at * 0.999, upper=at * 1.001) for name, at in known.items()}
    priors["beta"] = tw.Prior("Normal", mu=0, sigma=10)
    fit = quiet_fit(model(areas, "normal", terms="poverty", priors=priors), **SHORT)
    found = tw.cross_validate(fit, 3, **QUIET).predictions
    y, X = areas["level"].to_numpy(), np.c_[np.ones(SIZE), areas["poverty"]]
    S = 100 * X @ X.T + np.linalg.inv(precision(adjacency(), "car", 0.9, 2)) + 0.09 * np.eye(SIZE)
    for out in (found["fold"].to_numpy() == fold for fold in (1, 2, 3)):
        slopes = np.linalg.solve(S[np.ix_(~out, ~out)], S[np.ix_(~out, out)]).T
        mean, sd = slopes @ y[~out], np.sqrt(np.diag(S[np.ix_(out, out)] - slopes @ S[np.ix_(~out, out)]))
        np.testing.assert_allclose((found["mean"][out] - mean) / sd, 0, atol=0.12)
        np.testing.assert_allclose(found["elpd"][out], stats.norm.logpdf(y[out], mean, sd), atol=0.12)


def test_gce_and_maximum_likelihood_stand_beside_a_bayesian_fit(fits, areas):
    done = tw.cross_validate(fits["car"], 3, **QUIET)
    others = {"ml": model(areas, spatial=None).fit("ml"), "gce": gce(areas)}
    table = tw.compare({"car": done} | others, **QUIET)
    folds, errors = done.predictions["fold"], {"car": done.predictions["mean"]}
    hidden = {fold: areas.assign(count=areas["count"].mask(folds.to_numpy() == fold)) for fold in (1, 2, 3)}
    trials = 3 * int(areas["count"].max())
    for name, refit in {
        "ml": lambda d: model(d, spatial=None).fit("ml"),
        "gce": lambda d: gce(d, trials=trials),
    }.items():
        column = "rescaled" if name == "gce" else "mean"
        errors[name] = pd.concat(refit(rows).predict()[column][folds == fold] for fold, rows in hidden.items())
    errors = pd.DataFrame(errors).sub(done.predictions["observed"], axis=0)[table.index]
    np.testing.assert_allclose(table["sse"], (errors**2).sum(), rtol=1e-6)
    assert table["sse"].is_monotonic_increasing
    heavy = 1e4  # a row that makes the weights add up to one
    blend = optimize.nnls(np.vstack([errors, np.full(3, heavy)]), np.r_[np.zeros(SIZE), heavy])[0]
    np.testing.assert_allclose(table["weight"], blend, atol=2e-3)
    with pytest.raises(tw.InputError, match="different folds"):
        tw.compare({"car": done, "ml": tw.cross_validate(others["ml"], 3, fold_shape="random", **QUIET)})


def test_held_out_errors_hardly_depend_on_the_seed(fits):
    one, other = (tw.cross_validate(fits["car"], 3, seed=seed, **QUIET).scores["rmse"] for seed in (0, 1))
    assert one == pytest.approx(other, rel=0.15)


def test_a_held_out_mean_is_not_left_to_a_few_draws(areas):
    # A held-out effect's variance is then over 10, so its lognormal mean is over a hundred times its median.
    priors = {"tau": tw.Prior("Uniform", lower=0.01, upper=0.011), "rho": tw.Prior("Uniform", lower=0, upper=0.01)}
    result = tw.cross_validate(quiet_fit(model(areas, priors=priors), **SHORT), 3, **QUIET)
    assert "the median stands in" in " ".join(repr(result).split())
    assert result.predictions["mean"].median() < 3 * areas["count"].median()


@pytest.mark.parametrize(("poverty", "score"), [(900, "log"), (900, "squared_error"), (1e6, "squared_error")])
@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_one_wild_prediction_does_not_buy_a_tie(poverty, score):
    data, _ = lattice_counts(0, False)
    data = data.assign(rough=data["x"] + 2 * np.random.default_rng(1).normal(size=len(data)))
    data.loc[7, "rough"] = poverty
    fits = {name: tw.Regression(f"y ~ {name}", data, "poisson").fit("ml") for name in ("rough", "x")}
    table = tw.compare(fits, score=score, fold_shape="random", **QUIET)
    assert table["tie"].to_dict() == {"x": True, "rough": False}
    assert table["weight"]["x"] > 0.8
    assert "is at 7." in table.attrs["notes"][-1]


def test_cross_validation_names_what_it_cannot_do(areas):
    plain = model(areas, spatial=None).fit("ml")
    cases = [
        ("Pass weights=", plain, {}),
        ("more folds", plain, {"folds": 29}),
        ("gives no fold", plain, {"folds": pd.Series([1, 2], ["000", "001"])}),
        ("without fold north", model(areas, spatial=None, terms="zone").fit("ml"), {"folds": "zone"}),
        ("among the covariates", model(areas, spatial=None, terms="spatial_lag(count)", weights=EDGES).fit("ml"), {}),
        ("indexed by row", plain, {"folds": areas["zone"]}),
        ("Call fit", model(areas), {}),
    ]
    for message, fit, options in cases:
        with pytest.raises(tw.InputError, match=message):
            tw.cross_validate(fit, **options)


@pytest.mark.slow
def test_panels_are_ranked_by_their_forecasts(fits):
    panel = panels.model(panels.simulate(kappa=0.6, sigma_e=0.4, intercept=-0.2), "count ~ poverty")
    static = panel.fit(fixed={"kappa": 0}, seed=1, **QUIET)
    test = panel.backtest(4, seed=1, **QUIET)
    table = tw.compare({"static": static, "dynamic": test}, **QUIET)
    assert list(table.index) == ["dynamic", "static"]
    assert table["elpd"]["dynamic"] == pytest.approx(-test.forecasts["log_score"].sum())
    with pytest.raises(tw.InputError, match="4 periods cannot"):
        tw.compare({"static": static, "dynamic": test}, periods=5)
    with pytest.raises(tw.InputError, match="A panel and"):
        tw.compare({"static": static, "car": fits["car"]})


def test_a_backtest_is_doubtful_for_its_faults_and_not_for_its_words(monkeypatch):
    panel = panels.model(panels.simulate().rename(columns={"people": "need care"}), "count ~ 1", exposure="need care")
    sound = panel.backtest(1, seed=1, **QUIET)
    assert "need care" in sound.notes[0]
    monkeypatch.setattr("tractwise.models.panel.fits.estimates.Estimates.faults", lambda _: ["It stopped short."])
    table = tw.compare({"sound": sound, "faulty": panel.backtest(1, seed=1, **QUIET)})
    assert table["converged"].to_dict() == {"sound": True, "faulty": False}


def test_the_command_reads_saved_fits(fits, tmp_path, capsys):
    (tmp_path / "plain").mkdir()
    fits["car"].save(tmp_path / "car.nc")
    fits["plain"].save(tmp_path / "plain" / "fit.nc")
    assert main(["compare", str(tmp_path / "plain"), str(tmp_path / "car.nc"), "--out", str(tmp_path / "out")]) == 0
    assert "car predicts best" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="model")
    assert written["elpd"].to_dict() == pytest.approx({name: fits[name].loo().elpd for name in ("car", "plain")})
    assert main(["compare", str(tmp_path / "car.nc"), str(tmp_path / "car.nc")]) == 2
