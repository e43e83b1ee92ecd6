"""From a table and a formula to the model's arrays, and every refusal on the way."""

import numpy as np
import pandas as pd
import pytest
from maps import EDGES, adjacency, model

import tractwise as tw

P = tw.Prior


def columns(regression):
    design = regression._spec.design
    return pd.DataFrame(design.X, columns=design.terms)


def with_total(areas):
    return pd.concat([areas, areas.sum(numeric_only=True).to_frame().T.assign(area="Total")])


def test_terms_hold_what_the_formula_says(areas):
    areas["big number"] = np.arange(len(areas)) * 10**10
    X = columns(model(areas, terms="np.log(income) + zone + I(`big number` ** 2) + spatial_lag(np.sqrt(poverty))"))
    C = adjacency()
    expected = [
        np.ones(len(areas)),
        np.log(areas["income"]),
        areas["zone"] == "south",
        areas["zone"] == "west",
        areas["big number"].astype(float) ** 2,
        C @ np.sqrt(areas["poverty"]) / np.maximum(C.sum(1), 1),
    ]
    np.testing.assert_allclose(X, np.column_stack(expected))
    assert list(X.columns[:3]) == ["Intercept", "np.log(income)", "zone[T.south]"]


def test_the_intercept_can_be_left_out(areas):
    assert list(columns(model(areas, terms="0 + poverty"))) == ["poverty"]


def test_the_users_table_is_neither_changed_nor_followed(areas):
    before = areas.copy()
    regression = model(areas)
    pd.testing.assert_frame_equal(areas, before)
    areas.loc[0, "poverty"] = 999
    assert columns(regression).loc[0, "poverty"] == before.loc[0, "poverty"]


def test_dropping_a_row_takes_it_out_of_the_graph_and_says_so(areas):
    areas.loc[0, "poverty"] = np.nan
    regression = model(areas, missing="drop")
    np.testing.assert_array_equal(regression._spec.inputs.neighbours.matrix.toarray(), adjacency()[1:, 1:])
    assert "Dropped 1 row with missing values: 000" in str(regression)


def test_an_indicator_stands_in_for_missing_covariates(areas):
    areas.loc[[2, 5], ["poverty", "income"]] = np.nan
    X = columns(model(areas, terms="poverty + np.log(income) + people", missing="indicator"))
    np.testing.assert_allclose(X["np.log(income)"], np.log(areas["income"]).fillna(0))
    np.testing.assert_array_equal(X["people"], areas["people"])
    assert list(np.flatnonzero(X["missing(poverty, income)"])) == [2, 5]


