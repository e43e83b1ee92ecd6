"""Predicting new rows from a fit and from tables, and the files that hold them."""

import io

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from maps import EDGES, adjacency, model, quiet_fit, simulate
from shapely import box

import tractwise as tw
from tractwise.cli.main import main


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(model(simulate(), terms="poverty + zone"))


def draws_of(fit, row):
    posterior = fit.idata["posterior"].to_dataset().stack(sample=("chain", "draw"))
    x = {"Intercept": 1, "poverty": row["poverty"], f"zone[T.{row['zone']}]": 1}
    return posterior, row["people"] * np.exp(
        [x.get(term, 0) for term in fit.coefficients.index] @ posterior["beta"].to_numpy()
    )


def test_new_rows_are_coded_as_the_fitted_ones(areas):
    terms, new = "center(poverty) + zone + np.log(income)", simulate(1).query("zone != 'north'").drop(columns="count")
    glm = smf.glm(f"count ~ {terms}", areas, family=sm.families.Poisson(), exposure=areas["people"]).fit()
    ours = model(areas, "poisson", None, terms).fit("ml").predict(new)
    np.testing.assert_allclose(ours["mean"], glm.predict(new, exposure=new["people"]), rtol=1e-6)
    assert list(ours.index) == list(new["area"])


def test_a_known_area_keeps_its_effect(fit, areas):
    doubled = fit.predict(areas[::-3].assign(people=2 * areas["people"]))
    np.testing.assert_allclose(doubled["mean"], 2 * fit.fitted[doubled.index])
    pd.testing.assert_frame_equal(fit.predict(), fit.predict().assign(mean=fit.fitted))


def test_a_new_area_is_drawn_given_its_neighbours(fit, areas):
    new, links = areas[:1].assign(area="new"), pd.DataFrame({"id_a": "new", "id_b": ["006", "007", "012"]})
    posterior, plain = draws_of(fit, new.iloc[0])
    lagged = posterior["rho"] * posterior["phi"].sel(area=list(links["id_b"])).mean("area")
    expected = np.mean(plain * np.exp(lagged + 1 / (6 * posterior["tau"])).to_numpy())
    assert fit.predict(new, weights=pd.concat([EDGES, links])).loc["new", "mean"] == pytest.approx(expected, rel=0.04)
    with pytest.warns(UserWarning, match="1 new area with no fitted neighbour: new"):
        unplaced = fit.predict(new).loc["new", "mean"]
    assert unplaced == pytest.approx(np.mean(plain * np.exp(posterior["phi"].to_numpy())), rel=0.04)


@pytest.mark.filterwarnings("error:No effect is known")
@pytest.mark.parametrize("rule", ["rook", tw.weights.Distance(alpha="sharp", cutoff=1500, units="m")])
def test_a_saved_rule_places_new_areas(areas, tmp_path, rule):
    shapes = geopandas.GeoDataFrame(
        areas, geometry=[box(k * 1e3, 0, k * 1e3 + 1e3, 1e3) for k in areas.index], crs=32610
    )
    quiet_fit(model(shapes[:-1], weights=rule)).save(tmp_path / "fit.nc")
    loaded, last = tw.load(tmp_path / "fit.nc"), shapes[-1:]
    link = pd.DataFrame({"a": ["026"], "b": "027", "weight": 1.0 if rule == "rook" else 0.5})
    pd.testing.assert_frame_equal(loaded.predict(last), loaded.predict(last, weights=link))


def test_a_new_place_cannot_take_an_effect_by_its_row_number(areas):
    places = areas.assign(x=1e3 * areas.index, y=0.0)
    fit = quiet_fit(model(places, weights=tw.weights.Distance(cutoff=1), ids=None))
    with pytest.raises(tw.InputError, match="index of their own"):
        fit.predict(places[:2].assign(y=300.0))


def test_a_spatial_lag_takes_the_new_values_and_else_the_fitted(areas):
    fit = model(areas, "normal", None, "spatial_lag(poverty)", weights=EDGES).fit("ml")
    new, C = areas.loc[[7, 6]].assign(poverty=[100.0, 50]), adjacency()
    lag = (C @ new["poverty"].combine_first(areas["poverty"]).sort_index())[[7, 6]] / C.sum(1)[[7, 6]]
    np.testing.assert_allclose(fit.predict(new)["mean"], np.c_[[1, 1], lag] @ fit.coefficients["estimate"])
    with pytest.raises(tw.InputError, match="neighbours of the new areas"):
        fit.predict(new.assign(area=["a", "b"]))


