"""GCE as a user meets it: bad input, predictions, saved fits and the command line."""

import pickle

import numpy as np
import pandas as pd
import pytest
from maps import EDGES, SIZE, adjacency
from paths import FIXTURES
from scipy.special import expit

import tractwise as tw
from tests.models.gce.test_estimator import OWN_PRIORS, RULE, gce, kilometres, rare_events
from tractwise.cli.main import main

LAGGED = "count ~ poverty + spatial_lag(poverty)"
FIXTURE = FIXTURES / "gce-format-1.nc"


@pytest.fixture
def data():
    return rare_events()


def square(data):
    return pd.DataFrame(kilometres(data), data["area"], data["area"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 2}, "count is above trials in .* Raise trials"),
        ({"trials": "any"}, "count is above trials"),
        ({"trials": "poverty"}, "not a whole number of trials"),
        ({"trials": 20.5}, "trials must be a whole number"),
        ({"trials": [20]}, "number or the name of a column"),
        ({"errors": "contiguity", "weights": None}, "'contiguity' needs weights"),
        ({"errors": "local_distance", "weights": None, "distance": None}, "needs weights .* and distance"),
        ({"errors": "global_distance", "distance": None}, "'global_distance' needs distance"),
        ({"errors": "heteroscedastic"}, "Did you mean 'heteroskedastic'"),
        ({"exposure": "people"}, "Put its log in the formula"),
        ({"weights": RULE}, "needs a cutoff"),
        ({"formula": "level ~ poverty"}, "not a whole number"),
        ({"formula": "I(0 * count) ~ poverty"}, "nothing to explain"),
        ({"formula": "count ~ poverty + I(2 * poverty)"}, "collinear"),
        ({"signal_support": (1, 0)}, "rising order"),
        ({"signal_support": (0.1, 1)}, "below trials times the bottom"),
        ({"error_support": (0, 1)}, "both sides of zero"),
        ({"error_support": 1}, "list of finite numbers"),
        ({"error_prior": (0.5, 0.6)}, "add up to 1"),
        ({"signal_prior": ("low", "high")}, "do not add up to 1"),
        ({"signal_prior": ("low",)}, "a column for each"),
        ({"area_prior": "any"}, "'any' is missing or not positive"),
        ({"area_prior": "people", "errors": "noisy"}, "takes no area_prior"),
        ({"distance": np.zeros((3, 3))}, "shape"),
        ({"distance": np.ones((SIZE, SIZE))}, "to itself is not zero"),
        ({"distance": -kilometres(rare_events())}, "missing or negative"),
        ({"distance": square(rare_events()).iloc[1:, 1:]}, "matrix lacks in 1 row: 000"),
        ({"distance": square(rare_events()).rename(columns={"001": "0"})}, "leading zeros"),
        ({"distance": 3.0}, "cannot be a float"),
    ],
)
def test_a_bad_model_names_its_cause(data, options, message):
    with pytest.raises(tw.InputError, match=message):
        gce(data, **options)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda model: model.fit("robust"), "Unknown covariance"),
        (lambda model: model.fit(small_sample="no"), "True or False"),
        (lambda model: model.fit(bandwidth=2), "belong to covariance='spatial'"),
        (lambda model: model.fit("spatial", bandwidth=0), "positive number"),
        (lambda model: model.fit("spatial", kernel="box"), "Unknown kernel"),
        (lambda _: tw.GCE("count ~ poverty", rare_events()).fit("spatial"), "Give weights or distance"),
        (lambda model: model.fit().marginal_effects("median"), "Unknown at"),
        (lambda model: model.fit().entropy_ratio_test("povety"), "Did you mean 'poverty'"),
        (lambda model: model.fit().predict(weights=EDGES), "Pass both"),
    ],
)
def test_a_bad_request_names_its_cause(data, use, message):
    with pytest.raises(tw.InputError, match=message):
        use(gce(data))