def test_printing_a_model_shows_its_equations_and_priors(areas):
    text = str(model(areas, priors={"tau": P("Gamma", alpha=1, beta=2), "beta": {"poverty": P("Normal", sigma=3)}}))
    for line in (
        "eta = log(people) + X beta + phi",
        "tau (D - rho C)",
        "~ Gamma(alpha=1, beta=2)",
        "poverty   ~ Normal(sigma=3)",
    ):
        assert line in text


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("count", -1, "'count' is negative in 1 row: 004"),
        ("count", 2.5, "'count' is not a whole number in 1 row: 004"),
        ("count", "<5", r"'count' is not a number \(such as '<5'\) in 1 row: 004"),
        ("count", np.inf, "'count' is infinite in 1 row: 004"),
        ("poverty", np.nan, "'poverty' is missing in 1 row: 004.*missing='drop'"),
        ("poverty", "high", "'poverty' is not a number.*004"),
        ("poverty", np.inf, "poverty is not finite in 1 row: 004"),
        ("people", 0, "'people' is zero but 'count' has events in 1 row: 004"),
        ("people", -3, "'people' is negative in 1 row: 004"),
        ("people", np.nan, "'people' is missing in 1 row: 004"),
        ("area", "005", "'area' repeats the ids 005"),
        ("area", None, "'area' has no id in data rows 5"),
        ("area", "new", "id that the data lack: 004"),
    ],
)
def test_a_bad_cell_is_named(areas, column, value, message):
    areas[column] = areas[column].astype(object)
    areas.loc[4, column] = value
    with pytest.raises(tw.InputError, match=message):
        model(areas)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "povrety"}, "'povrety'.*Did you mean 'poverty'"),
        ({"terms": "np.log(incme)"}, "'incme'"),
        ({"terms": "poverty + income + I(2 * poverty + 1)"}, "collinear with poverty:"),
        ({"terms": "poverty + I(0 * income + 4)"}, "constant"),
        ({"terms": "C(income > 0)"}, "constant"),
        ({"terms": "np.log(poverty - 20)"}, "not finite"),
        ({"terms": "area"}, r"numbers as text.*C\(area\)"),
        ({"terms": "C(area) + poverty"}, "29 terms but only 28 rows"),
        ({"terms": "C(zone, levels=['north', 'south'])"}, "west"),
        ({"terms": "poverty +"}, "cannot be read"),
        ({"terms": "0"}, "no terms"),
        ({"terms": "spatial_lag(zone)"}, "takes numbers"),
        ({"terms": "spatial_lag(poverty)", "spatial": None}, "weights="),
        ({"terms": "open('file')"}, r"cannot call open\(\)"),
        ({"terms": "np.load(zone)"}, r"cannot call np.load\(\)"),
        ({"terms": "I(poverty.values)"}, "cannot hold"),
        ({"spatial": "besag"}, "Unknown spatial 'besag'"),
        ({"weights": None}, "needs weights"),
        ({"ids": "tract"}, "'tract'"),
        ({"exposure": "persons"}, "'persons'"),
        ({"trials": "tested"}, "takes no trials"),
        ({"offset": "people"}, "Unknown option 'offset'"),
        ({"missing": "ignore"}, "Unknown missing"),
        ({"family": "binomial", "trials": None}, "'cases' is above 1.*trials="),
        ({"family": "binomial", "trials": "poverty"}, "'poverty' is not a whole number"),
        ({"family": "normal", "exposure": "people"}, "takes no exposure"),
        ({"priors": "flat"}, "Unknown priors"),
        ({"priors": {"sigma": P("HalfNormal")}}, "'sigma'.*'psi'"),
        ({"priors": {"tau": 3}}, "must be a tw.Prior"),
        ({"priors": {"tau": P("Normal")}}, "tau lies between 0"),
        ({"priors": {"rho": P("Uniform", lower=0, upper=2)}}, "rho lies between"),
        ({"priors": {"beta": {"wealth": P("Normal")}}}, "'wealth'"),
    ],
)
def test_a_bad_specification_is_named(areas, options, message):
    with pytest.raises(tw.InputError, match=message):
        model(areas, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda areas: tw.Regression("count ~ 1", areas, "poison"), "Did you mean 'poisson'"),
        (lambda areas: tw.Regression("poverty", areas), "needs an outcome"),
        (lambda areas: tw.Regression("count + cases ~ 1", areas), "one outcome"),
        (lambda areas: tw.Regression("count ~ 1", "areas.csv"), "read_table"),
        (lambda areas: tw.Regression("count ~ 1", areas[:0]), "no rows"),
        (lambda areas: tw.Regression("count ~ 1", areas.assign(count=np.nan)), "nothing to fit"),
        (lambda areas: tw.Regression("count ~ 1", areas, spatial="car", weights=EDGES), "data lack"),
        (lambda areas: model(with_total(areas)), "total of all the others in 1 row: Total"),
        (lambda areas: model(areas).fit("gibbs"), "Unknown method"),
        (lambda areas: model(areas).fit(draws=0), "draws must be"),
        (lambda areas: model(areas).fit(seed=-1), "seed must be"),
        (lambda areas: model(areas).fit(chain=2), "Did you mean 'chains'"),
        (lambda areas: model(areas).fit(executor=2), "Executor"),
        (lambda areas: P("Gama", alpha=1, beta=1), "Did you mean 'Gamma'"),
        (lambda areas: P("Gamma", shape=1), "takes alpha, beta"),
        (lambda areas: P("Normal", sigma=0), "positive"),
        (lambda areas: P("Uniform", lower=1, upper=0), "below"),
    ],
)
def test_other_bad_input_is_named(areas, make, message):
    with pytest.raises(tw.InputError, match=message):
        make(areas)