def test_numbered_categories_may_be_categorical_but_not_text(areas):
    data = areas.assign(month=areas.index % 3)
    fit = model(data, "normal", None, "C(month)").fit("ml")
    np.testing.assert_allclose(fit.predict(data.astype({"month": "category"}))["mean"], fit.fitted)
    with pytest.raises(tw.InputError, match="'month' holds str values, not numbers"):
        fit.predict(data.astype({"month": str}))


@pytest.mark.parametrize("form", ["edges", "graph", "file"])
def test_weights_that_write_the_ids_differently_are_pointed_out(areas, tmp_path, form):
    fit, edges = model(areas[:-2], "normal", None, "spatial_lag(poverty)", weights=EDGES[:-1]).fit("ml"), EDGES.map(int)
    lists = {k: list(np.flatnonzero(row)) for k, row in enumerate(adjacency())}
    (tmp_path / "w.gal").write_text(
        "28\n" + "".join(f"{k}.0 {len(own)}\n{' '.join(f'{j}.0' for j in own)}\n" for k, own in lists.items())
    )
    weights = {"edges": edges, "graph": libpysal.weights.W(lists, silence_warnings=True), "file": tmp_path / "w.gal"}
    with pytest.warns(UserWarning, match="writes 2. ids differently") as caught:
        fit.predict(areas[-2:], weights=weights[form])
    assert len(caught) == 1


def test_indicators_carry_over(areas):
    areas.loc[[2, 5], "poverty"] = np.nan
    fit = model(areas, "normal", None, missing="indicator").fit("ml")
    np.testing.assert_allclose(fit.predict(areas[1:4])["mean"], fit.fitted[1:4])
    np.testing.assert_allclose(fit.predict(areas[6:])["mean"], fit.fitted[6:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.assign(zone="east"), "east"),
        (lambda new: new.assign(poverty=np.nan), "'poverty' is missing"),
        (lambda new: new.assign(poverty="high"), "'poverty' is not a number"),
        (lambda new: new.drop(columns="people"), "'people'"),
        (lambda new: new.drop(columns="area"), "'area'"),
        (lambda new: new.assign(area=["7", *new["area"][1:]]), "leading zeros"),
    ],
)
def test_bad_new_rows_are_named(fit, areas, change, message):
    with pytest.raises(tw.InputError, match=message):
        fit.predict(change(areas))


@pytest.mark.parametrize("suffix", ["csv", "dbf"])
def test_exported_tables_hold_the_fit_and_predict(fit, areas, tmp_path, suffix):
    fit.export(tmp_path, suffix)
    table = tw.read_table(tmp_path / f"predictions.{suffix}", ids="area")
    pd.testing.assert_frame_equal(pd.DataFrame(table[areas.columns]), areas, check_dtype=False)
    np.testing.assert_allclose(table[["mean", "residual"]], np.c_[fit.fitted, fit.residuals], atol=1e-12)
    beta, phi = fit.coefficients["estimate"], fit.area_effects["estimate"].to_numpy()
    plain = areas["people"] * np.exp(fit._spec.design.X @ beta)
    new, options = areas.replace({"area": {"000": "new"}}), {"ids": "area", "exposure": "people"}
    with pytest.warns(UserWarning, match="1 new area"):
        ours = tw.predict(
            tmp_path / f"coefficients.{suffix}",
            new,
            "poisson_gamma",
            area_effects=tmp_path / f"area_effects.{suffix}",
            **options,
        )
    np.testing.assert_allclose(ours["mean"], plain * np.r_[np.exp(phi).mean(), np.exp(phi[1:])])


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize("suffix", ["csv", "dbf"])
def test_the_exported_files_alone_predict_a_lognormal(areas, tmp_path, monkeypatch, capsys, suffix):
    monkeypatch.chdir(tmp_path)
    fit = quiet_fit(model(areas, "poisson_lognormal", None, "poverty"), draws=50, chains=1, max_iterations=50)
    fit.export(".", suffix)
    areas.to_csv("areas.csv", index=False)
    (intercept, slope), sigma = fit.coefficients["estimate"], fit.parameters.loc["sigma", "estimate"]
    command = ["predict", f"coefficients.{suffix}", "areas.csv", "--family", "poisson_lognormal"]
    command += ["--exposure", "people", "--parameters", f"parameters.{suffix}"]
    assert main(command) == 0
    expected = areas["people"] * np.exp(intercept + slope * areas["poverty"] + sigma**2 / 2)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"], expected)
    assert main([*command, "--sigma", "1"]) == 2