@pytest.mark.parametrize(
    ("formula", "term"), [("I(1 * (poverty > 20)) ~ poverty", "poverty"), ("count ~ poverty + calm", "calm")]
)
def test_separation_is_refused_only_without_errors(data, formula, term):
    data["calm"] = 1 * ((data["count"] == 0) & (data.index % 2 == 0))
    with pytest.raises(tw.InputError, match=f"no finite maximum, because of separation: {term} can"):
        gce(data, "none", formula).fit()
    assert gce(data, formula=formula).fit("hessian").converged
    with pytest.warns(tw.ConvergenceWarning, match=f"separation: {term} can"):
        assert "far too small" in " ".join(str(gce(data, formula=formula).fit(small_sample=False)).split()[:100])
    with pytest.warns(tw.ConvergenceWarning, match="errors='none'"):
        table = gce(data, formula=formula).compare_errors()
    assert table["selected"].iloc[1:].sum() == 1


def test_a_near_separation_is_fitted(data):
    data["high"] = 1 * (data["poverty"] > 20)
    data.loc[data["poverty"].nsmallest(data["high"].eq(0).sum()).index[-2], "high"] = 1
    assert gce(data, "none", "high ~ poverty").fit().converged


@pytest.mark.parametrize(("category", "options"), [("zone", {}), ("C(grade)", OWN_PRIORS)])
def test_new_rows_are_coded_as_the_fitted_ones(data, category, options):
    data["grade"] = data["zone"].map({"north": 1.0, "south": 2.0, "west": 3.0})
    data.loc[[2, 9, 11, 20], "income"] = data.loc[[3, 9, 15], ["zone", "grade"]] = np.nan
    formula = f"count ~ scale(poverty) + {category} + np.log(income)"
    fit = gce(data, formula=formula, missing="indicator", **options).fit()
    some = data.loc[[9, 3, 2, 0]].drop(columns="count")
    pd.testing.assert_frame_equal(fit.predict(some), fit.predict().loc[some["area"]])
    np.testing.assert_allclose(fit.predict(some.drop(columns="area")), fit.predict(some))


def test_a_change_in_one_area_reaches_its_neighbours_lag(data):
    fit, C = gce(data, "contiguity", LAGGED).fit(), adjacency()
    changed = data.assign(poverty=data["poverty"] + 10 * (data.index == 6))
    lag = C @ changed["poverty"] / np.maximum(C.sum(1), 1)
    a, b, c = fit.coefficients["estimate"]
    expected = 3 * data["count"].max() * expit(a + b * changed["poverty"] + c * lag).to_numpy()
    np.testing.assert_allclose(fit.predict(changed.iloc[[7, 6]])["mean"], expected[[7, 6]])
    elsewhere = fit.predict(changed.assign(area="new" + data["area"]), weights="new" + EDGES)
    np.testing.assert_allclose(elsewhere["mean"], expected)
    np.testing.assert_allclose(elsewhere["rescaled"], expected * data["count"].sum() / fit.fitted.sum())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"zone": "east"}, "category that was not fitted .east. in 2 rows"),
        ({"zone": 1.0}, "category that was not fitted"),
        ({"zone": None}, "'zone' is missing"),
        ({"poverty": np.nan}, "'poverty' is missing"),
        ({"poverty": "high"}, "'poverty' is not a number"),
        ({"income": 0}, "np.log.income. is not finite"),
        ({"area": ["a", "b"]}, "not fitted in 2 rows: a, b.*weights="),
    ],
)
def test_bad_new_rows_name_their_cause(data, change, message):
    fit = gce(data, formula=f"{LAGGED} + zone + np.log(income)").fit()
    with pytest.raises(tw.InputError, match=message):
        fit.predict(data.head(2).assign(**change))


@pytest.mark.parametrize("distance", [RULE, kilometres(rare_events())], ids=["rule", "matrix"])
def test_a_saved_fit_comes_back_whole(data, tmp_path, distance):
    data.loc[4, "count"] = np.nan
    model = gce(data, "local_distance", f"{LAGGED} + zone", distance=distance, area_prior="people", **OWN_PRIORS)
    fit = model.fit("spatial", kernel="parzen")
    fit.save(tmp_path / "fit.nc")
    loaded = tw.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    for table in (lambda f: f.recovered_errors, lambda f: f.predict(data[:3]), lambda f: f.model.compare_errors()):
        pd.testing.assert_frame_equal(table(loaded), table(fit))