@pytest.mark.parametrize("suffix", ["csv", "dbf"])
@pytest.mark.parametrize(("family", "size"), [("binomial", "trials"), ("poisson_gamma", "exposure")])
def test_parameters_without_a_sigma_change_nothing(areas, tmp_path, family, size, suffix):
    even = areas.assign(cases=areas["tested"] // 3)  # so that psi is infinite
    fit = tw.Regression("cases ~ poverty", even, family, **{size: "tested"}).fit("ml")
    fit.export(tmp_path, suffix)
    ours = tw.predict(fit.coefficients, even, family, parameters=tmp_path / f"parameters.{suffix}", **{size: "tested"})
    np.testing.assert_allclose(ours["mean"], fit.fitted)


def test_awkward_columns_survive_export(areas, tmp_path):
    awkward = areas.assign(mean=1, household_size=2, household_income="=née", day=pd.Timestamp("2020-01-02"))
    fit = model(awkward, spatial=None).fit("ml")
    fit.export(tmp_path)
    assert list(pd.read_csv(tmp_path / "predictions.csv").loc[0, ["mean_input", "household_income"]]) == [1, "'=née"]
    with pytest.warns(UserWarning, match="household_size as househol_1"):
        fit.export(tmp_path, "dbf")
    assert list(tw.read_table(tmp_path / "predictions.dbf").loc[0, ["household_", "househol_1"]]) == ["=née", 2]


@pytest.mark.parametrize(("family", "size"), [("normal", {}), ("binomial", {"trials": "tested"})])
def test_terms_are_rebuilt_from_their_names(areas, family, size):
    fit = model(areas.assign(month=areas.index % 3), family, None, "np.log(income) + zone * poverty + C(month)").fit(
        "ml"
    )
    ours = tw.predict(fit.coefficients, areas.assign(month=areas.index % 3), family, **size)
    np.testing.assert_allclose(ours["mean"], fit.fitted)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ({"center(poverty)": 1}, {}, "saved fit"),
        ({"zone[T.west]": 1}, {}, "no coefficient: north, south"),
        ({"zone": 1}, {}, "holds categories"),
        ({"wealth": 1}, {}, "'wealth'"),
        ({"open('x')": 1}, {}, "cannot call open"),
        ({"poverty": np.nan}, {}, "lacks an estimate"),
        ({"poverty": 1}, {"family": "poisson_lognormal"}, "sigma="),
        ({"poverty": 1}, {"family": "poisson_lognormal", "parameters": {"rho": 0.5}}, "row named sigma"),
        ({"poverty": 1}, {"area_effects": {"a": 1}}, "ids="),
    ],
)
def test_bad_tables_are_named(areas, terms, options, message):
    with pytest.raises(tw.InputError, match=message):
        tw.predict(terms, areas, **{"family": "poisson"} | options)


def test_the_commands(areas, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    areas.assign(x=1e3 * areas.index, y=0).to_csv("areas.csv", index=False)
    sizes = ["--ids", "area", "--exposure", "people"]
    fitting = ["fit", "areas.csv", "--formula", "count ~ poverty", "--method", "ml", "--alpha", "medium", *sizes]
    assert main([*fitting, "--full", "--dbf", "--out", "fit"]) == 0
    assert "Moran" in capsys.readouterr().out
    expected = tw.load("fit/fit.nc").fitted
    tables = [
        "fit/coefficients.dbf",
        "areas.csv",
        "--family",
        "poisson_gamma",
        "--area-effects",
        "fit/area_effects.dbf",
    ]
    for arguments in (["fit/fit.nc", "areas.csv"], [*tables, *sizes]):
        assert main(["predict", *arguments, "--out", "new"]) == 0
        np.testing.assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"], expected)
        assert {"poverty", "mean"} <= set(pd.read_csv("new/predictions.csv"))
    for arguments in (
        tables[:2],
        ["fit/fit.nc", "areas.csv", "--dbf"],
        ["fit/fit.nc", "fit/predictions.csv", "--out", "fit"],
    ):
        assert main(["predict", *arguments]) == 2