def test_a_file_of_format_1_still_opens(data):
    loaded, fresh = tw.load(FIXTURE), gce(data, "local_distance", LAGGED).fit("spatial", small_sample=False)
    pd.testing.assert_frame_equal(loaded.coefficients, fresh.coefficients)
    pd.testing.assert_series_equal(loaded.statistics, fresh.statistics)
    pd.testing.assert_frame_equal(loaded.predict(data), fresh.predict())
    # As the release that wrote the file gave them.
    np.testing.assert_allclose(loaded.coefficients["se"], [0.381909529, 0.0119323038, 0.0131579913])
    np.testing.assert_allclose(loaded.coefficients["p"][1:], [0.183050724, 0.933055459])
    assert loaded.statistics["entropy_ratio_p"] == pytest.approx(0.636604471)
    assert loaded.predict()["upper"].sum() == 118


def test_the_report_says_what_the_user_must_know(data):
    def words(fit):
        return " ".join(str(fit).split())

    fit = gce(data).fit()
    assert f"fitted total is {fit.fitted.sum():.1f} against {data['count'].sum()} observed" in words(fit)
    bhati = gce(data).fit("hessian")
    assert f"{fit.coefficients['se'].iloc[0]:.3g}" in words(bhati)
    assert f"{bhati.coefficients['se'].iloc[0]:.3g}" in words(fit)
    assert f"correction it is {bhati.statistics['entropy_ratio']:.3g}" in words(fit)
    assert "Hessian SE" in fit._repr_html_()
    assert "fitted total" not in words(gce(data, "none", "count ~ 1").fit())
    assert "extension of Bhati" in words(gce(data, trials="chances"))
    assert "almost no weight" in words(gce(data, "global_distance", distance=1000 * kilometres(data)).fit())


def test_errors_that_outweigh_the_events_warn(data):
    with pytest.warns(tw.ConvergenceWarning, match="times the observed total"):
        fit = gce(data, trials="people").fit()
    assert "CAUTION" in str(fit).splitlines()[2]
    assert "CAUTION" not in str(gce(data, "noisy", trials=20).fit())


def test_a_fit_can_be_sent_to_another_process(data):
    fit = gce(data, "local_distance").fit()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).recovered_errors, fit.recovered_errors)


@pytest.fixture
def command(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_csv("areas.csv", index=False)
    EDGES.to_csv("edges.csv", index=False)
    (0.8 * square(data)).to_csv("distances.csv")
    return ["gce", "areas.csv", "--formula", LAGGED, "--ids", "area", "--weights", "edges.csv"]


@pytest.mark.parametrize("distance", ["--alpha 0.8 --units km", "--distance distances.csv"])
def test_the_command_gives_the_librarys_fit(data, command, capsys, distance):
    options = "--errors local_distance --trials 20 --error-support -0.5 0.5 --compare-errors"
    assert main([*command, *options.split(), *distance.split(), "--out", "out"]) == 0
    model = gce(data, "local_distance", LAGGED, trials=20, error_support=(-0.5, 0.5))
    fit = model.fit()
    expected = {
        "coefficients": fit.coefficients["se"],
        "predictions": fit.predict()["rescaled"],
        "marginal_effects": fit.marginal_effects()["estimate"],
        "error_structures": model.compare_errors()["net_gain"],
    }
    for name, column in expected.items():
        np.testing.assert_allclose(pd.read_csv(f"out/{name}.csv")[column.name], column, rtol=1e-8)
    assert str(tw.load("out/fit.nc")) in (printed := capsys.readouterr().out)
    assert "The measures select" in printed


@pytest.mark.parametrize(
    ("flags", "options"),
    [("--covariance hessian", {"covariance": "hessian"}), ("--no-small-sample", {"small_sample": False})],
)
def test_the_command_gives_the_uncorrected_errors_by_name(data, command, flags, options):
    assert main([*command, *flags.split(), "--out", "out"]) == 0
    expected = gce(data, formula=LAGGED).fit(**options).coefficients["se"]
    np.testing.assert_allclose(pd.read_csv("out/coefficients.csv")["se"], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--trials 1", "above trials"),
        ("--errors global_distance", "Give --alpha"),
        ("--distance distances.csv --cutoff 2", "leave out --cutoff"),
        ("--distance edges.csv", "a row and a column for each area"),
    ],
)
def test_the_command_refuses_bad_input(command, capsys, options, message):
    assert main([*command, *options.split()]) == 2
    assert message in capsys.readouterr().err
